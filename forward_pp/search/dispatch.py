"""The search for the configuration whose cheapest dispatch costs the least.

1. A short fast search runs at the dispatch that costs alone would choose, and so finds open points
   that make room for it.
2. Another runs at the best dispatch so far, followed by the branch exchanges that the nodal prices
   favour. This repeats while it gains.
3. The whole fast search runs once, if a limit is violated or the slacks' prices differ.
4. A best-first search explores until a round of about 50 to 100 configurations gains nothing.

A configuration that is clearly worse than the best gets only one cone program.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from forward_pp import settings
from forward_pp.engines.dispatch.engine import DispatchEngine
from forward_pp.engines.protocol import VIOLATION, Engine, Moves, move_to
from forward_pp.flow import tree
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.local_search import LossSearch, disconnect_spare_cables
from forward_pp.search.moves import reconfiguring
from forward_pp.search.optimise import Options, SearchRecord

# The fast search: it takes a dispatch, its voltages, and whether to be thorough.
Proposer = Callable[[Floats, Floats, bool], SearchRecord]


class DispatchSearch(LossSearch):
    """Each move takes a cone program, so the nodal prices choose which are worth it."""

    def __init__(
        self,
        topology: Topology,
        cones: DispatchEngine,
        options: Options,
        tick: Callable[[], object],
    ) -> None:
        self.cones, self._tick = cones, tick
        cones.at(topology.nearest_states)
        how = options.objective, options.max_operations, options.deadline
        super().__init__(topology, cast(Engine, cones), *how)

    def run(self, propose: Proposer) -> States:
        """Alternate with the fast search, which moves many open points at once, and explore."""
        cones, market = self.cones, self.cones.program.market
        # A dispatch that a limit holds back shows the fast search no violation to remove. The
        # dispatch that costs alone would choose does, and so leads to open points that make room.
        free = cones.without_grid_limits()
        if not np.allclose(free.solution.dispatch, cones.solution.dispatch, atol=1e-3):
            self._offer(propose(free.dispatch, free.vm_pu[0], False))
        for _ in range(settings.PROPOSALS):
            before = self.best
            self._offer(propose(cones.dispatch, cones.vm_pu[0], False))
            self.descend()
            if self.best is before:
                break
        import_prices = cones.solution.price[market.node[market.is_slack]].real
        if self.best.metrics[VIOLATION] or np.ptp(import_prices) > 1e-6:
            self._offer(propose(cones.dispatch, cones.vm_pu[0], True))
            self.descend()
        work = settings.EXPLORING_CONES.of(len(market.band))
        for _ in range(settings.EXPLORATIONS):
            if not self.explore_and_descend([self.best.states], work):
                break
        cones.at(self.best.states)
        self.recombine(self.topology.nearest_states)
        best = self.best.states
        fewer = disconnect_spare_cables(self.topology, self.engine, best, self._descended_in)
        return best if fewer is None else fewer

    def _descended_in(self, topology: Topology) -> States:
        self.topology = topology
        self.descend()
        return self.best.states

    def _offer(self, found: SearchRecord) -> None:
        """End at the best of the proposal, the best so far, and their regions combined."""
        states, other = found.states, self.best.states
        if self.topology.switching.lost_spares(states).any():  # another dispatch may keep them
            states = found.runners_up[0]
        move_to(self.engine, states)
        self.remember()
        move_to(self.engine, self.best.states)
        self.recombine(states if self.best.states is other else other)

    def work_for(self, allowance: settings.Allowance) -> float:
        """The usual allowances are for power flows, and would end after a few cone programs."""
        return settings.DESCENT_OF_CONES.of(len(self.topology.node))

    def promising_moves(self, near: Mask) -> tuple[Moves, Mask]:
        """Those that the prices favour come first, the smallest transfers before the larger."""
        self._tick()
        moves, _ = reconfiguring(self.topology, self.engine, near)
        change, curvature = self._forecast(moves)
        order = np.argsort(np.where(change < 0, change / curvature, change), kind="stable")
        return moves.take(order), (change <= 0)[order]

    def _forecast(self, moves: Moves) -> tuple[Floats, Floats]:
        """Estimate each move's change in cost, and the part of it that grows with its square.

        An exchange drives a flow around its loop that cancels that of the branch that opens. The
        flow gains the difference in price across the tie, and loses in the loop's impedance.
        """
        topology, solution, problem = self.topology, self.cones.solution, self.topology.problem
        tie, opened = moves.branches.T
        ties, column = np.unique(tie, return_inverse=True)
        through = np.zeros((problem.nodes, len(ties)))
        ends = topology.node[topology.branches.ends[ties]]
        np.add.at(through, (ends, np.arange(len(ties))[:, None]), [-1.0, 1.0])
        around = np.zeros((len(solution.flow), len(ties)))
        closed = topology.closed(self.engine.states)
        around[topology.branch] = tree.flows(replace(problem, values=through), closed)
        flow = -solution.flow[opened] * around[opened, column]
        loss_price = np.abs(self.cones.program.loss_price(solution))
        curvature = ((loss_price @ around**2)[column] + loss_price[tie]) * np.abs(flow) ** 2
        across = solution.price[topology.branches.ends[tie]] @ [1, -1]
        return (across.conj() * flow).real + curvature, curvature + 1e-30
