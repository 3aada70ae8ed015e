"""What an OPF adds to a reconfiguration: its cost, set points and prices, and its findings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import LIMIT_NAMES, Elements, abridged, unit_of
from forward_pp.adapter.opf.checks import misread_costs
from forward_pp.adapter.opf.confirmation import BindingLimit, Optimum
from forward_pp.adapter.opf.dispatch import controllable, is_supplied
from forward_pp.adapter.opf.solver import ignored_by_opf
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import names, numbers
from forward_pp.explain.findings import Finding, note, warning
from forward_pp.flow.problem import Floats

SAME_VOLTAGE_PU = 1e-4
SAME_SET_POINT = 5e-5  # in MW, Mvar or p.u.
CHEAPER = 1e-4  # of the cost
WORTHWHILE = 5e-5  # of the cost: a smaller saving is no reason to switch
SET_POINT_COLUMNS = ["element_type", "element_index", "name", "column", "initial_value", "value"]


@dataclass(frozen=True, eq=False)
class Dispatch:
    optimum: Optimum
    undispatched: pandapowerNet
    opf_options: Mapping[str, Any]
    binding: list[BindingLimit]
    curtailed: pd.DataFrame
    given: SolvedNet  # `runpp` of the net as given, at its own set points
    initial_cost: float  # NaN if that does not converge
    given_holds_limits: bool  # those of its units too
    start_was_priced: bool  # False if the search found the limits out of reach there
    start: Optimum | None  # the OPF with the switches as given, or in the nearest radial state
    missed_cost: float  # the least that the search found where the OPF then failed

    @property
    def cost(self) -> float:
        return self.optimum.cost

    @property
    def cost_without_switching(self) -> float:
        """That of an OPF with the open points as given; NaN unless that holds the limits."""
        return self.start.cost if self.start and self.start.holds_limits else math.nan

    @cached_property
    def prices(self) -> Floats:
        """What one more MW of load would cost at each bus; NaN without supply."""
        solved = self.optimum.solved
        prices = numbers(solved.res_bus.loc[solved.bus.index], "lam_p")
        return np.where(is_supplied(solved), prices, np.nan)

    @cached_property
    def price_digits(self) -> int:
        """The decimals that show four digits of the highest price, in any unit of money."""
        scale = max(np.nanmax(np.abs(self.prices)), 1e-3)
        return max(2, 3 - math.floor(math.log10(scale)))

    @cached_property
    def set_points(self) -> pd.DataFrame:
        """A row for each set point that the OPF was free to choose, or that it has changed."""
        net, columns, rows = self.undispatched, self.optimum.dispatch, []
        for (name, column), value in columns.items():
            if column in ("scaling", "va_degree"):
                continue
            table, given = net[name], numbers(net[name], column)
            is_free = controllable(net, name) & (numbers(table, "in_service") > 0)
            if not column.startswith("vm"):
                is_free &= numbers(table, f"min_{column}") != numbers(table, f"max_{column}")
                given = given * numbers(table, "scaling", 1.0)
                value = value * columns.get((name, "scaling"), 1.0)
            own = np.flatnonzero(is_free | (np.abs(value - given) > SAME_SET_POINT))
            for row, label in zip(own, names(net, name, own), strict=True):
                rows.append((name, table.index[row], label, column, given[row], value[row]))
        found = pd.DataFrame(rows, columns=SET_POINT_COLUMNS)
        return found.sort_values(SET_POINT_COLUMNS[:2], kind="stable", ignore_index=True)

    @property
    def changes_set_points(self) -> bool:
        change = self.set_points["value"] - self.set_points["initial_value"]
        return bool((change.abs() > SAME_SET_POINT).any())


def on_dispatch(dispatch: Dispatch, was_radial: bool) -> Iterator[Finding]:
    yield note("saving", _saving(dispatch, was_radial))
    for column, allowed, elements in dispatch.binding:
        limit = f"{LIMIT_NAMES[column]} of {allowed:g} {unit_of(column)}"
        yield note("binding_limit", f"The {limit} is binding at ", elements, ".")
    if len(held := dispatch.curtailed):
        units = Elements(tuple(zip(held["element_type"], held["element_index"], strict=True)))
        lead = f"To meet the limits, the OPF curtails {held['curtailed_mw'].sum():.4g} MW at "
        yield note("curtailment", lead, units, ", compared with a dispatch by cost alone.")
    if dispatch.changes_set_points:
        yield note(
            "opf",
            "The loss, voltage and loading use the new set points, both before and after "
            "switching.",
        )
        yield note(
            "opf",
            "The set points in the net are not changed, so later studies ignore this dispatch "
            "until you write it into the net.",
        )
    chosen = dict.fromkeys(
        zip(*(dispatch.set_points[one] for one in SET_POINT_COLUMNS[:2]), strict=True)
    )
    net = dispatch.undispatched
    if scaled := Elements(
        tuple(
            (name, int(index))
            for name, index in chosen
            if "scaling" in net[name] and net[name].at[index, "scaling"] != 1
        )
    ):
        lead = "The set points are the powers after scaling. If you write them into the net, also "
        yield note("opf", lead, "set scaling to 1 for ", scaled, ".")
    if (missed := dispatch.missed_cost) < dispatch.cost - CHEAPER * abs(dispatch.cost):
        yield warning(
            "opf",
            f"The search found open points that would cost only {missed:.6g}, but pandapower's OPF "
            "gave no dispatch there that runpp could solve. So they were not used.",
        )
    for words in misread_costs(dispatch.undispatched):
        yield warning("misread_cost", *words)
    yield from _on_confirmation(dispatch)


def _saving(dispatch: Dispatch, was_radial: bool) -> str:
    lead = "With the original open points" if was_radial else "In the nearest radial configuration"
    start = dispatch.start
    if not dispatch.start_was_priced:
        return f"{lead}, the search finds no dispatch that meets the limits."
    if not start:
        return f"{lead}, the OPF does not converge."
    if not start.confirmed.load_flow.converged:
        return f"{lead}, the OPF gives a dispatch at which runpp does not converge."
    lead += f", the OPF costs {start.cost:.6g}"
    if not start.holds_limits:
        return f"{lead}, and runpp finds its dispatch outside the limits."
    if start is dispatch.optimum:
        least = f"{100 * WORTHWHILE:g} %"
        return f"{lead}, and no other open points were found to save more than {least}."
    saving = start.cost - dispatch.cost
    share = f" ({100 * saving / start.cost:.3g} %)" if dispatch.cost > 0 else ""
    return f"{lead}, so the new open points save {saving:.6g}{share}."


def _on_confirmation(dispatch: Dispatch) -> Iterator[Finding]:
    best, net = dispatch.optimum, dispatch.undispatched
    if limits := abridged(best.tightened):
        yield note(
            "opf",
            f"At the OPF's first dispatch, runpp found {limits} broken, so the OPF was run again "
            "with tighter limits.",
        )
    if limits := abridged([*best.broken]):
        yield warning(
            "opf",
            f"runpp finds {limits} broken, and running the OPF with tighter limits did not correct "
            "that.",
        )
    flow = best.confirmed
    apart = np.nanmax(np.abs(flow.net.res_bus["vm_pu"] - best.solved.res_bus["vm_pu"]))
    if apart > SAME_VOLTAGE_PU:
        ignored = " and ".join(ignored_by_opf(net, dispatch.opf_options))
        also = f" The OPF ignores {ignored}." if ignored else ""
        yield note("opf", f"runpp's voltages differ from the OPF's by up to {apart:.2g} p.u.{also}")
    unrated = tuple(
        (name, index)
        for name, index, _, limit, *_ in flow.load_flow.breaches
        if limit == "max_loading_percent" and np.isnan(numbers(net[name].loc[[index]], limit)).all()
    )
    if unrated:
        lead = "The OPF enforces a rating only where max_loading_percent is set. Set it on "
        yield note("opf", lead, Elements(unrated), ".")
