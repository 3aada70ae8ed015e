"""Who gets supply back around an isolated section, and which generators have to give way."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.engines.protocol import VIOLATION, move_to
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.generators import Generators
from forward_pp.model.network import NO_VIOLATION, VIOLATION_STEP, Complexes
from forward_pp.model.switching import States, Switching
from forward_pp.search.curtailment import least_curtailment
from forward_pp.search.objective import most_load
from forward_pp.search.restoration import Candidates, restore_supply


class Task(NamedTuple):
    switching: Switching  # with the section isolated
    tripped: Mask  # the generators that are off until the switching is done
    max_operations: int | None
    seed: int
    thorough: bool


class PickedUp(NamedTuple):
    found: Candidates
    shares: Floats  # of each generator's power, while the switching is done
    engine: BalancedEngine  # in the best states, at those shares


@dataclass(frozen=True, eq=False)
class PickUp:
    """The grid's limits are those to hold, so they should allow for what was broken before."""

    grid: Grid
    generators: Generators
    weighted_load: Floats  # what it counts for to leave each node dark
    voltage: Complexes  # before the outage, to start each power flow from
    _searched: dict[tuple, Candidates] = field(default_factory=dict)  # many faults share a section

    def engine(self, states: States, shares: Floats) -> BalancedEngine:
        injections = self.generators.injections(self.grid.nodes, shares[None])
        # The circuit changes only with the voltages that are held.
        grid = (
            self.grid if shares[self.generators.holds_voltage].all() else self._running_at(shares)
        )
        return grid.engine(states, injections, self.weighted_load, self.voltage)

    def best(self, task: Task) -> PickedUp:
        """Generators that still run are held back only if that mends a limit or serves more."""
        best = self._search(task, np.where(task.tripped, 0.0, 1.0))
        running = ~task.tripped
        while not best.found.complete and running.any():
            rivals = (self._search(task, shares) for shares in self._to_make_room(best, running))
            if not (
                better := next((one for one in rivals if self._rank(one) < self._rank(best)), None)
            ):
                break
            best = better
        if (best.shares[running] < 1).any():
            states = best.found.best
            shares = self._curtailed(states, np.where(running, 1.0, 0.0), running)
            least = PickedUp(best.found, shares, self.engine(states, shares))
            best = least if self._rank(least) <= self._rank(best) else best
        return best

    def after_return(self, picked_up: PickedUp, returning: Mask) -> tuple[Floats, BalancedEngine]:
        """The shares and the engine once these generators are back, as far as limits allow."""
        if not returning.any():
            return picked_up.shares, picked_up.engine
        states, allowed = picked_up.found.best, picked_up.engine.metrics[VIOLATION] + NO_VIOLATION
        # Those that were held back for the pick-up may have more room now.
        held = (picked_up.shares < 1) & self.grid.supplied(states)[self.generators.node]
        for free in (held, returning):
            shares = np.where(free, 1.0, picked_up.shares)
            if (engine := self.engine(states, shares)).metrics[VIOLATION] > allowed:
                shares = self._curtailed(states, shares, free)
                engine = self.engine(states, shares)
            if engine.metrics[VIOLATION] <= allowed:
                return shares, engine
        return picked_up.shares, picked_up.engine

    def _running_at(self, shares: Floats) -> Grid:
        nodes = self.generators.running_at(self.grid.nodes, shares)
        return self.grid if nodes is self.grid.nodes else replace(self.grid, nodes=nodes)

    def _search(self, task: Task, shares: Floats) -> PickedUp:
        switching, options = task.switching, (task.max_operations, task.seed, task.thorough)
        engine = self.engine(switching.initial_states, shares)
        positions = np.packbits(np.r_[switching.closed, switching.operable])
        key = positions.tobytes(), shares.tobytes(), *options
        if (found := self._searched.get(key)) is None:
            grid = replace(self._running_at(shares), switching=switching)
            found = self._searched[key] = restore_supply(grid, engine, self.weighted_load, *options)
        move_to(engine, found.best)
        return PickedUp(found, shares, engine)

    @staticmethod
    def _rank(picked_up: PickedUp) -> tuple[float, ...]:
        return tuple(most_load(picked_up.engine.metrics[None], np.zeros(1))[0, :2])

    def _to_make_room(self, best: PickedUp, running: Mask) -> Iterator[Floats]:
        """Shares without the generators that stand in the way of everyone, or of the next gain."""
        found, is_broken = best.found, best.engine.metrics[VIOLATION] > NO_VIOLATION
        for states in (found.full_restoration, found.best if is_broken else found.nearest_miss):
            assert states is not None
            shares = self._curtailed(states, best.shares, running & (best.shares > 0))
            if (in_the_way := shares < best.shares).any():
                is_enough = self.engine(states, shares).metrics[VIOLATION] < NO_VIOLATION
                yield (
                    shares
                    if is_enough and states is found.full_restoration
                    else shares * ~in_the_way
                )

    def _curtailed(self, states: States, shares: Floats, free: Mask) -> Floats:
        """From full power of the free generators, which are then held back as little as may be."""
        generators, engine = self.generators, self.engine(states, shares)
        near = np.zeros(len(self.weighted_load), bool)
        near[self.grid.branches.ends[engine.on_violated_feeder]] = True
        free = free & (near & self.grid.supplied(states))[generators.node]
        if not free.any():
            return shares
        size = np.abs(generators.power.real) + 0.01 * np.abs(generators.power) + 1e-12
        # A generator may break a limit just by holding its voltage, so each is also tried off.
        trials = [shares]
        if (holding := free & generators.holds_voltage).any():
            trials += [np.where(holding, 0.0, shares)]
            trials += [shares * (np.arange(len(shares)) != one) for one in np.flatnonzero(holding)]
        for number, start in enumerate(trials):
            excess = partial(self._excess, self._running_at(start), states)
            if (left := free & (start > 0)).any():
                curtailed = least_curtailment(excess, start, left, size)
                trials[number] = np.where(left & holding, np.maximum(curtailed, 1e-9), curtailed)

        def rank(trial: Floats) -> tuple[float, float]:
            violation = self.engine(states, trial).metrics[VIOLATION]
            return round(violation / VIOLATION_STEP), float(size @ (1 - trial))

        return min([shares, *trials], key=rank)

    def _excess(self, grid: Grid, states: States, shares: Floats) -> Floats:
        injections = self.generators.injections(self.grid.nodes, shares)
        engine = grid.engine(states, injections, guess=self.voltage)
        return np.where(engine.solved[:, None], engine.excess, np.nan)
