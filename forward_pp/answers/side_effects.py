"""What else a reconfiguration does, and how little of it would do most of the good."""

from collections.abc import Iterator

from forward_pp._words import counted
from forward_pp.adapter.failures import failure_errors, find_failures, uses_defaults
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.answers.aims import engine_for
from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION
from forward_pp.engines.reliability.engine import indices
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import NO_VIOLATION, Injections
from forward_pp.search.aim import Aim
from forward_pp.search.moves import reconfiguring
from forward_pp.search.objective import Objective

NOTABLE = 0.05  # a rise by so much is told
MOST = 0.9  # of the gain
AT_ONCE = 16  # of so many moves that are left, one is made before they are priced again


def rises(grid: Grid, closed: Mask, before: LoadFlow, after: LoadFlow) -> Iterator[str]:
    if rise := _rise("{:.1f} %", before.max_loading_percent, after.max_loading_percent):
        yield f"The highest loading rises{rise}."
    if errors := failure_errors(grid.net):
        yield f"Interruptions were not compared, because of {errors[0]}."
        return
    failures = find_failures(grid)
    data = ", with default reliability data" * uses_defaults(grid.net)
    old, new = (indices(grid, failures, each) for each in (grid.switching.closed, closed))
    if rise := _rise("{:.4g}", old[0], new[0]):
        yield f"Interruptions (SAIFI) rise{rise} a year{data}."
    elif rise := _rise("{:.4g}", old[1], new[1]):
        yield f"Hours without supply (SAIDI) rise{rise} a year{data}."


def _rise(layout: str, was: float, is_now: float) -> str:
    if not is_now > was * (1 + NOTABLE) or layout.format(was) == layout.format(is_now):
        return ""
    share = f" by {100 * (is_now / was - 1):.0f} %" if was else ""
    return f"{share}, from {layout.format(was)} to {layout.format(is_now)}"


def most_of_the_gain(
    grid: Grid, closed: Mask, objective: Objective, injections: Injections
) -> Iterator[str]:
    """Make the answer's own moves, the best first, from a radial and supplied start."""
    changes = closed != grid.switching.closed
    switching = grid.switching.between(grid.switching.closed, closed)
    topology, target = grid.topology(injections, switching), switching.states(closed)
    if changes.sum() < 3 or topology.least_operations:
        return

    def value(metrics: Floats) -> Floats:
        return objective.total(metrics, 0.0) if isinstance(objective, Aim) else metrics[..., LOSS]

    engine, end = (
        engine_for(grid, objective, injections, each) for each in (switching.initial_states, target)
    )
    start, allowed = value(engine.metrics), end.metrics[VIOLATION] + NO_VIOLATION
    gain = start - value(end.metrics)
    for _ in range(changes.sum()):
        if not (gain > 0 and (pending := engine.states != target).any()):
            return
        share, made = (start - value(engine.metrics)) / gain, switching.count(engine.states)
        if share >= MOST and engine.metrics[VIOLATION] <= allowed and made:
            yield (
                f"{counted(made, 'operation')} of the {changes.sum()} would give "
                f"{min(int(100 * share), 100)} % of the gain: see max_operations, and trade_off."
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
