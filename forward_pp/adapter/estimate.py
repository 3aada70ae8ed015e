"""The compiled power flow's figures in the form of `runpp`'s, so that the two can be compared."""

import numpy as np

from forward_pp.adapter.conversion import slack_generators
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import RATED, Limits, LoadFlow, Measured
from forward_pp.adapter.switch_currents import switch_rating_ka
from forward_pp.engines.protocol import Readings


class Estimator:
    """Holds an engine's readings against the net's own limits."""

    def __init__(self, grid: Grid) -> None:
        net, switching = grid.net, grid.switching
        self._grid, self._limits, self._base_mva = grid, Limits(net), net.sn_mva
        # For each of these tables, windings × rows of its branches.
        self._rated = [
            grid.branches.of(name).reshape(1 + 2 * (name == "trafo3w"), -1) for name in RATED
        ]
        self._switches = np.flatnonzero(np.isfinite(switching.rating))
        self._rating_ka = switch_rating_ka(net)
        self._gens, self._slack_gens = len(net.gen), slack_generators(net, grid.nodes.of_bus)

    def __call__(self, found: Readings) -> LoadFlow:
        if np.isnan(found.loss):
            return LoadFlow()
        grid = self._grid
        loadings = [100 * found.of_rating[..., own].max(axis=-2) for own in self._rated]

        switching, switches = grid.switching, self._switches
        switch_ka, rows = np.zeros(len(self._rating_ka)), switching.row[switches]
        current = found.currents[switching.branch[switches], switching.end[switches]]
        switch_ka[rows] = self._rating_ka[rows] * current / switching.rating[switches]

        gen_mw, (rows, slacks, sharing) = np.zeros(self._gens), self._slack_gens
        gen_mw[rows] = found.supply[slacks] * self._base_mva / sharing

        vm_pu = found.vm_pu[..., grid.nodes.of_bus]
        vm_pu[vm_pu == 0] = np.nan
        loss_mw = found.loss * self._base_mva
        return self._limits.judge(Measured(loss_mw, vm_pu, loadings, switch_ka, gen_mw))
