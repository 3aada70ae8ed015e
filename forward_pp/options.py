"""The options that the studies share, and the combinations of them that are refused.

The functions, their docstrings, the command's flags and the manual all come from these two tables.
Nothing heavy is imported here, so that `--help` stays quick.
"""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

METHODS = ("forward", "refined", "exact")
OBJECTIVES = ("loss", "loading", "voltage", "saifi", "saidi", "ens", "operations")
# What an outage can hit, each with the argument that names its elements.
OUTAGE_TABLES = {"line": "lines", "trafo": "trafos", "trafo3w": "trafos3w", "bus": "buses"}
Check = Callable[[str, Any], Iterator[str]]


def _is_number(value: object, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _flag(name: str, value: Any) -> Iterator[str]:
    if type(value).__name__ not in ("bool", "bool_"):  # numpy's counts too
        yield f"{name} must be True or False, not {value!r}"


def is_count(value: Any) -> bool:
    return _is_number(value, Integral) and value >= 0


def count_errors(name: str, value: Any) -> Iterator[str]:
    if not is_count(value):
        yield f"{name} must be a whole number, 0 or more, not {value!r}"


def _seconds(name: str, value: Any) -> Iterator[str]:
    if not (_is_number(value) and value > 0):
        yield f"{name} must be a positive number of seconds, not {value!r}"
    elif isinstance(value, int) and value > sys.float_info.max:
        yield f"{name} is too large for a float; pass None for no limit"


def _workers(name: str, value: Any) -> Iterator[str]:
    if not (_is_number(value, Integral) and value != 0):
        yield f"{name} must be a number of workers, or -1 for all, not {value!r}"


def _method(name: str, value: Any) -> Iterator[str]:
    if not (isinstance(value, str) and value in METHODS):
        yield f"{name} must be 'forward', 'refined' or 'exact', not {value!r}"


def _objective(name: str, value: Any) -> Iterator[str]:
    choices = ", ".join(map(repr, OBJECTIVES))
    if not (value in OBJECTIVES if isinstance(value, str) else isinstance(value, Mapping)):
        yield f"{name} must be one of {choices}, or a dict of their prices, not {value!r}"
    elif isinstance(value, Mapping):
        for metric, price in value.items():
            if metric not in OBJECTIVES:
                yield f"{name}: {metric!r} is not one of {choices}"
            elif not (_is_number(price) and 0 <= float(price) < math.inf):
                yield f"{name}: the price of {metric!r} must be a number from 0 up, not {price!r}"
        if all(_is_number(price) and price == 0 for price in value.values()):
            yield f"{name}: at least one price must be above 0"


def prices_of(objective: str | Mapping[str, float]) -> dict[str, float]:
    """Return a valid objective's prices that are above 0."""
    prices = {objective: 1.0} if isinstance(objective, str) else objective
    return {name: float(price) for name, price in prices.items() if price > 0}


class Option(NamedTuple):
    default: Any
    check: Check | None  # None where it is checked against the net
    meaning: str
    flag: Mapping[str, Any] | None = None  # what argparse needs, if the command has this option


_SWITCH = {"action": "store_true"}
OPTIONS = {
    "objective": Option(
        "loss",
        _objective,
        "What to minimise within the limits: loss, loading, voltage, saifi, saidi, ens or "
        "operations, with the loss deciding between equals. Prices for several of them minimise "
        "their sum. In an outage, the load that comes back ranks above it.",
        {"metavar": "AIM", "example": "loss=1000,operations=1"},
    ),
    "max_operations": Option(
        None,
        count_errors,
        "The most switches and lines that may change state, including any that isolate an outage.",
        {"metavar": "N", "type": int},
    ),
    "profiles": Option(
        None,
        None,
        "Load cases in place of the net's own powers: for each column that varies, a table of "
        "cases by elements in MW or Mvar. The answer and each step of its plan are judged in every "
        "case.",
        {"metavar": "FOLDER", "example": "a folder that holds load/p_mw.csv"},
    ),
    "run_control": Option(
        False,
        _flag,
        "Run the net's controllers in every power flow, starting from its own tap positions.",
        _SWITCH,
    ),
    "three_phase": Option(
        False,
        _flag,
        "Keep the phases apart as runpp_3ph does, and hold the limits on each. This needs the "
        "three-phase extra, and zero-sequence data.",
        _SWITCH,
    ),
    "fault_levels": Option(
        False,
        _flag,
        "Work out the short-circuit currents by calc_sc, and hold bus.max_ikss_ka and "
        "line.min_ikss_ka in the answer and at each step. This needs short-circuit data.",
        _SWITCH,
    ),
    "lock": Option(
        False,
        _flag,
        "Set switchable to False on each point of isolation, so that no later study closes it.",
        _SWITCH,
    ),
    "seed": Option(
        0,
        count_errors,
        "Varies the search. Without a time limit, the same seed gives the same answer.",
        {"metavar": "N", "type": int},
    ),
    "time_limit": Option(
        None,
        _seconds,
        "The seconds after which the whole call stops searching and keeps its best so far. "
        "pandapower still confirms that.",
        {"metavar": "SECONDS", "type": float},
    ),
    "method": Option(
        "refined",
        _method,
        "'forward' is the paper's algorithm alone. 'refined' adds the search, and never makes a "
        "radial, supplied net worse. Both spend a moment on a proof of the least loss. 'exact' "
        "goes on until the proof is complete or the time is up.",
        {"choices": METHODS},
    ),
    "weight": Option(
        "paper",
        None,
        "The order in which FORWARD samples edges: 'paper', 'electrical', or a function of a "
        "candidate edge, as for solve.",
    ),
    "apply": Option(
        True, _flag, "False leaves the net untouched. Result.apply can write the answer later."
    ),
    "n_jobs": Option(
        1,
        _workers,
        "The number of processes, as for joblib; -1 uses every core.",
        {"metavar": "N", "type": int, "name": "--jobs"},
    ),
}
SHARED = (
    *("objective", "max_operations", "profiles", "run_control", "three_phase"),
    *("seed", "time_limit", "fault_levels"),
)
# Each study's options, with the defaults in which it differs from the table.
_FEWEST_OPERATIONS = {"objective": "operations"}
STUDIES: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "reconfigure": ((*SHARED, "method", "weight", "apply"), {}),
    "restore": ((*SHARED, "apply", "lock"), _FEWEST_OPERATIONS),
    "isolate": ((*SHARED, "apply", "lock"), _FEWEST_OPERATIONS),
    "outage_study": ((*SHARED, "n_jobs"), _FEWEST_OPERATIONS),
    "trade_off": (SHARED, {"max_operations": 20}),
    "reconfigure_steps": ((*SHARED, "n_jobs"), {}),
    "switch_to": (("profiles", "run_control", "three_phase", "fault_levels", "apply"), {}),
    "runopp": (("max_operations", "seed", "time_limit", "apply"), {}),
}
NOT_FOR_OPF = {
    "objective": "it minimises the net's costs; for any other aim, use reconfigure",
    "profiles": "pandapower's OPF solves one load case, so call it once for each",
    "run_control": "pandapower's OPF runs no controllers, so set the taps beforehand",
    "three_phase": "pandapower's OPF is balanced",
    "fault_levels": "its search holds no fault level; check its answer with switch_to",
}


def defaults_of(study: str) -> dict[str, Any]:
    names, own = STUDIES[study]
    return {name: own.get(name, OPTIONS[name].default) for name in names}


class Refusal(NamedTuple):
    what: str
    reason: str
    applies: Callable[[Mapping[str, Any]], bool]


REFUSALS = (
    Refusal(
        "three_phase does not work with run_control",
        "pandapower's controllers read the results of a balanced power flow, so runpp_3ph cannot "
        "confirm an answer with them",
        lambda asked: asked["three_phase"] and asked["run_control"],
    ),
    Refusal(
        "three_phase does not work with method 'exact'",
        "the proof's model has one phase, so it says nothing about three; use method 'refined'",
        lambda asked: asked["three_phase"] and asked["method"] == "exact",
    ),
    Refusal(
        "no objective but the loss works with method 'exact'",
        "method 'exact' knows only the loss, and could prove nothing else; use method 'refined'",
        lambda asked: asked["method"] == "exact" and [*prices_of(asked["objective"])] != ["loss"],
    ),
    Refusal(
        "no objective but the loss works with method 'forward'",
        "method 'forward' knows only the loss; use method 'refined'",
        lambda asked: asked["method"] == "forward" and [*prices_of(asked["objective"])] != ["loss"],
    ),
    Refusal(
        "max_operations does not work with method 'forward'",
        "FORWARD builds its configuration from nothing, so max_operations needs the search; use "
        "method 'refined' or 'exact'",
        lambda asked: asked["method"] == "forward" and asked["max_operations"] is not None,
    ),
)


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options.get(name, option.default) for name, option in OPTIONS.items()}


def option_errors(**options: Any) -> list[str]:
    """Say what is wrong with each option, or if all are valid, which combinations are refused."""
    asked = with_defaults(options)
    errors: list[str] = []
    for name, (default, check, *_) in OPTIONS.items():
        if check and asked[name] is not default:
            errors += check(name, asked[name])
    return errors or [f"{what}: {why}" for what, why, applies in REFUSALS if applies(asked)]
