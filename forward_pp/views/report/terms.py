"""What was asked of a study: the outage or the aim, and the limits."""

from collections.abc import Iterator

import numpy as np

from forward_pp._words import counted
from forward_pp.adapter.copies import runs_control
from forward_pp.adapter.limits import NO_BAND, RATED, loading_limit, voltage_band
from forward_pp.adapter.tables import numbers
from forward_pp.answers.aims import NAMED
from forward_pp.answers.answer import Answer, Dispatch, Reconfiguration, Restoration
from forward_pp.flow.problem import Floats
from forward_pp.search.aim import Aim


def terms(answer: Answer) -> list[tuple[str, str]]:
    return [*_purpose(answer), *_limits(answer)]


def _purpose(answer: Answer) -> Iterator[tuple[str, str]]:
    grid = answer.grid
    if isinstance(answer, Restoration):
        branches, nodes = answer.outcome.outage
        elements = [(grid.branches.table[one], grid.branches.row[one]) for one in branches]
        elements += [("bus", row) for row in np.flatnonzero(np.isin(grid.nodes.of_bus, nodes))]
        named = (grid.label_and_name(*element) for element in elements)
        yield "Work on" if answer.solver.planned else "Fault on", ", ".join(dict.fromkeys(named))
    elif isinstance(answer, Reconfiguration):
        budget = answer.search.max_operations
        within = "" if budget is None else f", within {counted(budget, 'operation')}"
        yield "Minimised", _aim(answer) + within
    if runs_control(grid.inputs):
        yield "Controllers", "were run for every figure, from the net’s own tap positions"


def _aim(answer: Reconfiguration) -> str:
    if not isinstance(aim := answer.objective, Aim):
        return "OPF cost" if isinstance(answer, Dispatch) else "Loss"
    terms = [(one.title, aim.prices[one.column], one.unit) for one in NAMED.values()]
    terms = [one for one in (*terms, ("Operations", aim.per_operation, "operation")) if one[1]]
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
        loading_limit(net, name)[numbers(answer.solved.net[name], "in_service") > 0]
        for name in RATED
    )
    if len(loading := np.concatenate([*used])):
        yield "Loading limit", _span(loading, "%")


def _span(values: Floats, unit: str) -> str:
    low, high = values.min(), values.max()
    return f"{low:g} {unit}" if low == high else f"{low:g} to {high:g} {unit} (by element)"
