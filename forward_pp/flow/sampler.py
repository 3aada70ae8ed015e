"""Sampler (Algorithm 6): grow polytrees from the sources, the most urgent edge first.

The paper sorts all candidates for each edge. Here each polytree keeps its candidates in a heap
and offers its best to a heap of offers, and an entry is checked again when it comes to the top.
"""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count

import numpy as np

from forward_pp.flow.net_concad import NetConcad, Polytree, Region
from forward_pp.flow.problem import Floats, Problem
from forward_pp.flow.weights import Candidate, WeightFunction

# The priorities, most urgent first. The weight decides within each.
PENDENT = 0  # into a region that no other polytree can supply
SUFFICIENT = 1  # the polytree and the edge can supply the whole super node
INSUFFICIENT = 2
OVERLOADED = 3  # the edge or its path cannot carry even the demand at its end

Rank = tuple[int, float, float, int]  # priority, -weight, cost, arc; the least goes first


class Sampler:
    """Samples one island, whose nodes have `values` and whose meshed net has `meshed_flow`."""

    def __init__(
        self, problem: Problem, values: Floats, meshed_flow: Floats, weight: WeightFunction
    ) -> None:
        self.total_supply = float(values[values > 0].sum())
        self.negligible = 1e-12 * self.total_supply  # what rounding leaves of a balance
        self.net = NetConcad(problem, values, self.negligible)
        self.weight = weight
        self.meshed_flow: list[float] = np.outer(meshed_flow, (1, -1)).ravel().tolist()
        # An arc waits with its tail's polytree. If it meets another polytree with a surplus, it
        # waits with that one instead, to be drawn in when that surplus has run out.
        self.outlets: defaultdict[Polytree, list[Rank]] = defaultdict(list)
        self.inlets: defaultdict[Polytree, list[Rank]] = defaultdict(list)
        self.queued_as = [-1] * (2 * problem.edges)  # the priority of each arc's live entry
        self.offers: list[tuple[Rank, int, Polytree]] = []
        self.offered: dict[Polytree, Rank] = {}
        self.tickets = count()  # so that equal offers never compare their polytrees

    def arcs(self) -> Iterator[int]:
        """Yield arcs in the order sampled, until no polytree has a surplus."""
        net = self.net
        for polytree in net.polytrees:
            for node in polytree.nodes:
                for arc in net.leaving[node]:
                    if net.polytree.get(net.head[arc]) is not polytree:
                        self._queue(arc, polytree)
        apart = len(net.polytrees)
        if apart > 1:
            for polytree in net.polytrees:
                self._offer(polytree)

        while apart > 1 and (arc := self._best_offer()) >= 0:
            yield arc
            apart -= net.head[arc] in net.polytree
            self._offer(self._add(arc))

        # A lone polytree has no rival, so it needs no offers.
        if apart == 1:
            polytree = next(iter(net.polytree.values()))
            while polytree.surplus > self.negligible and (arc := self._best_outlet(polytree)) >= 0:
                yield arc
                self._add(arc)

    def _priority(self, arc: int, supply: float) -> int:
        net = self.net
        head = net.head[arc]
        room = min(net.capacity[arc >> 1], net.headroom[net.tail[arc]]) + self.negligible
        if head in net.polytree:
            demand = -net.polytree[head].surplus
            if room < min(supply, demand):
                return OVERLOADED
        else:
            if room < net.section_demand[head] and room < supply:
                return OVERLOADED
            if net.region[head].pendent:
                return PENDENT
            demand = net.region[head].demand
        return SUFFICIENT if min(supply + self.negligible, room) >= demand else INSUFFICIENT

    def _rank(self, arc: int, priority: int, supply: float) -> Rank:
        net = self.net
        head, edge = net.head[arc], arc >> 1
        if head in net.polytree:
            demand = max(0.0, -net.polytree[head].surplus)
        else:
            demand = net.section_demand[head]
        cost, path_cost = net.cost[edge], net.path_cost[net.tail[arc]]
        candidate = Candidate(
            supply, demand, cost, path_cost, net.capacity[edge], self.meshed_flow[arc]
        )
        return priority, -self.weight(candidate), cost, arc

    def _queue(self, arc: int, polytree: Polytree) -> None:
        """Put an arc among its polytree's outlets.

        They share one supply, which changes at every step. Weighing them all at a fixed supply
        keeps them comparable; the true one counts when the best of them is offered.
        """
        self.queued_as[arc] = priority = self._priority(arc, polytree.surplus)
        heappush(self.outlets[polytree], self._rank(arc, priority, self.total_supply))

    def _best_outlet(self, polytree: Polytree) -> int:
        """The best arc out of a polytree with a surplus, or -1."""
        net, heap = self.net, self.outlets[polytree]
        while heap:
            priority, _, _, arc = heap[0]
            target = net.polytree.get(net.head[arc])
            if target is polytree or priority != self.queued_as[arc]:
                heappop(heap)
            elif target is not None and target.surplus > self.negligible:
                heappop(heap)
                heappush(self.inlets[target], self._rank(arc, priority, polytree.surplus))
            elif self._priority(arc, polytree.surplus) > priority:
                heappop(heap)
                self._queue(arc, polytree)
            else:
                return arc
        return -1

    def _best_inlet(self, polytree: Polytree) -> int:
        """The best arc that waits to enter a polytree without a surplus, or -1."""
        net, heap = self.net, self.inlets[polytree]
        while heap:
            arc = heap[0][3]
            origin = net.polytree[net.tail[arc]]
            if origin.surplus > self.negligible:
                return arc
            heappop(heap)
            if origin is not polytree:
                self._queue(arc, origin)
        return -1

    def _best_rank(self, polytree: Polytree) -> Rank | None:
        giving = polytree.surplus > self.negligible
        arc = self._best_outlet(polytree) if giving else self._best_inlet(polytree)
        if arc < 0:
            return None
        supply = self.net.polytree[self.net.tail[arc]].surplus
        return self._rank(arc, self._priority(arc, supply), supply)

    def _offer(self, polytree: Polytree) -> None:
        rank = self._best_rank(polytree)
        if rank is not None and rank != self.offered.get(polytree):
            self.offered[polytree] = rank
            heappush(self.offers, (rank, next(self.tickets), polytree))

    def _best_offer(self) -> int:
        """The best arc of all, or -1 when there is none."""
        while self.offers:
            rank, _, polytree = heappop(self.offers)
            if self.offered.get(polytree) is rank:
                del self.offered[polytree]
                now = self._best_rank(polytree)
                # The same arc is taken as it is, or a weight that draws lots would never settle.
                if now is not None and now[0] <= rank[0] and now[3] == rank[3]:
                    return rank[3]
                self._offer(polytree)
        return -1

    def _add(self, arc: int) -> Polytree:
        """Add a sampled arc to the condensed net and to the heaps. Return its polytree."""
        net = self.net
        if net.head[arc] in net.polytree:
            polytree, absorbed, regions = net.merge(arc)
            self.offered.pop(absorbed, None)
            for heaps in (self.outlets, self.inlets):
                shorter, heaps[polytree] = sorted(
                    (heaps[polytree], heaps.pop(absorbed, [])), key=len
                )
                for rank in shorter:
                    heappush(heaps[polytree], rank)
        else:
            polytree = net.polytree[net.tail[arc]]
            frontier, regions = net.extend(arc)
            for out in frontier:
                self._queue(out, polytree)
        for region in regions:
            self._promote(region)
        return polytree

    def _promote(self, region: Region) -> None:
        """Queue again the arcs that a change in their region has made more urgent."""
        for arc in region.border:
            polytree = self.net.polytree[self.net.tail[arc]]
            if (region.pendent or polytree.surplus + self.negligible >= region.demand) and (
                self._priority(arc, polytree.surplus) < self.queued_as[arc]
            ):
                self._queue(arc, polytree)
                self._offer(polytree)
