"""Find what is wrong with an OPF's options, costs and power limits before any work starts."""

import inspect
import math
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet
from pandapower.pypower.ppoption import OPF_OPTIONS, PDIPM_OPTIONS

from forward_pp._words import Elements, Words, abridged
from forward_pp.adapter.checks import NOT_FINITE, Finding, in_words, layout_errors
from forward_pp.adapter.copies import private_copy
from forward_pp.adapter.opf.dispatch import FLEXIBLE, controllable
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Ints, Mask

COST_TABLES = ("poly_cost", "pwl_cost")
PRICED = ("ext_grid", "dcline", *FLEXIBLE)
STARTS = ("pf", "results", "flat")  # in the order in which they are tried
POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_CHOICES = {"init": STARTS, "trafo3w_losses": ("hv", "mv", "lv", "star")}
_COEFFICIENTS = (
    *("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    *("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)
_REACTIVE = [f"{side}_q_{end}_mvar" for side in ("min", "max") for end in ("from", "to")]
_LIMITS = {
    **dict.fromkeys(("ext_grid", *FLEXIBLE), POWER_LIMITS),
    "gen": (*POWER_LIMITS, "min_vm_pu", "max_vm_pu"),
    "dcline": ("max_p_mw", "min_p_mw", *_REACTIVE),
}


def opf_option_errors(options: Mapping[str, Any]) -> Iterator[str]:
    """pandapower ignores an option that it does not know, so a misspelt one would go unnoticed."""
    parameters = inspect.signature(pp.runopp).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    defaults |= {name.upper(): default for name, default, _ in (*OPF_OPTIONS, *PDIPM_OPTIONS)}
    for name, value in options.items():
        if name not in defaults:
            by_lower_case = {known.lower(): known for known in defaults}
            near = get_close_matches(name.lower(), by_lower_case, 1)
            hint = f"; did you mean {by_lower_case[near[0]]}?" if near else ""
            yield f"{name} is not an option of pandapower's runopp{hint}"
        elif name in _CHOICES:
            if not isinstance(value, str) or value not in _CHOICES[name]:
                yield f"{name} must be one of {abridged(_CHOICES[name])}, not {value!r}"
        elif isinstance(defaults[name], bool):
            if not isinstance(value, int | np.bool_):
                yield f"{name} must be True or False, not {value!r}"
        elif not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            yield f"{name} must be a number, 0 or more, not {value!r}"


def opf_errors(net: pandapowerNet) -> Iterator[str]:
    """Say what keeps an OPF from running on a net that is valid for a power flow."""
    needed = {"poly_cost": ["et", "element"], "pwl_cost": ["et", "element", "power_type", "points"]}
    if unreadable := [one for name in needed for one in layout_errors(net, name, needed[name])]:
        yield from unreadable
        return
    for name in _LIMITS:
        yield from in_words(net[name], name, _limit_findings(net, name))
    for name in COST_TABLES:
        yield from in_words(net[name], name, _cost_findings(net, name))
    if not any(costs_that_count(net, name).any() for name in COST_TABLES):
        yield (
            "no costs are set for any element that the OPF can dispatch. Give a cost to an "
            "ext_grid, or to a controllable element in service, with pandapower's create_poly_cost "
            "or create_pwl_cost. To minimise the loss instead, use reconfigure"
        )


def with_plain_dtypes(net: pandapowerNet) -> pandapowerNet:
    """Copy a valid net, and give the OPF's columns the dtypes that pandapower counts on."""
    work = private_copy(net)
    for name, columns in {**_LIMITS, "poly_cost": _COEFFICIENTS}.items():
        table = work[name]
        plain = {column: numbers(table, column) for column in columns if column in table}
        work[name] = table.assign(**plain)
        if "controllable" in table:
            work[name]["controllable"] = controllable(work, name)
    for name in COST_TABLES:
        table = work[name]
        texts = dict.fromkeys(table.columns.intersection(["et", "power_type"]), object)
        work[name] = table.astype(texts).assign(element=numbers(table, "element").astype(np.int64))
    return work


def priced_rows(net: pandapowerNet, costs: str, name: str) -> Ints:
    """For each cost, the position of its element in this table; -1 if it is not there."""
    rows = net[name].index.get_indexer(numbers(net[costs], "element"))
    return np.where(net[costs]["et"].isin([name]).to_numpy(bool), rows, -1)


def costs_that_count(net: pandapowerNet, costs: str) -> Mask:
    """Mask the costs of elements in service whose power is a variable of the OPF."""
    counts = np.zeros(len(net[costs]), bool)
    for name in PRICED:
        variable = numbers(net[name], "in_service") > 0
        if name in ("sgen", "load", "storage"):
            variable &= controllable(net, name)
        counts |= np.isin(priced_rows(net, costs, name), np.flatnonzero(variable))
    return counts


def misread_costs(net: pandapowerNet) -> Iterator[Words]:
    """Name the costs that pandapower's OPF reads otherwise than their tables say."""
    poly, pwl = (net[name][costs_that_count(net, name)] for name in COST_TABLES)
    slopes = [np.diff(np.array(points, float)[:, 2]) for points in pwl["points"]]
    draws = ("load", "storage", "dcline")

    def has_any(*columns: str) -> Mask:
        return np.array(poly[[*columns]].any(axis=1), bool)

    cases = {
        "leaves out the constant and the reactive terms of {}, because the net has a pwl_cost": (
            "poly_cost",
            poly.index[has_any("cp0_eur", "cq0_eur", "cq1_eur_per_mvar") & bool(len(pwl))],
        ),
        "reverses the sign of the constant and the quadratic terms of {}, because that cost is for "
        "a load, storage or dcline": (
            "poly_cost",
            poly.index[
                has_any("cp0_eur", "cq0_eur", "cp2_eur_per_mw2", "cq2_eur_per_mvar2")
                & poly["et"].isin(draws)
                & (not len(pwl))
            ],
        ),
        "does not follow the segments of {}, because their prices fall, or because they vary and "
        "the cost is for a load, storage or dcline": (
            "pwl_cost",
            pwl.index[
                [
                    (own != 0 if et in draws else own < 0).any()
                    for own, et in zip(slopes, pwl["et"], strict=True)
                ]
            ],
        ),
    }
    for words, (name, index) in cases.items():
        if len(index):
            before, after = words.split("{}")
            yield (
                f"pandapower's OPF {before}",
                Elements.of(name, index),
                f"{after}. The cost reported here is calculated in the same way.",
            )


def _limit_findings(net: pandapowerNet, name: str) -> Iterator[Finding]:
    table = net[name]
    for column in table.columns.intersection([*_LIMITS[name], "controllable"]):
        is_text = table[column].notna().to_numpy() & np.isnan(numbers(table, column))
        wanted = "True or False" if column == "controllable" else "a number"
        yield Finding(is_text, f"{column} is not {wanted}", column)
    if name == "dcline":
        return
    free = controllable(net, name) | (name == "ext_grid")
    missing = [column for column in POWER_LIMITS if column not in table]
    if missing and name != "ext_grid":
        yield Finding(
            free,
            f"it is controllable, so the OPF needs its power limits, but net.{name} has no column "
            f"{abridged(missing)}",
        )
    used = free & (numbers(table, "in_service") > 0)
    for low, high in (POWER_LIMITS[:2], POWER_LIMITS[2:]):
        yield Finding(used & (numbers(table, low) > numbers(table, high)), f"{low} is above {high}")


def _cost_findings(net: pandapowerNet, name: str) -> Iterator[Finding]:
    unknown = np.all([priced_rows(net, name, priced) < 0 for priced in PRICED], axis=0)
    yield Finding(
        np.asarray(unknown), "et and element name no element of the net that can have a cost"
    )
    for column in _COEFFICIENTS if name == "poly_cost" else ():
        yield Finding(~np.isfinite(numbers(net[name], column)), f"{column} {NOT_FINITE}", column)
    if name == "pwl_cost":
        odd = np.array([not _are_segments(points) for points in net.pwl_cost["points"]], bool)
        yield Finding(odd, "points is not a list of [from, to, cost] numbers", "points")


def _are_segments(points: Any) -> bool:
    try:
        segments = np.array(points, float)
    except (TypeError, ValueError):
        return False
    return segments.shape[1:] == (3,) and len(segments) > 0 and not np.isnan(segments).any()
