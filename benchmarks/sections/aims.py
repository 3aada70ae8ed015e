"""Objectives other than the loss, each the worst of the seeds; the trade-off; and the reliability
indices on generated feeders.
"""

import copy
from collections.abc import Iterator
from functools import partial

import pandapower.networks as pn
import simbench
from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from benchmarks.grids import matpower_net
from benchmarks.report import Row, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

RURAL = "1-MV-rural--0-sw"


def run(settings: Settings) -> None:
    nets = {"mv_oberrhein": pn.mv_oberrhein(), RURAL: simbench.get_simbench_net(RURAL)}
    del nets[RURAL]["profiles"]
    nets |= {name: matpower_net(name) for name in ("case33bw", "case136ma")}
    nets["generated, 10,000"] = generated_feeders(10_000)
    aims = {
        "loading": ("mv_oberrhein", RURAL),
        "voltage": ("case33bw", "case136ma"),
        "saidi": ("mv_oberrhein", "generated, 10,000"),
        "saifi": ("case136ma",),
        "ens": (RURAL,),
    }
    print_table(
        _aim(name, nets[name], aim, settings) for aim, names in aims.items() for name in names
    )
    print_table(_trade_off(name, nets[name], settings) for name in ("case33bw", "mv_oberrhein"))
    print_table(_reliability(settings))


def _figure(net: pandapowerNet, aim: str, **options: object) -> float:
    net = copy.deepcopy(net)
    result = fp.reconfigure(net, **options)  # type: ignore[arg-type]
    if not result.feasible:
        return float("inf")
    if aim in ("loading", "voltage"):
        return (
            result.max_loading_percent if aim == "loading" else (net.res_bus.vm_pu - 1).abs().max()
        )
    return getattr(fp.reliability(net), {"saidi": "saidi_h", "ens": "ens_mwh"}.get(aim, aim))


def _aim(name: str, net: pandapowerNet, aim: str, settings: Settings) -> Row:
    reached = max(_figure(net, aim, objective=aim, seed=seed) for seed in range(settings.seeds))
    timed = time_in_turn(net, {aim: partial(fp.reconfigure, objective=aim)}, settings.repeats)[aim]
    figures = {"at the least loss": f"{_figure(net, aim):.5g}", "reached": f"{reached:.5g}"}
    return {"grid": name, "objective": aim, **figures, "time": timed}


def _trade_off(name: str, net: pandapowerNet, settings: Settings) -> Row:
    def each_budget(net: pandapowerNet) -> list[float]:
        return [
            fp.reconfigure(net, max_operations=most, apply=False).loss_mw
            for most in range(0, 21, 2)
        ]

    ours, calls = time_in_turn(
        net, {"": fp.trade_off, "calls": each_budget}, settings.repeats
    ).values()
    above = (ours.answer["loss_mw"][::2] / calls.answer).max() - 1
    return {
        "trade_off": name,
        "time": ours,
        "11 calls": calls,
        "most loss above theirs": f"{above:.3%}",
    }


def _reliability(settings: Settings) -> Iterator[Row]:
    for buses in settings.sizes:
        timed = time_in_turn(generated_feeders(buses), {"": fp.reliability}, settings.repeats)[""]
        yield {"reliability, buses": f"{buses:,}", "time": timed}
