"""The current in each switch, its rating, and the current at which its relay or fuse acts."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import (
    BUS_COLUMNS,
    end_rows,
    numbers,
    rows_named,
    switch_types,
    texts,
)
from forward_pp.adapter.ties import coupler_rows, fusing
from forward_pp.flow import tree
from forward_pp.flow.loops import loops_among
from forward_pp.flow.problem import Floats, Ints, Mask, Problem

# The current at which one of pandapower's relays or fuses starts to act, and its unit in kA.
PICK_UPS = {"I_g": 1.0, "I_gg": 1.0, "I_s": 1.0, "rated_i_a": 1e-3, "i_start_a": 1e-3}


def switch_rating_ka(net: pandapowerNet) -> Floats:
    """Return each switch's rating, or infinity if it has none. Converters write 0 for that."""
    rating = numbers(net.switch, "in_ka")
    return np.where(rating > 0, rating, np.inf)


def sharing_current(net: pandapowerNet) -> Mask:
    """Mask the rated switches on a closed loop of no impedance, whose currents are unknown."""
    rated = np.isfinite(switch_rating_ka(net))
    return rated & _on_ideal_loops(net) if rated.any() else rated


def _on_ideal_loops(net: pandapowerNet) -> Mask:
    return loops_among(fusing(net), len(net.bus), coupler_rows(net))


def switch_ka(solved: pandapowerNet, wanted: Mask) -> Floats:
    """Return the current in each switch; NaN where it is not wanted or cannot be known."""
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


def is_breaker_or_fuse(kinds: np.ndarray) -> Mask:
    """pandapower's relays take types such as "CB_DTOC"."""
    return np.char.startswith(kinds, "CB") | (kinds == "FUSE")


def clears_faults(net: pandapowerNet) -> Mask:
    """Mask the switches that clear faults, going by net.protection or else by their type."""
    clears, (_, rows, in_service) = is_breaker_or_fuse(switch_types(net)), _devices(net)
    clears[rows] = False
    clears[rows[in_service]] = True
    return clears


def pick_up_ka(net: pandapowerNet) -> Floats:
    """Return each switch's lowest setting: NaN without a relay, infinite if none can be read."""
    lowest, (devices, rows, in_service) = np.full(len(net.switch), np.nan), _devices(net)
    for device, row in zip(devices[in_service], rows[in_service], strict=True):
        settings = (
            float(value * unit)
            for name, unit in PICK_UPS.items()
            if isinstance(value := getattr(device, name, None), int | float | np.number)
            and value > 0
        )
        lowest[row] = np.fmin(lowest[row], min(settings, default=np.inf))
    return lowest


def _devices(net: pandapowerNet) -> tuple[np.ndarray, Ints, Mask]:
    """Return the relays and fuses, their switches' rows, and whether each is in service."""
    table = net.get("protection")
    if not (isinstance(table, pd.DataFrame) and len(table)):
        return np.empty(0, object), np.empty(0, np.int64), np.empty(0, bool)
    devices = texts(table, "object")
    rows = net.switch.index.get_indexer([getattr(one, "switch_index", -1) for one in devices])
    known = rows >= 0
    return devices[known], rows[known], numbers(table, "in_service", 1.0)[known] > 0
