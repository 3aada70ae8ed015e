"""The most new power that fits: at given open points, and with the open points free to move."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import VIOLATION, Engine
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import NO_VIOLATION, WATT, Injections
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.local_search import LossSearch
from forward_pp.search.objective import least_loss
from forward_pp.search.optimise import Options, optimise

UNLIMITED_MW = 1e5  # no distribution grid takes this much, unless nothing limits it
ROUNDING = 1e-9  # an excess below this is the power flow's own error
FIRST_TRIAL_MW = 1e-3
NO_LIMIT = -1  # where none ends a power, or the power flow has no solution beyond it


class Fit(NamedTuple):
    mw: Floats  # NaN where a limit is broken even without the new power
    limit: Ints  # the one that ends it


def largest_fits(
    excess_at: Callable[[Ints, Floats], Floats], first_mw: Floats, precision: float
) -> Fit:
    """Raise several powers side by side, each from 0 until it reaches its first limit.

    `excess_at` takes some of them and their sizes. It returns a row for each, with how far every
    limit is broken, or NaN where the power flow has no solution. A first size of 0 stays at 0.
    """
    todo = np.arange(len(first_mw))
    low, high = np.zeros(len(todo)), np.where(first_mw > 0, np.inf, 0.0)
    limit = np.full(len(todo), NO_LIMIT)
    earlier_mw, earlier = low.copy(), excess_at(todo, low)
    low[~(earlier.max(axis=1) <= ROUNDING)] = np.nan
    trial, attempts = first_mw.copy(), 0
    while len(todo := np.flatnonzero((low < high * (1 - precision)) & (high > 10 * WATT))):
        size, found = trial[todo], excess_at(todo, trial[todo])
        fits, is_solved = found.max(axis=1) <= ROUNDING, ~np.isnan(found).any(axis=1)
        low[todo[fits]], high[todo[~fits]] = size[fits], size[~fits]
        limit[todo[~fits]] = np.where(is_solved, found.argmax(axis=1), NO_LIMIT)[~fits]
        low[low >= UNLIMITED_MW] = np.inf

        # Each limit's secant predicts where it is reached. Aiming a little past that, on the side
        # that was not tried last, closes the bracket.
        with np.errstate(all="ignore"):
            slope = (found - earlier[todo]) / (size - earlier_mw[todo])[:, None]
            reached = size + np.where(slope > 0, (ROUNDING - found) / slope, np.inf).min(axis=1)
        aim = reached * np.where(fits, 1 + precision / 3, 1 - precision / 3)
        attempts += 1
        is_of_use = (low[todo] < aim) & (aim < high[todo]) & (attempts < settings.SECANT_STEPS)
        between = np.sqrt(np.maximum(low[todo], high[todo] / 100) * high[todo])
        otherwise = np.where(np.isfinite(high[todo]), between, 4 * size)
        trial[todo] = np.minimum(np.where(is_of_use, aim, otherwise), UNLIMITED_MW)
        earlier_mw[todo[is_solved]], earlier[todo[is_solved]] = size[is_solved], found[is_solved]
    return Fit(low, limit)


def unbroken_fits(
    excess_at: Callable[[Ints, Floats], Floats], first_mw: Floats, precision: float
) -> Fit:
    """Try the sizes below each fit too, since a limit may break just before a tap steps."""
    fit, first_mw = largest_fits(excess_at, first_mw, precision), first_mw.copy()
    for _ in range(settings.TAP_SCANS):
        which, broken_mw = np.flatnonzero((fit.mw > 0) & (fit.mw < np.inf)), first_mw * np.nan
        for share in np.arange(settings.OUTPUTS_TRIED - 1, 0, -1) / settings.OUTPUTS_TRIED:
            if len(which):
                breaks = which[~(excess_at(which, share * fit.mw[which]).max(axis=1) <= ROUNDING)]
                broken_mw[breaks] = share * fit.mw[breaks]
        if np.isnan(broken_mw).all():
            break
        first_mw = np.where(np.isnan(broken_mw), first_mw, broken_mw)
        fit = largest_fits(excess_at, first_mw, precision)
    return fit


class _ClearingSearch(LossSearch):
    """Looks only for open points that hold the limits."""

    def has_stalled(self) -> bool:
        return bool(self.best.metrics[VIOLATION] < NO_VIOLATION)


def most_room(
    topology: Topology,
    engine_at: Callable[[States, Injections], Engine],
    with_power: Callable[[float], Injections],
    capacity_mw: Callable[[States], float],
    least_step_mw: float,
    options: Options,
) -> States:
    """Move the open points until no more fits. `capacity_mw` is NaN for states that do not count.

    Each round asks for more than fits now, and searches for the least violation under that power.
    What it finds may have more room even if that power does not fit. The steps shrink as they fail.
    """
    best = topology.nearest_states
    most_mw = capacity_mw(best)

    def candidates(mw: float, is_bold: bool) -> list[States]:
        injections = with_power(mw)
        loaded = topology.under(injections).opening_as(best)
        if is_bold:  # the annealer moves many open points at once
            own = options._replace(objective=least_loss, warm=True)
            start = loaded.closed(best)
            found = optimise(loaded, lambda at: engine_at(at, injections), injections, own, start)
            return [found.states, *found.runners_up]
        how = least_loss, options.max_operations, options.deadline
        search = _ClearingSearch(loaded, engine_at(best, injections), *how)
        search.explore([best], search.work_for(settings.MAKING_ROOM))
        return [search.best.states, *search.runners_up()]

    for step in settings.HOSTING_STEPS:
        while most_mw < np.inf and time.monotonic() < options.deadline:
            before_mw = np.nan_to_num(most_mw, nan=-1.0)
            target_mw = max(most_mw * (1 + step), least_step_mw * step) if before_mw >= 0 else 0.0
            found = candidates(target_mw, is_bold=step >= settings.BOLD_STEP)
            kept = (one for one in found if not topology.switching.lost_spares(one).any())
            for states, _ in zip(kept, range(settings.CAPACITIES_TRIED), strict=False):
                if (mw := capacity_mw(states)) > np.nan_to_num(most_mw, nan=-1.0):
                    best, most_mw = states, mw
            if not most_mw > before_mw * (1 + step / 4):
                break
    return best
