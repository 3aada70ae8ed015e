"""What `runpp_3ph` needs of a net, and the sequence impedances that it works with."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.jumpers import lacks_impedance
from forward_pp.adapter.powers import demand_by_phase
from forward_pp.adapter.tables import end_rows, listed, numbers, rows_named, texts
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import Branches, Complexes, Nodes, Phases

POWERS = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
VOLTAGE_FACTOR = 1.1  # by which `runpp_3ph` turns a short-circuit power into an impedance
VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
# Each column that is needed: whether it may be 0, and what to set.
NEEDED = {
    "line": {
        "r0_ohm_per_km": (
            True,
            "the zero-sequence resistance, which for a four-core cable is about 4 × r_ohm_per_km",
        ),
        "x0_ohm_per_km": (
            True,
            "the zero-sequence reactance, which for a four-core cable is about 4 × x_ohm_per_km",
        ),
        "c0_nf_per_km": (True, "the zero-sequence capacitance, or to 0"),
    },
    "trafo": {
        "vk0_percent": (True, "the zero-sequence short-circuit voltage, or to vk_percent"),
        "vkr0_percent": (True, "the resistive part of vk0_percent, or to vkr_percent"),
        "mag0_percent": (
            False,
            "the ratio of the magnetising to the short-circuit impedance in the zero sequence, "
            "such as 100",
        ),
        "mag0_rx": (True, "the R/X ratio of the zero-sequence magnetising impedance, such as 0"),
        "si0_hv_partial": (
            False,
            "the high-voltage side's share of the zero-sequence short-circuit impedance, such as "
            "0.9",
        ),
    },
    "ext_grid": {
        "s_sc_max_mva": (False, "the maximum short-circuit power of the external grid"),
        "rx_max": (True, "the external grid's R/X ratio, such as 0.1"),
        "x0x_max": (False, "the external grid's X0/X ratio, such as 1"),
        "r0x0_max": (True, "the external grid's R0/X0 ratio, such as 0.1"),
    },
}
INSTEAD = {
    **dict.fromkeys(
        ("storage", "motor", "ward", "xward", "shunt"),
        "Replace it with a load or an asymmetric_load",
    ),
    "gen": "Replace it with an sgen or an ext_grid",
    "dcline": "Replace it with a load and an sgen",
    "impedance": "Replace it with a line",
}


def three_phase_errors(net: Any) -> Iterator[str]:
    """Name what `runpp_3ph` lacks or would silently ignore, in an otherwise valid net."""
    yield from _missing_data(net)
    for name, advice in INSTEAD.items():
        if (rows := _in_service(net, name)).any():
            yield (
                f"{listed(net, name, rows)}: runpp_3ph does not model this type of element. "
                f"{advice}"
            )
    if (rows := (texts(net.switch, "et") == "b") & (numbers(net.switch, "z_ohm") > 0)).any():
        yield (
            f"{listed(net, 'switch', rows)}: runpp_3ph misreads z_ohm on a bus-bus switch. Set "
            "z_ohm to 0, or model the impedance as a line"
        )
    for name in ("line", "trafo"):
        at_dead_bus = ~_in_service(net, "bus")[end_rows(net, name)].all(axis=1)
        if (rows := at_dead_bus & _in_service(net, name)).any():
            yield (
                f"{listed(net, name, rows)}: it is in service at a bus that is not in service, and "
                f"runpp_3ph then gives no results. Take the {name} out of service too"
            )
    ends = {name: end_rows(net, name).T for name in ("line", "trafo")}
    far = np.where(texts(net.switch, "et") == "b", rows_named(net, "switch", "element"), -1)
    ends["switch"] = np.array([rows_named(net, "switch", "bus"), far])
    for name, (one, other) in ends.items():
        if (rows := one == other).any():
            yield (
                f"{listed(net, name, rows)}: both its ends are at the same bus. Remove it from the "
                "net"
            )
    if len(net.trafo3w):
        units = listed(net, "trafo3w", np.ones(len(net.trafo3w), bool))
        yield (
            f"{units}: runpp_3ph does not accept three-winding transformers, even out of service. "
            "Replace them with two-winding transformers"
        )
    for name in POWERS:
        if (
            rows := _in_service(net, name) & ~np.isin(texts(net[name], "type"), ("wye", "delta"))
        ).any():
            yield (
                f"{listed(net, name, rows)}: runpp_3ph would ignore its power, because its type is "
                'neither "wye" nor "delta". Set type to one of these'
            )
    for column in net.load.columns:
        if (
            str(column).startswith("const_")
            and (rows := _in_service(net, "load") & (numbers(net.load, column, 0.0) != 0)).any()
        ):
            yield (
                f"{listed(net, 'load', rows)}: runpp_3ph ignores the voltage dependence in "
                f"{column}. Set it to 0"
            )
    groups = [str(group).lower() for group in texts(net.trafo, "vector_group")]
    if (rows := ~np.isin(groups, VECTOR_GROUPS)).any():
        yield (
            f'{listed(net, "trafo", rows)}: vector_group must be "Dyn", "YNyn" or "Yzn" for '
            "runpp_3ph. Leave out the clock number, and give the phase shift in shift_degree"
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
        yield (
            f"{listed(net, 'line', rows)}: r0_ohm_per_km and x0_ohm_per_km are both 0, but "
            "runpp_3ph needs a zero-sequence impedance"
        )
    vk0, vkr0 = numbers(net.trafo, "vk0_percent"), numbers(net.trafo, "vkr0_percent")
    if (rows := (vk0 > 0) & (vkr0 > vk0)).any():
        yield f"{listed(net, 'trafo', rows)}: vkr0_percent cannot be above vk0_percent"
    if (rows := numbers(net.trafo, "si0_hv_partial") >= 1).any():
        yield f"{listed(net, 'trafo', rows)}: si0_hv_partial must be below 1, such as 0.9"


def _in_service(net: pandapowerNet, name: str) -> Mask:
    return numbers(net[name], "in_service") > 0


def with_phases(tried: pandapowerNet, nodes: Nodes, branches: Branches) -> tuple[Nodes, Phases]:
    """Split the nodes' demand by phase, for a net on which `runpp_3ph` has been tried."""
    demand = np.zeros((len(nodes.slack), 3), complex)
    for name in POWERS:
        at = nodes.of_bus[rows_named(tried, name, "bus")]
        np.add.at(demand, at, demand_by_phase(tried, name, {}, 3))
    phases = Phases(*_zero_sequence(tried, nodes, branches), _source_impedance(tried, nodes))
    return replace(nodes, demand=demand), phases


def _zero_sequence(
    net: pandapowerNet, nodes: Nodes, branches: Branches
) -> tuple[Complexes, Floats]:
    """Return each branch's impedance and susceptance. A transformer's is pandapower's own."""
    of_transformers = net["_zero_admittance"]
    impedance = np.ones(len(branches.row), complex)
    susceptance = np.zeros(len(branches.row))
    lines, parallel = branches.of("line"), numbers(net.line, "parallel")
    km = numbers(net.line, "length_km")
    ohm = nodes.base_kv[branches.ends[lines, 0]] ** 2 / net.sn_mva
    per_km = numbers(net.line, "r0_ohm_per_km") + 1j * numbers(net.line, "x0_ohm_per_km")
    impedance[lines] = per_km * km / parallel / ohm
    farad = 1e-9 * numbers(net.line, "c0_nf_per_km") * km * parallel
    susceptance[lines] = 2 * np.pi * net.f_hz * farad * ohm
    is_earthed = np.abs(of_transformers) > 1e-12
    impedance[branches.of("trafo")[is_earthed]] = 1 / of_transformers[is_earthed]
    return impedance, susceptance


def _source_impedance(net: pandapowerNet, nodes: Nodes) -> Complexes:
    admittance = np.zeros((len(nodes.slack), 2), complex)
    grids = net.ext_grid[net.ext_grid["in_service"]]
    rx = numbers(grids, "rx_max")
    x = VOLTAGE_FACTOR * net.sn_mva / numbers(grids, "s_sc_max_mva") / np.hypot(rx, 1)
    both = np.c_[x * (rx + 1j), x * numbers(grids, "x0x_max") * (numbers(grids, "r0x0_max") + 1j)]
    np.add.at(admittance, nodes.of_bus[net.bus.index.get_indexer(grids["bus"])], 1 / both)
    return np.divide(1, admittance, admittance * 0, where=admittance != 0)
