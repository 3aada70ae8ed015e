"""Voltages to start `runpp` from, where its own start leads nowhere or to the collapsed solution.

A step voltage regulator has a ratio and hardly any impedance. From equal voltages on its two sides,
`runpp` sees an enormous power in it. Our own power flow begins with the voltages at no load, and so
stays on the upper branch of the voltage curve.
"""

import numpy as np
from pandapower.auxiliary import pandapowerNet
from pandapower.results import init_results

from forward_pp.adapter.conversion import convert
from forward_pp.adapter.devices import find_switching
from forward_pp.adapter.tables import numbers
from forward_pp.engines.balanced.circuit import build_circuit
from forward_pp.engines.balanced.engine import BalancedEngine
from forward_pp.model.network import PHASE_TURNS, Complexes
from forward_pp.model.switching import connected_ends

Voltages = dict[tuple[str, str], Complexes]  # by the table, and the part of its columns' names

# `runpp_3ph` stops once the positive sequence fits, so from an exact start it would stop at once.
OFF_THE_SOLUTION = 0.999

# Where `init="results"` reads the voltage of an open end or an inner node: the winding and its end.
_TERMINALS = {
    "line": {"_from": (0, 0), "_to": (0, 1)},
    "trafo": {"_hv": (0, 0), "_lv": (0, 1)},
    "trafo3w": {"_hv": (0, 0), "_internal": (0, 1), "_mv": (1, 1), "_lv": (2, 1)},
    "xward": {"_internal": (0, 1)},
}


def engine_voltages(tried: pandapowerNet) -> Voltages:
    """Solve a net on which `runpp` has been tried. Empty if the engine finds no solution."""
    nodes, branches = convert(tried)
    switching = find_switching(tried, nodes, branches)
    circuit = build_circuit(nodes, branches, switching, [])
    found = BalancedEngine(circuit, nodes.snapshot, switching.initial_states).readings
    if np.isnan(found.loss[0]):
        return {}
    at_ends = found.voltage[0, 0, branches.ends]
    if_open = -branches.mutual / branches.own * at_ends[:, ::-1]
    at_ends = np.where(connected_ends(switching.initial_states), at_ends, if_open)
    voltages = {("bus", ""): found.voltage[0, 0, nodes.of_bus]}
    for name, terminals in _TERMINALS.items():
        if count := len(tried[name]):
            by_winding = at_ends[branches.of(name)].reshape(-1, count, 2)
            for part, (winding, end) in terminals.items():
                voltages[name, part] = by_winding[winding, :, end]
    return voltages


def on_each_phase(balanced: pandapowerNet) -> Voltages:
    """Return the voltages of a balanced power flow, as a start for `runpp_3ph`."""

    def found(name: str, part: str) -> Complexes:
        results = balanced[f"res_{name}"]
        turn: Complexes = np.exp(1j * np.radians(numbers(results, f"va{part}_degree")))
        return turn * numbers(results, f"vm{part}_pu") * OFF_THE_SOLUTION

    at_buses = found("bus", "")
    voltages = {
        (name, end): found(name, end) for name in ("line", "trafo") for end in _TERMINALS[name]
    }
    for phase, turn in zip("abc", PHASE_TURNS, strict=True):
        voltages["bus_3ph", f"_{phase}"] = at_buses * turn
    # pandapower starts the zero sequence from the balanced results.
    return voltages | {("bus", ""): np.zeros_like(at_buses)}


def set_as_results(work: pandapowerNet, voltages: Voltages) -> None:
    """Put the voltages where `init="results"` looks for them."""
    init_results(work)
    if ("bus_3ph", "_a") in voltages:
        init_results(work, "pf_3ph")
    for (name, part), voltage in voltages.items():
        results, voltage = work[f"res_{name}"], np.nan_to_num(voltage)
        results[f"vm{part}_pu"] = np.abs(voltage)
        results[f"va{part}_degree"] = np.degrees(np.angle(voltage))
