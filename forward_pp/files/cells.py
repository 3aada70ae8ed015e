"""Read numbers and truth values from cells, even as text with a decimal point or comma."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.std_types import basic_std_types

from forward_pp._errors import raise_all
from forward_pp.adapter.tables import holds_numbers
from forward_pp.files.failures import row_errors
from forward_pp.files.finishing import element_tables

# Optional columns of numbers that the studies read, and whose names end in no electrical unit.
ADDED_COLUMNS = {
    *("customers", "priority", "failures_per_km_year", "failures_per_year", "repair_h"),
    *("switching_h", "rx_max", "rx_min", "r0x0_max", "x0x_max", "si0_hv_partial", "mag0_rx"),
}
_TRUTH = {"true": True, "false": False, "1": True, "0": False}
_OPTION_WORDS = ("auto", "flat", "dc", "results")
MARK_NAMES = {".": "point", ",": "comma"}
_SPACES = " \u00a0\u2009\u202f'’"  # these separate thousands whatever the decimal mark is
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(\1\d{{3}})*(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """Return the text's value under each decimal mark that makes it a number."""
    text = text.strip().replace("\u2212", "-")
    found: dict[str, float] = {}
    for mark, grouped in _GROUPED.items():
        plain = text.replace(match[1], "") if (match := grouped.fullmatch(text)) else text
        if mark == "," and "." in plain:
            continue
        with suppress(ValueError):
            # A float would round a long identifier.
            is_whole = plain.lstrip("+-").isdecimal()
            found[mark] = int(plain) if is_whole else float(plain.replace(mark, "."))
    return found


def is_ambiguous(text: str) -> bool:
    """Say whether the decimal mark changes the value, as it does for "1,234"."""
    return any(mark in text for mark in MARK_NAMES) and len(set(readings(text).values())) > 1


def marks_in_use(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that these texts prove, as "0,5" and "1.234,5" prove the comma."""
    return {mark for found in map(readings, texts) if len(found) == 1 for mark in found}


class Rule(NamedTuple):
    read: Callable[[Any], Any]
    needed: str
    is_numeric: bool = False
    # A lenient rule only converts text, and leaves what it cannot read to the studies' checks.
    is_lenient: bool = False


@dataclass
class Column:
    """Hold cells to read. `place` and `noun` name them in errors, as in "sheet line, row 4"."""

    place: str
    noun: str
    name: str
    cells: pd.Series
    rule: Rule
    store: Callable[[list[Any]], None]

    def errors(self, positions: list[int], cause: str) -> list[str]:
        if not positions:
            return []
        wrong = self.cells.iloc[positions]
        return row_errors(self.place, wrong, f"{self.name} {cause}", shown, self.noun)


def read_columns(columns: Sequence[Column], notes: list[str]) -> None:
    """Store each column's values. A file's columns come together, to settle its decimal mark."""
    numeric = (column.cells for column in columns if column.rule.is_numeric)
    marks = marks_in_use({cell for cells in numeric for cell in cells if isinstance(cell, str)})
    mark = min(marks) if len(marks) == 1 else ""
    errors, doubts = [], []
    for column in columns:
        values, wrong, ambiguous = _read(column, mark or ".")
        errors += column.errors(wrong, f"must be {column.rule.needed}")
        # With no sign of a decimal comma anywhere, "1.234" is what every program takes it for.
        if not mark and (marks or any("," in column.cells.iloc[i] for i in ambiguous)):
            errors += column.errors(
                ambiguous,
                "is stored as text, and its comma or point could be a decimal mark or a thousands "
                "separator. The file's other numbers do not show which. Store it as a number",
            )
        elif doubtful := [i for i in ambiguous if not mark or mark not in column.cells.iloc[i]]:
            reason = ", like the file's other numbers" if mark else ""
            doubts += column.errors(
                doubtful[:1],
                f"is text, and was read as {values[doubtful[0]]}, with a decimal "
                f"{MARK_NAMES[mark or '.']}{reason}. If that is wrong, store such cells as numbers",
            )
        if not errors:
            column.store(values)
    raise_all(errors)
    notes += doubts[:1]


def _read(column: Column, mark: str) -> tuple[list[Any], list[int], list[int]]:
    """Return the values, the positions of unreadable cells, and those of ambiguous cells."""
    values, wrong, ambiguous, rule = column.cells.tolist(), [], [], column.rule
    for position, cell in enumerate(values):
        if not isinstance(cell, str):
            if rule.is_lenient:
                continue
        elif rule.is_numeric and (found := readings(cell)):
            if is_ambiguous(cell):
                ambiguous.append(position)
            cell = found.get(mark, *list(found.values())[:1])
        try:
            values[position] = rule.read(cell)
        except (KeyError, TypeError, ValueError):
            if not rule.is_lenient:
                wrong.append(position)
    return values, wrong, ambiguous


def shown(cell: Any) -> str:
    return "empty" if cell is None else repr(cell[:80]) if isinstance(cell, str) else str(cell)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _json_text(cell: Any) -> str | None:
    if cell is None or cell == "NaN":
        return None
    json.loads(cell)
    return cell


def _truth(cell: Any) -> bool:
    return _TRUTH[re.sub(r"(?<=\d)[.,]0$", "", str(cell).strip().lower())]


def _truth_or_none(cell: Any) -> bool | None:
    return None if is_blank(cell) else _truth(cell)


def _number(cell: Any) -> float:
    if is_blank(cell):
        return np.nan
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        raise TypeError
    return cell


def _whole(cell: Any, lowest: float = -np.inf) -> int:
    if (number := _number(cell)) % 1 != 0 or number < lowest:
        raise ValueError
    return int(number)


def _option(cell: Any, read: Callable[[Any], Any]) -> Any:
    if not isinstance(cell, str):
        return cell
    word = cell.strip().lower()
    return word if word in _OPTION_WORDS else read(cell)


JSON_TEXT = Rule(_json_text, "JSON")
TRUTH = Rule(_truth, "TRUE or FALSE")
NUMBER = Rule(_number, "a number", is_numeric=True)
WHOLE = Rule(_whole, "a whole number", is_numeric=True)
NUMBER_IF_POSSIBLE = NUMBER._replace(is_lenient=True)
TRUTH_IF_POSSIBLE = TRUTH._replace(is_lenient=True)

PARAMETER_RULES = {
    **dict.fromkeys(("f_hz", "sn_mva", "sn_kva"), NUMBER),
    **dict.fromkeys(("converged", "OPF_converged"), TRUTH_IF_POSSIBLE),
}
OPTION_RULES = {
    name: rule._replace(read=partial(_option, read=rule.read))
    for rule, names in (
        (NUMBER, "tolerance_mva switch_rx_ratio delta delta_q tdpf_delay_s"),
        (NUMBER, "init_vm_pu init_va_degree max_iteration"),
        (TRUTH, "calculate_voltage_angles check_connectivity enforce_p_lims enforce_q_lims ac"),
        (TRUTH, "voltage_depend_loads consider_line_temperature numba run_control lightsim2grid"),
        (TRUTH, "distributed_slack tdpf tdpf_update_r_theta v_debug init_results"),
        (TRUTH, "copy_constraints_to_ppc neglect_open_switch_branches only_v_results use_umfpack"),
    )
    for name in names.split()
}


@cache
def usual_types(table: str) -> dict[str, str]:
    """Return the type that pandapower gives each column of an element table."""
    dtypes = element_tables()[table].dtypes if table in element_tables() else {}
    return {column: str(dtype) for column, dtype in dtypes.items()}


def column_rule(table: str, column: Any, dtype: str) -> Rule | None:
    """Choose the rule for a column, given its type in the file or else in pandapower."""
    usual = usual_types(table).get(column, "")
    if dtype == "bool" and column != "switchable":
        return TRUTH
    if dtype == "boolean" or column == "switchable":
        return TRUTH._replace(read=_truth_or_none)
    if "int" in usual and re.fullmatch(r"uint\d+", dtype):
        return Rule(partial(_whole, lowest=0), "a whole number, 0 or more", is_numeric=True)
    if "int" in usual and re.fullmatch(r"int\d+", dtype):
        return WHOLE
    if _is_number_type(dtype):
        return NUMBER
    # The column has been added since, or it held text already when the net was saved.
    if usual.startswith("bool") or column == "controllable":
        return TRUTH_IF_POSSIBLE
    is_added = table in element_tables() and (holds_numbers(column) or column in ADDED_COLUMNS)
    return NUMBER_IF_POSSIBLE if is_added or _is_number_type(usual) else None


def type_once_read(table: str, column: Any, rule: Rule, values: list[Any]) -> str:
    """Choose the type for a column of text that a lenient rule has converted."""
    dtype = usual_types(table).get(column, "float64" if rule.is_numeric else "bool")
    is_converted = not any(isinstance(value, str) for value in values)
    is_complete = dtype[0] in "fI" or not pd.isna(values).any()
    return dtype if is_converted and is_complete and fits(pd.Series(values), dtype) else "object"


def fits(cells: pd.Series, dtype: str) -> bool:
    """Say whether a cast loses nothing, such as 80.5 among whole numbers or an empty cell."""
    if dtype in ("bool", "str"):
        return bool(cells.notna().all())
    if not re.fullmatch(r"u?int\d+", dtype, re.IGNORECASE):
        return True
    limits = np.iinfo(dtype.lower())
    return all(n % 1 == 0 and limits.min <= n <= limits.max for n in cells.dropna())


def _is_number_type(dtype: str) -> bool:
    return bool(re.fullmatch(r"(u?int|float)\d*", dtype, re.IGNORECASE))


@cache
def std_type_parameters() -> dict[str, type]:
    """Return the type of each parameter in pandapower's own standard types."""
    return {
        name: type(value)
        for library in basic_std_types().values()
        for std_type in library.values()
        for name, value in std_type.items()
    }


def std_type_rule(name: Any) -> Rule | None:
    usual = std_type_parameters().get(name, str)
    if usual is bool:
        return TRUTH_IF_POSSIBLE
    is_number = usual is not str or holds_numbers(name) or name in ADDED_COLUMNS
    return NUMBER_IF_POSSIBLE if is_number else None
