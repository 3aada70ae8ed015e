"""Side by side with branch exchange around `runpp`. It runs once, under the time limit, and does
not hold line ratings.
"""

from collections.abc import Iterator
from functools import partial

import forward_pp as fp
from benchmarks.grids import Case, reference_cases
from benchmarks.peers.branch_exchange import branch_exchange
from benchmarks.report import Row, excess, kw, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn

OURS = {"FORWARD alone": partial(fp.reconfigure, method="forward"), "default": fp.reconfigure}
PEERS = {"branch exchange": branch_exchange}


def run(settings: Settings) -> None:
    print(f"\nTime limit: {settings.time_limit:g} s.")
    print_table(row for case in reference_cases(settings) for row in _rows(case, settings))


def _rows(case: Case, settings: Settings) -> Iterator[Row]:
    peers = {name: partial(peer, time_limit=settings.time_limit) for name, peer in PEERS.items()}
    results = time_in_turn(case.net, OURS, settings.repeats)
    results |= time_in_turn(case.net, peers, repeats=1, warm_up=False)
    for method, timed in results.items():
        yield {
            "grid": case.name,
            "method": method,
            "loss, kW": kw(timed.loss_mw),
            "over best known": excess(timed.loss_mw, case.best_mw),
            "time": timed,
            "ending": timed.answer.ending if method in PEERS else "",
        }
