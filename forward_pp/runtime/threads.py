"""Independent jobs on threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from forward_pp.runtime.clock import Deadline

Job = TypeVar("Job")
Output = TypeVar("Output")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_threads(
    work: Callable[[Job], Output], jobs: Sequence[Job], deadline: Deadline | None = None
) -> list[Output]:
    """Map `work` over jobs that share no state, so that the number of cores changes no answer."""
    workers = min(cores(), len(jobs))
    if workers < 2:
        return [work(job) for job in jobs]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(work, jobs))
    except BaseException:
        if deadline:
            deadline.at = 0.0
        raise
    finally:
        pool.shutdown(cancel_futures=True)
