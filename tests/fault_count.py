"""The reliability rule, one fault at a time, on networkx and the net's own tables."""

import networkx as nx
import numpy as np

ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}


def _connections(net):
    """Each as (one, other, closed, switching time or None, protects)."""
    couplers = nx.Graph(
        net.switch[(net.switch.et == "b") & net.switch.closed][["bus", "element"]].values.tolist()
    )
    couplers.add_nodes_from(net.bus.index)
    busbars = {
        bus
        for fed in (*net.ext_grid.bus, *net.trafo.lv_bus)
        for bus in nx.node_connected_component(couplers, fed)
    }
    switches = net.switch.assign(hours=net.switch.get("switching_h", 1.0))
    for switch in switches[switches.et == "b"].itertuples():
        yield switch.bus, switch.element, switch.closed, switch.hours, switch.type in ("CB", "fuse")
    for table, ends in ENDS.items():
        for index, element in net[table].iterrows():
            for bus in element[list(ends)]:
                own = switches[
                    (switches.et == table[0]) & (switches.element == index) & (switches.bus == bus)
                ]
                is_head = bus in (busbars if table == "line" else set(net.ext_grid.bus))
                if len(own):
                    protects = is_head or own.type.item() in ("CB", "fuse")
                    yield bus, (table, index), own.closed.item(), own.hours.item(), protects
                else:
                    is_bare = not ((switches.et == table[0]) & (switches.element == index)).any()
                    by_service = net.switch.empty if table == "line" else is_bare
                    hours = 1.0 if by_service else None
                    yield bus, (table, index), element.in_service, hours, is_head


def count_faults(net):
    """Each load's interruptions and hours in a year."""
    connections = list(_connections(net))

    def reach(edges, starts, without=()):
        graph = nx.Graph([edge[:2] for edge in edges])
        graph.add_nodes_from(starts)
        graph.remove_nodes_from(without)
        return set().union(
            *(nx.node_connected_component(graph, one) for one in starts if one in graph)
        )

    def supplied(fault, time):
        by_then = [hours is not None and hours <= time for *_, hours, _ in connections]
        fixed = [
            one
            for one, moves in zip(connections, by_then, strict=True)
            if one[2] and not (moves or one[4])
        ]
        ways = [one for one, moves in zip(connections, by_then, strict=True) if one[2] or moves]
        return net.load.bus.isin(
            reach(ways, net.ext_grid.bus.tolist(), reach(fixed, [fault]))
        ).to_numpy()

    live = reach([one for one in connections if one[2]], net.ext_grid.bus.tolist())
    rate, hours = np.zeros((2, len(net.load)))
    for table in ENDS:
        for index, element in net[table].iterrows():
            yearly = element.get("failures_per_year", 0.0)
            if table == "line":
                yearly = element.get("failures_per_km_year", 0.05) * element.length_km
            if (table, index) in live:
                hit = ~supplied((table, index), -1)
                back = np.full(len(hit), float(element.get("repair_h", 5.0)))
                for time in {one[3] for one in connections} - {None}:
                    back = np.where(supplied((table, index), time), np.minimum(back, time), back)
                rate, hours = rate + yearly * hit, hours + yearly * hit * back
    return rate, hours


def indices(net):
    rate, hours = count_faults(net)
    customers = np.asarray(net.load.get("customers", np.ones(len(rate))), float)
    share = customers / customers.sum()
    return {
        "saifi": share @ rate,
        "saidi": share @ hours,
        "ens": hours @ (net.load.p_mw * net.load.scaling),
    }
