"""Refuse JSON that would make pandapower run code of the file's choosing.

pandapower's decoder imports the `_module` of any JSON object that has one, and builds or fetches
its `_class`. Importing alone runs code. So the plain JSON is checked first, at every depth,
against what pandapower's encoder writes for ordinary nets.
"""

import json
import re
import reprlib
import sys
import warnings
from enum import Enum
from importlib import import_module
from typing import Any

from pandapower.io_utils import JSONSerializableClass
from pandas.io.json import ujson_loads

from forward_pp._errors import InputError

_TABLE = re.compile(r"pandas(\.core\.frame)?:DataFrame|pandas(\.core\.series)?:Series")
_PLAIN_DATA = re.compile(
    r"builtins:(tuple|set|frozenset|complex)"
    r"|numpy:(array|bool_?|u?int(8|16|32|64|c)|u?longlong|float(16|32|64))"
    r"|pandas:(Range|Int64|Float64|Datetime|Multi)?Index"
    r"|networkx:MultiGraph"
    r"|shapely:(Point|LineString|Polygon)"
    r"|geopandas\.geodataframe:GeoDataFrame"
    r"|[^:]*:method"  # read as its name, with no import
)
_OWN_MODULE = re.compile(r"pandapower\.(control|timeseries|protection)(\.[A-Za-z]\w*)*")
# pandapower hands a table's other keys to pandas.read_json as options.
_TABLE_KEYS = {
    *("_module", "_class", "_object", "orient", "dtype", "typ"),
    *("is_multiindex", "index_name", "index_names"),
    *("is_multicolumn", "column_name", "column_names"),
}


def parse_json(text: str) -> Any:
    """Parse plain JSON. A repeated key is refused, as pandapower would build the hidden value."""
    return json.loads(text, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"the key {key!r} appears twice in one JSON object")
        found[key] = value
    return found


def check_named_objects(parsed: Any) -> None:
    """Raise unless every object that this parsed JSON names is harmless to build."""
    pending = [parsed]
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            pending += value.values()
            if "_module" in value:
                pending.append(_checked_content(value))
        elif isinstance(value, list):
            pending += value
        elif value == "_module":
            # A Series with this label would pass for an object, having slipped the check above.
            raise InputError(
                "'_module' is reserved by pandapower's JSON format, and cannot be a name or a label"
            )


def _checked_content(tagged: dict[str, Any]) -> Any:
    """Check one object, and return the JSON that it holds as text, parsed."""
    module, name, content = tagged["_module"], tagged.get("_class"), tagged.get("_object")
    label = f"{module}:{name}"
    if not (isinstance(module, str) and isinstance(name, str)):
        raise InputError(f"an object's _module and _class must be text: {module!r}, {name!r}")
    if _TABLE.fullmatch(label):
        return _table_content(tagged)
    if _PLAIN_DATA.fullmatch(label):
        return None
    found = _find_class(module, name)
    if label == "pandapower.auxiliary:pandapowerNet" or issubclass(found, JSONSerializableClass):
        # Text that is itself decoded from an object could not be checked here.
        if isinstance(content, dict) and "_module" in content:
            raise InputError(f"the content of a {name} is damaged")
        return parse_json(content) if isinstance(content, str) else None
    if issubclass(found, Enum) and _OWN_MODULE.fullmatch(module):
        return None
    shown = content if name == "function" else name
    raise InputError(
        f"the file refers to {module}.{shown}, and loading that could run any code. If you trust "
        "the file, load it with pandapower itself; a controller class of your own is accepted once "
        "you have imported its module"
    )


def _table_content(tagged: dict[str, Any]) -> Any:
    content = tagged.get("_object")
    # pandapower would take other text for the path of a second file, and read that unchecked.
    if not (isinstance(content, str) and content.lstrip().startswith(("{", "["))):
        raise InputError(f"a table must be JSON within the file, not {reprlib.repr(content)}")
    if unknown := tagged.keys() - _TABLE_KEYS:
        raise InputError(f"a table has the unknown option {min(unknown)!r}")
    if tagged["_class"] == "DataFrame" and content.count("{") <= 1:
        return None  # no cell is an object, so large profiles need not be parsed twice
    # Use pandas' own parser, since two parsers can read the same odd text differently.
    parsed = ujson_loads(content, precise_float=True)
    if isinstance(parsed, dict) and "_module" in parsed:
        raise InputError(
            "'_module' is reserved by pandapower's JSON format, and cannot be a name or a label"
        )
    return parsed


def _find_class(module: str, name: str) -> type:
    """Return the class if its module is pandapower's or already loaded, and otherwise `object`."""
    if _OWN_MODULE.fullmatch(module):
        try:
            with warnings.catch_warnings():  # one of them turns all warnings off for good
                import_module(module)
        except ImportError:
            raise InputError(
                f"the file needs {module}, which the installed pandapower does not have"
            ) from None
    # Look in __dict__, because a module's __getattr__ may import more.
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return found if isinstance(found, type) and name != "function" else object
