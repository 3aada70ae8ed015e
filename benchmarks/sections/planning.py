"""Hosting capacity, placing switches, and reliability inside the limits. The two load cases have a
tenth of the load with 80 % of the generation, and all the load with none. The slack is 1 % lower in
the first, and 1 % higher in the second.
"""

from collections.abc import Iterator
from functools import partial

import pandapower.networks as pn
import pandas as pd
import simbench
from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from benchmarks.report import Row, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn


def run(settings: Settings) -> None:
    rural = simbench.get_simbench_net("1-MV-rural--0-sw")
    del rural["profiles"]
    generated = {f"generated {size:,}": generated_feeders(size) for size in settings.sizes[:2]}
    print_table(
        _map(*one, settings.repeats) for one in {"SimBench rural": rural, **generated}.items()
    )
    print_table(_others(rural, settings.repeats))


def _load_cases(net: pandapowerNet) -> dict[tuple[str, str], pd.DataFrame]:
    shares = {("load", "p_mw"): (0.1, 1), ("load", "q_mvar"): (0.1, 1), ("sgen", "p_mw"): (0.8, 0)}
    shares["ext_grid", "vm_pu"] = (0.99, 1.01)
    return {
        (name, column): pd.DataFrame([one * net[name][column] for one in own], ["light", "peak"])
        for (name, column), own in shares.items()
    }


def _map(name: str, net: pandapowerNet, repeats: int) -> Row:
    call = partial(fp.hosting_capacity, profiles=_load_cases(net))
    [timed] = time_in_turn(net, {"map": call}, repeats).values()
    return {
        "map of every bus": name,
        "buses": len(net.bus),
        "time": timed,
        "ms for each bus": f"{1000 * timed.seconds / len(net.bus):.1f}",
    }


def _others(rural: pandapowerNet, repeats: int) -> Iterator[Row]:
    options = {"together": True, "max_operations": None, "profiles": _load_cases(rural)}
    [timed] = time_in_turn(rural, {"": partial(fp.hosting_capacity, **options)}, repeats).values()
    before, after = timed.answer[["initial_capacity_mw", "capacity_mw"]].iloc[0]
    study = "SimBench rural, generation shared out, open points free"
    yield {"study": study, "result": f"{before:.2f} to {after:.2f} MW", "time": timed}
    calls = {
        "0 to 10 remote switches": partial(fp.place_switches, count=10),
        "0 to 5 breakers": partial(fp.place_switches, count=5, kind="breaker"),
        "reliability with limits": partial(fp.reliability, limits=True),
    }
    net = pn.mv_oberrhein()
    given_mwh = fp.reliability(net).ens_mwh
    for name, timed in time_in_turn(net, calls, repeats).items():
        result = f"{given_mwh:.2f} to {pd.Series(timed.answer.ens_mwh).iloc[-1]:.2f} MWh"
        yield {"study": f"mv_oberrhein, {name}", "result": result, "time": timed}
