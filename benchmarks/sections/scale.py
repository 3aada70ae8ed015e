"""Generated feeders of growing size. The call's memory is the peak of what it allocates, by
`tracemalloc`; the process's is the resident peak of a new one that builds the net and makes the
call. Growth is over the row above. The long search makes 100 runs in each chain.
"""

import math
import multiprocessing
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from benchmarks.report import Row, duration, excess, kw, peak_resident_mb, print_table
from benchmarks.settings import Settings
from benchmarks.timing import Timed, time_in_turn
from forward_pp.pipeline.reconfiguration import reconfigured
from forward_pp.pipeline.task import read
from forward_pp.settings import Effort

METHODS = {"FORWARD alone": "forward", "default": "refined"}
LONG = Effort(runs=100, patience=math.inf, limited_runs=0)


class _Figures(NamedTuple):
    buses: int
    timed: Timed
    long_loss_mw: float
    call_mb: float
    process_mb: float


def run(settings: Settings) -> None:
    calls = {name: partial(fp.reconfigure, method=method) for name, method in METHODS.items()}
    figures: dict[str, list[_Figures]] = {name: [] for name in METHODS}
    for buses in settings.sizes:
        net = generated_feeders(buses)
        long_loss = reconfigured(read(net).with_options(effort=LONG)).after.load_flow.loss_mw
        for name, timed in time_in_turn(net, calls, settings.repeats).items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                memory = process.submit(_memory_mb, buses, METHODS[name]).result()
            figures[name].append(_Figures(buses, timed, long_loss, *memory))
    print_table(row for name in METHODS for row in _rows(name, figures[name]))


def _rows(method: str, by_size: list[_Figures]) -> Iterator[Row]:
    for above, own in zip([None, *by_size], by_size, strict=False):
        yield {
            "method": method,
            "buses": f"{own.buses:,}",
            "loss, kW": kw(own.timed.loss_mw),
            "over the long search": excess(own.timed.loss_mw, own.long_loss_mw),
            "runpp": duration(own.timed.runpp_seconds),
            "time": own.timed,
            "time growth": f"{own.timed.seconds / above.timed.seconds:.1f}×" if above else "",
            "call, MB": f"{own.call_mb:.1f}",
            "memory growth": f"{own.call_mb / above.call_mb:.1f}×" if above else "",
            "process, MB": f"{own.process_mb:.0f}",
        }


def _memory_mb(buses: int, method: str) -> tuple[float, float]:
    net = generated_feeders(buses)
    fp.reconfigure(net, method=method, apply=False)
    process_mb = peak_resident_mb()  # before tracing adds its own
    tracemalloc.start()
    fp.reconfigure(net, method=method)
    return tracemalloc.get_traced_memory()[1] / 1e6, process_mb
