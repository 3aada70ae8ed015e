"""Cheap proofs about Problem (1): a lower bound, and that no configuration fits the capacities."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from forward_pp.flow import tree
from forward_pp.flow.laplacian import cost_range, potentials
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Mask, Part, Problem

UNITS = 2**29  # of flow in all; scipy's maximum flow counts in 32-bit integers


def lower_bound(problem: Problem) -> float:
    """Return the cost with every edge closed and no capacities, which no tree can beat."""
    if problem.zero_sequence_cost is not None:
        first, last = np.hsplit(problem.values, [-2])
        parts = (problem.cost, first), (problem.zero_sequence_cost, last)
        return sum(
            lower_bound(replace(problem, cost=cost, values=values, zero_sequence_cost=None))
            for cost, values in parts
            if cost.any()
        )
    # Lowering a cost keeps the bound valid, so extreme costs are lowered: to the top, or to zero.
    least, greatest = cost_range(problem)
    free = problem.cost < least
    fused = components(problem.nodes, problem.ends[free])
    nodes = int(fused.max()) + 1
    ends, cost = fused[problem.ends[~free]], np.minimum(problem.cost[~free], greatest)
    values = np.zeros((nodes, problem.values.shape[1]))
    np.add.at(values, fused, problem.values)
    potential = potentials(nodes, ends, cost, values)
    # The dual objective is a bound for any potentials, so an inexact solve cannot overstate it.
    drop = potential[ends[:, 0]] - potential[ends[:, 1]]
    return max(0.0, float(2 * (values * potential).sum() - (drop**2 / cost[:, None]).sum()))


def proved_infeasible(problem: Problem, parts: list[Part], any_tree: Mask) -> bool:
    """Return whether a bridge is overloaded or a cut is too small. False proves nothing."""
    overloaded = tree.edge_scores(problem, any_tree)[0] > 0
    tight = [part for part in parts if overloaded[part.edges].any()]
    for part in tight:
        overloaded[part.edges] = False
    return bool(overloaded.any()) or any(
        _cut_too_small(part.problem, column)
        for part in tight
        for column in part.problem.values.T
        if (column > 0).any()
    )


def _cut_too_small(problem: Problem, values: Floats) -> bool:
    """Return whether even the meshed net cannot carry the supply. Rounding favours the net."""
    unit = values[values > 0].sum() / UNITS
    source, sink = problem.nodes, problem.nodes + 1
    nodes = np.arange(problem.nodes)
    first, second = problem.ends.T
    supply = np.floor(np.maximum(values, 0) / unit)
    demand = np.ceil(np.maximum(-values, 0) / unit)
    capacity = np.ceil(np.minimum(problem.tolerant_capacity, unit * UNITS) / unit)
    tails = np.concatenate([first, second, np.full_like(nodes, source), nodes]).astype(np.int32)
    heads = np.concatenate([second, first, nodes, np.full_like(nodes, sink)]).astype(np.int32)
    limits = np.concatenate([capacity, capacity, supply, demand])
    net = csr_array((limits, (tails, heads)), shape=(sink + 1, sink + 1))
    net.data = np.minimum(net.data, UNITS).astype(np.int32)  # parallel edges were summed
    return bool(maximum_flow(net, source, sink).flow_value < supply.sum())
