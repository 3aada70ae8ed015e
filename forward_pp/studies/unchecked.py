"""What a net has, or lacks, that a verdict on its limits does not cover."""

from collections.abc import Iterator

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import some
from forward_pp.flow.problem import Mask
from forward_pp.grid.limits import voltage_band
from forward_pp.grid.switch_currents import sharing_current, switch_rating_ka
from forward_pp.grid.tables import numbers
from forward_pp.grid.ties import busbars, slack_rows

NO_BAND = (0.0, 2.0)  # what pandapower fills in for a bus that is created without one
POWER_TOLERANCE = 1e-5  # MW or Mvar


def unchecked(*solved: pandapowerNet) -> Iterator[str]:
    """From the answer's power flows: one, or one for each checked step."""
    net = solved[0]

    def listed(name: str, rows: Mask) -> str:
        return f"{name} {some(net[name].index[rows].tolist(), 5)}"

    yield from _without_a_band(net)
    carrying = numbers(net.res_line, "i_ka") > 0
    if (rows := carrying & ~np.isfinite(numbers(net.line, "max_i_ka"))).any():
        yield f"loading of {listed('line', rows)}, for lack of max_i_ka"
    if (rows := np.isfinite(switch_rating_ka(net))).any() and (
        rows := rows & sharing_current(net)
    ).any():
        yield f"in_ka of {listed('switch', rows)}, on a closed loop of no impedance"
    if "controller" in net and numbers(net.controller, "in_service").any():
        yield "controllers, which were not run: taps and set points stay as given"
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if len(net[name]) and (rows := _unbalanced(net, name)).any():
            yield f"each phase on its own: {listed(name, rows)} is unbalanced, and is summed"
    for name in ("ext_grid", "gen"):
        for limit in ("max_p_mw", "min_p_mw", "max_q_mvar", "min_q_mvar"):
            if limit in net[name] and (rows := _beyond(solved, name, limit)).any():
                yield f"power limits: {listed(name, rows)} ends beyond its {limit}"


def _without_a_band(net: pandapowerNet) -> Iterator[str]:
    busbar, (low, high) = busbars(net), voltage_band(net).T
    # No switching changes a slack's voltage, and one band serves all the buses of a busbar.
    free = (numbers(net.res_bus, "vm_pu") > 0) & ~np.isin(busbar, busbar[slack_rows(net)])
    floorless, roofless = (
        free & ~np.isin(busbar, busbar[has]) for has in (low > NO_BAND[0], high < NO_BAND[1])
    )
    lacking = {"min_vm_pu or max_vm_pu": floorless}
    if (floorless != roofless).any():
        lacking = {"min_vm_pu": floorless, "max_vm_pu": roofless}
    for limits, rows in lacking.items():
        if rows.any():
            where = (
                "any bus"
                if (rows == free).all()
                else f"bus {some(net.bus.index[rows].tolist(), 5)}"
            )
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


def _beyond(solved: tuple[pandapowerNet, ...], name: str, limit: str) -> Mask:
    table, (side, _, power) = solved[0][name], limit.partition("_")
    beyond = np.zeros(len(table), bool)
    for each in solved:
        excess = numbers(each[f"res_{name}"], power) - numbers(table, limit)
        lit = numbers(each.res_bus, "vm_pu")[each.bus.index.get_indexer(table["bus"])] > 0
        beyond |= lit & ((excess if side == "max" else -excess) > POWER_TOLERANCE)
    if (name, limit) == ("gen", "max_p_mw"):
        beyond &= ~(numbers(table, "slack") > 0)  # that one is held
    return beyond & (numbers(table, "in_service") > 0)
