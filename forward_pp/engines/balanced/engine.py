"""A configuration that stays solved as it is switched, and prices moves away from it."""

from functools import cached_property

import numpy as np

from forward_pp.adapter.conversion import Complexes, Loadings
from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.elimination import empty_system
from forward_pp.engines.balanced.newton import Feeder
from forward_pp.engines.balanced.pricing import (
    DIVERGED,
    LOSS,
    METERS,
    UNSERVED,
    VIOLATION,
    VIOLATION_STEP,
    Moves,
    Operating,
    price,
)
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED, States


class PowerFlow:
    """Figures are (unserved, violation, loss); `worth` is what each dark node adds to the first."""

    def __init__(
        self,
        circuit: Circuit,
        loadings: Loadings,
        states: States,
        worth: Floats | None = None,
        guess: Complexes | None = None,
    ) -> None:
        cases, nodes, terminals = len(loadings.demand), len(circuit.origin), len(circuit.node)
        voltage = np.tile(np.zeros(nodes, complex) if guess is None else guess, (cases, 1))
        direction = np.exp(1j * np.angle(circuit.setpoint[circuit.slack]))
        voltage[:, circuit.slack] = (
            loadings.slack_vm_pu[:, circuit.origin[circuit.slack]] * direction
        )
        self.circuit = circuit
        self.operating = Operating(
            states=states.copy(),
            demand=np.ascontiguousarray(loadings.demand[:, circuit.origin]),
            generation=np.ascontiguousarray(loadings.generation[:, circuit.origin]),
            worth=np.where(circuit.slack, 0.0, 1.0 if worth is None else worth[circuit.origin]),
            voltage=voltage,
            tally=np.zeros((cases, nodes, 3)),
            loading=np.zeros((cases, terminals)),
            supplied=np.zeros((cases, nodes)),
            feeder=np.arange(nodes),
        )
        self._weights = np.zeros((cases, 3))
        self._weights[0, UNSERVED] = 1.0
        self._weights[:, VIOLATION], self._weights[:, LOSS] = loadings.limited, loadings.weight
        self._feeder = Feeder(
            nodes=np.zeros(nodes, np.int64),
            row=np.zeros(nodes, np.int64),
            entry=np.zeros(terminals, np.int64),
            voltage=np.zeros(nodes, complex),
            reactive=np.zeros(nodes),
            regulating=np.zeros(nodes, bool),
        )
        self._system = empty_system(nodes, 2 * nodes)
        self._visited = np.zeros(nodes + 1, np.int64)
        at = circuit.metered
        shunts = circuit.shunt[at].real * loadings.slack_vm_pu[:, at] ** 2
        self._local_demand = loadings.demand[:, at].real - loadings.generation[:, at] + shunts
        self._sums = np.zeros((cases, METERS + len(at)))
        self.switch(np.arange(len(states)), states)

    @property
    def states(self) -> States:
        return self.operating.states

    @property
    def figures(self) -> Floats:
        return (self.by_case * self._weights).sum(axis=0)

    def price(self, moves: Moves) -> Floats:
        """The figures after each move, were it made alone."""
        sums = self._run(moves, keep=False) + self._sums
        return (self._with_supply_limits(sums) * self._weights).sum(axis=1)

    def switch(self, branches: Ints, states: States) -> None:
        self._run(Moves(branches[None], states[None]), keep=True)
        self._sums[:, :METERS] = np.einsum("snf->sf", self.operating.tally)
        self._sums[:, METERS:] = self._local_demand
        copies = np.flatnonzero(self.circuit.meter >= 0)
        np.add.at(
            self._sums.T, METERS + self.circuit.meter[copies], self.operating.supplied.T[copies]
        )
        self.by_case = self._with_supply_limits(self._sums)
        vars(self).pop("violated", None)

    def move_to(self, states: States) -> None:
        changed = np.flatnonzero(states != self.states)
        self.switch(changed, states[changed])

    def solved(self) -> Mask:
        """The cases in which every feeder has a solution."""
        return (self.operating.tally[:, :, VIOLATION] != DIVERGED).all(axis=1)

    def vm_pu(self) -> Floats:
        """s × nodes; 0 where dark or unsolved."""
        return np.abs(self.operating.voltage)

    def loading(self) -> Floats:
        """s × branches, as fractions of their ratings."""
        return np.maximum(self.operating.loading[:, 0::2], self.operating.loading[:, 1::2])

    def supply(self) -> Floats:
        """s × the slacks whose power is limited."""
        return self._sums[:, METERS:]

    def currents(self) -> Floats:
        """m × 2: the current at the ends of each closed branch, in the first case."""
        circuit = self.circuit
        voltage = self.operating.voltage[0, circuit.node].reshape(-1, 2)
        own, mutual = circuit.own.reshape(-1, 2), circuit.mutual.reshape(-1, 2)
        size = np.abs(own * voltage + mutual * voltage[:, ::-1]) * (self.states == CLOSED)[:, None]
        return np.where(circuit.is_line[:, None], size.max(axis=1, keepdims=True), size)

    def unserved(self) -> Floats:
        """The worth of each node that is dark, and 0 for the others."""
        return self.operating.tally[0, :, UNSERVED].copy()

    def tolerating(self) -> Circuit:
        """The circuit with each limit that is broken now moved to where it is broken."""
        circuit, vm_pu = self.circuit, self.vm_pu()[0]
        vm_pu[vm_pu == 0] = np.nan
        band = np.c_[np.fmin(circuit.band[:, 0], vm_pu), np.fmax(circuit.band[:, 1], vm_pu)]
        return circuit._replace(
            band=band,
            limit=np.maximum(circuit.limit, self.loading()[0]),
            switch_rating=np.maximum(circuit.switch_rating, self.currents().ravel()),
            max_supply=np.maximum(circuit.max_supply, self.supply()[0]),
        )

    def cost_of(self, moves: Moves) -> Ints:
        """About how many nodes the pricing of each move has to solve.

        Bays do not count, so that a grid is searched as far whether it draws them or not.
        """
        feeder = self.operating.feeder
        one, other = feeder[self.circuit.node.reshape(-1, 2)[moves.branches[:, 0]]].T
        size = np.bincount(feeder[~self.circuit.bay], minlength=len(feeder)) * len(self.by_case)
        return size[one] + size[other] * (one != other)

    @cached_property
    def violated(self) -> Mask:
        """Which nodes are on a feeder that breaks a limit."""
        feeder = self.operating.feeder
        violation = self._weights[:, VIOLATION] @ self.operating.tally[:, :, VIOLATION]
        overdrawn = self._weights[:, VIOLATION] @ self._overdraft(self.supply())
        violation += np.r_[overdrawn, 0.0][self.circuit.meter]
        return np.bincount(feeder, violation)[feeder] > VIOLATION_STEP / 2

    def _overdraft(self, supply: Floats) -> Floats:
        most = self.circuit.max_supply
        return np.maximum(supply - most, 0.0) / np.where(most > 0, most, 1.0)

    def _with_supply_limits(self, sums: Floats) -> Floats:
        """A slack's limit is on the sum over its feeders, which no one of them can tally."""
        figures = sums[..., :METERS].copy()
        if self._local_demand.size:
            figures[..., VIOLATION] += self._overdraft(sums[..., METERS:]).sum(axis=-1)
        return figures

    def _run(self, moves: Moves, keep: bool) -> Floats:
        moves = Moves(np.ascontiguousarray(moves.branches), np.ascontiguousarray(moves.states))
        before = np.empty(moves.states.shape[1], np.int8)
        while True:
            change = np.zeros((len(moves.states), *self._sums.shape))
            scratch = self._feeder, self._system, self._visited, before
            if price(self.circuit, self.operating, moves, keep, change, *scratch):
                return change
            self._system = empty_system(len(self.circuit.origin), 4 * len(self._system.column))
