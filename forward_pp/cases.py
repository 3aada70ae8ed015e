"""The test grids of the FORWARD paper, as pandapower nets.

Each call builds a new net. It has one slack, and its other sources are static generators of fixed
output. It has no switches: a tie is a line out of service. It starts radial and supplied, and
voltages may lie between 0.9 and 1.1 p.u. ``data/README.md`` gives the sources and adaptations.
"""

from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from forward_pp._errors import raise_all
from forward_pp.options import is_count

__all__ = ["ieee13", "ieee18", "ieee33", "watts_strogatz"]


def ieee13() -> pp.pandapowerNet:
    """The balanced equivalent of the IEEE 13-node feeder: 4.16 kV, 3.466 MW of load.

    Bus 650 is the slack. The second source, 1 MW at bus 680, and the four ties are our additions.

    Examples:
        >>> import forward_pp as fp
        >>> net = fp.cases.ieee13()
        >>> len(net.bus), len(net.line), int((~net.line.in_service).sum())
        (13, 16, 4)
    """
    # The slack's voltage stands in for the feeder's regulator.
    return _build("ieee13", *_stored("ieee13"), vn_kv=4.16, slack_vm_pu=1.05, max_i_ka=0.6)


def ieee18() -> pp.pandapowerNet:
    """The paper's 18-bus case: 12.66 kV, 2.893 MW of load, one loop of nine lines.

    Bus 650 is the slack, and bus 671 gives half of the load.

    Examples:
        >>> import forward_pp as fp
        >>> net = fp.cases.ieee18()
        >>> net.line.name[~net.line.in_service].tolist()
        ['801-675']
    """
    return _build("ieee18", *_stored("ieee18"), vn_kv=12.66)


def ieee33() -> pp.pandapowerNet:
    """Baran and Wu's 33-bus feeder with three sources: 12.66 kV, 3.715 MW of load, five ties.

    Buses are named "1" to "33" as in the literature, and indexed from 0. Bus "1" is the slack;
    the other sources are at "6" and "29", where the paper's authors put them.

    M. E. Baran and F. F. Wu, "Network reconfiguration in distribution systems for loss reduction
    and load balancing", IEEE Transactions on Power Delivery 4(2), 1989.

    Examples:
        >>> import forward_pp as fp
        >>> net = fp.cases.ieee33()
        >>> net.bus.name[net.sgen.bus].tolist(), net.sgen.p_mw.round(3).tolist()
        (['6', '29'], [1.023, 1.346])
    """
    return _build("ieee33", *_stored("ieee33"), vn_kv=12.66)


def watts_strogatz(buses: int, sources: int, seed: int) -> pp.pandapowerNet:
    """A connected small-world grid at 20 kV, with two lines for each bus.

    Args:
        buses: The number of buses, sources included. At least 5.
        sources: How many buses are sources, each with an equal share of the load. Bus 0, the
            slack, is one of them. All other buses have a load.
        seed: A whole number, 0 or more. The same arguments give the same net.

    Loads average 80 kW and lines 0.4 km. Past 100 buses both shrink in proportion, so that the
    power flow converges even if the whole grid is switched into one chain.

    Examples:
        >>> import forward_pp as fp
        >>> net = fp.cases.watts_strogatz(120, 10, seed=1)
        >>> len(net.bus), len(net.line), len(net.ext_grid) + len(net.sgen)
        (120, 240, 10)
    """
    _check_arguments(buses, sources, seed)
    buses, sources = int(buses), int(sources)
    rng = np.random.default_rng(int(seed))
    graph = nx.connected_watts_strogatz_graph(buses, k=4, p=0.2, seed=int(seed))
    shrink = min(1.0, 100 / buses)

    generators = 1 + rng.choice(buses - 1, sources - 1, replace=False)
    load_kw = shrink * rng.uniform(20, 140, buses)
    load_kw[[0, *generators]] = 0
    source_kw = np.zeros(buses)
    source_kw[generators] = load_kw.sum() / sources
    angle = np.linspace(0, 2 * np.pi, buses, endpoint=False)
    kvar_per_kw = 0.33  # a power factor of 0.95
    bus_table = pd.DataFrame(
        {
            "name": [str(bus) for bus in range(buses)],
            "x": np.cos(angle),
            "y": np.sin(angle),
            "load_kw": load_kw,
            "load_kvar": kvar_per_kw * load_kw,
            "source_kw": source_kw,
            "source_kvar": kvar_per_kw * source_kw,
            "capacitor_kvar": 0.0,
        }
    )

    edges = sorted(graph.edges)
    tree = nx.Graph(nx.bfs_edges(graph, 0))
    line_table = pd.DataFrame(edges, columns=["from_bus", "to_bus"]).astype(str)
    line_table["length_km"] = shrink * rng.uniform(0.1, 0.7, len(edges))
    line_table["r_ohm_per_km"] = 0.25
    line_table["x_ohm_per_km"] = 0.12
    line_table["closed"] = [tree.has_edge(*edge) for edge in edges]
    name = f"watts_strogatz({buses}, {sources}, {seed})"
    return _build(name, bus_table, line_table, vn_kv=20.0)


def _check_arguments(buses: int, sources: int, seed: int) -> None:
    errors = [
        f"{name} must be a whole number of at least {least}, not {value!r}"
        for name, value, least in (("buses", buses, 5), ("sources", sources, 1), ("seed", seed, 0))
        if not is_count(value) or value < least
    ]
    if not errors and sources >= buses:
        errors.append(
            f"sources ({sources}) must be fewer than buses ({buses}), so that at least one bus has "
            "a load"
        )
    raise_all(errors)


def _stored(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    # A wheel has the data inside the package; a checkout has it beside the package.
    package = Path(__file__).resolve().parent
    folder = package / "data" / name
    if not folder.is_dir():
        folder = package.parent / "data" / name
    buses = pd.read_csv(folder / "buses.csv", dtype={"name": str})
    lines = pd.read_csv(folder / "lines.csv", dtype={"from_bus": str, "to_bus": str})
    return buses, lines


def _build(
    name: str,
    buses: pd.DataFrame,
    lines: pd.DataFrame,
    *,
    vn_kv: float,
    slack_vm_pu: float = 1.0,
    max_i_ka: float = 0.4,
) -> pp.pandapowerNet:
    """Build a net from tables laid out as the files in data/. The first bus is the slack."""
    net = pp.create_empty_network(name=name)
    points = list(zip(buses.x.astype(float), buses.y.astype(float), strict=True))
    band = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    pp.create_buses(net, len(buses), vn_kv, name=buses["name"], geodata=points, **band)
    pp.create_ext_grid(net, 0, vm_pu=slack_vm_pu, name=buses["name"][0])
    for create, kind in ((pp.create_loads, "load"), (pp.create_sgens, "source")):
        rows = buses[buses[f"{kind}_kw"] != 0]
        if len(rows):
            p_mw, q_mvar = (rows[f"{kind}_{unit}"].to_numpy() / 1e3 for unit in ("kw", "kvar"))
            create(net, rows.index, p_mw=p_mw, q_mvar=q_mvar, name=rows["name"].to_numpy())
    for bus, kvar in buses.capacitor_kvar[buses.capacitor_kvar != 0].items():
        pp.create_shunt(net, bus, q_mvar=-kvar / 1e3, name=buses["name"][bus])
    index = pd.Index(buses["name"])
    pp.create_lines_from_parameters(
        net,
        index.get_indexer(lines.from_bus),
        index.get_indexer(lines.to_bus),
        length_km=lines.length_km.to_numpy(dtype=float),
        r_ohm_per_km=lines.r_ohm_per_km.to_numpy(),
        x_ohm_per_km=lines.x_ohm_per_km.to_numpy(),
        c_nf_per_km=0.0,
        max_i_ka=max_i_ka,
        name=(lines.from_bus + "-" + lines.to_bus).to_numpy(),
        in_service=lines.closed.to_numpy(dtype=bool),
        max_loading_percent=100.0,
    )
    return net
