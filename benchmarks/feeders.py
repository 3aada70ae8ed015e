"""Seeded 20 kV grids of any size, laid out on a map as a utility would build them."""

import math

import numpy as np
import pandapower as pp
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet
from scipy.sparse import coo_array, csgraph
from scipy.spatial import Delaunay

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

BUSES_PER_SUBSTATION = 250
BUSES_PER_TIE = 25
FEEDERS_PER_SUBSTATION = 6
DISTRICT_KM = 6.0  # the side of the square that one substation serves
DETOUR = 1.3  # cables follow streets
MEAN_LOAD_MW = 0.07
SOLAR_SHARE = 0.1  # of the buses
# From thin to thick, with the load in MW from which the next size is laid.
CABLES = [f"NA2XS2Y 1x{size} RM/25 12/20 kV" for size in (95, 150, 240)]
CABLE_STEPS_MW = [1.0, 2.5]


def generated_feeders(buses: int, seed: int = 0) -> pandapowerNet:
    """A radial net of exactly `buses` buses, with a substation per 250 and an open tie per 25.

    Each substation has a 110 kV slack, a 40 MVA transformer and six feeders, which serve uneven
    sectors of a 6 km square. Ties join adjacent feeders, of one substation or of two neighbours.
    Every cable has a switch. Loads are log-normal around 70 kW, and one bus in ten has solar.

    >>> net = generated_feeders(1000)
    >>> len(net.bus), len(net.trafo), int((~net.switch.closed).sum())
    (1000, 4, 40)
    """
    if buses < 2 * BUSES_PER_TIE:
        raise ValueError(f"buses must be at least {2 * BUSES_PER_TIE}, not {buses}")
    random = np.random.default_rng(seed)
    substations = max(1, round(buses / BUSES_PER_SUBSTATION))
    customers = buses - 2 * substations

    # The customers come first, then each substation's busbar, then its 110 kV bus.
    position, district, sector = _draw_map(random, customers, substations)
    busbars = customers + np.arange(substations)
    routes = _neighbours(position[:customers])
    distance = _length_km(position, np.c_[np.arange(customers), busbars[district]])
    by_distance = np.argsort(distance)
    heads = by_distance[np.unique(sector[by_distance], return_index=True)[1]]
    order, parent = _grow_feeders(position, routes, sector, heads)
    parent[heads] = busbars[district[heads]]

    load_mw = MEAN_LOAD_MW * random.lognormal(-0.32, 0.8, customers)  # the factor's mean is 1
    load_mw *= random.uniform(0.7, 1.3, sector.max() + 1)[sector]
    carried_mw, feeder = _follow_feeders(order, parent, load_mw)
    ties = _choose_ties(random, position, routes, feeder, buses // BUSES_PER_TIE)
    ends = np.r_[np.c_[parent, np.arange(customers)], ties]
    size = np.r_[np.searchsorted(CABLE_STEPS_MW, carried_mw), np.ones(len(ties), int)]

    net = pp.create_empty_network(name=f"generated {buses}, seed {seed}")
    pp.create_buses(net, customers + substations, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    _add_substations(net, busbars)
    _add_cables(net, ends, _length_km(position, ends), size, closed=customers)
    q_mvar = load_mw * random.uniform(0.2, 0.45, customers)
    pp.create_loads(net, np.arange(customers), load_mw, q_mvar)
    solar = np.flatnonzero(random.random(customers) < SOLAR_SHARE)
    pp.create_sgens(net, solar, random.uniform(0.02, 0.2, len(solar)), type="PV")
    return net


def _draw_map(
    random: np.random.Generator, customers: int, substations: int
) -> tuple[Floats, Ints, Ints]:
    """Positions in km of customers and then busbars; each customer's substation and sector."""
    corner = np.c_[np.divmod(np.arange(substations), math.ceil(math.sqrt(substations)))]
    district = np.arange(customers) * substations // customers
    sites = DISTRICT_KM * (corner + random.uniform(0.35, 0.65, (substations, 2)))
    homes = DISTRICT_KM * (corner[district] + random.random((customers, 2)))
    east, north = (homes - sites[district]).T
    turn = (np.arctan2(north, east) / math.tau + random.random(substations)[district]) % 1
    widths = random.uniform(0.6, 1.4, (substations, FEEDERS_PER_SUBSTATION))
    borders = (widths.cumsum(axis=1) / widths.sum(axis=1, keepdims=True))[:, :-1]
    sector = (turn[:, None] > borders[district]).sum(axis=1)
    return np.r_[homes, sites], district, district * FEEDERS_PER_SUBSTATION + sector


def _neighbours(position: Floats) -> Ints:
    """The pairs of buses that a cable could join without crossing another."""
    starts, others = Delaunay(position).vertex_neighbor_vertices
    pairs = np.c_[np.repeat(np.arange(len(position)), np.diff(starts)), others]
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _length_km(position: Floats, ends: Ints) -> Floats:
    straight = np.linalg.norm(position[ends[:, 0]] - position[ends[:, 1]], axis=1)
    return np.maximum(DETOUR * straight, 0.02)


def _grow_feeders(position: Floats, routes: Ints, sector: Ints, heads: Ints) -> tuple[Ints, Ints]:
    """The shortest forest from the heads that keeps to the sectors: top-down order, and parents."""
    root = len(sector)
    crosses = sector[routes[:, 0]] != sector[routes[:, 1]]
    cost = np.r_[_length_km(position, routes) + DISTRICT_KM * crosses, np.full(len(heads), 1e-6)]
    ends = np.r_[routes, np.c_[heads, np.full(len(heads), root)]].astype(np.int32)
    forest = csgraph.minimum_spanning_tree(coo_array((cost, ends.T), (root + 1, root + 1)))
    order, parent = csgraph.breadth_first_order(forest, root, directed=False)
    return order[1:], parent[:root].astype(np.int64)


def _follow_feeders(order: Ints, parent: Ints, load_mw: Floats) -> tuple[Floats, Ints]:
    """The load that each bus's cable carries, and the head of each bus's feeder."""
    carried_mw, feeder = load_mw.copy(), np.arange(len(parent))
    below_head = order[parent[order] < len(parent)]
    for bus in below_head:
        feeder[bus] = feeder[parent[bus]]
    for bus in below_head[::-1]:
        carried_mw[parent[bus]] += carried_mw[bus]
    return carried_mw, feeder


def _choose_ties(
    random: np.random.Generator, position: Floats, routes: Ints, feeder: Ints, count: int
) -> Ints:
    """Short routes between feeders; no pair of feeders gets a second before all have one."""
    routes = routes[feeder[routes[:, 0]] != feeder[routes[:, 1]]]
    routes = random.permutation(routes[_length_km(position, routes) < DISTRICT_KM / 3])
    pair = np.sort(feeder[routes], axis=1) @ [len(feeder), 1]
    by_pair = np.argsort(pair, kind="stable")
    turn = np.arange(len(pair)) - np.searchsorted(pair[by_pair], pair[by_pair])
    return routes[by_pair[np.lexsort((random.random(len(pair)), turn))[:count]]]


def _add_substations(net: pandapowerNet, busbars: Ints) -> None:
    supplies = pp.create_buses(net, len(busbars), 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for supply in supplies:
        pp.create_ext_grid(net, supply, vm_pu=1.03)
    rating = pp.load_std_type(net, "40 MVA 110/20 kV", "trafo")
    columns = "sn_mva vn_hv_kv vn_lv_kv vkr_percent vk_percent pfe_kw i0_percent shift_degree"
    pp.create_transformers_from_parameters(
        net, supplies, busbars, **{column: rating[column] for column in columns.split()}
    )


def _add_cables(net: pandapowerNet, ends: Ints, length_km: Floats, size: Ints, closed: int) -> None:
    """Lay the cables with a switch at the far end, of which the first `closed` are closed."""
    types = [pp.load_std_type(net, name) for name in CABLES]
    columns = {
        column: np.array([each[column] for each in types])[size]
        for column in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
    }
    lines = pp.create_lines_from_parameters(net, ends[:, 0], ends[:, 1], length_km, **columns)
    pp.create_switches(net, ends[:, 1], lines, "l", closed=np.arange(len(ends)) < closed)
