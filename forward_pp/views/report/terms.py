"""What was asked of a study: the outage, the objective, and the limits."""

from collections.abc import Iterator

import numpy as np

from forward_pp._words import counted, joined
from forward_pp.adapter.limits import NO_BAND, RATED, loading_limit, voltage_band
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats
from forward_pp.pipeline.answer import Answer
from forward_pp.search.objective import NAMED
from forward_pp.views.wording import with_names


def terms(answer: Answer) -> list[tuple[str, str]]:
    return [*_purpose(answer), *_limits(answer)]


def _purpose(answer: Answer) -> Iterator[tuple[str, str]]:
    grid = answer.grid
    if outage := answer.restoration:
        branches, nodes = outage.outage
        buses = grid.bus_elements(np.isin(np.arange(len(grid.load_mw)), nodes))
        named = with_names(grid, joined([(grid.branch_elements(branches.tolist()),), (buses,)]))
        yield "Work on" if outage.planned else "Fault on", named
    budget = answer.task.options.max_operations
    if not (outage and answer.task.objective.counts_only_operations and budget is None):
        within = "" if budget is None else f", within {counted(budget, 'operation')}"
        yield (
            "Minimised",
            ("Load without supply, then: " if outage else "") + _objective(answer) + within,
        )
    if grid.power_flow.run_control:
        yield "Controllers", "were run for every figure, from the net’s own tap positions"


def _objective(answer: Answer) -> str:
    if not (objective := answer.task.objective).is_weighted:
        return "OPF cost" if answer.dispatch else "Loss"
    terms = [(one.title, objective.weights[one.column], one.unit) for one in NAMED.values()]
    terms = [
        one for one in (*terms, ("Operations", objective.per_operation, "operation")) if one[1]
    ]
    if len(terms) == 1:
        return f"{terms[0][0]}, then the loss"
    return " + ".join(f"{title} at {price:g} per {unit}" for title, price, unit in terms)


def _limits(answer: Answer) -> Iterator[tuple[str, str]]:
    net, nodes = answer.grid.net, answer.grid.nodes
    counts = ~nodes.slack[nodes.of_bus] & (numbers(net.bus, "in_service") > 0)
    low, high = voltage_band(net)[counts].T
    sides = {"at least": low[low > NO_BAND[0]], "at most": high[high < NO_BAND[1]]}
    if band := [f"{side} {_span(own, 'p.u.')}" for side, own in sides.items() if len(own)]:
        yield "Voltage limits", ", ".join(band)
    used = (
        loading_limit(net, name)[numbers(answer.after.at_own_powers.net[name], "in_service") > 0]
        for name in RATED
    )
    if len(loading := np.concatenate([*used])):
        yield "Loading limit", _span(loading, "%")


def _span(values: Floats, unit: str) -> str:
    low, high = values.min(), values.max()
    return f"{low:g} {unit}" if low == high else f"{low:g} to {high:g} {unit} (by element)"
