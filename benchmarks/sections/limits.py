"""Limits that a hidden radial configuration holds: ratings 25 % above its currents, and a floor
0.0001 p.u. under its lowest voltage. `runpp` judges each answer. Times are of one run.
"""

import re
import statistics

from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from benchmarks.grids import reference_cases
from benchmarks.hidden_limits import with_hidden_limits
from benchmarks.power_flow import converges, violation
from benchmarks.report import Row, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

CASES, GENERATED_BUSES = 24, 1000
GRIDS = "case136ma|bernal415"  # of the reference cases, unless --only names others


def run(settings: Settings) -> None:
    cases = reference_cases(settings._replace(only=settings.only or GRIDS))
    nets = {case.name: case.net for case in cases}
    if re.search(settings.only, "generated"):
        nets["generated"] = generated_feeders(GENERATED_BUSES)
    print_table(_row(name, net) for name, net in nets.items())


def _row(name: str, net: pandapowerNet) -> Row:
    def reconfigured(limited: pandapowerNet) -> pandapowerNet:
        fp.reconfigure(limited)
        return limited

    timed = [
        time_in_turn(with_hidden_limits(net, seed), {"": reconfigured}, 1, warm_up=seed == 0)[""]
        for seed in range(CASES)
    ]
    held = sum(converges(each.answer) and violation(each.answer) < 1e-6 for each in timed)
    return {
        "grid": name,
        "buses": len(net.bus),
        "feasible": f"{held} of {CASES}",
        "median time, in runpp": f"{statistics.median(each.runpps for each in timed):.1f}",
    }
