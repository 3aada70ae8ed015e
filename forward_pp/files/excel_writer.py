"""Write a net in pandapower's Excel format, keeping text as text and refusing to lose data."""

import io
import re
from numbers import Integral, Number
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import to_dict_of_dfs
from pandas.api.types import infer_dtype, is_scalar
from xlsxwriter.worksheet import Worksheet

from forward_pp._errors import ForwardError, InputError
from forward_pp._words import abridged

# These are Excel's own limits.
_MAX_TEXT = 32_767
_MAX_SHEET_NAME = 31
_DICTS_WITH_SHEETS = ("std_types", "profiles", "user_pf_options")


def excel_bytes(net: pp.pandapowerNet) -> bytes:
    if lost := [name for name, value in net.items() if not _has_place(name, value)]:
        raise _cannot_hold([f"net.{name}" for name in lost])
    tables = to_dict_of_dfs(net, include_results=True, include_empty_tables=False)
    if lost := [place for name, table in tables.items() for place in _misfits(name, table)]:
        raise _cannot_hold(lost)
    _help_from_excel(tables)
    buffer = io.BytesIO()
    options = {"options": {"in_memory": True}}
    with pd.ExcelWriter(buffer, engine="xlsxwriter", engine_kwargs=options) as writer:
        for name, table in tables.items():
            writer.book.add_worksheet(name).add_write_handler(str, _write_text)
            table.to_excel(writer, sheet_name=name)
    return buffer.getvalue()


def _cannot_hold(places: list[str]) -> ForwardError:
    return InputError(
        f"Excel cannot hold {abridged(places)} without losing data. Write a .json file instead"
    )


def _has_place(name: str, value: Any) -> bool:
    if name.startswith("_") or name in _DICTS_WITH_SHEETS:
        return True
    if isinstance(value, dict | list):
        return not value
    return is_scalar(value) or isinstance(value, pd.DataFrame | Number)


def _misfits(name: str, table: pd.DataFrame) -> list[str]:
    if len(name) > _MAX_SHEET_NAME or table.index.nlevels > 1 or table.columns.nlevels > 1:
        return [f"the table {name}"]
    if name.endswith("_std_types"):  # pandapower reads their lists back from text
        return []
    return [
        f"{name}.{column}"
        for column, cells in table.items()
        if cells.dtype.kind in "Oium" and not all(map(_fits_cell, cells))
    ]


def _fits_cell(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= _MAX_TEXT
    if isinstance(value, Integral):
        return float(value) == int(value)  # a cell holds a float
    return is_scalar(value) and not isinstance(value, pd.Timedelta)


def _help_from_excel(tables: dict[str, pd.DataFrame]) -> None:
    """Adjust the tables so that pandapower.from_excel does not guess their types wrongly."""
    dtypes = tables["dtypes"]
    for row, (name, column, dtype) in enumerate(dtypes.to_numpy().tolist()):
        if column not in tables[name] or (dtype != "object" and column != "recycle"):
            continue
        cells = tables[name][column]
        if column in ("object", "recycle") and "object" in tables[name]:
            # JSON's null, true and false must reach pandapower as text.
            tables[name] = tables[name].assign(**{column: " " + cells})
        elif infer_dtype(cells.dropna()) == "boolean" and cells.isna().any():
            dtypes.loc[row, "dtype"] = "boolean"  # else True and False return as 1.0 and 0.0
        elif all(isinstance(cell, str) and re.fullmatch("[0-9]+", cell) for cell in cells):
            dtypes.loc[row, "dtype"] = "str"  # else the name "650" returns as a number


def _write_text(sheet: Worksheet, row: int, column: int, text: str, *style: Any) -> Any:
    """Write text as text, even where xlsxwriter would take it for a formula or a link."""
    if not text:
        return sheet.write_blank(row, column, None, *style)
    if text.startswith("<r>") and text.endswith("</r>"):  # xlsxwriter takes this for raw XML
        return sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    return sheet.write_string(row, column, text, *style)
