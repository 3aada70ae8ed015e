"""A plan's figures are at the OPF's dispatch. Can the grid as given take that before switching?"""

from collections.abc import Callable

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.answers.carried_taps import MOST_STEPS
from forward_pp.answers.plan import Plan


def harm_of_dispatching_first(
    grid: Grid, plan: Plan, at_own_powers: Callable[[int], LoadFlow]
) -> str:
    """Empty if there is none. `at_own_powers` is `runpp` after so many steps, undispatched."""

    def is_harmful(load_flow: LoadFlow) -> bool:
        return plan.collapses(load_flow) or bool(plan.passing_breaches(load_flow))

    if not is_harmful(first := grid.base_case.load_flow):
        return ""
    harm = "leaves the net without a power flow"
    if first.converged:
        harm = (
            f"breaks a limit further than the net as given does ({plan.passing_breaches(first)[0]})"
        )
    lead = f"Setting the dispatch before step 1, as the plan's figures have it, {harm}."
    if (count := len(plan.devices)) > MOST_STEPS:
        return f"{lead} For so long a plan, no later moment was tried."
    # The earliest moment leaves the fewest steps to be made at the net's own powers.
    moment = next((at + 2 for at in reversed(range(count)) if is_harmful(plan.runpp(at))), 1)
    if any(is_harmful(at_own_powers(made)) for made in range(1, moment + 1)):
        return f"{lead} No later moment avoids all such harm, if it is set in one go."
    return f"{lead} Set it only after step {moment}: runpp then finds no such harm at any step."
