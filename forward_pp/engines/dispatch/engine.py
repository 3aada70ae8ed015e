"""The cost of a configuration at its cheapest dispatch."""

from contextlib import suppress

import numpy as np

from forward_pp import settings
from forward_pp.engines.dispatch.cone_program import ConeProgram, Solution
from forward_pp.engines.protocol import DIVERGED, Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.market import Market
from forward_pp.model.network import TOLERANCE
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.runtime.threads import on_threads

MOST_STEPS = 15  # three usually converge
SETTLED = 1e-8  # of the cost, as a doubt that needs no further step
COST_DIGITS = 6  # in the program's unit: the solver's noise is not worth an operation
MARGIN = 3.0  # times its doubt: a configuration that is worse than the best by more is left at that


class DispatchEngine:
    """It answers a search as an `Engine` does, but has no readings. It remembers each solution."""

    def __init__(self, topology: Topology, market: Market, states: States) -> None:
        self.program, self.states = ConeProgram(topology, market), states.copy()
        self._topology = topology
        self.solutions: dict[bytes, Solution] = {}
        self.solution, self._least = self.program.start(), np.inf
        self._work = settings.CONE_PROGRAM.of(len(market.band))
        self.at(states)

    @property
    def metrics(self) -> Floats:
        return self._metrics(self.solutions[self.states.tobytes()])

    @property
    def dispatch(self) -> Floats:
        return self.solution.dispatch * self.program.power_unit

    @property
    def vm_pu(self) -> Floats:
        return np.sqrt(self.solution.voltage)[None]

    @property
    def on_violated_feeder(self) -> Mask:
        """A dispatch couples all feeders."""
        return np.full(len(self.states), self.solution.violation >= TOLERANCE)

    def at(self, states: States) -> Solution:
        """Move to these states, and return their solution."""
        self.switch(np.arange(len(states)), states)
        return self.solution

    def without_grid_limits(self) -> "DispatchEngine":
        """Return an engine with the dispatch that costs alone would choose in these states."""
        market = self.program.market.without_grid_limits()
        return DispatchEngine(self._topology, market, self.states)

    def evaluate(self, moves: Moves) -> Floats:
        after = [moves.applied(move, self.states) for move in range(len(moves.states))]
        found = on_threads(lambda states: self._solved(states, self._least), after)
        for states, solution in zip(after, found, strict=True):
            self._keep(states, solution)
        return np.reshape([*map(self._metrics, found)], (-1, 3))

    def work(self, moves: Moves) -> Ints:
        after = (moves.applied(move, self.states).tobytes() for move in range(len(moves.states)))
        return np.array([1 if one in self.solutions else self._work for one in after], np.int64)

    def switch(self, branches: Ints, states: States) -> None:
        self.states[branches] = states
        self.solution = self._solved(self.states, np.inf)
        self._keep(self.states, self.solution)

    def _keep(self, states: States, solution: Solution) -> None:
        self.solutions[states.tobytes()] = solution
        self._least = min(self._least, solution.merit + MARGIN * solution.doubt)

    def _solved(self, states: States, to_beat: float) -> Solution:
        """Step from the present solution, and failing that from a flat start."""
        unknown = self.solution._replace(doubt=np.inf)
        for solution in (self.solutions.get(states.tobytes(), unknown), self.program.start()):
            with suppress(FloatingPointError):
                for _ in range(MOST_STEPS):
                    is_settled = solution.doubt <= SETTLED * max(abs(solution.merit), 1.0)
                    if solution.doubt < np.inf and (
                        is_settled or solution.merit - MARGIN * solution.doubt > to_beat
                    ):
                        break
                    solution = self.program.step(states, solution)
                return solution
        return self.program.start()._replace(violation=DIVERGED, doubt=0.0)

    def _metrics(self, solution: Solution) -> Floats:
        violation = solution.violation * (solution.violation >= TOLERANCE)
        cost = round(solution.cost, COST_DIGITS)
        return np.array([0.0, violation, cost * self.program.cost_unit])
