"""The plan of an outage: after a fault it isolates first, and for planned work it closes first."""

from dataclasses import replace

from forward_pp.adapter.generators import held_back, shares_by_element
from forward_pp.answers.outage import Outages, Outcome
from forward_pp.answers.plan import Plan, Switched
from forward_pp.answers.sequence import in_order, with_disconnectors_dead


def outage_plan(outages: Outages, outcome: Outcome, trusts_engine: bool) -> Plan:
    grid, generators, shares = outages.grid, outages.generators, outcome.pick_up_shares
    at_pick_up = replace(grid, nodes=generators.running_at(grid.nodes, shares))
    powers = held_back(grid.inputs, shares_by_element(grid.net, generators, shares))

    def ordered(quickly: bool) -> list[int]:
        if outages.planned:
            devices = in_order(at_pick_up, grid.switching.closed, outcome.closed, quickly)
            return with_disconnectors_dead(grid, devices, outcome.outage)
        return [
            *outcome.isolating,
            *in_order(at_pick_up, outcome.isolated, outcome.closed, quickly),
        ]

    if outages.planned:
        switched = Switched(at_pick_up, powers, ~outcome.lit, 0)
    else:
        switched = Switched(at_pick_up, powers, ~outcome.spared, len(outcome.isolating))
    return Plan(grid, ordered, outcome.after, trusts_engine, switched, outcome.pick_up)
