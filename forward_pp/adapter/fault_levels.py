"""pandapower's short-circuit calculation: its data checked, its model read, its results judged."""

from collections.abc import Iterator

import numpy as np
from pandapower.auxiliary import pandapowerNet
from pandapower.pypower.idx_brch import BR_R, BR_X, TAP
from pandapower.pypower.idx_bus import BS, GS
from pandapower.pypower.idx_bus_sc import BS_GEN, C_MAX, C_MIN, GS_GEN, K_G
from pandapower.shortcircuit import calc_sc

from forward_pp._errors import RefusalError
from forward_pp._words import abridged
from forward_pp.adapter.checks import amount_errors
from forward_pp.adapter.conversion import close_everything, node_numbers
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.quiet import quietly
from forward_pp.adapter.tables import Columns, listed, names, numbers, rows_named, texts
from forward_pp.adapter.ties import lines_by_service, slack_rows
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.fault_levels import Currents, FaultLevels, FaultNetwork
from forward_pp.model.network import TOLERANCE, Branches, Nodes

FAULTS = {"max": "3ph", "min": "2ph"}
FEW_BUSES = 300  # with more, calc_sc is asked only for those that matter
NEAR_RATING = 0.98
_MACHINES = {
    "gen": ("vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi"),
    "motor": ("vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx", "pn_mech_mw"),
}
_MAY_BE_ZERO = ("rx_max", "rx_min", "rx", "rdss_ohm", "endtemp_degree", "k")


def _converters(net: pandapowerNet) -> Mask:
    return (numbers(net.sgen, "current_source", 1.0) > 0) & (numbers(net.sgen, "in_service") > 0)


def fault_data_errors(net: pandapowerNet) -> Iterator[str]:
    """Name all that `calc_sc` needs and the net lacks. Only a net with lines has a lowest level."""
    on = {
        name: numbers(net[name], "in_service") > 0
        for name in ("ext_grid", "sgen", "dcline", *_MACHINES)
    }
    kind = texts(net.sgen, "generator_type")
    needed = [
        ("ext_grid", on["ext_grid"], ("s_sc_max_mva", "rx_max")),
        ("ext_grid", on["ext_grid"] & bool(len(net.line)), ("s_sc_min_mva", "rx_min")),
        (
            "line",
            (numbers(net.line, "in_service") > 0) | lines_by_service(net),
            ("endtemp_degree",),
        ),
        ("sgen", _converters(net), ("sn_mva", "k")),
        ("sgen", on["sgen"] & (kind == "async"), ("sn_mva", "lrc_pu", "rx")),
        ("sgen", on["sgen"] & (kind == "async_doubly_fed"), ("max_ik_ka", "kappa", "rx")),
        *((name, on[name], columns) for name, columns in _MACHINES.items()),
    ]
    for name, rows, columns in needed:
        for column in columns:
            values = numbers(net[name], column)
            is_given = np.isfinite(values) & (values >= 0 if column in _MAY_BE_ZERO else values > 0)
            if len(lacking := net[name].index[rows & ~is_given]):
                least = "of 0 or more" if column in _MAY_BE_ZERO else "above 0"
                yield (
                    f"{name} {abridged(lacking)}: fault levels need {column}, which must be a "
                    f"number {least}"
                )
    if dclines := listed(net, "dcline", on["dcline"]):
        yield (
            f"{dclines}: calc_sc has no model of a dcline, so fault levels cannot be calculated "
            "while it is in service"
        )
    yield from amount_errors(net, "bus", "max_ikss_ka", None)
    yield from amount_errors(net, "line", "min_ikss_ka", None)


def _calculate(work: pandapowerNet, case: str, buses: Ints) -> Floats:
    """Return `calc_sc`'s current at these rows of net.bus."""
    work.sgen["current_source"] = numbers(work.sgen, "current_source", 1.0) > 0
    work.line["endtemp_degree"] = numbers(work.line, "endtemp_degree", 20.0)  # only if never closed
    work.user_pf_options, index = {}, work.bus.index[buses]
    try:
        with quietly():
            calc_sc(
                work, index.to_numpy(), FAULTS[case], case, inverse_y=len(work.bus) <= FEW_BUSES
            )
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise RefusalError(f"pandapower's calc_sc refuses this net: {cause}") from error
    return numbers(work.res_bus_sc.loc[index], "ikss_ka")


def read_fault_levels(net: pandapowerNet, nodes: Nodes, branches: Branches) -> FaultLevels:
    """Take the impedances from `calc_sc`'s own model, with every switch closed."""
    highest = _network(net, "max", nodes, branches)
    lowest = _network(net, "min", nodes, branches) if len(net.line) else highest
    max_ka, min_ka = np.full(len(nodes.slack), np.inf), np.zeros(len(branches.row))
    rating_ka = numbers(net.bus, "max_ikss_ka", 0.0)
    max_ka[nodes.of_bus] = np.where(rating_ka > 0, rating_ka, np.inf)
    min_ka[branches.of("line")] = numbers(net.line, "min_ikss_ka", 0.0)
    return FaultLevels(nodes, branches, (highest, lowest), max_ka, min_ka)


def _network(net: pandapowerNet, case: str, nodes: Nodes, branches: Branches) -> FaultNetwork:
    is_converter = _converters(net)
    work = working_copy(
        net, {("sgen", "in_service"): (numbers(net.sgen, "in_service") > 0) & ~is_converter}
    )
    close_everything(work)
    _calculate(work, case, slack_rows(net)[:1])
    bus, branch, count = work._ppc["bus"], work._ppc["branch"], len(nodes.slack)
    node = node_numbers(work, work._ppc, nodes, branches)
    machines = np.nan_to_num((bus[:, GS_GEN] + 1j * bus[:, BS_GEN]) * (1 / bus[:, K_G] - 1))
    source, factor, converters = np.zeros(count, complex), np.ones(count), np.zeros(count)
    source[node] = (bus[:, GS] + 1j * bus[:, BS] + machines) / net.sn_mva
    factor[node] = bus[:, C_MAX] if case == "max" else bus[:, C_MIN] * np.sqrt(3) / 2
    if case == "max":
        current = numbers(net.sgen, "sn_mva") * numbers(net.sgen, "k") / net.sn_mva
        at = nodes.of_bus[rows_named(net, "sgen", "bus")]
        np.add.at(converters, at[is_converter], current[is_converter])
    impedance = np.where(branches.ideal, 0.0, branch[:, BR_R] + 1j * branch[:, BR_X])
    ratio = np.where(branch[:, TAP].real > 0, branch[:, TAP].real, 1.0)
    base_ka = net.sn_mva / np.sqrt(3) / nodes.base_kv
    return FaultNetwork(impedance, ratio, source, converters, factor * base_ka, base_ka)


def confirmed_currents(
    net: pandapowerNet, columns: Columns, levels: FaultLevels, estimate: Currents, lowest_too: bool
) -> Currents:
    """Put `calc_sc`'s currents in place of the estimate; in a large net only where it matters."""
    of_bus, found = levels.nodes.of_bus, Currents._make(map(np.copy, estimate))
    is_supplied = estimate.highest > 0
    strained = estimate.highest > NEAR_RATING * levels.max_ka
    strained[np.argmax(estimate.highest * _shown(levels))] = True
    weakest = np.isin(np.arange(len(strained)), levels.weakest(estimate)) & lowest_too
    for case, ka, matters in (("max", found.highest, strained), ("min", found.lowest, weakest)):
        rows = np.flatnonzero(((matters | (len(of_bus) <= FEW_BUSES)) & is_supplied)[of_bus])
        if matters.any() and len(rows):
            ka[of_bus[rows]] = _calculate(working_copy(net, columns), case, rows)
    return found


def _shown(levels: FaultLevels) -> Mask:
    """The highest current is that of the rated buses, or of all if none has a rating."""
    rated = np.isfinite(levels.max_ka)
    return rated if rated.any() else levels.nodes.is_bus


def with_fault_levels(
    load_flow: LoadFlow, net: pandapowerNet, levels: FaultLevels, found: Currents, case: int
) -> LoadFlow:
    """Hold the currents against the limits, and add them to a power flow's results."""
    weakest, of_bus = levels.weakest(found), levels.nodes.of_bus
    heads, breaches = found.head[weakest], []
    at_buses = levels.max_ka[of_bus], found.highest[of_bus]
    on_feeders = levels.min_ka[heads], found.lowest[weakest]
    checks = (
        ("bus", "max_ikss_ka", np.arange(len(of_bus)), *at_buses),
        ("line", "min_ikss_ka", levels.branches.row[heads], *on_feeders),
    )
    for name, limit, rows, allowed, value in checks:
        excess = (value / np.where(allowed > 0, allowed, np.nan) - 1) * (1 if name == "bus" else -1)
        for at in np.flatnonzero(excess > TOLERANCE).tolist():
            index, [label] = int(net[name].index[rows[at]]), names(net, name, rows[[at]])
            figures = allowed[at].item(), value[at].item(), excess[at].item()
            breaches.append(Breach(name, index, label, limit, *figures))
    return load_flow.with_fault_levels(found.highest[_shown(levels)].max(), breaches, case)
