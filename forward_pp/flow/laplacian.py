"""The flow in the fully meshed graph, from its Laplacian (the nodal conductance matrix)."""

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import SuperLU, cg, splu

from forward_pp.flow.problem import Floats, Ints, Problem


def _laplacian(nodes: int, ends: Ints, conductance: Floats, ground: int) -> csc_array:
    proper = ends[:, 0] != ends[:, 1]
    ends, conductance = ends[proper], conductance[proper]
    diagonal = np.bincount(ends.ravel(), conductance.repeat(2), nodes).astype(float)
    diagonal[ground] = 1.0
    inner = (ends[:, 0] != ground) & (ends[:, 1] != ground)
    first, second = ends[inner].T
    every = np.arange(nodes)
    entries = np.concatenate([diagonal, -conductance[inner], -conductance[inner]])
    rows = np.concatenate([every, first, second]).astype(np.intc)
    columns = np.concatenate([every, second, first]).astype(np.intc)
    return csc_array((entries, (rows, columns)), shape=(nodes, nodes))


def potentials(nodes: int, ends: Ints, cost: Floats, values: Floats) -> Floats:
    """Solve Kirchhoff's laws with each edge's cost, which must be positive, as its resistance."""
    # Ground the node with the most edges, which would otherwise slow the factorisation.
    ground = int(np.bincount(ends[ends[:, 0] != ends[:, 1]].ravel(), minlength=nodes).argmax())
    matrix = _laplacian(nodes, ends, 1.0 / cost, ground)
    injected = values.copy()
    injected[ground] = 0.0
    # The factors of a large, densely meshed graph can fill in, and take minutes. That is when it
    # is well connected, which is when conjugate gradients converge fast.
    if len(ends) - nodes > max(5000, nodes // 5):
        jacobi = diags_array(1.0 / matrix.diagonal())
        columns, unfinished = zip(
            *(cg(matrix, column, rtol=1e-7, maxiter=300, M=jacobi) for column in injected.T),
            strict=True,
        )
        if not any(unfinished):
            return np.column_stack(columns)
    return _factorised(matrix).solve(injected)


def _factorised(matrix: csc_array) -> SuperLU:
    options = {"SymmetricMode": True}  # it is positive definite, and needs no pivoting
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, panel_size=1, options=options)


def elimination(nodes: int, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """Return each node's place in a good order of elimination, and the neighbours that it then has.

    Those of the node in place i are `fill[first[i]:first[i + 1]]`, as places in rising order.
    """
    if not nodes:
        return np.empty(0, np.int64), np.zeros(1, np.int64), np.empty(0, np.int64)
    earthed = np.r_[ends, np.c_[np.arange(nodes), np.full(nodes, nodes)]]
    conductance = np.r_[np.ones(len(ends)), np.full(nodes, 1e-3)]
    factors = _factorised(_laplacian(nodes + 1, earthed, conductance, nodes)[:nodes, :nodes])
    lower = factors.L
    lower.eliminate_zeros()
    lower.sort_indices()
    fill, first = np.delete(lower.indices, lower.indptr[:-1]), lower.indptr - np.arange(nodes + 1)
    return factors.perm_c.astype(np.int64), first.astype(np.int64), fill.astype(np.int64)


def cost_range(problem: Problem) -> tuple[float, float]:
    """Return the least and the greatest resistance that one solve can handle accurately."""
    positive = problem.cost[problem.cost > 0]
    typical = float(np.median(positive)) if len(positive) else 1.0
    return 1e-6 * typical, 1e6 * typical


def currents(problem: Problem) -> Floats:
    """Return each edge's flow (m × k) with all edges closed, by Kirchhoff's laws."""
    cost = problem.cost.clip(*cost_range(problem))
    potential = potentials(problem.nodes, problem.ends, cost, problem.values)
    return (potential[problem.ends[:, 0]] - potential[problem.ends[:, 1]]) / cost[:, None]
