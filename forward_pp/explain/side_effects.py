"""What else a reconfiguration does, and how little of it would do most of the good."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from forward_pp._words import counted
from forward_pp.adapter.failures import defaults_used, failure_errors, find_failures
from forward_pp.engines.protocol import UNSERVED, VIOLATION
from forward_pp.engines.reliability.engine import indices
from forward_pp.explain.findings import Finding, note
from forward_pp.model.network import NO_VIOLATION, Injections
from forward_pp.search.moves import reconfiguring

if TYPE_CHECKING:
    from forward_pp.pipeline.answer import Answer

NOTABLE = 0.05  # a rise by so much is told
MOST = 0.9  # of the gain
AT_ONCE = 16  # of so many moves that are left, one is made before they are evaluated again


def side_effects(answer: "Answer") -> list[Finding]:
    if not (answer.search and answer.operations):
        return []
    found = [*_rises(answer)]
    # With a dispatch, each shorter plan would need an OPF of its own.
    if answer.before.load_flow.converged and not (answer.mismatch or answer.dispatch):
        found += _most_of_the_gain(answer, answer.search.injections)
    return [note("side_effect", text) for text in found]


def _rises(answer: "Answer") -> Iterator[str]:
    grid, ends = answer.grid, (answer.before, answer.after)
    if rise := _rise("{:.1f} %", *(one.load_flow.max_loading_percent for one in ends)):
        yield f"The highest loading rises{rise}."
    if errors := failure_errors(grid.net):
        yield f"Interruptions were not compared, because of {errors[0]}."
        return
    failures = find_failures(grid, {})
    data = ", with default reliability data" if any(defaults_used(grid.net)) else ""
    old, new = (indices(grid, failures, one.closed) for one in ends)
    if rise := _rise("{:.4g}", old[0], new[0]):
        yield f"Interruptions (SAIFI) rise{rise} a year{data}."
    elif rise := _rise("{:.4g}", old[1], new[1]):
        yield f"Hours without supply (SAIDI) rise{rise} a year{data}."


def _rise(layout: str, was: float, is_now: float) -> str:
    if not is_now > was * (1 + NOTABLE) or layout.format(was) == layout.format(is_now):
        return ""
    # A share of a percentage would be read as percentage points.
    share = f" by {100 * (is_now / was - 1):.0f} %," if was and "%" not in layout else ""
    return f"{share} from {layout.format(was)} to {layout.format(is_now)}"


def _most_of_the_gain(answer: "Answer", injections: Injections) -> Iterator[str]:
    """Make the answer's own moves, the best first, from a radial and supplied start."""
    grid, closed, objective = answer.grid, answer.after.closed, answer.task.objective
    changes = closed != grid.switching.closed
    switching = grid.switching.between(grid.switching.closed, closed)
    topology, target = grid.topology(injections, switching), switching.states(closed)
    if changes.sum() < 3 or topology.least_operations:
        return

    value = partial(objective.total, operations=0.0)
    engine, end = (
        answer.task.engine(injections, each) for each in (switching.initial_states, target)
    )
    start, allowed = value(engine.metrics), end.metrics[VIOLATION] + NO_VIOLATION
    gain = start - value(end.metrics)
    for _ in range(changes.sum()):
        if not (gain > 0 and (pending := engine.states != target).any()):
            return
        share, made = (start - value(engine.metrics)) / gain, switching.count(engine.states)
        if share >= MOST and engine.metrics[VIOLATION] <= allowed and made:
            what = "gain in the objective" if objective.is_weighted else "loss saving"
            yield (
                f"{counted(made, 'operation')} of the {changes.sum()} would give "
                f"{min(int(100 * share), 100)} % of the {what}: see max_operations and trade_off."
            )
            return
        moves = reconfiguring(topology, engine, pending)[0]
        moves = moves.take(
            (pending[moves.branches] & (moves.states == target[moves.branches])).all(axis=1)
        )
        if not len(moves.states):
            return
        # Of a long plan, take several at once, if they still leave everyone supplied.
        for move in value(engine.evaluate(moves)).argsort()[: 1 + len(moves.states) // AT_ONCE]:
            one = moves.take(move[None])
            is_pending = (engine.states[one.branches] != one.states).all()
            if is_pending and round(engine.evaluate(one)[0, UNSERVED] - end.metrics[UNSERVED]) <= 0:
                engine.switch(one.branches[0], one.states[0])
