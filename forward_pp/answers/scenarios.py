"""Many scenarios through joblib, a row for each, whatever becomes of the others."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from forward_pp._errors import ForwardError
from forward_pp.adapter.quiet import keeping_filters
from forward_pp.flow.problem import Ints
from forward_pp.runtime.progress import progress

Row = dict[str, Any]
Scenario = Callable[[], Row]
BATCHES_PER_WORKER = 4
LARGEST_BATCH = 20  # so that the progress bar moves


def n_jobs_complaints(n_jobs: object) -> list[str]:
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return []
    return [f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}"]


@keeping_filters()
def tabulate(
    label: str,
    index: pd.Index,
    scenarios: Callable[[Ints], Iterable[Scenario]],
    columns: Mapping[str, Any],
    n_jobs: int,
) -> pd.DataFrame:
    """`scenarios` gives the work for some positions of the index; it travels with its model."""
    backend = get_active_backend()[0]
    if n_jobs == 1 and type(backend).__name__ == "DaskDistributedBackend":
        n_jobs = -1  # joblib would keep a single job off the cluster that the user has chosen
    workers = effective_n_jobs(n_jobs)
    size = (
        1
        if workers == 1
        else np.clip(len(index) // (BATCHES_PER_WORKER * workers), 1, LARGEST_BATCH)
    )
    batches = (
        np.arange(first, min(first + size, len(index))) for first in range(0, len(index), size)
    )
    jobs = (delayed(_rows)(_Batch(scenarios(batch))) for batch in batches)
    rows: list[Row] = []
    return_as = "generator" if backend.supports_return_generator else "list"
    with progress(label, len(index)) as bar:
        # Memory-mapped arrays would be read-only, and so compile every kernel anew.
        for done in Parallel(n_jobs, return_as=return_as, max_nbytes=None, batch_size=1)(jobs):
            rows += done
            bar.update(len(done))
    dtypes = {**columns, "error": object}
    return pd.DataFrame(rows, index, list(dtypes)).astype(dtypes)


class _Batch:
    """Opaque to Dask, which would otherwise look inside a list for tasks of its own."""

    def __init__(self, scenarios: Iterable[Scenario]) -> None:
        self.scenarios = list(scenarios)


@keeping_filters()
def _rows(batch: _Batch) -> list[Row]:
    rows = []
    for scenario in batch.scenarios:
        try:
            rows.append({**scenario(), "error": ""})
        except ForwardError as error:
            rows.append({"error": str(error)})
        except Exception as error:
            rows.append({"error": f"{type(error).__name__}: {error}"})
    return rows
