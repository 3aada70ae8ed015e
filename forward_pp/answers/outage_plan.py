"""The plan of an outage: after a fault it isolates first, and for planned work it closes first."""

from dataclasses import replace

from forward_pp.adapter.generators import held_back, shares_by_element
from forward_pp.answers.outage import OutageSolver, Outcome
from forward_pp.answers.plan import Conditions, Plan
from forward_pp.answers.sequence import in_order, with_disconnectors_dead


def outage_plan(solver: OutageSolver, outcome: Outcome, trusts_engine: bool) -> Plan:
    grid, generators, shares = solver.grid, solver.generators, outcome.pick_up_shares
    at_pick_up = replace(grid, nodes=generators.running_at(grid.nodes, shares))
    powers = held_back(grid.inputs, shares_by_element(grid.net, generators, shares))

    def closing_first(quickly: bool) -> list[int]:
        devices = in_order(at_pick_up, grid.switching.closed, outcome.closed, quickly)
        return with_disconnectors_dead(grid, devices, outcome.outage)

    def isolating_first(quickly: bool) -> list[int]:
        return [
            *outcome.isolating,
            *in_order(at_pick_up, outcome.isolated, outcome.closed, quickly),
        ]

    ordered, lost, isolating = closing_first, ~outcome.supplied, 0
    if not solver.planned:
        ordered, lost, isolating = isolating_first, ~outcome.unaffected, len(outcome.isolating)
    conditions = Conditions(at_pick_up, powers, lost, isolating, outcome.pick_up)
    return Plan(grid, ordered, outcome.after, trusts_engine, conditions)
