"""The studies for which users wait: a plan, every single outage, and the best for each step. Run
it on one core, as with `taskset -c 0`. The steps are a day on which each load varies on its own.
"""

from collections.abc import Callable, Iterator
from functools import partial
from unittest.mock import patch

import numpy as np
import pandapower.networks as pn
import pandas as pd
from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from benchmarks.grids import matpower_net
from benchmarks.report import Row, print_table
from benchmarks.settings import Settings
from benchmarks.timing import Call, Timed, time_in_turn
from forward_pp import settings as search_settings

STEPS, LONGER = 96, 20


def run(settings: Settings) -> None:
    print_table(_times(settings.repeats))
    print_table(_load_cases(pn.mv_oberrhein(), settings.repeats))
    print_table(_hardest(pn.mv_oberrhein()))


def _times(repeats: int) -> Iterator[Row]:
    oberrhein, thousand = pn.mv_oberrhein(), generated_feeders(1000)

    def timed(net: pandapowerNet, call: Call) -> Timed:
        return time_in_turn(net, {"": call}, repeats)[""]

    def row(study: str, taken: Timed, each: bool = True) -> Row:
        return {
            "study": study,
            "rows": len(taken.answer),
            "confirmed": int(taken.answer["confirmed"].sum()),
            "seconds": f"{taken.seconds:.2f}",
            "runpp": f"{taken.runpps / (len(taken.answer) if each else 1):.3f}",
        }

    for name, net in (("case136ma", matpower_net("case136ma")), ("1,000 buses", thousand)):
        planned = timed(net, lambda net: fp.reconfigure(net).operations)
        yield row(f"reconfigure and its plan, {name}", planned, each=False)
    day = partial(fp.reconfigure_steps, profiles=_day(oberrhein))
    yield row("reconfigure_steps, each step, mv_oberrhein", timed(oberrhein, day))
    yield row("outage_study, each line, mv_oberrhein", timed(oberrhein, fp.outage_study))
    yield row("the same, 1,000 buses", small := timed(thousand, fp.outage_study))
    large = time_in_turn(generated_feeders(10_000), {"": fp.outage_study}, 1, warm_up=False)[""]
    yield row(f"the same, 10,000 buses: {large.seconds / small.seconds:.1f} times as long", large)


def _load_cases(net: pandapowerNet, repeats: int) -> Iterator[Row]:
    """Each study at the net's own powers, and with two load cases in their place."""
    p_mw = pd.DataFrame([0.95 * net.load.p_mw, 0.4 * net.load.p_mw], ["day", "night"])
    studies: dict[str, Callable[..., object]] = {
        "reconfigure, with its plan": lambda net, **how: fp.reconfigure(net, **how).operations,
        "restore, with its plan": lambda net, **how: fp.restore(net, 38, **how).operations,
        "isolate, with its plan": lambda net, **how: fp.isolate(net, 73, **how).operations,
        "outage_study": fp.outage_study,
        "trade_off": partial(fp.trade_off, max_operations=10),
    }
    for name, study in studies.items():
        calls = {"one": study, "two": partial(study, profiles={("load", "p_mw"): p_mw})}
        one, two = time_in_turn(net, calls, repeats).values()
        yield {"mv_oberrhein": name, "two load cases over one": f"{two.seconds / one.seconds:.2f}"}


def _day(net: pandapowerNet) -> dict[tuple[str, str], pd.DataFrame]:
    shape = 0.7 + 0.3 * np.sin(np.linspace(0, 2 * np.pi, STEPS))[:, None]
    factor = shape * np.random.default_rng(0).uniform(0.6, 1.3, (STEPS, len(net.load)))
    return {
        ("load", name): pd.DataFrame(factor * net.load[name].to_numpy(), columns=net.load.index)
        for name in ("p_mw", "q_mvar")
    }


def _hardest(net: pandapowerNet) -> Iterator[Row]:
    """The outages after which a limit keeps load off, and what a far longer search brings back."""
    longer = {
        name: LONGER * getattr(search_settings, name) for name in ("PATIENCE", "RESTORATION_WORK")
    }
    for element in ("line", "trafo"):
        table = fp.outage_study(net, element=element)
        for index, row in table[
            table["binding_limit"].str.contains("(limit ", regex=False)
        ].iterrows():
            with patch.multiple(search_settings, **longer):
                result = fp.restore(net, **{f"{element}s": index}, apply=False)
            yield {
                "mv_oberrhein": f"{element} {index}",
                "lost, MW": f"{row['load_lost_mw']:.3f}",
                "unserved, MW": f"{row['unserved_mw']:.3f}",
                f"with {LONGER} times the patience": f"{result.unserved_mw:.3f}",
            }
