"""A net from pandapower's Excel format.

The cells are read here rather than by pandapower.from_excel, so that they can be checked before
pandapower builds objects from them, and so that no type is guessed: pandas reads the name "007"
as 7, and casts both an empty cell and the text "FALSE " to True.
"""

import io
import json
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
from openpyxl.utils import get_column_letter
from openpyxl.utils.escape import unescape
from pandapower.io_utils import from_dict_of_dfs

from forward_pp._errors import InputError, raise_all
from forward_pp._words import abridged
from forward_pp.files.failures import MAX_CELLS, check_size, row_complaints
from forward_pp.files.finishing import element_tables, finished, naming_version
from forward_pp.files.named_objects import check_named_objects, parse_json

_TRUTH = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
# Until its cells are checked, a table goes by the sheet's row numbers, and this is its index.
_FIRST = "the index in the first column"
_OFFICE_97 = b"\xd0\xcf\x11\xe0"

Tables = dict[str, pd.DataFrame]
Rows = dict[int, list[Any]]


def net_from_excel(data: bytes, notes: list[str]) -> pp.pandapowerNet:
    tables = _tables(data, notes)
    if missing := [name for name in ("bus", "parameters") if name not in tables]:
        raise InputError(
            f"this workbook is not in the layout that pandapower.to_excel writes: it has no table "
            f"{abridged(missing)}, only {abridged(list(tables)) or 'sheets without one'}"
        )
    with naming_version(_parameters(tables["parameters"])):
        for table in tables.values():
            _check_json_cells(table)
        raise_all(_settle_types(tables, notes))
        tables["parameters"] = pd.DataFrame([_parameters(tables["parameters"])])
        for name in tables.keys() - {"parameters"}:
            tables[name].index = pd.Index(tables[name].pop(_FIRST).tolist())
        geodata = _take_old_geodata(tables)
        net = from_dict_of_dfs(tables)
        net.update(geodata)
        return finished(net, [], notes)


def _parameters(table: pd.DataFrame) -> dict[str, Any]:
    """The net's parameters, which fill one row, or up to pandapower 2.0 one column."""
    if table.columns[1:].tolist() in (["parameter"], ["parameters"]):
        return dict(table.to_numpy().tolist())
    return {name: cells.iloc[0] for name, cells in table.iloc[:, 1:].items() if len(cells)}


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
    """Each sheet that holds a table, with its cells as they are."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise InputError(f"this is no .xlsx workbook: {_what_else(data)}")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "unpacked, the file")
        parts = archive.namelist()
        if not any(re.search(r"workbook\d*\.xml$", part) for part in parts):
            raise InputError(f"this is no .xlsx workbook, but a ZIP archive of {abridged(parts)}")
        has_formulas = any(b"</f>" in archive.read(part) for part in parts)
        texts = _escaped_texts(archive)
    sheets = dict(_sheets(data, data_only=True))
    if has_formulas:
        _show_uncomputed(sheets, data)
    tables = {}
    for title, rows in sheets.items():
        if (table := _table(title, rows, texts, notes)) is not None:
            name = _respelt(title.strip(), {*element_tables(), "parameters", "dtypes"})
            if name in tables:
                raise InputError(f"sheet {title!r} is a second sheet for the table {name}")
            tables[name] = table
    return tables


def _what_else(data: bytes) -> str:
    if data.startswith(b"PK"):
        return f"its ZIP archive is cut short at {len(data):,} bytes"
    if data.startswith(_OFFICE_97) and "EncryptedPackage".encode("utf-16-le") in data:
        return "it is encrypted. Save it without a password"
    if data.startswith(_OFFICE_97):
        return "it is in the format of Office 97 to 2003, as .xls is. Save it as .xlsx"
    return f"it starts with {data[:20]!r}"


def _sheets(data: bytes, *, data_only: bool) -> Iterator[tuple[str, Rows]]:
    """Each sheet's title, and its rows by number."""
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
                    raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells")
                if row:
                    # A formula that gave no text has been computed all the same.
                    rows[number] = ["" if c.data_type == "str" else c.value for c in row]
            yield sheet.title, rows


def _show_uncomputed(sheets: dict[str, Rows], data: bytes) -> None:
    """Keep a formula that no spreadsheet has computed from passing for an empty cell."""
    for title, rows in _sheets(data, data_only=False):
        for number, row in rows.items():
            for position, formula in enumerate(row):
                if formula is not None and sheets[title][number][position] is None:
                    sheets[title][number][position] = f"{formula} (no value stored)"


def _table(
    sheet: str, rows: Rows, texts: dict[str, str | None], notes: list[str]
) -> pd.DataFrame | None:
    filled: Rows = {}
    for number, row in rows.items():
        # A title above the header fills the first cell alone.
        if any(cell not in (None, "") for cell in row[0 if filled else 1 :]):
            filled[number] = [texts.get(cell, cell) for cell in row]
    if not filled:
        return None
    top = min(filled)
    header = [_FIRST, *(c.strip() if isinstance(c, str) else c for c in filled.pop(top)[1:])]
    named = [i for i, name in enumerate(header) if name not in (None, "")]
    columns = pd.Index([header[i] for i in named])
    if repeated := columns[columns.duplicated()].tolist():
        raise InputError(f"sheet {sheet}, row {top}: column {repeated[0]} appears twice")
    loose = {i for row in filled.values() for i, cell in enumerate(row) if cell is not None}
    if letters := [get_column_letter(i + 1) for i in sorted(loose.difference(named))]:
        notes.append(f"sheet {sheet}: column {abridged(letters)} has no header, and is left out")
    cells = [[row[i] if i < len(row) else None for i in named] for row in filled.values()]
    return pd.DataFrame(cells, index=list(filled), columns=columns, dtype=object)


def _escaped_texts(archive: zipfile.ZipFile) -> dict[str, str | None]:
    """What openpyxl gives for a text with escapes, such as _x000D_, and what that text is."""
    part = "xl/sharedStrings.xml"
    shared = archive.read(part) if part in archive.namelist() else b""
    items = ElementTree.fromstring(shared if b"x00" in shared else "<none/>")
    texts = ("".join(item.itertext()) for item in items)
    return {text.replace("x005F_", ""): unescape(text) for text in texts} | {"": None}


def _check_json_cells(table: pd.DataFrame) -> None:
    for cell in table.to_numpy().flat:
        if isinstance(cell, str) and "{" in cell:
            with suppress(json.JSONDecodeError):  # mere text, from which nothing can be built
                check_named_objects(parse_json(cell))


def _settle_types(tables: Tables, notes: list[str]) -> list[str]:
    """Give each column the type that the workbook, or else pandapower, declares for it."""
    elements = element_tables()
    usual = {
        (name, column): str(dtype)
        for name, table in elements.items()
        for column, dtype in table.dtypes.items()
    } | dict.fromkeys([("parameters", "f_hz"), ("parameters", "sn_mva")], "float64")
    written = _written_types(tables)
    declared = usual | written
    complaints = []
    for name, table in tables.items():
        sheet = f"sheet {name},"
        if name in elements:
            known = {"switchable", *(column for t, column in declared if t == name)}
            for column in table.columns:
                if (spelt := _respelt(column, known)) not in table:
                    table.rename(columns={column: spelt}, inplace=True)
            complaints += [
                f"sheet {name}: the column {column} is missing"
                for column in elements[name].columns.difference(table.columns)
                if written.get((name, column), "object") != "object"
            ]
        for column in table.columns:
            dtype = declared.get((name, column), "")
            if rule := _cell_rule(name, column, dtype, usual.get((name, column), "")):
                reader, needed = rule
                table[column], wrong = _read_cells(table[column], reader)
                complaints += row_complaints(sheet, wrong, f"{column} must be {needed}", _shown)
            # The options keep a type for each cell, lest a count of iterations become a float.
            if dtype != "object" and name != "user_pf_options":
                if not _fits(table[column], dtype):
                    written.pop((name, column), None)
                if column != _FIRST:
                    table[column] = table[column].infer_objects()
        if name in elements:
            repeated = table[_FIRST][table[_FIRST].duplicated()].dropna()
            complaints += row_complaints(sheet, repeated, "this index appears twice", _shown)
    listed = [(None, *place, dtype) for place, dtype in written.items()]
    tables["dtypes"] = pd.DataFrame(listed, columns=[_FIRST, "element", "column", "dtype"])
    notes += [
        f"sheet dtypes lists the table {name}, but no sheet holds it, so the net has none"
        for name in dict.fromkeys(name for name, _ in written)
        if name in elements and name not in tables and not name.startswith("res_")
    ]
    return complaints


def _written_types(tables: Tables) -> dict[tuple[str, Any], str]:
    if "dtypes" not in tables:
        return {}
    table = tables["dtypes"].rename(columns=lambda name: str(name).lower())
    if missing := [name for name in ("element", "column", "dtype") if name not in table]:
        raise InputError(f"sheet dtypes: the column {abridged(missing)} is missing")
    listed = table[["element", "column", "dtype"]].dropna()
    listed = listed.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
    return {(str(name), column): str(dtype) for name, column, dtype in listed.to_numpy()}


def _respelt(name: Any, known: set[str]) -> Any:
    """Take "In service" for in_service."""
    spelt = re.sub(r"[\s-]+", "_", str(name).lower())
    return spelt if name not in known and spelt in known else name


def _cell_rule(
    table: str, column: str, dtype: str, usual: str
) -> tuple[Callable[[Any], Any], str] | None:
    """What reads this column's cells, and what they must be."""
    if column == _FIRST:
        return (_whole, "a whole number") if table in element_tables() else None
    if column in ("object", "recycle") or (column == "geo" and table in ("bus", "line")):
        return _json_text, "JSON"
    if dtype == "boolean" or column == "switchable":
        return _truth_or_none, "TRUE or FALSE"
    if dtype == "bool":
        return _truth, "TRUE or FALSE"
    if "int" in usual and re.fullmatch(r"uint\d+", dtype):
        return partial(_whole, lowest=0), "a whole number, 0 or more"
    if "int" in usual and re.fullmatch(r"int\d+", dtype):
        return _whole, "a whole number"
    is_number = re.fullmatch(r"(u?int|float)\d*", dtype, re.IGNORECASE)
    return (_number, "a number") if is_number else None


def _fits(cells: pd.Series, dtype: str) -> bool:
    """Whether a cast keeps what was typed since: 80.5 among whole numbers, or an empty cell."""
    if dtype in ("bool", "str"):
        return bool(cells.notna().all())
    if not re.fullmatch(r"u?int\d+", dtype, re.IGNORECASE):
        return True
    limits = np.iinfo(dtype.lower())
    return all(n % 1 == 0 and limits.min <= n <= limits.max for n in cells.dropna())


def _read_cells(cells: pd.Series, reader: Callable[[Any], Any]) -> tuple[pd.Series, pd.Series]:
    """The values, and the cells that have none."""
    values, wrong = [], []
    for row, cell in cells.items():
        try:
            values.append(reader(cell))
        except (KeyError, TypeError, ValueError):
            values.append(None)
            wrong.append(row)
    return pd.Series(values, index=cells.index, dtype=object), cells.loc[wrong]


def _shown(cell: Any) -> str:
    return "empty" if cell is None else repr(cell[:80]) if isinstance(cell, str) else str(cell)


def _json_text(cell: Any) -> str | None:
    if cell is None or cell == "NaN":
        return None
    json.loads(cell)
    return cell


def _truth(cell: Any) -> bool:
    return _TRUTH[str(cell).strip().lower()]


def _truth_or_none(cell: Any) -> bool | None:
    return None if cell is None or str(cell).isspace() else _truth(cell)


def _number(cell: Any) -> float:
    if isinstance(cell, bool):
        raise TypeError
    if isinstance(cell, int):
        return cell  # a float would round a long identifier
    return float("nan" if cell is None or str(cell).isspace() else cell)


def _whole(cell: Any, lowest: float = -np.inf) -> int:
    if (number := _number(cell)) % 1 != 0 or number < lowest:
        raise ValueError
    return int(number)
