"""What an OPF may set, and those set points as columns that a power flow obeys."""

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import Columns, numbers, rows_named
from forward_pp.flow.problem import Floats, Mask

FLEXIBLE = ("gen", "sgen", "load", "storage")


def controllable(net: pandapowerNet, name: str) -> Mask:
    """Where the column says nothing, pandapower takes a gen as controllable and nothing else."""
    return numbers(net[name], "controllable", float(name == "gen")) > 0


def first_guesses(net: pandapowerNet) -> list[Columns]:
    """Dispatches within the power limits: nearest the net's own, nearest idle, and most supply."""
    guesses: list[Columns] = []
    for aim in ("own", "idle", "supply"):
        columns: dict[tuple[str, str], Any] = {}
        for name in FLEXIBLE:
            if (free := controllable(net, name)).any():
                for column in ("p_mw",) if name == "gen" else ("p_mw", "q_mvar"):
                    power = _guess(net, name, column, aim)
                    columns[name, column] = np.where(free, power, numbers(net[name], column))
                columns[name, "scaling"] = np.where(free, 1.0, numbers(net[name], "scaling"))
        if not any(all(np.array_equal(columns[at], one[at]) for at in one) for one in guesses):
            guesses.append(columns)
    return guesses


def _guess(net: pandapowerNet, name: str, column: str, aim: str) -> Floats:
    table = net[name]
    low, high = numbers(table, f"min_{column}", -np.inf), numbers(table, f"max_{column}", np.inf)
    power = np.zeros(len(table))
    if aim == "own":
        power = numbers(table, column) * numbers(table, "scaling")
    elif aim == "supply" and column == "p_mw":
        power = np.nan_to_num(high if name in ("gen", "sgen") else low, posinf=0.0, neginf=0.0)
    return np.clip(power, low, high)


def dispatch_of(solved: pandapowerNet) -> Columns:
    """Return the set points with which `runpp` repeats this OPF."""
    columns: dict[tuple[str, str], Any] = {}
    supplied = is_supplied(solved)

    def take(name: str, column: str, values: Floats | float, rows: Mask) -> None:
        columns[name, column] = np.where(rows, values, numbers(solved[name], column))

    def at_buses(name: str, terminal: str, result: str) -> Floats:
        return numbers(solved.res_bus.loc[solved[name][terminal]], result)

    for name in FLEXIBLE:
        # The OPF moves fixed generation too: it clips an sgen to its limits and unscales a gen.
        rows = energised(solved, name, supplied) & (
            controllable(solved, name) | (name in ("gen", "sgen"))
        )
        if rows.any():
            take(name, "scaling", 1.0, rows)
            for column in ("p_mw", "vm_pu" if name == "gen" else "q_mvar"):
                take(name, column, numbers(solved[f"res_{name}"], column), rows)
    if (rows := energised(solved, "ext_grid", supplied)).any():
        for column in ("vm_pu", "va_degree"):
            take("ext_grid", column, at_buses("ext_grid", "bus", column), rows)
    if (rows := energised(solved, "dcline", supplied)).any():
        sent, returned = (numbers(solved.res_dcline, f"p_{end}_mw") for end in ("from", "to"))
        take("dcline", "p_mw", np.where(numbers(solved.dcline, "p_mw") > 0, sent, -returned), rows)
        for end in ("from", "to"):
            take("dcline", f"vm_{end}_pu", at_buses("dcline", f"{end}_bus", "vm_pu"), rows)
    return columns


def is_supplied(solved: pandapowerNet) -> Mask:
    return numbers(solved.res_bus.loc[solved.bus.index], "vm_pu") > 0


def energised(net: pandapowerNet, name: str, supplied: Mask) -> Mask:
    """Mask the rows of a table that are in service at supplied buses."""
    rows = numbers(net[name], "in_service") > 0
    for terminal in ("from_bus", "to_bus") if name == "dcline" else ("bus",):
        rows &= supplied[rows_named(net, name, terminal)]
    return rows
