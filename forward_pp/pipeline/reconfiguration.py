"""Search for the best radial configuration, and let pandapower have the last word on it."""

import time
from collections.abc import Iterator
from functools import partial

from forward_pp import settings
from forward_pp.explain.proof import beyond_the_proof
from forward_pp.flow.problem import Ints
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.pipeline.answer import Answer, Search
from forward_pp.pipeline.divergence import no_convergence
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.objective import best_of
from forward_pp.search.optimise import SearchRecord, Stage, best_by_budget, optimise, refuse_too_few
from forward_pp.search.proof.prover import Certificate, Claim, Prover


def search(task: Task, start: States | None, prover: Prover | None) -> tuple[Search, Outcome]:
    """Search on the engine alone. `start` is the best configuration for much the same powers."""

    def under(critical: Ints) -> tuple[Search, Outcome]:
        injections = task.cases.reduced(critical)
        topology, engine_at = task.grid.topology(injections), partial(task.engine, injections)
        if start is None:
            record = optimise(topology, engine_at, injections, task.options, prover=prover)
        else:
            warm, options = topology.opening_as(start), task.options._replace(warm=True)
            record = optimise(warm, engine_at, injections, options, topology.closed(start))
        outcome = task.outcome(task.grid.switching.positions(record.states), critical)
        return Search(record, topology, injections), outcome

    return task.in_every_case(under, lambda found: [task.worst_cases(found[1].estimate)])


def reconfigured(task: Task, start: States | None = None) -> Answer:
    return _confirmed(task, *search(task, start, None))


def certified(task: Task) -> Answer:
    """Reconfigure, and prove as much about the answer as the method and the time allow."""
    topology = task.grid.topology()
    if not beyond_the_proof(task.grid, topology, task.objective):
        found, outcome = _proved(task, topology)
        # Where pandapower differs, it chooses among runners-up, which a short search does not have.
        if found.record.runners_up or not outcome.mismatch:
            return _confirmed(task, found, outcome)
    found, outcome = search(task, None, None)
    return _confirmed(task, found._replace(certificate=Certificate()), outcome)


def _proved(task: Task, topology: Topology) -> tuple[Search, Outcome]:
    options, is_exact = task.options, task.options.method == "exact"
    most_cases = settings.MOST_PROVED // len(topology.node) if is_exact else 0
    injections, swing = task.cases.grouped(most_cases)
    claim = Claim(topology.under(injections), injections, swing, options.max_operations)
    prover = Prover(claim, partial(task.engine, injections), options.deadline)
    found, outcome = search(task, None, prover)
    record = found.record
    states = prover.to_the_end(record.states) if is_exact else prover.prove(record.states)
    if time.monotonic() > options.deadline and not prover.is_done:
        record = record._replace(cut_short=True)
    if options.method != "forward":
        if (states != record.states).any():
            outcome = task.outcome(task.grid.switching.positions(states), outcome.also)
        record = record._replace(stages=[*record.stages, Stage("proof", states, prover.seconds)])
    return found._replace(record=record, certificate=prover.certificate), outcome


def _confirmed(task: Task, found: Search, outcome: Outcome) -> Answer:
    switching, record = task.grid.switching, found.record
    mismatch = outcome.mismatch if task.confirms else None
    # If the answer gives up a spare cable, the first runner-up is the best that keeps them all.
    rivals = record.runners_up[:1] if switching.lost_spares(record.states).any() else []
    if mismatch:
        rivals = task.shortlist(record.runners_up)
    candidates = [
        outcome,
        *(task.outcome(switching.positions(one), outcome.solved) for one in rivals),
    ]
    if task.options.method != "forward" and not found.topology.least_operations:
        candidates.insert(0, task.before if mismatch else task.before.provisional)
    best = _best(task, candidates)
    best = task.before if best.closed is task.before.closed else best
    if not best.load_flow.converged:
        raise no_convergence(task, best)
    return Answer(task, best, mismatch, search=found)


def best_at_the_mean(task: Task) -> States:
    """Find the best states for the mean of the load cases, as a start for each of them."""
    mean, now = task.grid.nodes.under(task.cases.typical).snapshot, time.monotonic()
    options = task.options._replace(deadline=now + (task.options.deadline - now) / 4)
    return optimise(task.grid.topology(mean), partial(task.engine, mean), mean, options).states


def by_budget(task: Task) -> Iterator[Answer]:
    """Yield answers with ever more operations, up to the budget, each better than the last."""
    grid, budget = task.grid, task.grid.switching.budget(task.options.max_operations)

    def under(critical: Ints) -> tuple[Search, list[Outcome]]:
        injections = task.cases.reduced(critical)
        topology, engine_at = grid.topology(injections), partial(task.engine, injections)
        refuse_too_few(topology, budget)
        options = task.options._replace(max_operations=budget)
        front = best_by_budget(topology, engine_at, injections, options)
        record = SearchRecord([], cut_short=time.monotonic() > options.deadline)
        outcomes = [task.outcome(grid.switching.positions(one), critical) for one in front]
        return Search(record, topology, injections), outcomes

    found, (best, *others) = task.in_every_case(
        under, lambda found: (task.worst_cases(one.estimate) for one in found[1])
    )
    mismatch = next(filter(None, (one.mismatch for one in (best, *others))), None)

    def answer(outcome: Outcome) -> Answer:
        used = int((outcome.closed != task.before.closed).sum())
        return Answer(task.with_options(max_operations=used), outcome, mismatch, search=found)

    yield answer(best)
    for outcome in others:
        if (best := _best(task, [best, outcome])) is outcome:
            yield answer(best)
    if not best.load_flow.converged:
        raise no_convergence(task, best)


def _best(task: Task, candidates: list[Outcome]) -> Outcome:
    """Return the best candidate; the earliest wins a tie.

    One that gives up a spare cable counts only if it holds the limits, and no other does.
    """
    switching = task.grid.switching
    among = [one for one in candidates if not switching.lost_spares(one.states).any()]
    if not any(one.holds_limits for one in among):
        among = [one for one in candidates if one.holds_limits] or among or candidates
    return best_of(
        task.objective, among, lambda one: (task.metrics(one), switching.count(one.states))
    )
