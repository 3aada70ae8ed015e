"""Read profiles from a folder of CSV files, laid out as pandapower's OutputWriter writes it."""

import csv
import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from forward_pp._errors import InputError
from forward_pp._words import abridged, counted
from forward_pp.files.cells import MARK_NAMES, is_ambiguous, marks_in_use, readings
from forward_pp.files.failures import PathLike, as_path, check_size, naming
from forward_pp.files.reading import decode

_LAYOUT = (
    "a profile must be a CSV file named after its column, in a folder named after its table, such "
    "as load/p_mw.csv"
)
_HIDDEN = re.compile(r"[.~].*|.*~|__macosx|thumbs\.db|desktop\.ini|parameters\..*", re.IGNORECASE)
_QUANTITY = re.compile(r"_mw|_mvar|vm_pu")
_POWER_RESULT = re.compile(r"res_((?:asymmetric_)?(?:load|sgen)|gen|storage)")
_TOTAL = re.compile(r"(grand )?total:?|sum:?|average:?|mean:?", re.IGNORECASE)

Rows = dict[int, list[str]]  # the cells of each row, by its line number


def read_profiles(folder: PathLike) -> dict[tuple[str, str], pd.DataFrame]:
    """Read `load/p_mw.csv` as the profile `("load", "p_mw")`, and so on for each file.

    Only the form of the files is checked here. The study checks that they fit the net.
    """
    root, profiles, notes = as_path(folder), {}, list[str]()
    with naming(root, "this cannot be read as a folder of profiles"):
        files = _profile_files(root, notes)
    for key, file in files.items():
        own_notes: list[str] = []
        with naming(file, "this cannot be read as a CSV file"):
            if not file.is_file():
                raise InputError("this is not a regular file")
            check_size(file.stat().st_size)
            profiles[key] = _profile(decode(file.read_bytes())[0], own_notes)
        notes += [f"{file}: {note}" for note in own_notes]
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return profiles


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not _HIDDEN.fullmatch(path.name))


def _profile_files(root: Path, notes: list[str]) -> dict[tuple[str, str], Path]:
    """Find the profiles, and refuse or warn of any other file that may be meant as one."""
    files: dict[tuple[str, str], Path] = {}
    others, unread = [], []
    for entry in _visible(root):
        table = entry.name.lower() if entry.is_dir() else ""
        for file in _visible(entry) if table else [entry]:
            key = table, file.stem.lower()
            if not table or table.startswith("res_") or file.suffix.lower() != ".csv":
                others.append((*key, file.relative_to(root)))
            elif files.setdefault(key, file) != file:
                raise InputError(f"{files[key]} and {file} are the same profile; remove one")
    for table, column, name in others:
        if result := _POWER_RESULT.fullmatch(table):
            if column[:2] in ("p_", "q_") and (result[1], column) not in files:
                unread.append(
                    f"{name} is not read, because power flow results already include each "
                    "element's scaling. To use it as a profile, save it as "
                    f"{result[1]}/{column}.csv"
                )
        elif table.startswith("res_") or (table, column) in files:
            continue  # This is a result, or the workbook from which a profile was saved.
        elif _QUANTITY.search(column):
            raise InputError(f"{name} cannot be read: {_LAYOUT}")
        elif table or name.suffix.lower() == ".csv":
            unread.append(f"{name} is not read, because it is not a CSV file in a table's folder")
    if not files:
        raise InputError(". ".join([f"the folder has no profile: {_LAYOUT}", *unread[:3]]))
    notes += [f"{root}: {note}" for note in unread]
    return files


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank with its line number, without its trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _whole(cell: str) -> int | None:
    """Return the whole number in the cell, which a spreadsheet may have formatted as "3,00"."""
    found = set(readings(cell).values())
    return int(number) if len(found) == 1 and (number := found.pop()) % 1 == 0 else None


def _separator(text: str) -> str:
    """Choose the separator that splits the header into the most indices, or else the most cells."""

    def score(separator: str) -> tuple[int, int]:
        # The header's start is enough, and stays below csv's limit on the length of a cell.
        _, header = next(_rows(text[:100_000], separator), (0, []))
        return sum(_whole(cell) is not None for cell in header[1:]), len(header)

    return max(";\t,", key=score)


def _profile(text: str, notes: list[str]) -> pd.DataFrame:
    text = re.sub(r'\A"?sep=.*', "", text, flags=re.IGNORECASE)
    rows = dict(_rows(text, separator := _separator(text)))
    if text.startswith('""\n') and all(len(row) == 1 for row in rows.values()):
        return pd.DataFrame()  # OutputWriter writes this for a table without elements.
    if len(rows) < 2:
        raise InputError("the file needs a header and a row for each load case, but has no data")
    while not any(row[0] for row in rows.values()):
        rows = {line: row[1:] for line, row in rows.items()}
    elements = _elements(first := min(rows), rows.pop(first))
    for line, row in rows.items():
        if len(row) != len(elements) + 1:
            raise InputError(
                f"line {line} has {counted(len(row) - 1, 'value')} after its label, "
                f"but the header names {counted(len(elements), 'element')}"
            )
    return pd.DataFrame(_values(rows, elements, separator, notes), _labels(rows), elements)


def _elements(line: int, header: list[str]) -> list[int]:
    if len(header) < 2 or readings(header[0]):
        raise InputError(
            f"line {line} starts with {header[0][:80]!r}, but must be the header: an empty cell or "
            "a word above the load cases' labels, and then each element's index, as in ;0;1;2"
        )
    elements = []
    for position, cell in enumerate(header[1:], 2):
        if (index := _whole(cell)) is None:
            raise InputError(
                f"line {line}, column {position}: the header must be an element's index, "
                f"which is a whole number, not {cell[:80]!r}"
            )
        elements.append(index)
    if repeated := [index for index, count in Counter(elements).items() if count > 1]:
        raise InputError(f"line {line}: more than one column has the header {abridged(repeated)}")
    return elements


def _labels(rows: Rows) -> list[int | None] | list[str]:
    """Return the load cases' labels, and refuse a row of totals or of units."""
    numbers = [_whole(row[0]) for row in rows.values()]
    are_numbered = any(number is not None for number in numbers)
    for line, (label, *_) in rows.items():
        if not label or _TOTAL.fullmatch(label):
            raise InputError(
                f"line {line}: {label!r} is not the label of a load case. Give each load case a "
                "label, and remove any row of totals or units"
            )
        if are_numbered and not readings(label):
            raise InputError(
                f"line {line}: the label {label!r} is not a number, but the labels of other load "
                "cases are"
            )
    return [row[0] for row in rows.values()] if None in numbers else numbers


def _values(rows: Rows, elements: list[int], separator: str, notes: list[str]) -> np.ndarray:
    commas = [cell for row in rows.values() for cell in row[1:] if "," in cell]
    mark = "," if any(marks_in_use([cell]) == {","} for cell in commas) else "."
    has_points = any("." in cell for row in rows.values() for cell in row[1:])
    if mark == "." and separator == ";" and commas and not has_points:
        # Spreadsheets separate by semicolons where the comma is the decimal mark.
        mark = ","
        notes.append(f"the comma in {commas[0]!r} was read as a decimal mark")
    values = np.array([[_number(cell, mark) for cell in row[1:]] for row in rows.values()])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        cell = rows[line := list(rows)[row]][column + 1]
        cause = "is not a number"
        if is_ambiguous(cell):
            cause = (
                "may have a decimal mark or a thousands separator. Write it with more decimals to "
                "show which"
            )
        elif len(readings(cell)) == 1:
            cause = f"does not use a decimal {MARK_NAMES[mark]}, but the file's other numbers do"
        raise InputError(f"line {line}, element {elements[column]}: {cell[:80]!r} {cause}")
    return values


def _number(cell: str, mark: str) -> float:
    """Return the cell's value, or NaN if it has none or the other mark makes it ambiguous."""
    if ("," if mark == "." else ".") not in cell:
        try:  # Plain numbers take this fast path, since a year of profiles has millions of cells.
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    return math.nan if mark not in cell and is_ambiguous(cell) else readings(cell).get(mark, np.nan)
