"""Read a net from pandapower's JSON.

Numbers and truth values stored as text are converted before pandapower sees the file, because
pandas casts the text "false" to True, and reads "1.234" without regard to the file's other numbers.
"""

import json
import reprlib
from collections.abc import Iterator
from typing import Any

import pandapower as pp
import pandas as pd

from forward_pp._errors import ForwardError, InputError
from forward_pp.files import cells
from forward_pp.files.finishing import element_tables, finished, naming_version
from forward_pp.files.named_objects import check_named_objects, parse_json

# A cell is given by the list or object that holds it, and by its key there.
Slots = list[tuple[Any, Any]]


def net_from_json(text: str, notes: list[str]) -> pp.pandapowerNet:
    try:
        parsed = parse_json(text)
        entries = _entries(parsed)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        rest = error.doc[error.pos :][:20]
        found = f"the text here is {rest!r}" if rest else "the text ends here"
        raise InputError(f"{place}: this is not valid JSON: {error.msg}; {found}") from None
    tables = [
        name
        for name, entry in entries.items()
        if isinstance(entry, dict) and entry.get("_class") == "DataFrame"
    ]
    # Version 1.5 keeps its version in a table.
    early = entries.get("parameters")
    with naming_version(early.get("parameter", entries) if isinstance(early, dict) else entries):
        if _read_text_cells(entries, notes):
            if entries is not parsed:
                parsed["_object"] = entries  # some versions wrote it as text
            text = json.dumps(parsed)
        check_named_objects(parsed)
        net = pp.from_json_string(text, convert=False)
        if not isinstance(net, pp.pandapowerNet):
            raise _not_a_net(parsed)
        return finished(net, tables, notes)


def _entries(parsed: Any) -> dict[str, Any]:
    """Return the net's tables and parameters. Versions before 1.6 wrote them without a wrapper."""
    entries = parsed
    if is_tagged := isinstance(parsed, dict) and parsed.get("_class") == "pandapowerNet":
        entries = parsed.get("_object", parsed)
        entries = parse_json(entries) if isinstance(entries, str) else entries
    # PowerModels' JSON has a bus table too.
    if isinstance(entries, dict) and (is_tagged or ("bus" in entries and "baseMVA" not in entries)):
        return entries
    raise _not_a_net(parsed)


def _not_a_net(parsed: Any) -> ForwardError:
    return InputError(
        "this JSON is not a pandapower net as pandapower.to_json writes it. It contains "
        f"{reprlib.repr(parsed)[:200]}"
    )


def _read_text_cells(entries: dict[str, Any], notes: list[str]) -> bool:
    """Convert such text within the net's parsed entries, and say whether there was any."""
    columns = [
        *_scalars("the net's", "parameter", entries, cells.PARAMETER_RULES),
        *_scalars("user_pf_options,", "option", entries.get("user_pf_options"), cells.OPTION_RULES),
    ]
    for kind, library in _items(entries.get("std_types")):
        for name, std_type in _items(library):
            rules = {key: cells.std_type_rule(key) for key, _ in _items(std_type)}
            columns += _scalars(f"{kind} std_type {name},", "parameter", std_type, rules)
    rewritten = []
    for name, entry in entries.items():
        content = _table_content(entry) if name in element_tables() else None
        if content and (found := list(_table_columns(name, entry, content))):
            columns += found
            rewritten.append((name, entry, content, found))
    cells.read_columns(columns, notes)
    for name, entry, content, found in rewritten:
        for column in found:
            if column.rule.is_lenient and column.name in entry.get("dtype", ()):
                position = content["columns"].index(column.name)
                values = [row[position] for row in content["data"]]
                dtype = cells.type_once_read(name, column.name, column.rule, values)
                entry["dtype"][column.name] = dtype
        entry["_object"] = json.dumps(content)
    return bool(columns)


def _items(value: Any) -> list[tuple[str, Any]]:
    return list(value.items()) if isinstance(value, dict) else []


def _scalars(place: str, noun: str, values: Any, rules: dict[str, Any]) -> Iterator[cells.Column]:
    for name, value in _items(values):
        if isinstance(value, str) and (rule := rules.get(name)):
            yield _column(place, noun, name, [name], [(values, name)], rule)


def _column(
    place: str, noun: str, name: str, labels: list[Any], slots: Slots, rule: cells.Rule
) -> cells.Column:
    def store(values: list[Any]) -> None:
        for (holder, key), value in zip(slots, values, strict=True):
            holder[key] = None if value != value else value  # JSON has no NaN

    found = pd.Series([holder[key] for holder, key in slots], labels, dtype=object)
    return cells.Column(place, noun, name, found, rule, store)


def _table_content(entry: Any) -> dict[str, Any] | None:
    """Return a table's columns, index and rows. A damaged table is left to the later checks."""
    try:
        content = parse_json(entry["_object"])
        lengths = [len(row) for row in content["data"] if isinstance(row, list)]
        is_whole = lengths == [len(content["columns"])] * len(content["index"])
    except (KeyError, TypeError, ValueError):
        return None
    return content if is_whole and isinstance(entry.get("dtype", {}), dict) else None


def _table_columns(
    table: str, entry: dict[str, Any], content: dict[str, Any]
) -> Iterator[cells.Column]:
    """Yield the columns that have text in place of numbers or truth values."""
    index, rows, place = content["index"], content["data"], f"table {table},"
    if any(isinstance(label, str) for label in index):
        slots = [(index, position) for position in range(len(index))]
        yield _column(place, "element", "the index", index, slots, cells.NUMBER_IF_POSSIBLE)
    for position, name in enumerate(content["columns"]):
        dtype = entry.get("dtype", {}).get(name, cells.usual_types(table).get(name, ""))
        rule = cells.column_rule(table, name, str(dtype))
        if rule and any(isinstance(row[position], str) for row in rows):
            rule = rule._replace(is_lenient=rule.is_lenient or dtype == "object")
            yield _column(place, "element", name, index, [(row, position) for row in rows], rule)
