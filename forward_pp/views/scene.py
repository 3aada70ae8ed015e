"""What there is to show: one state of the grid, or the two of a result."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import raise_all
from forward_pp.adapter.checks import net_problems
from forward_pp.adapter.grid import Grid, Run, adapt
from forward_pp.adapter.limits import Reading
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import States, mismatches
from forward_pp.result import Result
from forward_pp.views.feeders import Feeders, find_feeders


class State(NamedTuple):
    closed: Mask  # of each device
    branches: States
    feeders: Feeders
    vm_pu: Floats  # at each node; NaN where it is dark, or `runpp` diverged
    reading: Reading  # with profiles, over all steps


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
        readings = [state.reading for state in (self.before, self.shown) if state]
        return " → ".join(
            layout.format(scale * getattr(reading, figure)) if reading.converged else "no solution"
            for reading in readings
        )


def build_scene(net: pandapowerNet, result: Result | None, problems: list[str]) -> Scene:
    """Raise one error for these problems and the net's, or gather what the pictures need."""
    if result is None:
        grid = adapt(net, problems)
        return Scene(grid, _state(grid, grid.switching.closed, grid.given, grid.given.reading))
    raise_all(problems + net_problems(net))
    outcome = result._outcome
    grid = outcome.grid
    problems = mismatches(net, grid.net)
    if len(net.bus.index.symmetric_difference(grid.net.bus.index)):
        problems.append("bus: the table's elements are not those of the net that was studied")
    raise_all(problems)
    before = _state(grid, grid.switching.closed, grid.given, result._before)
    return Scene(
        grid,
        shown=_state(grid, outcome.closed, outcome.after, result._after, before.feeders),
        before=before,
        faulted=outcome.faulted,
        steps=outcome.over_time.steps if outcome.over_time else 0,
    )


def _state(
    grid: Grid, closed: Mask, run: Run, reading: Reading, earlier: Feeders | None = None
) -> State:
    branches = grid.switching.states(closed)
    vm_pu = np.full(len(grid.nodes.slack), np.nan)
    if run.reading.converged:
        vm_pu[grid.nodes.of_bus] = numbers(run.net.res_bus, "vm_pu")
        windings = grid.branches.of("trafo3w")[: len(run.net.trafo3w)]  # these end at star points
        vm_pu[grid.branches.ends[windings, 1]] = numbers(run.net.res_trafo3w, "vm_internal_pu")
    return State(closed, branches, find_feeders(grid, branches, earlier), vm_pu, reading)
