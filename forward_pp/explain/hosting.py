"""What ends a hosting capacity, and what the figure does not cover."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp._words import LIMIT_NAMES, Words, counted, unit_of
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow
from forward_pp.adapter.powers import NewPower
from forward_pp.adapter.switch_currents import switch_rating_ka
from forward_pp.adapter.tables import listed
from forward_pp.explain.findings import Finding, in_its_case, not_checked, note, warning
from forward_pp.flow.problem import Ints

if TYPE_CHECKING:
    from forward_pp.pipeline.answer import Answer
    from forward_pp.pipeline.task import Task

ALREADY_BROKEN = "Even without the new power, "
STILL_BROKEN = "At this row's open points, the net still breaks "
NO_SUPPLY = "the bus has no supply"
NO_RADIAL_CONFIGURATION = (
    "the net has a closed loop or a bus without supply, and even without the new power the search "
    "found no radial configuration that supplies every bus within the limits"
)


class Limit(NamedTuple):
    element_type: str
    element_index: int
    column: str
    allowed: float


def limit_of(grid: Grid, column: str, at: int) -> Limit:
    """Find the element whose limit this is, from its node, its branch or its device."""
    net, nodes = grid.net, grid.nodes
    if column == "in_ka":
        table, row = "switch", grid.switching.row[at]
        allowed = switch_rating_ka(net)[row]
    elif column == "max_loading_percent":
        table, row = grid.branches.table[at], grid.branches.row[at]
        allowed = 100 * grid.branches.limit[at]
    elif column == "max_p_mw":
        is_there = (grid.nodes_of(net.gen["bus"]) == at) & net.gen["slack"].to_numpy(bool)
        table, row, allowed = "gen", is_there.argmax(), nodes.max_supply[at] * net.sn_mva
    else:
        table, row = "bus", np.argmax(nodes.of_bus == at)
        allowed = nodes.band[at, int(column == "max_vm_pu")]
    return Limit(table, int(net[table].index[row]), column, float(allowed))


def binding_limit(mw: float, limit: Limit | None, is_supplied: bool, is_broken: bool) -> str:
    if not is_supplied:
        return NO_SUPPLY
    if limit is None:
        return "none of the net's limits" if mw == math.inf else "the convergence of the power flow"
    text = f"the {LIMIT_NAMES[limit.column]} of {limit.element_type} {limit.element_index}"
    text += f" ({limit.allowed:.5g} {unit_of(limit.column)})"
    return f"{text}, which is broken already" if is_broken else text


def _broken(task: "Task", found: LoadFlow, when: str = "") -> Words:
    broken = found.worst_breaches
    lead = f"{counted(len(broken), 'limit')}{when}. At the worst, "
    return lead, *in_its_case(broken[0], task.cases), "."


def on_broken_limits(task: "Task", lead: str = ALREADY_BROKEN) -> Iterator[Finding]:
    if (before := task.before.provisional.load_flow).breaches:
        yield warning(
            "broken_already",
            *(f"{lead}the net breaks ", *_broken(task, before)),
            " Where a limit is broken already in a load case, the new power is not allowed to "
            "make it worse.",
        )


def on_moved_limits(task: "Task", without: LoadFlow, with_it: LoadFlow) -> Iterator[Finding]:
    """Say what becomes of the broken limits at a row's own open points."""
    yield from on_broken_limits(task, "At the original open points, ")
    for found, when in ((without, " without the new power"), (with_it, " with the new power")):
        if found.breaches:
            yield warning("broken_already", STILL_BROKEN, *_broken(task, found, when))
    holds = all(one.converged and not one.breaches for one in (without, with_it))
    if holds and task.before.provisional.load_flow.breaches:
        words = "This row's open points meet the limits, both with the new power and without it."
        yield note("broken_already", words)


def on_shares(grid: Grid, chosen: Ints, sharing: Ints) -> Iterator[Finding]:
    """Name the chosen rows of net.bus that are left out when the new power is shared."""
    is_left_out = np.isin(np.arange(len(grid.net.bus)), np.setdiff1d(chosen, sharing))
    is_supplied = grid.supplied(grid.switching.initial_states)[grid.nodes.of_bus]
    for own, lacks in ((is_supplied, "load"), (~is_supplied, "supply")):
        if buses := listed(grid.net, "bus", is_left_out & own, len(chosen)):
            lead = "No share of the new power goes to "
            yield note("no_share", lead, buses, f", where the net as given has no {lacks}.")


def on_hosting(task: "Task", connections: Sequence[NewPower]) -> Iterator[Finding]:
    """Say what holds for every row."""
    grid, cases = task.grid, task.cases
    is_generation = any(one.table == "sgen" for one in connections)
    if len(cases) == 1:
        worst = (
            "light load with full generation" if is_generation else "peak load without generation"
        )
        words = (
            f"any other load case, as no profiles were given. The capacity may be lower at {worst}"
        )
        moved = (
            ", and new open points may break limits there"
            if task.options.max_operations != 0
            else ""
        )
        yield not_checked("one_load_case", words + moved)
    if grid.taps:
        step = f"{100 / settings.OUTPUTS_TRIED:g} %"
        words = (
            f"outputs between the levels that were tried, which are {step} of the capacity apart. "
            "Between them, a tap changer may act too late"
        )
        yield not_checked("taps", words)
    if is_generation and grid.fault_levels:
        yield not_checked("fault_levels", "the fault current that the new generation adds")


def on_row(answer: "Answer", differs: bool) -> Iterator[Finding]:
    """Leave out what a reconfiguration says about its aim, and a target about its loops."""
    of_other_studies = ("limits_first", "none_feasible") if answer.search else ("closed_loop",)
    yield from (one for one in answer.remarks if one.kind not in of_other_studies)
    if differs:
        solver = answer.grid.power_flow.solver
        words = (
            f"The search's power flow and {solver} differ, so {solver} itself found this capacity."
        )
        yield warning("solver_mismatch", words)
