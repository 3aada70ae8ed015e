"""The sentences and numbers that the summary, the pictures' titles and the report share."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from forward_pp._words import abridged, counted
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import critical_bus
from forward_pp.adapter.tables import numbers, slack_gens
from forward_pp.explain.dispatch import Dispatch
from forward_pp.explain.proof import within_budget
from forward_pp.pipeline.answer import Answer
from forward_pp.search.objective import NAMED
from forward_pp.search.proof.prover import GAP

# For each limit: the title and the layout of the figure of the same name, which it bounds.
EXTREMES = {
    "max_vm_pu": ("Highest voltage", "{:.4f} p.u."),
    "min_vm_pu": ("Lowest voltage", "{:.4f} p.u."),
    "max_loading_percent": ("Highest loading", "{:.1f} %"),
}
SET_POINTS = {
    "p_mw": ("Active power", "MW"),
    "q_mvar": ("Reactive power", "Mvar"),
    "vm_pu": ("Voltage", "p.u."),
    **{f"vm_{end}_pu": (f"Voltage at its {end}_bus", "p.u.") for end in ("from", "to")},
}
MOST_SLACKS = 10  # whose imports are listed
Change = tuple[str, str, str]  # a title, before, and after


def from_to(texts: Iterable[str]) -> str:
    """Before and after, or only one if they read the same."""
    return " → ".join(dict.fromkeys(texts))


def loss_title(answer: Answer | None) -> str:
    if not (answer and answer.task.cases.series):
        return "Loss"
    return f"Mean loss over {counted(len(answer.task.cases), 'load case')}"


def confirmation(answer: Answer) -> str:
    solved, solver = len(answer.after.solved), answer.grid.power_flow.solver
    some = f"with {counted(solved, 'load case')} " if solved < len(answer.task.cases) else ""
    return f"{some}confirmed by {solver}"


def changes(answer: Answer, *limits: str) -> list[Change]:
    """List the loss, the extremes that these limits bound, and the objective's metrics."""
    ends = answer.before.load_flow, answer.after.load_flow
    was, is_now = (one.shown("loss_mw", "{:.2f} kW", 1000) for one in ends)
    rows = [(loss_title(answer), was, is_now)]
    for limit in limits or ("min_vm_pu", "max_loading_percent"):
        title, layout = EXTREMES[limit]
        was, is_now = (one.shown(limit, layout) for one in ends)
        rows.append((title, was, is_now))
    if answer.grid.fault_levels:
        was, is_now = (one.shown("max_ikss_ka", "{:.2f} kA") for one in ends)
        rated = " at a rated bus" if np.isfinite(answer.grid.fault_levels.max_ka).any() else ""
        rows.append((f"Highest fault level{rated}", was, is_now))
    return [*rows, *objective_changes(answer)]


def objective_changes(answer: Answer) -> Iterator[Change]:
    """Yield the priced metrics that are not shown anyway, and their sum."""
    objective = answer.task.objective
    if not objective.is_weighted or objective.counts_only_operations:
        return
    before, after = map(answer.task.metrics, (answer.before, answer.after))

    def shown(layout: str, *values: Any) -> tuple[str, str]:
        was, is_now = ("no solution" if math.isnan(one) else layout.format(one) for one in values)
        return was, is_now

    for name, (column, title, layout, *_) in NAMED.items():
        if objective.weights[column] and name not in ("loss", "loading"):
            yield title, *shown(layout, before[column], after[column])
    if np.count_nonzero([*objective.weights, objective.per_operation]) > 1:
        yield "Weighted objective", *shown("{:.6g}", *answer.objective_values)


def extremes(answer: Answer, arrow: str = "->") -> Iterator[str]:
    grid, cases = answer.grid, answer.task.cases
    before, after = answer.before.load_flow, answer.after.load_flow
    named = grid.label_and_name
    if after.max_loading_percent > 0:
        when = cases.when(after.worst_case("max_loading_percent"))
        yield f"Most loaded: {named(*after.most_loaded)}{when}"
    if worst := critical_bus(*(one.net for one in answer.after.solved.values())):
        limit = f" (limit {worst.limit_pu:g})" if math.isfinite(worst.limit_pu) else ""
        yield f"Worst voltage: {named('bus', worst.row)}, at {worst.vm_pu:.4f} p.u.{limit}"
    if after.by_phase:
        was, is_now = (one.shown("max_unbalance_percent", "{:.2f} %") for one in (before, after))
        row = after.by_case["unbalanced_row"][after.worst_case("max_unbalance_percent")]
        yield f"Highest voltage unbalance: {was} {arrow} {is_now}, at {named('bus', int(row))}"


def particulars(answer: Answer, arrow: str = "->") -> Iterator[str]:
    """Yield the numbers that only some studies have."""
    if checked := answer.checked_cases:
        yield f"Load cases solved by {answer.grid.power_flow.solver}: {abridged(checked, 24)}"
    if answer.dispatch:
        yield from _imports_and_prices(answer.grid, answer.dispatch, arrow)
    if not math.isnan(answer.loss_bound_mw):
        yield _proof(answer)
    elif answer.task.options.method == "exact" and (
        answer.model_bound_mw >= answer.model_cost_mw(answer.after.states) * (1 - GAP)
    ):
        yield (
            f"This configuration is proved optimal{within_budget(answer)} only in the lossless "
            "model, with all voltages at 1 p.u. That proves nothing about the AC loss."
        )


def cost(dispatch: Dispatch) -> str:
    was = "the power flow does not converge"
    if dispatch.given.load_flow.converged:
        was = f"the cost is {dispatch.initial_cost:.6g}"
        was += "" if dispatch.given_holds_limits else ", and limits are broken"
    return f"OPF cost: {dispatch.cost:.6g}. With the original open points and set points, {was}."


def _imports_and_prices(grid: Grid, dispatch: Dispatch, arrow: str) -> Iterator[str]:
    given, solved = dispatch.given, dispatch.optimum.solved
    feeding = {"ext_grid": numbers(solved.ext_grid, "in_service") > 0, "gen": slack_gens(solved)}
    slacks = [
        (name, row) for name, rows in feeding.items() for row in np.flatnonzero(rows).tolist()
    ]
    for name, row in slacks[:MOST_SLACKS]:
        ends = (given.net, solved) if given.load_flow.converged else (solved,)
        powers = (plain(numbers(net[f"res_{name}"], "p_mw")[row], 4) for net in ends)
        yield f"Import at {grid.label_and_name(name, row)}: {f' {arrow} '.join(powers)} MW"
    low, high = (
        f"{price(dispatch, row)} at {grid.label_and_name('bus', row)}"
        for row in (int(np.nanargmin(dispatch.prices)), int(np.nanargmax(dispatch.prices)))
    )
    yield f"Nodal prices: from {low} to {high}"


def price(dispatch: Dispatch, row: int) -> str:
    return f"{plain(dispatch.prices[row], dispatch.price_digits)} per MW"


def plain(value: float, digits: int) -> str:
    """A solver leaves a trace of either sign where there is nothing, and -0.00 reads as a fault."""
    return f"{round(value, digits) + 0.0:.{digits}f}"


def set_points(dispatch: Dispatch) -> pd.DataFrame:
    rows = []
    for table, index, name, column, *values in dispatch.set_points.itertuples(index=False):
        title, unit = SET_POINTS[column]
        rows.append(
            [f"{table} {index}", name, title, *(f"{plain(one, 4)} {unit}" for one in values)]
        )
    return pd.DataFrame(rows, columns=["Element", "Name", "Set point", "Original", "New"])


def _proof(answer: Answer) -> str:
    """Round the bound down and the gap up, so that neither claims more than was proved."""
    within, rivals = within_budget(answer), "no radial configuration that meets the limits"
    if answer.proved_optimal:
        return f"The AC loss is proved optimal{within}: {rivals} has a lower loss."
    bound_kw = math.floor(1e6 * answer.loss_bound_mw) / 1e3
    gap_percent = math.ceil(1e5 * answer.optimality_gap) / 1e3
    if not answer.after.holds_limits:
        return (
            f"If any radial configuration meets the limits{within}, its AC loss is at least "
            f"{bound_kw:.3f} kW, which is {gap_percent:g} % below this one's."
        )
    return (
        f"The AC loss is not proved optimal: {rivals}{within} loses less than {bound_kw:.3f} kW, "
        f"which leaves an optimality gap of {gap_percent:g} %."
    )
