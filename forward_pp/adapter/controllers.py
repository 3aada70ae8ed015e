"""pandapower's controllers: the tap controllers that the engine follows, and all others."""

from collections.abc import Iterator
from traceback import walk_tb
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.trafo_control import TrafoController

from forward_pp._words import abridged
from forward_pp.adapter.tables import numbers
from forward_pp.model.network import Branches, Nodes, TapChanger
from forward_pp.model.switching import AT_FIRST, AT_SECOND, States

_BY_RATIO = ("Ratio", "Symmetrical")
_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def active(net: pandapowerNet) -> dict[int, Any]:
    """Return the controllers in service, by their index."""
    if not len(net.get("controller", ())):
        return {}
    return net.controller["object"][numbers(net.controller, "in_service") > 0].to_dict()


def label(index: int, controller: Any) -> str:
    kind = f"controller {index} ({type(controller).__name__})"
    if isinstance(controller, TrafoController):
        return f"{kind} of {controller.element} {abridged(_elements(controller))}"
    return kind


def tap_errors(net: pandapowerNet) -> Iterator[str]:
    """Name the taps that a controller would move to no effect."""
    for index, controller in active(net).items():
        for element in _elements(controller) if isinstance(controller, TrafoController) else ():
            where = f"{controller.element} {element}"
            if element not in net[controller.element].index:
                yield f"controller {index}: it controls {where}, which is not in the net"
                continue
            unit = net[controller.element].loc[element]
            if not unit["in_service"] or _is_set(unit, "tap_dependency_table"):
                continue
            if _changer_type(unit) not in (*_BY_RATIO, "Ideal"):
                yield (
                    f"{where}: controller {index} moves its tap, but that has no effect without a "
                    'tap_changer_type of "Ratio", "Symmetrical" or "Ideal". Set it, usually to '
                    '"Ratio", or take the controller out of service'
                )
            elif _changer_type(unit) in _BY_RATIO and not abs(unit["tap_step_percent"]) > 0:
                yield (
                    f"{where}: controller {index} moves its tap, but the transformer has no "
                    "tap_step_percent"
                )
            needed = unit.reindex(["tap_pos", "tap_neutral"])
            if missing := needed.index[needed.isna()].tolist():
                yield f"{where}: controller {index} moves its tap, but {abridged(missing)} is empty"


def unsettled(tried: pandapowerNet, moving: list[Any]) -> str:
    """Word the error for controllers that were still moving when pandapower gave up."""
    restless = {index: one for index, one in active(tried).items() if id(one) in map(id, moving)}
    labels = [label(*each) for each in (restless or active(tried)).items()]
    message = f"{abridged(labels)} does not settle in runpp(run_control=True)"
    for controller in restless.values():
        if isinstance(controller, DiscreteTapControl):
            band = np.abs(np.subtract(controller.vm_upper_pu, controller.vm_lower_pu))
            if np.any(band < np.abs(controller.tap_step_percent) / 100):
                return (
                    f"{message}: its dead band is narrower than one tap step. Widen the band "
                    "between vm_lower_pu and vm_upper_pu"
                )
    return message


def culprit(tried: pandapowerNet, error: Exception) -> str:
    """Return the controller in whose code this error arose; empty if it was in none."""
    owners = {id(frame.f_locals.get("self")) for frame, _ in walk_tb(error.__traceback__)}
    return next((label(*each) for each in active(tried).items() if id(each[1]) in owners), "")


def find_taps(
    inputs: pandapowerNet, solved: pandapowerNet, nodes: Nodes, branches: Branches, given: States
) -> tuple[list[TapChanger], list[str]]:
    """Return the taps that the engine follows, and the labels of the controllers that it cannot."""
    taps: dict[int, TapChanger] = {}
    others, controllers = [], active(solved)
    for index, controller in controllers.items():
        level, own = solved.controller["level"][index], []
        if type(controller) in (DiscreteTapControl, ContinuousTapControl) and np.ndim(level) == 0:
            own = [*_taps_of(controller, level, inputs, solved, nodes, branches)]
            if all(tap and tap.terminal not in taps for tap in own):
                taps |= {tap.terminal: tap for tap in own if tap}
                # An idle transformer's tap follows a bus that the engine solves apart from it.
                if any(
                    given[terminal // 2] in (AT_FIRST, AT_SECOND)
                    for terminal, *_ in filter(None, own)
                ):
                    others.append(
                        f"{label(index, controller)} while that transformer is switched out"
                    )
                continue
        others.append(label(index, controller))
    levels = sorted({tap.level for tap in taps.values()})
    numbered = [tap._replace(level=levels.index(tap.level)) for tap in taps.values()]
    return sorted(numbered, key=lambda tap: tap.level), others


def _taps_of(
    controller: Any,
    level: Any,
    inputs: pandapowerNet,
    solved: pandapowerNet,
    nodes: Nodes,
    branches: Branches,
) -> Iterator[TapChanger | None]:
    """Yield a controller's tap changers, and None for any that the engine cannot model."""
    name, elements = controller.element, _elements(controller)
    table, continuous = solved[name], isinstance(controller, ContinuousTapControl)

    def setting(attribute: str, position: int) -> float:
        return float(np.broadcast_to(getattr(controller, attribute), len(elements))[position])

    for position, element in enumerate(elements):
        unit, row = table.loc[element], table.index.get_loc(element)
        node = nodes.of_bus[solved.bus.index.get_loc(unit[f"{controller.side}_bus"])]
        if not unit["in_service"] or nodes.slack[node]:
            continue
        special = _is_set(unit, "tap_dependency_table") or _is_set(unit, "tap_at_star_point")
        special |= continuous and len(elements) > 1  # its taps all move until the last settles
        if special or _changer_type(unit) not in _BY_RATIO:
            yield None
            continue
        winding = _WINDINGS[name].index(unit["tap_side"])
        branch = branches.of(name)[row + (winding * len(table) if name == "trafo3w" else 0)]
        angle = np.radians(numbers(table, "tap_step_degree", 0.0)[row])
        gain = setting("tap_side_coeff", position) * setting("tap_sign", position)
        band = ["vm_set_pu"] * 2 if continuous else ["vm_lower_pu", "vm_upper_pu"]
        bounded = not continuous or controller.check_tap_bounds
        if continuous:
            gain *= 100 / unit["tap_step_percent"] / setting("t_nom", position)
        yield TapChanger(
            terminal=2 * branch + (winding > 0),
            node=node,
            step=unit["tap_step_percent"] / 100 * np.exp(1j * angle),
            neutral=unit["tap_neutral"],
            minimum=unit["tap_min"] if bounded else -np.inf,
            maximum=unit["tap_max"] if bounded else np.inf,
            start=inputs[name]["tap_pos"][element],
            position=unit["tap_pos"],
            continuous=continuous,
            low=setting(band[0], position),
            high=setting(band[1], position),
            gain=gain,
            tolerance=setting("tol", position),
            level=level,
        )


def _elements(controller: Any) -> list[int]:
    return np.atleast_1d(controller.element_index).tolist()


def _is_set(unit: pd.Series, flag: str) -> bool:
    return bool(pd.notna(unit.get(flag)) and unit[flag])


def _changer_type(unit: pd.Series) -> object:
    if "tap_changer_type" not in unit and "tap_phase_shifter" in unit:  # a net from before 3.0
        return "Ideal" if _is_set(unit, "tap_phase_shifter") else "Ratio"
    return unit["tap_changer_type"] if pd.notna(unit.get("tap_changer_type")) else None
