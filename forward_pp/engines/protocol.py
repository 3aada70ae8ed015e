"""All that a search may ask of an engine: evaluate these moves, make that one, report on it."""

from typing import NamedTuple, Protocol

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Readings
from forward_pp.model.switching import States

# The metrics of a configuration, over all of the engine's load cases.
UNSERVED = 0  # the weighted load of the nodes without supply
VIOLATION = 1  # the sum of p.u. outside the bands and of overloads as fractions
LOSS = 2  # the weighted mean, in per unit
# An objective that weighs them also gets the highest loading, the largest departure of a bus from
# 1 p.u., and the reliability indices. They come from a `CombinedEngine`.
LOADING, DEPARTURE, SAIFI, SAIDI, ENS, METRICS = range(3, 9)

DIVERGED = 100.0  # the violation at each node of a feeder whose power flow has no solution


class Moves(NamedTuple):
    """A row for each move: the branches that it changes, and their new states."""

    branches: Ints
    states: States

    def take(self, chosen: Ints | Mask) -> "Moves":
        return Moves(self.branches[chosen], self.states[chosen])

    def applied(self, move: int, states: States) -> States:
        states = states.copy()
        states[self.branches[move]] = self.states[move]
        return states


class Engine(Protocol):
    """A power flow of one configuration, radial or not, that stays solved as it is switched."""

    @property
    def states(self) -> States: ...

    @property
    def metrics(self) -> Floats: ...

    @property
    def readings(self) -> Readings: ...

    @property
    def vm_pu(self) -> Floats:
        """Cases × nodes, on the phase farthest from 1 p.u.; 0 without supply or a solution."""

    @property
    def on_violated_feeder(self) -> Mask:
        """The branches whose switching may change a broken limit."""

    def evaluate(self, moves: Moves) -> Floats:
        """Return the metrics after each move, were it made alone."""

    def work(self, moves: Moves) -> Ints:
        """Estimate how many nodes have to be solved to evaluate each move."""

    def switch(self, branches: Ints, states: States) -> None: ...


def move_to(engine: Engine, states: States) -> None:
    changed = np.flatnonzero(states != engine.states)
    engine.switch(changed, states[changed])
