"""The compiled power flow's figures in the form of `runpp`'s, so that the two can be compared."""

import numpy as np

from forward_pp.adapter.conversion import slack_generators
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import RATED, LoadFlow, Measured, judge
from forward_pp.adapter.switch_currents import switch_rating_ka
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.protocol import LOSS


def estimate(grid: Grid, engine: BalancedEngine) -> LoadFlow:
    """For the engine's present states, in its first case."""
    if not engine.solved[0]:
        return LoadFlow()
    net, branches, switching = grid.net, grid.branches, grid.switching
    vm_pu, by_branch = engine.vm_pu[0, grid.nodes.of_bus], 100 * engine.of_rating[0]
    loading = {name: np.zeros(len(net[name])) for name in RATED}
    for name, percent in loading.items():
        ours = branches.of(name)
        np.maximum.at(percent, branches.row[ours], by_branch[ours])

    switch_ka = np.zeros(len(net.switch))
    if len(rated := np.flatnonzero(np.isfinite(switching.rating))):
        current = engine.currents[switching.branch[rated], switching.end[rated]]
        rows = switching.row[rated]
        switch_ka[rows] = switch_rating_ka(net)[rows] * current / switching.rating[rated]

    gen_mw, supply = np.zeros(len(net.gen)), np.full(len(grid.nodes.slack), np.nan)
    supply[engine.circuit.metered] = engine.supply[0] * net.sn_mva
    rows, slacks, sharing = slack_generators(net, grid.nodes.of_bus)
    gen_mw[rows] = supply[slacks] / sharing

    loss_mw = float(engine.by_case[0, LOSS] * net.sn_mva)
    vm_pu = np.where(vm_pu > 0, vm_pu, np.nan)
    return judge(net, Measured(loss_mw, vm_pu, loading, switch_ka, gen_mw))
