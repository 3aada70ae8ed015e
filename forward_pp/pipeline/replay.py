"""Replay a plan with pandapower: with taps that stay where they are, or before the dispatch."""

from collections.abc import Iterator, Sequence

import numpy as np

from forward_pp._errors import InputError
from forward_pp._words import Words, abridged, joined
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import CRITICAL, Finding, in_its_case, note, warning
from forward_pp.pipeline.plan import SLIGHT, Plan
from forward_pp.pipeline.verify import EXTREMES, Outcome

MOST_RUNS = 100  # of pandapower for one replay: one for each step in each load case
TRANSFORMERS = ("trafo", "trafo3w")
SETTLED = 1e-3  # continuous controllers stop anywhere within about so much
_LEAD = (
    "Each state is calculated from the tap positions in the net, but real taps start from where "
    "the previous switching step left them"
)


def may_move_taps(grid: Grid) -> bool:
    """Say whether controllers are run in a net that has taps. One of any class could move them."""
    positions = (numbers(grid.inputs[name], "tap_pos") for name in TRANSFORMERS)
    return grid.power_flow.run_control and any(np.isfinite(own).any() for own in positions)


def on_carried_taps(plan: Plan, end: Outcome) -> Iterator[Finding]:
    """Follow the plan as real tap changers would. With a dead band, they can end up elsewhere."""
    if not (may_move_taps(end.grid) and plan.devices):
        return
    if len(plan.devices) > MOST_RUNS:
        yield warning(
            "taps_not_followed",
            f"{_LEAD}. The effect of that was not checked, because the plan is too long.",
        )
        return
    cases = [*end.solved]
    if len(cases) * len(plan.devices) > MOST_RUNS:
        cases = sorted({end.load_flow.worst_case(one) for one in EXTREMES} & {*cases}) or cases[:1]
    try:
        harms = [_harm_of_carrying_taps(plan, end, case) for case in cases]
    except InputError:  # a controller's; the net may have been switched by now
        cause = "The effect of that could not be checked, as a controller raised an error."
        yield warning("taps_not_followed", f"{_LEAD}. {cause}")
        return
    at_steps = {step: harm for by_step, _ in reversed(harms) for step, harm in by_step.items()}
    steps, at_end = tuple(sorted(at_steps)), next((harm for _, harm in harms if harm), ())
    if steps or at_end:
        when = [f"after step {abridged(steps)}"] if steps else []
        when += ["at the end of the plan"] if at_end else []
        example = at_end or (*at_steps[steps[0]], ".")
        words = f"{_LEAD}. That breaks a limit {' and '.join(when)}: ", *example
        clause = ("breaks a limit at the tap positions that the earlier steps leave",)
        yield Finding("taps_at_end" if at_end else "taps_at_step", CRITICAL, words, steps, clause)
    if len(cases) < len(end.cases):
        labels = abridged(end.cases.labels[cases].tolist())
        yield note(
            "taps_not_followed",
            f"{_LEAD}. The effect of that was checked only in load case {labels}.",
        )


def _harm_of_carrying_taps(plan: Plan, end: Outcome, case: int) -> tuple[dict[int, Words], Words]:
    """Word what breaks after each step, and at the end, with the taps that would correct that."""

    def carried(outcome: Outcome, last: SolvedNet) -> SolvedNet:
        taps = {(name, "tap_pos"): numbers(last.net[name], "tap_pos") for name in TRANSFORMERS}
        return outcome.solve(case, taps)

    def added(found: LoadFlow, expected: LoadFlow, among: Sequence[Breach]) -> Words:
        """Word the worst of these breaches that the expected results do not show."""
        if not found.converged:
            return (
                (f"the power flow does not converge{end.cases.when(case)}",)
                if expected.converged
                else ()
            )
        had = {breach.key: breach.excess + SETTLED for breach in expected.worst_breaches}
        new = (one for one in among if one.excess > had.get(one.key, 0.0))
        return next((in_its_case(one, end.cases) for one in new), ())

    before, at_steps = plan.task.before, {}
    solved = before.solved.get(case) or before.solve(case)
    for step in range(1, len(plan.devices) + 1):
        found = (solved := carried(plan.outcome(step), solved)).load_flow
        if harm := added(found, plan.after_step(step - 1), plan.temporary_violations(found)):
            at_steps[step] = harm
    reached, wanted = carried(end, solved), end.solved[case]  # any tripped generators are back
    at_end = added(reached.load_flow, end.load_flow, reached.load_flow.breaches)
    settings: list[Words] = []
    for name in TRANSFORMERS:
        needed, actual = (numbers(one.net[name], "tap_pos", 0.0) for one in (wanted, reached))
        for row in np.flatnonzero(abs(needed - actual) > SETTLED).tolist():
            settings.append((end.grid.element(name, row), f" to tap {needed[row]:.3g}"))
    advice = (" To reach the final figures, set ", *joined(settings), ".") if settings else ()
    return at_steps, (*at_end, ".", *advice) if at_end else ()


def _is_harmful(plan: Plan, found: LoadFlow, margin: float = 0.0) -> bool:
    is_worse = any(one.excess > margin for one in plan.temporary_violations(found))
    return plan.collapses(found) or (is_worse and not plan.worsens_only_slightly(found))


def _when_to_dispatch(plan: Plan) -> str:
    if (count := len(plan.devices)) > MOST_RUNS:
        return "No later moment was tried, because the plan is too long."
    # An OPF ends on its limits, so the steps just before its end often pass them by a little.
    slightly = f" larger than {SLIGHT:g} p.u. or {100 * SLIGHT:g} % of a rating"
    for margin, size in ((0.0, ""), (SLIGHT, slightly)):
        # The earliest moment leaves the fewest steps to be made at the net's own powers.
        harmful = (
            at for at in reversed(range(count)) if _is_harmful(plan, plan.confirm(at), margin)
        )
        moment = next(harmful, -1) + 2
        early = (plan.outcome(min(made, count)) for made in range(1, moment + 1))
        flows = (one.solve(0, plan.own_powers).load_flow for one in early)
        if not any(_is_harmful(plan, one, margin) for one in flows):
            finds = f"runpp then finds no such problem{size} at any step"
            return f"Apply them after step {moment}: {finds}."
    return "No later moment was found at which it is safe to apply them all at once."


def on_dispatch_timing(plan: Plan) -> Iterator[Finding]:
    """A plan's figures are at the OPF's dispatch. Say whether the grid can take that beforehand."""
    first, count = plan.task.before.load_flow, len(plan.devices)
    for breach in first.worst_breaches[:1] if count else ():
        lead = "With the new set points, the original open points break a limit: "
        yield warning("dispatch_needs_plan", lead, *breach.words, ".")
    if not _is_harmful(plan, first):
        if count:
            yield note(
                "dispatch_first", "Apply the new set points before the first step of the plan."
            )
        return
    harm: Words = ("the power flow would not converge",)
    for breach in plan.temporary_violations(first)[:1]:
        harm = *breach.words_if_done, ", which is worse than before or after the plan"
    lead = (
        "Do not apply the new set points before step 1, although the plan's figures assume them: "
    )
    yield Finding("dispatch_timing", CRITICAL, (lead, *harm, f". {_when_to_dispatch(plan)}"))
