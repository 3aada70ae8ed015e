"""Read pandapower's tables whatever their dtypes, and give a copy the dtypes that it counts on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet
from pandas.api.types import infer_dtype

from forward_pp._words import Elements
from forward_pp.flow.problem import Floats, Ints, Mask

Columns = Mapping[tuple[str, str], Any]  # new values for a net, by table and column

BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
    **dict.fromkeys(("switch", "ext_grid", "gen", "sgen", "load", "storage", "motor"), ("bus",)),
    **dict.fromkeys(("shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen"), ("bus",)),
}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}
UNMODELLED_TABLES = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "load_dc", "source_dc"),
)

_INDICES = {
    *(column for columns in BUS_COLUMNS.values() for column in columns),
    *("element", "bus_dc", "from_bus_dc", "to_bus_dc", "bus_dc_plus", "bus_dc_minus"),
}
_FLAGS = {
    *("closed", "in_service", "slack", "tap_at_star_point", "reactive_capability_curve"),
    *("tap_dependency_table", "step_dependency_table"),
}
# Others overflow, turn to floats beside int64, or have no kernel in numba.
_SAFE_INTEGERS = tuple(map(np.dtype, (np.int64, np.int32, np.uint32)))
_TEXTS = {"name", "geo", "std_type", "zone"}  # no power flow reads them
# pandapower ends the name of a number's column with its unit.
_UNITS = (
    *("_mw", "_mvar", "_mva", "_kv", "_kw", "_pu", "_ka", "_km", "_ohm", "_percent", "_degree"),
    "_celsius",
)
_WITHOUT_UNIT = {
    *("scaling", "parallel", "df", "step", "max_step", "alpha", "cos_phi", "slack_weight"),
    *(f"{tap}_{part}" for tap in ("tap", "tap2") for part in ("pos", "neutral", "min", "max")),
}


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """Read a column as floats, with the default wherever it is absent, empty or not a number."""
    if column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy()
    if values.dtype.kind not in "fiub":
        values = pd.to_numeric(_objects(table[column]), errors="coerce")
        values = np.where(values.imag == 0, values.real, np.nan).astype(float)
    return np.where(np.isnan(values), default, values).astype(float)


def slack_gens(net: pandapowerNet) -> Mask:
    return (numbers(net.gen, "slack") > 0) & (numbers(net.gen, "in_service") > 0)


def texts(table: pd.DataFrame, column: str) -> NDArray[np.object_]:
    """Read a column as Python objects that can be compared, with None wherever it is empty."""
    return _objects(table[column]) if column in table else np.full(len(table), None)


def switch_types(net: pandapowerNet) -> NDArray[np.str_]:
    """Return each switch's type in capitals, however it was typed."""
    return np.array([str(kind).strip().upper() for kind in texts(net.switch, "type")], str)


def _objects(cells: pd.Series) -> NDArray[np.object_]:
    values = cells.to_numpy(object, copy=True)
    values[cells.isna().to_numpy()] = None
    return values


def names(net: pandapowerNet, table: str, rows: Ints) -> list[str]:
    if "name" not in net[table]:
        return [""] * len(rows)
    cells = np.asarray(net[table]["name"].array[rows], object)
    return ["" if empty else str(name) for name, empty in zip(cells, pd.isna(cells), strict=True)]


def listed(net: pandapowerNet, table: str, rows: Mask | Ints, most_shown: int = 5) -> Elements:
    return Elements.of(table, net[table].index[rows].tolist(), most_shown)


def rows_named(net: pandapowerNet, table: str, column: str, target: str = "bus") -> Ints:
    """Return the positions in `target` of the indices in a column; -1 for an unknown one."""
    return net[target].index.get_indexer(numbers(net[table], column))


def end_rows(net: pandapowerNet, table: str) -> Ints:
    """Return the positions in net.bus of each element's buses."""
    return np.column_stack([rows_named(net, table, column) for column in BUS_COLUMNS[table]])


def holds_numbers(column: object) -> bool:
    return column in _WITHOUT_UNIT or str(column).endswith(_UNITS)


def tidy(table: pd.DataFrame) -> None:
    """Undo what `convert_dtypes`, a spreadsheet or an edited cell does to a checked table."""
    if table.index.dtype != np.int64:
        table.index = table.index.astype(np.int64)
    if "length_km" in table and "max_i_ka" not in table:  # lines without a rating
        table["max_i_ka"] = np.nan
    for column, dtype in table.dtypes.items():
        kind = dtype.kind if isinstance(dtype, np.dtype) else "O"
        if column in _INDICES:
            if dtype not in _SAFE_INTEGERS:
                table[column] = numbers(table, column).astype(np.int64)
        elif column in _FLAGS:
            if kind != "b":
                table[column] = numbers(table, column) > 0
        elif holds_numbers(column):
            if dtype not in (np.dtype(float), *_SAFE_INTEGERS):
                table[column] = numbers(table, column)
        elif kind == "O" and len(table) and column not in _TEXTS and str(column)[:3] != "id_":
            cells = texts(table, column)
            is_number = infer_dtype(cells) in ("floating", "integer", "mixed-integer-float")
            if is_number:
                table[column] = numbers(table, column)
            elif dtype != np.dtype(object) or table[column].hasnans:
                table[column] = cells
