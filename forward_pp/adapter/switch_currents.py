"""The current in each switch that has a rating, also where `runpp` leaves it out."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import BUS_COLUMNS, end_rows, numbers, rows_named, texts
from forward_pp.adapter.ties import coupler_rows, fusing
from forward_pp.flow import tree
from forward_pp.flow.loops import loops_among
from forward_pp.flow.problem import Floats, Mask, Problem


def switch_rating_ka(net: pandapowerNet) -> Floats:
    """Infinite where there is none; converters write 0 for that."""
    rating = numbers(net.switch, "in_ka")
    return np.where(rating > 0, rating, np.inf)


def sharing_current(net: pandapowerNet) -> Mask:
    """The rated switches on a closed loop of no impedance, whose currents are unknown."""
    rated = np.isfinite(switch_rating_ka(net))
    return rated & _on_ideal_loops(net) if rated.any() else rated


def _on_ideal_loops(net: pandapowerNet) -> Mask:
    return loops_among(fusing(net), len(net.bus), coupler_rows(net))


def switch_ka(solved: pandapowerNet, wanted: Mask) -> Floats:
    """For each row of net.switch; NaN where it is not wanted or cannot be known."""
    rated = wanted & (numbers(solved.switch, "closed") > 0)
    current = np.where(rated, numbers(solved.res_switch, "i_ka"), np.nan)
    if not rated.any():
        return current
    if (ours := rated & (texts(solved.switch, "et") == "t3")).any():
        unit = rows_named(solved, "switch", "element", "trafo3w")[ours]
        at = end_rows(solved, "trafo3w")[unit] == end_rows(solved, "switch")[ours]
        sides = [numbers(solved.res_trafo3w, f"i_{side}_ka") for side in ("hv", "mv", "lv")]
        current[ours] = np.array(sides)[at.argmax(axis=1), unit]
    if (ours := rated & fusing(solved)).any():
        current[ours] = np.where(_on_ideal_loops(solved), np.nan, _fused_ka(solved))[ours]
    return current


def _fused_ka(solved: pandapowerNet) -> Floats:
    """By Kirchhoff's law, a switch between fused buses carries all that leaves beyond it."""
    leaving = np.c_[numbers(solved.res_bus, "p_mw", 0.0), numbers(solved.res_bus, "q_mvar", 0.0)]
    couplers = coupler_rows(solved)
    terminals = [("switch", "from", couplers[:, 0]), ("switch", "to", couplers[:, 1])]
    terminals += [
        (name, column.removesuffix("_bus"), rows_named(solved, name, column))
        for name in ("line", "trafo", "trafo3w", "impedance")
        for column in BUS_COLUMNS[name]
    ]
    for name, end, buses in terminals:
        results = solved[f"res_{name}"]
        power = np.c_[numbers(results, f"p_{end}_mw", 0.0), numbers(results, f"q_{end}_mvar", 0.0)]
        np.add.at(leaving, buses, power)
    none = np.zeros(len(couplers))
    flow = tree.flows(Problem(couplers, none, none, none > 0, leaving), fusing(solved))
    kv = numbers(solved.res_bus, "vm_pu") * numbers(solved.bus, "vn_kv")
    return np.hypot(*flow.T) / (np.sqrt(3) * kv[couplers[:, 0]])
