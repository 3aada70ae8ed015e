"""The least curtailment that meets the limits, by successive linear programming."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog

from forward_pp import settings
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import NO_VIOLATION, VIOLATION_STEP

# Maps rows of output fractions to each limit's excess, which is NaN if the power flow diverges.
Excess = Callable[[Floats], Floats]

STEP = 1e-3  # the change in output fraction by which sensitivities are found
MARGIN = 2e-6  # is kept from each limit, so that `runpp` finds it met too
VIOLATION_WEIGHT = 1e6  # relative to curtailing all generators


def violation(excess: Floats) -> float:
    return float(np.nan_to_num(np.maximum(excess, 0.0).sum(), nan=np.inf))


def least_curtailment(excess_at: Excess, fractions: Floats, free: Mask, size: Floats) -> Floats:
    """Set the free generators' output fractions for least violation, then least curtailment.

    `size` weighs the curtailment of each generator.
    """

    def rank(trial: Floats) -> tuple[float, float]:
        total = violation(excess_at(trial[None])[0])
        return total * (total > NO_VIOLATION), float(size @ (1 - trial))

    nothing, trial = np.where(free, 0.0, fractions), np.where(free, 1.0, fractions)
    ranked = [(rank(each), number, each) for number, each in enumerate((trial, nothing))]
    if np.isinf(ranked[0][0][0]):
        trial = nothing
    for number in range(2, 2 + settings.CURTAILING_ROUNDS):
        last, trial = trial, _linear_step(excess_at, trial, free, size)
        ranked.append((rank(trial), number, trial))
        if np.abs(trial - last).max() < (MARGIN if ranked[-1][0][0] else STEP):
            break
    (least_violation, _), _, best = min(ranked)
    # The steps may not have converged, as when a tap moves.
    has_converged = least_violation or not ranked[-1][0][0]
    for _ in range(0 if has_converged else settings.CURTAILING_HALVINGS):
        middle = (best + trial) / 2
        best, trial = (best, middle) if rank(middle)[0] else (middle, trial)
    # The margin alone is no reason to order a generator to give up a few watts.
    rounded = np.where(free & (best > 1 - STEP), 1.0, best)
    return rounded if rank(rounded)[0] <= least_violation else best


def _linear_step(excess_at: Excess, fractions: Floats, free: Mask, size: Floats) -> Floats:
    cases = np.tile(fractions, (free.sum() + 1, 1))
    cases[1:, free] += STEP * np.eye(free.sum())
    excess = excess_at(cases)
    if np.isnan(excess).any():
        return np.where(free, fractions / 2, fractions)
    slopes, present = (excess[1:] - excess[0]).T / STEP, fractions[free]
    highest = excess[0] + np.maximum(slopes * (1 - present), -slopes * present).sum(axis=1)
    near = (highest > 0) & (np.abs(slopes).max(axis=1) > VIOLATION_STEP / STEP / 100)
    slopes, count = slopes[near], near.sum()
    # A limit that is only just met without any generation leaves no margin.
    margin = np.clip(slopes @ present - excess[0, near], 0.0, MARGIN)
    solution = linprog(
        np.r_[-size[free] / size[free].sum(), np.full(count, VIOLATION_WEIGHT)],
        np.c_[slopes, -np.eye(count)] * 1e3,  # the solver's tolerance is absolute
        (slopes @ present - excess[0, near] - margin) * 1e3,
        bounds=[(0, 1)] * len(present) + [(0, None)] * count,
    )
    stepped = fractions.copy()
    stepped[free] = np.round(solution.x[: len(present)], 9).clip(0, 1) if solution.success else 0.0
    return stepped
