"""Which devices may switch, and why the others may not. `docs/tables.md` has the rules."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.switch_currents import clears_faults, sharing_current, switch_rating_ka
from forward_pp.adapter.tables import SWITCHED, end_rows, numbers, rows_named, switch_types, texts
from forward_pp.adapter.ties import ties_are_lines
from forward_pp.flow.loops import components, loops_among
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Branches, Nodes
from forward_pp.model.supply import Busbars
from forward_pp.model.switchgear import one_per_connection
from forward_pp.model.switching import AT_FIRST, AT_SECOND, CLOSED, Lock, Switching

HIGH_VOLTAGE_KV = 60.0


def find_switching(net: pandapowerNet, nodes: Nodes, branches: Branches) -> Switching:
    count, lines = len(branches.row), branches.of("line")
    in_service, by_service, stranded = branches.usable.copy(), *np.zeros((2, count), bool)
    for table in ("line", "trafo", "trafo3w", "impedance"):
        own = branches.of(table)
        in_service[own] &= numbers(net[table], "in_service")[branches.row[own]] > 0
    line_choice = np.full(count, np.nan)
    line_choice[lines] = numbers(net.line, "switchable")
    by_service[lines] = ties_are_lines(net) | (line_choice[lines] > 0)
    stranded[lines] = ~(numbers(net.bus, "in_service") > 0)[end_rows(net, "line")].all(axis=1)
    # Where no switching could supply a branch, or it is a switch, its flag is no row of a table.
    flagged = branches.usable & (branches.table != "switch") & (branches.table != "xward")

    placed, cuts = _place_switches(net, branches)
    rows = np.flatnonzero(placed >= 0)
    branch = np.r_[:count, placed[rows]]

    def of_switches(values: np.ndarray, of_flags: object) -> np.ndarray:
        return np.r_[np.broadcast_to(of_flags, count), values[rows]]  # type: ignore[call-overload]

    choice = of_switches(numbers(net.switch, "switchable"), line_choice)
    kinds = switch_types(net)
    disconnector = of_switches(kinds == "DS", False) & ~(choice > 0)
    at_transformer = branches.is_transformer[branch]
    is_device = of_switches(np.ones(len(placed), bool), by_service)
    locks = {
        Lock.BY_USER: (choice == 0) | (line_choice[branch] == 0),
        Lock.NO_SWITCH: ~is_device | (stranded | ~branches.usable)[branch],
        Lock.DISCONNECTOR: disconnector,
        Lock.TRANSFORMER: at_transformer & ~(choice > 0),
    }
    switching = Switching(
        branch_count=count,
        table=of_switches(np.array(["switch"], object).repeat(len(placed)), branches.table),
        row=np.r_[np.where(flagged, branches.row, -1), rows],
        branch=branch,
        cuts=of_switches(cuts, CLOSED),
        closed=of_switches(numbers(net.switch, "closed") > 0, in_service),
        lock=np.select(list(locks.values()), list(locks), Lock.FREE),
        isolates=is_device & branches.usable[branch],
        is_disconnector=of_switches(kinds == "DS", False),
        breaks_current=~disconnector,
        protects=of_switches(clears_faults(net), False),
        rating=of_switches(_ratings(net, nodes), np.inf),
    )
    by_default = ~(choice > 0) & ~(line_choice[branch] > 0)
    mesh = _high_voltage_mesh(nodes, branches, switching)[branch]
    flags = _flags_beside_breakers(nodes, branches, switching)
    switching = switching.locking(flags & by_default, Lock.NO_SWITCH)
    switching = switching.locking(mesh & by_default, Lock.MESH)
    switching = switching.locking(_clashing(nodes, branches, switching)[branch], Lock.SET_POINT)
    return one_per_connection(nodes, branches, switching, even_if_charged=False)


def _place_switches(net: pandapowerNet, branches: Branches) -> tuple[Ints, Ints]:
    """Return each switch's branch, or -1 if it has none, and the end that it cuts."""
    branch, cuts = np.full(len(net.switch), -1), np.full(len(net.switch), AT_FIRST)
    couplers = branches.of("switch")
    branch[branches.row[couplers]] = couplers
    kind = texts(net.switch, "et")
    for et, name in SWITCHED.items():
        rows = np.flatnonzero(kind == et)
        if name == "bus" or not len(rows):
            continue
        element = rows_named(net, "switch", "element", name)[rows]
        terminal = (end_rows(net, name)[element] == end_rows(net, "switch")[rows]).argmax(axis=1)
        winding = terminal * len(net[name]) if name == "trafo3w" else 0
        branch[rows] = branches.of(name)[element + winding]
        cuts[rows] = np.where(terminal == 0, AT_FIRST, AT_SECOND)
    return branch, cuts


def _ratings(net: pandapowerNet, nodes: Nodes) -> Floats:
    rating_ka = np.where(sharing_current(net), np.inf, switch_rating_ka(net))
    base_kv = nodes.base_kv[nodes.of_bus[rows_named(net, "switch", "bus")]]
    return rating_ka * np.sqrt(3) * base_kv / net.sn_mva


def _flags_beside_breakers(nodes: Nodes, branches: Branches, switching: Switching) -> Mask:
    """A line with a breaker in its bay opens there, and does not go out of service."""
    breakers = switching.branch[switching.operable & (switching.table == "switch")]
    has_breaker = np.zeros(len(nodes.bay), bool)
    has_breaker[branches.ends[breakers[branches.table[breakers] == "switch"]]] = True
    in_bay = np.logical_or(*(nodes.bay & has_breaker)[branches.ends].T)
    return in_bay[switching.branch] & (switching.table == "line") & switching.closed


def _high_voltage_mesh(nodes: Nodes, branches: Branches, switching: Switching) -> Mask:
    """Mask the branches on closed loops above 60 kV, in a grid that feeds a lower level."""
    kv, count = nodes.base_kv[branches.ends], len(nodes.slack)
    transforms = branches.is_transformer & branches.usable
    steps_down = transforms & (kv[:, 0] > HIGH_VOLTAGE_KV) & (kv[:, 1] < 0.9 * kv[:, 0])
    high = (switching.initial_states == CLOSED) & (kv.min(axis=1) > HIGH_VOLTAGE_KV)
    if not (steps_down.any() and high.any()):
        return np.zeros(len(kv), bool)
    component = components(count, branches.ends[high])
    feeding = np.isin(component[branches.ends[:, 0]], component[branches.ends[steps_down, 0]])
    return loops_among(high & feeding, count, nodes.rooted(branches.ends))


def _clashing(nodes: Nodes, branches: Branches, switching: Switching) -> Mask:
    """Mask the open couplers that would put a generator on a busbar held at another voltage."""
    clashing = np.zeros(len(branches.row), bool)
    if not (nodes.setpoint[~nodes.slack].any() and branches.ideal.any()):
        return clashing
    busbars = Busbars(nodes, branches, switching.initial_states)
    closable = switching.closable & (switching.initial_states != CLOSED)
    for coupler in np.flatnonzero(branches.ideal & closable).tolist():
        # A bus may move from one slack to another, since the coupler that it leaves opens.
        if not busbars.joins_slacks(coupler):
            clashing[coupler] = busbars.clash(coupler)
            if not clashing[coupler]:
                busbars.fuse(coupler)
    return clashing
