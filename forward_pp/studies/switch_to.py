"""Which switching steps lead from the net's present state to another?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import DivergenceError, InputError, raise_all
from forward_pp._words import abridged
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.states import (
    OPEN_POINTS,
    STATE_COLUMN,
    mismatches,
    state_columns,
    states_in_row,
)
from forward_pp.adapter.tables import Columns, numbers
from forward_pp.flow.problem import Mask
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.task import Task, read
from forward_pp.result import Result, answer_of, as_result
from forward_pp.studies import study


@study
def switch_to(net: pandapowerNet, target: Any, **options: Any) -> Result:
    """Plan the switching steps from the net's present state to a target state.

    Use it for the return to normal after work, for a row of a table, or for a proposal from
    elsewhere. The target is not corrected, but the result says whether it meets the limits.

    Args:
        net: The net as it is now. The plan uses its powers and limits.
        target: A net with the same branches and switches, a `Result`, or a table row that has
            `open_switches` and `open_lines`, as from `trade_off` or `reconfigure_steps`. Only its
            switch states are used.
        **options: Those that [the studies share](options.md).

    Returns:
        A result whose `operations` is the [plan](plan.md). Every study's plan has these columns.

            | Column | Meaning |
            |---|---|
            | `element_type`, `element_index`, `name` | The switch or branch to operate |
            | `action` | "close" or "open" |
            | `location` | The station, the cable or transformer, and the feeder |
            | `warning` | What the findings say about this step |
            | `loss_mw`, `min_vm_pu`, `max_loading_percent` | After the step; NaN if it diverges |
            | `violation` | The sum of voltage violations in p.u. and overloads as fractions |
            | `interrupted_mw` | The load that had supply at the start and has none after the step |
            | `interrupted_customers` | The customers of that load |
            | `time_h` | The longest `switching_h` up to this step |
            | `max_ikss_ka` | The highest fault level after the step; NaN without `fault_levels` |
            | `confirmed` | Whether the values are from `runpp` or forward-pp's own power flow |

            A line is operated by putting it into or out of service. Isolating a fault can do the
            same to a transformer or an impedance, and `interrupted_mw` then counts from before the
            fault. A feeder is named after its first line before any trip or step. `max_ikss_ka`
            covers the buses that have a rating, or all buses if none has one. With `profiles`, the
            loss is the mean over the load cases, and the other values are the worst of any case.

    Raises:
        ForwardError: The plan needs a switch whose `switchable` is False. The error names each.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> net = pn.case33bw()
        >>> work = fp.isolate(net, lines=[14])
        >>> back = fp.switch_to(net, pn.case33bw())
        >>> back.operations[["action", "element_index"]].values.tolist()
        [['close', 14], ['open', 35]]

    How every plan is ordered:
        - If the initial state has closed loops, the plan opens them first, unless load has to be
          transferred before that.
        - The search for an order backtracks up to 200 times. If it finds no order that avoids
          further violations, it takes the smallest violation at each step. A plan that moves up to
          twelve open points is then searched again, for an order whose worst step is milder.
        - If several next steps have the same violation, the one with the lowest loss is taken.
        - The transformers' phase shifts count regardless of `calculate_voltage_angles`.
        - Where the plan must open first, the interruption lasts until the next closing. If a cable
          or transformer is switched at both ends, its other end closes before the interruption or
          opens after it. One with a disconnector to operate is switched entirely during it.
    """
    raise_all(net_errors(net))
    wanted = _states_of(net, target)
    rows = {
        name: np.flatnonzero(closed) for (name, _), closed in wanted.items() if name != "switch"
    }
    task = read(net, may_return=rows, **options)
    after = task.outcome(_positions(task, wanted))
    if not after.load_flow.converged:
        raise DivergenceError(
            f"{task.grid.power_flow.solver} does not converge in the target state"
        )
    return as_result(Answer(task, after, after.mismatch), net, options["apply"])


def _states_of(net: pandapowerNet, target: Any) -> Columns:
    """Return the target's state columns, in the order of the net's rows."""
    if isinstance(target, Result):
        grid = answer_of(target).grid
        target = working_copy(grid.inputs, grid.columns(answer_of(target).after.closed))
    if isinstance(target, pandapowerNet):
        raise_all([f"in the target, {one}" for one in net_errors(target)])
        raise_all(mismatches(net, target, "the target"))
        return {
            (name, column): numbers(target[name].loc[net[name].index], column) > 0
            for name, column in STATE_COLUMN.items()
        }
    if isinstance(target, pd.DataFrame) and len(target) == 1:
        target = target.iloc[0]
    row = target._asdict() if hasattr(target, "_asdict") else target
    if not (
        isinstance(row, Mapping | pd.Series) and all(key in row for key in OPEN_POINTS.values())
    ):
        raise InputError(
            "target must be a net, a Result, or one row of a table that has open_switches and "
            f"open_lines, not this {type(target).__name__}"
        )
    return states_in_row(net, row)


def _positions(task: Task, wanted: Columns) -> Mask:
    grid, switching = task.grid, task.grid.switching
    closed = switching.closed.copy()
    for (name, _), is_closed in wanted.items():
        own = (switching.table == name) & (switching.row >= 0)
        closed[own] = is_closed[switching.row[own]]
    reached = state_columns(grid.inputs, switching, closed)
    for (name, column), is_closed in wanted.items():
        now = reached.get((name, column), numbers(grid.inputs[name], column) > 0)
        if len(stuck := grid.inputs[name].index[now != is_closed]):
            raise InputError(
                f"{name} {abridged(stuck)}: the target switches it, but no supply can reach it"
            )
    is_locked = (closed != switching.closed) & grid.locked_by_user
    if locked := grid.in_full(grid.device_elements(is_locked)):
        raise InputError(
            f'the plan has to operate {locked}, but "switchable" is False there or on its line. '
            "Once no work needs the lock, release it by clearing that cell: set it to None in "
            "Python, or empty it in the net's file (null in JSON). Do not set it to True, which "
            "would let a disconnector switch under load"
        )
    return closed
