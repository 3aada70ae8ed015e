"""Check a net and a study's options, and turn them into the task that the pipeline carries out."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from typing import Any, TypeVar

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp import settings
from forward_pp._errors import InputError, raise_all
from forward_pp.adapter.checks import amount_errors, net_errors
from forward_pp.adapter.controllers import active
from forward_pp.adapter.copies import private_copy, working_copy
from forward_pp.adapter.failures import failure_errors, find_failures
from forward_pp.adapter.fault_levels import fault_data_errors
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.limits import EMERGENCY, Limits, LoadFlow, emergency_limits
from forward_pp.adapter.load_cases import LoadCases
from forward_pp.adapter.powers import load_mw
from forward_pp.adapter.profiles import columns_in, profile_errors, read_series
from forward_pp.adapter.runpp import PowerFlow
from forward_pp.adapter.tables import numbers
from forward_pp.adapter.three_phase import three_phase_errors
from forward_pp.engines.combined import CombinedEngine
from forward_pp.engines.protocol import DEPARTURE, LOADING, METRICS, Engine
from forward_pp.engines.reliability.engine import ReliabilityEngine, indices
from forward_pp.explain.findings import Finding
from forward_pp.flow.paper.weights import weight_errors
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.options import option_errors, prices_of, with_defaults
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.objective import NAMED, RELIABILITY, Objective
from forward_pp.search.optimise import Options

ROUNDS = 4  # of searching again, with the load cases that the last search should have held too
PEAK_RESULTS = {LOADING: "max_loading_percent", DEPARTURE: "max_departure_pu"}
Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Task:
    """A grid, its load cases, what is better, and how hard to search."""

    grid: Grid
    cases: LoadCases
    options: Options
    before: Outcome  # the net as given
    # For a row of a table that pandapower is not to confirm: what is said of every such row.
    unconfirmed_findings: tuple[Finding, ...] | None = None
    locks: bool = False  # whether the points of isolation are to be locked in the net
    normal_limits: Limits | None = None  # the net's own, where those for an outage replace them

    @classmethod
    def of(cls, grid: Grid, cases: LoadCases | None = None) -> "Task":
        """Set the task of finding the least loss, by default at the net's own powers."""
        cases = cases or LoadCases(grid.net, grid.nodes)
        before = Outcome(grid, cases, grid.switching.closed, first_case=grid.base_case)
        return cls(grid, cases, Options(), before)

    @property
    def objective(self) -> Objective:
        return self.options.objective

    @property
    def confirms(self) -> bool:
        return self.unconfirmed_findings is None

    def with_options(self, **options: Any) -> "Task":
        return replace(self, options=self.options._replace(**options))

    def in_case(self, case: int) -> "Task":
        """Narrow the task down to one of its load cases."""
        cases, objective = self.cases.only(case), self.objective
        grid = replace(self.grid, load_mw=cases.load_mw(cases.all)[0])
        if objective.failures:
            objective = replace(objective, failures=find_failures(grid, cases.reported))
        before = Outcome(grid, cases, grid.switching.closed)
        return Task(grid, cases, self.options._replace(objective=objective), before)

    def outcome(self, closed: Mask, also: Iterable[int] = ()) -> Outcome:
        if (closed == self.before.closed).all():
            return self.before
        return Outcome(self.grid, self.cases, closed, self.confirms, also)

    def engine(self, injections: Injections, states: States) -> Engine:
        """Start an engine that has every metric of the objective."""
        return self.weighing(self.grid.engine(states, injections, peaks=bool(self.objective.peaks)))

    def weighing(self, power: Engine) -> Engine:
        """Add the objective's other metrics to a power flow that has its peaks."""
        objective = self.objective
        if not objective.is_weighted:
            return power
        reliability = None
        if objective.grid and objective.failures:
            reliability = ReliabilityEngine(objective.grid, objective.failures, power.states)
        return CombinedEngine(power, reliability, self.grid.net.sn_mva)

    def metrics(self, outcome: Outcome) -> Floats:
        """Return the metrics in the objective's units. Indices that it does not weigh are 0."""
        objective, found, reliability = self.objective, outcome.load_flow, np.zeros(3)
        if objective.grid and objective.failures:
            reliability = indices(objective.grid, objective.failures, outcome.closed)
        peaks = map(found.highest, PEAK_RESULTS.values())
        return np.array([0.0, found.violation, found.loss_mw, *peaks, *reliability])

    def shortlist(self, candidates: Sequence[Found]) -> Sequence[Found]:
        """Keep as many runners-up as pandapower has time to choose among."""
        runs = settings.THREE_PHASE_SHORTLIST if self.grid.phases else settings.RUNS_TO_CHOOSE
        return candidates[
            : max(runs // len(self.before.solved or [0]), settings.THREE_PHASE_SHORTLIST)
        ]

    def worst_cases(self, found: LoadFlow) -> set[int]:
        """Return the load cases that break the limits most, and those that set a weighed peak."""
        results = [PEAK_RESULTS[peak] for peak in self.objective.peaks]
        if found.breaches or not found.converged:
            results.append("violation")
        grown = found.worse_than(self.before.estimate)[:1]
        return {*map(found.worst_case, results), *(breach.case for breach in grown)}

    @cached_property
    def first_critical(self) -> Ints:
        """The load cases that a first search holds."""
        if self.cases.are_few:
            return self.cases.all
        extremes = self.cases.of_extreme_demand() | self.worst_cases(self.before.estimate)
        return np.array(sorted(extremes))

    def in_every_case(
        self, search: Callable[[Ints], Found], needed: Callable[[Found], Iterable[set[int]]]
    ) -> Found:
        """Search under the critical load cases, and again while the answer has `needed` others."""
        if self.cases.are_few:
            return search(self.cases.all)
        critical = {*self.first_critical.tolist()}
        for _ in range(ROUNDS):
            found = search(np.array(sorted(critical)))
            if (wanted := critical.union(*needed(found))) == critical:
                break
            critical = wanted
        return found


def read(
    net: pandapowerNet,
    other_errors: Iterable[str] = (),
    *,
    in_outage: bool = False,
    may_return: Mapping[str, Ints | list[int]] | None = None,
    **options: Any,
) -> Task:
    """Raise one error for all that is wrong with the net and the options, or set the task.

    `may_return` has the rows of elements that are to be modelled even if they are out of service.
    """
    began, asked = time.monotonic(), with_defaults(options)
    errors = option_errors(**options)
    prices = {} if errors else prices_of(asked["objective"])
    three_phase = not errors and bool(asked["three_phase"])
    errors += [*weight_errors(asked["weight"]), *other_errors]
    if prices.keys() & RELIABILITY:
        errors += failure_errors(net)
    if asked["profiles"] is not None:
        errors += profile_errors(net, asked["profiles"])
    for tables, columns in EMERGENCY.values() if in_outage else ():
        errors += chain(*(amount_errors(net, *key, None) for key in product(tables, columns)))
    fault_levels = asked["fault_levels"] is True or asked["fault_levels"] is np.True_
    data_errors = chain(
        three_phase_errors(net) if three_phase else (),
        fault_data_errors(net) if fault_levels else (),
    )
    raise_all(errors + (net_errors(net) or [*data_errors]))

    power_flow = PowerFlow(bool(asked["run_control"] and active(net)), three_phase)
    inputs, normal_limits = private_copy(net, power_flow.run_control), None
    if in_outage and (limits := emergency_limits(inputs)):
        normal_limits = Limits(working_copy(inputs))
        for (name, column), values in limits.items():
            inputs[name] = inputs[name].assign(**{column: values})
    in_service = {}
    for name, rows in (may_return or {}).items():
        is_wanted = np.isin(np.arange(len(inputs[name])), rows)
        in_service[name, "in_service"] = is_wanted | (numbers(inputs[name], "in_service") > 0)
    # A bus that is out of service has no place in the model, so its switches are to isolate it.
    if (buses := in_service.pop(("bus", "in_service"), None)) is not None:
        inputs["bus"] = inputs.bus.assign(in_service=buses)
    labels, series = read_series(inputs, asked["profiles"])
    grid = adapt(inputs, power_flow, columns_in(series, 0), in_service, fault_levels)
    cases = LoadCases(grid.net, grid.nodes, labels, series)
    if series:
        grid = replace(grid, load_mw=load_mw(grid.net, grid.nodes, cases.reported))
    task = replace(Task.of(grid, cases), locks=bool(asked["lock"]), normal_limits=normal_limits)
    return task.with_options(
        method=asked["method"],
        weight=asked["weight"],
        max_operations=asked["max_operations"],
        deadline=_deadline(began, asked["time_limit"]),
        seed=int(asked["seed"]),
        objective=_objective(grid, cases, prices),
    )


def _objective(grid: Grid, cases: LoadCases, prices: Mapping[str, float]) -> Objective:
    if "loading" in prices and not np.isfinite(grid.branches.rating).any():
        raise InputError("objective 'loading' needs ratings: no line has a max_i_ka")
    weights = np.zeros(METRICS)
    for name, metric in NAMED.items():
        weights[metric.column] = prices.get(name, 0.0)
    failures = find_failures(grid, cases.reported) if prices.keys() & RELIABILITY else None
    return Objective(weights, prices.get("operations", 0.0), grid=grid, failures=failures)


def _deadline(began: float, time_limit: float | None) -> float:
    """Keep time for the closing power flow, going by how long the opening one took.

    In a new process that one also compiles, so the search is left a share whatever it took.
    """
    if time_limit is None:
        return math.inf
    now = time.monotonic()
    return now + max(time_limit - 2 * (now - began), time_limit / 4)
