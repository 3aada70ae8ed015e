"""A MATPOWER case as a pandapower net with the same power flow.

pandapower's from_ppc converts buses, lines, generators and costs. Transformers are built here,
because from_ppc puts a low-voltage tap on the wrong side, turns charging into magnetising
current, and makes a transformer of nominal ratio an impedance without rating or status.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import (
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    RATE_A,
    SHIFT,
    T_BUS,
    TAP,
)
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, NONE, PV, REF, VMAX
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, VG

from forward_pp._errors import ForwardError
from forward_pp.grid.files.matpower_checks import Table, checked_case

# from_ppc's stand-in for "unlimited". Infinity would not survive pandapower's JSON.
_UNLIMITED = 99999.0


def net_from_case(fields: Mapping[str, Any]) -> pp.pandapowerNet:
    """Buses are indexed by their numbers in the file; lines and transformers keep its order."""
    case = checked_case(fields)
    bus, branch, conductance = case["bus"], case["branch"], case["branch_g"]
    # Cases wholly in per unit give no voltage, and any base yields the same per-unit results.
    bus[bus[:, BASE_KV] == 0, BASE_KV] = bus[:, BASE_KV].max() or 1.0
    bus[bus[:, VMAX] == 0, VMAX] = np.inf
    branch[branch[:, TAP] == 0, TAP] = 1
    branch[~np.isfinite(branch[:, RATE_A]), RATE_A] = 0
    case.setdefault("bus_name", [f"{number:.0f}" for number in bus[:, BUS_I]])
    _settle_generators(case)

    kv = pd.Series(bus[:, BASE_KV], index=bus[:, BUS_I])
    same_level = kv[branch[:, F_BUS]].to_numpy() == kv[branch[:, T_BUS]].to_numpy()
    is_line = same_level & (branch[:, TAP] == 1) & (branch[:, SHIFT] == 0)
    # from_ppc halves the conductance of lines, although pandapower's own export gives it whole.
    net = _convert(case | {"branch": branch[is_line], "branch_g": 2 * conductance[is_line]})
    del net["_from_ppc_lookups"]
    net.bus["max_vm_pu"] = net.bus["max_vm_pu"].replace(np.inf, np.nan)
    if not is_line.all():
        _add_transformers(net, branch[~is_line], conductance[~is_line])
    return net


def _settle_generators(case: dict[str, Any]) -> None:
    """Make from_ppc, which gives a bus's role to its first generator, choose as MATPOWER does."""
    bus, gen = case["bus"], case["gen"]
    at_isolated_bus = np.isin(gen[:, GEN_BUS], bus[bus[:, BUS_TYPE] == NONE, BUS_I])
    running = (gen[:, GEN_STATUS] > 0) & ~at_isolated_bus
    has_generator = np.isin(bus[:, BUS_I], gen[running, GEN_BUS])
    if not (has_generator & (bus[:, BUS_TYPE] == REF)).any():
        candidates = np.flatnonzero(has_generator & (bus[:, BUS_TYPE] == PV))
        if not candidates.size:
            raise ForwardError("there is no slack: no bus of type 3 has a generator in service")
        bus[candidates[0], BUS_TYPE] = REF
    set_point = dict(gen[running][:, [GEN_BUS, VG]].tolist())  # the last one at a bus wins
    gen[running, VG] = [set_point[number] for number in gen[running, GEN_BUS]]

    leads = ~pd.Series(gen[:, GEN_BUS]).duplicated().to_numpy()
    blocks = leads & ~running & np.isin(gen[:, GEN_BUS], gen[running, GEN_BUS])
    order = np.argsort(np.isin(gen[:, GEN_BUS], gen[blocks, GEN_BUS]) & ~running, kind="stable")
    order = order[~at_isolated_bus[order]]
    case["gen"] = gen[order]
    if "gencost" in case:
        rows = np.r_[order, order + len(gen)]  # reactive costs, if any, follow the active ones
        case["gencost"] = case["gencost"][rows[rows < len(case["gencost"])]]


def _convert(case: dict[str, Any]) -> pp.pandapowerNet:
    try:
        return _from_ppc(case)
    except (ValueError, IndexError):
        if "gencost" not in case:
            raise
    net = _from_ppc({name: value for name, value in case.items() if name != "gencost"})
    warnings.warn(
        "pandapower cannot hold this case's gencost, so the net has no costs. "
        "Only an optimal power flow needs them.",
        stacklevel=2,
    )
    return net


def _from_ppc(case: dict[str, Any]) -> pp.pandapowerNet:
    with warnings.catch_warnings():
        # About from_ppc's use of pandas, which nobody who reads a file can act on.
        warnings.simplefilter("ignore", FutureWarning)
        return from_ppc(case)


def _add_transformers(net: pp.pandapowerNet, branch: Table, conductance: Table) -> None:
    """MATPOWER's branch is an ideal transformer at its from end, followed by a pi section."""
    start, end = branch[:, F_BUS].astype(int), branch[:, T_BUS].astype(int)
    start_kv, end_kv = net.bus.vn_kv[start].to_numpy(), net.bus.vn_kv[end].to_numpy()
    steps_down = start_kv >= end_kv
    winding_kv = start_kv * branch[:, TAP]
    rating = np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], _UNLIMITED)
    to_percent = 100 * rating / net.sn_mva
    r, x = branch[:, BR_R], branch[:, BR_X]
    in_service = branch[:, BR_STATUS] != 0
    pp.create_transformers_from_parameters(
        net,
        hv_buses=np.where(steps_down, start, end),
        lv_buses=np.where(steps_down, end, start),
        sn_mva=rating,
        vn_hv_kv=np.where(steps_down, winding_kv, end_kv),
        vn_lv_kv=np.where(steps_down, end_kv, winding_kv),
        vkr_percent=r * to_percent,
        vk_percent=np.copysign(np.hypot(r, x), x) * to_percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(steps_down, 1, -1) * branch[:, SHIFT],
        in_service=in_service,
        max_loading_percent=100.0,
    )
    # pandapower's transformer has no pi section with charging, so the two legs become shunts.
    leg_mva = (conductance - 1j * branch[:, BR_B]) * net.sn_mva / 2
    has_legs = leg_mva != 0
    if has_legs.any():
        legs = np.r_[(leg_mva / branch[:, TAP] ** 2)[has_legs], leg_mva[has_legs]]
        pp.create_shunts(
            net,
            np.r_[start[has_legs], end[has_legs]],
            p_mw=legs.real,
            q_mvar=legs.imag,
            name="transformer shunt",
            in_service=np.tile(in_service[has_legs], 2),
        )
