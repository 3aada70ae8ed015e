"""Low-voltage towns of any size, with every house on one phase."""

import math
from itertools import pairwise

import networkx as nx
import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

CABLE = {"r_ohm_per_km": 0.208, "x_ohm_per_km": 0.08, "c_nf_per_km": 260.0, "max_i_ka": 0.27}
ZERO_SEQUENCE = {"r0_ohm_per_km": 0.83, "x0_ohm_per_km": 0.32, "c0_nf_per_km": 150.0}
TRANSFORMER = {
    "sn_mva": 0.63,
    "vn_hv_kv": 20.0,
    "vn_lv_kv": 0.4,
    "vk_percent": 4.0,
    "vkr_percent": 1.1,
    "pfe_kw": 0.6,
    "i0_percent": 0.2,
    "shift_degree": 150.0,
    "vector_group": "Dyn",
    "vk0_percent": 4.0,
    "vkr0_percent": 1.1,
    "mag0_percent": 100.0,
    "mag0_rx": 0.0,
    "si0_hv_partial": 0.9,
}
STATIONS_PER_FEEDER = 6  # of the medium voltage


def town(
    stations: int, corners: int = 5, houses: int = 5, charging: float = 0.1, seed: int = 0
) -> pandapowerNet:
    """A row of districts, each a square of streets around its transformer, and tied to the next.

    A district has `corners` along each side and `houses` on each street. A share of the houses are
    `charging` a car at 7 kW. The streets that its shortest paths do not need are open.

    >>> len(town(13).bus)
    2939
    """
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    square, middle = nx.grid_2d_graph(corners, corners), (corners // 2, corners // 2)
    closed = nx.bfs_tree(square, middle).to_undirected()
    number = {corner: index for index, corner in enumerate(square)}
    size, lines = len(square) + houses * square.number_of_edges(), []
    for index, (one, other) in enumerate(square.edges):
        first = len(square) + houses * index
        street = [number[one], *range(first, first + houses), number[other]]
        lines += [
            (*ends, closed.has_edge(one, other) or at > 0)
            for at, ends in enumerate(pairwise(street))
        ]
    district = np.array(lines)
    every = [district + size * each * np.array([1, 1, 0]) for each in range(stations)]
    every += [[(size * each - 1, size * each, 0)] for each in range(1, stations)]
    start, end, in_service = np.concatenate(every).T

    pp.create_buses(net, size * stations, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    slack, *medium = pp.create_buses(net, stations + 1, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, slack, 1.02, s_sc_max_mva=300.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    km = random.uniform(0.008, 0.02, len(start))
    pp.create_lines_from_parameters(
        net, start, end, km, **CABLE, **ZERO_SEQUENCE, in_service=in_service > 0
    )
    above = np.where(np.arange(stations) % STATIONS_PER_FEEDER, np.array(medium) - 1, slack)
    pp.create_lines_from_parameters(net, above, medium, 0.4, **CABLE, **ZERO_SEQUENCE)
    pp.create_transformers_from_parameters(
        net, medium, size * np.arange(stations) + number[middle], **TRANSFORMER
    )
    for name, value in {
        **TRANSFORMER,
        **ZERO_SEQUENCE,
    }.items():  # not every version stores them all
        net["trafo" if name in TRANSFORMER else "line"][name] = value

    homes = np.flatnonzero(np.arange(size * stations) % size >= len(square))
    p_mw = (random.uniform(0.3, 1.5, len(homes)) + 7 * (random.random(len(homes)) < charging)) / 1e3
    on_phase = random.integers(3, size=len(homes))
    table = {
        "name": None,
        "bus": homes,
        "scaling": 1.0,
        "in_service": True,
        "type": "wye",
        "sn_mva": math.nan,
    }
    for index, phase in enumerate("abc"):
        table[f"p_{phase}_mw"], table[f"q_{phase}_mvar"] = (
            p_mw * (on_phase == index),
            0.2 * p_mw * (on_phase == index),
        )
    net.asymmetric_load = net.asymmetric_load.reindex(range(len(homes))).assign(**table)
    return net
