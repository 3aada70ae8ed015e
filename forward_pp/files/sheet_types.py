"""Give each column of a workbook the type that the workbook, or else pandapower, declares."""

from functools import partial
from typing import Any

import pandas as pd

from forward_pp._errors import InputError, raise_all
from forward_pp._words import abridged
from forward_pp.files import cells
from forward_pp.files.failures import row_errors
from forward_pp.files.finishing import element_tables
from forward_pp.files.sheet_layout import INDEX

Tables = dict[str, pd.DataFrame]
Types = dict[tuple[str, Any], str]

_DTYPES_COLUMNS = ["element", "column", "dtype"]
_FIXED_COLUMNS = {
    "dtypes": {*_DTYPES_COLUMNS},
    "parameters": {*cells.PARAMETER_RULES, "name", "version", "format_version"}
    | {"parameter", "parameters"},
    "user_pf_options": {*cells.OPTION_RULES, "algorithm", "init", "mode", "trafo_loading"}
    | {"trafo_model", "trafo3w_losses"},
}


def known_columns(sheet: str, written: Types) -> set[Any]:
    """Return the headers that this sheet is expected to have, or may have."""
    if sheet.endswith("_std_types"):
        return set(cells.std_type_parameters())
    if sheet.endswith("_geodata"):  # dtypes lists their columns before they are flattened
        return {"x", "y", "x0", "y0"}
    known = {column for name, column in written if name == sheet} | _FIXED_COLUMNS.get(sheet, set())
    if sheet in element_tables():
        known |= {*cells.usual_types(sheet), *cells.ADDED_COLUMNS, "switchable"}
        known |= {"min_vm_pu", "max_vm_pu", "max_loading_percent"}
    return known


def written_types(tables: Tables) -> Types:
    if "dtypes" not in tables:
        return {}
    if missing := [name for name in _DTYPES_COLUMNS if name not in tables["dtypes"]]:
        raise InputError(f"sheet dtypes: the column {abridged(missing)} is missing")
    listed = tables["dtypes"][_DTYPES_COLUMNS].dropna()
    listed = listed.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
    unknown = listed["dtype"][[not _is_dtype(str(dtype)) for dtype in listed["dtype"]]]
    raise_all(row_errors("sheet dtypes,", unknown, "pandas has no such dtype", cells.shown))
    return {(str(name), column): str(dtype) for name, column, dtype in listed.to_numpy()}


def _is_dtype(name: str) -> bool:
    try:
        pd.api.types.pandas_dtype(name)
    except (TypeError, ValueError):
        return name == "geometry"  # pandapower 2's coordinates are read without this column
    return True


def settle_types(tables: Tables, notes: list[str]) -> None:
    """Read all cells in place, and leave in the table dtypes only the casts that lose nothing."""
    written, elements = written_types(tables), element_tables()
    raise_all(
        [
            f"sheet {name}: the column {column} is missing"
            for name in tables
            for column in cells.usual_types(name)
            if column not in tables[name] and written.get((name, column), "object") != "object"
        ]
    )

    def dtype_of(name: str, column: Any) -> str:
        return written.get((name, column), cells.usual_types(name).get(column, ""))

    def store(name: str, column: Any, rule: cells.Rule, values: list[Any]) -> None:
        table = tables[name]
        if rule.is_lenient and (name, column) in written and values != table[column].tolist():
            written[name, column] = cells.type_once_read(name, column, rule, values)
        table[column] = pd.Series(values, table.index, dtype=object)

    columns = [
        cells.Column(
            f"sheet {name},", "row", column, found, rule, partial(store, name, column, rule)
        )
        for name, table in tables.items()
        for column, found in table.items()
        if (rule := _rule(name, column, dtype_of(name, column)))
    ]
    cells.read_columns(columns, notes)
    errors = []
    for name, table in tables.items():
        for column in table.columns[table.columns != INDEX]:
            dtype = dtype_of(name, column)
            # The options keep a type for each cell, so that a count of iterations stays whole.
            if dtype != "object" and name != "user_pf_options":
                if not cells.fits(table[column], dtype):
                    written.pop((name, column), None)
                table[column] = table[column].infer_objects()
        index, place = table[INDEX], f"sheet {name},"
        if name in elements or name.endswith("_std_types"):
            repeated = index[index.duplicated()].dropna()
            errors += row_errors(place, repeated, "this index appears twice", cells.shown)
        if name.endswith(("_std_types", "_profiles")):
            errors += row_errors(place, index[index.isna()], "this row has no index", cells.shown)
    raise_all(errors)
    listed = [(None, *place, dtype) for place, dtype in written.items()]
    tables["dtypes"] = pd.DataFrame(listed, columns=[INDEX, *_DTYPES_COLUMNS])
    notes += [
        f"sheet dtypes lists the table {name}, but no sheet holds it, so that table is empty in "
        "the net"
        for name in dict.fromkeys(name for name, _ in written)
        if name in elements and name not in tables and not name.startswith("res_")
    ]


def _rule(sheet: str, column: Any, dtype: str) -> cells.Rule | None:
    if sheet.endswith("_profiles"):
        return None if column == "time" else cells.NUMBER_IF_POSSIBLE
    if column == INDEX:
        return cells.WHOLE if sheet in element_tables() else None
    if sheet == "parameters":
        return cells.PARAMETER_RULES.get(column)
    if sheet == "user_pf_options":
        return cells.OPTION_RULES.get(column)
    if sheet.endswith("_std_types"):
        return cells.std_type_rule(column)
    if sheet.endswith("_geodata") and not dtype:
        return cells.NUMBER_IF_POSSIBLE
    if column in ("object", "recycle") or (column == "geo" and sheet in ("bus", "line")):
        return cells.JSON_TEXT
    return cells.column_rule(sheet, column, dtype)
