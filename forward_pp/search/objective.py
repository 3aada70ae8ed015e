"""The rankings by which the searches, and then `runpp`, choose a configuration."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeVar

import numpy as np

from forward_pp.engines.protocol import LOSS, UNSERVED, VIOLATION
from forward_pp.flow.problem import Floats
from forward_pp.model.network import TOLERANCE, VIOLATION_STEP, WATT

# Maps the metrics and operations of many configurations to a row of sort keys for each. The
# lexicographically least row is best, and the last key varies smoothly.
Objective = Callable[[Floats, Floats], Floats]
Item = TypeVar("Item")

OPERATION = 1e-7  # an operation must save more than this share of the loss


def least_loss(metrics: Floats, operations: Floats) -> Floats:
    """Rank by unserved load, then violation, then loss, then operations."""
    loss = metrics[:, LOSS] + operations * (OPERATION * np.abs(metrics[:, LOSS]) + 1e-15)
    return np.array([np.rint(metrics[:, UNSERVED]), _violation(metrics), loss]).T


def most_load(metrics: Floats, operations: Floats) -> Floats:
    """Rank by violation, then unserved load, then operations, then loss."""
    # Offset the rounding so that round MW values never fall on a boundary.
    unserved = np.rint(metrics[:, UNSERVED] / WATT + 0.123)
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
    """Return the best candidate; the earliest wins a tie.

    The metrics are NaN where the power flow has no solution. Violations that differ by less than
    its tolerance count as equal.
    """

    def better(best: Item, other: Item) -> Item:
        metrics, operations = map(np.array, zip(score(best), score(other), strict=True))
        if (unsolved := np.isnan(metrics).any(axis=1)).any():
            return best if unsolved[1] else other
        if np.ptp(metrics[:, VIOLATION]) <= TOLERANCE:
            metrics[:, VIOLATION] = 0.0
        return (best, other)[best_first(objective(metrics, operations))[0]]

    return reduce(better, candidates)
