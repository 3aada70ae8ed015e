"""Read the units, costs and limits from the matrices that pandapower builds for its own OPF."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import RATE_A
from pandapower.pypower.idx_bus import PD, QD, VMAX, VMIN
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, PW_LINEAR
from pandapower.pypower.idx_gen import GEN_BUS, PMAX, PMIN, QMAX, QMIN

from forward_pp.adapter.conversion import close_everything, node_numbers
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.opf.dispatch import FLEXIBLE
from forward_pp.adapter.opf.solver import prepared, refusals_explained, set_opf_options
from forward_pp.adapter.powers import CURTAILED
from forward_pp.adapter.tables import Columns, names, numbers
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.market import Costs, DcLines, Market
from forward_pp.model.network import WATT

NO_LIMIT_MVA = 1e8  # pandapower fills in ten times this for a limit that is not given
HELD_BACK = 1e-3  # of its power: a unit that is short by less is not listed as curtailed
CONSUMING = ("load", "storage", "dcline")  # their results are positive where they draw power


def read_market(grid: Grid, options: Mapping[str, Any]) -> Market:
    """The search then reads each cost and limit just as the OPF that has the last word does."""
    nodes, reached = grid.nodes, grid.reached(grid.switching.closable)
    net, base = prepared(grid.inputs, reached[nodes.of_bus], "runpp"), grid.net.sn_mva
    close_everything(net)
    with refusals_explained():
        set_opf_options(net, {**options, "init": "flat", "check_connectivity": True})
        _add_auxiliary_elements(net)
        whole, matrices = _pd2ppc(net)
        net["_ppc_opf"] = matrices

    node = node_numbers(net, whole, nodes, grid.branches)
    bus, gen, live = matrices["bus"], matrices["gen"], node[: len(matrices["bus"])]
    demand, band = np.zeros(len(reached), complex), np.tile([0.0, np.inf], (len(reached), 1))
    demand[live], band[live] = (bus[:, PD] + 1j * bus[:, QD]) / base, bus[:, [VMIN, VMAX]]
    rating = np.zeros(len(grid.branches.row))
    rating[matrices["internal"]["branch_is"]] = matrices["branch"][:, RATE_A].real / base

    at = node[gen[:, GEN_BUS].astype(np.int64)]
    is_slack = np.isin(np.arange(len(gen)), matrices["internal"]["ref_gens"])
    kept = np.flatnonzero(reached[at])
    table, row = _elements(net, len(grid.inputs.gen))
    table, row = table[kept], row[kept]
    limits = np.vstack([gen[kept][:, [PMIN, PMAX]], gen[kept][:, [QMIN, QMAX]]])
    return Market(
        table=table,
        row=row,
        node=at[kept],
        is_slack=is_slack[kept],
        limits=np.where(np.abs(limits) < NO_LIMIT_MVA, limits / base, [-np.inf, np.inf]),
        costs=_costs(matrices["gencost"], 2 * len(gen), base).take(np.r_[kept, kept + len(gen)]),
        dc_lines=_dc_lines(net, table, row),
        demand=demand * reached,
        band=band,
        rating=np.where(rating > 0, rating, np.inf),
    )


def _elements(net: pandapowerNet, gens: int) -> tuple[np.ndarray, Ints]:
    """Name each unit's table and row. Row 2·k of "dcline" is the far end of that table's row k."""
    parts = [
        (name.removesuffix("_controllable"), row)
        for name in net._gen_order
        for row in np.flatnonzero(net._is_elements[name]).tolist()
    ]
    table, row = np.array([name for name, _ in parts], object), np.array([at for _, at in parts])
    is_added = (table == "gen") & (row >= gens)
    return np.where(is_added, "dcline", table), row - gens * is_added


def _dc_lines(net: pandapowerNet, table: np.ndarray, row: Ints) -> DcLines:
    ends = np.flatnonzero(table == "dcline")
    first = ends[:-1][(row[ends[:-1]] % 2 == 0) & (np.diff(row[ends]) == 1)]
    percent, mw = (numbers(net.dcline, one)[row[first] // 2] for one in ("loss_percent", "loss_mw"))
    return DcLines(np.c_[first, first + 1], 1 + percent / 100, mw / net.sn_mva)


def _costs(matrix: Floats, powers: int, base_mva: float) -> Costs:
    """The matrix has a row for each active power, and for each reactive one if any has a cost."""
    quadratic = np.zeros(powers)
    slopes, intercepts = np.zeros((2, powers, max(int(matrix[:, NCOST].max()) - 1, 1)))
    for power, entry in enumerate(matrix):
        count, values = int(entry[NCOST]), entry[COST:]
        if entry[MODEL] == PW_LINEAR:
            x, y = values[: 2 * count].reshape(-1, 2).T
            slope = np.diff(y) / np.where(np.diff(x) != 0, np.diff(x), np.inf)
            line = np.minimum(np.arange(slopes.shape[1]), count - 2)
            slopes[power], intercepts[power] = slope[line], (y[:-1] - slope * x[:-1])[line]
        else:
            terms = np.pad(values[:count], (3 - count, 0))
            quadratic[power], slopes[power], intercepts[power] = terms
    return Costs(quadratic * base_mva**2, slopes * base_mva, intercepts)


def dispatch_in(solved: pandapowerNet, market: Market) -> Floats:
    """Read the units' powers from the results of a power flow or an OPF."""
    power = np.zeros((2, len(market.node)))
    for name in {*market.table} - {"xward"}:
        own, results = market.table == name, solved[f"res_{name}"]
        for values, (letter, unit) in zip(power, (("p", "mw"), ("q", "mvar")), strict=True):
            ends = ("_to", "_from") if name == "dcline" else ("",)
            found = np.transpose([numbers(results, f"{letter}{end}_{unit}", 0.0) for end in ends])
            values[own] = found.ravel()[market.row[own]] * (-1 if name in CONSUMING else 1)
    return power.ravel() / solved.sn_mva


def as_columns(net: pandapowerNet, market: Market, dispatch: Floats, vm_pu: Floats) -> Columns:
    """Return the set points with which `runpp` repeats a dispatch, but for any dc lines."""
    columns: dict[tuple[str, str], Any] = {}
    active, reactive = dispatch.reshape(2, -1) * net.sn_mva
    for name in {*market.table} - {"xward", "dcline"}:
        own, sign = market.table == name, -1 if name in CONSUMING else 1
        values = {"p_mw": sign * active, "q_mvar": sign * reactive, "vm_pu": vm_pu[market.node]}
        for column, value in {**values, "scaling": np.ones(len(own))}.items():
            if column in net[name]:
                columns[name, column] = numbers(net[name], column).copy()
                columns[name, column][market.row[own]] = value[own]
    return columns


def held_back(solved: pandapowerNet, market: Market, wanted: Floats, held: Floats) -> pd.DataFrame:
    """Build `Result.curtailed` from the search's dispatch without the grid's limits, and with them.

    The OPF's own result says what each of those units is allowed.
    """
    sign = np.where(np.isin(market.table, CONSUMING), -1, 1) * solved.sn_mva
    wanted_mw, held_mw, allowed_mw = (
        sign * one[: len(sign)] for one in (wanted, held, dispatch_in(solved, market))
    )
    is_short = (wanted_mw - held_mw) * np.sign(wanted_mw) > HELD_BACK * np.abs(wanted_mw) + WATT
    is_short &= np.abs(wanted_mw) > WATT
    # Only the grid would stop a unit that has no limit of its own, so its shortfall means nothing.
    is_short &= np.isfinite(
        market.limits[np.arange(len(sign)), (wanted[: len(sign)] > 0).astype(int)]
    )
    rows = []
    for unit in np.flatnonzero(is_short & ~market.is_slack & np.isin(market.table, FLEXIBLE)):
        name, row = market.table[unit], market.row[unit]
        most, mw = wanted_mw[unit], allowed_mw[unit]
        element = name, solved[name].index[row], *names(solved, name, np.array([row]))
        rows.append((*element, most, mw, abs(most - mw), mw / most, mw / most))
    return pd.DataFrame(rows, columns=list(CURTAILED)).astype(CURTAILED)
