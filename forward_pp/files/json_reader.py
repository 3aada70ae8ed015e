"""A net from pandapower's JSON."""

import json
import reprlib
from typing import Any

import pandapower as pp

from forward_pp._errors import ForwardError, InputError
from forward_pp.files.finishing import finished, naming_version
from forward_pp.files.json_cells import read_text_cells
from forward_pp.files.named_objects import check_named_objects, parse_json


def net_from_json(text: str, notes: list[str]) -> pp.pandapowerNet:
    try:
        parsed = parse_json(text)
        entries = _entries(parsed)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        rest = error.doc[error.pos :][:20]
        found = f"found {rest!r}" if rest else "the text ends here"
        raise InputError(f"{place}: not valid JSON: {error.msg}; {found}") from None
    tables = [
        name
        for name, entry in entries.items()
        if isinstance(entry, dict) and entry.get("_class") == "DataFrame"
    ]
    # Version 1.5 keeps its version in a table.
    early = entries.get("parameters")
    with naming_version(early.get("parameter", entries) if isinstance(early, dict) else entries):
        if read_text_cells(entries, notes):
            if entries is not parsed:
                parsed["_object"] = entries  # some versions wrote it as text
            text = json.dumps(parsed)
        check_named_objects(parsed)
        net = pp.from_json_string(text, convert=False)
        if not isinstance(net, pp.pandapowerNet):
            raise _not_a_net(parsed)
        return finished(net, tables, notes)


def _entries(parsed: Any) -> dict[str, Any]:
    """The net's tables and parameters, which versions before 1.6 wrote with nothing around them."""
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
        f"this JSON holds no pandapower net, as pandapower.to_json writes it, but "
        f"{reprlib.repr(parsed)[:200]}"
    )
