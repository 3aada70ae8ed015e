"""What a warm start buys an OPF, and what `fp.runopp` costs and saves. In mv_oberrhein and the
rural grid, every static generator may give up to its present power, with up to 0.3 Mvar for each MW
of that, and the slacks charge 50 for each MW. case33bw has a floor of 0.96 p.u., which two
compensators and a dear generator must hold, and which it cannot hold with its switches as given.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial, reduce
from importlib import import_module
from typing import Any
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import simbench
from pandapower.auxiliary import OPFNotConverged, pandapowerNet
from pandapower.toolbox import merge_nets

import forward_pp as fp
from benchmarks.report import Row, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

RURAL = "1-MV-rural--0-sw"


def run(settings: Settings) -> None:
    rural = simbench.get_simbench_net(RURAL)
    del rural["profiles"], rural["loadcases"]  # merge_nets takes neither
    rural, oberrhein = map(_with_flexible_generation, (rural, pn.mv_oberrhein()))
    nets = {"case33bw": _with_a_high_floor(), "mv_oberrhein": oberrhein, RURAL: rural}
    print_table(row for name, net in nets.items() for row in _starts(name, net))
    nets["mv_oberrhein, at 50 and 80, with fixed generation"] = _with_two_prices()
    merge = partial(merge_nets, validate=False, std_prio_on_net1=True, net2_reindex_log_level=None)
    nets[f"Ten of {RURAL}"] = reduce(merge, [rural] * 10)
    print_table(_study(name, net, settings.repeats) for name, net in nets.items())


def _starts(name: str, net: pandapowerNet) -> Iterator[Row]:
    """Count the interior-point iterations at the open points that `fp.runopp` chooses."""
    fp.runopp(solved := copy.deepcopy(net))
    at_optimum = copy.deepcopy(solved)
    at_optimum.sgen[["p_mw", "q_mvar"]] = solved.res_sgen[["p_mw", "q_mvar"]]
    at_optimum.sgen["scaling"] = 1.0
    unshifted = copy.deepcopy(solved)
    unshifted.trafo["shift_degree"] = 0.0
    variants = {name: solved}
    if solved.trafo["shift_degree"].any():
        variants[f"{name}, without its phase shifts"] = unshifted
    for label, variant in variants.items():
        at_optimum.trafo["shift_degree"] = variant.trafo["shift_degree"]
        yield {
            "grid": label,
            'iterations from "flat"': _iterations(variant, "flat"),
            'from "pf"': _iterations(variant, "pf"),
            "from a solved power flow": _iterations(variant, "results"),
            "from the optimum": _iterations(at_optimum, "results"),
        }


def _iterations(net: pandapowerNet, init: str) -> int | str:
    """pandapower does not keep the count, so it is read from its solver's answer."""
    module, counts = import_module("pandapower.optimal_powerflow"), []

    def counting(*arguments: Any, solve: Callable[..., Any] = module.opf) -> Any:
        answer = solve(*arguments)
        counts.append(answer["raw"]["output"]["iterations"])
        return answer

    with mock.patch.object(module, "opf", counting):
        cost = _pandapower_cost(copy.deepcopy(net), init)
    return cost if isinstance(cost, str) else counts[0]


def _study(name: str, net: pandapowerNet, repeats: int) -> Row:
    """The unit of time is one OPF that converges: that at the open points of the answer."""
    fp.runopp(switched := copy.deepcopy(net))

    def one_opf(fresh: pandapowerNet) -> float | str:
        fresh.line["in_service"] = switched.line["in_service"]
        fresh.switch["closed"] = switched.switch["closed"]
        return _pandapower_cost(fresh, "results")

    timed = time_in_turn(net, {"one": one_opf, "ours": fp.runopp}, repeats, warm_up=False)
    as_given = _pandapower_cost(copy.deepcopy(net), "results")
    return {
        "grid": name,
        "buses": len(net.bus),
        "pp.runopp, as given": as_given if isinstance(as_given, str) else f"{as_given:.3f}",
        "fp.runopp": f"{switched.res_cost:.3f}",
        "seconds": f"{timed['ours'].seconds:.1f}",
        "time, in pp.runopp": f"{timed['ours'].seconds / timed['one'].seconds:.1f}",
    }


def _pandapower_cost(net: pandapowerNet, init: str) -> float | str:
    try:
        if init == "results":
            pp.runpp(net)
        pp.runopp(net, init=init)
    except (OPFNotConverged, pp.LoadflowNotConverged):
        return "does not converge"
    return float(net.res_cost)


def _with_flexible_generation(net: pandapowerNet) -> pandapowerNet:
    most = net.sgen.p_mw
    net.sgen = net.sgen.assign(
        controllable=True,
        min_p_mw=0.0,
        max_p_mw=most,
        min_q_mvar=-0.3 * most,
        max_q_mvar=0.3 * most,
    )
    net.ext_grid["controllable"] = False  # pandapower fails on SimBench's NaN
    for slack in net.ext_grid.index:
        pp.create_poly_cost(net, slack, "ext_grid", cp1_eur_per_mw=50.0)
    return net


def _with_two_prices() -> pandapowerNet:
    net = pn.mv_oberrhein()
    net.bus = net.bus.assign(min_vm_pu=0.95, max_vm_pu=1.05)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", cp1_eur_per_mw=[50.0, 80.0])
    return net


def _with_a_high_floor() -> pandapowerNet:
    net = pn.case33bw()
    net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.96, 1.05
    net.line["max_i_ka"], net.poly_cost["cp1_eur_per_mw"] = 0.4, 60.0
    most_q = np.array([0.3, 0.5, 0.0])
    limits = {"min_p_mw": 0.0, "max_p_mw": [1e-4, 1e-4, 1.0], "min_q_mvar": -most_q}
    pp.create_sgens(net, [17, 29, 32], 0.0, controllable=True, max_q_mvar=most_q, **limits)
    pp.create_poly_cost(net, 2, "sgen", cp1_eur_per_mw=200.0)
    return net
