"""Make the limits in pandapower's OPF matrices those by which `runpp`'s results are judged."""

from typing import Any, Literal

import numpy as np
from pandapower.auxiliary import pandapowerNet
from pandapower.pypower.idx_brch import F_BUS, RATE_A, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, PD, QD, VM, VMAX, VMIN

from forward_pp.adapter.conversion import rating_mva
from forward_pp.adapter.limits import NO_BAND, RATED, voltage_band
from forward_pp.adapter.powers import power_mva
from forward_pp.adapter.switch_currents import switch_rating_ka
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats

Rules = Literal["runpp", "pandapower", "costs alone"]  # whose limits an OPF holds


class CorrectedNet(pandapowerNet):
    """No table sets these limits, so they are mended as pandapower files its matrices in the net.

    `_trafo_loading` is `runpp`'s option, and `_rules` holds one of `Rules`.
    """

    def __setitem__(self, name: str, value: Any) -> None:
        if name == "_ppc_opf":
            self._options["trafo_loading"] = self["_trafo_loading"]
            _set_bands(self, value["bus"])
            _add_asymmetric_powers(self, value["bus"])
            if self["_rules"] != "pandapower":
                _hold_xwards(self, value["bus"])
                rated = self["_rules"] == "runpp"
                value["branch"][:, RATE_A] = _ratings(self, value) if rated else 0.0
        super().__setitem__(name, value)


def _set_bands(net: pandapowerNet, bus: Floats) -> None:
    node = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    supplied = (node >= 0) & (node < len(bus))
    # pandapower limits its own nodes too: behind open switches, and at star points.
    auxiliary = np.setdiff1d(np.arange(len(bus)), node)
    bus[auxiliary, VMIN], bus[auxiliary, VMAX] = NO_BAND
    # It holds the band of only one of fused buses, and lets a gen's own band replace its bus's.
    low, high, band = bus[:, VMIN].copy(), bus[:, VMAX].copy(), voltage_band(net)[supplied]
    np.maximum.at(low, node[supplied], band[:, 0])
    np.minimum.at(high, node[supplied], band[:, 1])
    possible = low <= high  # a source's set point stays, even outside the band
    bus[possible, VMIN], bus[possible, VMAX] = low[possible], high[possible]


def _add_asymmetric_powers(net: pandapowerNet, bus: Floats) -> None:
    """`runpp` takes the sum of their phases, but pandapower's OPF leaves them out."""
    for name, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        node = net._pd2ppc_lookups["bus"][numbers(net[name], "bus").astype(np.int64)]
        counts = (numbers(net[name], "in_service") > 0) & (node >= 0) & (node < len(bus))
        demand = sign * power_mva(net, name, {})[counts]
        np.add.at(bus[:, PD], node[counts], demand.real)
        np.add.at(bus[:, QD], node[counts], demand.imag)


def _hold_xwards(net: pandapowerNet, bus: Floats) -> None:
    """pandapower would let the OPF choose the voltage inside an xward."""
    if len(net.xward):
        lookups = net._pd2ppc_lookups
        inner = lookups["bus"][lookups["aux"]["xward"]]
        on = net._is_elements["xward"] & (inner < len(bus))
        for column, side in ((VMIN, -1), (VMAX, 1)):
            bus[inner[on], column] = numbers(net.xward, "vm_pu")[on] + side * net._options["delta"]


def _ratings(net: pandapowerNet, matrices: dict[str, Any]) -> Floats:
    """Return the current allowed at each end of each branch, in MVA at base voltage, or 0."""
    branch, in_use = matrices["branch"], matrices["internal"]["branch_is"]
    ends = matrices["bus"][branch[:, [F_BUS, T_BUS]].real.astype(np.int64)]
    base_kv, vm_pu = np.ones((2, len(in_use), 2))
    base_kv[in_use], vm_pu[in_use] = ends[..., BASE_KV], np.nan_to_num(ends[..., VM], nan=1.0)
    allowed = np.sqrt(3) * _switch_ratings_ka(net, len(in_use)) * base_kv
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        span = slice(first, last)
        if name in RATED:
            own = _end_ratings(net, name, base_kv[span], vm_pu[span])
            allowed[span] = np.fmin(allowed[span], own)
        elif name == "impedance":  # pandapower's own rule
            allowed[span] = numbers(net.impedance, "sn_mva")[:, None]
    # The second end carries `ratio` times the first's current, and the larger meets the limit.
    ratio = np.where(branch[:, TAP].real > 0, branch[:, TAP].real, 1.0)
    at_second = np.minimum(ratio * allowed[in_use, 0], allowed[in_use, 1])
    return np.nan_to_num(np.maximum(at_second, at_second / ratio), posinf=0.0).clip(min=0.0)


def _end_ratings(net: pandapowerNet, name: str, base_kv: Floats, vm_pu: Floats) -> Floats:
    """Not finite where an end has no rating, or its element no `max_loading_percent`."""
    by_power = name != "line" and net["_trafo_loading"] == "power"
    mva = rating_mva(net, name, None) / vm_pu if by_power else rating_mva(net, name, base_kv)
    return mva * np.resize(numbers(net[name], "max_loading_percent"), len(mva))[:, None] / 100


def _switch_ratings_ka(net: pandapowerNet, branches: int) -> Floats:
    """Return the ratings of the closed switches at each branch end, where `runpp` has a current."""
    switch, spans = net.switch, net._pd2ppc_lookups["branch"]
    in_ka = np.where(numbers(switch, "closed") > 0, switch_rating_ka(net), np.inf)
    ratings = np.full((branches, 2), np.inf)
    for kind, name in (("l", "line"), ("t", "trafo")):
        if (own := switch["et"].isin([kind]).to_numpy()).any():
            rows = net[name].index.get_indexer(switch["element"][own])
            at_end = np.ones((len(rows), 2), bool)
            if name == "trafo":
                buses = net.trafo[["hv_bus", "lv_bus"]].to_numpy()[rows]
                at_end = buses == switch["bus"].to_numpy()[own, None]
            limits = np.where(at_end, in_ka[own, None], np.inf)
            np.minimum.at(ratings, spans[name][0] + rows, limits)
    if "switch" in spans:
        ratings[slice(*spans["switch"])] = in_ka[np.asarray(net._impedance_bb_switches), None]
    return ratings
