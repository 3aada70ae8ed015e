"""Net-Concad (Algorithm 5) and Tree-Update: an island condensed into super nodes.

A sampled super node is a polytree. An unsampled one, here a region, is a connected set of nodes
that no polytree has reached. The paper condenses anew for each edge; this updates in place.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from forward_pp.flow.adjacency import adjacency
from forward_pp.flow.laplacian import contract
from forward_pp.flow.problem import Floats, Problem

# One update looks at no more nodes or arcs of a region than this, which keeps FORWARD near linear.
# Pieces of a region that are all larger go on counting as one region.
HORIZON = 32


@dataclass(eq=False, slots=True)
class Polytree:
    surplus: float = 0.0  # negative for a deficit
    nodes: list[int] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Region:
    demand: float = 0.0
    border: set[int] = field(default_factory=set)  # the arcs that enter it from polytrees
    pendent: bool = False  # it touches one polytree only; that lasts, so it is tracked no further


class NetConcad:
    """The condensed island. At first each source is a polytree."""

    def __init__(self, problem: Problem, values: Floats, negligible: float) -> None:
        self.tail, self.head, self.leaving = adjacency(problem)
        self.cost: list[float] = problem.cost.tolist()
        self.capacity: list[float] = problem.capacity.tolist()
        self.switchable: list[bool] = problem.switchable.tolist()
        self.value: list[float] = values.tolist()
        self.section_demand = _section_demands(problem, values)
        self.path_cost = [0.0] * problem.nodes  # f̂ of Eq. (2)
        self.headroom = [math.inf] * problem.nodes  # capacity that a node's own path leaves it

        self.polytrees: list[Polytree] = []
        self.polytree: dict[int, Polytree] = {}  # of each sampled node
        self.region = [Region(pendent=True)] * problem.nodes  # of each unsampled node
        sources = (-values).argsort(kind="stable")[: (values > negligible).sum()]
        for source in sources.tolist():
            if source not in self.polytree:
                self.polytrees.append(Polytree())
                self._take_section(self.polytrees[-1], source)
        if len(self.polytrees) > 1:
            self._find_regions()

    def extend(self, arc: int) -> tuple[list[int], list[Region]]:
        """Tree-Update for an arc into a region. Return the new arcs out, and changed regions."""
        entry = self.head[arc]
        self._follow(arc)
        nodes, frontier = self._take_section(self.polytree[self.tail[arc]], entry)
        region = self.region[entry]
        if region.pendent:
            return frontier, []
        region.demand -= self.section_demand[entry]
        for node in nodes:
            region.border.difference_update([out ^ 1 for out in self.leaving[node]])
        onward = [out for out in frontier if self.head[out] not in self.polytree]
        region.border.update(onward)
        pieces = self._split(region, onward) if len(onward) > 1 else []
        return frontier, self._review([region, *pieces])

    def merge(self, arc: int) -> tuple[Polytree, Polytree, list[Region]]:
        """Tree-Update for an arc between polytrees. Return kept, absorbed, and changed regions."""
        kept, absorbed = self.polytree[self.tail[arc]], self.polytree[self.head[arc]]
        if len(kept.nodes) < len(absorbed.nodes):
            kept, absorbed = absorbed, kept
        touched: dict[Region, None] = {}  # not a set, for a repeatable order
        for node in absorbed.nodes:
            self.polytree[node] = kept
            for out in self.leaving[node]:
                if self.head[out] not in self.polytree:
                    touched[self.region[self.head[out]]] = None
        kept.nodes += absorbed.nodes
        kept.surplus += absorbed.surplus
        absorbed.nodes = []
        return kept, absorbed, self._review([region for region in touched if not region.pendent])

    def _take_section(self, polytree: Polytree, entry: int) -> tuple[list[int], list[int]]:
        """Add a node and all that fixed edges tie to it. Return them, and their arcs out."""
        self.polytree[entry] = polytree
        nodes, frontier = [entry], []
        for node in nodes:
            polytree.surplus += self.value[node]
            for arc in self.leaving[node]:
                if self.polytree.get(self.head[arc]) is polytree:
                    continue
                if self.switchable[arc >> 1]:
                    frontier.append(arc)
                else:
                    self._follow(arc)
                    self.polytree[self.head[arc]] = polytree
                    nodes.append(self.head[arc])
        polytree.nodes += nodes
        return nodes, frontier

    def _follow(self, arc: int) -> None:
        """Carry what is known about the path from the source over one more arc."""
        tail, head, edge = self.tail[arc], self.head[arc], arc >> 1
        demand = -self.value[tail] if self.value[tail] < 0 else 0.0
        self.path_cost[head] = self.path_cost[tail] + self.cost[edge] * demand
        self.headroom[head] = min(self.headroom[tail], self.capacity[edge]) + self.value[head]

    def _find_regions(self) -> None:
        """Conncomp, on the nodes that no polytree holds."""
        unassigned, regions = self.region[0], []
        for node in range(len(self.region)):
            if node not in self.polytree and self.region[node] is unassigned:
                regions.append(self._new_region(self._flood(node, len(self.region))))
        self._review(regions)

    def _split(self, region: Region, onward: list[int]) -> list[Region]:
        """Make a region of each small piece that the newly sampled nodes have cut off."""
        pieces = []
        in_large_piece: set[int] = set()
        for arc in onward:
            start = self.head[arc]
            if self.region[start] is region and start not in in_large_piece:
                nodes = self._flood(start, HORIZON)
                if len(nodes) > HORIZON:
                    in_large_piece.update(nodes)
                else:
                    pieces.append(self._new_region(nodes))
                    region.demand -= pieces[-1].demand
                    region.border -= pieces[-1].border
        return pieces

    def _flood(self, start: int, most: int) -> list[int]:
        """The unsampled nodes connected to `start`, cut short once they are more than `most`."""
        head, leaving, sampled = self.head, self.leaving, self.polytree
        nodes, seen = [start], {start}
        for node in nodes:
            for arc in leaving[node]:
                other = head[arc]
                if other not in seen and other not in sampled:
                    seen.add(other)
                    nodes.append(other)
                    if len(nodes) > most:
                        return nodes
        return nodes

    def _new_region(self, nodes: list[int]) -> Region:
        region = Region()
        for node in nodes:
            self.region[node] = region
            region.demand -= self.value[node]
            for arc in self.leaving[node]:
                if self.head[arc] in self.polytree:
                    region.border.add(arc ^ 1)
        return region

    def _review(self, regions: list[Region]) -> list[Region]:
        """Of regions that changed, return those within the horizon, marking the pendent ones."""
        near = [region for region in regions if 0 < len(region.border) <= HORIZON]
        for region in near:
            region.border = set(region.border)  # a set that was once large stays slow to walk
            region.pendent = len({self.polytree[self.tail[arc]] for arc in region.border}) == 1
        return near


def _section_demands(problem: Problem, values: Floats) -> list[float]:
    """Per node, the demand of all that fixed edges tie to it, since they are supplied together."""
    _, section = contract(problem, ~problem.switchable)
    return np.maximum(-np.bincount(section, values), 0.0)[section].tolist()
