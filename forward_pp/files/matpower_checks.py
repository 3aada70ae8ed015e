"""A MATPOWER case's fields as checked tables, with every problem named by table and row."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, NONE

from forward_pp._errors import ForwardError, raise_all, some

Table = NDArray[np.float64]

# Each table's columns. A star marks those that must be finite; limits need not be.
_COLUMNS = {
    "bus": "bus_i* type* Pd* Qd* Gs* Bs* area Vm Va* baseKV* zone Vmax Vmin",
    "gen": "bus* Pg* Qg* Qmax Qmin Vg* mBase status* Pmax Pmin",
    "branch": "fbus* tbus* r* x* b* rateA rateB rateC ratio* angle* status*",
    "dcline": "fbus* tbus* status*",
    # These two are PowerModels' extensions.
    "switch": "fbus* tbus* psw qsw state* thermal_rating status*",
    "storage": "bus* ps* qs* energy energy_rating charge_rating discharge_rating charge_efficiency "
    "discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss status*",
}
_REQUIRED = ("baseMVA", "bus", "gen", "branch")
# Extensions, of MATPOWER, MatACDC and pandapower's to_mpc, that change the power flow.
_NOT_MODELLED = (
    *("bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p", "buslink"),
    *("bus_dc", "branch_dc", "source_dc", "busdc", "convdc", "branchdc"),
    *("dcbus", "dcconv", "dcbranch", "svc", "tcsc", "ssc", "vsc"),
    *("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)
# Labels, and what a solver leaves behind.
_NO_GRID_DATA = {"areas", "internal", "order", "om", "raw", "x", "mu", "var", "lin", "nle", "nli"}
# pandapower allocates an array as long as the highest bus index.
_MAX_BUS_NUMBER = 100_000_000


def checked_case(fields: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Copies of the fields that we read. `notes` is told of the tables that we do not."""
    for name in ("baseMVA", *_COLUMNS, "branch_g", "gencost", *_NOT_MODELLED):
        if isinstance(fields.get(name), ForwardError):
            raise fields[name]
    if missing := [name for name in _REQUIRED if name not in fields]:
        raise ForwardError(f"this is no MATPOWER case: it does not set {some(missing)}")
    case = _tables(fields)
    raise_all([problem for name in case for problem in _table_problems(name, case[name])])
    case = {name: table.astype(float) for name, table in case.items()}
    bus = case["bus"]
    # Cases wholly in per unit give no voltage, and any base yields the same per-unit results.
    bus[bus[:, BASE_KV] == 0, BASE_KV] = max(bus[:, BASE_KV].max(), 0) or 1.0
    problems = _row_problems(case)

    base = fields["baseMVA"]
    if _is_finite(base) and base.size == 1 and base.item() > 0:
        case["baseMVA"] = float(base.item())
    else:
        problems.append(f"baseMVA must be one positive number, not {_shown(base)}")
    count = len(case["branch"])
    conductance = fields.get("branch_g", np.zeros(count))
    if _is_finite(conductance) and conductance.size == count:
        case["branch_g"] = conductance.astype(float).ravel()
    else:
        problems.append(f"branch_g must be {count} finite numbers, not {_shown(conductance)}")
    tables = [name for name, value in fields.items() if _is_table(value)]
    problems += [
        f"{name} is not supported, and leaving it out would change the power flow"
        for name in _NOT_MODELLED
        if name in tables or (isinstance(fields.get(name), np.ndarray) and fields[name].any())
    ]
    raise_all(problems)

    if isinstance(fields.get("gencost"), np.ndarray) and fields["gencost"].size:
        case["gencost"] = fields["gencost"].astype(float)
    names = fields.get("bus_name", [])
    if isinstance(names, list) and [type(name) for name in names] == [str] * len(bus):
        case["bus_name"] = [name.strip() for name in names]
    elif isinstance(names, list | str) and names:
        notes.append(f"bus_name is left out: it must be {len(bus)} names, not {_shown(names)}")
    if len(case.pop("dcline")):
        notes.append("dcline is left out: each row is out of service or at an isolated bus")
    read = {"dcline", *(name for name, value in case.items() if np.size(value))}
    if unread := sorted({name.partition(".")[0] for name in tables} - read - _NO_GRID_DATA):
        notes.append(f"these tables are not read, so the net lacks them: {', '.join(unread)}")
    return case


def column(case: Mapping[str, Any], table: str, name: str) -> Table:
    """A view of one column."""
    return case[table][:, _names(table).index(name)]


def is_live(case: Mapping[str, Any], table: str) -> NDArray[np.bool_]:
    """The rows that are in service and touch no isolated bus."""
    return (column(case, table, "status") != 0) & ~at_isolated_bus(case, table)


def at_isolated_bus(case: Mapping[str, Any], table: str) -> NDArray[np.bool_]:
    isolated = case["bus"][case["bus"][:, BUS_TYPE] == NONE, BUS_I]
    return np.logical_or.reduce([np.isin(column(case, table, e), isolated) for e in _ends(table)])


def _names(table: str) -> list[str]:
    return _COLUMNS[table].replace("*", "").split()


def _ends(table: str) -> list[str]:
    return [name for name in _names(table) if name.endswith("bus")]


def _tables(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Each table of _COLUMNS, with no rows if it is optional and not given."""
    tables = {}
    for name in _COLUMNS:
        table = fields.get(name, [])
        width = table.shape[1] if isinstance(table, np.ndarray) and table.ndim == 2 else 0
        is_empty = table.size == 0 if isinstance(table, np.ndarray) else table == []
        # Other tools, and early PowerModels, have a storage table with other columns.
        if (is_empty and name not in _REQUIRED) or (name == "storage" and width != 17):
            table = np.empty((0, len(_names(name))))
        elif name == "switch" and width in (5, 6):  # unrated, in service
            table = np.c_[table, np.tile([0, 1][width - 5 :], (len(table), 1))]
        tables[name] = table
    return tables


def _is_table(value: object) -> bool:
    """Whether a field may hold elements, which text, one number and mere zeros do not."""
    if isinstance(value, np.ndarray):
        return value.size > 1 and bool(value.any())
    if isinstance(value, list):
        return not all(isinstance(cell, str) for cell in value)
    return not isinstance(value, str)


def _is_finite(value: object) -> bool:
    return isinstance(value, np.ndarray) and bool(np.isfinite(value).all())


def _shown(value: object) -> str:
    if isinstance(value, np.ndarray):
        return some([f"{number:.15g}" for number in value.flat]) or "[]"
    if isinstance(value, list):
        return "{" + some([_shown(cell) for cell in value]) + "}"
    return reprlib.repr(value) if isinstance(value, str) else str(value)


def _table_problems(name: str, table: object) -> list[str]:
    columns = _COLUMNS[name].split()
    if not isinstance(table, np.ndarray) or table.ndim != 2:
        return [f"{name} must be a matrix of real numbers, not {_shown(table)}"]
    if table.size == 0:
        return [f"{name} is empty"] if name in _REQUIRED else []
    if table.shape[1] < len(columns):
        needed = 5 if name == "switch" else len(columns)
        return [f"{name} has {table.shape[1]} columns and needs at least {needed}"]
    return [
        problem
        for label, values in zip(columns, table.T, strict=False)
        if label.endswith("*")
        for problem in _rows(name, values, ~np.isfinite(values), f"{label[:-1]} is not finite")
    ]


def _row_problems(case: Mapping[str, Any]) -> list[str]:
    problems = []

    def check(table: str, name: str, is_wrong: Callable[[Table], ArrayLike], cause: str) -> None:
        values = column(case, table, name)
        problems.extend(_rows(table, values, is_wrong(values), f"{name} {cause}"))

    numbers = case["bus"][:, BUS_I]
    unusable = (numbers % 1 != 0) | (numbers < 0) | (numbers > _MAX_BUS_NUMBER)
    check("bus", "bus_i", lambda _: unusable, f"is no whole number from 0 to {_MAX_BUS_NUMBER:,}")
    check("bus", "bus_i", lambda n: pd.Index(n).duplicated(), "repeats that of an earlier row")
    check("bus", "type", lambda kind: ~np.isin(kind, (1, 2, 3, 4)), "is not 1, 2, 3 or 4")
    check("switch", "state", lambda state: ~np.isin(state, (0, 1)), "is not 0 or 1")
    for table in _COLUMNS:
        for end in _ends(table):
            check(table, end, lambda bus: ~np.isin(bus, numbers), "is not in the bus table")
        for name in _names(table):
            if name in ("baseKV", "ratio", "rateA", "thermal_rating"):
                check(table, name, lambda values: values < 0, "is negative")
    if problems:
        return problems

    kv = dict(case["bus"][:, [BUS_I, BASE_KV]].tolist())
    # pandapower fuses the two buses, and would give the lines of one the other's base.
    problems += [
        f"switch row {row + 1}: it joins {kv[start]:g} kV to {kv[end]:g} kV"
        for row in np.flatnonzero(is_live(case, "switch"))
        for start, end in [case["switch"][row, :2]]
        if kv[start] != kv[end]
    ]
    if rows := (np.flatnonzero(is_live(case, "dcline")) + 1).tolist():
        problems.append(
            f"dcline is not supported, and leaving out row {some(rows)} would change the power flow"
        )
    return problems


def _rows(table: str, values: Table, wrong: ArrayLike, cause: str) -> list[str]:
    rows = [f"{row + 1} ({values[row]:.15g})" for row in np.flatnonzero(wrong)]
    return [f"{table} row{'s' * (len(rows) > 1)} {some(rows)}: {cause}"] if rows else []
