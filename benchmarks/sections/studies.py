"""One configuration for a year, tap control, and fault levels. For those, the infeed has 5,000 and
2,500 MVA at an R/X of 0.1, lines reach 160 °C, and static generators feed 1.2 times their rating.
"""

import copy
import statistics
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench
from pandapower.auxiliary import pandapowerNet
from pandapower.control import DiscreteTapControl

import forward_pp as fp
from benchmarks.power_flow import solved_loss_mw
from benchmarks.report import Row, kw, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

RURAL, URBAN = "1-MV-rural--0-sw", "1-MV-urban--0-sw"
Profiles = Mapping[tuple[str, str], pd.DataFrame]


def run(settings: Settings) -> None:
    rural = simbench.get_simbench_net(RURAL)
    year = simbench.get_absolute_values(rural, profiles_instead_of_study_cases=True)
    del rural["profiles"]
    print_table(_year(rural, year, settings))
    print_table([_tap_control(settings.repeats)])
    print_table(_fault_levels(name, settings.repeats) for name in (URBAN, RURAL))


def _year(net: pandapowerNet, year: Profiles, settings: Settings) -> Iterator[Row]:
    steps = len(year["load", "p_mw"])
    sample = np.random.default_rng(0).choice(steps, min(settings.samples, steps), replace=False)
    calls = {
        "for the snapshot": fp.reconfigure,
        f"for the {steps:,} steps": partial(fp.reconfigure, profiles=year),
    }
    for name, timed in {"as given": None, **time_in_turn(net, calls, settings.repeats)}.items():
        switched = copy.deepcopy(net)
        if timed:
            timed.answer.apply(switched)
        mean = statistics.fmean(_loss_at(switched, year, step) for step in sample)
        yield {
            f"{RURAL}, configuration": name,
            f"mean loss on {len(sample)} random steps, kW": kw(mean),
            "time": timed or "",
        }


def _loss_at(net: pandapowerNet, year: Profiles, step: int) -> float:
    for (name, column), table in year.items():
        if not table.empty:
            net[name].loc[table.columns, column] = table.iloc[step]
    return solved_loss_mw(net)


def _tap_control(repeats: int) -> Row:
    net = pn.mv_oberrhein()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.97, 1.05
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.0, 1.02)
    calls = {"ours": fp.reconfigure, "one": pp.runpp}
    timed = time_in_turn(net, {n: partial(f, run_control=True) for n, f in calls.items()}, repeats)
    return {
        "tap control": "mv_oberrhein, band 0.97 to 1.05, dead band 1.00 to 1.02",
        "violation": f"{timed['ours'].answer.violations.excess.sum():.6f}",
        "loss, kW": kw(timed["ours"].loss_mw),
        "time, in controlled runpp": f"{timed['ours'].seconds / timed['one'].seconds:.1f}",
    }


def _fault_levels(name: str, repeats: int) -> Row:
    net = simbench.get_simbench_net(name)
    del net["profiles"]
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 5000.0, 2500.0, 0.1, 0.1
    net.line["endtemp_degree"], net.sgen["k"] = 160.0, 1.2
    if name == URBAN:
        limits = "25 kA switchgear"
        net.bus.loc[net.bus.vn_kv < 50, "max_ikss_ka"] = 25.0
    else:
        limits = "each feeder at 80 % of its lowest current"
        feeders = fp.reconfigure(net, fault_levels=True, apply=False).feeders
        net.line["min_ikss_ka"] = 0.8 * feeders.initial_min_ikss_ka
    calls = {"without": fp.reconfigure, "with": partial(fp.reconfigure, fault_levels=True)}
    without, held = time_in_turn(net, calls, repeats).values()
    return {
        "fault levels": f"{name}, {limits}",
        "loss as given, kW": kw(held.answer.initial_loss_mw),
        "without the limits": kw(without.loss_mw),
        "with them": kw(held.loss_mw),
        "highest at any step, kA": f"{held.answer.operations.max_ikss_ka.max():.2f}",
        "time, in calls without": f"{held.seconds / without.seconds:.1f}",
    }
