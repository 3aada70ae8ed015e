"""`reconfigure` on every net of `pandapower.networks` up to 3,000 buses, and on SimBench's MV and
LV nets. `runpp` and `pandapower.topology` check each result: only loops that had to stay, every bus
that can be reached supplied, the loss as reported, no input changed, no worse than a radial start.
Times are of one run.
"""

import copy
import inspect
import re
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandapower.networks as pn
import simbench
from pandapower.auxiliary import pandapowerNet
from tqdm import tqdm

import forward_pp as fp
from benchmarks.report import print_table
from benchmarks.settings import Settings
from benchmarks.timing import Timed, time_in_turn
from benchmarks.validation import faults, keeps_line_loops

MOST_BUSES = 3000
SLOWEST = 10  # nets to list
VALID = ("valid, radial", "valid, with loops that had to stay")
VERDICTS = (*VALID, "refused", "invalid", "crashed", "too large", "its package cannot build it")


class _Finding(NamedTuple):
    name: str
    verdict: str
    detail: str = ""
    buses: int = 0
    timed: Timed | None = None


def run(settings: Settings) -> None:
    fp.reconfigure(pn.case33bw())  # load the compiled code
    chosen = [(name, build) for name, build in _builders() if re.search(settings.only, name)]
    findings = [_judge(*each) for each in tqdm(chosen, "nets", leave=False, disable=None)]
    counts = Counter(finding.verdict for finding in findings)
    print_table({"verdict": verdict, "nets": counts[verdict]} for verdict in VERDICTS)
    print_table(
        {"net": finding.name, "verdict": finding.verdict, "detail": finding.detail}
        for finding in findings
        if finding.verdict not in VALID
    )
    timed = sorted((each for each in findings if each.timed), key=lambda each: -each.timed.seconds)
    print_table(
        {
            "slowest nets": each.name,
            "buses": each.buses,
            "time": each.timed,
            "verdict": each.verdict,
        }
        for each in timed[:SLOWEST]
    )


def _builders() -> Iterator[tuple[str, Callable[[], object]]]:
    for name, function in inspect.getmembers(pn, inspect.isfunction):
        if function.__module__.startswith(pn.__name__) and not name.startswith("_"):
            try:
                inspect.signature(function).bind()
            except TypeError:  # a helper that needs arguments
                continue
            yield name, function
    for code in simbench.collect_all_simbench_codes():
        if code.split("-")[1] in ("MV", "LV"):
            yield code, partial(simbench.get_simbench_net, code)


def _judge(name: str, build: Callable[[], object]) -> _Finding:
    try:
        given = build()
        given.pop("profiles", None)
    except Exception as error:
        return _Finding(name, "its package cannot build it", repr(error))
    buses = len(given.bus)
    if buses > MOST_BUSES:
        return _Finding(name, "too large", f"{buses} buses")

    def reconfigured(net: pandapowerNet) -> tuple[pandapowerNet, fp.Result]:
        return net, fp.reconfigure(net)

    try:
        timed = time_in_turn(given, {"": reconfigured}, repeats=1, warm_up=False)[""]
    except Exception as error:
        return _untimed(name, copy.deepcopy(given), error)
    if isinstance(timed.answer, fp.ForwardError):
        return _Finding(name, "refused", str(timed.answer), buses, timed)
    net, result = timed.answer
    if found := [*faults(given, net, result.loss_mw)]:
        return _Finding(name, "invalid", "; ".join(found), buses, timed)
    return _Finding(name, VALID[keeps_line_loops(net)], "", buses, timed)


def _untimed(name: str, net: pandapowerNet, first_error: Exception) -> _Finding:
    """Tell a crash of ours from one of the `runpp` that times are measured against."""
    try:
        fp.reconfigure(net)
    except fp.ForwardError as refusal:
        return _Finding(name, "refused", str(refusal))
    except Exception as error:
        first_error = error
    place = traceback.extract_tb(first_error.__traceback__)[-1]
    return _Finding(name, "crashed", f"{first_error!r} in {place.name}, line {place.lineno}")
