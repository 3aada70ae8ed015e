"""What a net has, or lacks, that a verdict on its limits does not cover."""

from collections.abc import Iterator

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.controllers import active
from forward_pp.adapter.limits import NO_BAND, is_three_phase, voltage_band
from forward_pp.adapter.runpp import runs_control
from forward_pp.adapter.switch_currents import sharing_current, switch_rating_ka
from forward_pp.adapter.tables import end_rows, listed, numbers
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.flow.problem import Mask

POWER_TOLERANCE = 1e-5  # MW or Mvar
POWER_LIMITS = [  # the table, its limit, and the column of the results that this limits
    (name, f"{side}_{result}", result)
    for name, results in (
        ("ext_grid", ("p_mw", "q_mvar")),
        ("gen", ("p_mw", "q_mvar")),
        ("dcline", ("q_from_mvar", "q_to_mvar")),
    )
    for result in results
    for side in ("max", "min")
] + [("dcline", "max_p_mw", "p_from_mw")]


def unchecked(*solved: pandapowerNet) -> Iterator[str]:
    """From the answer's power flows: one, or one for each checked step."""
    net = solved[0]
    yield from _in_any_state(net)
    if is_three_phase(net):
        yield from _beside_the_phases(net)
        return
    for name, limit, result in POWER_LIMITS:
        if (
            len(net[name])
            and limit in net[name]
            and (rows := _beyond(solved, name, limit, result)).any()
        ):
            sources = listed(net, name, rows)
            yield f"power limits, which are not held: {sources} ends beyond its {limit}"


def unchecked_by_engine(given: pandapowerNet) -> Iterator[str]:
    """For an answer that `runpp` has not solved."""
    yield from _in_any_state(given)
    for name in dict.fromkeys(name for name, _, _ in POWER_LIMITS):
        rows = _has_power_limits(given, name) & (numbers(given[name], "in_service") > 0)
        if rows.any():
            yield f"power limits of {listed(given, name, rows)}, which only confirmed rows look at"


def _has_power_limits(net: pandapowerNet, name: str) -> Mask:
    limits = [numbers(net[name], limit) for table, limit, _ in POWER_LIMITS if table == name]
    return np.isfinite(limits).sum(axis=0) > 0


def _in_any_state(net: pandapowerNet) -> Iterator[str]:
    if by_phase := is_three_phase(net):
        vm_pu, i_ka = numbers(net.res_bus_3ph, "vm_a_pu"), numbers(net.res_line_3ph, "i_a_ka")
    else:
        vm_pu, i_ka = numbers(net.res_bus, "vm_pu"), numbers(net.res_line, "i_ka")
    yield from _without_a_band(net, vm_pu > 0)
    if (rows := (i_ka > 0) & ~np.isfinite(numbers(net.line, "max_i_ka"))).any():
        yield f"loading of {listed(net, 'line', rows)}, for lack of max_i_ka"
    if (rows := sharing_current(net)).any():
        yield f"in_ka of {listed(net, 'switch', rows)}, on a closed loop of no impedance"
    if active(net) and not runs_control(net):
        yield "controllers, which were not run: taps and set points stay as given"
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if not by_phase and len(net[name]) and (rows := _unbalanced(net, name)).any():
            yield f"each phase on its own: {listed(net, name, rows)} is unbalanced, and is summed"


def _beside_the_phases(net: pandapowerNet) -> Iterator[str]:
    if (rows := np.isfinite(switch_rating_ka(net))).any():
        yield f"in_ka of {listed(net, 'switch', rows)}, as runpp_3ph gives no switch's current"
    rating_ka = (
        numbers(net.line, "max_i_ka") * numbers(net.line, "df") * numbers(net.line, "parallel")
    )
    if (rows := numbers(net.res_line_3ph, "i_n_ka") > rating_ka).any():
        yield f"the neutral's current, which in {listed(net, 'line', rows)} ends beyond max_i_ka"
    if (rows := _has_power_limits(net, "ext_grid")).any():
        yield f"power limits of {listed(net, 'ext_grid', rows)}"


def _without_a_band(net: pandapowerNet, lit: Mask) -> Iterator[str]:
    busbar, (low, high) = busbars(net), voltage_band(net).T
    # No switching changes a slack's voltage, and one band serves all the buses of a busbar.
    free = lit & ~np.isin(busbar, busbar[slack_rows(net)])
    floorless, roofless = (
        free & ~np.isin(busbar, busbar[has]) for has in (low > NO_BAND[0], high < NO_BAND[1])
    )
    lacking = {"min_vm_pu or max_vm_pu": floorless}
    if (floorless != roofless).any():
        lacking = {"min_vm_pu": floorless, "max_vm_pu": roofless}
    for limits, rows in lacking.items():
        if rows.any():
            where = "any bus" if (rows == free).all() else f"bus {abridged(net.bus.index[rows], 5)}"
            yield f"voltage, as no {limits} is set at {where}"


def _unbalanced(net: pandapowerNet, name: str) -> Mask:
    table = net[name]
    powers = np.array(
        [
            [numbers(table, column.format(phase)) for phase in "abc"]
            for column in ("p_{}_mw", "q_{}_mvar")
        ]
    )
    differ = ~np.isclose(powers, powers[:, :1], atol=0).all(axis=(0, 1))
    return differ & (numbers(table, "in_service") * numbers(table, "scaling") != 0)


def _beyond(solved: tuple[pandapowerNet, ...], name: str, limit: str, result: str) -> Mask:
    table = solved[0][name]
    beyond = np.zeros(len(table), bool)
    for each in solved:
        power = numbers(each[f"res_{name}"], result)
        if name == "dcline":  # its results count as loads, and its limits as generators
            power = np.abs(power) if limit == "max_p_mw" else -power
        excess = (power - numbers(table, limit)) * (1 if limit.startswith("max") else -1)
        lit = numbers(each.res_bus, "vm_pu")[end_rows(each, name)[:, 0]] > 0
        beyond |= lit & (excess > POWER_TOLERANCE)
    if (name, limit) == ("gen", "max_p_mw"):
        beyond &= ~(numbers(table, "slack") > 0)  # that one is held
    return beyond & (numbers(table, "in_service") > 0)
