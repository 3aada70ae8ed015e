"""Work an outage out on the engine, in the outage's own region of the grid."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forward_pp._errors import InputError
from forward_pp._words import Words
from forward_pp.adapter.failures import switching_times_h
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.adapter.powers import OutputFractions, by_element, find_generators, load_mw
from forward_pp.engines.protocol import UNSERVED, Engine, move_to
from forward_pp.explain.outage import LIMIT, Cause, limit_in_the_way, out_of_reach
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.isolation import Isolation, Outage, isolation_of, ready_to_restore
from forward_pp.model.network import WATT, Generators, Injections, Readings
from forward_pp.model.protection import LiveState, Protection, live_state
from forward_pp.model.regions import Areas, Region, rows_of
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, Lock, States, Switching
from forward_pp.pipeline.divergence import refuse_divergence_before
from forward_pp.pipeline.pick_up import Isolated, PickedUp, PickUp, best_by_objective
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.moves import closings
from forward_pp.search.objective import best_first, least_loss
from forward_pp.search.optimise import Options


class Request(NamedTuple):
    outage: Outage
    options: Options
    barred: tuple[int, ...] = ()  # branches that are not to be switched
    thorough: bool = False  # whether to find runners-up, for pandapower to choose among
    within_h: float = np.inf  # only switches that are this quick may be used
    start: Mask | None = None  # the devices' positions after an earlier stage
    tripped: Mask | None = None  # the generators that an earlier stage has left off
    explains: bool = False  # whether an early stage, too, is to say why it leaves load off


class Leg(NamedTuple):
    """A part of the plan for a fault: it isolates, recloses, and then moves load."""

    isolating: list[int]
    reclosing: list[int]
    between: Mask  # the devices' positions after those
    end: Mask
    within_h: float


@dataclass(frozen=True, eq=False)
class Restoration:
    """The answer to a fault or to planned work, in the whole grid's numbers."""

    restorer: "Restorer"
    outage: Outage
    isolating: tuple[int, ...]  # the devices that cut the section off, in order
    isolated: Mask  # every device's position then
    section: Mask  # the section's branches
    inside: Mask  # and its nodes
    unaffected: Mask  # the nodes that have supply once it is cut off
    supplied: Mask  # and in the end
    tripped: Mask  # the generators that are off until the switching is done
    pick_up_fractions: Floats  # of each generator's output, until then
    final_fractions: Floats
    pick_up: Outcome  # after the last step, before the generators return
    after: Outcome  # the very same object, if they change nothing
    causes: list[Cause]  # of the load that is not restored; the first is the one to mend
    searched_all: bool  # of the grid, and not only a region
    cut_short: bool
    runners_up: list[Mask]
    points: Ints  # of isolation, as devices
    within_h: float
    is_strained: bool  # whether the engine finds a limit broken as soon as a fault is isolated
    stages: tuple["Restoration", ...] = ()  # the earlier ones, by quicker switches
    why_no_stages: str = ""  # if there are quicker switches, and a reason not to use them first

    @property
    def planned(self) -> bool:
        return self.restorer.planned

    @property
    def all_stages(self) -> tuple["Restoration", ...]:
        return *self.stages, self

    @cached_property
    def breakers(self) -> tuple[int, ...]:
        """The devices that the fault has tripped."""
        return self.restorer.breakers(self.outage)

    @cached_property
    def start(self) -> Mask:
        """The devices' positions before the first step."""
        closed = self.restorer.task.before.closed.copy()
        closed[[*self.breakers]] = False
        return closed

    @cached_property
    def normal_supplies(self) -> list[Supply]:
        """The feeders as they ran before the outage, which the net may show as tripped already."""
        grid, closed = self.after.grid, self.start.copy()
        closed[[*self.breakers]] = True
        states = grid.switching.states(closed)
        with_section = np.where(self.section, CLOSED, states).astype(states.dtype)
        return [Supply(grid.nodes, grid.branches, one) for one in (states, with_section)]

    @cached_property
    def left_tripped(self) -> list[int]:
        """The breakers that are closed in the net as given, have tripped, and stay open."""
        given, stages = self.restorer.task.before.closed, self.all_stages
        return [
            at
            for at in self.breakers
            if given[at] and not any(one.after.closed[at] for one in stages)
        ]

    @cached_property
    def legs(self) -> list[Leg]:
        switching, closed, legs = self.after.grid.switching, self.start, []
        for number, stage in enumerate(self.all_stages):
            end, reclosing = stage.after.closed, []
            isolating = [at for at in stage.points.tolist() if closed[at]]
            if not number:
                isolating = [at for at in stage.isolating if at not in self.breakers]
                reclosing = [at for at in self.breakers if stage.isolated[at] and end[at]]
            between = switching.operated(closed, [*isolating, *reclosing])
            if not number:  # the net as given has to be brought into line with what has tripped
                isolating = [*self.left_tripped, *isolating]
            legs.append(Leg(isolating, reclosing, between, closed := end, stage.within_h))
        return legs

    @property
    def operations(self) -> int:
        """Count the steps, other than the reclosing of each breaker that has tripped."""
        legs, breakers = self.legs, [*self.breakers]
        reclosed_later = np.any([leg.end[breakers] for leg in legs], axis=0).sum() - len(
            legs[0].reclosing
        )
        steps = sum(len(leg.isolating) + (leg.between != leg.end).sum() for leg in legs)
        return int(steps - reclosed_later)

    def variant(self, closed: Mask, fractions: Floats) -> Outcome:
        """Return another outcome of the same outage, for pandapower to confirm."""
        task = self.restorer.task
        return Outcome(task.grid, task.cases.curtailed(fractions), closed, also=self.after.also)

    @property
    def returning(self) -> Mask:
        return self.tripped & self.supplied[self.restorer.generators.node]

    @property
    def lost_and_restored_mw(self) -> tuple[float, float]:
        load_mw = self.restorer.load_mw
        return load_mw(~self.unaffected), load_mw(self.supplied & ~self.unaffected)

    @property
    def curtailed_while_switching(self) -> OutputFractions:
        """A generator that has only tripped, and comes back whole, is not among these."""
        fractions = np.where(
            self.tripped & (self.final_fractions == 1), 1.0, self.pick_up_fractions
        )
        return by_element(self.after.grid.net, self.restorer.generators, fractions)

    @property
    def lines_taken_out(self) -> tuple[int, ...]:
        """The indices of the section's lines that could be taken for ties."""
        grid = self.after.grid
        is_open = (grid.switching.operable & ~self.after.closed)[: len(self.section)]
        taken_out = np.flatnonzero(self.section & is_open)
        rows = grid.branches.row[taken_out[grid.branches.table[taken_out] == "line"]]
        return tuple(grid.net.line.index[rows].tolist()) if len(rows) else ()


class _Conditions(NamedTuple):
    """The whole grid before any outage, in the load cases that the search holds."""

    cases: Ints
    injections: Injections
    generators: Generators
    before: Readings
    grid: Grid  # with the switches that a restoration may use, and limits that allow for `before`


class _Local(NamedTuple):
    """What the outages in one region share."""

    whole: _Conditions
    areas: tuple[int, ...]
    region: Region
    pick_up: PickUp
    generators: Ints  # the region's, among those of the whole grid
    before: Readings  # in the region


class Restorer:
    """Holds what all outages on one grid share. Planned work trips no generator."""

    def __init__(self, task: Task, planned: bool = False, live: LiveState | None = None) -> None:
        grid, powers = task.grid, task.cases.reported
        refuse_divergence_before(task, "before the outage")
        objective = replace(task.objective, after_outage=True)
        self.task, self.planned = task.with_options(objective=objective), planned
        self.generators = find_generators(grid.net, grid.nodes, powers, 1)
        self.generation_mw = np.abs(self.generators.peak_power.real) * grid.net.sn_mva
        self.supplied = grid.supplied(grid.switching.initial_states) | grid.cut_off
        self.switching_h, self.live = switching_times_h(grid), live
        self._tripped = (*map(self._likeliest, live.breakers),) if live else ()
        self._weighted_load = self._weigh_the_load()
        # An objective may gain anywhere, and the phases and fault currents meet at the slack.
        self.areas = Areas(
            grid,
            as_one=bool(grid.phases or grid.fault_levels) or not objective.counts_only_operations,
        )
        self._last: _Local | None = None

    @cached_property
    def protection(self) -> Protection:
        return Protection(self.task.grid)

    def order(self, outages: list[Outage]) -> Ints:
        """Put together the outages that share their region."""
        areas = [*map(self.areas.hit_by, outages)]
        return np.array(sorted(range(len(outages)), key=areas.__getitem__), np.int64)

    def in_live_state(self, outage: Outage) -> "Restorer":
        """Return a restorer that knows what this fault has already cut off in the net as given."""
        grid = self.task.grid
        near = np.r_[outage.nodes, grid.branches.ends[outage.branches].ravel()]
        if self.planned or self.supplied[near].all():
            return self
        live = live_state(grid, outage)
        return Restorer(replace(self.task, grid=replace(grid, cut_off=live.cut_off)), live=live)

    def _likeliest(self, breakers: Ints) -> int:
        """Take that one to have tripped with which the grid would have run best before."""
        if len(breakers) == 1:
            return int(breakers[0])
        switching = self.task.grid.switching
        engine = self.task.grid.engine(switching.initial_states)
        branches = switching.branch[breakers]
        metrics = engine.evaluate(closings(branches))
        return int(breakers[best_first(least_loss(metrics, np.zeros(len(breakers))))[0]])

    def breakers(self, outage: Outage) -> tuple[int, ...]:
        return () if self.planned else (*self._tripped, *self.protection.cleared(outage)[1])

    def trip_zone(self, outage: Outage) -> Mask:
        """Mask the nodes that the fault leaves without supply before anyone has switched."""
        return self.protection.trip(outage).unsupplied | self.task.grid.cut_off

    def _weigh_the_load(self) -> Floats:
        """Loads of priority 0, and generators, together count for less than any other load."""
        grid, generators = self.task.grid, self.generators
        weighted = load_mw(grid.net, grid.nodes, self.task.cases.reported, True) * self.supplied
        minor = grid.load_mw.copy()
        np.add.at(minor, generators.node, (self.generation_mw + 1e-3) * generators.runs)
        if not (minor := minor * self.supplied * (weighted == 0)).any():
            return weighted
        minor *= weighted[weighted > 0].min(initial=1.0) / minor.sum() / 10
        return (weighted + minor) * np.clip(10 * WATT / minor[minor > 0].min(), 1.0, 1e4)

    def worth_restoring(self, grid: Grid, unaffected: Mask) -> Mask:
        """Mask the nodes worth restoring; one with only a tripped generator is left out."""
        return unaffected | (grid.load_mw > 0) | self.planned

    def weighted_load(self, unaffected: Mask) -> Floats:
        return self._weighted_load * self.worth_restoring(self.task.grid, unaffected)

    def load_mw(self, nodes: Mask) -> float:
        """Add up the load at those of these nodes that had supply before."""
        return float(self.task.grid.load_mw[nodes & self.supplied].sum())

    def work_out(self, request: Request) -> Restoration:
        return self.task.in_every_case(
            lambda cases: self._in_region(self._local(request.outage, cases), request),
            lambda found: (
                self.task.worst_cases(one.estimate) for one in (found.pick_up, found.after)
            ),
        )

    def _conditions(self, cases: Ints) -> _Conditions:
        if self._last and np.array_equal(self._last.whole.cases, cases):
            return self._last.whole
        grid, injections = self.task.grid, self.task.cases.injections(cases)
        before = grid.engine(grid.switching.initial_states, injections).readings
        ready = replace(grid, switching=ready_to_restore(grid)).with_limits_relaxed_to(
            before, grid.switching.initial_states
        )
        return _Conditions(cases, injections, self.task.cases.generators(cases), before, ready)

    def _local(self, outage: Outage, cases: Ints) -> _Local:
        whole, areas = self._conditions(cases), self.areas.hit_by(outage)
        if not (self._last and self._last.whole is whole and self._last.areas == areas):
            region = self.areas.around(areas)
            grid = replace(region.of(whole.grid), taps=region.taps(whole.grid.taps))
            inside = region.nodes[~region.boundary_nodes]
            own = np.flatnonzero(np.isin(self.generators.node, inside))
            node = region.nodes.searchsorted(self.generators.node[own])
            pick_up = PickUp(
                grid,
                region.injections(whole.injections),
                rows_of(whole.generators, own, node=node),
                self._weighted_load[region.nodes] * ~region.boundary_nodes,
                whole.before.voltage[0, 0, region.nodes],
            )
            before = pick_up.engine(grid.switching.initial_states, np.ones(len(own))).readings
            self._last = _Local(whole, areas, region, pick_up, own, before)
        return self._last

    def _isolation(self, local: _Local, request: Request) -> Isolation:
        """Its sequence has only the operations that count, and its breakers are reclosed."""
        grid, devices = local.pick_up.grid, local.region.devices
        given, is_quick = grid.switching, self.switching_h[devices] <= request.within_h
        has_tripped = np.zeros(len(self.switching_h), bool)
        has_tripped[[*self.breakers(request.outage)]] = True
        has_tripped = has_tripped[devices]
        if self._tripped or request.within_h < np.inf:
            # A quick stage closes again what it opens, so it spares disconnectors and locks.
            may_undo = given.breaks_current & (given.lock != Lock.BY_USER)
            usable = is_quick & (may_undo | (request.within_h == np.inf))
            closed = np.where(has_tripped, usable, given.closed)
            switching = replace(given, closed=closed, isolates=given.isolates & usable)
            grid = replace(grid, switching=switching.locking(~usable, Lock.TOO_SLOW))
        found = isolation_of(grid, local.region.outage(request.outage))
        is_free = has_tripped & (found.switching.closed | ~given.closed)
        return found._replace(sequence=tuple(one for one in found.sequence if not is_free[one]))

    def _in_region(self, local: _Local, request: Request) -> Restoration:
        region, pick_up, grid = local.region, local.pick_up, local.pick_up.grid
        isolation, outage = self._isolation(local, request), region.outage(request.outage)
        switching, budget = isolation.switching, request.options.max_operations
        if request.barred:
            barred = np.isin(region.branches[switching.branch], request.barred)
            switching = switching.locking(barred, Lock.BY_USER)
        if budget is not None and budget < len(isolation.sequence):
            raise self.too_few(budget, len(isolation.sequence))
        budget = budget and switching.budget(budget - len(isolation.sequence))
        unaffected = grid.supplied(switching.initial_states)
        runs = self.generators.runs[local.generators]
        tripped = ~unaffected[pick_up.generators.node] & runs & (not self.planned)
        if request.tripped is not None:
            tripped |= request.tripped[local.generators]
        if request.start is not None:
            switching = _after_stage(isolation, request.start[region.devices])
        counts = self.worth_restoring(grid, unaffected)
        pick_up = replace(pick_up, weighted_load=pick_up.weighted_load * counts)
        by_objective = not request.options.objective.counts_only_operations
        options = request.options._replace(max_operations=budget)
        start = Isolated(switching, tripped, options, request.thorough or by_objective)

        picked_up = pick_up.best(start)
        is_strained = picked_up.was_strained
        final = pick_up.after_return(picked_up, tripped)
        if by_objective:
            picked_up = best_by_objective(
                self.task, local.whole.cases, pick_up, start, picked_up, final
            )
            final = pick_up.after_return(picked_up, tripped)
        found, supplied = picked_up.found, grid.supplied(picked_up.found.best)
        stays_off = tripped & ~supplied[pick_up.generators.node]
        unaffected[isolation.nodes] = supplied[isolation.nodes] = False  # even a slack's

        def whole(default: np.ndarray, at: Ints, part: np.ndarray) -> np.ndarray:
            patched = default.copy()
            patched[at] = part
            return patched

        def positions(states: States) -> Mask:
            return whole(self.task.before.closed, region.devices, switching.positions(states))

        def outcome(engine: Engine, fractions: Floats) -> Outcome:
            estimate, readings = (
                self._judged(local, engine) if self.task.cases.are_few else (None, None)
            )
            cases, closed = self.task.cases.curtailed(fractions), positions(found.best)
            return Outcome(
                self.task.grid, cases, closed, False, local.whole.cases, estimate, readings=readings
            )

        full, nowhere = np.ones(len(self.generators.row)), np.zeros_like(self.supplied)
        at_pick_up = whole(full, local.generators, picked_up.fractions)
        in_the_end = whole(full, local.generators, np.where(stays_off, 1.0, final.fractions))
        after = outcome(final.engine, in_the_end)
        before_return = after if final is picked_up else outcome(picked_up.engine, at_pick_up)

        explains = request.explains or request.within_h == np.inf
        unsupplied = ~supplied & (pick_up.weighted_load > 0) & explains
        causes = out_of_reach(grid, isolation, outage, unsupplied, self.planned)
        for cause in causes:
            unsupplied = unsupplied & ~cause.nodes
        if unsupplied.any():
            why = self._in_the_way(local, pick_up, start, picked_up)
            causes.insert(0, Cause(unsupplied, LIMIT, *why))

        nodes, own = region.nodes, ~region.boundary_nodes
        return Restoration(
            restorer=self,
            outage=request.outage,
            isolating=tuple(region.devices[list(isolation.sequence)].tolist()),
            isolated=whole(self.task.before.closed, region.devices, isolation.switching.closed),
            section=whole(
                np.zeros_like(after.grid.branches.ideal), region.branches, isolation.section
            ),
            inside=whole(nowhere, nodes[isolation.nodes], np.array(True)),
            unaffected=whole(self.supplied, nodes[own], unaffected[own]),
            supplied=whole(self.supplied, nodes[own], supplied[own]),
            tripped=whole(full == 0, local.generators, tripped),
            pick_up_fractions=at_pick_up,
            final_fractions=in_the_end,
            pick_up=before_return,
            after=after,
            causes=[one._replace(nodes=whole(nowhere, nodes, one.nodes)) for one in causes],
            searched_all=bool(own.all()),
            cut_short=found.cut_short or (by_objective and time.monotonic() > options.deadline),
            runners_up=[*map(positions, found.runners_up if request.thorough else ())],
            points=region.devices[isolation.points],
            within_h=request.within_h,
            is_strained=is_strained,
        )

    def too_few(self, max_operations: int, needed: int) -> InputError:
        return InputError(
            f"max_operations={max_operations} is too few: it takes at least {needed} to isolate "
            f"the {'section' if self.planned else 'fault'}"
        )

    def _judged(self, local: _Local, engine: Engine) -> tuple[LoadFlow, Readings]:
        """Judge the whole grid, which is as it was outside the region."""
        readings = local.region.patched(local.whole.before, local.before, engine.readings)
        return self.task.grid.judged(readings, engine.states, local.whole.cases), readings

    def _in_the_way(
        self, local: _Local, pick_up: PickUp, start: Isolated, best: PickedUp
    ) -> tuple[Words, Words]:
        """Name the limit that stops more load from being restored."""
        if best.found.cut_short:
            return ("the time limit",), ("the search reached its time limit",)
        if start.options.max_operations is not None:
            freely = pick_up.best(
                start._replace(options=start.options._replace(max_operations=None))
            )
            if freely.engine.metrics[UNSERVED] < best.engine.metrics[UNSERVED] - WATT:
                return ("the number of operations",), (
                    "that would take more operations than are allowed",
                )
        if best.found.nearest_miss is not None:
            move_to(best.engine, best.found.nearest_miss)
        return limit_in_the_way(self.task, self._judged(local, best.engine)[0])


def _after_stage(isolation: Isolation, closed: Mask) -> Switching:
    """Go on from these positions with the section cut off. What a stage opened may close."""
    switching, closed = isolation.switching, closed.copy()
    for point in isolation.points.tolist():
        closed[switching.ganged(point)] = False
    may_undo = (closed != switching.closed) & ~np.isin(np.arange(len(closed)), isolation.points)
    return replace(switching, closed=closed, lock=np.where(may_undo, Lock.FREE, switching.lock))
