"""Find the table on a sheet: its header row, its index column and its other columns."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import islice, pairwise
from typing import Any

import pandas as pd
from openpyxl.utils import get_column_letter

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.files.cells import is_blank, readings

Rows = dict[int, list[Any]]

# Until its cells are checked, a table goes by the sheet's row numbers, and this holds its index.
INDEX = "the index"
ONE_ROW_SHEETS = ("parameters", "user_pf_options")
_INDEX_HEADER = re.compile(r"|index|idx|level_0|unnamed:_\d+")
_ROWS_SEARCHED_FOR_HEADER = 100


def sheet_table(
    sheet: str, rows: Rows, known: Collection[Any], notes: list[str]
) -> pd.DataFrame | None:
    """Return the table on a sheet, if there is one. `known` are the column names to expect."""
    width = max(map(len, rows.values()), default=0)
    rows = {
        number: row + [None] * (width - len(row))
        for number, row in rows.items()
        if not all(map(is_blank, row))
    }
    if (top := _header_row(rows, known)) is None:
        return None
    header = ["" if is_blank(c) else c.strip() if isinstance(c, str) else c for c in rows[top]]
    body = {number: row for number, row in rows.items() if number > top}
    filled = _filled_cells(body)
    index = _index_column(sheet, header, body, known)
    named = [i for i, name in enumerate(header) if name != "" and i not in index]
    # A label beside the header, with nothing below it, is no column.
    start = min(
        index + [i for i in named if filled[i] or respelt(header[i], known) in known] or [0]
    )
    named = [i for i in named if i >= start]
    spelt = {i: respelt(header[i], known) for i in named}
    columns = pd.Index([INDEX, *(header[i] if spelt[i] in header else spelt[i] for i in named)])
    if repeated := columns[columns.duplicated()].tolist():
        raise InputError(f"sheet {sheet}, row {top}: column {repeated[0]} appears twice")
    if loose := sorted(filled.keys() - {*named, *index}):
        notes.append(f"sheet {sheet}: column {_letters(loose)} has no header, and is left out")
    if known:
        _refuse_rows_above(sheet, rows, top, index or [i for i in range(width) if i not in named])
    cells = {
        number: [row[index[0]] if index else None, *(row[i] for i in named)]
        for number, row in body.items()
        if not all(is_blank(row[i]) for i in named + index)
    }
    return pd.DataFrame(list(cells.values()), index=list(cells), columns=columns, dtype=object)


def respelt(name: Any, known: Collection[Any]) -> Any:
    """Return the known name that this header stands for, such as in_service for "In service"."""
    if name in known:
        return name
    spelt = _plain(name)
    return spelt if spelt in known else next((k for k in known if str(k).lower() == spelt), name)


def _plain(name: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def _letters(positions: list[int]) -> str:
    return abridged([get_column_letter(i + 1) for i in positions])


def _filled_cells(rows: Rows) -> Counter[int]:
    return Counter(i for row in rows.values() for i, cell in enumerate(row) if not is_blank(cell))


def _header_row(rows: Rows, known: Collection[Any]) -> int | None:
    """Find the row with the most known names, or else the first that spans most of the table."""
    first = dict(islice(rows.items(), _ROWS_SEARCHED_FOR_HEADER))
    plain = {_plain(name) for name in known}
    matches = {
        number: (len(plain.intersection(map(_plain, row))), sum(cell in known for cell in row))
        for number, row in first.items()
        if known
    }
    if matches and max(matches.values())[0]:
        return max(matches, key=matches.__getitem__)
    filled = _filled_cells(dict(islice(first.items(), len(first) // 2, None)))  # skip any titles
    busy = [i for i in filled if 3 * filled[i] >= max(filled.values())]
    for (number, row), (_, below) in pairwise(first.items()):
        # The index may have no header, and a title is one cell above a row of names.
        count = sum(not is_blank(row[i]) for i in busy)
        is_title = count == 1 and all(isinstance(cell, str | None) for cell in below)
        if 2 * count >= len(busy) > 1 and not is_title:
            return number
    return None


def _index_column(sheet: str, header: list[Any], body: Rows, known: Collection[Any]) -> list[int]:
    """Return the positions of the index and of any copies of it. Some sheets need no index."""
    filled = _filled_cells(body)
    used = [i for i in sorted(filled) if 2 * filled[i] >= max(filled.values()) or header[i] != ""]
    if not used:
        return []
    names = [respelt(name, known) for name in header]
    # pandapower heads the index with its name, if it has one, and that may be a column's too.
    first = used[0]
    found = [
        i
        for i in used
        if (names[i] not in known and (i == first or _INDEX_HEADER.fullmatch(_plain(names[i]))))
        or (i == first and names.count(names[i]) > 1)
    ]
    if sheet == "dtypes" or sheet in ONE_ROW_SHEETS:  # their index means nothing
        found = [i for i in found if _INDEX_HEADER.fullmatch(_plain(names[i]))] or [
            i for i in found if _as_whole_number(body[min(body)][i]) == 0
        ]
        return found[:1]
    if not known and not sheet.endswith("_profiles"):  # the sheet holds the user's notes
        return [first]
    if header[first] == "" and any(name != "" for name in header[first + 1 : first + 2]):
        found = [i for i in found if i == first or header[i] != ""]  # as pandapower lays it out
    found = found or [i for i in used if _plain(names[i]) == "id" and names[i] not in known]
    by_name = sheet.endswith("_std_types")
    labels = {
        i: [row[i] if by_name else _as_whole_number(row[i]) for row in body.values()] for i in found
    }
    likely = [i for i in found if 2 * sum(cell is not None for cell in labels[i]) > filled[i]]
    if any(labels[i] != labels[likely[0]] for i in likely):
        raise InputError(
            f"sheet {sheet}: each of the columns {_letters(likely)} could be the index, and they "
            "differ. Keep the right one, and delete the others or move them to the right under "
            "another header"
        )
    if not found:
        raise InputError(
            f"sheet {sheet} has no index column. Add one with the header 'index' that holds "
            f"each row's {'name' if by_name else 'number'}"
        )
    return likely or [min(found, key=lambda i: header[i] != "")]


def _as_whole_number(cell: Any) -> float | None:
    number = min(readings(cell).values(), default=None) if isinstance(cell, str) else cell
    is_whole = isinstance(number, int | float) and number % 1 == 0
    return number if is_whole and not isinstance(number, bool) else None


def _refuse_rows_above(sheet: str, rows: Rows, top: int, index: list[int]) -> None:
    """Refuse element rows above the header, where sorting a sheet can leave them."""
    for number, row in rows.items():
        is_candidate = number < top and len(row) - row.count(None) > 2
        if is_candidate and any(_as_whole_number(row[i]) is not None for i in index):
            raise InputError(
                f"sheet {sheet}: row {number} looks like a row of the table, but is above the "
                f"header in row {top}. Move it below the header, or delete it"
            )
