"""What is the safe way from the net as it is to another state?"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import DivergenceError, InputError, raise_all
from forward_pp._words import abridged
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.states import STATE_COLUMN, mismatches, state_columns
from forward_pp.adapter.tables import Columns, numbers
from forward_pp.flow.problem import Mask
from forward_pp.model.switching import Lock
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.task import Task, read
from forward_pp.result import Result, answer_of, as_result
from forward_pp.studies import study

OPEN_POINTS = {"switch": "open_switches", "line": "open_lines"}


@study
def switch_to(net: pandapowerNet, target: Any, **options: Any) -> Result:
    """Plan the safe way from the net's switch states to those of a target.

    It serves the return to normal after work, a row of a table, or a proposal from elsewhere. The
    target is taken as it is, and the result says whether it holds the limits.

    Args:
        net: The net as it is now. Its powers and limits are the ones that count.
        target: A net with the same branches and switches, a `Result`, or a row of `trade_off` or
            `reconfigure_steps`, which has the `open_switches` and the `open_lines`.
        **options: Those that [the studies share](options.md).

    Raises:
        ForwardError: The way needs a switch whose `switchable` is False. The error names each.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> net = pn.case33bw()
        >>> work = fp.isolate(net, lines=[14])
        >>> back = fp.switch_to(net, pn.case33bw())
        >>> back.operations[["action", "element_index"]].values.tolist()
        [['close', 14], ['open', 35]]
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
    return {
        (name, STATE_COLUMN[name]): _closed(net, name, row[key])
        for name, key in OPEN_POINTS.items()
    }


def _closed(net: pandapowerNet, name: str, opened: Any) -> Mask:
    if isinstance(opened, str) and re.fullmatch(r"[\s\d,()\[\]]*", opened):  # as a CSV file has it
        opened = [*map(int, re.findall(r"\d+", opened))]
    if not pd.api.types.is_list_like(opened):
        raise InputError(f"the target's {OPEN_POINTS[name]} must list indices, not {opened!r}")
    if unknown := [one for one in opened if one not in net[name].index]:
        raise InputError(f"{name} {abridged(unknown)}: in the target, but not in net.{name}")
    return ~net[name].index.isin(opened)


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
                f"{name} {abridged(stuck)}: differs in the target, but no supply can reach it"
            )
    changes = closed != switching.closed
    is_locked = changes & (switching.lock == Lock.BY_USER)
    for name in ("trafo", "trafo3w", "impedance"):
        own = np.flatnonzero(changes & (switching.table == name))
        is_locked[own] = numbers(grid.inputs[name], "switchable")[switching.row[own]] == 0
    if locked := grid.device_elements(is_locked).in_full():
        raise InputError(
            f'{locked.text(grid.name_of)}: must be operated to reach the target, but "switchable" '
            "is False there or on its line. Set it to True to release the lock"
        )
    return closed
