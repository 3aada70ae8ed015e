"""Switch states as the net's columns, and an answer written to the user's net, all or nothing."""

import copy
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.adapter.copies import MATRICES
from forward_pp.adapter.limits import is_three_phase, mean_vm_pu
from forward_pp.adapter.tables import BUS_COLUMNS, Columns, numbers, texts
from forward_pp.flow.problem import Mask
from forward_pp.model.switching import Switching

OPEN_POINTS = {"switch": "open_switches", "line": "open_lines"}
STATE_COLUMN = {
    "switch": "closed",
    **dict.fromkeys(("line", "trafo", "trafo3w", "impedance"), "in_service"),
}
# Where ties are lines out of service, a faulted line looks like one. So the net remembers it under
# this key, which pandapower copies with the net and leaves out of its files.
FAULTED_LINES = "_faulted_lines"
ISOLATED_BUSES = "_isolated_buses_of_outages"  # likewise, lest a later fault be taken for the cause


def earlier_faults(net: pandapowerNet) -> Mask:
    """Mask the lines that a restoration has left out of service, and that are so still."""
    return net.line.index.isin(net.get(FAULTED_LINES, ())) & (numbers(net.line, "in_service") == 0)


def state_columns(net: pandapowerNet, switching: Switching, closed: Mask) -> Columns:
    """Return new values for the state columns that differ from these positions."""
    columns = {}
    for name, column in STATE_COLUMN.items():
        devices = np.flatnonzero((switching.table == name) & (switching.row >= 0))
        old = numbers(net[name], column) > 0
        new = old.copy()
        new[switching.row[devices]] = True
        new[switching.row[devices[~closed[devices]]]] = False
        if (new != old).any():
            columns[name, column] = new
    return columns


def locking(net: pandapowerNet, points: pd.DataFrame) -> Columns:
    """Return `switchable` with False at these elements. An empty cell keeps its default."""
    columns = {}
    for name, own in points.groupby("element_type")["element_index"]:
        is_locked = net[name].index.isin(own)
        columns[str(name), "switchable"] = np.where(
            is_locked, False, texts(net[name], "switchable")
        )
    return columns


def locked(net: pandapowerNet) -> set[tuple[str, int]]:
    """Return the elements whose `switchable` is False, or whose line's is."""
    rows = {name: numbers(net[name], "switchable") == 0 for name in STATE_COLUMN}
    on_line = net.switch["element"].isin(net.line.index[rows["line"]]) & (net.switch["et"] == "l")
    rows["switch"] |= on_line.to_numpy()
    return {(name, index) for name, own in rows.items() for index in net[name].index[own].tolist()}


def operated(net: pandapowerNet, switched: Columns) -> set[tuple[str, int]]:
    """Return the elements whose state these columns would change."""
    return {
        (name, index)
        for (name, column), states in switched.items()
        for index in net[name].index[states != (numbers(net[name], column) > 0)].tolist()
    }


def changed_columns(inputs: pandapowerNet, solved: pandapowerNet) -> Columns:
    """Return the columns that controllers have changed during a power flow."""
    return {
        (name, column): values.mask(values.isna(), inputs[name][column]).to_numpy()
        for name in ("bus", *BUS_COLUMNS)
        for column, values in (solved[name].items() if len(solved[name]) else ())
        if column in inputs[name] and not values.equals(inputs[name][column])
    }


def mismatches(
    net: pandapowerNet, studied: pandapowerNet, other: str = "the net that was studied"
) -> list[str]:
    """Name the tables whose branches or switches differ between two nets."""
    errors = []
    for name in STATE_COLUMN:
        columns = [*BUS_COLUMNS[name], *(("et", "element") if name == "switch" else ())]
        ours, theirs = (
            [table.index, *((texts if c == "et" else numbers)(table, c) for c in columns)]
            for table in (net[name].sort_index(), studied[name].sort_index())
        )
        if not all(map(np.array_equal, ours, theirs)):
            errors.append(
                f"{name}: the elements in net.{name}, or their connections, are not those of "
                f"{other}"
            )
    return errors


def write_back(
    net: pandapowerNet,
    solved: pandapowerNet,
    columns: Columns,
    faulted_lines: Iterable[int] = (),
    isolated_buses: Iterable[int] = (),
) -> None:
    """Give `net` these columns and the results of `solved`; if interrupted, give it nothing."""
    results = {name: table.copy() for name, table in solved.items() if _is_fresh(name, solved, net)}
    results |= {flag: solved.get(flag, False) for flag in ("converged", "OPF_converged")}
    # pandapower's own models are of the old states, and `recycle` would solve those again.
    results |= {name: None for name in MATRICES if name in net}
    if solved.get("OPF_converged"):
        results["res_cost"] = solved.res_cost
    if (faulted := {*net.line.index[earlier_faults(net)], *faulted_lines}) or FAULTED_LINES in net:
        results[FAULTED_LINES] = [int(i) for i in sorted(faulted) if not solved.line.in_service[i]]
    if isolated := {*net.get(ISOLATED_BUSES, ()), *isolated_buses}:
        unsupplied = (
            solved.bus.index[~(mean_vm_pu(solved) > 0)]
            if solved.get("converged") or solved.get("OPF_converged")
            else isolated
        )
        results[ISOLATED_BUSES] = sorted(map(int, isolated.intersection(unsupplied)))
    entries = dict(net)
    old = {(name, column): copy.copy(net[name].get(column)) for name, column in columns}
    try:
        for (name, column), values in columns.items():
            is_choice = column == "switchable"  # it may be new, and needs room for empty cells
            net[name][column] = values if is_choice else _like(old[name, column], values)
        net.pop("res_cost", None)  # an earlier OPF's
        net.update(results)
    except BaseException:
        for (name, column), values in old.items():
            net[name][column] = values
            if values is None:
                del net[name][column]
        for name in results.keys() - entries.keys():
            net.pop(name, None)
        net.update(entries)
        raise


def _like(old: pd.Series, values: np.ndarray) -> pd.Series:
    """Return the values in the old column's dtype, unless that would round a tap's position."""
    new = pd.Series(values, old.index)
    if new.dtype.kind == "f" and old.dtype.kind in "iu" and (new % 1).any():
        return new
    return new.astype("category" if old.dtype == "category" else old.dtype)


def _is_fresh(name: str, solved: pandapowerNet, net: pandapowerNet) -> bool:
    """Results of other calculations, such as short circuits, are not ours to clear."""
    if not name.startswith("res_") or not isinstance(solved[name], pd.DataFrame):
        return False
    element = name[4:].removesuffix("_3ph") if is_three_phase(solved) else name[4:]
    return len(solved[name]) > 0 or (element in net and np.size(net.get(name, ())) > 0)


def states_in_row(net: pandapowerNet, row: Any) -> Columns:
    """Return the state columns for a row of a table that lists its open points."""
    if isinstance(error := row.get("error"), str) and error:
        raise InputError(f"this row has no open points, as it could not be calculated: {error}")
    return {
        (name, STATE_COLUMN[name]): ~listed_in_cell(net, name, key, row[key])
        for name, key in OPEN_POINTS.items()
    }


def listed_in_cell(net: pandapowerNet, name: str, column: str, cell: Any) -> Mask:
    if isinstance(cell, str) and re.fullmatch(r"[\s\d,()\[\]]*", cell):  # as a CSV file has it
        cell = [*map(int, re.findall(r"\d+", cell))]
    if not pd.api.types.is_list_like(cell):
        raise InputError(
            f"the row's {column} must be a list of indices in net.{name}, not {cell!r}"
        )
    if unknown := [one for one in cell if one not in net[name].index]:
        raise InputError(
            f"{name} {abridged(unknown)}: the index is in the row's {column}, but not in net.{name}"
        )
    return net[name].index.isin(cell)
