"""All that a search may ask of an engine: price these moves, make that one, say what breaks."""

from typing import NamedTuple, Protocol

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import States

# The figures of a configuration, each summed over the engine's cases by their weights.
UNSERVED = 0  # the worth of the dark nodes
VIOLATION = 1  # p.u. outside the bands, plus overloads as fractions; large without a solution
LOSS = 2  # in per unit
# An `AimEngine` has these too: the highest loading, the largest departure of a bus from 1 p.u., and
# the reliability indices.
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


class Readings(NamedTuple):
    """An engine's first case, in per unit. Three phases come before the nodes or branches."""

    loss: float  # NaN without a solution
    vm_pu: Floats
    supply: Floats  # of each node that is a slack with a limit
    of_rating: Floats
    currents: Floats


class Engine(Protocol):
    """One configuration, radial, meshed or partly dark, that stays solved as it is switched."""

    @property
    def states(self) -> States: ...

    @property
    def metrics(self) -> Floats: ...

    @property
    def vm_pu(self) -> Floats:
        """Cases × nodes; 0 where a node is dark, or has no solution."""

    @property
    def loading(self) -> Floats:
        """Of each branch in the first case, as a share of its own limit or its switches'."""

    @property
    def on_violated_feeder(self) -> Mask:
        """The branches at whose switching a broken limit may change."""

    def evaluate(self, moves: Moves) -> Floats:
        """The figures after each move, were it made alone."""

    def work(self, moves: Moves) -> Ints:
        """About how many nodes the pricing of each move has to solve."""

    def switch(self, branches: Ints, states: States) -> None: ...


class PowerEngine(Engine, Protocol):
    @property
    def of_rating(self) -> Floats:
        """Cases × branches: their loading as fractions of their ratings."""


class PhaseEngine(Engine, Protocol):
    @property
    def phase_vm_pu(self) -> Floats:
        """Phases × nodes; `vm_pu` has only the worst."""


class AimEngine(PowerEngine, Protocol):
    """With all the FIGURES; the loss is in MW, and the loading in per cent."""

    base_mva: float

    def evaluate_without_power_flow(self, moves: Moves) -> Floats:
        """As `evaluate`, but far cheaper: the figures that take a power flow stay as they are."""


def move_to(engine: Engine, states: States) -> None:
    changed = np.flatnonzero(states != engine.states)
    engine.switch(changed, states[changed])
