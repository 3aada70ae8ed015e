"""Time calls in turn with `runpp`, so that a machine whose speed drifts still gives true ratios."""

import copy
import gc
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.power_flow import solver_for
from benchmarks.report import duration

Call = Callable[[pandapowerNet], Any]
RUNPPS = 3  # before each timed call


class Timed(NamedTuple):
    """A call's median time and that of `runpp`, in seconds, and what it returned or raised."""

    seconds: float
    runpp_seconds: float
    answer: Any

    def __str__(self) -> str:
        return duration(self.seconds, self.runpp_seconds)

    @property
    def runpps(self) -> float:
        return self.seconds / self.runpp_seconds

    @property
    def loss_mw(self) -> float:
        """NaN if the call was refused."""
        return float("nan") if isinstance(self.answer, Exception) else self.answer.loss_mw


def stopwatch(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds that one call takes, and its answer or its `ForwardError`."""
    began = time.perf_counter()
    try:
        answer = call(*arguments)
    except fp.ForwardError as refusal:
        answer = refusal
    return time.perf_counter() - began, answer


def time_in_turn(
    net: pandapowerNet, calls: Mapping[str, Call], repeats: int, warm_up: bool = True
) -> dict[str, Timed]:
    """Time each call on fresh copies of the net. A long call may do without the `warm_up` run."""
    reference = copy.deepcopy(net)
    runpp = solver_for(reference)
    runpp_times, answers = [], {}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(warm_up + repeats):
        for name, call in calls.items():
            fresh = copy.deepcopy(net)
            gc.collect()  # or the call pays for the garbage of those before it
            runpp_times += [stopwatch(runpp, reference)[0] for _ in range(RUNPPS)]
            seconds, answers[name] = stopwatch(call, fresh)
            times[name].append(seconds)
    runpp_times += [stopwatch(runpp, reference)[0] for _ in range(RUNPPS)]
    unit = statistics.median(runpp_times)
    return {
        name: Timed(statistics.median(times[name][warm_up:]), unit, answers[name]) for name in calls
    }
