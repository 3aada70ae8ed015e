"""What a net has, or lacks, that a verdict on its limits does not cover."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.controllers import active
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import NO_BAND, is_three_phase, mean_vm_pu, voltage_band
from forward_pp.adapter.load_cases import LoadCases
from forward_pp.adapter.powers import POWER_COLUMNS, power_mva
from forward_pp.adapter.switch_currents import (
    pick_up_ka,
    sharing_current,
    switch_ka,
    switch_rating_ka,
)
from forward_pp.adapter.tables import end_rows, listed, numbers
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.explain.findings import Finding, not_checked
from forward_pp.explain.passed_over import passed_over
from forward_pp.flow.problem import Floats, Mask

LIMIT_TOLERANCE = 1e-5  # in the limit's own unit
RATING_MARGIN = 1.001
SET_POWERS = ("sgen", "asymmetric_sgen", "storage", "load")  # which no switching changes
_P_AND_Q = [f"{side}_{power}" for power in ("p_mw", "q_mvar") for side in ("max", "min")]
_TAPS = ["tap_min", "tap_max"]
# The limits that no search holds, by kind and table. Each is named where an answer passes it.
NOT_HELD: dict[str, dict[str, Sequence[str]]] = {
    "power limits": {
        **dict.fromkeys(("ext_grid", "load"), _P_AND_Q),
        **dict.fromkeys(("gen", "sgen", "storage"), (*_P_AND_Q, "sn_mva")),
        "asymmetric_sgen": ["sn_mva", "sn_a_mva", "sn_b_mva", "sn_c_mva"],
        "dcline": [
            *(f"{side}_q_{end}_mvar" for end in ("from", "to") for side in ("max", "min")),
            *("max_p_mw", "min_p_mw"),
        ],
        "impedance": ["sn_mva"],
    },
    "voltage limits": {"gen": ["min_vm_pu", "max_vm_pu"]},
    "position limits": {
        "trafo": [*_TAPS, "tap2_min", "tap2_max"],
        "trafo3w": _TAPS,
        "shunt": ["max_step"],
    },
}
_POSITIONS = {"max_step": "step"} | {
    f"{tap}_{side}": f"{tap}_pos" for tap in ("tap", "tap2") for side in ("min", "max")
}


def unchecked(grid: Grid, solved: Sequence[pandapowerNet]) -> Iterator[Finding]:
    """Go by the answer's power flows: one for each load case that pandapower has solved."""
    net, by_phase = solved[0], bool(grid.phases)
    yield from _in_any_state(grid, net)
    if by_phase:
        neutral_ka = np.max([numbers(one.res_line_3ph, "i_n_ka") for one in solved], axis=0)
        rating_ka = np.prod([numbers(net.line, one) for one in ("max_i_ka", "df", "parallel")], 0)
        if lines := listed(net, "line", neutral_ka > rating_ka):
            lead = "the neutral current, which the search does not limit. In "
            yield not_checked("limit_not_held", lead, lines, " it exceeds max_i_ka")
    for kind, name, limits in _stated_limits(net):
        for limit in limits if not by_phase or _is_input(name, limits) else ():
            if beyond := listed(
                net, name, np.any([_beyond(one, name, limit) for one in solved], 0)
            ):
                lead = f"{kind}, which the search does not enforce. In the result, "
                yield not_checked("limit_not_held", lead, beyond, f" is beyond its {limit}")
    if not by_phase and (switches := listed(net, "switch", np.any([*map(_picks_up, solved)], 0))):
        yield not_checked(
            "limit_not_held",
            *(
                "protection settings, which the search does not enforce. The load current at ",
                switches,
            ),
            " is above its relay's pick-up or its fuse's rating",
        )


def unchecked_by_engine(grid: Grid) -> Iterator[Finding]:
    """Go by the net as given, for an answer that pandapower has not solved."""
    net, sequel = grid.net, ", except in the rows that pandapower has confirmed"
    yield from _in_any_state(grid, net)
    if grid.phases:
        yield not_checked("not_confirmed", f"the neutral current{sequel}")
    for kind, name, limits in _stated_limits(net):
        rows = _has_any(net, name, limits) & (not grid.phases)
        if _is_input(name, limits):
            rows = np.any([_beyond(net, name, limit) for limit in limits], axis=0)
        if elements := listed(net, name, rows):
            yield not_checked("not_confirmed", f"{kind} of ", elements, sequel)
    if not grid.phases and (switches := listed(net, "switch", np.isfinite(pick_up_ka(net)))):
        yield not_checked("not_confirmed", "pick-up currents of ", switches, sequel)


def unchecked_over_time(cases: LoadCases, all_solved: bool) -> Iterator[Finding]:
    """Say what the profiles leave unchecked: stored energy, and limits in unsolved cases."""
    net, varying = cases.net, {each.key[0] for each in cases.series}
    yield from passed_over(net, "profiles") if varying else ()
    for kind, name, limits in _stated_limits(net) if not all_solved else ():
        if name in varying and name in SET_POWERS:
            # Each power's lowest and highest value, in every combination with the other's.
            columns = {}
            for each in filter(lambda each: each.key[0] == name, cases.series):
                ends = cases.clipped(
                    each, np.array([each.values.min(axis=0), each.values.max(axis=0)])
                )
                columns[each.key] = each.column(
                    ends[:, None] if each.key[1][0] == "p" else ends[None]
                )
            corners = power_mva(net, name, columns)
            passed = [_exceeds(net[name], limit, _part(corners, limit)) for limit in limits]
            if elements := listed(net, name, np.any(passed, axis=(0, 1, 2))):
                sequel = ", which the profiles may exceed in load cases that runpp did not solve"
                yield not_checked("not_confirmed", f"{kind} of ", elements, sequel)


def _stated_limits(net: pandapowerNet) -> Iterator[tuple[str, str, list[str]]]:
    for kind, tables in NOT_HELD.items():
        for name, limits in tables.items():
            if stated := [one for one in limits if len(net[name]) and one in net[name]]:
                yield kind, name, stated


def _is_input(name: str, limits: list[str]) -> bool:
    """Say whether these limit what the net gives, and not what a power flow finds."""
    return name in SET_POWERS or limits[0] in _POSITIONS


def _has_any(net: pandapowerNet, name: str, limits: Sequence[str]) -> Mask:
    is_stated = np.isfinite([numbers(net[name], limit) for limit in limits]).sum(axis=0) > 0
    return is_stated & (numbers(net[name], "in_service") > 0)


def _in_any_state(grid: Grid, net: pandapowerNet) -> Iterator[Finding]:
    yield from _without_a_band(net, mean_vm_pu(net) > 0)
    i_ka = numbers(net.res_line_3ph, "i_a_ka") if grid.phases else numbers(net.res_line, "i_ka")
    if lines := listed(net, "line", (i_ka > 0) & ~np.isfinite(numbers(net.line, "max_i_ka"))):
        yield not_checked("no_limit", "loading of ", lines, ", as max_i_ka is not set")
    if switches := listed(net, "switch", sharing_current(net)):
        yield not_checked(
            "no_result",
            "in_ka of ",
            switches,
            ", as the current in a closed loop without impedance is unknown",
        )
    if active(net) and not grid.power_flow.run_control:
        words = "controllers, which were not run: taps and set points keep their values in the net"
        yield not_checked("controllers", words)
    for name in () if grid.phases else ("asymmetric_load", "asymmetric_sgen"):
        if len(net[name]) and (elements := listed(net, name, _unbalanced(net, name))):
            lead = "the individual phases. The power of "
            yield not_checked(
                "phases", lead, elements, " is unbalanced, but was summed over the phases"
            )
    yield from passed_over(net, "power flow")
    if not grid.phases:
        return
    for what, most_ka in (("in_ka", switch_rating_ka(net)), ("pick-up currents", pick_up_ka(net))):
        if switches := listed(net, "switch", np.isfinite(most_ka)):
            sequel = ", as runpp_3ph gives no switch currents"
            yield not_checked("no_result", f"{what} of ", switches, sequel)
    if slacks := listed(net, "ext_grid", _has_any(net, "ext_grid", _P_AND_Q)):
        yield not_checked("no_result", "power limits of ", slacks)


def _without_a_band(net: pandapowerNet, supplied: Mask) -> Iterator[Finding]:
    busbar, (low, high) = busbars(net), voltage_band(net).T
    # No switching changes a slack's voltage, and one band serves all the buses of a busbar.
    free = supplied & ~np.isin(busbar, busbar[slack_rows(net)])
    floorless, roofless = (
        free & ~np.isin(busbar, busbar[has]) for has in (low > NO_BAND[0], high < NO_BAND[1])
    )
    lacking = {"min_vm_pu or max_vm_pu": floorless}
    if (floorless != roofless).any():
        lacking = {"min_vm_pu": floorless, "max_vm_pu": roofless}
    for limits, rows in lacking.items():
        if rows.any():
            where = "any bus" if (rows == free).all() else listed(net, "bus", rows)
            yield not_checked("no_limit", f"voltage, as no {limits} is set at ", where)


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


def _beyond(solved: pandapowerNet, name: str, limit: str) -> Mask:
    table = solved[name]
    if np.isnan(numbers(table, limit)).all():
        return np.zeros(len(table), bool)
    beyond = _exceeds(table, limit, _limited(solved, name, limit))
    if (name, limit) == ("gen", "max_p_mw"):
        beyond &= ~(numbers(table, "slack") > 0)  # that one is held
    return beyond & (mean_vm_pu(solved) > 0)[end_rows(solved, name)[:, 0]]


def _exceeds(table: pd.DataFrame, limit: str, value: Floats) -> Mask:
    allowed = numbers(table, limit)
    if limit.startswith("sn_"):  # converters write 0 for no rating, and round the others
        allowed = np.where(allowed > 0, allowed * RATING_MARGIN, np.nan)
    excess = (value - allowed) * (-1 if "min" in limit else 1)
    return (excess > LIMIT_TOLERANCE) & (numbers(table, "in_service") > 0)


def _limited(solved: pandapowerNet, name: str, limit: str) -> Floats:
    """Return the values to which this limit applies."""
    table, results = solved[name], solved[f"res_{name}"]
    if limit in _POSITIONS:
        return numbers(table, _POSITIONS[limit])
    if name == "asymmetric_sgen" and limit != "sn_mva":
        size = _apparent_mva(table, limit.split("_")[1])
        return size * numbers(table, "scaling")
    if is_three_phase(solved) or len(results) != len(table):
        results = table
    if name == "impedance":
        return np.fmax(_apparent_mva(results, "from"), _apparent_mva(results, "to"))
    if name == "dcline":  # its results count as loads, and its limits as generators
        is_active = limit.endswith("p_mw")
        return np.abs(numbers(results, "p_from_mw")) if is_active else -numbers(results, limit[4:])
    if limit.endswith("pu"):
        return numbers(results, "vm_pu")
    if results is table and name in POWER_COLUMNS:
        return _part(power_mva(solved, name, {}), limit)
    return _part(numbers(results, "p_mw", 0.0) + 1j * numbers(results, "q_mvar", 0.0), limit)


def _apparent_mva(table: pd.DataFrame, where: str) -> Floats:
    return np.hypot(numbers(table, f"p_{where}_mw"), numbers(table, f"q_{where}_mvar"))


def _part(power: np.ndarray, limit: str) -> Floats:
    return {"mw": power.real, "mvar": power.imag, "mva": np.abs(power)}[limit.split("_")[-1]]


def _picks_up(solved: pandapowerNet) -> Mask:
    setting_ka = pick_up_ka(solved)
    return switch_ka(solved, np.isfinite(setting_ka)) > setting_ka
