"""Hosting capacity as the rows of a table, on which pandapower has the last word."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from forward_pp._errors import ForwardError
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.powers import NewPower
from forward_pp.explain import hosting as explain
from forward_pp.explain.fault_levels import on_fault_levels
from forward_pp.explain.findings import Finding
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.pipeline.answer import Answer, Search
from forward_pp.pipeline.capacity import SAME_CAPACITY, Capacities, Capacity
from forward_pp.pipeline.divergence import refuse_divergence_before
from forward_pp.pipeline.sweep import Row, remark_columns
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.hosting import FIRST_TRIAL_MW, largest_fits
from forward_pp.search.optimise import refuse_too_few

PRECISION = 2e-3  # relative, where each step of the search is a `runpp`


class _Confirmed(NamedTuple):
    capacity: Capacity
    outcome: Outcome  # with that power
    without: Outcome  # at the same open points
    differs: bool  # from the engine, so that pandapower had to find the capacity itself


class Host:
    def __init__(self, task: Task, connections: list[NewPower], notes: Sequence[Finding]) -> None:
        refuse_divergence_before(task, "without the new power")
        grid, budget = task.grid, task.options.max_operations
        if budget:
            refuse_too_few(grid.topology(), budget)
        self._task, self._connections = task, connections
        self.capacities = Capacities(task, connections)
        self._findings = [*notes, *explain.on_hosting(task, connections)]
        self._on_limits = [*explain.on_broken_limits(task)]
        self._on_fault_levels = [*on_fault_levels(task.before.provisional)]
        self._before: dict[tuple[int, bool], LoadFlow] = {}
        self._broken = {one.key[:3] for one in task.before.provisional.load_flow.breaches}
        self._supplied = grid.supplied(task.before.states)
        self._open_points = grid.open_points(task.before.closed)

    def row(self, at: int, task: Task) -> Row:
        initial = self.capacities.as_given(at)
        if not task.confirms:
            findings = [*self._on_limits, *self._findings, *(task.unconfirmed_findings or ())]
            findings += self._on_fault_levels
            return self._columns(at, initial, initial, self._supplied) | remark_columns(findings)
        given = best = self._confirmed(at, task.before.closed, initial)
        search: Search | None = None
        if task.options.max_operations != 0 and initial.mw < math.inf:
            search, moved = self.capacities.moved(at, task)
            other = self._confirmed(at, task.grid.switching.positions(search.record.states), moved)
            has_to_move = bool(search.topology.least_operations)
            if has_to_move and math.isnan(other.capacity.mw):
                raise ForwardError(explain.NO_RADIAL_CONFIGURATION)
            if has_to_move or other.capacity.mw > given.capacity.mw * (1 + SAME_CAPACITY):
                best = other
        after = best.outcome
        answer = Answer(replace(task, cases=after.cases), after, None, search)
        operations, on_limits = int((after.closed != task.before.closed).sum()), self._on_limits
        if operations:
            on_limits = [*explain.on_moved_limits(task, best.without.load_flow, after.load_flow)]
        return {
            **self._columns(at, given.capacity, best.capacity, answer.supplied),
            **remark_columns([*on_limits, *self._findings, *explain.on_row(answer, best.differs)]),
            **task.grid.open_points(after.closed),
            "operations": operations,
            "broken": best.without.load_flow.worst_breaches if operations else None,
            "confirmed": True,
            "differs": best.differs,
        }

    def _columns(self, at: int, initial: Capacity, found: Capacity, supplied: Mask) -> Row:
        cases, is_supplied = self._task.cases, bool(supplied[self.capacities.nodes[at]].all())
        has_case = cases.series and found.case is not None
        limit = explain.binding_limit(found.mw, found.limit, is_supplied, self._is_broken(found))
        return {
            "initial_capacity_mw": initial.mw,
            "capacity_mw": found.mw,
            "binding_limit": limit,
            "binding_case": cases.labels[found.case] if has_case else None,
            "operations": 0,
            **self._open_points,
            "confirmed": False,
        }

    def _as_given(self, case: int, by_pandapower: bool) -> LoadFlow:
        """Solve the net as given in one load case."""
        if (key := (case, by_pandapower)) not in self._before:
            grid, before, cases = self._task.grid, self._task.before, np.array([case])
            if by_pandapower:
                self._before[key] = (before.solved.get(case) or before.solve(case)).load_flow
            else:
                found = grid.engine(before.states, before.cases.injections(cases)).readings
                self._before[key] = grid.judged(found, before.states, cases)
        return self._before[key]

    def _is_broken(self, found: Capacity) -> bool:
        """Say whether the net as given breaks the binding limit in the binding case."""
        if not found.limit or found.case is None or found.limit[:3] not in self._broken:
            return False
        before = self._as_given(found.case, found.case in self._task.before.solved)
        return any(one.key[:3] == found.limit[:3] for one in before.breaches)

    def _worsened(self, outcome: Outcome) -> list[Breach]:
        """List what is broken further than as given in the same load case, the worst first."""
        found, grown = outcome.load_flow, []
        for case in sorted({one.case for one in found.breaches}):
            own = replace(found, breaches=tuple(one for one in found.breaches if one.case == case))
            before = self._as_given(case, case in outcome.solved) if self._broken else LoadFlow()
            grown += own.worse_than(before)
        return sorted(grown, key=lambda one: -one.excess)

    def _confirmed(self, at: int, closed: Mask, found: Capacity) -> _Confirmed:
        task = self._task
        tried_mw: list[float] = []

        @cache
        def outcome(mw: float) -> Outcome:
            tried_mw.append(mw)
            cases = replace(task.cases, new_power=self._connections[at].times(mw))
            with_it = Outcome(task.grid, cases, closed, also=found.cases)
            return with_it if mw else task.outcome(closed, found.cases)

        def excess_at(_: Ints, mw: Floats) -> Floats:
            trial = outcome(float(mw[0]))
            added = sum(one.excess for one in self._worsened(trial))
            return np.array([[added if trial.load_flow.converged else math.nan]], float)

        def holds(mw: float) -> bool:
            trial = outcome(mw)
            return trial.load_flow.converged and not (self._worsened(trial) or trial.mismatch)

        is_fed = task.grid.supplied(outcome(0.0).states)[self.capacities.nodes[at]].all()
        if not (is_fed and found.mw < math.inf):
            return _Confirmed(found, outcome(0.0), outcome(0.0), False)
        if holds(found.mw) and (outcome(0.0) is task.before or holds(0.0)):
            return _Confirmed(found, outcome(found.mw), outcome(0.0), False)
        [mw], _ = largest_fits(excess_at, np.array([max(found.mw, FIRST_TRIAL_MW)]), PRECISION)
        own = Capacity(mw)
        if too_much := [one for one in tried_mw if one > mw]:
            for breach in self._worsened(outcome(min(too_much)))[:1]:
                own = Capacity(mw, explain.Limit(*breach.key[:3], breach.allowed), breach.case)
        return _Confirmed(own, outcome(mw if mw < math.inf else 0.0), outcome(0.0), True)
