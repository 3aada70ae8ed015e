"""A MATPOWER case as a pandapower net with the same power flow.

pandapower's from_ppc converts buses, lines, generators and costs. Transformers are built here,
because from_ppc puts a low-voltage tap on the wrong side, turns charging into magnetising
current, and makes a transformer of nominal ratio an impedance without rating or status.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import NDArray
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
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, NONE, PQ, PV, REF, VMAX
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, VG

from forward_pp._errors import ForwardError
from forward_pp.files.matpower_checks import (
    Table,
    at_isolated_bus,
    checked_case,
    column,
    is_live,
)

# from_ppc's stand-in for "unlimited". Infinity would not survive pandapower's JSON.
_UNLIMITED = 99999.0


def net_from_case(fields: Mapping[str, Any], notes: list[str]) -> pp.pandapowerNet:
    """Buses are indexed by their numbers in the file; lines and transformers keep its order."""
    case = checked_case(fields, notes)
    bus, branch, conductance = case["bus"], case["branch"], case["branch_g"]
    bus[bus[:, VMAX] == 0, VMAX] = np.inf
    branch[branch[:, TAP] == 0, TAP] = 1
    branch[~np.isfinite(branch[:, RATE_A]), RATE_A] = 0
    case.setdefault("bus_name", [f"{number:.0f}" for number in bus[:, BUS_I]])
    # An isolated bus takes all that touches it out of service.
    isolated, stranded = bus[:, BUS_TYPE] == NONE, at_isolated_bus(case, "branch")
    branch[stranded, BR_STATUS] = 0
    _settle_generators(case)
    # from_ppc has no place for a generator at a bus of type 4.
    as_load_buses = bus.copy()
    as_load_buses[isolated, BUS_TYPE] = PQ

    kv = pd.Series(bus[:, BASE_KV], index=bus[:, BUS_I])
    same_level = kv[branch[:, F_BUS]].to_numpy() == kv[branch[:, T_BUS]].to_numpy()
    is_line = same_level & (branch[:, TAP] == 1) & (branch[:, SHIFT] == 0)
    # from_ppc halves the conductance of lines, although pandapower's own export gives it whole.
    lines = {"branch": branch[is_line], "branch_g": 2 * conductance[is_line]}
    net = _convert(case | lines | {"bus": as_load_buses}, notes)
    del net["_from_ppc_lookups"]
    net.bus["max_vm_pu"] = net.bus["max_vm_pu"].replace(np.inf, np.nan)
    net.bus["in_service"] = ~isolated
    for table in (net.load, net.sgen, net.shunt):
        table.loc[table.bus.isin(net.bus.index[isolated]), "in_service"] = False
    _lock(net.line, stranded[is_line])
    if not is_line.all():
        _add_transformers(net, branch[~is_line], conductance[~is_line])
    if len(case["switch"]):
        _add_switches(net, case)
    if len(case["storage"]):
        _add_storage(net, case)
    return net


def _lock(table: pd.DataFrame, rows: NDArray[np.bool_]) -> None:
    """Keep these rows from passing for ties, and leave the others to the usual rules."""
    if rows.any():
        table["switchable"] = pd.array(np.where(rows, False, pd.NA), dtype="boolean")


def _add_switches(net: pp.pandapowerNet, case: dict[str, Any]) -> None:
    start, end = (column(case, "switch", name).astype(int) for name in ("fbus", "tbus"))
    live, mva = is_live(case, "switch"), column(case, "switch", "thermal_rating")
    in_ka = mva / (np.sqrt(3) * net.bus.vn_kv[start].to_numpy())
    pp.create_switches(
        net,
        start,
        end,
        et="b",
        closed=live & (column(case, "switch", "state") == 1),
        in_ka=np.where((mva > 0) & np.isfinite(mva), in_ka, np.nan),
    )
    _lock(net.switch, ~live)  # pandapower's switches cannot be out of service


def _add_storage(net: pp.pandapowerNet, case: dict[str, Any]) -> None:
    """PowerModels, like pandapower, counts charging as positive."""
    pp.create_storages(
        net,
        column(case, "storage", "bus").astype(int),
        p_mw=column(case, "storage", "ps"),
        q_mvar=column(case, "storage", "qs"),
        max_e_mwh=column(case, "storage", "energy_rating"),
        in_service=is_live(case, "storage"),
    )


def _settle_generators(case: dict[str, Any]) -> None:
    """Make from_ppc, which gives a bus's role to its first generator, choose as MATPOWER does."""
    bus, gen = case["bus"], case["gen"]
    gen[at_isolated_bus(case, "gen"), GEN_STATUS] = 0
    running = gen[:, GEN_STATUS] > 0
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
    case["gen"] = gen[order]
    if "gencost" in case:
        rows = np.r_[order, order + len(gen)]  # reactive costs, if any, follow the active ones
        case["gencost"] = case["gencost"][rows[rows < len(case["gencost"])]]


def _convert(case: dict[str, Any], notes: list[str]) -> pp.pandapowerNet:
    try:
        return from_ppc(case)
    except (ValueError, IndexError) as error:
        if "gencost" not in case:
            raise
        net = from_ppc({name: value for name, value in case.items() if name != "gencost"})
        notes.append(
            f"pandapower cannot hold its gencost ({error}), so the net has no costs. "
            "Only an optimal power flow needs them."
        )
        return net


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
