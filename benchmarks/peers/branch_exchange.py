"""Branch exchange with a `runpp` for every candidate, as a pandapower user would write it.

M. E. Baran and F. F. Wu, "Network reconfiguration in distribution systems for loss reduction and
load balancing", IEEE Transactions on Power Delivery 4(2), 1989.
"""

import math
import time
from itertools import pairwise

import networkx as nx
from pandapower.auxiliary import pandapowerNet

from benchmarks.graphs import ROOT, all_closed, edges_on_loops, supply_graph, switchable_lines
from benchmarks.peers.answer import Answer
from benchmarks.power_flow import loss_mw, solver_for


def branch_exchange(net: pandapowerNet, time_limit: float) -> Answer:
    """Move each open point to the best place on its loop until none moves or the seconds run out.

    It minimises loss and looks at no limit. A meshed net starts from its paths of least resistance.

    >>> import forward_pp as fp
    >>> answer = branch_exchange(fp.cases.ieee18(), time_limit=600)
    >>> round(answer.loss_mw, 6), answer.ending
    (0.025651, 'local optimum')
    """
    deadline = time.monotonic() + time_limit
    lines = _Lines(net)
    if any(table == "line" for table, _ in edges_on_loops(supply_graph(net))):
        _open_loops(lines)
    solve = solver_for(net)

    def loss() -> float:
        return loss_mw(net) if solve(net) else math.inf

    best, moved = loss(), True
    while moved:
        moved = False
        for tie, was_open in lines.open_points().items():
            loop = lines.loop_of(tie)
            lines.set(was_open, closed=True)
            chosen = was_open
            for device in (
                device for line in (tie, *loop) for device in lines.devices.get(line, ())
            ):
                if time.monotonic() > deadline:
                    break
                lines.set([device], closed=False)
                if (trial := loss()) < best * (1 - 1e-9):
                    best, chosen, moved = trial, [device], True
                lines.set([device], closed=True)
            lines.set(chosen, closed=False)
            if time.monotonic() > deadline:
                return Answer(best if best < math.inf else math.nan, "time limit")
    return Answer(best if best < math.inf else math.nan, "local optimum")


class _Lines:
    """Opens and closes lines by their switches, or by `in_service` in a net that has none."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net = net
        switches = net.switch[net.switch.et == "l"]
        self.table, self.flag = (
            (net.switch, "closed") if len(switches) else (net.line, "in_service")
        )
        self.devices = {line: [line] for line in net.line.index}
        if len(switches):
            self.devices = {
                line: list(own) for line, own in switches.groupby("element").groups.items()
            }
        self.meshed = supply_graph(all_closed(net))
        self.ends = {key: ends for *ends, key in self.meshed.edges(keys=True)}

    def set(self, devices: list[int], closed: bool) -> None:
        for device in devices:
            self.table.at[device, self.flag] = closed

    def open_points(self) -> dict[int, list[int]]:
        """The open devices of each open line."""
        is_open = set(self.table.index[~self.table[self.flag]])
        return {
            line: opened
            for line, devices in self.devices.items()
            if (opened := [one for one in devices if one in is_open])
            and ("line", line) in self.ends
        }

    def loop_of(self, tie: int) -> list[int]:
        """The lines on the loop that this one would close."""
        graph = supply_graph(self.net)
        path = nx.shortest_path(graph, *self.ends["line", tie])
        keys = (key for one, other in pairwise(path) for key in graph[one][other])
        return [index for table, index in keys if table == "line"]


def _open_loops(lines: _Lines) -> None:
    line, switchable = lines.net.line, switchable_lines(lines.net)
    ohms = (line.r_ohm_per_km * line.length_km / line.parallel).to_dict()

    def resistance(key: tuple[str, int]) -> float:
        return ohms[key[1]] if key[0] == "line" and key[1] in switchable else 0.0

    graph = lines.meshed
    before, _ = nx.dijkstra_predecessor_and_distance(
        graph, ROOT, weight=lambda one, other, edges: min(map(resistance, edges))
    )
    kept = {min(graph[bus][way[0]], key=resistance) for bus, way in before.items() if bus != ROOT}
    for index, devices in lines.devices.items():
        lines.set(devices, closed=True)
        lines.set(devices[:1], closed=("line", index) in kept)
