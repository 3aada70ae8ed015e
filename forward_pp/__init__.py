"""Choose the open points of a pandapower grid: least loss, radial, inside its limits.

The names in ``__all__`` are the public interface. Everything else is private and may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from forward_pp._errors import ForwardError

if TYPE_CHECKING:
    from forward_pp import cases
    from forward_pp.files import read_net
    from forward_pp.flow.graph import Solution, solve
    from forward_pp.pictures import plot, plot_voltage
    from forward_pp.result import Result
    from forward_pp.studies.hosting import hosting_capacity
    from forward_pp.studies.opf import runopp
    from forward_pp.studies.outages import isolate, outage_study, restore
    from forward_pp.studies.placement import place_switches
    from forward_pp.studies.reconfigure import reconfigure
    from forward_pp.studies.reliability import Reliability, reliability
    from forward_pp.studies.steps import reconfigure_steps
    from forward_pp.studies.switch_to import switch_to
    from forward_pp.studies.trade_off import trade_off

__all__ = [
    "ForwardError",
    "Reliability",
    "Result",
    "Solution",
    "cases",
    "hosting_capacity",
    "isolate",
    "outage_study",
    "place_switches",
    "plot",
    "plot_voltage",
    "read_net",
    "reconfigure",
    "reconfigure_steps",
    "reliability",
    "restore",
    "runopp",
    "solve",
    "switch_to",
    "trade_off",
]

# Loaded on first use: pandapower takes seconds to import, and `solve` and `--help` do without it.
_HOMES = {
    "Reliability": "studies.reliability",
    "Result": "result",
    "Solution": "flow.graph",
    "hosting_capacity": "studies.hosting",
    "isolate": "studies.outages",
    "outage_study": "studies.outages",
    "place_switches": "studies.placement",
    "plot": "pictures",
    "plot_voltage": "pictures",
    "read_net": "files",
    "reconfigure": "studies.reconfigure",
    "reconfigure_steps": "studies.steps",
    "reliability": "studies.reliability",
    "restore": "studies.outages",
    "runopp": "studies.opf",
    "solve": "flow.graph",
    "switch_to": "studies.switch_to",
    "trade_off": "studies.trade_off",
}


def __getattr__(name: str) -> Any:
    if name == "cases":
        return _import_module("forward_pp.cases")
    if name in _HOMES:
        return getattr(_import_module(f"forward_pp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'forward_pp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
