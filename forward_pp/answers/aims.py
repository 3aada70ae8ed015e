"""From the user's `objective` to an `Aim`, its engine, and its figures by `runpp`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError
from forward_pp.adapter.failures import failure_errors, find_failures
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.engines.combined import CombinedEngine
from forward_pp.engines.protocol import DEPARTURE, ENS, LOADING, LOSS, METRICS, SAIDI, SAIFI, Engine
from forward_pp.engines.reliability.engine import ReliabilityEngine, indices
from forward_pp.flow.problem import Floats
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.search.aim import Aim
from forward_pp.search.objective import Objective, least_loss

Prices = str | Mapping[str, float]


class Figure(NamedTuple):
    column: int
    title: str
    layout: str
    heading: str  # in a table
    unit: str  # of its price


NAMED = {
    "loss": Figure(LOSS, "Loss", "{:.6f} MW", "loss_mw", "MW"),
    "loading": Figure(LOADING, "Highest loading", "{:.1f} %", "max_loading_percent", "per cent"),
    "voltage": Figure(
        DEPARTURE, "Largest departure from 1 p.u.", "{:.5f} p.u.", "max_departure_pu", "p.u."
    ),
    "saifi": Figure(SAIFI, "SAIFI", "{:.4f} a year", "saifi", "interruption"),
    "saidi": Figure(SAIDI, "SAIDI", "{:.4f} h a year", "saidi_h", "hour"),
    "ens": Figure(ENS, "Energy not supplied", "{:.3f} MWh a year", "ens_mwh", "MWh"),
}
NAMES = (*NAMED, "operations")
RELIABILITY = ("saifi", "saidi", "ens")


def as_prices(objective: Prices) -> dict[str, float]:
    """Only those above 0."""
    prices = {objective: 1.0} if isinstance(objective, str) else objective
    return {name: float(price) for name, price in prices.items() if price > 0}


def objective_errors(net: Any, objective: Any) -> list[str]:
    choices = ", ".join(map(repr, NAMES))
    if not (objective in NAMES if isinstance(objective, str) else isinstance(objective, Mapping)):
        return [f"objective must be one of {choices}, or a dict of their prices, not {objective!r}"]
    errors = []
    for name, price in () if isinstance(objective, str) else objective.items():
        if name not in NAMES:
            errors.append(f"objective: {name!r} is not one of {choices}")
        elif isinstance(price, bool) or not (
            isinstance(price, Real) and 0 <= float(price) < math.inf
        ):
            errors.append(
                f"objective: the price of {name!r} must be a number from 0 up, not {price!r}"
            )
    if not (errors or as_prices(objective)):
        errors.append("objective: at least one price must be above 0")
    needs_data = not errors and as_prices(objective).keys() & RELIABILITY
    return failure_errors(net) if needs_data else errors


def objective_of(grid: Grid, objective: Prices, net: pandapowerNet | None = None) -> Objective:
    """`net` has the loads that count for the energy not supplied, if they are not the grid's."""
    named = as_prices(objective)
    if named.keys() == {"loss"}:
        return least_loss
    if "loading" in named and not np.isfinite(grid.branches.rating).any():
        raise InputError("objective 'loading' needs ratings: no line has a max_i_ka")
    prices = np.zeros(METRICS)
    for name, figure in NAMED.items():
        prices[figure.column] = named.get(name, 0.0)
    failures = find_failures(grid, net) if named.keys() & RELIABILITY else None
    return Aim(prices, named.get("operations", 0.0), grid, failures)


def engine_for(grid: Grid, objective: Objective, injections: Injections, states: States) -> Engine:
    if not isinstance(objective, Aim):
        return grid.engine(states, injections)
    power = grid.engine(states, injections, peaks=bool(objective.peaks))
    reliability = (
        ReliabilityEngine(grid, objective.failures, states) if objective.failures else None
    )
    return CombinedEngine(power, reliability, grid.net.sn_mva)


def all_figures(
    objective: Objective, states: States, metrics: Floats, steps: Sequence[LoadFlow]
) -> Floats:
    """The first three `metrics`, and for an `Aim` the rest, from these power flows."""
    if not isinstance(objective, Aim):
        return metrics
    peaks = np.max([[one.max_loading_percent, one.departure_pu] for one in steps], axis=0)
    grid, reliability = objective.grid, np.zeros(3)
    if objective.failures:
        reliability = indices(grid, objective.failures, grid.switching.positions(states))
    return np.concatenate([metrics, peaks, reliability])
