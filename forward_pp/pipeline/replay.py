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
from forward_pp.pipeline.plan import Plan
from forward_pp.pipeline.verify import EXTREMES, Outcome

MOST_RUNS = 100  # of pandapower for one replay: one for each step in each load case
TRANSFORMERS = ("trafo", "trafo3w")
SETTLED = 1e-3  # continuous controllers stop anywhere within about so much
_LEAD = "The figures start from the net's own taps, but real taps stay where a step leaves them"


def may_move_taps(grid: Grid) -> bool:
    """Say whether controllers are run in a net that has taps. One of any class could move them."""
    positions = (numbers(grid.inputs[name], "tap_pos") for name in TRANSFORMERS)
    return grid.power_flow.run_control and any(np.isfinite(own).any() for own in positions)


def on_carried_taps(plan: Plan, end: Outcome) -> Iterator[Finding]:
    """Follow the plan as real tap changers would. With a dead band, they can end up elsewhere."""
    if not (may_move_taps(end.grid) and plan.devices):
        return
    if len(plan.devices) > MOST_RUNS:
        yield warning("taps_not_followed", f"{_LEAD}. That was not checked for so long a plan.")
        return
    cases = [*end.solved]
    if len(cases) * len(plan.devices) > MOST_RUNS:
        cases = sorted({end.load_flow.worst_case(one) for one in EXTREMES} & {*cases}) or cases[:1]
    try:
        harms = [_harm_of_carrying_taps(plan, end, case) for case in cases]
    except InputError:  # a controller's; the net may have been switched by now
        cause = "That could not be checked, as a controller raised an error."
        yield warning("taps_not_followed", f"{_LEAD}. {cause}")
        return
    at_steps = {step: harm for by_step, _ in reversed(harms) for step, harm in by_step.items()}
    steps, at_end = tuple(sorted(at_steps)), next((harm for _, harm in harms if harm), ())
    if steps or at_end:
        when = [f"after step {abridged(steps)}"] if steps else []
        when += ["in the end"] if at_end else []
        example = at_end or ("(", *at_steps[steps[0]], ").")
        words = f"{_LEAD}. That breaks a limit {' and '.join(when)} ", *example
        clause = ("breaks a limit with the taps where the steps before have left them",)
        yield Finding("taps_at_end" if at_end else "taps_at_step", CRITICAL, words, steps, clause)
    if len(cases) < len(end.cases):
        labels = abridged(end.cases.labels[cases].tolist())
        yield note("taps_not_followed", f"{_LEAD}. That was checked only in load case {labels}.")


def _harm_of_carrying_taps(plan: Plan, end: Outcome, case: int) -> tuple[dict[int, Words], Words]:
    """Word what breaks after each step, and what breaks in the end with the taps that mend it."""

    def carried(outcome: Outcome, last: SolvedNet) -> SolvedNet:
        taps = {(name, "tap_pos"): numbers(last.net[name], "tap_pos") for name in TRANSFORMERS}
        return outcome.solve(case, taps)

    def added(found: LoadFlow, expected: LoadFlow, among: Sequence[Breach]) -> Words:
        """Word the worst of these breaches that the expected results do not show."""
        if not found.converged:
            return (f"no power flow{end.cases.when(case)}",) if expected.converged else ()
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
    advice = (" For the final figures, set ", *joined(settings), ".") if settings else ()
    return at_steps, ("(", *at_end, ").", *advice) if at_end else ()


def on_dispatch_timing(plan: Plan) -> Iterator[Finding]:
    """A plan's figures are at the OPF's dispatch. Say whether the grid can take that beforehand."""

    def is_harmful(found: LoadFlow) -> bool:
        return plan.collapses(found) or bool(plan.temporary_violations(found))

    first, count = plan.task.before.load_flow, len(plan.devices)
    if not is_harmful(first):
        if count:
            yield note("dispatch_first", "Set the dispatch before the first step of the plan.")
        return
    harm: Words = ("leaves the net without a power flow",)
    for breach in plan.temporary_violations(first)[:1]:
        harm = "breaks a limit further than the net as given does (", *breach.words, ")"
    advice = "For so long a plan, no later moment was tried."
    if count <= MOST_RUNS:
        # The earliest moment leaves the fewest steps to be made at the net's own powers.
        moment = next((at + 2 for at in reversed(range(count)) if is_harmful(plan.confirm(at))), 1)
        advice = f"Set it only after step {moment}: runpp then finds no such harm at any step."
        early = (plan.outcome(min(made, count)) for made in range(1, moment + 1))
        if any(is_harmful(one.solve(0, plan.own_powers).load_flow) for one in early):
            advice = "No later moment avoids all such harm, if it is set in one go."
    lead = "Setting the dispatch before step 1, as the plan's figures have it, "
    yield Finding("dispatch_timing", CRITICAL, (lead, *harm, f". {advice}"))
