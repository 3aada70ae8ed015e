"""What the map shows of a planning study: a value at each bus, or the switches to fit."""

from typing import NamedTuple

import pandas as pd

from forward_pp._words import counted
from forward_pp.adapter.grid import Grid
from forward_pp.explain.hosting import NO_SUPPLY
from forward_pp.flow.problem import Floats, Ints

FITTED = {"remote": "Remote control", "breaker": "New breaker"}
INDEX_TITLES = {
    "ens_mwh": "Energy not supplied: {} MWh a year",
    "saidi_h": "SAIDI: {} h a year",
    "saifi": "SAIFI: {} a year",
}


class Overlay(NamedTuple):
    titles: list[str]
    legend: str = ""  # of the values, or of the switches
    values: Floats | None = None  # at each row of net.bus; NaN where there is none
    more_is_better: bool = False
    switches: tuple[int, ...] = ()  # rows of net.switch


def of_hosting(grid: Grid, table: pd.DataFrame, broken: int) -> Overlay:
    kind, mw = table.attrs.get("kind"), table["capacity_mw"].astype(float)
    title = f"Hosting capacity for {kind}" if kind else "Hosting capacity"
    if len(table) == 1:
        where = (
            "shared among the buses" if table.index[0] == "together" else f"at bus {table.index[0]}"
        )
        limit = table["binding_limit"].iloc[0]
        limit = limit.capitalize() if limit == NO_SUPPLY else f"Limited by {limit}"
        titles = [f"{title}, {where}: {mw.iloc[0]:.4g} MW", limit]
    else:
        mw = mw.where(table["binding_limit"] != NO_SUPPLY)
        titles = [f"{title}, for each bus on its own"]
        if mw.notna().any():
            titles.append(f"The lowest at a supplied bus is {mw.min():.3g} MW")
    if broken:
        titles.append(f"{counted(broken, 'limit')} broken before any new power")
    if operations := int(table["operations"].astype(float).fillna(0).max()):
        titles.append(f"After {'up to ' * (len(table) > 1)}{counted(operations, 'operation')}")
    if len(table) == 1:
        return Overlay(titles)
    values = mw.groupby(level=0).min().reindex(grid.net.bus.index).to_numpy()
    return Overlay(titles, "Capacity in MW", values, more_is_better=True)


def of_placement(table: pd.DataFrame, switches: Ints) -> Overlay:
    """Show the last row, beside the first if that has the open points as given."""
    first, last = table["operations"].iloc[[0, -1]]
    ends = table.iloc[[0, -1] if len(table) > 1 and not first else [-1]]
    moved = f", after {counted(int(last), 'operation')}" if last else ""
    titles = [f"Switches to fit: {len(switches)}{moved}"]
    for column, layout in INDEX_TITLES.items():
        titles.append(layout.format(" → ".join(f"{value:.3g}" for value in ends[column])))
    legend = FITTED.get(table.attrs.get("kind", ""), "Switch to fit")
    return Overlay(titles, legend, switches=(*switches.tolist(),))


def of_reliability(grid: Grid, indices: dict[str, float], loads: pd.DataFrame) -> Overlay:
    titles = [layout.format(f"{indices[name]:.3g}") for name, layout in INDEX_TITLES.items()]
    hours = loads.groupby("bus")["saidi_h"].max().reindex(grid.net.bus.index)
    return Overlay(titles, "Hours without supply in a year", hours.to_numpy())
