"""Switches to invest in, as rows of a table. Each row's figures are those of a net so fitted."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp import settings
from forward_pp._errors import InputError, raise_all
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.failures import fitting
from forward_pp.engines.protocol import SAIFI
from forward_pp.engines.reliability.engine import INDICES, indices
from forward_pp.engines.reliability.fitting import FittingEngine
from forward_pp.explain.findings import Finding, on_supply_and_limits, shortened
from forward_pp.explain.notes import CUT_SHORT, TIES_COUNT_IN_FULL, on_defaults, on_reliability
from forward_pp.explain.passed_over import passed_over
from forward_pp.flow.problem import Floats, Ints, Mask, distinct
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.reconfiguration import reconfigured
from forward_pp.pipeline.sweep import Row, Scenario, sweep
from forward_pp.pipeline.task import Task, read
from forward_pp.search.objective import best_of
from forward_pp.search.placement import best_placements

Fitted = tuple[Ints, Answer]  # rows of net.switch, and the configuration that goes with them


@dataclass(frozen=True, eq=False)
class Planner:
    task: Task  # on the net as given
    options: Mapping[str, Any]
    kind: str
    switching_h: float
    most: int

    def _task_with(self, rows: Ints, deadline: float) -> Task:
        inputs = self.task.grid.inputs
        columns = fitting(inputs, rows, self.kind, self.switching_h)
        net: pandapowerNet = working_copy(inputs, columns, self.task.grid.power_flow.run_control)
        task = read(net, **self.options) if len(rows) else self.task
        return task.with_options(deadline=deadline)

    @cached_property
    def _all_fitted(self) -> Task:
        return self._task_with(np.arange(len(self.task.grid.inputs.switch)), np.inf)

    def _placements(self, closed: Mask, most: int, deadline: float) -> list[Ints]:
        """Return the best rows of net.switch for each count, with the open points as they are."""
        switching, objective = self.task.grid.switching, self.task.objective
        failures = self._all_fitted.objective.failures
        assert objective.failures and failures
        models = (self.task.grid, objective.failures), (self._all_fitted.grid, failures)
        engine = FittingEngine(*models, closed, objective.weights[SAIFI:])
        return [switching.row[devices] for devices in best_placements(engine, most, deadline)]

    def _starts(self) -> list[list[Ints]]:
        """Place switches at the open points as given, and at the best without any new switch."""
        now, deadline = time.monotonic(), self.task.options.deadline
        each = (deadline - now) / 10
        moved = reconfigured(self.task.with_options(deadline=now + each)).after.closed
        configurations = distinct([self.task.before.closed, moved])
        return [self._placements(one, self.most, time.monotonic() + each) for one in configurations]

    def rows(self, n_jobs: int) -> list[Row]:
        counts, deadline = range(self.most + 1), self.task.options.deadline
        if self.task.options.max_operations == 0:
            placed = self._placements(self.task.before.closed, self.most, deadline)
            is_late = time.monotonic() > deadline
            return [self._as_given(count, placed[count], is_late) for count in counts]
        starts = self._starts()

        def scenario(count: int) -> Scenario:
            return Scenario(self.task, partial(self._moved, count, [one[count] for one in starts]))

        columns = dict.fromkeys(("row", "score", "error"), object)
        table = sweep(self.task, pd.Index(counts), scenario, columns, {}, n_jobs, None, len(counts))
        raise_all([*dict.fromkeys(filter(None, table["error"]))])
        best = [0]
        for count in counts[1:]:  # a count need not be used up
            best.append(best_of(self.task.objective, (count, best[-1]), table["score"].get))
        return [self._with_count(count, table["row"][best[count]]) for count in counts]

    def _as_given(self, count: int, rows: Ints, is_late: bool) -> Row:
        task = self._task_with(rows, np.inf)
        findings = [
            *on_reliability(task.grid, task.before.closed),
            *([CUT_SHORT] if is_late else []),
        ]
        return self._with_count(count, _row(self.task, rows, task, task.before.closed, findings))

    def _moved(self, count: int, starts: list[Ints], task: Task) -> Row:
        deadline = task.options.deadline
        rows, answer = self._best(
            [self._in_turns(count, one, deadline) for one in distinct(starts)]
        )
        remarks = (one for one in answer.remarks if one.kind != "limits_first")  # it has no before
        findings = [*shortened([*on_supply_and_limits(answer), *remarks])]
        return {
            "row": _row(self.task, rows, answer.task, answer.after.closed, findings),
            "score": _score(answer),
        }

    def _best(self, found: list[Fitted]) -> Fitted:
        return best_of(self.task.objective, found, lambda one: _score(one[1]))

    def _in_turns(self, count: int, rows: Ints, deadline: float) -> Fitted:
        """Choose the open points for the switches, and the switches for the open points."""
        found: list[Fitted] = []
        while len(found) < settings.PLACING_ROUNDS and not (found and time.monotonic() > deadline):
            task, start = (
                self._task_with(rows, deadline),
                found[-1][1].after.states if found else None,
            )
            found.append((rows, reconfigured(task, start)))
            rows = self._placements(found[-1][1].after.closed, count, deadline)[-1]
            if any(np.array_equal(rows, tried) for tried, _ in found):
                break
        return self._best(found)

    def _with_count(self, count: int, row: Row) -> Row:
        if len(row["switches"]) == count:
            return row
        why = "remote control shortens an interruption, but prevents none"
        if self.kind != "remote" or self.task.objective.weights[SAIFI + 1 :].any():
            why = "the search found no further switch that improves the result"
        return row | {
            "notes": f"Fewer switches are placed than were asked for, because {why}. {row['notes']}"
        }


def _score(answer: Answer) -> tuple[Floats, int]:
    return answer.task.metrics(answer.after), answer.operations


def _row(given: Task, rows: Ints, task: Task, closed: Mask, findings: list[Finding]) -> Row:
    grid, failures = task.grid, task.objective.failures
    assert failures
    # A fitted switch's time is no datum of the user's, so all rows name the same defaults.
    fitted = [*on_defaults(grid)]
    findings = [*on_defaults(given.grid), *(one for one in findings if one not in fitted)]
    findings = [*findings, *passed_over(grid.net, "reliability"), TIES_COUNT_IN_FULL]
    return {
        "switches": tuple(grid.net.switch.index[rows].tolist()),
        **dict(zip(INDICES, indices(grid, failures, closed), strict=True)),
        "operations": int((closed != task.before.closed).sum()),
        **grid.open_points(closed),
        "notes": " ".join(dict.fromkeys(one.text for one in findings)),
    }


def refuse_a_net_without_switches(task: Task) -> None:
    switching = task.grid.switching
    if not switching.isolates[switching.branch_count :].any():
        raise InputError(
            "place_switches chooses among the switches in net.switch, and this net has none: its "
            "lines switch by in_service. Draw a switch wherever there is one, or could be, with "
            'pandapower.create_switch(net, bus, line, et="l"). Put each tie into service, and '
            "give it an open switch"
        )
