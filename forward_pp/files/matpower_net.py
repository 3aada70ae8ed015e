"""Convert a MATPOWER case to a pandapower net with the same power flow.

pandapower's from_ppc converts buses, lines, generators and costs. Transformers are built here,
because from_ppc puts a low-voltage tap on the wrong side, turns charging into magnetising
current, and makes a transformer of nominal ratio an impedance without rating or status.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_bus import NONE, PQ, PV, REF

from forward_pp._errors import InputError
from forward_pp.files.matpower_checks import at_isolated_bus, checked_case

# from_ppc uses this for "unlimited". Infinity would not survive pandapower's JSON.
_UNLIMITED = 99999.0


def net_from_case(fields: Mapping[str, Any], notes: list[str]) -> pp.pandapowerNet:
    """Build the net, with the file's bus numbers as its index and the file's order of branches."""
    case = checked_case(fields, notes)
    bus, branch = case["bus"], case["branch"]
    bus.loc[bus.Vmax == 0, "Vmax"] = np.inf
    branch.loc[branch.ratio == 0, "ratio"] = 1
    branch.loc[~np.isfinite(branch.rateA), "rateA"] = 0
    case.setdefault("bus_name", [f"{number:.0f}" for number in bus.bus_i])
    _settle_generators(case)

    kv = bus.set_index("bus_i").baseKV
    same_level = branch.fbus.map(kv) == branch.tbus.map(kv)
    is_line = (same_level & (branch.ratio == 1) & (branch.angle == 0)).to_numpy()
    matrices = {
        # from_ppc has no place for a generator at an isolated bus.
        "bus": bus.replace({"type": {NONE: PQ}}).to_numpy(copy=True),
        "gen": case["gen"].to_numpy(copy=True),
        "branch": branch[is_line].to_numpy(copy=True),
        # It halves the conductance of lines, although pandapower's own export gives it whole.
        "branch_g": 2 * case["branch_g"][is_line],
    }
    net = _convert(case | matrices, notes)
    del net["_from_ppc_lookups"]
    net.bus["max_vm_pu"] = net.bus["max_vm_pu"].replace(np.inf, np.nan)
    net.bus["in_service"] = (bus.type != NONE).to_numpy()
    for table in (net.load, net.sgen, net.shunt):
        table.loc[table.bus.isin(net.bus.index[~net.bus.in_service]), "in_service"] = False
    _lock(net.line, at_isolated_bus(branch[is_line], bus))
    if not is_line.all():
        _add_transformers(net, branch.assign(g=case["branch_g"])[~is_line])
    if len(case["switch"]):
        _add_switches(net, case["switch"])
    if len(case["storage"]):
        _add_storage(net, case["storage"])
    return net


def _lock(table: pd.DataFrame, rows: pd.Series) -> None:
    """Mark these rows as not switchable, so that they are not taken for ties."""
    if rows.any():
        table["switchable"] = pd.array(np.where(rows, False, pd.NA), dtype="boolean")


def _add_switches(net: pp.pandapowerNet, switch: pd.DataFrame) -> None:
    start, end = switch.fbus.to_numpy(int), switch.tbus.to_numpy(int)
    mva = switch.thermal_rating.to_numpy()
    in_ka = mva / (np.sqrt(3) * net.bus.vn_kv[start].to_numpy())
    in_ka = np.where((mva > 0) & np.isfinite(mva), in_ka, np.nan)
    closed = ((switch.status != 0) & (switch.state == 1)).to_numpy()
    pp.create_switches(net, start, end, et="b", closed=closed, in_ka=in_ka)
    _lock(net.switch, switch.status == 0)  # pandapower's switches cannot be out of service


def _add_storage(net: pp.pandapowerNet, storage: pd.DataFrame) -> None:
    """Add the units as they stand: PowerModels, like pandapower, counts charging as positive."""
    pp.create_storages(
        net,
        storage.bus.to_numpy(int),
        p_mw=storage.ps.to_numpy(),
        q_mvar=storage.qs.to_numpy(),
        max_e_mwh=storage.energy_rating.to_numpy(),
        in_service=storage.status.to_numpy(bool),
    )


def _settle_generators(case: dict[str, Any]) -> None:
    """Make from_ppc, which gives a bus's role to its first generator, choose as MATPOWER does."""
    bus, gen = case["bus"], case["gen"]
    running = gen.status > 0
    has_generator = bus.bus_i.isin(gen.bus[running])
    if not (has_generator & (bus.type == REF)).any():
        candidates = bus.index[has_generator & (bus.type == PV)]
        if candidates.empty:
            raise InputError("there is no slack: no bus of type 3 has a generator in service")
        bus.loc[candidates[0], "type"] = REF
    gen.loc[running, "Vg"] = gen[running].groupby("bus").Vg.transform("last")

    blocks = ~gen.bus.duplicated() & ~running & gen.bus.isin(gen.bus[running])
    order = np.argsort((gen.bus.isin(gen.bus[blocks]) & ~running).to_numpy(), kind="stable")
    case["gen"] = gen.iloc[order]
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
            f"pandapower cannot convert the gencost table ({error}), so the net has no costs. Only "
            "an optimal power flow needs them."
        )
        return net


def _add_transformers(net: pp.pandapowerNet, branch: pd.DataFrame) -> None:
    """Add each branch as in MATPOWER: an ideal transformer at its from end, then a pi section."""
    start, end = branch.fbus.to_numpy(int), branch.tbus.to_numpy(int)
    r, x, g, b, ratio, angle = branch[["r", "x", "g", "b", "ratio", "angle"]].to_numpy().T
    start_kv, end_kv = net.bus.vn_kv[start].to_numpy(), net.bus.vn_kv[end].to_numpy()
    steps_down = start_kv >= end_kv
    winding_kv = start_kv * ratio
    rating = np.where(branch.rateA > 0, branch.rateA, _UNLIMITED)
    to_percent = 100 * rating / net.sn_mva
    in_service = branch.status.to_numpy(bool)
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
        shift_degree=np.where(steps_down, 1, -1) * angle,
        in_service=in_service,
        max_loading_percent=100.0,
    )
    # pandapower's transformer has no pi section with charging, so the two legs become shunts.
    leg_mva = (g - 1j * b) * net.sn_mva / 2
    has_legs = leg_mva != 0
    if has_legs.any():
        legs = np.r_[(leg_mva / ratio**2)[has_legs], leg_mva[has_legs]]
        pp.create_shunts(
            net,
            np.r_[start[has_legs], end[has_legs]],
            p_mw=legs.real,
            q_mvar=legs.imag,
            name="transformer shunt",
            in_service=np.tile(in_service[has_legs], 2),
        )
