"""A net from pandapower's JSON."""

import json

import pandapower as pp

from forward_pp._errors import ForwardError
from forward_pp.grid.files.finishing import finished
from forward_pp.grid.files.named_objects import check_named_objects, parse_json

_NOT_A_NET = "this JSON holds no pandapower net; pandapower.to_json writes one"


def net_from_json(text: str) -> pp.pandapowerNet:
    try:
        parsed = parse_json(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ForwardError(f"{place}: not valid JSON: {error.msg}") from None
    # Early versions of pandapower wrote the tables with no object around them.
    is_object = isinstance(parsed, dict)
    if not (is_object and (parsed.get("_class") == "pandapowerNet" or "bus" in parsed)):
        raise ForwardError(_NOT_A_NET)
    check_named_objects(parsed)

    net = pp.from_json_string(text, convert=False)
    if not isinstance(net, pp.pandapowerNet):
        raise ForwardError(_NOT_A_NET)
    return finished(net)
