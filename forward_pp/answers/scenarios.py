"""Many scenarios through joblib, a row for each, whatever becomes of the others."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from forward_pp._errors import ForwardError
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.flow.problem import Ints
from forward_pp.runtime.progress import progress

Row = dict[str, Any]
Scenario = Callable[[bool], Row]  # the argument asks for `runpp`'s figures
DIFFERS = "differs"  # a row's key, if `runpp` and the engine have differed on it
SAMPLE = 3  # rows spread over the table, which `runpp` confirms beside the worst
BATCHES_PER_WORKER = 4
LARGEST_BATCH = 250  # so that the progress bar moves


def n_jobs_errors(n_jobs: object) -> list[str]:
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return []
    return [f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}"]


@preserve_warning_filters()
def tabulate(
    label: str,
    index: pd.Index,
    scenarios: Callable[[Ints], Iterable[Scenario]],
    columns: Mapping[str, Any],
    n_jobs: int,
    worst: Mapping[str, int],
    order: Ints | None = None,
) -> pd.DataFrame:
    """`scenarios` gives the work for some positions of the index; it travels with its model.

    `worst` has the figures whose greatest (1) or least (-1) row `runpp` confirms. Should it differ
    from the engine on any row, it solves them all. `order` is that in which to work.
    """
    order = np.arange(len(index)) if order is None else order
    rows: list[Row] = [{}] * len(index)

    def solve(positions: Ints, by_runpp: bool) -> None:
        positions = positions[[not rows[at].get("confirmed") for at in positions.tolist()]]
        solved = _in_parallel(label, positions, scenarios, by_runpp, n_jobs)
        for at, row in zip(positions, solved, strict=True):
            newly_failed = row["error"] and rows[at].get("error") == ""
            rows[at] = {**row, DIFFERS: True} if newly_failed else row

    if len(index):
        solve(order, by_runpp=False)
        metrics = np.array([[row.get(name, np.nan) for name in worst] for row in rows], float)
        extremes = np.nan_to_num(metrics * [*worst.values()], nan=-np.inf).argmax(axis=0)
        sample = (np.arange(SAMPLE) + 0.5) * len(index) // SAMPLE
        solve(order[np.isin(order, np.r_[extremes, sample])], by_runpp=True)
        if any(row.get(DIFFERS) for row in rows):
            solve(order, by_runpp=True)
    dtypes = {**columns, "error": object}
    return pd.DataFrame(rows, index, list(dtypes)).astype(dtypes)


def _in_parallel(
    label: str,
    positions: Ints,
    scenarios: Callable[[Ints], Iterable[Scenario]],
    by_runpp: bool,
    n_jobs: int,
) -> list[Row]:
    backend = get_active_backend()[0]
    if n_jobs == 1 and type(backend).__name__ == "DaskDistributedBackend":
        n_jobs = -1  # joblib would keep a single job off the cluster that the user has chosen
    workers = effective_n_jobs(n_jobs)
    size = np.clip(len(positions) // (BATCHES_PER_WORKER * workers), 1, LARGEST_BATCH)
    size = min(size, 20) if workers == 1 else size
    batches = (positions[first : first + size] for first in range(0, len(positions), size))
    jobs = (delayed(_rows)(_Batch(scenarios(batch)), by_runpp) for batch in batches)
    rows: list[Row] = []
    return_as = "generator" if backend.supports_return_generator else "list"
    with progress(label, len(positions)) as bar:
        # Memory-mapped arrays would be read-only, and so compile every kernel anew.
        for done in Parallel(n_jobs, return_as=return_as, max_nbytes=None, batch_size=1)(jobs):
            rows += done
            bar.update(len(done))
    return rows


class _Batch:
    """Opaque to Dask, which would otherwise look inside a list for tasks of its own."""

    def __init__(self, scenarios: Iterable[Scenario]) -> None:
        self.scenarios = list(scenarios)


@preserve_warning_filters()
def _rows(batch: _Batch, by_runpp: bool) -> list[Row]:
    rows = []
    for scenario in batch.scenarios:
        try:
            rows.append({**scenario(by_runpp), "error": ""})
        except ForwardError as error:
            rows.append({"error": str(error), "confirmed": False})
        except Exception as error:
            rows.append({"error": f"{type(error).__name__}: {error}", "confirmed": False})
    return rows
