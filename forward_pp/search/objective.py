"""What is better: the one ranking by which the searches, and then `runpp`, choose."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeVar

import numpy as np

from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION
from forward_pp.flow.problem import Floats
from forward_pp.model.network import TOLERANCE, VIOLATION_STEP, WATT

# From the figures and the operations of many configurations, a row of keys for each. The
# lexicographically least row is best, and the last key is the one that varies smoothly.
Objective = Callable[[Floats, Floats], Floats]
Item = TypeVar("Item")

OPERATION = 1e-7  # of the loss: an operation has to save more than this


def least_loss(metrics: Floats, operations: Floats) -> Floats:
    """Everyone supplied, then least violation, then least loss, then fewest operations."""
    loss = metrics[:, LOSS] + operations * (OPERATION * np.abs(metrics[:, LOSS]) + 1e-15)
    return np.array([np.rint(metrics[:, UNSERVED]), _violation(metrics), loss]).T


def most_load(metrics: Floats, operations: Floats) -> Floats:
    """Least violation, then most load, then fewest operations, then least loss."""
    unserved = np.rint(metrics[:, UNSERVED] / WATT + 0.123)  # round figures lie off the step
    return np.array([_violation(metrics), unserved, operations, metrics[:, LOSS]]).T


def _violation(metrics: Floats) -> Floats:
    return np.rint(metrics[:, VIOLATION] / VIOLATION_STEP)


def best_first(keys: Floats) -> np.ndarray:
    return np.lexsort(keys.T[::-1])


def best_of(
    objective: Objective,
    candidates: Iterable[Item],
    score: Callable[[Item], tuple[Floats, int]],
) -> Item:
    """The first that no later one beats, by figures that are NaN where there is no solution.

    They come from another power flow, so a violation within its tolerance is no difference.
    """

    def better(holder: Item, rival: Item) -> Item:
        metrics, operations = map(np.array, zip(score(holder), score(rival), strict=True))
        if (unsolved := np.isnan(metrics).any(axis=1)).any():
            return holder if unsolved[1] else rival
        if np.ptp(metrics[:, VIOLATION]) <= TOLERANCE:
            metrics[:, VIOLATION] = 0.0
        return (holder, rival)[best_first(objective(metrics, operations))[0]]

    return reduce(better, candidates)
