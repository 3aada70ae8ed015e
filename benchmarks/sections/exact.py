"""SCIP on the lossless model, started from the search's tree (warm) and from nothing (cold); then
the whole call with `method="exact"`. Each runs once. Costs are the model's, not the AC loss.
"""

import time
from collections.abc import Iterator
from functools import partial

import pandapower.networks as pn
from pandapower.auxiliary import pandapowerNet

import forward_pp as fp
from benchmarks.grids import SMALL_WORLDS, matpower_net, small_world
from benchmarks.report import Row, kw, print_table
from benchmarks.settings import Settings
from benchmarks.timing import time_in_turn
from forward_pp.flow import tree
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.problem import Mask
from forward_pp.flow.proofs.exact import Proof, solve_exactly
from forward_pp.pipeline.reconfiguration import reconfigured
from forward_pp.pipeline.task import read

SHORT_LIMIT = 5.0  # seconds, on a net that cannot be proved in them


def run(settings: Settings) -> None:
    print(f"\nTime limit: {settings.time_limit:g} s.")
    nets = {"ieee33": fp.cases.ieee33(), "case33bw": pn.case33bw()}
    nets |= {name: matpower_net(name) for name in ("case70da", "case136ma")}
    print_table(
        row for name, net in nets.items() for row in _starts(name, net, settings.time_limit)
    )
    buses, sources = SMALL_WORLDS[-1]
    calls = (
        ("case33bw", nets["case33bw"], settings.time_limit),
        (f"small world {buses}", small_world(buses, sources), SHORT_LIMIT),
    )
    print_table(_whole_call(*call) for call in calls)


def _starts(name: str, net: pandapowerNet, time_limit: float) -> Iterator[Row]:
    answer = reconfigured(read(net))
    problem = answer.search.topology.problem

    def solve(start: Mask | None, _: pandapowerNet) -> Proof:
        return solve_exactly(problem, islands(problem), start, time.monotonic() + time_limit)

    starts = {"warm": answer.search.topology.closed(answer.after.states), "cold": None}
    calls = {label: partial(solve, start) for label, start in starts.items()}
    for label, timed in time_in_turn(net, calls, repeats=1, warm_up=False).items():
        proof = timed.answer
        cost = float("nan") if proof.closed is None else tree.cost(problem, proof.closed)
        yield {
            "grid": name,
            "start": label,
            "cost, kW": kw(cost * net.sn_mva),
            "bound, kW": kw(proof.bound * net.sn_mva),
            "proved": "yes" if proof.optimal else "no",
            "time": timed,
        }


def _whole_call(name: str, net: pandapowerNet, time_limit: float) -> Row:
    call = partial(fp.reconfigure, method="exact", time_limit=time_limit)
    timed = time_in_turn(net, {"exact": call}, repeats=1, warm_up=False)["exact"]
    return {
        "grid": name,
        "time_limit, s": f"{time_limit:g}",
        "loss, kW": kw(timed.loss_mw),
        "default's loss, kW": kw(fp.reconfigure(net, apply=False).loss_mw),
        "cost, kW": kw(timed.answer.model_cost_mw),
        "bound, kW": kw(timed.answer.model_bound_mw),
        "proved": "yes" if timed.answer.proved_optimal else "no",
        "time": timed,
    }
