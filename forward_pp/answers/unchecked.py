"""What a net has, or lacks, that a verdict on its limits does not cover."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.controllers import active
from forward_pp.adapter.copies import runs_control
from forward_pp.adapter.generators import power_mva
from forward_pp.adapter.limits import NO_BAND, is_three_phase, voltage_band
from forward_pp.adapter.profiles import Profiles
from forward_pp.adapter.protection import pick_up_ka
from forward_pp.adapter.switch_currents import sharing_current, switch_ka, switch_rating_ka
from forward_pp.adapter.tables import end_rows, listed, numbers
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.answers.passed_over import passed_over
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


def unchecked(*solved: pandapowerNet) -> Iterator[str]:
    """From the answer's power flows: one, or one for each checked step."""
    net = solved[0]
    yield from _in_any_state(net)
    if by_phase := is_three_phase(net):
        yield from _beside_the_phases(net)
    for kind, name, limits in _stated_limits(net):
        for limit in limits if not by_phase or _is_input(name, limits) else ():
            if (rows := np.any([_beyond(each, name, limit) for each in solved], axis=0)).any():
                elements = listed(net, name, rows)
                yield f"{kind}, which are not held: {elements} ends beyond its {limit}"
    if not by_phase and (rows := np.any([*map(_picks_up, solved)], axis=0)).any():
        yield (
            "protection settings, which are not held: the load current at "
            f"{listed(net, 'switch', rows)} is above its relay's pick-up or its fuse's rating"
        )


def unchecked_by_engine(given: pandapowerNet) -> Iterator[str]:
    """For an answer that `runpp` has not solved."""
    yield from _in_any_state(given)
    for kind, name, limits in _stated_limits(given):
        if _is_input(name, limits):
            rows = np.any([_beyond(given, name, limit) for limit in limits], axis=0)
        else:
            rows = _has_any(given, name, limits)
        if rows.any():
            yield f"{kind} of {listed(given, name, rows)}, which only confirmed rows look at"
    if (rows := np.isfinite(pick_up_ka(given))).any():
        elements = listed(given, "switch", rows)
        yield f"pick-up currents of {elements}, which only confirmed rows look at"


def unchecked_over_time(net: pandapowerNet, profiles: Profiles) -> Iterator[str]:
    """What profiles add to either of those."""
    yield from passed_over(net, "profiles")
    for kind, name, limits in _stated_limits(net):
        if any(each.key[0] == name for each in profiles.series) and name in SET_POWERS:
            table = net[name]
            p_mw, q_mvar = (
                profiles.extremes(name, power, numbers(table, power))
                for power in ("p_mw", "q_mvar")
            )
            corners = (p_mw[:, None] + 1j * q_mvar) * numbers(table, "scaling")
            passed = [_exceeds(table, limit, _part(corners, limit)) for limit in limits]
            if (rows := np.any(passed, axis=(0, 1, 2))).any():
                yield (
                    f"{kind} of {listed(net, name, rows)}, which the profiles may exceed in load "
                    "cases that runpp did not solve"
                )


def _stated_limits(net: pandapowerNet) -> Iterator[tuple[str, str, list[str]]]:
    for kind, tables in NOT_HELD.items():
        for name, limits in tables.items():
            if stated := [one for one in limits if len(net[name]) and one in net[name]]:
                yield kind, name, stated


def _is_input(name: str, limits: list[str]) -> bool:
    """Whether these limit what the net gives, and not what a power flow finds."""
    return name in SET_POWERS or limits[0] in _POSITIONS


def _has_any(net: pandapowerNet, name: str, limits: Sequence[str]) -> Mask:
    is_stated = np.isfinite([numbers(net[name], limit) for limit in limits]).sum(axis=0) > 0
    return is_stated & (numbers(net[name], "in_service") > 0)


def _in_any_state(net: pandapowerNet) -> Iterator[str]:
    by_phase = is_three_phase(net)
    i_ka = numbers(net.res_line_3ph, "i_a_ka") if by_phase else numbers(net.res_line, "i_ka")
    yield from _without_a_band(net, _supplied(net))
    if (rows := (i_ka > 0) & ~np.isfinite(numbers(net.line, "max_i_ka"))).any():
        yield f"loading of {listed(net, 'line', rows)}, for lack of max_i_ka"
    if (rows := sharing_current(net)).any():
        yield f"in_ka of {listed(net, 'switch', rows)}, on a closed loop of no impedance"
    if active(net) and not runs_control(net):
        yield "controllers, which were not run: taps and set points stay as given"
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if not by_phase and len(net[name]) and (rows := _unbalanced(net, name)).any():
            yield f"each phase on its own: {listed(net, name, rows)} is unbalanced, and is summed"
    yield from passed_over(net, "power flow")


def _beside_the_phases(net: pandapowerNet) -> Iterator[str]:
    for what, most_ka in (("in_ka", switch_rating_ka(net)), ("pick-up currents", pick_up_ka(net))):
        if (rows := np.isfinite(most_ka)).any():
            yield f"{what} of {listed(net, 'switch', rows)}, as runpp_3ph gives no switch's current"
    rating_ka = (
        numbers(net.line, "max_i_ka") * numbers(net.line, "df") * numbers(net.line, "parallel")
    )
    if (rows := numbers(net.res_line_3ph, "i_n_ka") > rating_ka).any():
        yield f"the neutral's current, which in {listed(net, 'line', rows)} ends beyond max_i_ka"
    if (rows := _has_any(net, "ext_grid", _P_AND_Q)).any():
        yield f"power limits of {listed(net, 'ext_grid', rows)}"


def _without_a_band(net: pandapowerNet, supplied: Mask) -> Iterator[str]:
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


def _beyond(solved: pandapowerNet, name: str, limit: str) -> Mask:
    table = solved[name]
    if np.isnan(numbers(table, limit)).all():
        return np.zeros(len(table), bool)
    beyond = _exceeds(table, limit, _limited(solved, name, limit))
    if (name, limit) == ("gen", "max_p_mw"):
        beyond &= ~(numbers(table, "slack") > 0)  # that one is held
    return beyond & _supplied(solved)[end_rows(solved, name)[:, 0]]


def _exceeds(table: pd.DataFrame, limit: str, value: Floats) -> Mask:
    allowed = numbers(table, limit)
    if limit.startswith("sn_"):  # converters write 0 for no rating, and round the others
        allowed = np.where(allowed > 0, allowed * RATING_MARGIN, np.nan)
    excess = (value - allowed) * (-1 if "min" in limit else 1)
    return (excess > LIMIT_TOLERANCE) & (numbers(table, "in_service") > 0)


def _limited(solved: pandapowerNet, name: str, limit: str) -> Floats:
    """The values on which this is the limit."""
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
    return numbers(results, "vm_pu") if limit.endswith("pu") else _part(power_mva(results), limit)


def _apparent_mva(table: pd.DataFrame, where: str) -> Floats:
    return np.hypot(numbers(table, f"p_{where}_mw"), numbers(table, f"q_{where}_mvar"))


def _part(power: np.ndarray, limit: str) -> Floats:
    return {"mw": power.real, "mvar": power.imag, "mva": np.abs(power)}[limit.split("_")[-1]]


def _supplied(net: pandapowerNet) -> Mask:
    if is_three_phase(net):
        return numbers(net.res_bus_3ph, "vm_a_pu") > 0
    return numbers(net.res_bus, "vm_pu") > 0


def _picks_up(solved: pandapowerNet) -> Mask:
    setting_ka = pick_up_ka(solved)
    return switch_ka(solved, np.isfinite(setting_ka)) > setting_ka
