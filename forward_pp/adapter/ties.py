"""How a net draws its switchgear: as line switches, as bus-bus breakers in bays, or not at all."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import BUS_COLUMNS, end_rows, numbers, rows_named, slack_gens, texts
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask


def lines_by_service(net: pandapowerNet) -> Mask:
    """Mask the lines that may be put into or out of service."""
    return numbers(net.line, "switchable", float(ties_are_lines(net))) > 0


def ties_are_lines(net: pandapowerNet) -> bool:
    """Say whether `line.in_service` stands for switches that the net does not draw."""
    kind = texts(net.switch, "et")
    if (kind == "l").any():
        return False
    if not ((kind == "b").any() and len(net.line)):
        return True
    lines, in_service = end_rows(net, "line"), numbers(net.line, "in_service") > 0
    live = numbers(net.bus, "in_service") > 0
    spare = ~in_service & live[lines].all(axis=1) & (numbers(net.line, "switchable") != 0)
    in_bay = np.logical_or(*bay_buses(net)[lines].T)
    mostly_bays = in_bay.mean() > 0.5

    couplers = coupler_rows(net)[kind == "b"]
    closed = numbers(net.switch, "closed")[kind == "b"] > 0
    (loops, fed), (given_loops, _), (bare_loops, bare_fed) = (
        _loops_and_supply(net, lines[in_service | spare], each)
        for each in (couplers, couplers[closed], couplers[:0])
    )
    has_open_point = given_loops < loops
    if spare.any():  # among real open points, a line with a breaker of its own is out for repair
        return not (has_open_point and (mostly_bays or in_bay[spare].all()))
    opens_every_loop = bare_loops == 0 and (loops > 0 or bare_fed < fed)
    return not (has_open_point or mostly_bays or opens_every_loop)


def coupler_rows(net: pandapowerNet) -> Ints:
    """Return each switch's two buses as positions in net.bus, were it a bus-bus switch."""
    return np.c_[rows_named(net, "switch", "bus"), rows_named(net, "switch", "element")]


def fusing(net: pandapowerNet) -> Mask:
    """Mask the closed bus-bus switches of no impedance, whose buses pandapower takes as one."""
    closed = (texts(net.switch, "et") == "b") & (numbers(net.switch, "closed") > 0)
    if closed.any():
        closed &= (numbers(net.bus, "in_service") > 0)[coupler_rows(net)].all(axis=1)
    return closed & ~(numbers(net.switch, "z_ohm") > 0)


def busbars(net: pandapowerNet) -> Ints:
    """Return a label for each bus, shared by those that are fused."""
    return components(len(net.bus), coupler_rows(net)[fusing(net)])


def bay_buses(net: pandapowerNet) -> Mask:
    """Mask the buses that only join a bus-bus switch to one branch, or to one more such switch."""
    count = len(net.bus)
    is_coupler = texts(net.switch, "et") == "b"
    if not is_coupler.any():
        return np.zeros(count, bool)
    couplers = np.bincount(coupler_rows(net)[is_coupler].ravel() % count, minlength=count)
    attached = couplers.copy()
    for name in BUS_COLUMNS.keys() - {"switch"}:
        if len(net[name]):
            weight = 1 if name in ("line", "trafo", "trafo3w", "impedance") else 3
            attached += weight * np.bincount(end_rows(net, name).ravel() % count, minlength=count)
    return (couplers > 0) & (attached == 2)


def slack_rows(net: pandapowerNet) -> Ints:
    """Return the positions in net.bus of the slacks that are in service."""
    rows = np.r_[
        rows_named(net, "ext_grid", "bus")[numbers(net.ext_grid, "in_service") > 0],
        rows_named(net, "gen", "bus")[slack_gens(net)],
    ]
    return rows[np.r_[numbers(net.bus, "in_service") > 0, False][rows]]


def _loops_and_supply(net: pandapowerNet, lines: Ints, couplers: Ints) -> tuple[int, int]:
    """Count the loops with a line on them, and the supplied lines, with these closed."""
    root, slacks = len(net.bus), slack_rows(net)
    others = [couplers, np.c_[slacks, np.full_like(slacks, root)]]
    for name in ("trafo", "trafo3w", "impedance"):
        ends = end_rows(net, name)[numbers(net[name], "in_service") > 0]
        others += [ends[:, [0, far]] for far in range(1, ends.shape[1])]
    without, component = (
        components(root + 1, np.concatenate(ends) % (root + 1))
        for ends in (others, [*others, lines])
    )
    loops = len(lines) - (without.max() - component.max())
    return int(loops), int((component[lines[:, 0]] == component[root]).sum())
