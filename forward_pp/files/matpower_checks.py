"""Check a MATPOWER case's tables, and name every problem by its table and row."""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_bus import NONE

from forward_pp._errors import ForwardError, InputError, raise_all
from forward_pp._words import abridged
from forward_pp.files.failures import row_errors

# A star marks each table's columns that must be finite. Limits may be infinite.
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
# These extensions of MATPOWER, MatACDC and pandapower's to_mpc change the power flow.
_NOT_MODELLED = (
    *("bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p", "buslink"),
    *("bus_dc", "branch_dc", "source_dc", "busdc", "convdc", "branchdc"),
    *("dcbus", "dcconv", "dcbranch", "svc", "tcsc", "ssc", "vsc"),
    *("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)
# These fields are labels, or are left behind by a solver.
_NO_GRID_DATA = {"areas", "internal", "order", "om", "raw", "x", "mu", "var", "lin", "nle", "nli"}
# pandapower allocates an array as long as the highest bus index.
_MAX_BUS_NUMBER = 100_000_000
_digits = "{:.15g}".format


def checked_case(fields: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Return the fields we read. Each table of _COLUMNS is a DataFrame with rows counted from 1.

    `notes` is told of the tables that we do not read.
    """
    for name in ("baseMVA", *_COLUMNS, "branch_g", "gencost", *_NOT_MODELLED):
        if isinstance(fields.get(name), ForwardError):
            raise fields[name]
    if missing := [name for name in _REQUIRED if name not in fields]:
        raise InputError(f"this is not a MATPOWER case: it does not set {abridged(missing)}")
    matrices = {name: _completed(name, fields.get(name, [])) for name in _COLUMNS}
    raise_all([problem for name in _COLUMNS for problem in _form_errors(name, matrices[name])])
    case: dict[str, Any] = {name: _labelled(name, matrices[name]) for name in _COLUMNS}
    bus = case["bus"]
    # Cases wholly in per unit give no voltage, and any base yields the same per-unit results.
    bus.loc[bus.baseKV == 0, "baseKV"] = max(bus.baseKV.max(), 0) or 1.0
    for name in _COLUMNS.keys() - {"bus"}:
        case[name].loc[at_isolated_bus(case[name], bus), "status"] = 0
    errors = [*_cell_errors(case)] or [*_unsupported_rows(case)]

    base = fields["baseMVA"]
    if _is_finite(base) and base.size == 1 and base.item() > 0:
        case["baseMVA"] = float(base.item())
    else:
        errors.append(f"baseMVA must be one positive number, not {_shown(base)}")
    count = len(case["branch"])
    conductance = fields.get("branch_g", np.zeros(count))
    if _is_finite(conductance) and conductance.size == count:
        case["branch_g"] = conductance.astype(float).ravel()
    else:
        errors.append(
            f"branch_g must be {count} finite numbers, one for each branch, not "
            f"{_shown(conductance)}"
        )
    tables = [name for name, value in fields.items() if _is_table(value)]
    errors += [
        f"{name} is not supported, and leaving it out would change the power flow"
        for name in _NOT_MODELLED
        if name in tables or (isinstance(fields.get(name), np.ndarray) and fields[name].any())
    ]
    raise_all(errors)

    if isinstance(fields.get("gencost"), np.ndarray) and fields["gencost"].size:
        case["gencost"] = fields["gencost"].astype(float)
    names = fields.get("bus_name", [])
    if isinstance(names, list) and [type(name) for name in names] == [str] * len(bus):
        case["bus_name"] = [name.strip() for name in names]
    elif isinstance(names, list | str) and names:
        notes.append(
            f"bus_name is left out: it must be {len(bus)} names, one for each bus, not "
            f"{_shown(names)}"
        )
    if len(case.pop("dcline")):
        notes.append("dcline is left out: each row is out of service or at an isolated bus")
    read = {"dcline", *(name for name, value in case.items() if np.size(value))}
    if unread := sorted({name.partition(".")[0] for name in tables} - read - _NO_GRID_DATA):
        notes.append(
            f"these tables are not read, so they are missing from the net: {', '.join(unread)}"
        )
    return case


def at_isolated_bus(table: pd.DataFrame, bus: pd.DataFrame) -> pd.Series:
    return table.filter(regex="bus$").isin(bus.bus_i[bus.type == NONE].tolist()).any(axis=1)


def _completed(name: str, value: Any) -> Any:
    """Return the field with its optional columns. A missing optional field has no rows."""
    width = value.shape[1] if isinstance(value, np.ndarray) and value.ndim == 2 else 0
    is_empty = value.size == 0 if isinstance(value, np.ndarray) else value == []
    # Other tools, and early PowerModels, have a storage table with other columns.
    if (is_empty and name not in _REQUIRED) or (name == "storage" and width != 17):
        return np.empty((0, len(_COLUMNS[name].split())))
    if name == "switch" and width in (5, 6):  # the default is unrated and in service
        return np.c_[value, np.tile([0, 1][width - 5 :], (len(value), 1))]
    return value


def _labelled(name: str, matrix: np.ndarray) -> pd.DataFrame:
    columns = _COLUMNS[name].replace("*", "").split()
    return pd.DataFrame(matrix[:, : len(columns)].astype(float), range(1, len(matrix) + 1), columns)


def _is_table(value: object) -> bool:
    """Say whether a field may hold elements. Text, a single number and all zeros do not."""
    if isinstance(value, np.ndarray):
        return value.size > 1 and bool(value.any())
    if isinstance(value, list):
        return not all(isinstance(cell, str) for cell in value)
    return not isinstance(value, str)


def _is_finite(value: object) -> bool:
    return isinstance(value, np.ndarray) and bool(np.isfinite(value).all())


def _shown(value: object) -> str:
    if isinstance(value, np.ndarray):
        return abridged([*map(_digits, value.flat)]) or "[]"
    if isinstance(value, list):
        return "{" + abridged([_shown(cell) for cell in value]) + "}"
    return reprlib.repr(value) if isinstance(value, str) else str(value)


def _form_errors(name: str, matrix: object) -> Iterator[str]:
    labels = _COLUMNS[name].split()
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
        yield f"{name} must be a matrix of real numbers, not {_shown(matrix)}"
    elif matrix.size == 0 and name in _REQUIRED:
        yield f"{name} is empty"
    elif matrix.shape[1] < len(labels):
        needed = 5 if name == "switch" else len(labels)
        yield f"{name} has {matrix.shape[1]} columns and needs at least {needed}"
    else:
        for column, cells in _labelled(name, matrix).items():
            if f"{column}*" in labels:
                wrong = cells[~np.isfinite(cells)]
                yield from row_errors(name, wrong, f"{column} is not finite", _digits)


def _cell_errors(case: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    numbers = case["bus"].bus_i
    unusable = (numbers % 1 != 0) | ~numbers.between(0, _MAX_BUS_NUMBER)
    checks = [
        ("bus", "bus_i", unusable, f"is not a whole number from 0 to {_MAX_BUS_NUMBER:,}"),
        ("bus", "bus_i", numbers.duplicated(), "repeats that of an earlier row"),
        ("bus", "type", ~case["bus"].type.isin((1, 2, 3, 4)), "is not 1, 2, 3 or 4"),
        ("switch", "state", ~case["switch"].state.isin((0, 1)), "is not 0 or 1"),
    ]
    for name, table in case.items():
        for column, cells in table.items():
            if column in ("bus", "fbus", "tbus"):
                checks.append((name, column, ~cells.isin(numbers), "is not in the bus table"))
            elif column in ("baseKV", "ratio", "rateA", "thermal_rating"):
                checks.append((name, column, cells < 0, "is negative"))
    for name, column, is_wrong, cause in checks:
        yield from row_errors(name, case[name][column][is_wrong], f"{column} {cause}", _digits)


def _unsupported_rows(case: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    kv = case["bus"].set_index("bus_i").baseKV
    for row in case["switch"].itertuples():
        # pandapower fuses the two buses, and would give the lines of one the other's base.
        if row.status and kv[row.fbus] != kv[row.tbus]:
            yield (
                f"switch row {row.Index}: it joins {kv[row.fbus]:g} kV to {kv[row.tbus]:g} kV, but "
                "both buses of a switch must have the same baseKV"
            )
    if rows := abridged(case["dcline"].index[case["dcline"].status != 0]):
        yield f"dcline is not supported, and leaving out row {rows} would change the power flow"
