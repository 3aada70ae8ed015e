"""A lower bound on Problem (1): no flow costs less than the electrical one on all edges."""

import numpy as np

from forward_pp.flow.laplacian import cost_range, potentials
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Problem


def lower_bound(problem: Problem) -> float:
    """The cost of the electrical flow with every edge closed and no capacities."""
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
