"""Open points and dispatch together: search on the cost, and have pandapower price the best."""

import time
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp import settings
from forward_pp._errors import DivergenceError
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.grid import adapt
from forward_pp.adapter.limits import emergency_limits
from forward_pp.adapter.opf.confirmation import (
    Optimum,
    binding_limits,
    confirmed_opf,
    without_ample_ratings,
)
from forward_pp.adapter.opf.market import as_columns, dispatch_in, held_back, read_market
from forward_pp.adapter.opf.model import Rules
from forward_pp.adapter.opf.remedy import remedy, solves_without_limits
from forward_pp.adapter.opf.solver import tolerances_for
from forward_pp.adapter.runpp import BALANCED, SolvedNet
from forward_pp.adapter.tables import Columns
from forward_pp.engines.dispatch.engine import DispatchEngine
from forward_pp.engines.dispatch.imports import ImportEngine
from forward_pp.engines.protocol import DIVERGED, LOSS, VIOLATION
from forward_pp.explain.dispatch import WORTHWHILE, Dispatch
from forward_pp.flow.problem import Floats, distinct
from forward_pp.model.network import TOLERANCE
from forward_pp.model.switching import States
from forward_pp.pipeline.answer import Answer, Search
from forward_pp.pipeline.reconfiguration import reconfigured
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.runtime.threads import progress
from forward_pp.search.dispatch import DispatchSearch
from forward_pp.search.objective import least_cost
from forward_pp.search.optimise import (
    SearchRecord,
    Stage,
    on_unsupplied_buses,
    optimise,
    refuse_too_few,
)

SAME_COST = 2e-5  # the search and the OPF differ by less where their models are the same
HOPELESS = 1e-4  # with more violation in the search, an OPF would only run to its last iteration


class OpfStudy:
    """The configurations that pandapower's OPF has priced so far, and the best of them."""

    def __init__(
        self, task: Task, net: pandapowerNet, guesses: list[Columns], options: Mapping[str, Any]
    ) -> None:
        """The `task` is at the first of the `guesses`, and the `net` at its own set points."""
        self.task, self.net, self.guesses = task, net, guesses
        self.grid, self.topology = task.grid, task.grid.topology()
        self.market, now = read_market(task.grid, options), time.monotonic()
        self.opf_options = {**tolerances_for(self.market.turnover), **options}
        self.options = task.options._replace(
            objective=least_cost,
            deadline=now + settings.SEARCH_SHARE * (task.options.deadline - now),
        )
        self.priced: dict[bytes, Optimum | None] = {}
        self.best: Optimum | None = None
        self._has_unconfirmed = False  # an OPF has converged, and runpp has not at its dispatch
        self.states = self.topology.nearest_states
        self.record, self.opf_seconds, self.missed_cost = SearchRecord([]), 0.0, np.inf

    def run(self) -> Answer:
        refuse_too_few(self.topology, self.options.max_operations)
        with progress("choosing open points and dispatch", 3) as self.bar:
            if not self._settled_by_import_prices():
                self._search_with_cones()
            # Where pandapower's laxer limits give a dispatch, the result can show what it breaks.
            for states in distinct([self.record.states, self.topology.nearest_states]):
                if not self.best:
                    self._price(states, "pandapower")
        if not self.best:
            raise self._failure(self.record.states)
        return self._answer(self.best)

    def _fast_search(self, dispatch: Floats, vm_pu: Floats, thorough: bool) -> SearchRecord:
        injections = self.market.injections(self.grid.nodes, dispatch, vm_pu)
        topology = self.topology.under(injections)
        engine_at = partial(ImportEngine, topology, self.market, injections)
        return optimise(topology, engine_at, injections, self.options._replace(quick=not thorough))

    def _settled_by_import_prices(self) -> bool:
        """With nothing to dispatch, a power flow gives the cost, so the fast search is enough."""
        market, nodes = self.market, self.grid.nodes
        if not market.prices_only_imports or nodes.dependence.any():
            return False
        self.record = self._fast_search(market.idle, np.abs(nodes.setpoint), thorough=True)
        after = self.task.outcome(self.grid.switching.positions(self.record.states))
        if not after.estimate.converged or after.estimate.breaches:
            return False
        self._price_the_start(is_sound=self.task.before.holds_limits)
        found = self._price(self.record.states)
        # The OPF also holds limits that the engine does not, such as a slack's reactive power.
        return bool(found and found.holds_limits)

    @cached_property
    def _cones(self) -> DispatchEngine:
        return DispatchEngine(self.topology, self.market, self.topology.nearest_states)

    def _search_with_cones(self) -> None:
        began, cones = time.monotonic(), self._cones
        search = DispatchSearch(self.topology, cones, self.options, partial(self.bar.update, 0))
        best = search.run(self._fast_search)
        stages = [*self.record.stages, Stage("dispatch search", best, time.monotonic() - began)]
        self.record = SearchRecord(stages, time.monotonic() > self.options.deadline)
        self._price_the_start(is_sound=False)
        self._price_while_promising(islice([best, *search.runners_up()], settings.OPFS_TO_CHOOSE))

    def _price_the_start(self, is_sound: bool) -> None:
        """It comes first, so that a tie leaves the net as it is."""
        self.bar.update()
        nearest = self.topology.nearest_states
        # An infinite violation means that the cone programs failed, which tests no limit.
        if is_sound or not HOPELESS < self._cones.at(nearest).held_violation < np.inf:
            self._price(nearest)
        self.bar.update()

    def _price_while_promising(self, candidates: Iterable[States]) -> None:
        """Price the first, and the others only while the search finds them better than the best."""
        for place, states in enumerate(candidates):
            self._cones.at(states)
            violation, cost = self._cones.metrics[[VIOLATION, LOSS]]
            best = self.best if self.best and self.best.holds_limits else None
            is_no_cheaper = best and cost > best.cost - SAME_COST * max(
                abs(cost), self.market.turnover
            )
            is_late = self.best and time.monotonic() > self.task.options.deadline
            if place and (violation or is_no_cheaper or is_late):
                return
            if not (self._price(states) or violation):
                self.missed_cost = min(self.missed_cost, cost)

    def _price(self, states: States, rules: Rules = "runpp") -> Optimum | None:
        """Run the OPF of a configuration, and keep it if it is the best."""
        key, began = states.tobytes(), time.monotonic()
        if key not in self.priced or rules != "runpp":
            self.priced[key] = self._opf(states, rules)
            self.opf_seconds += time.monotonic() - began
        found, loses = self.priced[key], self.grid.switching.lost_spares
        if not (found and found.confirmed.load_flow.converged):
            self._has_unconfirmed |= bool(found)
            return None
        spares = bool(loses(states).any()), bool(loses(self.states).any())
        if spares[0] and not found.holds_limits:  # only the limits are worth a spare cable
            return found
        if not self.best or _is_better(found, self.best, *spares):
            self.best, self.states = found, states
        return found

    def _opf(self, states: States, rules: Rules) -> Optimum | None:
        switched = self._switched(states)
        found = confirmed_opf(switched, self.guesses, self.opf_options, rules)
        if found or rules != "runpp" or not self._search_holds_limits(states):
            return found
        # Ratings that do not bind can still derail the solver.
        columns, flow = self._searched_dispatch(states)
        if not flow.load_flow.converged:
            return None
        guesses, relaxed = [columns, *self.guesses], without_ample_ratings(flow.net)
        return confirmed_opf(switched, guesses, self.opf_options, rules, relaxed)

    def _search_holds_limits(self, states: States) -> bool:
        return self._cones.at(states).held_violation <= HOPELESS

    def _searched_dispatch(self, states: States) -> tuple[Columns, SolvedNet]:
        """Return the set points that the search finds best here, and `runpp`'s result at them."""
        self._cones.at(states)
        columns = as_columns(self.net, self.market, self._cones.dispatch, self._cones.vm_pu[0])
        return columns, BALANCED.solve(self._switched(states), columns)

    def _switched(self, states: States) -> pandapowerNet:
        return working_copy(self.net, self.grid.columns(self.grid.switching.positions(states)))

    def _answer(self, best: Optimum) -> Answer:
        """Its task is at the OPF's dispatch, and so are the figures before and along the plan."""
        task = Task.of(adapt(working_copy(self.net, best.dispatch)))
        task = task.with_options(max_operations=self.options.max_operations)
        grid, market, given = task.grid, self.market, BALANCED.solve(self.net)
        stages = [*self.record.stages, Stage("OPF", self.states, self.opf_seconds)]
        search = Search(self.record._replace(stages=stages), grid.topology(), grid.nodes.snapshot)
        after = Outcome(
            grid, task.cases, grid.switching.positions(self.states), first_case=best.confirmed
        )
        binding = binding_limits(self.net, best.solved, market.holds_voltage[grid.nodes.of_bus])
        wanted = held = market.idle
        if binding and not market.prices_only_imports:
            self._cones.at(self.states)
            wanted, held = self._cones.without_grid_limits().dispatch, self._cones.dispatch
        start = self.topology.nearest_states.tobytes()
        own = dispatch_in(given.net, market) if given.load_flow.converged else market.idle * np.nan
        dispatch = Dispatch(
            optimum=best,
            undispatched=self.net,
            opf_options=self.opf_options,
            binding=binding,
            curtailed=held_back(best.solved, market, wanted, held),
            given=given,
            initial_cost=market.cost(own),
            given_holds_limits=market.allows(own) and not given.load_flow.breaches,
            start_was_priced=start in self.priced,
            start=self.priced.get(start),
            missed_cost=self.missed_cost,
        )
        return Answer(task, after, None, search=search, dispatch=dispatch)

    def _failure(self, states: States) -> DivergenceError:
        if self._has_unconfirmed:
            return DivergenceError(
                "the OPF converges, but runpp does not at the dispatch that it gives"
            )
        if any(self.priced.values()):
            return DivergenceError(
                "the OPF converges only with a spare cable disconnected, and then breaks a limit"
            )
        switched, how = self._switched(states), (self.guesses, self.opf_options)
        converges_unlimited = solves_without_limits(switched, *how)
        self._cones.at(states)
        if not converges_unlimited and self._cones.metrics[VIOLATION] == DIVERGED:
            reconfigured(self.task)  # if no configuration has a power flow, this says why
        breaches, is_feasible = [], False
        if self._cones.metrics[VIOLATION] != DIVERGED:
            flow = self._searched_dispatch(states)[1]
            breaches = [*flow.load_flow.breaches]
            if flow.load_flow.converged and not breaches and self._search_holds_limits(states):
                is_feasible = self.market.allows(dispatch_in(flow.net, self.market))
        cause = remedy(switched, *how, converges_unlimited, is_feasible)
        tried = len(self.priced)
        if converges_unlimited and breaches:
            cause += f". At the best dispatch tried, {breaches[0]}"
        if not is_feasible and emergency_limits(self.net):
            cause += ". The OPF enforces the net's normal limits, not its N-1 limits"
        return DivergenceError(
            f"the OPF does not converge in the best configuration found ({tried} tried); "
            f"{cause}{on_unsupplied_buses(self.topology)}"
        )


def _is_better(one: Optimum, other: Optimum, loses_spares: bool, other_loses: bool) -> bool:
    """By `runpp`: less beyond the OPF's limits, inside all limits, all spares kept, and cheaper."""
    if abs(one.excess - other.excess) > TOLERANCE:
        return one.excess < other.excess
    if bool(one.confirmed.load_flow.breaches) != bool(other.confirmed.load_flow.breaches):
        return not one.confirmed.load_flow.breaches
    if loses_spares != other_loses:
        return other_loses
    return one.cost < other.cost - WORTHWHILE * abs(other.cost)
