"""Compile kernels ahead of their use, in a process for each core."""

import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from typing import Any

from numba.core.serialize import dumps

from forward_pp.runtime.compiled import CacheMiss, Kernel, Signature
from forward_pp.runtime.threads import cores, progress

MOST_PROCESSES = 6  # more would cost memory, and only wait for the longest kernel


def compile_side_by_side(signatures: set[tuple[Kernel, Signature]]) -> bool:
    """Return whether all of the code is on disk afterwards."""
    # The longest go first, so that no core is left with one at the end.
    jobs = [
        (kernel.function.__module__, kernel.function.__name__, dumps(signature))
        for kernel, signature in sorted(signatures, key=lambda job: -job[0].size)
    ]
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(cores(), MOST_PROCESSES), context, _end_with_the_parent)
    try:
        return all([*progress("compiling", len(jobs), pool.map(_compile, jobs))])
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_the_parent() -> None:
    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # or Ctrl-C would only start the next job
    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()


def _compile(job: tuple[str, str, bytes]) -> bool:
    module, name, signature = job
    CacheMiss.explained = True
    kernel = getattr(import_module(module), name)
    kernel.compiled.compile(pickle.loads(signature))
    return kernel.is_on_disk
