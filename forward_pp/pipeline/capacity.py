"""Hosting capacity on the engine alone: at given open points, and with those free to move."""

import math
import time
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.load_cases import NODES_PER_BATCH
from forward_pp.adapter.powers import NewPower
from forward_pp.engines.by_case import ByCaseEngine
from forward_pp.engines.protocol import Engine
from forward_pp.explain.hosting import Limit, limit_of
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import WATT, Injections
from forward_pp.model.regions import Areas, Region
from forward_pp.model.switching import States
from forward_pp.model.topology import excess, limit_at
from forward_pp.pipeline.answer import Search
from forward_pp.pipeline.task import Task
from forward_pp.search.hosting import (
    FIRST_TRIAL_MW,
    NO_LIMIT,
    ROUNDING,
    largest_fits,
    most_room,
    unbroken_fits,
)
from forward_pp.search.local_search import descended
from forward_pp.search.optimise import SearchRecord, Stage

PRECISION = 1e-4  # relative
THREE_PHASE_MARGIN = 3e-3  # that engine and `runpp_3ph` differ slightly
SAME_CAPACITY = 1e-3  # a smaller gain is worth no operation
LEAST_STEP = 0.02  # of the grid's demand: what the search asks for where next to nothing fits


class Capacity(NamedTuple):
    mw: float  # NaN if a limit is broken even without the new power
    limit: Limit | None = None  # None if nothing ends it, or the power flow's convergence does
    case: int | None = None
    cases: tuple[int, ...] = ()  # in which it was sought, which include all that bind


class _Site(NamedTuple):
    """The part of the grid that the new power affects."""

    region: Region
    grid: Grid


class Capacities:
    """Holds what all connections to one grid share. Each is 1 MW, at one bus or shared out."""

    def __init__(self, task: Task, connections: list[NewPower]) -> None:
        grid, given = task.grid, task.grid.switching.initial_states
        self._is_broken = np.zeros(len(task.cases), bool)  # in each load case, as given
        for batch in task.cases.batches():
            found = task.grid.engine(given, task.cases.injections(batch)).readings
            self._is_broken[batch] = (excess(task.grid, found) > 0).any(axis=1)
            grid = grid.with_limits_relaxed_to(found, given)
        self._task, self._connections = task, connections
        self._relaxed = grid  # to the worst of all load cases, which only guides the annealer
        self.nodes = [grid.nodes.of_bus[one.buses] for one in connections]
        self._areas = Areas(grid, as_one=bool(grid.phases))
        self._found: dict[int, Capacity] = {}

        # Connections in one area are solved side by side, in batches that no worker changes.
        area_of = [*map(self._areas.of_nodes, self.nodes)]
        self.order = np.array(sorted(range(len(area_of)), key=area_of.__getitem__), np.int64)
        self._batches: dict[int, list[int]] = {}
        for areas, group in groupby(self.order.tolist(), area_of.__getitem__):
            members = [*group]
            size = 1 + NODES_PER_BATCH // (len(task.first_critical) * self._areas.size(areas))
            for first in range(0, len(members), size):
                self._batches |= dict.fromkeys(own := members[first : first + size], own)

    def as_given(self, at: int) -> Capacity:
        if self._areas.are_stiff(self.nodes[at]):
            return Capacity(math.inf)
        if at not in self._found:
            site, batch = self._site(self._areas.of_nodes(self.nodes[at])), self._batches[at]
            given, demand = self._relaxed.switching.initial_states, self._demand(site, batch)
            found = self._in_every_case(site, given, demand, self._task.first_critical)
            self._found.update(zip(batch, found, strict=True))
        return self._found[at]

    def moved(self, at: int, task: Task) -> tuple[Search, Capacity]:
        site, grid = self._site(()), self._relaxed
        demand, options = self._demand(site, [at]), task.options
        options = options._replace(max_operations=grid.switching.budget(options.max_operations))

        def holds_fault_levels(states: States) -> bool:
            return not grid.fault_levels or grid.fault_levels.hold_in(states)

        def under(critical: Ints) -> tuple[Search, Capacity]:
            without, extremes = task.cases.reduced(critical), task.cases.injections(critical)
            topology = grid.topology(without)
            engine_at = partial(_engine, *self._limits_in(critical))

            def with_power(mw: float) -> Injections:
                return extremes.with_each(mw * demand).with_limit_cases(extremes)

            def capacity_mw(states: States) -> float:
                [found] = self._in_cases(site, states, demand, critical)
                return found.mw if holds_fault_levels(states) else math.nan

            step_mw = LEAST_STEP * np.abs(extremes.demand).sum(axis=(1, 2)).max() * grid.net.sn_mva
            states = most_room(topology, engine_at, with_power, capacity_mw, step_mw, options)
            # Among the open points that have this room, the objective decides.
            if (mw := capacity_mw(states) * (1 - SAME_CAPACITY)) < math.inf:
                injections = without.with_limit_cases(extremes.with_each(mw * demand))
                engine = task.weighing(engine_at(states, injections, bool(task.objective.peaks)))
                states = descended(
                    topology, engine, options.max_operations, math.inf, options.objective
                )
            [found] = self._in_every_case(site, states, demand, critical)
            record = SearchRecord([Stage("search", states, 0)], time.monotonic() > options.deadline)
            found = found if holds_fault_levels(states) else Capacity(math.nan)
            return Search(record, topology, without), found

        return task.in_every_case(under, lambda found: [{*found[1].cases}])

    def _limits_in(self, cases: Ints) -> tuple[list[Grid], Ints]:
        """Return grids with the limits that these cases allow, and which of them each case has."""
        grid, given = self._task.grid, self._task.grid.switching.initial_states
        kinds, group = np.unique(np.where(self._is_broken[cases], cases, -1), return_inverse=True)
        grid, grids = replace(grid, fault_levels=None), []
        for case in kinds:
            found = case >= 0 and grid.engine(given, self._task.cases.injections(case[None]))
            grids.append(grid.with_limits_relaxed_to(found.readings, given) if found else grid)
        # Fault levels are the same in every load case, so one grid holds them.
        return [replace(grids[0], fault_levels=self._relaxed.fault_levels), *grids[1:]], group

    def _allowance(self, grid: Grid, injections: Injections, cases: Ints) -> Floats:
        """Cases × limits: how far each is broken in the net as given, and so may stay broken."""
        if not self._is_broken[cases].any():
            return np.zeros((len(cases), 1))
        found = grid.engine(grid.switching.initial_states, injections).readings
        return np.fmax(excess(grid, found), 0.0)

    def _site(self, areas: tuple[int, ...]) -> _Site:
        region, grid = self._areas.alone(areas), replace(self._task.grid, fault_levels=None)
        return _Site(region, replace(region.of(grid), taps=region.taps(grid.taps)))

    def _demand(self, site: _Site, batch: list[int]) -> Floats:
        """Connections × nodes × phases: what 1 MW of each adds, in per unit."""
        demand = np.zeros((len(batch), *site.grid.nodes.demand.shape))
        for own, at in zip(demand, batch, strict=True):
            nodes = site.region.nodes.searchsorted(self.nodes[at])
            mw = self._connections[at].demand_mw
            np.add.at(own, nodes, mw[:, None] / own.shape[1] / site.grid.net.sn_mva)
        return demand

    def _in_cases(self, site: _Site, states: States, demand: Floats, cases: Ints) -> list[Capacity]:
        (region, grid), states = site, states[site.region.branches]
        injections = region.injections(self._task.cases.injections(cases))
        is_fed = ~demand[:, ~grid.supplied(states)].any(axis=(1, 2))
        fits = unbroken_fits if grid.taps else largest_fits
        allowance = self._allowance(grid, injections, cases)
        excess_at = partial(_excess, grid, states, injections, allowance, demand)
        sizes, columns = fits(excess_at, np.where(is_fed, FIRST_TRIAL_MW, 0.0), PRECISION)
        sizes = _rounded_down(sizes * (1 - (THREE_PHASE_MARGIN if grid.phases else PRECISION)))
        places = {"max_loading_percent": region.branches, "in_ka": region.devices}
        found = [Capacity(mw, cases=(*cases.tolist(),)) for mw in sizes.tolist()]
        for one in np.flatnonzero(columns != NO_LIMIT).tolist():
            case, name, at = limit_at(grid, columns[one])
            limit = limit_of(self._task.grid, name, places.get(name, region.nodes)[at])
            found[one] = found[one]._replace(limit=limit, case=int(cases[case]))
        return found

    def _in_every_case(
        self, site: _Site, states: States, demand: Floats, critical: Ints
    ) -> list[Capacity]:
        """Work under the critical load cases, and again with any other that an answer breaks."""
        cases, (region, grid) = self._task.cases, site
        found, own = self._in_cases(site, states, demand, critical), states[region.branches]
        trials = [(at, one.mw) for at, one in enumerate(found) if 0 < one.mw < math.inf]
        trials += [(0, 0.0)] if (own != grid.switching.initial_states).any() else []
        if cases.are_few or not trials:
            return found
        worst = np.zeros((len(trials), len(cases)))
        for batch in cases.batches():
            injections = region.injections(cases.injections(batch))
            allowance = self._allowance(grid, injections, batch)
            excess_at = partial(_excess, grid, own, injections, allowance, demand)
            for by_case, (at, mw) in zip(worst, trials, strict=True):
                beyond = excess_at(np.array([at]), np.array([mw]))
                by_case[batch] = np.nan_to_num(beyond.reshape(len(batch), -1).max(axis=1), nan=1.0)
        wanted = np.union1d(critical, worst.argmax(axis=1)[worst.max(axis=1) > ROUNDING])
        is_done = len(wanted) == len(critical)
        return found if is_done else self._in_every_case(site, states, demand, wanted)


def _engine(
    grids: list[Grid], group: Ints, states: States, injections: Injections, peaks: bool = False
) -> Engine:
    """Hold each case to its own grid's limits. The cases that have limits repeat as in `group`."""
    if len(grids) == 1:
        return grids[0].engine(states, injections, peaks=peaks)
    of_case = np.zeros(len(injections.weight), np.int64)
    of_case[injections.enforce_limits] = np.resize(group, injections.enforce_limits.sum())
    parts = [
        grid.engine(states, Injections._make(one[of_case == at] for one in injections), peaks=peaks)
        for at, grid in enumerate(grids)
    ]
    return ByCaseEngine(parts, of_case)


def _excess(
    grid: Grid,
    states: States,
    injections: Injections,
    allowance: Floats,
    demand: Floats,
    which: Ints,
    mw: Floats,
) -> Floats:
    trials = injections.with_each(mw[:, None, None] * demand[which])
    found = excess(grid, grid.engine(states, trials).readings)
    by_trial = found.reshape(len(which), len(allowance), -1)
    by_trial -= allowance
    return by_trial.reshape(len(which), -1)


def _rounded_down(mw: Floats) -> Floats:
    """Keep five digits, and none of less than a watt."""
    mw = np.where(mw < WATT, 0.0, mw)
    is_number = np.isfinite(mw) & (mw > 0)
    scale = 10 ** (4 - np.floor(np.log10(np.where(is_number, mw, 1.0))))
    return np.floor(mw * scale) / scale
