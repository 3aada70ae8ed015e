"""What a planner should be told beside the figures, and the likely cause when nothing solves."""

from collections.abc import Iterator

import numpy as np

from forward_pp._errors import ForwardError, some
from forward_pp.grid.ac.power_flow import PowerFlow
from forward_pp.grid.ac.pricing import DIVERGED, VIOLATION
from forward_pp.grid.adapter import Grid
from forward_pp.grid.checks import BUS_COLUMNS, lines_by_service, numbers
from forward_pp.grid.limits import load_mw
from forward_pp.grid.switching import CLOSED, States
from forward_pp.grid.topology import Topology


def notes_on(grid: Grid, topology: Topology) -> Iterator[str]:
    net, given = grid.net, grid.switching.given
    nearest = topology.nearest_states
    if not grid.given.reading.converged:
        yield "The power flow of the net as given does not converge."
    if loops := int(((given == CLOSED) & (nearest != CLOSED)).sum()):
        yield f"As given, {loops} loop(s) were closed; a meshed net often loses less than a radial."
    if ((given != CLOSED) & (nearest == CLOSED)).any():
        dark = grid.unserved(given)
        yield f"As given, {len(dark)} bus(es) with {dark.load_mw.sum():.4g} MW had no supply."
    if stuck := net.line.index[topology.meshed[grid.branches.of("line")]].tolist():
        yield f"A loop stays closed, as nothing on it may open: line {some(stuck)}."
    if not topology.problem.loops:
        yield f"There is no open point to move: {_why_no_choice(grid)}."
    from_kv, to_kv = (net.bus["vn_kv"].loc[net.line[end]].to_numpy() for end in BUS_COLUMNS["line"])
    if odd := net.line.index[~np.isclose(from_kv, to_kv, rtol=0.1)].tolist():
        yield f"Check vn_kv: the two ends of line {some(odd)} are at different voltage levels."
    if "controller" in net and numbers(net.controller, "in_service").any():
        yield "Controllers were not run: taps and set points stay as given."


def _why_no_choice(grid: Grid) -> str:
    net = grid.net
    spare = net.line.index[~net.line["in_service"].to_numpy(bool) & ~lines_by_service(net)].tolist()
    if spare:
        return (
            f"what is out of service may not switch (line {some(spare)}); "
            'to use a line as a tie, set net.line["switchable"] to True for it'
        )
    if any((numbers(net[table], "switchable") == 0).any() for table in ("switch", "line")):
        return 'no loop has a switch that may operate; set "switchable" to True on one'
    return 'no loop has a switch; add a tie line or a switch, or set net.line["switchable"] to True'


def no_convergence(grid: Grid, states: States, alone: bool) -> ForwardError:
    """The error for a net on which no configuration that was tried has a power flow."""
    loadings = grid.nodes.snapshot
    smaller = loadings._replace(
        demand=loadings.demand / 1000, generation=loadings.generation / 1000
    )
    if alone:
        cause = "FORWARD alone can land far from the best, so try method 'refined'"
    elif grid.given.reading.converged:
        opens = ((grid.switching.given == CLOSED) & (states != CLOSED)).sum()
        closes = ((grid.switching.given != CLOSED) & (states == CLOSED)).sum()
        need = "needs its loops, as a transmission grid does"
        need = need if opens > closes else "cannot carry the buses that are dark"
        cause = f'as given it converges, so it {need}; set "switchable" to False on what must stay'
    elif PowerFlow(grid.circuit, smaller, states).figures[VIOLATION] < DIVERGED:
        total, generated = load_mw(grid.net).sum(), np.abs(numbers(grid.net.sgen, "p_mw")).sum()
        cause = (
            f"its {total:.6g} MW of load and {generated:.6g} MW of static generation are more than "
            "it can carry. Were kW typed as MW, or metres as km?"
        )
    else:
        cause = "check its impedances, voltage levels and set points with pandapower's diagnostic"
    return ForwardError(f"no radial configuration that was tried converges: {cause}")
