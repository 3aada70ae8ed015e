"""Places for nodes without coordinates, so that distance on paper follows distance in the graph.

It is stress majorisation, measured against a bounded number of pivot nodes so that time and
memory grow linearly. Open branches count too, which keeps ties short and the drawing the same
for every configuration.
"""

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask

PAIRS = 120_000  # of a node and a pivot; in a small graph every node is a pivot
FEWEST_PIVOTS = 24
ROUNDS, STEPS = 15, 10  # each round looks anew for nodes that crowd each other
CROWD = 4  # the nearest nodes that each one keeps away from


def complete(places: Floats, ends: Ints) -> Floats:
    """Fill in the rows that are NaN, leaving the others where they are."""
    known = ~np.isnan(places[:, 0])
    if known.all():
        return places
    graph = _connected(len(places), ends)
    drawn = _lay_out(graph)
    return _fit(drawn, places, known, graph) if known.any() else drawn


def _connected(nodes: int, ends: Ints) -> csr_array:
    """Return the symmetric matrix of lengths, with a longer link from each island to the next."""
    pairs = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0)
    firsts = np.unique(components(nodes, pairs), return_index=True)[1]
    lengths = np.r_[np.ones(len(pairs)), np.full(len(firsts) - 1, 3.0)]
    pairs = np.r_[pairs, np.c_[firsts[:-1], firsts[1:]]].astype(np.int32)
    graph = csr_array((lengths, tuple(pairs.T)), shape=(nodes, nodes))
    return graph + graph.T


def _lay_out(graph: csr_array) -> Floats:
    nodes = graph.shape[0]
    if nodes < 3:
        return np.c_[np.arange(nodes), np.zeros(nodes)]
    pivots, hops = _pivots(graph, min(nodes, max(FEWEST_PIVOTS, PAIRS // nodes)))
    # A pivot stands for the nodes around it, but for fewer of them when seen from close by.
    weight = np.minimum(nodes / len(pivots), hops) / np.maximum(hops, 1) ** 2
    edges = graph.tocoo()
    points = _classical_scaling(hops, pivots)
    for _ in range(ROUNDS):
        flat = np.c_[points.real, points.imag]
        gap, other = KDTree(flat).query(flat, min(CROWD + 1, nodes))
        crowded, rank = np.nonzero(gap[:, 1:] < 0.8)
        near, far = np.r_[edges.row, crowded], np.r_[edges.col, other[crowded, rank + 1]]
        wanted = np.r_[edges.data, np.ones(len(crowded))]
        total = weight.sum(axis=0) + np.bincount(near, minlength=nodes)
        for _ in range(STEPS):
            pull = (weight * _wished(points, points[pivots, None], hops)).sum(axis=0)
            np.add.at(pull, near, _wished(points[near], points[far], wanted))
            points = pull / total
    flat = np.c_[points.real, points.imag] - (points.real.mean(), points.imag.mean())
    return flat @ np.linalg.svd(flat, full_matrices=False)[2].T  # the long side lies level


def _wished(points: np.ndarray, others: np.ndarray, distance: Floats) -> np.ndarray:
    """Where points, as complex numbers, would lie at this distance from the others."""
    apart = points - others
    return others + apart * (distance / (np.abs(apart) + 1e-12))


def _pivots(graph: csr_array, count: int) -> tuple[Ints, Floats]:
    """Nodes that each lie farthest from those before, and their distances to all nodes."""
    pivots, hops = np.zeros(count, int), np.zeros((count, graph.shape[0]))
    nearest = np.full(graph.shape[0], np.inf)
    for turn in range(count):
        pivots[turn] = nearest.argmax()
        hops[turn] = dijkstra(graph, indices=pivots[turn])
        nearest = np.minimum(nearest, hops[turn])
    return pivots, hops


def _classical_scaling(hops: Floats, pivots: Ints) -> np.ndarray:
    """Return a first drawing, shaken a little to part the nodes that it puts in one place."""
    squares = hops**2 - (hops**2).mean(axis=0)
    _, sizes, axes = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    points = (axes[:2].T * np.sqrt(sizes[:2])) @ (1, 1j)
    points *= hops.sum() / np.abs(points - points[pivots, None]).sum()
    return points + np.random.default_rng(0).normal(0, 0.1, (len(points), 2)) @ (1, 1j)


def _fit(drawn: Floats, places: Floats, known: Mask, graph: csr_array) -> Floats:
    """Turn and scale the drawing onto the known places, then bend it to meet them exactly."""
    drawn = drawn - drawn[known].mean(axis=0)
    wanted = places[known] - places[known].mean(axis=0)
    if wanted.any():
        turn = orthogonal_procrustes(drawn[known], wanted)[0]
        drawn = drawn @ turn * np.linalg.norm(wanted) / np.linalg.norm(drawn[known])
    # Each other node moves by the mean of its neighbours' moves.
    springs = csr_array(laplacian(graph.sign()))[~known]
    moves = splu(springs[:, ~known].tocsc()).solve(-springs[:, known] @ (places - drawn)[known])
    places = places.copy()
    places[~known] = drawn[~known] + moves
    return places
