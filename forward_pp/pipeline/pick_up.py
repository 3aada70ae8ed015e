"""Who gets supply back around an isolated section, and which generators have to be curtailed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.adapter.grid import Grid
from forward_pp.engines.protocol import UNSERVED, VIOLATION, Engine, move_to
from forward_pp.flow.loops import loops_among
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import (
    NO_VIOLATION,
    VIOLATION_STEP,
    WATT,
    Complexes,
    Generators,
    Injections,
)
from forward_pp.model.switching import CLOSED, Lock, States, Switching
from forward_pp.model.topology import excess
from forward_pp.pipeline.task import Task
from forward_pp.search.curtailment import least_curtailment
from forward_pp.search.objective import best_first, most_load
from forward_pp.search.optimise import Options, optimise
from forward_pp.search.restoration import Candidates, restore_supply

BARELY_RUNNING = 1e-9  # the output fraction of a generator that only holds its voltage


class Isolated(NamedTuple):
    """The state from which load is picked up, and how to search from there."""

    switching: Switching
    tripped: Mask  # the generators that are off until the switching is done
    options: Options  # its budget is what the isolation has left
    thorough: bool


class PickedUp(NamedTuple):
    found: Candidates
    fractions: Floats  # of each generator's output, while the switching is done
    engine: Engine  # in the best states, at those fractions
    was_strained: bool = False  # whether a limit was broken in the state that it started from


@dataclass(frozen=True, eq=False)
class PickUp:
    """The grid's limits are those to hold, so they should allow for what was broken before."""

    grid: Grid
    injections: Injections
    generators: Generators  # in the same load cases
    weighted_load: Floats  # what it counts for to leave each node without supply
    voltage: Complexes  # before the outage, to start each power flow from
    _searched: dict[tuple, Candidates] = field(default_factory=dict)  # many faults share a section

    def engine(self, states: States, fractions: Floats) -> Engine:
        """Start an engine with the generators at these output fractions, or at each row of them."""
        injections = self.generators.curtailed(self.injections, np.atleast_2d(fractions))
        return self.grid.engine(states, injections, self.weighted_load, self.voltage)

    def at(self, found: Candidates, fractions: Floats) -> PickedUp:
        return PickedUp(found, fractions, self.engine(found.best, fractions))

    def best(self, start: Isolated) -> PickedUp:
        """Generators that still run are curtailed only if that mends a limit or restores more."""
        best, running = self._search(start, np.where(start.tripped, 0.0, 1.0)), ~start.tripped
        was_strained = best.was_strained  # with no generator curtailed yet
        while not best.found.complete and running.any():
            rivals = (self._search(start, one) for one in self._to_make_room(start, best))
            better = next((one for one in rivals if self._rank(one) < self._rank(best)), None)
            if not better:
                break
            best = better
        if (best.fractions[running] < 1).any():
            least = self.at(
                best.found, self._curtailed(best.found.best, running.astype(float), running)
            )
            best = least if self._rank(least) <= self._rank(best) else best
        return best._replace(was_strained=was_strained)

    def after_return(self, picked_up: PickedUp, tripped: Mask) -> PickedUp:
        """Bring back the tripped generators that have supply again, as far as the limits allow."""
        found, fractions, engine, _ = picked_up
        is_supplied = self.grid.supplied(found.best)[self.generators.node]
        allowed = engine.metrics[VIOLATION] + NO_VIOLATION
        # Those that were curtailed for the pick-up may have more room now.
        for free in (fractions < 1, tripped) if (tripped & is_supplied).any() else ():
            trial = self.at(found, np.where(free & is_supplied, 1.0, fractions))
            if trial.engine.metrics[VIOLATION] > allowed:
                trial = self.at(found, self._curtailed(found.best, trial.fractions, free))
            if trial.engine.metrics[VIOLATION] <= allowed:
                return trial
        return picked_up

    def _search(self, start: Isolated, fractions: Floats) -> PickedUp:
        switching, _, options, thorough = start
        injections = self.generators.curtailed(self.injections, fractions[None])
        engine = self.engine(switching.initial_states, fractions)
        was_strained = bool(engine.metrics[VIOLATION] > NO_VIOLATION)
        positions = np.packbits(np.r_[switching.closed, switching.operable])
        key = positions.tobytes(), fractions.tobytes(), options.max_operations, thorough
        if (found := self._searched.get(key)) is None or found.cut_short:
            grid = replace(self.grid, switching=switching)
            found = restore_supply(grid, engine, injections, self.weighted_load, options, thorough)
            self._searched[key] = found
        move_to(engine, found.best)
        return PickedUp(found, fractions, engine, was_strained)

    @staticmethod
    def _rank(picked_up: PickedUp) -> tuple[float, ...]:
        return tuple(most_load(picked_up.engine.metrics[None], np.zeros(1))[0, :2])

    def _to_make_room(self, start: Isolated, best: PickedUp) -> Iterator[Floats]:
        """Yield curtailments that might restore all the load, the next block, or what is shed."""
        found, is_broken = best.found, best.engine.metrics[VIOLATION] > NO_VIOLATION
        isolated, running = start.switching.initial_states, best.fractions > 0
        unaffected = self.grid.supplied(isolated)
        targets = [found.full_restoration, found.best if is_broken else found.nearest_miss]
        if (unaffected & ~self.grid.supplied(found.best)).any():
            targets.append(isolated)
        for states in targets:
            assert states is not None
            fractions = self._curtailed(states, best.fractions, running)
            if (in_the_way := fractions < best.fractions).any():
                is_enough = self.engine(states, fractions).metrics[VIOLATION] < NO_VIOLATION
                is_final = is_enough and states is found.full_restoration
                yield fractions if is_final else fractions * ~in_the_way
        # Planned work can do whatever is possible after a fault, which trips these generators.
        if (cut_off := running & self.generators.runs & ~unaffected[self.generators.node]).any():
            yield best.fractions * ~cut_off

    def _curtailed(self, states: States, fractions: Floats, free: Mask) -> Floats:
        """Start the free generators from full power, and curtail them as little as possible."""
        generators, power = self.generators, self.generators.peak_power
        near = np.zeros(len(self.weighted_load), bool)
        near[self.grid.branches.ends[self.engine(states, fractions).on_violated_feeder]] = True
        free = free & (near & self.grid.supplied(states))[generators.node] & generators.runs
        if not free.any():
            return fractions
        size = np.abs(power.real) + 0.01 * np.abs(power) + 1e-12
        # A generator may break a limit just by holding its voltage, so each is also tried off.
        trials = [fractions]
        if (holding := free & generators.holds_voltage).any():
            trials += [np.where(holding, 0.0, fractions)]
            trials += [fractions * (np.arange(len(free)) != one) for one in np.flatnonzero(holding)]
        for number, start in enumerate(trials):
            if (left := free & (start > 0)).any():
                least = np.where(left & holding, BARELY_RUNNING, 0.0)
                curtailed = least_curtailment(
                    partial(self._excess, states, least), start, left, size
                )
                trials[number] = np.maximum(curtailed, least)

        def rank(trial: Floats) -> tuple[float, float]:
            violation = self.engine(states, trial).metrics[VIOLATION]
            return round(violation / VIOLATION_STEP), float(size @ (1 - trial))

        return min([fractions, *trials], key=rank)

    def _excess(self, states: States, least: Floats, fractions: Floats) -> Floats:
        found = self.engine(states, np.maximum(fractions, least)).readings
        return excess(self.grid, found).reshape(len(fractions), -1)


def best_by_objective(
    task: Task, critical: Ints, pick_up: PickUp, start: Isolated, most: PickedUp, final: PickedUp
) -> PickedUp:
    """Of the ways to restore as much load as `most` does, find the best by the objective.

    The objective is that of the `final` state, and the limits must hold at the pick-up as well.
    """
    grid, switching, cases = pick_up.grid, start.switching, task.cases
    objective = replace(start.options.objective, grid=replace(grid, switching=switching))
    task = replace(task, grid=grid, options=start.options._replace(objective=objective))
    in_the_end = cases.curtailed(final.fractions).reduced(critical)
    with_pick_up = in_the_end.with_limit_cases(cases.curtailed(most.fractions).injections(critical))

    def at_pick_up(states: States) -> Floats:
        move_to(most.engine, states)
        return most.engine.metrics[[VIOLATION, UNSERVED]]

    allowed = at_pick_up(most.found.best) + np.array([NO_VIOLATION, WATT])
    found = [
        one for one in (most.found.best, *most.found.runners_up) if all(at_pick_up(one) <= allowed)
    ]
    # Nodes without load may stay off, or be switched on as a path to the others.
    unloaded = grid.reached(switching.closable) & (pick_up.weighted_load == 0)
    parts = {
        supplied.tobytes(): (states, supplied)
        for states in reversed(found[: settings.EQUAL_RESTORATIONS])
        for supplied in (grid.supplied(states), grid.supplied(states) | unloaded)
    }
    for states, supplied in parts.values():
        # The pick-up seldom binds, and the search is stronger without its load cases.
        for injections in (in_the_end, with_pick_up):
            ranked = _reconfigured_among(task, switching, injections, states, supplied)
            found += [one for one in ranked if not switching.lost_spares(one).any()]
            if final is most or not ranked or all(at_pick_up(ranked[0]) <= allowed):
                break
    engine, metrics = task.engine(in_the_end, most.found.best), []
    for states in found:
        move_to(engine, states)
        metrics.append(own := engine.metrics.copy())
        violation, own[UNSERVED] = at_pick_up(states)
        own[VIOLATION] = max(own[VIOLATION], violation)
    order = best_first(objective(np.array(metrics), np.array([*map(switching.count, found)])))
    best, *others = (found[at] for at in order)
    runners_up = [*others[:1], most.found.best, *most.found.runners_up, *others[1:]]
    return pick_up.at(most.found._replace(best=best, runners_up=runners_up), most.fractions)


def _reconfigured_among(
    task: Task, isolated: Switching, injections: Injections, states: States, supplied: Mask
) -> list[States]:
    """Reconfigure among these nodes. All else, and any closed loop, stays as `states` have it."""
    grid, budget = task.grid, task.options.max_operations
    fixed = ~supplied[grid.branches.ends].all(axis=1)
    fixed |= loops_among(states == CLOSED, len(supplied), grid.nodes.rooted(grid.branches.ends))
    closed = np.where(fixed[isolated.branch], isolated.positions(states), isolated.closed)
    switching = replace(isolated, closed=closed).locking(fixed[isolated.branch], Lock.DEAD)
    topology = grid.topology(injections, switching)
    if (
        budget is not None
        and (budget := budget - (closed != isolated.closed).sum()) < topology.least_operations
    ):
        return []
    objective = replace(task.objective, after_outage=False, grid=replace(grid, switching=switching))
    task = task.with_options(objective=objective, max_operations=budget)
    record = optimise(topology, partial(task.engine, injections), injections, task.options)
    return [record.states, *record.runners_up]
