"""Read a net from pandapower's Excel format.

The cells are read here rather than by pandapower.from_excel, so that they can be checked before
pandapower builds objects from them, and so that no type is guessed: pandas reads the name "007"
as 7, and casts both an empty cell and the text "FALSE " to True.
"""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any
from xml.etree import ElementTree

import openpyxl
import pandapower as pp
import pandas as pd
from openpyxl.utils.escape import unescape
from pandapower.io_utils import from_dict_of_dfs

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.files.failures import MAX_CELLS, check_size
from forward_pp.files.finishing import element_tables, finished, naming_version
from forward_pp.files.named_objects import check_named_objects, parse_json
from forward_pp.files.sheet_layout import INDEX, ONE_ROW_SHEETS, Rows, respelt, sheet_table
from forward_pp.files.sheet_types import Tables, known_columns, settle_types, written_types

_OFFICE_97 = b"\xd0\xcf\x11\xe0"


def net_from_excel(data: bytes, notes: list[str]) -> pp.pandapowerNet:
    tables = _tables(data, notes)
    if missing := [name for name in ("bus", "parameters") if name not in tables]:
        raise InputError(
            f"this workbook is not in the layout that pandapower.to_excel writes: it has no table "
            f"{abridged(missing)}, only {abridged(list(tables)) or 'sheets without one'}"
        )
    for name in tables.keys() & ONE_ROW_SHEETS:
        tables[name] = _one_row(name, tables[name])
    parameters = tables["parameters"].iloc[0]
    with naming_version(parameters):
        for table in tables.values():
            _check_json_cells(table)
        settle_types(tables, notes)
        for table in tables.values():
            table.index = pd.Index(table.pop(INDEX).tolist())
        if "f_hz" not in parameters:
            notes.append("sheet parameters has no column f_hz, so 50 Hz is assumed")
        geodata = _take_old_geodata(tables)
        net = from_dict_of_dfs(tables)
        net.update(geodata)
        return finished(net, [], notes)


def _one_row(sheet: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return the parameters or options as one row. Up to pandapower 2.0 they were a column."""
    values = table.drop(columns=INDEX).dropna(how="all")
    if values.columns.tolist() in (["parameter"], ["parameters"]):
        values = pd.DataFrame([dict(table.to_numpy().tolist())], ["parameter"], dtype=object)
    if len(values) > 1:
        raise InputError(
            f"sheet {sheet} must have one row of values below its header, but has values in the "
            f"rows {abridged(values.index)}"
        )
    return (values if len(values) else pd.DataFrame(index=[0])).assign(**{INDEX: 0})


def _take_old_geodata(tables: Tables) -> Tables:
    """Take out and rebuild pandapower 2's coordinate sheets, on which from_dict_of_dfs fails."""
    geodata = {}
    if "bus_geodata" in tables:
        points = tables.pop("bus_geodata").reindex(columns=["x", "y"]).astype(float).dropna()
        geodata["bus_geodata"] = points.assign(coords=None)
    if "line_geodata" in tables:
        flat = tables.pop("line_geodata").filter(regex=r"^[xy]\d+$").astype(float).dropna(how="all")
        paths = [row.dropna().to_numpy().reshape(-1, 2).tolist() for _, row in flat.iterrows()]
        geodata["line_geodata"] = pd.DataFrame({"coords": paths}, index=flat.index)
    # A dropped bus or line may have left its coordinates behind.
    owners = {name: tables.get(name.removesuffix("_geodata"), pd.DataFrame()) for name in geodata}
    return {name: table[table.index.isin(owners[name].index)] for name, table in geodata.items()}


def _tables(data: bytes, notes: list[str]) -> Tables:
    """Return each sheet that holds a table, with its cells unconverted."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise InputError(f"this is not an .xlsx workbook: {_what_else(data)}")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "the unpacked file")
        parts = archive.namelist()
        if not any(re.search(r"workbook\d*\.xml$", part) for part in parts):
            raise InputError(
                f"this is not an .xlsx workbook, but a ZIP archive of {abridged(parts)}"
            )
        has_formulas = any(b"</f>" in archive.read(part) for part in parts)
        texts = _escaped_texts(archive)
    sheets = dict(_sheets(data, data_only=True))
    if has_formulas:
        _show_uncomputed(sheets, data)
    named: dict[str, Rows] = {}
    for title, rows in sheets.items():
        name = respelt(title.strip(), {*element_tables(), *ONE_ROW_SHEETS, "dtypes"})
        if name in named and rows:
            raise InputError(
                f"sheet {title!r} is a second sheet for the table {name}. Rename or delete one of "
                "the two"
            )
        if rows:
            named[name] = {n: [texts.get(cell, cell) for cell in row] for n, row in rows.items()}
    tables: Tables = {}
    written: dict[tuple[str, Any], str] = {}
    for name in sorted(named, key=lambda name: name != "dtypes"):  # it lists the others' columns
        table = sheet_table(name, named[name], known_columns(name, written), notes)
        if table is not None:
            tables[name] = table
            written = written_types(tables) if name == "dtypes" else written
    return tables


def _what_else(data: bytes) -> str:
    if data.startswith(b"PK"):
        return f"its ZIP archive is cut short at {len(data):,} bytes"
    if data.startswith(_OFFICE_97) and "EncryptedPackage".encode("utf-16-le") in data:
        return "it is encrypted. Save it without a password"
    if data.startswith(_OFFICE_97):
        return "it is in the old format of Office 97 to 2003 (.xls). Save it as .xlsx"
    return f"it starts with {data[:20]!r}"


def _sheets(data: bytes, *, data_only: bool) -> Iterator[tuple[str, Rows]]:
    """Yield each sheet's title, and its rows by number."""
    cells = 0
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
    with closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows, width = {}, 1
            for number, row in enumerate(sheet.iter_rows(), start=1):
                width = max(len(row), width)
                cells += width
                if cells > MAX_CELLS:
                    raise InputError(f"the workbook has more than the limit of {MAX_CELLS:,} cells")
                if row:
                    # A formula that gave no text has been computed all the same.
                    rows[number] = ["" if c.data_type == "str" else c.value for c in row]
            yield sheet.title, rows


def _show_uncomputed(sheets: dict[str, Rows], data: bytes) -> None:
    """Mark formulas that have no stored value, so that they are not taken for empty cells."""
    for title, rows in _sheets(data, data_only=False):
        for number, row in rows.items():
            for position, formula in enumerate(row):
                if formula is not None and sheets[title][number][position] is None:
                    sheets[title][number][position] = f"{formula} (no value stored)"


def _escaped_texts(archive: zipfile.ZipFile) -> dict[str, str | None]:
    """Map each text that openpyxl leaves with escapes, such as _x000D_, to the real text."""
    part = "xl/sharedStrings.xml"
    shared = archive.read(part) if part in archive.namelist() else b""
    items = ElementTree.fromstring(shared if b"x00" in shared else "<none/>")
    texts = ("".join(item.itertext()) for item in items)
    return {text.replace("x005F_", ""): unescape(text) for text in texts} | {"": None}


def _check_json_cells(table: pd.DataFrame) -> None:
    for cell in table.to_numpy().flat:
        if isinstance(cell, str) and "{" in cell:
            with suppress(json.JSONDecodeError):  # plain text cannot build an object
                check_named_objects(parse_json(cell))
