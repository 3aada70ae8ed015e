"""What there is to show: one state of the grid, or the two of a result."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import raise_all
from forward_pp.adapter.checks import net_complaints
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.limits import LoadFlow, measure
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.states import mismatches
from forward_pp.adapter.tables import numbers
from forward_pp.answers.answer import Answer, OverTime, Restoration
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import States
from forward_pp.views.feeders import Feeders, find_feeders


class State(NamedTuple):
    closed: Mask  # of each device
    branches: States
    feeders: Feeders
    vm_pu: Floats  # at each node; NaN where it is dark, or `runpp` diverged
    load_flow: LoadFlow  # with profiles, over all steps
    phases: Floats | None  # 3 × nodes; `vm_pu` is then the lowest


@dataclass(frozen=True, eq=False)
class Scene:
    grid: Grid
    shown: State
    before: State | None = None
    faulted: Mask | None = None  # the branches of the section that was isolated
    steps: int = 0  # of the profiles

    def nodes_of(self, buses: object) -> Ints:
        return self.grid.nodes.of_bus[self.grid.net.bus.index.get_indexer(buses)]

    def change(self, figure: str, layout: str, scale: float = 1.0) -> str:
        """A figure of the power flow in words, before and after if there are both."""
        states = filter(None, (self.before, self.shown))
        return " → ".join(state.load_flow.shown(figure, layout, scale) for state in states)


def build_scene(net: pandapowerNet, answer: Answer | None, complaints: list[str]) -> Scene:
    """Raise one error for these complaints and the net's, or gather what the pictures need."""
    if answer is None:
        grid = adapt(net, complaints)
        return Scene(grid, _state(grid, grid.switching.closed, grid.given, grid.given.load_flow))
    raise_all(complaints + net_complaints(net))
    grid = answer.grid
    complaints = mismatches(net, grid.net)
    if len(net.bus.index.symmetric_difference(grid.net.bus.index)):
        complaints.append("bus: the table's elements are not those of the net that was studied")
    raise_all(complaints)
    before = _state(grid, grid.switching.closed, grid.given, answer.before)
    return Scene(
        grid,
        shown=_state(grid, answer.closed, answer.solved, answer.after, before.feeders),
        before=before,
        faulted=answer.outcome.section if isinstance(answer, Restoration) else None,
        steps=answer.steps if isinstance(answer, OverTime) else 0,
    )


def _state(
    grid: Grid, closed: Mask, run: SolvedNet, load_flow: LoadFlow, earlier: Feeders | None = None
) -> State:
    branches = grid.switching.states(closed)
    vm_pu = np.full(len(grid.nodes.slack), np.nan)
    phases = None
    if run.load_flow.by_phase:
        phases = np.full((3, len(vm_pu)), np.nan)
        phases[:, grid.nodes.of_bus] = measure(run.net).vm_pu
        vm_pu = phases.min(axis=0)
    elif run.load_flow.converged:
        vm_pu[grid.nodes.of_bus] = numbers(run.net.res_bus, "vm_pu")
        windings = grid.branches.of("trafo3w")[: len(run.net.trafo3w)]  # these end at star points
        vm_pu[grid.branches.ends[windings, 1]] = numbers(run.net.res_trafo3w, "vm_internal_pu")
    return State(closed, branches, find_feeders(grid, branches, earlier), vm_pu, load_flow, phases)
