"""One outage, worked out by the engine in the outage's own region of the grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from forward_pp._errors import DivergenceError, InputError
from forward_pp.adapter.estimate import Estimator
from forward_pp.adapter.generators import find_generators
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow, load_mw, load_weights
from forward_pp.answers.binding import LIMIT, Cause, limit_in_the_way, out_of_reach
from forward_pp.answers.divergence import why_no_power_flow
from forward_pp.answers.pick_up import PickedUp, PickUp, Task
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.protocol import UNSERVED, Readings, move_to
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.generators import Generators
from forward_pp.model.isolation import Outage, isolation_of, ready_to_restore
from forward_pp.model.network import WATT
from forward_pp.model.regions import Areas, Region, rows_of
from forward_pp.model.switching import Lock


class Request(NamedTuple):
    outage: Outage
    max_operations: int | None = None
    seed: int = 0
    barred: tuple[int, ...] = ()  # branches that are not to be switched


@dataclass(frozen=True, eq=False)
class Outcome:
    """In the whole grid's numbers."""

    outage: Outage
    isolating: tuple[int, ...]  # the devices that cut the section off, in order
    isolated: Mask  # every device's position then
    closed: Mask  # and in the end
    section: Mask  # its branches
    section_nodes: Ints
    unaffected: Mask  # the nodes that have supply once it is cut off
    supplied: Mask  # and in the end
    tripped: Mask  # the generators that are off until the switching is done
    pick_up_shares: Floats  # of each generator's power, until then
    shares: Floats  # and in the end
    pick_up: LoadFlow  # the engine's figures for those two states
    after: LoadFlow
    causes: list[Cause]  # of what stays dark; the first is the one to mend
    searched_all: bool  # of the grid, and not only a region
    runners_up: list[Mask]

    def returning(self, generators: Generators) -> Mask:
        return self.tripped & self.supplied[generators.node]

    @property
    def inside(self) -> Mask:
        """The section's nodes, as a mask."""
        return np.isin(np.arange(len(self.supplied)), self.section_nodes)

    @property
    def operations(self) -> int:
        return len(self.isolating) + int((self.closed != self.isolated).sum())


class _Local(NamedTuple):
    """What the outages in one region share."""

    areas: tuple[int, ...]
    region: Region
    pick_up: PickUp
    generators: Ints
    loss_before: float


class OutageSolver:
    """Holds what all outages on one grid share. Planned work trips no generator."""

    def __init__(self, grid: Grid, planned: bool = False) -> None:
        if not grid.base_case.load_flow.converged:
            cause = why_no_power_flow(grid, grid.switching.initial_states)
            raise DivergenceError(f"runpp does not converge on the net before the outage: {cause}")
        self.grid, self.planned, self.estimate = grid, planned, Estimator(grid)
        self.generators = find_generators(grid.net, grid.nodes)
        self.generation_mw = np.abs(self.generators.power.real) * grid.net.sn_mva
        self.supplied = grid.supplied(grid.switching.initial_states)
        self.weighted_load = self._weighted_load()
        before = grid.engine(grid.switching.initial_states)
        self.before, self._voltage = before.readings, before.voltage
        self._ready = replace(grid, switching=ready_to_restore(grid)).with_limits_relaxed_to(
            self.before
        )
        self.areas = Areas(grid)
        self._last: _Local | None = None

    def _weighted_load(self) -> Floats:
        """Loads of priority 0, and generators, all count for less than any load."""
        grid = self.grid
        weighted = load_mw(grid.net, load_weights(grid.net))
        weighted_load = np.bincount(grid.nodes.of_bus, weighted, len(self.supplied)) * self.supplied
        minor = grid.load_mw * (weighted_load == 0)
        np.add.at(minor, self.generators.node, self.generation_mw + 1e-3)
        if not (minor := minor * self.supplied * (weighted_load == 0)).any():
            return weighted_load.astype(float)
        minor *= weighted_load[weighted_load > 0].min(initial=1.0) / minor.sum() / 10
        return (weighted_load + minor) * np.clip(10 * WATT / minor[minor > 0].min(), 1.0, 1e4)

    def worth_an_operation(self, grid: Grid, unaffected: Mask) -> Mask:
        """Of the nodes: not one with only a tripped generator."""
        return unaffected | (grid.load_mw > 0) | self.planned

    def load_mw(self, nodes: Mask) -> float:
        """Of those that had supply before."""
        return float(self.grid.load_mw[nodes & self.supplied].sum())

    def lost_and_back_mw(self, outcome: Outcome) -> tuple[float, float]:
        return self.load_mw(~outcome.unaffected), self.load_mw(
            outcome.supplied & ~outcome.unaffected
        )

    def work_out(self, request: Request, thorough: bool = False) -> Outcome:
        local = self._local(request.outage)
        region, pick_up = local.region, local.pick_up
        grid, outage = pick_up.grid, region.outage(request.outage)
        isolation = isolation_of(grid, outage)
        switching, budget = isolation.switching, request.max_operations
        if request.barred:
            barred = np.isin(region.branches[switching.branch], request.barred)
            switching = switching.locking(barred, Lock.BY_USER)
        if budget is not None and (budget := budget - len(isolation.sequence)) < 0:
            raise InputError(
                f"max_operations={request.max_operations} is too few: it takes at least "
                f"{len(isolation.sequence)} to isolate the {'section' if self.planned else 'fault'}"
            )
        unaffected = grid.supplied(switching.initial_states)
        tripped = ~unaffected[pick_up.generators.node] & (not self.planned)
        pick_up = replace(
            pick_up, weighted_load=pick_up.weighted_load * self.worth_an_operation(grid, unaffected)
        )
        local = local._replace(pick_up=pick_up)
        task = Task(switching, tripped, budget, request.seed, thorough)
        picked_up = pick_up.best(task)
        found, supplied = picked_up.found, grid.supplied(picked_up.found.best)
        returning = tripped & supplied[pick_up.generators.node]
        at_pick_up = self._metrics(local, picked_up.engine)
        shares, engine = pick_up.after_return(picked_up, returning)
        after = at_pick_up if engine is picked_up.engine else self._metrics(local, engine)
        unaffected[isolation.nodes] = supplied[isolation.nodes] = False  # even a slack's
        unsupplied = ~supplied & (pick_up.weighted_load > 0)
        causes = (
            out_of_reach(grid, isolation, outage, unsupplied, self.planned)
            if unsupplied.any()
            else []
        )
        for cause in causes:
            unsupplied = unsupplied & ~cause.nodes
        if unsupplied.any():
            causes.insert(0, Cause(unsupplied, LIMIT, self._in_the_way(local, task, picked_up)))

        nodes, devices, closed = region.nodes, region.devices, self.grid.switching.closed
        full_restoration = np.ones(len(self.generators.row))
        return Outcome(
            outage=request.outage,
            isolating=tuple(devices[list(isolation.sequence)].tolist()),
            isolated=_patched(closed, devices, switching.closed),
            closed=_patched(closed, devices, switching.positions(found.best)),
            section=_patched(
                np.zeros_like(self.grid.branches.ideal), region.branches, isolation.section
            ),
            section_nodes=nodes[isolation.nodes],
            unaffected=_patched(self.supplied, nodes, unaffected, ~region.boundary_nodes),
            supplied=_patched(self.supplied, nodes, supplied, ~region.boundary_nodes),
            tripped=_patched(np.zeros(len(full_restoration), bool), local.generators, tripped),
            pick_up_shares=_patched(full_restoration, local.generators, picked_up.shares),
            shares=_patched(
                full_restoration, local.generators, np.where(tripped & ~returning, 1.0, shares)
            ),
            pick_up=at_pick_up,
            after=after,
            causes=[
                one._replace(nodes=_patched(np.zeros_like(self.supplied), nodes, one.nodes))
                for one in causes
            ],
            searched_all=not region.boundary_nodes.any(),
            runners_up=[
                _patched(closed, devices, switching.positions(states))
                for states in found.runners_up
            ],
        )

    def _local(self, outage: Outage) -> _Local:
        areas = self.areas.hit_by(outage)
        if (local := self._last) is None or local.areas != areas:
            region = self.areas.around(areas)
            grid = replace(region.of(self._ready), taps=region.taps(self._ready.taps))
            own = np.flatnonzero(
                np.isin(self.generators.node, region.nodes[~region.boundary_nodes])
            )
            generators = rows_of(self.generators, own)
            generators = replace(generators, node=region.nodes.searchsorted(generators.node))
            weighted_load = self.weighted_load[region.nodes] * ~region.boundary_nodes
            pick_up = PickUp(grid, generators, weighted_load, self._voltage[region.nodes])
            loss = pick_up.engine(grid.switching.initial_states, np.ones(len(own))).readings.loss
            local = self._last = _Local(areas, region, pick_up, own, loss)
        return local

    def _metrics(self, local: _Local, engine: BalancedEngine) -> LoadFlow:
        """Of the whole grid, which is as it was outside the region."""
        region, before, found = local.region, self.before, engine.readings
        inside = ~region.boundary_nodes
        between = np.logical_and(*inside[local.pick_up.grid.branches.ends].T)
        readings = Readings(
            loss=before.loss + found.loss - local.loss_before,
            vm_pu=_patched(before.vm_pu, region.nodes, found.vm_pu, inside),
            supply=_patched(before.supply, region.nodes, found.supply, inside),
            of_rating=_patched(before.of_rating, region.branches, found.of_rating, between),
            currents=_patched(before.currents, region.branches, found.currents),
        )
        return self.estimate(readings)

    def _in_the_way(self, local: _Local, task: Task, picked_up: PickedUp) -> str:
        """Of more load, where the switching could reach it."""
        engine = picked_up.engine
        if task.max_operations is not None:
            freely = local.pick_up.best(task._replace(max_operations=None))
            if freely.engine.metrics[UNSERVED] < engine.metrics[UNSERVED] - WATT:
                return "the number of operations"
        if picked_up.found.nearest_miss is not None:
            move_to(engine, picked_up.found.nearest_miss)
        return limit_in_the_way(self.grid, self._metrics(local, engine))


def _patched(
    whole: np.ndarray, at: Ints, part: np.ndarray, where: Mask | None = None
) -> np.ndarray:
    patched = whole.copy()
    patched[at if where is None else at[where]] = part if where is None else part[where]
    return patched
