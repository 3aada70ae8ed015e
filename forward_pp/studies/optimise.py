"""The way from a grid to its best states: FORWARD, the search, the AC finish, and SCIP."""

import math
import time
from typing import NamedTuple

from forward_pp._errors import ForwardError
from forward_pp.flow import tree
from forward_pp.flow.bound import lower_bound
from forward_pp.flow.exact import GAP, solve_exactly
from forward_pp.flow.forward import forward
from forward_pp.flow.islander import islands
from forward_pp.flow.problem import Budget, Mask, Part
from forward_pp.flow.search import refine
from forward_pp.flow.weights import Weight
from forward_pp.grid.ac.finish import finish
from forward_pp.grid.ac.power_flow import PowerFlow
from forward_pp.grid.adapter import Grid
from forward_pp.grid.conversion import Loadings
from forward_pp.grid.switching import States
from forward_pp.grid.topology import Topology

SCOUTING = 0.25  # the length of the first search, which only has to find the voltages
SEARCH_SHARE = 0.7  # of a time limit; the rest is kept for the AC finish


class Options(NamedTuple):
    method: str = "refined"
    weight: Weight = "paper"
    max_operations: int | None = None
    deadline: float = math.inf
    seed: int = 0
    length: float = 1.0


class Stage(NamedTuple):
    name: str
    states: States
    seconds: float


class Found(NamedTuple):
    stages: list[Stage]  # the last holds the answer
    bound: float  # on the problem's cost
    proved: bool  # that no tree of the problem costs less than `bound`, by SCIP

    @property
    def states(self) -> States:
        return self.stages[-1].states


def optimise(grid: Grid, topology: Topology, loadings: Loadings, options: Options) -> Found:
    problem, began = topology.problem, time.monotonic()
    stages: list[Stage] = []

    def record(name: str, states: States) -> None:
        seconds = time.monotonic() - began - sum(stage.seconds for stage in stages)
        stages.append(Stage(name, states, seconds))

    nearest = topology.nearest_tree()
    budget = _budget(topology, nearest, options.max_operations)
    parts = islands(problem)
    bound = lower_bound(problem) if problem.edges else 0.0
    if budget:  # FORWARD builds from nothing, and so knows no budget
        starts = [nearest]
    else:
        starts = [forward(problem, parts, options.weight), nearest]
        record("FORWARD", topology.states(starts[0]))
    if options.method == "forward":
        return Found(stages, bound, False)

    def search(on: Topology, its_parts: list[Part], length: float) -> list[Mask]:
        deadline = began + SEARCH_SHARE * (options.deadline - began)
        length *= options.length
        return refine(
            on.problem,
            its_parts,
            starts,
            options.seed,
            deadline,
            budget=budget,
            length=length,
            persist=False,
        )

    scouted = search(topology, parts, SCOUTING)[0]
    flow = PowerFlow(grid.circuit, loadings, topology.states(scouted))
    corrected = topology.at_voltages(loadings.weight @ flow.vm_pu()[:, : len(topology.node)])
    starts = [scouted]
    trees = [*search(corrected, islands(corrected.problem), 1.0), scouted]
    record("search", topology.states(trees[0]))
    flow.move_to(stages[-1].states)
    record("AC finish", finish(corrected, flow, trees, options.max_operations, options.deadline))
    if options.method != "exact":
        return Found(stages, bound, False)

    ours = topology.closed(stages[-1].states)
    warm = min(ours, *trees, key=lambda t: (tree.overload(problem, t), tree.cost(problem, t)))
    proof = solve_exactly(problem, parts, warm, options.deadline, budget)
    flow.move_to(stages[-1].states)
    trees = [ours] if proof.closed is None else [ours, proof.closed]
    record("SCIP", finish(corrected, flow, trees, options.max_operations, options.deadline))
    # SCIP's bound holds only for trees that keep the model's capacities.
    if proof.infeasible or tree.overload(problem, topology.closed(stages[-1].states)) > 0:
        return Found(stages, bound, False)
    return Found(stages, proof.bound, True)


def is_proved_optimal(found: Found, cost: float) -> bool:
    return found.proved and bool(cost * (1 - GAP) <= found.bound)


def _budget(topology: Topology, nearest: Mask, max_operations: int | None) -> Budget | None:
    if max_operations is None:
        return None
    least = topology.switching.count(topology.states(nearest))
    if max_operations < least:
        raise ForwardError(
            f"max_operations={max_operations} is too few: "
            f"it takes at least {least} to make the net radial and supply every bus"
        )
    return topology.budget(int(max_operations))
