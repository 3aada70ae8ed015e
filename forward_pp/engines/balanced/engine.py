"""The balanced engine: a compiled power flow that solves only the feeders that a move touches."""

from functools import cached_property

import numpy as np

from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.elimination import empty_system
from forward_pp.engines.balanced.newton import Feeder
from forward_pp.engines.balanced.pricing import METERS, Operating, evaluate
from forward_pp.engines.protocol import DIVERGED, LOSS, UNSERVED, VIOLATION, Moves, Readings
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import NO_VIOLATION, Complexes, Injections
from forward_pp.model.switching import CLOSED, States

TAP_ROUNDS = 3  # power flows that tap control typically takes


class BalancedEngine:
    """An `Engine`. `weighted_load` is what each dark node adds to the unserved figure."""

    def __init__(
        self,
        circuit: Circuit,
        injections: Injections,
        states: States,
        weighted_load: Floats | None = None,
        guess: Complexes | None = None,
    ) -> None:
        cases, nodes, terminals = len(injections.demand), len(circuit.origin), len(circuit.node)
        start = np.zeros(nodes, complex) if guess is None else guess[circuit.origin]
        voltage = np.tile(start, (cases, 1))
        slacks, direction = circuit.origin[circuit.slack], np.angle(circuit.setpoint[circuit.slack])
        voltage[:, circuit.slack] = injections.slack_vm_pu[:, slacks] * np.exp(1j * direction)
        self.circuit, self._nodes = circuit.with_own_taps(), injections.demand.shape[1]
        self.operating = Operating(
            states=states.copy(),
            demand=np.ascontiguousarray(injections.demand[:, circuit.origin]),
            generation=np.ascontiguousarray(injections.generation[:, circuit.origin]),
            weighted_load=np.where(
                circuit.slack, 0.0, 1.0 if weighted_load is None else weighted_load[circuit.origin]
            ),
            voltage=voltage,
            tally=np.zeros((cases, nodes, 3)),
            loading=np.zeros((cases, terminals)),
            current=np.zeros(terminals),
            slack_power=np.zeros((cases, nodes)),
            feeder=np.arange(nodes),
        )
        self._weights = np.zeros((cases, 3))
        self._weights[0, UNSERVED] = 1.0
        self._weights[:, VIOLATION], self._weights[:, LOSS] = (
            injections.enforce_limits,
            injections.weight,
        )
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
        at, self._meters = circuit.metered, np.flatnonzero(circuit.meter >= 0)
        shunts = circuit.shunt[at].real * injections.slack_vm_pu[:, at] ** 2
        self._local_demand = injections.demand[:, at].real - injections.generation[:, at] + shunts
        self._sums = np.zeros((cases, METERS + len(at)))
        self.switch(np.arange(len(states)), states)

    @property
    def states(self) -> States:
        return self.operating.states

    @property
    def metrics(self) -> Floats:
        return (self.by_case * self._weights).sum(axis=0)

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.operating.voltage[:, : self._nodes])

    @property
    def loading(self) -> Floats:
        by_switches = self.currents / self.circuit.switch_rating.reshape(-1, 2)
        return np.maximum(self.of_rating[0] / self.circuit.limit, by_switches.max(axis=1))

    @cached_property
    def on_violated_feeder(self) -> Mask:
        feeder, limited = self.operating.feeder, self._weights[:, VIOLATION]
        violation = limited @ self.operating.tally[:, :, VIOLATION]
        violation += np.r_[limited @ self._overdraft(self.supply), 0.0][self.circuit.meter]
        at_ends = (np.bincount(feeder, violation) > NO_VIOLATION)[feeder[self.circuit.node]]
        return at_ends[0::2] | at_ends[1::2]

    def evaluate(self, moves: Moves) -> Floats:
        return self._metrics_after(self._run(moves, keep=False)[0])

    def work(self, moves: Moves) -> Ints:
        """Bays do not count, so that a grid is searched as far whether it draws them or not."""
        circuit, feeder = self.circuit, self.operating.feeder
        one, other = feeder[circuit.node.reshape(-1, 2)[moves.branches[:, 0]]].T
        size = np.bincount(feeder[~circuit.bay], minlength=len(feeder)) * len(self.by_case)
        return (size[one] + size[other] * (one != other)) * (TAP_ROUNDS if len(circuit.taps) else 1)

    def switch(self, branches: Ints, states: States) -> None:
        self._run(Moves(branches[None], states[None]), keep=True)
        self._sums[:, :METERS] = np.einsum("snf->sf", self.operating.tally)
        self._sums[:, METERS:] = self._local_demand
        columns = METERS + self.circuit.meter[self._meters]
        np.add.at(self._sums.T, columns, self.operating.slack_power.T[self._meters])
        self.by_case = self._with_supply_limits(self._sums)
        vars(self).pop("on_violated_feeder", None)

    # The rest is beyond the protocol.

    @property
    def solved(self) -> Mask:
        """The cases in which every feeder has a solution."""
        return (self.operating.tally[:, :, VIOLATION] != DIVERGED).all(axis=1)

    @property
    def of_rating(self) -> Floats:
        """Cases × branches: their loading as fractions of their ratings."""
        return np.maximum(self.operating.loading[:, 0::2], self.operating.loading[:, 1::2])

    @property
    def supply(self) -> Floats:
        """Cases × the slacks whose power is limited."""
        return self._sums[:, METERS:]

    @property
    def currents(self) -> Floats:
        """m × 2: the current in the switches at the ends of each branch, in the first case."""
        size = self.operating.current.reshape(-1, 2) * (self.states == CLOSED)[:, None]
        return np.where(self.circuit.is_line[:, None], np.maximum(*size.T)[:, None], size)

    @property
    def voltage(self) -> Complexes:
        """In the first case: another engine's `guess`."""
        return self.operating.voltage[0, : self._nodes]

    @property
    def readings(self) -> Readings:
        supply = np.full(self._nodes, np.nan)
        supply[self.circuit.metered] = self.supply[0]
        loss = float(self.by_case[0, LOSS]) if self.solved[0] else np.nan
        return Readings(loss, self.vm_pu[0], supply, self.of_rating[0], self.currents)

    @property
    def excess(self) -> Floats:
        """Cases × limits: how far each is broken, or if negative, its margin."""
        circuit, vm_pu = self.circuit, np.abs(self.operating.voltage)
        by_power = np.where(circuit.by_power.repeat(2), vm_pu[:, circuit.node], 1.0)
        with np.errstate(invalid="ignore"):
            current = np.nan_to_num(self.operating.loading * circuit.rating / by_power)
            most = circuit.max_supply
            parts = [
                (circuit.band[:, 0] - vm_pu) * (vm_pu > 0),
                vm_pu - circuit.band[:, 1],
                self.of_rating - circuit.limit,
                current * (self.states == CLOSED).repeat(2) / circuit.switch_rating - 1,
                (self.supply - most) / np.where(most > 0, most, 1.0),
            ]
        return np.fmax(np.hstack(parts), -1.0)

    def _overdraft(self, supply: Floats) -> Floats:
        most = self.circuit.max_supply
        return np.maximum(supply - most, 0.0) / np.where(most > 0, most, 1.0)

    def _with_supply_limits(self, sums: Floats) -> Floats:
        """A slack's limit is on the sum over its feeders, which no one of them can tally."""
        metrics = sums[..., :METERS].copy()
        if self._local_demand.size:
            metrics[..., VIOLATION] += self._overdraft(sums[..., METERS:]).sum(axis=-1)
        return metrics

    def _metrics_after(self, change: Floats) -> Floats:
        return (self._with_supply_limits(change + self._sums) * self._weights).sum(axis=1)

    def _run(self, moves: Moves, keep: bool) -> tuple[Floats, Floats]:
        moves = Moves(np.ascontiguousarray(moves.branches), np.ascontiguousarray(moves.states))
        before = np.empty(moves.states.shape[1], np.int8)
        while True:
            change = np.zeros((len(moves.states), *self._sums.shape))
            peaks = np.zeros((*change.shape[:2], 2))
            scratch = self._feeder, self._system, self._visited, before
            if evaluate(self.circuit, self.operating, moves, keep, change, peaks, *scratch):
                return change, peaks
            self._system = empty_system(len(self.circuit.origin), 4 * len(self._system.column))
