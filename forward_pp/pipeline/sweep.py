"""Many answers as the rows of one table, worked out in parallel whatever becomes of the others."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from forward_pp._errors import DivergenceError, ForwardError
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.explain.findings import Finding, note, notes_among, unchecked_among
from forward_pp.explain.notes import on_power_flow
from forward_pp.explain.unchecked import unchecked_by_engine, unchecked_over_time
from forward_pp.flow.problem import Ints
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.replay import may_move_taps
from forward_pp.pipeline.task import Task
from forward_pp.runtime.threads import progress

Row = dict[str, Any]
SAMPLE = 3  # rows spread over the table, which pandapower confirms beside the worst
BATCHES_PER_WORKER = 4
LARGEST_BATCH = 250  # so that the progress bar moves
TIME_SHARE = 0.25  # of the time that is left, which one row may use


class Scenario(NamedTuple):
    """One row's work, which travels to a worker with all that it needs."""

    task: Task
    row: Callable[[Task], Row]  # its "differs" says whether pandapower has overruled the engine


def remark_columns(findings: Sequence[Finding]) -> Row:
    return {
        "unchecked": "; ".join(unchecked_among(findings)),
        "notes": " ".join(notes_among(findings)),
    }


def unchecked_in(cells: Iterable[str]) -> list[str]:
    """Take cells of the column `unchecked` apart again, and return each entry once."""
    return [*dict.fromkeys(entry for cell in cells for entry in cell.split("; ") if entry)]


def row_of(answer: Answer) -> Row:
    """Return the columns that all tables of answers draw on."""
    found, findings = answer.after.load_flow, answer.remarks
    if answer.operations and may_move_taps(answer.grid):
        study = "restore" if answer.restoration else "reconfigure"
        words = (
            f"Tap positions were not simulated from one switching step to the next. Use {study} "
            "for that."
        )
        findings = [*findings, note("taps", words)]
    return {
        "initial_loss_mw": answer.before.load_flow.loss_mw,
        "loss_mw": found.loss_mw,
        "min_vm_pu": found.min_vm_pu,
        "max_loading_percent": found.max_loading_percent,
        "max_departure_pu": found.highest("max_departure_pu"),
        "feasible": answer.after.holds_limits,
        "operations": answer.operations,
        **(answer.grid.open_points(answer.after.closed) if answer.search else {}),
        **remark_columns(findings),
        "confirmed": answer.task.confirms,
    }


def answered(run: Callable[[Task], Answer], columns: Callable[[Answer], Row], task: Task) -> Row:
    """Make a row of an answer. Where the engine finds no solution, pandapower has the last word."""
    answer = None
    if not task.confirms:
        with suppress(DivergenceError):
            answer = run(task)
    if not (answer and answer.before.load_flow.converged and answer.after.load_flow.converged):
        answer = run(replace(task, unconfirmed_findings=None))
    differs = answer.task.confirms and bool(answer.mismatch or answer.before.mismatch)
    return {**columns(answer), "differs": differs}


def sweep(
    task: Task,
    index: pd.Index,
    scenario: Callable[[int], Scenario],
    columns: Mapping[str, Any],
    worst: Mapping[str, int],
    n_jobs: int,
    order: Ints | None = None,
    sample: int = SAMPLE,
) -> pd.DataFrame:
    """Work out the scenario at each position of the index on the engine, in any given `order`.

    pandapower then confirms a sample, and the rows in which the `worst` columns are greatest (1)
    or least (-1). Should it differ from the engine on any of them, it solves them all.
    """
    order = np.arange(len(index)) if order is None else order
    rows: list[Row] = [{}] * len(index)
    unconfirmed = [*on_power_flow(task.grid, []), *unchecked_by_engine(task.grid)]
    unconfirmed += unchecked_over_time(task.cases, all_solved=False)
    ends_at = time.time() + task.options.deadline - time.monotonic()  # workers share no other clock
    time_share = max(TIME_SHARE, 1 / max(len(index), 1))

    def solve(positions: Ints, findings: tuple[Finding, ...] | None) -> None:
        todo = [at for at in positions.tolist() if not rows[at].get("confirmed")]

        def batch(among: list[int]) -> _Batch:
            seconds = [rows[at].get("seconds", 0.0) for at in among]
            return _Batch([*map(scenario, among)], seconds, findings, ends_at, time_share)

        for at, row in zip(todo, _in_parallel(todo, batch, n_jobs), strict=True):
            newly_failed = row["error"] and rows[at].get("error") == ""
            rows[at] = {**row, "differs": True} if newly_failed else row

    if len(index) > sample:
        solve(order, tuple(unconfirmed))
        values = np.array([[row.get(name, np.nan) for name in worst] for row in rows], float)
        extremes = np.nan_to_num(values * [*worst.values()], nan=-np.inf).argmax(axis=0)
        spread = (np.arange(sample) + 0.5) * len(index) // sample
        solve(order[np.isin(order, np.r_[extremes, spread])], None)
    if len(index) <= sample or any(row.get("differs") for row in rows):
        solve(order, None)
    return pd.DataFrame(rows, index, list(columns)).astype(columns)


@dataclass
class _Batch:
    """Some scenarios for one worker."""

    scenarios: list[Scenario]
    seconds: list[float]  # that each took on the engine, if pandapower is now to confirm it
    unconfirmed_findings: tuple[Finding, ...] | None
    ends_at: float
    time_share: float

    @preserve_warning_filters()
    def rows(self) -> list[Row]:
        rows = []
        for scenario, seconds in zip(self.scenarios, self.seconds, strict=True):
            try:
                rows.append({**self._row(scenario, seconds), "error": ""})
            except ForwardError as error:
                rows.append({"error": str(error), "confirmed": False})
            except Exception as error:
                rows.append({"error": f"{type(error).__name__}: {error}", "confirmed": False})
        return rows

    def _row(self, scenario: Scenario, earlier_seconds: float) -> Row:
        began = time.monotonic()
        # A row that is searched again must have the time to find what it found before.
        seconds = max(self.time_share * (self.ends_at - time.time()), 2 * earlier_seconds)
        task = scenario.task.with_options(deadline=began + seconds)
        row = scenario.row(replace(task, unconfirmed_findings=self.unconfirmed_findings))
        return {**row, "seconds": time.monotonic() - began}


def _in_parallel(
    positions: list[int], batch: Callable[[list[int]], _Batch], n_jobs: int
) -> list[Row]:
    backend = get_active_backend()[0]
    if n_jobs == 1 and type(backend).__name__ == "DaskDistributedBackend":
        n_jobs = -1  # joblib would keep a single job off the cluster that the user has chosen
    workers = effective_n_jobs(n_jobs)
    size = np.clip(len(positions) // (BATCHES_PER_WORKER * workers), 1, LARGEST_BATCH)
    size = min(size, 20) if workers == 1 else size
    batches = (positions[first : first + size] for first in range(0, len(positions), size))
    jobs = (delayed(_Batch.rows)(batch(among)) for among in batches)
    rows: list[Row] = []
    return_as = "generator" if backend.supports_return_generator else "list"
    with progress("calculating the rows", len(positions)) as bar:
        # Memory-mapped arrays would be read-only, and so compile every kernel anew.
        for done in Parallel(n_jobs, return_as=return_as, max_nbytes=None, batch_size=1)(jobs):
            rows += done
            bar.update(len(done))
    return rows
