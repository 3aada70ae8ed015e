"""Limits that some radial configuration is known to hold, though nothing says which."""

import copy

import networkx as nx
import numpy as np
from pandapower.auxiliary import pandapowerNet

from benchmarks.graphs import ROOT, all_closed, supply_graph
from benchmarks.power_flow import converges

FLOOR_MARGIN_PU = 1e-4
LEAST_RATING = 0.01  # of the highest current, so that a line without load still has one
SPREADS = (0.3, 1.0, 2.0)  # of the logarithm of the factor on each line's resistance


def with_hidden_limits(net: pandapowerNet, seed: int, headroom: float = 0.25) -> pandapowerNet:
    """A copy with ratings above the currents of a hidden tree, and a floor just under its voltages.

    The tree is that of the shortest paths, by resistances that a random factor distorts. Its ties
    draw their ratings from those of its lines.
    """
    random = np.random.default_rng(seed)
    hidden = _random_tree(net, random, SPREADS[seed % len(SPREADS)])
    while not converges(hidden):
        hidden = _random_tree(net, random, SPREADS[0])
    closed, current = hidden.line.in_service.to_numpy(), hidden.res_line.i_ka.to_numpy()
    rating = np.maximum((1 + headroom) * current[closed], LEAST_RATING * current[closed].max())
    net = copy.deepcopy(net)
    net.line["max_i_ka"] = random.choice(rating, len(closed))
    net.line.loc[closed, "max_i_ka"] = rating
    net.bus["min_vm_pu"] = hidden.res_bus.vm_pu.min() - FLOOR_MARGIN_PU
    net.trafo["max_loading_percent"] = np.fmax(100, 1.05 * hidden.res_trafo.loading_percent)
    return net


def _random_tree(net: pandapowerNet, random: np.random.Generator, spread: float) -> pandapowerNet:
    net = all_closed(net)
    graph, ohm = supply_graph(net), net.line.r_ohm_per_km * net.line.length_km
    ohm *= random.lognormal(0, spread, len(ohm))
    for *_, (table, index), edge in graph.edges(keys=True, data=True):
        edge["weight"] = ohm[index] if table == "line" else 0.0
    used = [
        min(graph[bus][before[0]].items(), key=lambda edge: edge[1]["weight"])[0]
        for bus, before in nx.dijkstra_predecessor_and_distance(graph, ROOT)[0].items()
        if bus != ROOT
    ]
    net.line["in_service"] = net.line.index.isin([i for table, i in used if table == "line"])
    return net
