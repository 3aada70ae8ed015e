"""The plainest engine there can be: `runpp` for every configuration."""

import numpy as np

from forward_pp.engines.protocol import VIOLATION
from forward_pp.model.network import Readings


class RunppEngine:
    def __init__(self, grid, states, weighted_load=None):
        self.grid, self.states, self._solved = grid, states.copy(), {}
        self.weighted_load = np.where(
            grid.nodes.slack, 0.0, 1.0 if weighted_load is None else weighted_load
        )

    def _solve(self, states):
        if (key := states.tobytes()) not in self._solved:
            columns = self.grid.columns(self.grid.switching.positions(states))
            self._solved[key] = self.grid.power_flow.solve(self.grid.inputs, columns)
        return self._solved[key]

    def _metrics(self, states):
        net, load_flow = self._solve(states)
        unserved = self.weighted_load[~self.grid.supplied(states)].sum()
        if not load_flow.converged:
            return np.array([unserved, 100.0, 0.0])
        return np.array([unserved, load_flow.violation, load_flow.loss_mw / net.sn_mva])

    @property
    def metrics(self):
        return self._metrics(self.states)

    @property
    def readings(self):
        solved = self._solve(self.states)
        vm_pu, percent = map(np.nan_to_num, self.grid.voltages_and_loadings(solved))
        currents, slack_power = np.zeros((1, len(percent), 2)), np.full(vm_pu.shape, np.nan)
        loss = np.array([solved.load_flow.loss_mw / solved.net.sn_mva])
        return Readings(loss, vm_pu[None], percent[None, None] / 100, currents, slack_power)

    @property
    def vm_pu(self):
        return self.readings.voltage[:, 0]

    @property
    def on_violated_feeder(self):
        return np.full(len(self.states), self.metrics[VIOLATION] > 0)

    def evaluate(self, moves):
        after = (moves.applied(move, self.states) for move in range(len(moves.states)))
        return np.array([self._metrics(states) for states in after]).reshape(-1, 3)

    def work(self, moves):
        return np.full(len(moves.states), len(self.weighted_load))

    def switch(self, branches, states):
        self.states[branches] = states
