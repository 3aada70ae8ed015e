"""Settings and behaviour that a net states, and that a study does not model."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.limits import is_three_phase
from forward_pp.adapter.switch_currents import is_breaker_or_fuse, pick_up_ka
from forward_pp.adapter.tables import (
    BUS_COLUMNS,
    UNMODELLED_TABLES,
    listed,
    numbers,
    switch_types,
    texts,
)
from forward_pp.explain.findings import Finding, not_checked
from forward_pp.flow.problem import Floats, Mask

Study = Literal["power flow", "profiles", "reliability"]
KNOWN_TABLES = {"bus", "bus_dc", "controller", "protection", *BUS_COLUMNS, *UNMODELLED_TABLES}
KNOWN_SWITCH_TYPES = ("", "NONE", "NAN", "LS", "LBS", "DS")


class Setting(NamedTuple):
    tables: tuple[str, ...]
    is_set: Callable[[pandapowerNet, pd.DataFrame], Mask]
    words: str  # with a place for the elements
    studies: tuple[Study, ...] = ("power flow",)


def _has(*columns: str) -> Callable[[pandapowerNet, pd.DataFrame], Mask]:
    return lambda _, table: np.isfinite([numbers(table, one) for one in columns]).sum(axis=0) > 0


def _differs(table: pd.DataFrame, column: str, usual: Floats | float = 0.0) -> Mask:
    return np.abs(numbers(table, column) - usual) > 0


def _is_on(net: pandapowerNet, option: str) -> bool:
    return bool(net.get("_options", {}).get(option))


def _has_unknown_type(net: pandapowerNet, _: pd.DataFrame) -> Mask:
    kinds = switch_types(net)
    is_known = np.isin(kinds, KNOWN_SWITCH_TYPES) | is_breaker_or_fuse(kinds)
    return ~is_known & np.isnan(pick_up_ka(net))


def _has_idle_tap(tap: str) -> Callable[[pandapowerNet, pd.DataFrame], Mask]:
    return lambda _, table: (
        _differs(table, f"{tap}_pos", numbers(table, f"{tap}_neutral"))
        & ~texts(table, f"{tap}_changer_type").astype(bool)
        & ~(numbers(table, "tap_dependency_table") > 0)
    )


def _has_unused_curve(net: pandapowerNet, table: pd.DataFrame) -> Mask:
    is_applied = _is_on(net, "enforce_q_lims") and "q_capability_characteristic" in net
    return (numbers(table, "reactive_capability_curve") > 0) & (
        is_three_phase(net) or not is_applied
    )


SETTINGS = [
    Setting(
        ("storage",),
        _has("max_e_mwh", "soc_percent"),
        "the stored energy of {} (soc_percent, min_e_mwh, max_e_mwh), as each load case is "
        "solved on its own",
        ("profiles",),
    ),
    Setting(
        ("switch",),
        lambda net, _: ~np.isnan(pick_up_ka(net)),
        "whether the relays and fuses that net.protection has at {} trip selectively on a fault",
        ("power flow", "reliability"),
    ),
    Setting(
        ("switch",),
        _has_unknown_type,
        "the type of {}, which is unknown and is taken as a load-break switch without protection",
        ("power flow", "reliability"),
    ),
    Setting(
        ("gen", "sgen"),
        _has_unused_curve,
        "the reactive capability curve of {}, which only a balanced power flow with "
        "enforce_q_lims and net.q_capability_characteristic applies",
    ),
    Setting(
        ("gen", "xward"),
        lambda _, table: _differs(table, "slack_weight") & ~(numbers(table, "slack") > 0),
        "slack_weight of {}, as only the slacks balance the power",
    ),
    *(
        Setting(
            ("trafo", "trafo3w"),
            _has_idle_tap(tap),
            f"{tap}_pos of {{}}, which has no effect while {tap}_changer_type is empty",
        )
        for tap in ("tap", "tap2")
    ),
    Setting(
        ("line",),
        lambda net, table: (
            _differs(table, "temperature_degree_celsius", 20.0)
            & (not _is_on(net, "consider_line_temperature"))
        ),
        "temperature_degree_celsius of {}, as the option consider_line_temperature is off",
    ),
    Setting(
        ("line",),
        lambda _, table: numbers(table, "tdpf") > 0,
        "the heating of {} by its current and the weather (tdpf), which is not modelled",
    ),
    Setting(
        ("line",),
        lambda net, table: _differs(table, "g0_us_per_km") & is_three_phase(net),
        "g0_us_per_km of {}, which runpp_3ph ignores",
    ),
    Setting(
        ("line",),
        lambda net, table: (
            _differs(table, "temperature_degree_celsius", 20.0)
            & (_is_on(net, "consider_line_temperature") and is_three_phase(net))
        ),
        "the effect of temperature on r0_ohm_per_km of {}, which runpp_3ph ignores",
    ),
    Setting(
        ("load",),
        lambda net, table: (
            np.any(
                [_differs(table, f"const_{of}_percent") for of in ("z_p", "i_p", "z_q", "i_q")], 0
            )
            & (not _is_on(net, "voltage_depend_loads"))
        ),
        "the voltage dependence of {}, as the option voltage_depend_loads is off",
    ),
]


def passed_over(net: pandapowerNet, study: Study) -> Iterator[Finding]:
    """Name each of them. "profiles" gives only what it adds to "power flow"."""
    for tables, is_set, words, studies in SETTINGS:
        for name in tables if study in studies else ():
            if len(table := net[name]) and (rows := is_set(net, table) & _counts(net, name)).any():
                lead, sequel = words.split("{}")
                yield not_checked("not_modelled", lead, listed(net, name, rows), sequel)
    for name, table in net.items() if study in ("power flow", "reliability") else ():
        is_unknown = isinstance(table, pd.DataFrame) and name not in KNOWN_TABLES
        if is_unknown and len(table) and (rows := numbers(table, "in_service") > 0).any():
            sequel = ", as no power flow reads that table"
            yield not_checked("not_modelled", listed(net, name, rows), sequel)


def _counts(net: pandapowerNet, name: str) -> Mask:
    """A line out of service may be a tie that a study closes."""
    return (numbers(net[name], "in_service", 1.0) > 0) | (name == "line")
