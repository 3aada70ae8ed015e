"""A MATPOWER case's fields as checked tables, with every problem named by table and row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pandapower.pypower.idx_brch import F_BUS, RATE_A, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE
from pandapower.pypower.idx_gen import GEN_BUS

from forward_pp._errors import ForwardError, raise_all, some

Table = NDArray[np.float64]

# Each table's required columns. A star marks those that must be finite; limits need not be.
_COLUMNS = {
    "bus": "bus_i* type* Pd* Qd* Gs* Bs* area Vm Va* baseKV* zone Vmax Vmin",
    "gen": "bus* Pg* Qg* Qmax Qmin Vg* mBase status* Pmax Pmin",
    "branch": "fbus* tbus* r* x* b* rateA rateB rateC ratio* angle* status*",
}
# Extensions, of MATPOWER and of pandapower's to_mpc, that change the power flow.
_NOT_MODELLED = (
    *("dcline", "bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "buslink"),
    *("bus_dc", "branch_dc", "busdc", "convdc", "branchdc", "svc", "tcsc", "ssc", "vsc"),
    *("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)
# pandapower allocates an array as long as the highest bus index.
_MAX_BUS_NUMBER = 100_000_000


def checked_case(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of baseMVA, bus, gen, branch and branch_g, and of gencost and bus_name if given."""
    for name in ("baseMVA", *_COLUMNS, "branch_g", "gencost", *_NOT_MODELLED):
        if isinstance(fields.get(name), ForwardError):
            raise fields[name]
    if missing := [name for name in ("baseMVA", *_COLUMNS) if name not in fields]:
        raise ForwardError(f"this is no MATPOWER case: it does not set {some(missing)}")
    raise_all([problem for name in _COLUMNS for problem in _table_problems(name, fields[name])])
    case: dict[str, Any] = {name: fields[name].astype(float) for name in _COLUMNS}
    problems = _row_problems(case["bus"], case["gen"], case["branch"])

    base = fields["baseMVA"]
    if _is_finite(base) and base.size == 1 and base.item() > 0:
        case["baseMVA"] = float(base.item())
    else:
        problems.append("baseMVA must be one positive number")
    conductance = fields.get("branch_g", np.zeros(len(case["branch"])))
    if _is_finite(conductance) and conductance.size == len(case["branch"]):
        case["branch_g"] = conductance.astype(float).ravel()
    else:
        problems.append("branch_g must hold one number for each branch")
    problems += [
        f"{name} is not supported, and leaving it out would change the power flow"
        for name in _NOT_MODELLED
        if isinstance(fields.get(name), np.ndarray) and fields[name].any()
    ]
    raise_all(problems)

    if isinstance(fields.get("gencost"), np.ndarray) and fields["gencost"].size:
        case["gencost"] = fields["gencost"].astype(float)
    names = fields.get("bus_name")
    if isinstance(names, list) and [type(name) for name in names] == [str] * len(case["bus"]):
        case["bus_name"] = [name.strip() for name in names]
    return case


def _is_finite(value: object) -> bool:
    return isinstance(value, np.ndarray) and bool(np.isfinite(value).all())


def _table_problems(name: str, table: object) -> list[str]:
    columns = _COLUMNS[name].split()
    if not isinstance(table, np.ndarray) or table.ndim != 2:
        return [f"{name} is not a matrix of real numbers"]
    if table.size == 0:
        return [f"{name} is empty"]
    if table.shape[1] < len(columns):
        return [f"{name} has {table.shape[1]} columns and needs at least {len(columns)}"]
    return [
        problem
        for position, column in enumerate(columns)
        if column.endswith("*")
        for problem in _rows(name, ~np.isfinite(table[:, position]), f"{column[:-1]} is not finite")
    ]


def _row_problems(bus: Table, gen: Table, branch: Table) -> list[str]:
    numbers = bus[:, BUS_I]
    repeated = np.ones(len(bus), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    unusable = (numbers % 1 != 0) | (numbers < 0) | (numbers > _MAX_BUS_NUMBER)
    ends_known = np.isin(branch[:, [F_BUS, T_BUS]], numbers).all(axis=1)
    return [
        *_rows("bus", unusable, f"bus_i is not a whole number from 0 to {_MAX_BUS_NUMBER:,}"),
        *_rows("bus", repeated, "bus_i repeats that of an earlier row"),
        *_rows("bus", ~np.isin(bus[:, BUS_TYPE], (1, 2, 3, 4)), "type is not 1, 2, 3 or 4"),
        *_rows("bus", bus[:, BASE_KV] < 0, "baseKV is negative"),
        *_rows("gen", ~np.isin(gen[:, GEN_BUS], numbers), "its bus is not in the bus table"),
        *_rows("branch", ~ends_known, "one of its buses is not in the bus table"),
        *_rows("branch", branch[:, TAP] < 0, "ratio is negative"),
        *_rows("branch", branch[:, RATE_A] < 0, "rateA is negative"),
    ]


def _rows(table: str, wrong: ArrayLike, cause: str) -> list[str]:
    rows = (np.flatnonzero(wrong) + 1).tolist()
    return [f"{table} row{'s' * (len(rows) > 1)} {some(rows)}: {cause}"] if rows else []
