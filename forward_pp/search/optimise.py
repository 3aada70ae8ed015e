"""The way from a grid to its best states: FORWARD, the search, the AC finish, and SCIP."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from forward_pp._errors import ForwardError
from forward_pp.adapter.conversion import Loadings
from forward_pp.adapter.grid import Grid
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.engines.balanced.pricing import VIOLATION, VIOLATION_STEP
from forward_pp.flow import tree
from forward_pp.flow.annealer.refine import hold_limits, refine
from forward_pp.flow.annealer.stream import Effort
from forward_pp.flow.paper.forward import forward
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.paper.weights import Weight
from forward_pp.flow.problem import Budget, Mask
from forward_pp.flow.proofs.exact import GAP, solve_exactly
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.calibration import with_limits
from forward_pp.search.finish import finish

SCOUTING = Effort(runs=3, streams=1, limited_runs=0)  # for the voltages
FREE = Effort(limited_runs=0)
LIMITED = Effort(limited_runs=2)  # the AC finish takes limits further
# Searches under limits, each on the model made exact at the last one's answer: in all, and in vain.
CALIBRATIONS, FRUITLESS = 5, 2
LAST_MOMENT = 0.1  # seconds: SCIP's clock may stop it this long before ours would
SEARCH_SHARE = 0.7  # of a time limit; the rest is kept for the AC finish


class Options(NamedTuple):
    method: str = "refined"
    weight: Weight = "paper"
    max_operations: int | None = None
    deadline: float = math.inf
    seed: int = 0
    effort: Effort = FREE


class Stage(NamedTuple):
    name: str
    states: States
    seconds: float


class Found(NamedTuple):
    stages: list[Stage]  # the last holds the answer
    proved_bound: float | None = None  # SCIP's, on the problem's cost
    cut_short: bool = False
    runners_up: Sequence[States] = ()
    max_operations: int | None = None

    @property
    def states(self) -> States:
        return self.stages[-1].states


def optimise(
    grid: Grid, topology: Topology, loadings: Loadings, options: Options, start: Mask | None = None
) -> Found:
    """`start` is a tree to take in place of FORWARD's."""
    problem, began = topology.problem, time.monotonic()
    search_deadline = began + SEARCH_SHARE * (options.deadline - began)
    stages: list[Stage] = []

    def record(name: str, states: States) -> None:
        seconds = time.monotonic() - began - sum(stage.seconds for stage in stages)
        stages.append(Stage(name, states, seconds))

    budget = _budget(topology, options.max_operations)
    parts = islands(problem)
    if budget:  # FORWARD builds from nothing, and so knows no budget
        start = topology.nearest_tree
    else:
        start = forward(problem, parts, options.weight) if start is None else start
        record("FORWARD", topology.states(start))
    if options.method == "forward":
        return Found(stages)

    scouted = refine(problem, parts, start, options.seed, search_deadline, budget, SCOUTING)[0]
    flow = PowerFlow(grid.circuit, loadings, topology.states(scouted))
    corrected = topology.at_voltages(loadings.weight @ flow.vm_pu()[:, : len(topology.node)])
    # This search does not depend on the present state, so that a second call repeats it.
    on = corrected.problem
    trees = refine(on, islands(on), scouted, options.seed, search_deadline, budget, options.effort)
    if time.monotonic() > search_deadline:
        trees.sort(key=partial(tree.score, problem))
    flow.move_to(topology.states(trees[0]))
    if problem.loops and len(loadings.weight) == 1:  # a mean flow says nothing of limits
        trees = _within_limits(grid, corrected, flow, trees, options.seed, search_deadline, budget)
    cut_short = time.monotonic() > search_deadline
    record("search", topology.states(trees[0]))
    best, *runners_up = finish(corrected, flow, trees, options.max_operations, options.deadline)
    record("AC finish", best)
    if options.method != "exact":
        cut_short |= time.monotonic() > options.deadline
        return Found(stages, None, cut_short, runners_up, options.max_operations)

    ours = topology.closed(stages[-1].states)
    warm = min(ours, scouted, *trees, key=partial(tree.score, problem))
    proof = solve_exactly(problem, parts, warm, options.deadline, budget)
    out_of_time = time.monotonic() >= options.deadline - LAST_MOMENT
    cut_short |= out_of_time and not (proof.optimal or proof.infeasible)
    flow.move_to(stages[-1].states)
    trees = [ours] if proof.closed is None else [ours, proof.closed]
    # SCIP has used the time up, but its tree is worth the moment that it takes to price.
    deadline = max(options.deadline, time.monotonic() + stages[-1].seconds)
    best, *runners_up = finish(corrected, flow, trees, options.max_operations, deadline)
    record("SCIP", best)
    # SCIP's bound holds only for trees that keep the model's capacities, and ours may refute it.
    overload, cost = tree.score(problem, topology.closed(best))
    holds = not proof.infeasible and not overload and cost >= proof.bound * (1 - GAP)
    bound = proof.bound if holds else None
    return Found(stages, bound, cut_short, runners_up, options.max_operations)


def _within_limits(
    grid: Grid,
    topology: Topology,
    flow: PowerFlow,
    trees: list[Mask],
    seed: int,
    deadline: float,
    budget: Budget | None,
) -> list[Mask]:
    """Put trees that break the limits less before these. `flow` starts and ends at the first."""
    start = latest = trees[0]
    least, fruitless = flow.figures[VIOLATION], 0
    for attempt in range(CALIBRATIONS):
        if least < VIOLATION_STEP or fruitless == FRUITLESS or time.monotonic() > deadline:
            break
        model = with_limits(grid, topology, flow)
        effort = LIMITED._replace(seeking_runs=min(1 + attempt, 3))
        found = hold_limits(model, [latest, start], seed + attempt, deadline, budget, effort)
        flow.move_to(topology.states(latest := found[0]))
        violation = flow.figures[VIOLATION]
        fruitless += violation > 0.99 * least
        if violation < least:
            least, trees = violation, [*found, trees[0]]
    flow.move_to(topology.states(trees[0]))
    return trees


def _budget(topology: Topology, max_operations: int | None) -> Budget | None:
    if max_operations is None:
        return None
    if max_operations < topology.least_operations:
        raise ForwardError(
            f"max_operations={max_operations} is too few: it takes at least "
            f"{topology.least_operations} to make the net radial and supply every bus"
        )
    return topology.budget(int(max_operations))
