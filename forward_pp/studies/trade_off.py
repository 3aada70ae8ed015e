"""What does each further operation buy?"""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.failures import defaults_used, failure_errors, find_failures
from forward_pp.engines.reliability.engine import INDICES, indices
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.reconfiguration import by_budget
from forward_pp.pipeline.sweep import Row, row_of
from forward_pp.pipeline.task import read
from forward_pp.studies import study

MOST_ROWS = 1_000  # beyond, budgets that the net has too few switches to use get no rows
COLUMNS = [
    *("operations", "objective", "loss_mw", "min_vm_pu", "max_loading_percent"),
    *(
        "max_departure_pu",
        "feasible",
        *INDICES,
        "open_switches",
        "open_lines",
        "unchecked",
        "notes",
    ),
]


@study
def trade_off(net: pandapowerNet, max_operations: int = 20, **options: Any) -> pd.DataFrame:
    """Find the best configuration for each budget of operations. The net is not changed.

    One search covers all budgets. It is a heuristic, so on a large net a row can differ slightly
    from the answer of `reconfigure` with the same `max_operations`.

    Args:
        net: Operations are counted from its switch states.
        max_operations: The largest budget. If it is over 1,000 and more than the net could ever
            use, the table ends with the last budget that gains anything, and a row for this one.
        **options: Those that [the studies share](options.md).

    Returns:
        A row for each budget, from the smallest that makes the net radial and supplied.

    Columns:
        - `operations`: the number used, which may be less than the budget.
        - `objective`: the objective's value, or the priced sum.
        - `loss_mw`, `min_vm_pu`, `max_loading_percent`, `feasible` and `max_departure_pu`, the
          largest deviation from 1 p.u.: the results of `runpp`.
        - `saifi`, `saidi_h`, `ens_mwh`: as from `reliability`.
        - `open_switches`, `open_lines`: the indices of all open switches, and of all lines that
          are out of service.
        - `unchecked`, `notes`: as in a `Result`, but as text.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> (1000 * fp.trade_off(pn.case33bw(), 8).loss_mw[::2]).round(1).tolist()
        [202.7, 153.5, 144.5, 142.2, 139.6]
    """
    errors = ["max_operations must be a whole number, as trade_off has a row for each budget"]
    errors = errors if max_operations is None else []
    task = read(net, errors, max_operations=max_operations, **options)
    rows = {answer.operations: _row(answer) for answer in by_budget(task)}
    first, most = min(rows), int(max_operations)
    usable = max(MOST_ROWS, task.grid.switching.budget(most) or 0)
    budgets: pd.Index = pd.RangeIndex(first, min(most, usable) + 1)
    if most not in budgets:
        budgets = pd.Index(
            [*range(first, max(rows) + 1), most], "int64" if most < 2**63 else object
        )
    best = [rows[max(used for used in rows if used <= budget)] for budget in budgets]
    return pd.DataFrame(best, budgets.rename("max_operations"), COLUMNS)


def _row(answer: Answer) -> Row:
    grid, row, reliability, note = answer.grid, row_of(answer), np.full(3, np.nan), ""
    if errors := failure_errors(grid.net):
        note = f"There are no reliability indices, because of {errors[0]}."
    else:
        failures = find_failures(grid, answer.task.cases.reported)
        reliability = indices(grid, failures, answer.after.closed)
        if any(defaults_used(grid.net)) and not answer.task.objective.failures:
            note = "The reliability indices use default data."
    row |= {"objective": answer.objective_values[1], "notes": f"{row['notes']} {note}".strip()}
    return row | dict(zip(INDICES, reliability, strict=True))
