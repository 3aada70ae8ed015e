"""Long work: its deadline, its threads and its progress bar."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from tqdm import tqdm

Job = TypeVar("Job")
Output = TypeVar("Output")


class Deadline:
    """A moment on `time.monotonic`. Threads share it, so that Ctrl-C can end them all."""

    def __init__(self, at: float) -> None:
        self.at = at

    def passed(self) -> bool:
        return time.monotonic() >= self.at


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


def progress(label: str, total: float, items: Iterable[Any] | None = None) -> Any:
    """Make a bar that shows only on a terminal, and only once the work has taken a second."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(items, label, total, leave=False, disable=None, delay=1, bar_format=layout)
