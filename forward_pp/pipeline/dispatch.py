"""Open points and dispatch together: reconfigure and run pandapower's OPF in turn."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import DivergenceError
from forward_pp._words import Elements, abridged
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.opf.confirmation import Optimum, confirmed_opf
from forward_pp.adapter.opf.dispatch import dispatch_of
from forward_pp.adapter.opf.model import Rules
from forward_pp.adapter.opf.solver import grid_limits_bind, ignored_by_opf, remedy, solve_opf
from forward_pp.adapter.tables import Columns, numbers
from forward_pp.explain.findings import Finding, note, warning
from forward_pp.model.network import TOLERANCE
from forward_pp.model.switching import States
from forward_pp.pipeline.answer import Answer, Dispatch, Search
from forward_pp.pipeline.reconfiguration import reconfigured
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.optimise import SearchRecord, Stage

MOST_ROUNDS = 20
WORTHWHILE = 1e-6  # of the cost: a smaller saving is within the OPF's own tolerance
SAME_VOLTAGE_PU = 1e-4


@dataclass(frozen=True, eq=False)
class _Optimum(Optimum):
    states: States
    loses_spares: bool

    @property
    def holds_limits(self) -> bool:
        return not (self.broken or self.confirmed.load_flow.breaches)


@dataclass(eq=False)
class AlternatingOpf:
    """The configurations tried so far, and the best of them."""

    grid: Grid  # at the first guess
    net: pandapowerNet
    guesses: list[Columns]
    options: Mapping[str, Any]
    tried: dict[bytes, _Optimum | None] = field(default_factory=dict)
    best: _Optimum | None = None
    searched: list[tuple[Columns, Answer]] = field(default_factory=list)
    divergence: DivergenceError | None = None
    unconfirmed: set[bytes] = field(default_factory=set)  # the OPF converges, but not `runpp`
    opf_seconds: float = 0.0

    def find_best(self) -> _Optimum:
        topology = self.grid.topology()
        nearest = topology.nearest_states
        self.offer(nearest, self.guesses[0])  # first, so that a tie leaves the net as it is
        for guess in self.guesses:
            self.reconfigure_at(guess)
            if self.best:
                break
        self.descend()

        # A dispatch that a limit holds back shows the search no violation to remove. The dispatch
        # that costs alone would choose does, and so leads to open points that make room for it.
        unlimited, states = None, self.searched[-1][1].after.states if self.searched else nearest
        if not self.best or grid_limits_bind(self.best.solved):
            switched = self.switched(self.best.states if self.best else states)
            unlimited = solve_opf(switched, self.guesses, self.options, "costs alone")
            if unlimited is not None and self.reconfigure_at(dispatch_of(unlimited)):
                self.descend()
        # Where pandapower's laxer limits give a dispatch, the result can show what it breaks.
        for last in {each.tobytes(): each for each in (states, nearest)}.values():
            if not self.best:
                self.best = self.optimum(last, self.guesses[0], "pandapower")
                self.tried[last.tobytes()] = self.best
        if not self.best:
            raise self.failure(states, converges_unlimited=unlimited is not None)
        return self.best

    def descend(self) -> None:
        for _ in range(MOST_ROUNDS):
            if not self.best or not self.reconfigure_at(self.best.dispatch):
                return

    def reconfigure_at(self, dispatch: Columns) -> bool:
        """Offer the best configuration for this dispatch, and say whether it is an advance."""
        try:
            answer = reconfigured(Task.of(self.grid_at(dispatch)))
        except DivergenceError as error:  # another dispatch may have a power flow
            self.divergence = self.divergence or error
            return False
        self.searched.append((dispatch, answer))
        states = answer.after.states
        if not (answer.search and self.grid.switching.lost_spares(states).any()):
            return self.offer(states, dispatch)
        # Another dispatch may hold the limits with every spare cable live.
        is_advance = self.offer(answer.search.record.runners_up[0], dispatch)
        return (
            not (self.best and self.best.holds_limits) and self.offer(states, dispatch)
        ) or is_advance

    def offer(self, states: States, start: Columns) -> bool:
        """Run the OPF of a configuration not yet tried, and keep it if it is the best."""
        if states.tobytes() in self.tried:
            return False
        found = self.tried[states.tobytes()] = self.optimum(states, start)
        if not found or (self.best and not _is_better(found, self.best)):
            return False
        self.best = found
        return True

    def optimum(self, states: States, start: Columns, rules: Rules = "runpp") -> _Optimum | None:
        switched, began = self.switched(states), time.monotonic()
        others = [guess for guess in self.guesses if guess is not start]
        found = confirmed_opf(switched, [start, *others], self.options, rules)
        self.opf_seconds += time.monotonic() - began
        if found and not found.confirmed.load_flow.converged:
            self.unconfirmed.add(states.tobytes())
            return None
        if not found:
            return None
        loses_spares = bool(self.grid.switching.lost_spares(states).any())
        optimum = _Optimum(**vars(found), states=states, loses_spares=loses_spares)
        return optimum if optimum.holds_limits or not loses_spares else None

    def grid_at(self, dispatch: Columns) -> Grid:
        """The net with its switches as given, at this dispatch."""
        return self.grid if dispatch is self.guesses[0] else adapt(working_copy(self.net, dispatch))

    def columns(self, states: States) -> Columns:
        return self.grid.columns(self.grid.switching.positions(states))

    def switched(self, states: States) -> pandapowerNet:
        return working_copy(self.net, self.columns(states))

    def answer(self, best: _Optimum) -> Answer:
        last = next((each for at, each in self.searched if at is best.dispatch), None)
        task = last.task if last else Task.of(self.grid_at(best.dispatch))
        grid, search = task.grid, last and last.search
        search = search or Search(SearchRecord([]), grid.topology(), grid.nodes.snapshot)
        stages = [*search.record.stages, Stage("OPF", best.states, self.opf_seconds)]
        closed = grid.switching.positions(best.states)
        return Answer(
            task,
            Outcome(grid, task.cases, closed, first_case=best.confirmed),
            last.mismatch if last else None,
            search=search._replace(record=search.record._replace(stages=stages)),
            dispatch=Dispatch(best.cost, best.dispatch, self.net, [*self.findings(best)]),
        )

    def findings(self, best: _Optimum) -> Iterator[Finding]:
        yield note("opf", "Before and after are both at the OPF's dispatch.")
        if (key := self.grid.switching.initial_states.tobytes()) in self.tried:
            given = self.tried[key]
            verdict = f"costs {given.cost:.6g}" if given else "does not converge"
            if key in self.unconfirmed:
                verdict = "gives a dispatch at which runpp does not converge"
            elif given and not given.holds_limits:
                verdict += ", and runpp finds its dispatch outside the limits"
            yield note("opf", f"With the switches as given, the OPF {verdict}.")
        if limits := abridged(best.tightened):
            yield note("opf", f"runpp found {limits} broken, so the OPF ran with tighter limits.")
        if limits := abridged([*best.broken]):
            yield warning("opf", f"runpp finds {limits} broken, and no tighter OPF mended that.")
        flow = best.confirmed
        apart = np.nanmax(np.abs(flow.net.res_bus["vm_pu"] - best.solved.res_bus["vm_pu"]))
        if apart > SAME_VOLTAGE_PU:
            ignored = " and ".join(ignored_by_opf(self.net, self.options))
            also = f" The OPF ignores {ignored}." if ignored else ""
            yield note("opf", f"runpp's voltages are up to {apart:.2g} p.u. from the OPF's.{also}")
        unrated = tuple(
            (name, index)
            for name, index, _, limit, *_ in flow.load_flow.breaches
            if limit == "max_loading_percent"
            and np.isnan(numbers(self.net[name].loc[[index]], limit)).all()
        )
        if unrated:
            lead = "The OPF holds no rating without max_loading_percent: set it on "
            yield note("opf", lead, Elements(unrated), ".")

    def failure(self, states: States, converges_unlimited: bool) -> DivergenceError:
        if self.unconfirmed:
            return DivergenceError(
                "the OPF converges, but runpp does not at the dispatch that it gives"
            )
        if self.divergence and not self.searched and not converges_unlimited:
            return self.divergence
        cause = remedy(self.switched(states), self.guesses, self.options, converges_unlimited)
        if converges_unlimited and self.searched:
            load_flows = (answer.after.load_flow for _, answer in self.searched)
            for breach in min(load_flows, key=lambda load_flow: load_flow.violation).breaches[:1]:
                cause += f". At the best dispatch tried, {breach}"
        count = len(self.tried)
        return DivergenceError(
            f"the OPF converges in none of {count} radial configuration(s); {cause}"
        )


def _is_better(one: _Optimum, other: _Optimum) -> bool:
    """By `runpp`: less beyond the OPF's limits, inside all limits, all spares kept, and cheaper."""
    if abs(one.excess - other.excess) > TOLERANCE:
        return one.excess < other.excess
    if bool(one.confirmed.load_flow.breaches) != bool(other.confirmed.load_flow.breaches):
        return not one.confirmed.load_flow.breaches
    if one.loses_spares != other.loses_spares:
        return other.loses_spares
    return one.cost < other.cost - WORTHWHILE * abs(other.cost)
