"""Prove that a configuration has the least loss, or find a better one, or say how far off it is."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import VIOLATION, Engine, move_to
from forward_pp.flow import tree
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import TOLERANCE, Injections
from forward_pp.model.switching import CLOSED, States, connected_ends
from forward_pp.model.topology import Topology
from forward_pp.runtime.threads import Deadline
from forward_pp.search.local_search import descended
from forward_pp.search.proof.ladder import Ladder, raise_bounds
from forward_pp.search.proof.links import Reduction, reduced
from forward_pp.search.proof.network import closable, lossless_network, network_of

GAP = 1e-5  # a configuration is optimal if no other can save more than this share of its loss
MARGIN = 4e-6  # of that, the share that is not searched. The rest is left for two solvers' rounding
MODEL_MARGIN = 9e-7  # the same for the lossless model, which needs no second solver
ASSUMED_PU = 0.8, 1.1  # where the net sets no voltage limit, unless the best known comes near these


class Certificate(NamedTuple):
    bound: float = math.nan  # on the loss, in per unit; infinite if nothing holds the limits
    assumed_pu: tuple[float, float] = (math.nan, math.nan)  # NaN where none had to be assumed
    groups: int = 0  # of load cases, if the bound is on their means


class Claim(NamedTuple):
    """What is to be proved: the least loss in these load cases, within this budget.

    With a `swing`, each case is the mean of several, whose demands lie within that much of it. The
    bound is linear in the demands, so it holds for the mean of their losses too.
    """

    topology: Topology
    injections: Injections
    swing: Floats | None
    max_operations: int | None


class Prover:
    """It is shown the search's answers, and decides how much work to spend on each."""

    def __init__(
        self, claim: Claim, engine_at: Callable[[States], Engine], deadline: float
    ) -> None:
        self._claim, self._engine_at, self._deadline = claim, engine_at, Deadline(deadline)
        self._proof: _Proof | None = None
        self.seconds = 0.0

    @property
    def is_done(self) -> bool:
        return bool(self._proof and not any(ladder.gap for ladder in self._proof.ladders))

    @property
    def certificate(self) -> Certificate:
        return self._proof.certificate if self._proof else Certificate()

    @property
    def _best(self) -> States | None:
        return self._proof.states if self._proof and self._claim.swing is None else None

    @property
    def may_settle(self) -> bool:
        """Whether it is worth a try before the full search, which is quick on a small net."""
        topology = self._claim.topology
        has_few_loops = topology.problem.loops <= settings.EARLY_LOOPS and not topology.is_small
        return has_few_loops and not self._proof and self._claim.swing is None

    def settles(self, states: States) -> bool:
        self.prove(states, settings.EARLY_SHARE)
        return self.is_done and self._best is not None

    def to_the_end(self, states: States) -> States:
        """Go on until the proof is complete, or the time is up.

        To prove that nothing holds the limits can take for ever, so without a deadline that ends.
        """
        if self._deadline.at == math.inf:
            states = self.prove(states, settings.LOOKING_FOR_FEASIBLE)
            if not self._proof or self._proof.states is None:
                return states
        return self.prove(states, math.inf)

    def prove(self, states: States, effort: float = 1.0) -> States:
        """Go on until so many times the usual work is done. Return these states, or better ones."""
        began, engine = time.monotonic(), self._engine_at(states)
        if not (np.isnan(engine.readings.loss).any() or self._deadline.passed()):
            if not (self._proof and self._proof.assumes_no_less_than(engine)):
                self._proof = _Proof(self._claim, engine)
            cases, nodes = engine.vm_pu.shape
            work = effort * settings.PROVING.of(nodes) * cases**0.5
            self._proof.go_on(states, work, self._deadline)
        self.seconds += time.monotonic() - began
        return states if self._best is None else self._best


class _Proof:
    """A ladder for each island, and the best configuration known, which sets their ceilings."""

    def __init__(self, claim: Claim, engine: Engine) -> None:
        topology, nodes = claim.topology, claim.topology.nodes
        self._claim, self._engine = claim, engine
        vm_pu = engine.vm_pu[:, topology.node >= 0]
        low, high = math.floor(20 * vm_pu.min() - 2) / 20, math.ceil(20 * vm_pu.max() + 1) / 20
        self._assumed_pu = np.array([min(max(low, 0.1), ASSUMED_PU[0]), max(high, ASSUMED_PU[1])])
        self._network = network_of(topology, claim.injections, self._assumed_pu, claim.swing)

        # A budget, a limit on a slack's power or a broken limit ties the islands together.
        budget = topology.switching.budget(claim.max_operations)
        is_tied = budget is not None or bool(np.isfinite(nodes.max_supply).any())
        self._as_one = is_tied or not self._holds_limits(TOLERANCE)
        self._exact_at = engine.states.copy()
        islands, of_node, spent = self._reduction()
        touches = connected_ends(topology.switching.initial_states) | closable(topology)[:, None]
        at = self._network.node[topology.branches.ends]
        self._island_of_branch = np.where(touches & (at >= 0), of_node[at], 0).max(1, initial=0)
        self._least = np.full(len(islands), np.inf)
        self.states: States | None = None  # None until one is known to hold the limits
        ceiling, left = self._network.most_loss, math.inf if budget is None else budget - spent
        self.ladders = [
            Ladder(island, ceiling, loss, left)
            for island, loss in zip(islands, self._losses(), strict=True)
        ]

    @property
    def certificate(self) -> Certificate:
        bound = sum(ladder.bound for ladder in self.ladders)
        low, high = np.where(self._network.assumes, self._assumed_pu, np.nan)
        groups = 0 if self._claim.swing is None else len(self._claim.swing)
        return Certificate(
            math.inf if bound >= self._network.most_loss else bound, (low, high), groups
        )

    def assumes_no_less_than(self, engine: Engine) -> bool:
        vm_pu = engine.vm_pu[:, self._claim.topology.node >= 0]
        return self._assumed_pu[0] <= vm_pu.min() and vm_pu.max() <= self._assumed_pu[1]

    def go_on(self, states: States, work: float, deadline: Deadline) -> None:
        topology, _, swing, budget = self._claim
        self._offer(states, 1 + MARGIN / 4)
        shown = self.states
        raise_bounds(self.ladders, self._judge if swing is None else _by_its_bound, work, deadline)
        if self.states is not None and self.states is not shown:
            # Among equals, this finds the configuration with the fewest operations.
            move_to(self._engine, self.states)
            self._offer(descended(topology, self._engine, budget, deadline.at), 1 + MARGIN / 4)

    def _holds_limits(self, tolerance: float) -> bool:
        """Whether the engine's configuration does, with all its spare cables."""
        has_spares = not self._claim.topology.switching.lost_spares(self._engine.states).any()
        return has_spares and self._engine.metrics[VIOLATION] <= tolerance

    def _reduction(self) -> Reduction:
        """Reduce the network, with equivalents that are exact in the engine's configuration."""
        node, voltage = self._network.node, np.ones(self._network.demand.shape)
        voltage[:, node[node >= 0]] = self._engine.vm_pu[:, node >= 0] ** 2
        return reduced(self._network, voltage, self._as_one)

    def _losses(self) -> Floats:
        """Return each island's loss in the engine's configuration."""
        branches, states = self._claim.topology.branches, self._engine.states
        voltage = self._engine.readings.voltage[:, 0][:, branches.ends]
        current = np.where(
            (states == CLOSED)[:, None],
            branches.own * voltage + branches.mutual * voltage[..., ::-1],
            branches.open_ended * voltage * connected_ends(states),
        )
        by_case = ((voltage * current.conj()).real * branches.counted).sum(axis=2)
        by_branch = self._claim.injections.weight @ by_case
        return np.bincount(self._island_of_branch, by_branch, len(self._least)).astype(float)

    def _offer(self, states: States, share: float) -> bool:
        """Take these states over in each island in which they lose at most this share of the best.

        Returns whether there is such an island.
        """
        move_to(self._engine, states)
        if not self._holds_limits(10 * TOLERANCE):  # by less, `runpp` may find that it holds them
            return False
        losses = self._losses()
        for ladder, loss in zip(self.ladders, losses, strict=True):
            ladder.ceiling = min(ladder.ceiling, loss * (1 - MARGIN))
        taken = (losses < share * self._least) | (losses == self._least) & (share > 1)
        if not (taken.any() and self._holds_limits(TOLERANCE)):
            return False
        kept = states if self.states is None else self.states
        self.states = np.where(taken[self._island_of_branch], states, kept)
        self._least = np.minimum(self._least, losses)
        return True

    def _judge(self, ladder: Ladder, states: States, _bound: float) -> None:
        """Let the AC power flow decide on a configuration that the bound cannot rule out."""
        whole = (self._engine.states if self.states is None else self.states).copy()
        whole[ladder.island.branches] = states
        if self._offer(whole, 1 - MARGIN / 4) or self.states is None:
            return
        if (self.states != self._exact_at).any():  # so that the next such one is ruled out
            move_to(self._engine, self.states)
            self._exact_at = self.states
            for each, island in zip(self.ladders, self._reduction().islands, strict=True):
                each.island = island
            ladder.work += settings.PROVING.of(len(self._network.slack)) // 8


def lossless_bound(topology: Topology, closed: Mask, max_operations: int | None) -> float:
    """Bound the cost in the paper's model, which is the AC loss of a grid that is hardly loaded."""
    problem, budget = topology.problem, topology.switching.budget(max_operations)
    if not (cost := tree.cost(problem, closed)):
        return 0.0
    scale = 2e-7 * np.abs(problem.values[1:]).sum() / cost
    network = lossless_network(topology, scale)
    (island,), _, spent = reduced(network, np.ones(network.demand.shape), as_one=True)
    ceiling, left = (
        scale * cost * (1 - MODEL_MARGIN),
        math.inf if budget is None else budget - spent,
    )
    ladder = Ladder(island, ceiling, ceiling, left)
    work = settings.PROVING_THE_MODEL.of(problem.nodes)
    raise_bounds([ladder], _by_its_bound, work, Deadline(math.inf))
    return ladder.bound / scale


def _by_its_bound(ladder: Ladder, _states: States, bound: float) -> None:
    """Judge a configuration where no power flow can."""
    ladder.ceiling = min(ladder.ceiling, bound * (1 - MARGIN))
