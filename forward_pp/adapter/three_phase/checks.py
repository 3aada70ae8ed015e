"""All that `runpp_3ph` lacks in a net, or would pass over in silence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.jumpers import lacks_impedance
from forward_pp.adapter.tables import end_rows, listed, numbers, rows_named, texts
from forward_pp.flow.problem import Mask

POWERS = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
# Each column that is needed: whether it may be 0, and what to set.
NEEDED = {
    "line": {
        "r0_ohm_per_km": (
            True,
            "the zero-sequence resistance: for a four-core cable, about 4 × r_ohm_per_km",
        ),
        "x0_ohm_per_km": (
            True,
            "the zero-sequence reactance: for a four-core cable, about 4 × x_ohm_per_km",
        ),
        "c0_nf_per_km": (True, "the zero-sequence capacitance, or 0"),
    },
    "trafo": {
        "vk0_percent": (True, "the zero-sequence short-circuit voltage, or vk_percent"),
        "vkr0_percent": (True, "its real part, or vkr_percent"),
        "mag0_percent": (False, "the zero-sequence magnetising impedance over vk0, such as 100"),
        "mag0_rx": (True, "the R/X of that impedance, such as 0"),
        "si0_hv_partial": (False, "the high-voltage side's share of vk0, such as 0.9"),
    },
    "ext_grid": {
        "s_sc_max_mva": (False, "the short-circuit power"),
        "rx_max": (True, "its R/X, such as 0.1"),
        "x0x_max": (False, "X0/X, such as 1"),
        "r0x0_max": (True, "R0/X0, such as 0.1"),
    },
}
INSTEAD = {
    **dict.fromkeys(
        ("storage", "motor", "ward", "xward", "shunt"),
        "give its power as a load or an asymmetric_load",
    ),
    "gen": "give its power as an sgen, or make it an ext_grid",
    "dcline": "give its power as a load and an sgen",
    "impedance": "use a line",
}


def three_phase_errors(net: Any) -> Iterator[str]:
    """For a net that has passed the other checks."""
    yield from _missing_data(net)
    for name, advice in INSTEAD.items():
        if (rows := _in_service(net, name)).any():
            yield f"{listed(net, name, rows)}: runpp_3ph does not model it; {advice}"
    if (rows := (texts(net.switch, "et") == "b") & (numbers(net.switch, "z_ohm") > 0)).any():
        yield f"{listed(net, 'switch', rows)}: runpp_3ph misreads z_ohm; set it to 0, or use a line"
    for name in ("line", "trafo"):
        at_dead_bus = ~_in_service(net, "bus")[end_rows(net, name)].all(axis=1)
        if (rows := at_dead_bus & _in_service(net, name)).any():
            yield (
                f"{listed(net, name, rows)}: runpp_3ph gives no results while it is in service at "
                "a bus that is not; take it out of service too"
            )
    ends = {name: end_rows(net, name).T for name in ("line", "trafo")}
    far = np.where(texts(net.switch, "et") == "b", rows_named(net, "switch", "element"), -1)
    ends["switch"] = np.array([rows_named(net, "switch", "bus"), far])
    for name, (one, other) in ends.items():
        if (rows := one == other).any():
            yield f"{listed(net, name, rows)}: both its ends are at one bus; remove it"
    if len(net.trafo3w):
        units = listed(net, "trafo3w", np.ones(len(net.trafo3w), bool))
        yield f"{units}: runpp_3ph does not model it, even out of service; use two-winding ones"
    for name in POWERS:
        if (
            rows := _in_service(net, name) & ~np.isin(texts(net[name], "type"), ("wye", "delta"))
        ).any():
            yield f'{listed(net, name, rows)}: runpp_3ph skips it; set type to "wye" or "delta"'
    for column in net.load.columns:
        if (
            str(column).startswith("const_")
            and (rows := _in_service(net, "load") & (numbers(net.load, column, 0.0) != 0)).any()
        ):
            yield f"{listed(net, 'load', rows)}: runpp_3ph ignores {column}; set it to 0"
    groups = [str(group).lower() for group in texts(net.trafo, "vector_group")]
    if (rows := ~np.isin(groups, VECTOR_GROUPS)).any():
        yield (
            f'{listed(net, "trafo", rows)}: vector_group must be "Dyn", "YNyn" or "Yzn" for '
            "runpp_3ph, with the clock number as shift_degree"
        )


def _missing_data(net: pandapowerNet) -> Iterator[str]:
    has_impedance = ~lacks_impedance(net)
    needs_data = {
        "line": has_impedance,
        "trafo": np.ones(len(net.trafo), bool),
        "ext_grid": _in_service(net, "ext_grid"),
    }
    for name, columns in NEEDED.items():
        for column, (may_be_zero, meaning) in columns.items():
            values = numbers(net[name], column)
            is_valid = np.isfinite(values) & ((values >= 0) if may_be_zero else (values > 0))
            if (rows := needs_data[name] & ~is_valid).any():
                fault = (
                    "is missing" if np.isnan(values[rows]).all() else "is missing or out of range"
                )
                yield f"{listed(net, name, rows)}: {column} {fault}; set it to {meaning}"
    if (
        rows := has_impedance
        & (numbers(net.line, "r0_ohm_per_km") == 0)
        & (numbers(net.line, "x0_ohm_per_km") == 0)
    ).any():
        yield f"{listed(net, 'line', rows)}: r0_ohm_per_km and x0_ohm_per_km are both 0"
    vk0, vkr0 = numbers(net.trafo, "vk0_percent"), numbers(net.trafo, "vkr0_percent")
    if (rows := (vk0 > 0) & (vkr0 > vk0)).any():
        yield f"{listed(net, 'trafo', rows)}: vkr0_percent cannot be above vk0_percent"
    if (rows := numbers(net.trafo, "si0_hv_partial") >= 1).any():
        yield f"{listed(net, 'trafo', rows)}: si0_hv_partial must be below 1, such as 0.9"


def _in_service(net: pandapowerNet, name: str) -> Mask:
    return numbers(net[name], "in_service") > 0
