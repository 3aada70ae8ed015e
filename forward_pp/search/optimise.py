"""The stages of a reconfiguration: FORWARD, the annealer and the AC local search.

1. FORWARD builds a tree, and three short annealing runs improve it.
2. An AC power flow of that tree gives the voltages. Each node's power is divided by |V|², which
   corrects the lossless model to first order.
3. With over 25 buses and up to 30 loops, the proof is tried here. If it finishes, the rest is left
   out.
4. The full annealing follows. It does not depend on the net's switch states, so a second call
   seldom finds more, unless limits stay violated.
5. `calibration.py` anneals under any limits that are violated, and `local_search.py` finishes.

The annealer searches islands independently, and small ones in bundles. Each gets four chains of
short runs, on threads, or two if it has over 1,000 loops. Each run reheats the chain's best tree,
and a chain ends once several runs in a row have gained nothing. Under limits or a budget it makes a
fixed number of longer runs, and keeps only trees within the budget. Two trees are combined by
region: the blocks of their union carry independent flows, so the better tree is taken in each.

With three phases, the annealer's flows have six columns: the real and imaginary parts of the
positive, negative and zero sequence currents. The first four cost each edge's R₁, and the last two
its R₀. FORWARD weighs an edge by both, in proportion to the currents. A voltage limit that binds is
enforced on each phase.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from forward_pp import settings
from forward_pp._errors import InputError
from forward_pp._words import Elements
from forward_pp.engines.combined import CombinedEngine
from forward_pp.engines.protocol import Engine, move_to
from forward_pp.flow.annealer.refine import refine, refine_whole
from forward_pp.flow.paper.forward import forward
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.paper.weights import Weight
from forward_pp.flow.problem import Budget, Mask
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.calibration import PeakMinimiser, within_limits
from forward_pp.search.explore import Ranked
from forward_pp.search.local_search import (
    ac_local_search,
    descended,
    disconnect_spare_cables,
    local_search_for,
)
from forward_pp.search.objective import Objective, least_loss
from forward_pp.search.proof.prover import Prover


class Options(NamedTuple):
    method: str = "refined"
    weight: Weight = "paper"
    max_operations: int | None = None
    deadline: float = math.inf
    seed: int = 0
    effort: settings.Effort = settings.WITHOUT_LIMITS
    objective: Objective = least_loss
    warm: bool = False  # the start is the optimum for similar loads
    quick: bool = False  # a first, short search is enough, since another search goes on from it


class Stage(NamedTuple):
    name: str
    states: States
    seconds: float


class SearchRecord(NamedTuple):
    stages: list[Stage]  # the last holds the result
    cut_short: bool = False
    runners_up: Sequence[States] = ()  # the first keeps all spare cables energised

    @property
    def states(self) -> States:
        return self.stages[-1].states


def optimise(
    topology: Topology,
    engine_at: Callable[[States], Engine],
    injections: Injections,
    options: Options,
    start: Mask | None = None,
    prover: Prover | None = None,
) -> SearchRecord:
    """Find the best states for the load cases in `injections`. `start` replaces FORWARD's tree.

    If the `prover` can settle the matter after a first, short search, the rest is left out.
    """
    problem, began, seed = topology.problem, time.monotonic(), options.seed
    search_deadline = began + settings.SEARCH_SHARE * (options.deadline - began)
    stages: list[Stage] = []

    def record(name: str, states: States) -> None:
        seconds = time.monotonic() - began - sum(stage.seconds for stage in stages)
        stages.append(Stage(name, states, seconds))

    options = options._replace(max_operations=topology.switching.budget(options.max_operations))
    budget = _budget(topology, options.max_operations)
    parts = islands(problem)
    if budget:  # FORWARD builds a tree from nothing, so it cannot count operations
        start = topology.nearest_tree if start is None else start
    else:
        start = forward(problem, parts, options.weight) if start is None else start
        record("FORWARD", topology.states(start))
    if options.method == "forward":
        return SearchRecord(stages)

    first_pass = start
    if not options.warm:
        first_pass = refine(
            problem, parts, start, seed, search_deadline, budget, settings.FIRST_PASS
        )[0]
    engine = engine_at(topology.states(first_pass))
    corrected = topology.at_voltages(injections.weight @ engine.vm_pu)
    objective = options.objective
    if options.quick or (prover and prover.may_settle):
        record("search", engine.states.copy())
        limits = options.max_operations, search_deadline
        record("AC finish", descended(corrected, engine, *limits, objective))
        if not prover or prover.settles(stages[-1].states):
            return SearchRecord(stages)
        del stages[-2:]
        began += prover.seconds  # those count towards the proof
        move_to(engine, topology.states(first_pass))
    # This search does not depend on the present state, so that a second call repeats it.
    model = corrected.problem
    effort = settings.FROM_A_GOOD_START if options.warm else options.effort
    trees = refine(model, islands(model), first_pass, seed, search_deadline, budget, effort)
    if objective.is_weighted:
        corrected = objective.with_extra_costs(corrected, cast(CombinedEngine, engine))
    if corrected.problem.has_extra_costs:
        model = replace(corrected.problem, capacity=np.full(problem.edges, np.inf))
        starts, effort = [trees[0], topology.nearest_tree], settings.for_extra_costs(problem.loops)
        trees = [*refine_whole(model, starts, seed, search_deadline, budget, effort), trees[0]]
    if problem.loops:
        trees = within_limits(corrected, engine, injections, trees, seed, search_deadline, budget)
    if problem.loops and objective.peaks:
        how = injections, objective, seed, search_deadline, budget
        minimiser = PeakMinimiser(corrected, cast(CombinedEngine, engine), *how)
        trees = minimiser.trees(trees[0], settings.WARM_TIGHTENING_SHARE if options.warm else 1.0)
    cut_short = time.monotonic() > search_deadline
    record("search", topology.states(trees[0]))

    def search(topology: Topology, trees: list[Mask]) -> list[States]:
        how = options.max_operations, options.deadline, options.warm
        return ac_local_search(topology, engine, objective, trees, *how)

    best, *runners_up = search(corrected, trees)
    trees = [corrected.closed(best), *trees]
    fewer = disconnect_spare_cables(corrected, engine, best, lambda free: search(free, trees)[0])
    if fewer is not None:
        best, runners_up = fewer, [best, *runners_up]
    record("AC finish", best)
    return SearchRecord(stages, cut_short or time.monotonic() > options.deadline, runners_up)


def _budget(topology: Topology, max_operations: int | None) -> Budget | None:
    if max_operations is None:
        return None
    refuse_too_few(topology, max_operations)
    return topology.budget(int(max_operations))


def refuse_too_few(topology: Topology, max_operations: int | None) -> None:
    if max_operations is not None and max_operations < topology.least_operations:
        raise InputError(
            f"max_operations={max_operations} is too few: it takes at least "
            f"{topology.least_operations} to make the net radial and supply every bus"
            f"{on_unsupplied_buses(topology)}"
        )


def on_unsupplied_buses(topology: Topology) -> str:
    """End an error with the buses that a study has to pick up, though that may not be wanted."""
    node = topology.node[topology.nodes.of_bus]
    is_unsupplied = (node >= 0) & (topology.section(topology.switching.initial_states)[node] > 0)
    if not (buses := Elements.of("bus", topology.nodes.bus_index[is_unsupplied])):
        return ""
    return (
        f". The net as given does not supply {buses}, and this study supplies every bus that it "
        'can reach. To leave a bus without supply, set "switchable" to False on the open switches '
        "and lines around it, or take the bus out of service"
    )


def best_by_budget(
    topology: Topology,
    engine_at: Callable[[States], Engine],
    injections: Injections,
    options: Options,
) -> list[States]:
    """Return configurations with ever more operations, each better than the last.

    They go up to `options.max_operations`. Each search starts from the result of the last.
    """
    most, count = options.max_operations, topology.switching.count
    found = [topology.nearest_states]
    unlimited = optimise(
        topology, engine_at, injections, options._replace(max_operations=None)
    ).states
    if most is None or count(unlimited) <= most:
        most, found = count(unlimited), [unlimited, *found]
    # Moving an open point takes two operations. The search below covers the odd budgets.
    for budget in range(topology.least_operations + 2, most + (count(unlimited) > most), 2):
        own = options._replace(max_operations=budget, warm=True)
        found.append(
            optimise(topology, engine_at, injections, own, topology.closed(found[-1])).states
        )

    # Results that disconnect a spare cable compete only once `runpp` confirms their limits.
    loses = topology.switching.lost_spares
    without_spares = [states for states in found if loses(states).any()]
    found = [topology.states(topology.closed(one)) if loses(one).any() else one for one in found]
    engine = engine_at(found[0])
    search = local_search_for(topology, engine, options.objective, most, options.deadline)
    search.explore(found, search.work_for(settings.BINDING))
    ranked = []
    for states in (*found, *search.best_by_operations()):
        move_to(engine, states)
        ranked.append(search.present())
    front: list[Ranked] = []
    for each in sorted(ranked, key=lambda one: (one.operations, one.rank)):
        if not front or each.rank < front[-1].rank:
            front.append(each)
    return sorted([*(each.states for each in front), *without_spares], key=count)
