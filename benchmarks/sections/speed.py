"""The whole `reconfigure` call against the best known loss: the default, at its worst over several
seeds, and FORWARD alone with each weight.
"""

from functools import partial

import forward_pp as fp
from benchmarks.grids import Case, reference_cases
from benchmarks.report import Row, duration, excess, kw, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

WEIGHTS = ("paper", "electrical")


def run(settings: Settings) -> None:
    print_table(_row(case, settings) for case in reference_cases(settings))


def _row(case: Case, settings: Settings) -> Row:
    calls = {name: partial(fp.reconfigure, method="forward", weight=name) for name in WEIGHTS}
    timed = time_in_turn(case.net, {"default": fp.reconfigure, **calls}, settings.repeats)
    seeds = range(settings.seeds)
    worst = max(fp.reconfigure(case.net, seed=seed, apply=False).loss_mw for seed in seeds)
    row = {
        "grid": case.name,
        "buses": len(case.net.bus),
        "best known, kW": kw(case.best_mw) if case.best_mw else "",
        "runpp": duration(timed["default"].runpp_seconds),
        f"default, worst of {settings.seeds} seeds, kW": kw(worst),
        "over best": excess(worst, case.best_mw),
        "default, time": timed["default"],
    }
    for name in WEIGHTS:
        loss = timed[name].loss_mw
        row[f"alone, {name} weight"] = excess(loss, case.best_mw) or kw(loss)
        row[f"alone, {name}, time"] = timed[name]
    return row
