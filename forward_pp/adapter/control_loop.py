"""Run pandapower's controllers so that one whose bus or element has no supply does nothing.

pandapower gives such a bus a voltage that is not a number, and many controllers then never settle,
or write that number into the net. Any class may be in use, so this goes by what they do to the net.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, pandapowerNet
from pandapower.control.run_control import ctrl_variables_default, run_control

from forward_pp._errors import ControlError
from forward_pp.adapter.controllers import unsettled
from forward_pp.adapter.tables import BUS_COLUMNS, numbers, rows_named

Tables = dict[str, pd.DataFrame]

BUS_ATTRIBUTES = ("bus", "buses", "bus_idx", "bus_index")  # how controllers' names for a bus end
PLANTS = ("sgen", "asymmetric_sgen", "storage")
IDLE_ROUNDS = 2  # in the first, one controller may only have changed another's set point
SETTLED = 1e-6  # MW, Mvar or steps, as for pandapower's own controllers


def run_controllers(work: pandapowerNet, power_flow: Callable[[pandapowerNet], None]) -> None:
    """Do what `runpp(run_control=True)` does, with this power flow between the control steps."""
    variables, start = ctrl_variables_default(work), _inputs(work)
    variables["run"] = lambda net, **_: power_flow(net)
    levels = [_Level([one for one, _ in level], start) for level in variables["controller_order"]]
    variables["controller_order"] = [[(level, work)] for level in levels]
    try:
        run_control(work, variables)
    except ControllerNotConverged as error:
        moving = [one for level in levels for one in level.moving]
        raise ControlError(unsettled(work, moving)) from error
    if not len(work.res_bus):  # no controller has asked for a power flow
        power_flow(work)


class _Level:
    """The controllers of one level, which pandapower runs as if they were one."""

    def __init__(self, controllers: list[Any], start: Tables) -> None:
        self.controllers, self.start, self.idle_rounds = controllers, start, 0
        self.moving: list[Any] = []  # in the last round

    def initialize_control(self, net: pandapowerNet) -> None:
        for controller in self.controllers:
            controller.initialize_control(net)

    def level_reset(self, net: pandapowerNet) -> None:
        for controller in self.controllers:
            controller.level_reset(net)

    def finalize_control(self, net: pandapowerNet) -> None:
        for controller in self.controllers:
            controller.finalize_control(net)

    def is_converged(self, net: pandapowerNet) -> bool:
        """Make one round of steps, and say whether it was needless."""
        if not _has_unsupplied_parts(net):
            self.moving = [one for one in self.controllers if not _step(one, net)]
            return not self.moving
        before, unsupplied_buses = _inputs(net), net.res_bus.index[net.res_bus["vm_pu"].isna()]
        at_work = [one for one in self.controllers if not _sees_only(one, unsupplied_buses)]
        self.moving = [one for one in at_work if not _step_beside_unsupplied_buses(one, net)]
        has_changed = self._undo_what_is_void(net, before)
        self.idle_rounds = 0 if has_changed else self.idle_rounds + 1
        if self.idle_rounds >= IDLE_ROUNDS:
            self.moving = []
        return not self.moving

    def control_step(self, net: pandapowerNet) -> None:
        """`is_converged` has made the steps."""

    def _undo_what_is_void(self, net: pandapowerNet, before: Tables) -> bool:
        """Undo settings that are NaN or at unsupplied elements. Say whether any others changed."""
        has_changed = False
        for name, old in before.items():
            table, start, is_unsupplied = (
                net[name],
                self.start.get(name, old[:0]),
                _unsupplied(net, name),
            )
            if not table.index.equals(start.index):  # a controller has added or removed rows
                has_changed |= not table.equals(old)
                continue
            is_unsupplied |= _has_tripped(start, name) & _has_tripped(table, name)
            for column in start.columns.intersection(table.columns):
                if table[column].equals(start[column]) and old[column].equals(start[column]):
                    continue
                was = numbers(old, column)
                is_void = np.isfinite(was) & ~np.isfinite(numbers(table, column))
                table[column] = (
                    table[column].mask(is_void, old[column]).mask(is_unsupplied, start[column])
                )
                has_changed |= not np.allclose(
                    numbers(table, column), was, atol=SETTLED, equal_nan=True
                )
        return has_changed


def _step(controller: Any, net: pandapowerNet) -> bool:
    """Let a controller make a step unless it has settled, and say whether it had."""
    if not (settled := bool(controller.is_converged(net))):
        controller.control_step(net)
    return settled


def _step_beside_unsupplied_buses(controller: Any, net: pandapowerNet) -> bool:
    """One that raises on a voltage that is no number is shown 1 p.u. in its place."""
    try:
        return _step(controller, net)
    except Exception:
        results, net.res_bus = net.res_bus, net.res_bus.fillna({"vm_pu": 1.0}).fillna(0.0)
        try:
            return _step(controller, net)
        finally:
            net.res_bus = results


def _sees_only(controller: Any, buses: pd.Index) -> bool:
    """Say whether a controller names the buses that it measures, and all are among these."""
    named = [value for name, value in vars(controller).items() if name.endswith(BUS_ATTRIBUTES)]
    if str(getattr(controller, "input_element", "")) == "res_bus":
        named.append(getattr(controller, "input_element_index", None))
    own = [one for one in map(np.ravel, named) if one.size and one.dtype.kind in "iu"]
    return bool(own) and bool(np.isin(np.concatenate(own), buses).all())


def _inputs(net: pandapowerNet) -> Tables:
    return {name: net[name].copy() for name in BUS_COLUMNS if len(net[name])}


def _has_unsupplied_parts(net: pandapowerNet) -> bool:
    """Say whether the last power flow left anything in service without supply."""
    if not len(vm_pu := numbers(net.res_bus, "vm_pu")):
        return False
    if any(_has_tripped(net[name], name).any() for name in PLANTS):
        return True
    tables = ("bus", *BUS_COLUMNS) if np.isnan(vm_pu).any() else ("trafo", "trafo3w")
    return any(
        (_unsupplied(net, name) & (numbers(net[name], "in_service") > 0)).any()
        for name in tables
        if len(net[name])
    )


def _unsupplied(net: pandapowerNet, name: str) -> np.ndarray:
    """Mask the elements without voltage, except lines and switches, which may bring supply."""
    if name in ("trafo", "trafo3w"):
        results = net[f"res_{name}"].reindex(net[name].index)
        sides = [column.removesuffix("_bus") for column in BUS_COLUMNS[name]]
        voltages = [numbers(results, f"vm_{side}_pu") for side in sides]
    elif name == "bus":
        voltages = [numbers(net.res_bus, "vm_pu")]
    elif name != "switch" and BUS_COLUMNS[name] == ("bus",):
        voltages = [numbers(net.res_bus, "vm_pu")[rows_named(net, name, "bus")]]
    else:
        return np.zeros(len(net[name]), bool)
    return np.logical_and.reduce(np.isnan(voltages))


def _has_tripped(table: pd.DataFrame, name: str) -> np.ndarray:
    """Mask the plants that wait to return after a fault, which have a `scaling` of 0."""
    return (numbers(table, "scaling") == 0) & (name in PLANTS)
