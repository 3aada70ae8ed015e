"""Prove that a configuration has the least loss, or find a better one, or say how far off it is."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import LOSS, VIOLATION, Engine, move_to
from forward_pp.flow import tree
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import TOLERANCE, Injections
from forward_pp.model.switching import CLOSED, States, connected_ends
from forward_pp.model.topology import Topology
from forward_pp.runtime.threads import Deadline
from forward_pp.search.local_search import descended
from forward_pp.search.proof.ladder import Ladder, climb
from forward_pp.search.proof.links import Reduction, reduce
from forward_pp.search.proof.network import closable, lossless_network, network_of

GAP = 1e-5  # a configuration is optimal if no other can save more than this share of its loss
MARGIN = 4e-6  # of that, the share that is not searched. The rest is left for two solvers' rounding
ASSUMED_PU = 0.8, 1.1  # where the net sets no voltage limit, unless the best known comes near these


class Certificate(NamedTuple):
    bound: float = math.nan  # on the loss, in per unit; infinite if nothing holds the limits
    assumed_pu: tuple[float, float] = (math.nan, math.nan)  # NaN where none had to be assumed
    groups: int = 0  # of load cases, if the bound is on their means


class Prover:
    """It keeps the best configuration that it has been shown or has found, and a bound on all.

    With `averaged`, each of the injections is the mean of several load cases. A bound on their loss
    holds for the mean loss, as the equations are relaxed to convex ones, but nothing else does.
    """

    def __init__(
        self,
        topology: Topology,
        injections: Injections,
        engine_at: Callable[[States], Engine],
        averaged: bool,
        max_operations: int | None,
        deadline: float,
    ) -> None:
        self._topology, self._injections, self._engine_at = topology, injections, engine_at
        self._averaged, self._deadline = averaged, Deadline(deadline)
        self._most = topology.switching.budget(max_operations)
        self._ladders: list[Ladder] = []
        self._assumed_pu = np.zeros(2)
        self.seconds = 0.0
        self.states: States | None = None  # None until one is known to hold the limits
        self._usual_work = settings.PROVING.of(len(topology.node)) * len(injections.weight) ** 0.5

    @property
    def is_done(self) -> bool:
        return bool(self._ladders) and not any(ladder.gap for ladder in self._ladders)

    @property
    def certificate(self) -> Certificate:
        if not self._ladders:
            return Certificate()
        bound = sum(ladder.bound for ladder in self._ladders)
        low, high = np.where(self._is_assumed, self._assumed_pu, np.nan)
        groups = len(self._injections.weight) * self._averaged
        return Certificate(math.inf if bound >= self._most_loss else bound, (low, high), groups)

    @property
    def may_settle(self) -> bool:
        """Whether it is worth a try before a long search."""
        is_small = self._topology.problem.loops <= settings.EARLY_LOOPS
        return is_small and not (self._ladders or self._averaged)

    def settles(self, states: States) -> bool:
        self.prove(states, settings.EARLY_SHARE)
        return self.is_done and self.states is not None

    def to_the_end(self, states: States) -> States:
        """Go on until the proof is complete, or the time is up.

        To prove that nothing holds the limits can take for ever, so without a deadline that ends.
        """
        if self._deadline.at == math.inf:
            states = self.prove(states, settings.LOOKING_FOR_FEASIBLE)
            if self.states is None:
                return states
        return self.prove(states, math.inf)

    def prove(self, states: States, effort: float = 1.0) -> States:
        """Go on until so many times the usual work is done. Return these states, or better ones."""
        began = time.monotonic()
        engine = self._engine = self._engine_at(states)
        if not (np.isnan(engine.readings.loss).any() or self._deadline.passed()):
            if not (self._ladders and self._is_covered()):
                self._start()
            self._offer()
            shown, judge = self.states, _by_its_bound if self._averaged else self._judge
            climb(self._ladders, judge, effort * self._usual_work, self._deadline)
            if self.states is not None and self.states is not shown:
                move_to(
                    engine, self.states
                )  # among equals, find the one with the fewest operations
                self.states = descended(self._topology, engine, self._most, self._deadline.at)
        self.seconds += time.monotonic() - began
        return states if self.states is None or self._averaged else self.states

    @property
    def _holds_limits(self) -> bool:
        """Whether the engine's configuration does, with all its spare cables."""
        has_spares = not self._topology.switching.lost_spares(self._engine.states).any()
        return has_spares and self._engine.metrics[VIOLATION] <= TOLERANCE

    def _is_covered(self) -> bool:
        vm_pu = self._engine.vm_pu[:, self._topology.node >= 0]
        return self._assumed_pu[0] <= vm_pu.min() and vm_pu.max() <= self._assumed_pu[1]

    def _start(self) -> None:
        """Set up a ladder for each island, with equivalents that fit the engine's configuration."""
        topology, engine, nodes = self._topology, self._engine, self._topology.nodes
        vm_pu, reached = engine.vm_pu[:, topology.node >= 0], (topology.node >= 0) & ~nodes.slack
        low, high = math.floor(20 * vm_pu.min() - 2) / 20, math.ceil(20 * vm_pu.max() + 1) / 20
        self._assumed_pu = np.array([min(max(low, 0.1), ASSUMED_PU[0]), max(high, ASSUMED_PU[1])])
        is_set = (nodes.band > 0) & (nodes.band < 2)
        network = self._network = network_of(topology, self._injections, is_set, self._assumed_pu)
        self._is_assumed = (~is_set[reached] & [True, not network.only_drops]).any(axis=0)
        self._most_loss = network.most_loss
        # A budget, a limit on a slack's power or a broken limit ties the islands together.
        is_tied = self._most is not None or bool(np.isfinite(nodes.max_supply).any())
        self._as_one = is_tied or not self._holds_limits
        reduction = self._reduced()
        touches = connected_ends(topology.switching.initial_states) | closable(topology)[:, None]
        at = network.node[topology.branches.ends]
        self._island = np.where(touches & (at >= 0), reduction.island[at], 0).max(axis=1, initial=0)
        budget = math.inf if self._most is None else self._most - reduction.operations
        self._ladders = [
            Ladder(island, self._most_loss, loss, budget)
            for island, loss in zip(
                reduction.islands, self._losses(len(reduction.islands)), strict=True
            )
        ]
        self.states, self._best = None, np.full(len(self._ladders), np.inf)

    def _reduced(self) -> Reduction:
        node, voltage = self._network.node, np.ones(self._network.demand.shape)
        voltage[:, node[node >= 0]] = self._engine.vm_pu[:, node >= 0] ** 2
        self._centre = self._engine.states.copy()
        return reduce(self._network, voltage, self._as_one)

    def _losses(self, islands: int) -> Floats:
        """Return each island's loss in the engine's configuration."""
        if islands == 1:
            return self._engine.metrics[[LOSS]]
        branches, states = self._topology.branches, self._engine.states
        voltage = self._engine.readings.voltage[:, 0][:, branches.ends]
        current = np.where(
            (states == CLOSED)[:, None],
            branches.own * voltage + branches.mutual * voltage[..., ::-1],
            branches.open_ended * voltage * connected_ends(states),
        )
        by_case = ((voltage * current.conj()).real * branches.counted).sum(axis=2)
        return np.bincount(self._island, self._injections.weight @ by_case, islands).astype(float)

    def _offer(self) -> None:
        """Take over the engine's configuration in each island in which it is no worse."""
        if self._holds_limits:
            losses, states = self._losses(len(self._ladders)), self._engine.states.copy()
            worse = losses > self._best * (1 + MARGIN / 4)
            if self.states is not None:
                states = np.where(worse[self._island], self.states, states)
            self.states, self._best = states, np.where(worse, self._best, losses)
            for ladder, loss in zip(self._ladders, self._best, strict=True):
                ladder.ceiling = min(ladder.ceiling, loss * (1 - MARGIN))

    def _judge(self, ladder: Ladder, states: States, _bound: float) -> None:
        """Let the AC power flow decide on a configuration that the bound cannot rule out."""
        engine, index = self._engine, self._ladders.index(ladder)
        whole = (engine.states if self.states is None else self.states).copy()
        whole[ladder.island.branches] = states
        move_to(engine, whole)
        metrics = engine.metrics
        loss = metrics[LOSS] - np.delete(self._best, index).sum()
        if metrics[VIOLATION] <= 10 * TOLERANCE:  # `runpp` may find that it holds the limits
            ladder.ceiling = min(ladder.ceiling, loss * (1 - MARGIN))
        if metrics[VIOLATION] <= TOLERANCE and loss < self._best[index] * (1 - MARGIN / 4):
            self.states, self._best[index] = whole, loss
        elif self.states is not None and (self.states != self._centre).any():
            move_to(engine, self.states)  # the equivalents are exact only near their configuration
            for each, island in zip(self._ladders, self._reduced().islands, strict=True):
                each.island = island
            ladder.work += settings.PROVING.of(len(self._network.slack)) // 8


def lossless_bound(topology: Topology, closed: Mask, max_operations: int | None) -> float:
    """Bound the cost in the paper's model, which is the AC loss of a grid that is hardly loaded."""
    problem, most = topology.problem, topology.switching.budget(max_operations)
    if not (cost := tree.cost(problem, closed)):
        return 0.0
    scale = 2e-7 * np.abs(problem.values[1:]).sum() / cost
    network = lossless_network(topology, scale)
    reduction = reduce(network, np.ones(network.demand.shape), as_one=True)
    budget = math.inf if most is None else most - reduction.operations
    ladder = Ladder(reduction.islands[0], scale * cost * (1 - MARGIN), scale * cost, budget)
    climb([ladder], _by_its_bound, settings.PROVING_THE_MODEL.of(problem.nodes), Deadline(math.inf))
    return cost if ladder.bound >= scale * cost * (1 - GAP) else ladder.bound / scale


def _by_its_bound(ladder: Ladder, _states: States, bound: float) -> None:
    """Judge a configuration where no power flow can."""
    ladder.ceiling = min(ladder.ceiling, bound * (1 - MARGIN))
