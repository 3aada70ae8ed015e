"""Follow a plan as real tap changers would: each stays where the step before has left it.

All other figures start from the net's own tap positions. With a dead band, the two can part.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.adapter.copies import Columns, runs_control
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import numbers
from forward_pp.answers.plan import Plan

MOST_STEPS = 100  # each takes a controlled `runpp`
TRANSFORMERS = ("trafo", "trafo3w")
SETTLED = 1e-3  # continuous controllers stop anywhere within about so much


class CarriedTaps(NamedTuple):
    alert: str = ""
    breaks_a_step: bool = False
    breaks_the_end: bool = False


def may_move_taps(grid: Grid) -> bool:
    """Whether controllers are run in a net that has taps. One of any class could move them."""
    positions = (numbers(grid.inputs[name], "tap_pos") for name in TRANSFORMERS)
    return runs_control(grid.inputs) and any(np.isfinite(own).any() for own in positions)


def carry_taps(grid: Grid, plan: Plan, end: SolvedNet, end_powers: Columns) -> CarriedTaps:
    if not (may_move_taps(grid) and plan.devices):
        return CarriedTaps()
    lead = "The figures start from the net's own taps, but real taps stay where a step leaves them"
    if len(plan.devices) > MOST_STEPS:
        return CarriedTaps(f"{lead}. That was not checked for so long a plan.")
    with suppress(InputError):  # a controller's; the net may have been switched by now
        *steps, last = _replay(grid, plan, end_powers)
        at_steps = {
            number + 1: found
            for number, (_, load_flow) in enumerate(steps)
            if (
                found := _added(
                    load_flow, plan.after_step(number), plan.passing_breaches(load_flow)
                )
            )
        }
        at_end = _added(last.load_flow, end.load_flow, last.load_flow.breaches)
        if not (at_steps or at_end):
            return CarriedTaps()
        when = [f"after step {abridged([*at_steps])}"] * bool(at_steps)
        when += ["in the end"] * bool(at_end)
        example = at_end or at_steps[min(at_steps)]
        alert = f"{lead}. That breaks a limit {' and '.join(when)} ({example})."
        if at_end and (needed := [*_taps_apart(grid, end, last)]):
            alert += f" For the final figures, set {abridged(needed)}."
        return CarriedTaps(alert, bool(at_steps), bool(at_end))
    return CarriedTaps(f"{lead}. That could not be checked, as a controller raised an error.")


def _replay(grid: Grid, plan: Plan, end_powers: Columns) -> Iterator[SolvedNet]:
    """After each step, and once more when the generators are back."""
    solved, closed = grid.base_case, grid.switching.closed
    for devices, powers in [*(([one], plan.powers) for one in plan.devices), ([], end_powers)]:
        closed = grid.switching.operated(closed, devices)
        taps = {(name, "tap_pos"): numbers(solved.net[name], "tap_pos") for name in TRANSFORMERS}
        yield (solved := grid.runpp(closed, {**powers, **taps}))


def _added(found: LoadFlow, expected: LoadFlow, among: list[Breach] | tuple[Breach, ...]) -> str:
    """The worst of these breaches that the expected figures do not show; empty if there is none."""
    if not found.converged:
        return "no power flow" if expected.converged else ""
    had = {breach.key: breach.excess + SETTLED for breach in expected.breaches}
    return next((str(one) for one in among if one.excess > had.get(one.key, 0.0)), "")


def _taps_apart(grid: Grid, needed: SolvedNet, reached: SolvedNet) -> Iterator[str]:
    for name in TRANSFORMERS:
        wanted, found = (numbers(one.net[name], "tap_pos", 0.0) for one in (needed, reached))
        for row in (abs(wanted - found) > SETTLED).nonzero()[0].tolist():
            yield f"{grid.label(name, row)} to tap {wanted[row]:.3g}"
