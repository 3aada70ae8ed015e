"""The lossless model with the net's limits, made exact at one solved configuration."""

from dataclasses import replace

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.flow import tree
from forward_pp.flow.annealer.voltage_limits import voltages_of
from forward_pp.flow.problem import Problem, Voltages
from forward_pp.model.topology import Topology

TELLING = 0.3  # of its limit: a lighter loading says too little about an edge's model


def with_limits(grid: Grid, topology: Topology, flow: PowerFlow) -> Problem:
    """What the model misses at each node and edge in the flow's states is taken off its limit."""
    nodes, branches, problem = grid.nodes, grid.branches, topology.problem
    closed, branch = topology.closed(flow.states), topology.branch
    own, mutual = branches.own[branch], branches.mutual[branch]
    # Without current at its second end, a branch has V₂ = −V₁·mutual/own: its turns ratio.
    at_slacks = np.where(nodes.slack, np.abs(nodes.setpoint) - 1, 0.0)[branches.ends[branch]]
    rise = np.log(np.abs(mutual[:, 1] / own[:, 1])) + at_slacks[:, 0] - at_slacks[:, 1]
    band = np.tile([-np.inf, np.inf], (problem.nodes, 1))
    voltages = Voltages(
        np.array([problem.cost, (1 / own[:, 1]).imag * ~branches.ideal[branch]]), rise, band
    )
    problem = replace(problem, voltages=voltages)

    limited = np.flatnonzero((topology.node > 0) & np.isfinite(nodes.band).any(axis=1))
    at, vm_pu = topology.node[limited], flow.vm_pu()[0, limited]
    error = np.where(vm_pu > 0, vm_pu - voltages_of(problem, closed)[at], 1.0)
    np.maximum.at(band[:, 0], at, nodes.band[limited, 0] - error)
    np.minimum.at(band[:, 1], at, nodes.band[limited, 1] - error)

    by_switches = flow.currents() / grid.switching.terminal_rating
    share = np.maximum(flow.loading()[0] / branches.limit, by_switches.max(axis=1))[branch]
    size = np.linalg.norm(tree.flows(problem, closed), axis=1)
    telling = (share > TELLING) & (size > TELLING * problem.capacity)
    capacity = np.divide(size, share, problem.capacity.copy(), where=telling)
    return replace(problem, capacity=capacity)
