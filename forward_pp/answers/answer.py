"""What a study hands to its `Result`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from forward_pp.adapter.grid import Grid, Run
from forward_pp.adapter.limits import Reading
from forward_pp.answers.notes import on_search, on_tolerance
from forward_pp.answers.unchecked import unchecked
from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.flow.problem import Mask
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.optimise import Found


class OverTime(NamedTuple):
    """The figures of a study with profiles: mean loss, and the extremes over all steps."""

    steps: int
    checked: list[Hashable]  # the labels of the steps that `runpp` solved
    before: Reading
    after: Reading
    breach_steps: list[Hashable]  # the step of each of `after`'s breaches
    steps_in_breach: int  # checked or not
    unchecked: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Outcome:
    grid: Grid
    topology: Topology  # after a fault, its switching starts from the isolated state
    circuit: Circuit  # with the limits that the study held
    states: States
    after: Run
    notes: tuple[str, ...] = ()
    found: Found | None = None
    over_time: OverTime | None = None
    faulted: Mask | None = None  # the branches of a faulted section
    cost: float | None = None  # of an OPF
    isolating: tuple[int, ...] = ()  # the devices that cut a fault off, in order
    faulted_lines: tuple[int, ...] = ()  # those that could be taken for ties
    disagreement: str = ""  # between the compiled power flow and `runpp`, in words

    @property
    def closed(self) -> Mask:
        """Every device's final position."""
        return self.topology.switching.positions(self.states)

    @property
    def operations(self) -> int:
        return len(self.isolating) + self.topology.switching.count(self.states)

    @property
    def unchecked(self) -> tuple[str, ...]:
        return self.over_time.unchecked if self.over_time else (*unchecked(self.after.net),)

    @property
    def remarks(self) -> tuple[str, ...]:
        """The study's own notes, and those that any study may need."""
        general = self.disagreement, *on_tolerance(self.grid, self.after), *on_search(self.found)
        return (*self.notes, *filter(None, general))
