"""A net's electrical model, taken from pandapower's own conversion with every switch closed."""

from dataclasses import replace

import numpy as np
from pandapower.auxiliary import _add_auxiliary_elements, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.limits import loading_limit, supply_limit_mw, voltage_band
from forward_pp.adapter.quiet import quietly
from forward_pp.adapter.tables import Columns, numbers, rows_named, slack_gens
from forward_pp.adapter.ties import bay_buses, busbars, lines_by_service
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Branches, Complexes, Nodes

# An ideal switch becomes a lossless branch this many times stiffer than any other, so that buses
# need no fusing as switches change.
_IDEAL = 1e6
_STIFFEST = 1e2  # times the median: a branch beyond this is all but ideal itself
_SAME_LEVEL = 1.15  # a booster from 20 to 22 kV is below this ratio, and 13.8 to 11 kV above it


def convert(solved: pandapowerNet, in_service: Columns | None = None) -> tuple[Nodes, Branches]:
    """Convert a working copy on which `runpp` has been tried, and so has settled its options."""
    net = working_copy(solved, in_service)
    net._options = {**solved._options, "init_vm_pu": "flat", "init_va_degree": "flat"}
    ideal = close_everything(net)
    with quietly():
        _add_auxiliary_elements(net)
        ppc, internal = _pd2ppc(net)
        nodes = _nodes(net, solved, ppc["bus"], internal)
        branches = _branches(net, ppc, internal["internal"]["branch_is"], ideal)
        if not net._options["calculate_voltage_angles"]:
            net._options["calculate_voltage_angles"] = True
            shifts = _pd2ppc(net)[0]["branch"][:, idx_brch.SHIFT].copy()
            branches = replace(branches, shift_degree=shifts)
    return nodes, branches


def close_everything(work: pandapowerNet) -> Mask:
    """Make a branch of every tie and coupler, and mask the switches that had no impedance."""
    ideal = ~(numbers(work.switch, "z_ohm") > 0)
    work.switch = work.switch.assign(closed=True, z_ohm=np.where(ideal, 1.0, work.switch["z_ohm"]))
    if len(work.line):
        work.line["in_service"] = work.line["in_service"] | lines_by_service(work)
    return ideal


def node_numbers(work: pandapowerNet, ppc: dict, nodes: Nodes, branches: Branches) -> Ints:
    """Return our node for each bus of another conversion with everything closed."""
    node = np.zeros(len(ppc["bus"]), np.int64)
    node[ppc["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)] = branches.ends
    node[work._pd2ppc_lookups["bus"][work.bus.index.to_numpy()]] = nodes.of_bus
    return node


def _nodes(net: pandapowerNet, given: pandapowerNet, bus: Floats, internal: dict) -> Nodes:
    count, base, gen = len(bus), net.sn_mva, internal["gen"]
    gen[internal["internal"]["ref_gens"], idx_gen.PG] = 0.0  # a slack gives what is needed
    of_bus = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    at = gen[:, idx_gen.GEN_BUS].astype(np.int64)
    setpoint = np.zeros(count, complex)
    setpoint[at] = gen[:, idx_gen.VG] * np.exp(1j * np.radians(bus[at, idx_bus.VA]))
    reactive_range = np.tile([-np.inf, np.inf], (count, 1))
    if net._options["enforce_q_lims"]:
        for side, column in enumerate((idx_gen.QMIN, idx_gen.QMAX)):
            reactive_range[:, side] = np.bincount(at, gen[:, column], count) / base
    band = np.tile([-np.inf, np.inf], (count, 1))
    band[of_bus] = voltage_band(net)
    shares = dependence(bus)
    if shares.any() and "_dependence" in given:
        # pandapower gives all the buses of a busbar the shares of one of them.
        busbar = busbars(given)
        fused = np.bincount(busbar)[busbar] > 1
        as_solved = given._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
        shares[of_bus[fused]] = given["_dependence"][as_solved[fused]]
    feeding = numbers(net.ext_grid, "in_service") > 0
    infeeds = of_bus[rows_named(net, "ext_grid", "bus")[feeding]]
    angle_degree, bay = np.zeros(count), np.zeros(count, bool)
    angle_degree[infeeds] = numbers(net.ext_grid, "va_degree")[feeding]
    bay[of_bus] = bay_buses(given)
    # Slack generators on one bus share its power equally, unless an ext_grid takes it all.
    max_supply, (rows, slacks, sharing) = np.full(count, np.inf), slack_generators(given, of_bus)
    np.minimum.at(max_supply, slacks, sharing * supply_limit_mw(given)[rows])
    max_supply[infeeds] = np.inf
    return Nodes(
        of_bus=of_bus,
        bus_index=net.bus.index.to_numpy(np.int64),
        slack=bus[:, idx_bus.BUS_TYPE] == idx_bus.REF,
        setpoint=setpoint,
        demand=(bus[:, [idx_bus.PD]] + 1j * bus[:, [idx_bus.QD]]) / base,
        generation=np.bincount(at, gen[:, idx_gen.PG], count) / base,
        reactive_range=reactive_range,
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base,
        dependence=shares,
        band=band,
        max_supply=max_supply / base,
        base_kv=bus[:, idx_bus.BASE_KV].copy(),
        angle_degree=angle_degree,
        bay=bay,
    )


def dependence(bus: Floats) -> Complexes:
    """Read the parts of the demand that go with |V| and |V|², as P + jQ, from a bus matrix."""
    active, reactive = [idx_bus.CID_P, idx_bus.CZD_P], [idx_bus.CID_Q, idx_bus.CZD_Q]
    return bus[:, active] + 1j * bus[:, reactive]


def slack_generators(net: pandapowerNet, of_bus: Ints) -> tuple[Ints, Ints, Ints]:
    """Their rows in net.gen, their nodes, and how many there are at each one's node."""
    rows = np.flatnonzero(slack_gens(net))
    nodes = of_bus[rows_named(net, "gen", "bus")[rows]]
    return rows, nodes, np.bincount(nodes)[nodes]


def _branches(net: pandapowerNet, ppc: dict, usable: Mask, ideal_switch: Mask) -> Branches:
    branch, count = ppc["branch"], len(ppc["branch"])
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
    table, row = np.empty(count, object), np.zeros(count, np.int64)
    counted, by_power, ideal = np.zeros((count, 2), bool), *np.zeros((2, count), bool)
    rating, limit = np.full((count, 2), np.inf), np.ones(count)
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        span = slice(first, last)
        table[span], row[span] = name, np.arange(last - first) % len(net[name])
        counted[span] = name in ("line", "trafo", "impedance")
        if name == "switch":
            row[span] = np.flatnonzero(net._impedance_bb_switches)
            ideal[span] = ideal_switch[row[span]]
            counted[span] = ~ideal[span, None]
        if name in ("line", "trafo", "trafo3w"):
            by_power[span] = name != "line" and net._options["trafo_loading"] == "power"
            base_kv = ppc["bus"][ends[span], idx_bus.BASE_KV]
            rating[span] = rating_mva(net, name, None if by_power[first] else base_kv) / net.sn_mva
            limit[span] = loading_limit(net, name)[row[span]] / 100
        if name == "trafo3w":
            counted[span] = np.isfinite(rating[span])

    impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    if (broken := np.flatnonzero(usable & ~(np.abs(impedance) > 0))).size:
        names = [f"{table[edge]} {net[table[edge]].index[row[edge]]}" for edge in broken]
        raise InputError(f"{abridged(names)}: the impedance is zero or not a number")
    own, mutual, open_ended = np.zeros((3, count, 2), complex)
    to_to, from_from, from_to, to_from = branch_vectors(branch[usable], usable.sum())
    own[usable], mutual[usable] = np.c_[from_from, to_to], np.c_[from_to, to_from]
    if not net._options["neglect_open_switch_branches"]:
        open_ended[usable] = (own - mutual * mutual[:, ::-1] / own[:, ::-1])[usable]
        open_ended[np.abs(open_ended) < 1e-13 * np.abs(own)] = (
            0  # rounding, where nothing is charged
        )
    admittances = np.abs(own[usable & ~ideal]) if (usable & ~ideal).any() else np.ones(1)
    stiffest = max(min(admittances.max(), _STIFFEST * np.median(admittances)), 1.0)
    own[ideal] = -1j * _IDEAL * stiffest
    mutual[ideal] = -own[ideal]
    level_kv = ppc["bus"][ends, idx_bus.BASE_KV]
    return Branches(
        table=table,
        row=row,
        ends=ends,
        usable=usable,
        resistance=np.where(ideal | ~usable, 0.0, np.maximum(impedance.real, 0.0)),
        shift_degree=branch[:, idx_brch.SHIFT].copy(),  # a view would keep the whole matrix
        ideal=ideal,
        is_regulator=(table == "trafo")
        & (level_kv.max(axis=1) < _SAME_LEVEL * level_kv.min(axis=1)),
        stiffest=float(stiffest),
        own=own,
        mutual=mutual,
        open_ended=open_ended,
        counted=counted,
        rating=np.where(np.isnan(rating), np.inf, rating),
        by_power=by_power,
        limit=limit,
    )


def rating_mva(net: pandapowerNet, name: str, base_kv: Floats | None) -> Floats:
    """Return each end's rating as `runpp` counts it: at the base voltage, or as plain power."""

    def column(column_name: str) -> Floats:
        return numbers(net[name], column_name)[:, None]

    if name == "line":
        return np.sqrt(3) * column("max_i_ka") * column("df") * column("parallel") * base_kv
    if name == "trafo":
        power = np.tile(column("sn_mva") * column("df") * column("parallel"), 2)
        rated_kv = np.hstack([column("vn_hv_kv"), column("vn_lv_kv")])
    else:
        windings = ("hv", "mv", "lv")
        power = np.tile(np.vstack([column(f"sn_{winding}_mva") for winding in windings]), 2)
        rated_kv = np.vstack([column(f"vn_{winding}_kv") for winding in windings])
        units = len(net.trafo3w)
        power[:units, 1] = power[units:, 0] = np.inf  # the ends at the star point
    return power if base_kv is None else power * base_kv / rated_kv
