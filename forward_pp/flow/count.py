"""The number of radial configurations, by Kirchhoff's matrix-tree theorem."""

import numpy as np

from forward_pp.flow.laplacian import contract, factorise, grounded
from forward_pp.flow.problem import Problem


def log_configurations(problem: Problem) -> float:
    """Return the natural log of the number of spanning trees that hold every fixed edge."""
    nodes, fused = contract(problem, ~problem.switchable)
    matrix, _ = grounded(nodes, fused[problem.ends], np.ones(problem.edges))
    return max(0.0, float(np.log(np.abs(factorise(matrix).U.diagonal())).sum()))
