"""The balanced engine: a compiled power flow that solves only the feeders that a move touches."""

from functools import cached_property

import numpy as np

from forward_pp.engines.balanced.circuit import Circuit
from forward_pp.engines.balanced.elimination import empty_system
from forward_pp.engines.balanced.evaluation import METERS, Operating, evaluate
from forward_pp.engines.balanced.newton import Feeder
from forward_pp.engines.protocol import DIVERGED, LOSS, UNSERVED, VIOLATION, Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import NO_VIOLATION, TOLERANCE, Complexes, Injections, Readings
from forward_pp.model.switching import CLOSED, States

TAP_ROUNDS = 3  # power flows that tap control typically takes


class BalancedEngine:
    """An `Engine`. A node without supply adds its `weighted_load` to the unserved metric.

    With `peaks`, the metrics also have the highest loading and the largest voltage departure.
    """

    def __init__(
        self,
        circuit: Circuit,
        injections: Injections,
        states: States,
        weighted_load: Floats | None = None,
        guess: Complexes | None = None,
        peaks: bool = False,
    ) -> None:
        cases, nodes, terminals = len(injections.demand), len(circuit.origin), len(circuit.node)
        start = np.zeros(nodes, complex) if guess is None else guess[circuit.origin]
        voltage = np.tile(start, (cases, 1))
        slacks, direction = circuit.origin[circuit.slack], np.angle(circuit.setpoint[circuit.slack])
        voltage[:, circuit.slack] = injections.setpoint_pu[:, slacks] * np.exp(1j * direction)
        demand = injections.demand.sum(axis=2)
        is_connected = injections.setpoint_pu[0, circuit.origin] > TOLERANCE
        self.circuit = circuit.with_own_taps()._replace(setpoint=circuit.setpoint * is_connected)
        self._nodes, self._has_peaks = demand.shape[1], peaks
        self.operating = Operating(
            states=states.copy(),
            demand=np.ascontiguousarray(demand[:, circuit.origin]),
            generation=np.ascontiguousarray(injections.generation[:, circuit.origin]),
            weighted_load=np.where(
                circuit.slack, 0.0, 1.0 if weighted_load is None else weighted_load[circuit.origin]
            ),
            voltage=voltage,
            tally=np.zeros((cases, nodes, 3)),
            loading=np.zeros((cases, terminals)),
            current=np.zeros((cases, terminals)),
            slack_power=np.zeros((cases, nodes)),
            feeder=np.arange(nodes),
        )
        self._weights = np.zeros((cases, 3))
        self._weights[0, UNSERVED] = 1.0
        self._weights[:, VIOLATION] = self._limited = injections.enforce_limits
        self._weights[:, LOSS] = injections.weight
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
        shunts = circuit.shunt[at].real * injections.setpoint_pu[:, at] ** 2
        self._local_demand = demand[:, at].real - injections.generation[:, at] + shunts
        self._sums = np.zeros((cases, METERS + len(at)))
        self.switch(np.arange(len(states)), states)

    @property
    def states(self) -> States:
        return self.operating.states

    @property
    def metrics(self) -> Floats:
        sums = (self._by_case * self._weights).sum(axis=0)
        return np.concatenate([sums, self._peaks.max(axis=0)]) if self._has_peaks else sums

    @property
    def readings(self) -> Readings:
        operating, cases = self.operating, len(self._weights)
        solved = (operating.tally[:, :, VIOLATION] != DIVERGED).all(axis=1)
        loading = np.maximum(operating.loading[:, 0::2], operating.loading[:, 1::2])
        currents = operating.current.reshape(cases, -1, 2) * (self.states == CLOSED)[:, None]
        greater = np.maximum(currents[..., :1], currents[..., 1:])  # as `runpp` has it for a line
        slack_power = np.full((cases, self._nodes), np.nan)
        slack_power[:, self.circuit.metered] = self._sums[:, METERS:]
        return Readings(
            loss=np.where(solved, self._by_case[:, LOSS], np.nan),
            voltage=operating.voltage[:, None, : self._nodes].copy(),
            of_rating=loading[:, None],
            currents=np.where(self.circuit.is_line[:, None], greater, currents),
            slack_power=slack_power,
        )

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.operating.voltage[:, : self._nodes])

    @cached_property
    def on_violated_feeder(self) -> Mask:
        feeder, limited = self.operating.feeder, self._weights[:, VIOLATION]
        violation = limited @ self.operating.tally[:, :, VIOLATION]
        violation += np.r_[limited @ self._overdraft(self._sums), 0.0][self.circuit.meter]
        at_ends = (np.bincount(feeder, violation) > NO_VIOLATION)[feeder[self.circuit.node]]
        return at_ends[0::2] | at_ends[1::2]

    def evaluate(self, moves: Moves) -> Floats:
        change, solved_again = self._run(moves, keep=False)
        sums = (self._with_supply_limits(change + self._sums) * self._weights).sum(axis=1)
        if not self._has_peaks:
            return sums
        # A peak lies on one of the feeders that were solved again, or on the highest of the others.
        peaks = solved_again[:, self._limited].max(axis=1)
        ends = self.circuit.node.reshape(-1, 2)[moves.branches]
        touched = self.operating.feeder[ends].reshape(len(peaks), 1, 2 * moves.branches.shape[1])
        for column, by_feeder in enumerate(self._peaks.T):
            count = min(touched.shape[2] + 1, len(by_feeder))
            highest = np.argpartition(-by_feeder, count - 1)[:count]
            untouched = by_feeder[highest] * (touched != highest[:, None]).all(axis=2)
            peaks[:, column] = np.maximum(peaks[:, column], untouched.max(axis=1))
        return np.hstack([sums, peaks])

    def work(self, moves: Moves) -> Ints:
        """Bays do not count, so that a grid is searched as far whether it draws them or not."""
        circuit, feeder = self.circuit, self.operating.feeder
        one, other = feeder[circuit.node.reshape(-1, 2)[moves.branches[:, 0]]].T
        size = np.bincount(feeder[~circuit.bay], minlength=len(feeder)) * len(self._weights)
        return (size[one] + size[other] * (one != other)) * (TAP_ROUNDS if len(circuit.taps) else 1)

    def switch(self, branches: Ints, states: States) -> None:
        self._run(Moves(branches[None], states[None]), keep=True)
        self._sums[:, :METERS] = np.einsum("snf->sf", self.operating.tally)
        self._sums[:, METERS:] = self._local_demand
        columns = METERS + self.circuit.meter[self._meters]
        np.add.at(self._sums.T, columns, self.operating.slack_power.T[self._meters])
        self._by_case = self._with_supply_limits(self._sums)
        for cached in ("on_violated_feeder", "_peaks"):
            vars(self).pop(cached, None)

    @cached_property
    def _peaks(self) -> Floats:
        """Feeders × 2: the highest loading and voltage departure in the cases that have limits."""
        operating, limited = self.operating, self._limited
        vm_pu, peaks = np.abs(operating.voltage[limited]), np.zeros((2, len(operating.feeder)))
        departure = np.abs(vm_pu - 1) * ((vm_pu > 0) & self.circuit.is_bus)
        loading = operating.loading[limited].max(axis=0)
        np.maximum.at(peaks[0], operating.feeder[self.circuit.node], loading)
        np.maximum.at(peaks[1], operating.feeder, departure.max(axis=0))
        return peaks.T

    def _overdraft(self, sums: Floats) -> Floats:
        most = self.circuit.max_supply
        return np.maximum(sums[..., METERS:] - most, 0.0) / np.where(most > 0, most, 1.0)

    def _with_supply_limits(self, sums: Floats) -> Floats:
        """A slack's limit is on the sum over its feeders, which no one of them can tally."""
        metrics = sums[..., :METERS].copy()
        if self._local_demand.size:
            metrics[..., VIOLATION] += self._overdraft(sums).sum(axis=-1)
        return metrics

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
