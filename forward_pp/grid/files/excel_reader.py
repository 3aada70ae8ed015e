"""A net from pandapower's Excel format.

The cells are read here rather than by pandapower.from_excel, so that they can be checked before
pandapower builds objects from them, and so that no type is guessed: pandas reads the name "007"
as 7, and casts both an empty cell and the text "FALSE " to True.
"""

import io
import json
import re
import zipfile
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import openpyxl
import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from forward_pp._errors import ForwardError, raise_all, some
from forward_pp.grid.files.finishing import element_tables, finished
from forward_pp.grid.files.named_objects import check_named_objects, parse_json
from forward_pp.grid.files.size import MAX_CELLS, check_size

_TRUTH = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


def net_from_excel(data: bytes) -> pp.pandapowerNet:
    tables = _tables(data)
    if not {"bus", "parameters"} <= tables.keys():
        raise ForwardError(
            "this workbook is not in pandapower's layout, which has the sheets 'bus' and "
            "'parameters'; pandapower.to_excel writes it"
        )
    for table in tables.values():
        _check_json_cells(table)
    if "parameter" in tables["parameters"]:
        raise ForwardError(
            "this workbook is in the layout of an early pandapower. Load it with "
            "pandapower.from_excel and save it again"
        )
    tables["parameters"] = tables["parameters"].reset_index(drop=True)
    geodata = _take_old_geodata(tables)
    raise_all(_settle_types(tables))
    net = from_dict_of_dfs(tables)
    net.update(geodata)
    return finished(net)


def _take_old_geodata(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Take out and rebuild pandapower 2's coordinate sheets, on which from_dict_of_dfs fails."""
    geodata = {}
    if "bus_geodata" in tables:
        points = tables.pop("bus_geodata")[["x", "y"]].astype(float).dropna()
        geodata["bus_geodata"] = points.assign(coords=None)
    if "line_geodata" in tables:
        flat = tables.pop("line_geodata").filter(regex=r"^[xy]\d+$").astype(float).dropna(how="all")
        paths = [row.dropna().to_numpy().reshape(-1, 2).tolist() for _, row in flat.iterrows()]
        geodata["line_geodata"] = pd.DataFrame({"coords": paths}, index=flat.index)
    return geodata


def _tables(data: bytes) -> dict[str, pd.DataFrame]:
    """Each sheet that holds a table, with its cells as they are."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise ForwardError(
            "this is no .xlsx workbook. It may be cut short, protected by a password, or in the "
            "older .xls format: save it again as .xlsx"
        )
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "unpacked, the file")
    tables = {}
    cells = 0
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows: dict[int, tuple[Any, ...]] = {}
            width = 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
                cells += max(len(row), width, 1)
                if cells > MAX_CELLS:
                    raise ForwardError(f"it has more than the limit of {MAX_CELLS:,} cells")
                # A title above the header fills the first cell alone.
                if any(cell not in (None, "") for cell in row[0 if rows else 1 :]):
                    rows[number] = row
                    width = width or len(row)
            if rows:
                tables[sheet.title.strip()] = _table(sheet.title, rows)
    return tables


def _table(sheet: str, rows: dict[int, tuple[Any, ...]]) -> pd.DataFrame:
    header = [cell.strip() if isinstance(cell, str) else cell for cell in rows.pop(min(rows))]
    named = [i for i, name in enumerate(header) if i and name not in (None, "")]
    columns = pd.Index([header[i] for i in named])
    if columns.has_duplicates:
        raise ForwardError(
            f"sheet {sheet}: column {columns[columns.duplicated()][0]} appears twice"
        )
    return pd.DataFrame(
        [
            [row[i] if i < len(row) and row[i] != "" else None for i in named]
            for row in rows.values()
        ],
        index=[row[0] for row in rows.values()],
        columns=columns,
        dtype=object,
    )


def _check_json_cells(table: pd.DataFrame) -> None:
    for cell in table.to_numpy().flat:
        if isinstance(cell, str) and "{" in cell:
            with suppress(json.JSONDecodeError):  # mere text, from which nothing can be built
                check_named_objects(parse_json(cell))


def _settle_types(tables: dict[str, pd.DataFrame]) -> list[str]:
    """Give each column the type that the workbook, or else pandapower, declares for it."""
    elements = element_tables()
    declared = {
        (name, column): str(dtype)
        for name, table in elements.items()
        for column, dtype in table.dtypes.items()
    }
    written: set[tuple[str, str]] = set()
    if "dtypes" in tables:
        listed = tables["dtypes"][["element", "column", "dtype"]]
        listed = listed.map(lambda cell: str(cell).strip())
        declared |= {(name, column): dtype for name, column, dtype in listed.to_numpy()}
        written = {(name, column) for name, column, dtype in listed.to_numpy() if dtype != "object"}
        tables["dtypes"] = listed
    problems = []
    for name, table in tables.items():
        if name in elements:
            problems += _settle_index(name, table)
            _respell(table, {"switchable", *(column for t, column in declared if t == name)})
            problems += [
                f"sheet {name}: the column {column} is missing"
                for column in elements[name].columns.difference(table.columns)
                if (name, column) in written
            ]
        for column in table.columns:
            cells = table[column]
            dtype = declared.get((name, column))
            if column == "geo":
                table[column] = cells.where(cells != "NaN", None)
            elif reader := _cell_reader(cells, dtype):
                table[column], wrong = _read_cells(cells, reader)
                needed = "a number" if reader is _number else "TRUE or FALSE"
                if wrong:
                    problems.append(f"{name} {some(wrong)}: {column} must be {needed}")
            # The options keep a type for each cell, lest a count of iterations become a float.
            if dtype != "object" and name != "user_pf_options":
                table[column] = table[column].infer_objects()
    return problems


def _respell(table: pd.DataFrame, known: set[str]) -> None:
    """Take a header such as "In service" for in_service."""
    for column in table.columns:
        spelt = re.sub(r"[\s-]+", "_", str(column).lower())
        if column not in known and spelt in known and spelt not in table:
            table.rename(columns={column: spelt}, inplace=True)


def _settle_index(name: str, table: pd.DataFrame) -> list[str]:
    numbers = pd.to_numeric(table.index.to_series(), errors="coerce")
    if not (numbers % 1 == 0).all():
        return [f"sheet {name}: each row needs a whole number, its index, in the first column"]
    table.index = pd.Index(numbers.to_numpy(dtype="int64"))
    repeated = table.index[table.index.duplicated()].tolist()
    return [f"sheet {name}: index {some(repeated)} appears twice"] if repeated else []


def _cell_reader(cells: pd.Series, dtype: str | None) -> Callable[[Any], Any] | None:
    if cells.name == "recycle":  # JSON, which pandapower decodes
        return None
    if dtype == "bool":
        return _truth
    if dtype == "boolean" or cells.name == "switchable":
        return _truth_or_none
    return _number if re.fullmatch(r"(u?int|float)\d*", dtype or "", re.IGNORECASE) else None


def _read_cells(cells: pd.Series, reader: Callable[[Any], Any]) -> tuple[pd.Series, list[str]]:
    """The values, and the index and content of each cell that has none."""
    values, wrong = [], []
    for index, cell in cells.items():
        try:
            values.append(reader(cell))
        except (KeyError, TypeError, ValueError):
            values.append(None)
            wrong.append(f"{index} ({'empty' if cell is None else repr(cell)})")
    return pd.Series(values, index=cells.index, dtype=object), wrong


def _truth(cell: Any) -> bool:
    return _TRUTH[str(cell).strip().lower()]


def _truth_or_none(cell: Any) -> bool | None:
    return None if cell is None else _truth(cell)


def _number(cell: Any) -> float:
    if isinstance(cell, int):
        return cell  # a float would round a long identifier
    return float("nan" if cell is None or str(cell).isspace() else cell)
