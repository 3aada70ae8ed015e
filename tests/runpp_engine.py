"""The plainest engine there can be: `runpp` for every configuration."""

import numpy as np

from forward_pp.adapter.limits import loading_limit
from forward_pp.engines.protocol import VIOLATION


class RunppEngine:
    def __init__(self, grid, states, weighted_load=None):
        self.grid, self.states, self._solved = grid, states.copy(), {}
        self.weighted_load = np.where(
            grid.nodes.slack, 0.0, 1.0 if weighted_load is None else weighted_load
        )

    def _solve(self, states):
        if (key := states.tobytes()) not in self._solved:
            self._solved[key] = self.grid.runpp(self.grid.switching.positions(states))
        return self._solved[key]

    def _figures(self, states):
        net, load_flow = self._solve(states)
        dark = self.weighted_load[~self.grid.supplied(states)].sum()
        if not load_flow.converged:
            return np.array([dark, 100.0, 0.0])
        return np.array([dark, load_flow.violation, load_flow.loss_mw / net.sn_mva])

    @property
    def metrics(self):
        return self._figures(self.states)

    @property
    def vm_pu(self):
        vm_pu = np.zeros((1, len(self.weighted_load)))
        vm_pu[0, self.grid.nodes.of_bus] = self._solve(self.states).net.res_bus.vm_pu.fillna(0)
        return vm_pu

    @property
    def loading(self):
        net, loading = self._solve(self.states).net, np.zeros(len(self.states))
        for name in ("line", "trafo"):
            percent = net[f"res_{name}"].loading_percent.fillna(0)
            loading[self.grid.branches.of(name)] = percent / loading_limit(net, name)
        return loading

    @property
    def on_violated_feeder(self):
        return np.full(len(self.states), self.metrics[VIOLATION] > 0)

    def evaluate(self, moves):
        after = (moves.applied(move, self.states) for move in range(len(moves.states)))
        return np.array([self._figures(states) for states in after]).reshape(-1, 3)

    def work(self, moves):
        return np.full(len(moves.states), len(self.weighted_load))

    def switch(self, branches, states):
        self.states[branches] = states
