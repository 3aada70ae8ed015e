"""Generated low-voltage towns: what the balanced answer costs by `runpp_3ph`, and the time of the
three-phase one. The small ones are four seeds of one district, in which a quarter charge a car.
"""

import copy
from functools import partial

from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.report import Row, kw, print_table
from benchmarks.settings import Settings
from benchmarks.streets import town
from benchmarks.timing import time_in_turn
from forward_pp.adapter.sparse_3ph import runpp_3ph


def run(settings: Settings) -> None:
    nets = [town(1, 5, 3, 0.25, seed) for seed in range(4)] + [town(13), town(130)]
    print_table(_row(net, settings.repeats) for net in nets)


def _row(net: pandapowerNet, repeats: int) -> Row:
    calls = {"ours": partial(fp.reconfigure, three_phase=True), "one": runpp_3ph}
    ours, one = time_in_turn(net, calls, repeats).values()
    balanced = copy.deepcopy(net)
    reported = fp.reconfigure(balanced)
    really = fp.reconfigure(balanced, three_phase=True, max_operations=0)
    return {
        "buses": f"{len(net.bus):,}",
        "balanced: reported kW": kw(reported.loss_mw),
        "its real kW": kw(really.loss_mw),
        "its lowest p.u.": f"{really.min_vm_pu:.3f}",
        "three-phase kW": kw(ours.loss_mw),
        "lowest p.u.": f"{ours.answer.min_vm_pu:.3f}",
        "feasible": ours.answer.feasible,
        "seconds": f"{ours.seconds:.2f}",
        "in runpp_3ph": f"{ours.seconds / one.seconds:.1f}",
    }
