"""The paper's Table 1 on our versions of its nets: FORWARD alone beside the default, "refined"."""

from collections.abc import Iterator
from functools import partial

import forward_pp as fp
from benchmarks.grids import SMALL_WORLDS, small_world
from benchmarks.report import Row, duration, excess, kw, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn


def run(settings: Settings) -> None:
    print_table(_rows(settings))


def _rows(settings: Settings) -> Iterator[Row]:
    nets = {name: getattr(fp.cases, name)() for name in ("ieee13", "ieee18", "ieee33")}
    nets |= {f"small world {buses}": small_world(buses, sources) for buses, sources in SMALL_WORLDS}
    calls = {"alone": partial(fp.reconfigure, method="forward"), "refined": fp.reconfigure}
    for name, net in nets.items():
        alone, refined = time_in_turn(net, calls, settings.repeats).values()
        yield {
            "grid": name,
            "buses": len(net.bus),
            "lines": len(net.line),
            "sources": len(net.ext_grid) + len(net.sgen),
            "runpp": duration(refined.runpp_seconds),
            "FORWARD alone, kW": kw(alone.loss_mw),
            "over refined": excess(alone.loss_mw, refined.loss_mw),
            "FORWARD alone, time": alone,
            "refined, kW": kw(refined.loss_mw),
            "refined, time": refined,
        }
