"""The options that the studies share, and the combinations of them that are refused.

The functions, their docstrings, the command's flags and the manual all come from these two tables.
Nothing heavy is imported here, so that `--help` stays quick.
"""

import math
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

METHODS = ("forward", "refined", "exact")
HOSTED = {"generation": "sgen", "load": "load"}  # each kind of new power, with its table
FITTINGS = ("remote", "breaker")
REMOTE_H = 0.05  # the time that a switch with remote control takes
OBJECTIVES = ("loss", "loading", "voltage", "saifi", "saidi", "ens", "operations")
# What an outage can hit, each with the argument that names its elements.
OUTAGE_TABLES = {"line": "lines", "trafo": "trafos", "trafo3w": "trafos3w", "bus": "buses"}
Check = Callable[[str, Any], Iterator[str]]


def _is_number(value: object, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def flag_errors(name: str, value: Any) -> Iterator[str]:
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
        yield f"{name} is too large to calculate with. Pass None for no limit"


def hours_errors(name: str, value: Any) -> Iterator[str]:
    if not (_is_number(value) and 0 <= value <= sys.float_info.max):
        yield f"{name} must be a number of hours, 0 or more, not {value!r}"


def _workers(name: str, value: Any) -> Iterator[str]:
    if not (_is_number(value, Integral) and value != 0):
        yield f"{name} must be a number of processes, or -1 for every core, not {value!r}"


def choice_errors(name: str, value: Any, choices: Collection[str]) -> Iterator[str]:
    if not (isinstance(value, str) and value in choices):
        *others, last = map(repr, choices)
        yield f"{name} must be {', '.join(others)} or {last}, not {value!r}"


def _objective(name: str, value: Any) -> Iterator[str]:
    choices = ", ".join(map(repr, OBJECTIVES))
    if not (value in OBJECTIVES if isinstance(value, str) else isinstance(value, Mapping)):
        yield (
            f"{name} must be one of {choices}, or a dict that gives some of them a price, not "
            f"{value!r}"
        )
    elif isinstance(value, Mapping):
        for metric, price in value.items():
            if metric not in OBJECTIVES:
                yield f"{name}: {metric!r} is not one of {choices}"
            elif not (_is_number(price) and 0 <= float(price) < math.inf):
                yield (
                    f"{name}: the price of {metric!r} must be a number, 0 or more, not {price!r}"
                )
        if all(_is_number(price) and price == 0 for price in value.values()):
            yield f"{name}: at least one price must be above 0"


def prices_of(objective: str | Mapping[str, float]) -> dict[str, float]:
    """Return a valid objective's prices that are above 0."""
    prices = {objective: 1.0} if isinstance(objective, str) else objective
    return {name: float(price) for name, price in prices.items() if price > 0}


def number_or_any(text: str) -> int | str:
    try:
        return "any" if text.strip().lower() in ("any", "none") else int(text)
    except ValueError:
        raise ArgumentTypeError(
            f"the value must be a whole number, or 'any' for no limit, not {text!r}"
        ) from None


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
        "What to minimise within the limits: loss, loading (the highest of any line or "
        "transformer), voltage (the largest deviation from 1 p.u.), saifi, saidi, ens (energy not "
        "supplied) or operations (switching operations). Between equal results, the lower loss "
        "wins. Give several of them a price each to minimise their weighted sum. In an outage, "
        "restoring load comes before this objective.",
        {"metavar": "OBJECTIVE", "example": "loss=1000,operations=1"},
    ),
    "max_operations": Option(
        None,
        count_errors,
        "The maximum number of switches and lines that may change state, including those that "
        "isolate an outage.",
        {"metavar": "N", "type": number_or_any, "example": "4, or any for no limit"},
    ),
    "profiles": Option(
        None,
        None,
        "Load cases to use instead of the powers in the net. Give one table, in MW or Mvar, for "
        "each quantity that varies, with a row for each load case and a column for each element. "
        "The result and each switching step are checked in every load case.",
        {"metavar": "FOLDER", "example": "a folder that holds load/p_mw.csv"},
    ),
    "run_control": Option(
        False,
        flag_errors,
        "Run the net's controllers in every power flow, starting from the tap positions in the "
        "net.",
        _SWITCH,
    ),
    "three_phase": Option(
        False,
        flag_errors,
        "Use an unbalanced three-phase power flow, as runpp_3ph does, and apply the limits to "
        "each phase. This needs zero-sequence data, and forward-pp installed with its three-phase "
        "extra.",
        _SWITCH,
    ),
    "fault_levels": Option(
        False,
        flag_errors,
        "Calculate short-circuit currents with calc_sc, and apply the limits bus.max_ikss_ka and "
        "line.min_ikss_ka to the result and to each switching step. This needs short-circuit data.",
        _SWITCH,
    ),
    "lock": Option(
        False,
        flag_errors,
        "Set switchable to False on each point of isolation, so that no later study closes it.",
        _SWITCH,
    ),
    "seed": Option(
        0,
        count_errors,
        "The random seed of the search. Without a time limit, the same seed gives the same result.",
        {"metavar": "N", "type": int},
    ),
    "time_limit": Option(
        None,
        _seconds,
        "The time in seconds, for the whole study, after which the search stops and keeps the "
        "best result so far. pandapower still checks that result.",
        {"metavar": "SECONDS", "type": float},
    ),
    "method": Option(
        "refined",
        partial(choice_errors, choices=METHODS),
        "'forward' runs only the published FORWARD algorithm. 'refined' adds a search for better "
        "configurations, and never makes a radial, fully supplied net worse. Both try briefly to "
        "prove that the loss is the lowest possible. 'exact' continues until the proof is "
        "complete or the time limit is reached.",
        {"choices": METHODS},
    ),
    "weight": Option(
        "paper",
        None,
        "The order in which the FORWARD algorithm picks branches (edges) to close: 'paper', "
        "'electrical', or a function of a candidate edge, as for solve.",
    ),
    "apply": Option(
        True,
        flag_errors,
        "Whether to write the result to the net. False leaves the net unchanged, and Result.apply "
        "can write the result later.",
    ),
    "n_jobs": Option(
        1,
        _workers,
        "The number of parallel processes, counted as in joblib: -1 uses every core.",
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
    "hosting_capacity": ((*SHARED, "n_jobs"), {**_FEWEST_OPERATIONS, "max_operations": 0}),
    "place_switches": ((*SHARED, "n_jobs"), {"objective": "ens", "max_operations": 0}),
    "reliability": ((*SHARED[1:], "n_jobs"), {}),
}
NOT_FOR_OPF = {
    "objective": "it minimises the net's costs; for any other objective, use reconfigure",
    "profiles": "pandapower's OPF solves one load case, so call it once for each",
    "run_control": "pandapower's OPF runs no controllers, so set the taps beforehand",
    "three_phase": "pandapower's OPF is balanced",
    "fault_levels": "its search does not apply short-circuit limits; check its result with "
    "switch_to",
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
        "the proof uses a balanced model, so it is not valid for an unbalanced net; use method "
        "'refined'",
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
        "the FORWARD algorithm builds its configuration from scratch, so it cannot limit the "
        "operations; use method 'refined' or 'exact'",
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
