"""A net's reliability data, with the defaults where it has none."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.checks import amount_errors
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.jumpers import length_km
from forward_pp.adapter.powers import demand_mw
from forward_pp.adapter.tables import Columns, names, numbers, rows_named, texts
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.failures import Failures

CUSTOMERS = ("load", "asymmetric_load")
DEFAULTS = {
    ("line", "failures_per_km_year"): 0.05,
    ("line", "repair_h"): 5.0,
    **{(name, "failures_per_year"): 0.0 for name in ("trafo", "trafo3w")},
    **{(name, "repair_h"): 5.0 for name in ("trafo", "trafo3w")},
    ("switch", "switching_h"): 1.0,
    **{(name, "customers"): 1.0 for name in CUSTOMERS},
}


def failure_errors(net: Any) -> list[str]:
    return [one for key, default in DEFAULTS.items() for one in amount_errors(net, *key, default)]


def _column(net: pandapowerNet, name: str, column: str) -> np.ndarray:
    return numbers(net[name], column, DEFAULTS[name, column])


def find_failures(grid: Grid, powers: Columns) -> Failures:
    """Read the reliability data. The energy not supplied counts these powers for the net's own."""
    net, branches = grid.net, grid.branches
    rate, repair_h = np.zeros((2, len(branches.row)))
    for name in ("line", "trafo", "trafo3w"):
        if name == "line":
            yearly = _column(net, name, "failures_per_km_year") * length_km(net)
        else:
            yearly = _column(net, name, "failures_per_year") / (3 if name == "trafo3w" else 1)
        own = branches.of(name)
        rate[own] = (yearly * numbers(net[name], "parallel", 1.0))[branches.row[own]]
        repair_h[own] = _column(net, name, "repair_h")[branches.row[own]]
    load_mw = _by_node(grid, [demand_mw(net, name, powers) for name in CUSTOMERS])
    return Failures(rate, repair_h, switching_times_h(grid), customers_by_node(grid), load_mw)


def switching_times_h(grid: Grid) -> Floats:
    """Return how long after a fault each device can be operated."""
    switching = grid.switching
    times_h = np.full(len(switching.row), DEFAULTS["switch", "switching_h"])
    switches = slice(switching.branch_count, None)
    times_h[switches] = _column(grid.net, "switch", "switching_h")[switching.row[switches]]
    return times_h


def fitting(net: pandapowerNet, rows: Ints, kind: str, switching_h: float) -> Columns:
    """Return the column that gives these switches remote control, or makes them breakers."""
    is_fitted = np.isin(np.arange(len(net.switch)), rows)
    if kind == "breaker":
        return {("switch", "type"): np.where(is_fitted, "CB", texts(net.switch, "type"))}
    quicker = is_fitted & (_column(net, "switch", "switching_h") > switching_h)
    return {
        ("switch", "switching_h"): np.where(
            quicker, switching_h, numbers(net.switch, "switching_h")
        )
    }


def customers_by_node(grid: Grid) -> Floats:
    net = grid.net
    return _by_node(
        grid,
        [_column(net, name, "customers") * numbers(net[name], "in_service") for name in CUSTOMERS],
    )


def _by_node(grid: Grid, by_table: list[Floats]) -> Floats:
    rows = np.concatenate([rows_named(grid.net, name, "bus") for name in CUSTOMERS])
    total = np.bincount(grid.nodes.of_bus[rows], np.concatenate(by_table), len(grid.load_mw))
    return total.astype(float)


def customer_table(net: pandapowerNet, powers: Columns) -> pd.DataFrame:
    """Return a row for each load, in service or not."""
    parts = [
        pd.DataFrame(
            {
                "name": pd.array(names(net, name, np.arange(len(net[name]))), object),
                "element_type": name,
                "bus": numbers(net[name], "bus").astype(np.int64),
                "in_service": numbers(net[name], "in_service") > 0,
                "customers": _column(net, name, "customers"),
                "load_mw": demand_mw(net, name, powers),
            },
            net[name].index.rename("load"),
        )
        for name in CUSTOMERS
    ]
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def defaults_used(net: pandapowerNet) -> Iterator[str]:
    for (name, column), default in DEFAULTS.items():
        missing = np.isnan(numbers(net[name], column))
        if column == "repair_h" and name != "line":
            missing &= _column(net, name, "failures_per_year") > 0
        if missing.any():
            where = "" if missing.all() else f" at {name} {abridged(net[name].index[missing], 5)}"
            yield f"{name}.{column} = {default:g}{where}"
