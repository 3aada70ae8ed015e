"""The proof of the least AC loss: by default, with `method="exact"`, and by SCIP on the standard
cone model. The last two run once. "exact" gets a sixth of the time limit, and SCIP all of it.
"""

import re
from collections.abc import Iterator
from functools import partial

import pandapower.networks as pn
import simbench
from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.grids import reference_cases
from benchmarks.peers.distflow import distflow_on_scip
from benchmarks.report import Row, kw, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

SIMBENCH = [f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm")]


def run(settings: Settings) -> None:
    print(f"\nTime limit: {settings.time_limit / 6:g} s, and for SCIP {settings.time_limit:g} s.")
    print_table(_row(name, net, settings) for name, net in _grids(settings))


def _grids(settings: Settings) -> Iterator[tuple[str, pandapowerNet]]:
    yield from ((case.name, case.net) for case in reference_cases(settings))
    builders = {'mv_oberrhein("generation")': partial(pn.mv_oberrhein, "generation")}
    builders |= {name: partial(simbench.get_simbench_net, name) for name in SIMBENCH}
    yield from (
        (name, build()) for name, build in builders.items() if re.search(settings.only, name)
    )


def _row(name: str, net: pandapowerNet, settings: Settings) -> Row:
    default = time_in_turn(net, {"default": fp.reconfigure}, settings.repeats)["default"]
    once = {
        "exact": partial(fp.reconfigure, method="exact", time_limit=settings.time_limit / 6),
        "SCIP": partial(distflow_on_scip, time_limit=settings.time_limit),
    }
    exact, scip = time_in_turn(net, once, repeats=1, warm_up=False).values()
    return {
        "grid": name,
        "loss, kW": kw(exact.loss_mw),
        "default's gap": _gap(default.answer),
        "default's time": default,
        "of that, the proof": f"{1000 * default.answer.stages.seconds['proof']:.0f} ms",
        "exact's gap": _gap(exact.answer),
        "exact's time": exact,
        "SCIP": scip.answer.ending,
        "SCIP's loss, kW": kw(scip.loss_mw),
        "SCIP's time": scip,
    }


def _gap(result: fp.Result) -> str:
    return "proved" if result.proved_optimal else f"{100 * result.optimality_gap:.2f} %"
