"""A net's graph from `pandapower.topology`, with none of forward-pp's code."""

import copy

import networkx as nx
from pandapower.auxiliary import pandapowerNet
from pandapower.topology import create_nxgraph

ROOT = "slacks"


def supply_graph(net: pandapowerNet) -> nx.MultiGraph:
    """The closed branches, keyed by (table, index), with all slack buses merged into `ROOT`."""
    slacks = {*net.ext_grid.bus[net.ext_grid.in_service]}
    slacks |= {*net.gen.bus[net.gen.in_service & net.gen.slack.astype(bool)]}
    graph = nx.MultiGraph()
    graph.add_node(ROOT)
    for *ends, key in create_nxgraph(net, include_dclines=False).edges(keys=True):
        graph.add_edge(*(ROOT if bus in slacks else bus for bus in ends), key)
    return graph


def switchable_lines(net: pandapowerNet) -> set[int]:
    """The lines that have a switch which can break current; in a net with no line switch, all."""
    at_lines = net.switch[net.switch.et == "l"]
    return set(at_lines.element[at_lines.type != "DS"] if len(at_lines) else net.line.index)


def all_closed(net: pandapowerNet) -> pandapowerNet:
    """A copy in which everything that may switch is closed."""
    net = copy.deepcopy(net)
    if not (net.switch.et == "l").any():
        net.line["in_service"] = True
    net.switch.loc[net.switch.et.isin(["l", "b"]) & (net.switch.type != "DS"), "closed"] = True
    return net


def edges_on_loops(graph: nx.MultiGraph) -> set[tuple[str, int]]:
    """The keys of the edges that are no bridges."""
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    return {key for *ends, key in graph.edges(keys=True) if frozenset(ends) not in bridges}


def supplied(graph: nx.MultiGraph) -> nx.MultiGraph:
    """The part of a supply graph that a slack reaches."""
    return graph.subgraph(nx.node_connected_component(graph, ROOT)).copy()
