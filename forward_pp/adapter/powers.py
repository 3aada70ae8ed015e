"""What a net's loads draw and its generators feed in.

Each function takes `columns` in place of the net's own powers. Where those have a row for each load
case, so has the answer.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import Columns, names, numbers, rows_named, texts
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import PHASE_TURNS, Complexes, Generators, Nodes

LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
GENERATORS = ("sgen", "asymmetric_sgen", "gen", "storage")
# The columns that hold each table's power, as P and as Q.
POWER_COLUMNS = {
    **dict.fromkeys(("load", "storage", "sgen"), ("p_mw", "q_mvar")),
    **dict.fromkeys(
        ("asymmetric_load", "asymmetric_sgen"),
        ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"),
    ),
    "gen": ("p_mw",),
}
CURTAILED = {
    "element_type": object,
    "element_index": "int64",
    "name": object,
    **dict.fromkeys(("p_mw", "allowed_mw", "curtailed_mw", "share", "switching_share"), float),
}
OutputFractions = dict[tuple[str, int], float]  # by table and index, for curtailed generators


class NewPower(NamedTuple):
    """Generators or loads that the net does not have yet, at unity power factor."""

    table: str  # "sgen" or "load"
    buses: Ints  # rows of net.bus
    p_mw: Floats

    def times(self, factor: float) -> "NewPower":
        return self._replace(p_mw=self.p_mw * factor)

    @property
    def demand_mw(self) -> Floats:
        return -self.p_mw if self.table == "sgen" else self.p_mw

    def add_to(self, work: pandapowerNet) -> None:
        create = pp.create_sgens if self.table == "sgen" else pp.create_loads
        create(work, work.bus.index[self.buses], self.p_mw)


def _values(net: pandapowerNet, name: str, column: str, columns: Columns) -> Floats:
    return columns[name, column] if (name, column) in columns else numbers(net[name], column, 0.0)


def demand_per_mw(net: pandapowerNet, name: str, column: str, phases: int) -> Complexes:
    """Rows × phases: what 1 MW or Mvar in this column adds to the demand, in per unit."""
    table, own_phase = net[name], column.split("_")[1]
    shares = np.full((len(table), phases), 1 / phases, complex)
    if phases == 3 and own_phase in "abc":
        shares[:] = np.eye(3)["abc".index(own_phase)]
        # Between two phases, a power falls on each of them as it would at balanced voltages.
        part, is_delta = 1 / (1 - PHASE_TURNS[1]), texts(table, "type") == "delta"
        shares[is_delta] = (shares * part + np.roll(shares, 1, axis=1) * (1 - part))[is_delta]
    factor = np.where(numbers(table, "in_service") > 0, numbers(table, "scaling", 1.0), 0.0)
    factor *= (-1 if name.endswith("gen") else 1) / net.sn_mva
    return shares * factor[:, None] * (1j if column.startswith("q") else 1)


def demand_by_phase(net: pandapowerNet, name: str, columns: Columns, phases: int) -> Complexes:
    """Rows × phases: each element's demand in per unit, which is negative for generation."""
    parts = (
        _values(net, name, column, columns)[..., None] * demand_per_mw(net, name, column, phases)
        for column in POWER_COLUMNS[name]
    )
    return reduce(np.add, parts)


def power_mva(net: pandapowerNet, name: str, columns: Columns) -> Complexes:
    """Return each element's scaled power on all phases, with the sign that its table uses."""
    parts = (
        _values(net, name, column, columns) * (1j if column.startswith("q") else 1 + 0j)
        for column in POWER_COLUMNS[name]
    )
    return np.asarray(reduce(np.add, parts) * numbers(net[name], "scaling", 1.0), complex)


def demand_mw(net: pandapowerNet, name: str, columns: Columns) -> Floats:
    """Return the active power that each element of one of the LOADS draws."""
    table = net[name]
    if name == "motor":
        fraction = numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
        power = numbers(table, "pn_mech_mw") * fraction * numbers(table, "scaling", 1.0)
    elif name.endswith("ward"):
        power = numbers(table, "ps_mw", 0.0) + numbers(table, "pz_mw", 0.0)
    else:
        power = power_mva(net, name, columns).real
    return np.maximum(power * numbers(table, "in_service"), 0.0)


def load_mw(
    net: pandapowerNet, nodes: Nodes, columns: Columns, by_priority: bool = False
) -> Floats:
    """Add up the customers' demand at each node. The least `priority` above 0 counts once."""
    cases = np.broadcast_shapes(*(np.shape(values)[:-1] for values in columns.values()))
    total, is_live = np.zeros((*cases, len(nodes.slack))), numbers(net.bus, "in_service")
    priority = numbers(net.load, "priority", 1.0) if by_priority else np.ones(1)
    for name in filter(lambda name: len(net[name]), LOADS):
        buses = rows_named(net, name, "bus")
        weight = (priority if name == "load" else 1.0) / priority[priority > 0].min(initial=1.0)
        power = demand_mw(net, name, columns) * weight * is_live[buses]
        np.add.at(total.T, nodes.of_bus[buses], np.broadcast_to(power, (*cases, len(buses))).T)
    return total


def find_generators(net: pandapowerNet, nodes: Nodes, columns: Columns, cases: int) -> Generators:
    """Find those in service, with their power in each case. A slack is not among them."""
    parts, phases = [], nodes.demand.shape[1]
    for name in GENERATORS:
        table = net[name]
        rows = np.flatnonzero((numbers(table, "in_service") > 0) & ~(numbers(table, "slack") > 0))
        power = np.zeros((cases, len(table), phases), complex)
        if len(rows):
            power -= demand_by_phase(net, name, columns, phases)
        node = nodes.of_bus[rows_named(net, name, "bus")[rows]]
        holds_voltage = ~nodes.slack[node] & (name == "gen")
        power = power[:, rows].swapaxes(0, 1)
        parts.append((np.full(len(rows), name, object), rows, node, power, holds_voltage))
    return Generators(*map(np.concatenate, zip(*parts, strict=True)))


def by_element(net: pandapowerNet, generators: Generators, fractions: Floats) -> OutputFractions:
    held = np.flatnonzero(fractions < 1)
    elements = zip(generators.table[held], generators.row[held], fractions[held], strict=True)
    return {(name, int(net[name].index[row])): float(part) for name, row, part in elements}


def curtailing(net: pandapowerNet, fractions: OutputFractions) -> Columns:
    """Return the columns with which pandapower runs the generators at these output fractions."""
    columns = {}
    for name in dict.fromkeys(name for name, _ in fractions):
        part = np.array([fractions.get((name, index), 1.0) for index in net[name].index])
        columns[name, "scaling"] = numbers(net[name], "scaling", 1.0) * part
        if name == "gen":  # it would hold its voltage even without power
            columns[name, "in_service"] = (numbers(net[name], "in_service") > 0) & (part > 0)
    return columns


def curtailment_table(
    net: pandapowerNet, columns: Columns, in_the_end: OutputFractions, switching: OutputFractions
) -> pd.DataFrame:
    """Build the table of `Result.curtailed`."""
    curtailed, rows = sorted({*in_the_end, *switching}), []
    p_mw = {name: power_mva(net, name, columns).real for name in {name for name, _ in curtailed}}
    for name, index in curtailed:
        last, first = (each.get((name, index), 1.0) for each in (in_the_end, switching))
        row = net[name].index.get_loc(index)
        powers = p_mw[name][row], p_mw[name][row] * last + 0.0, abs(p_mw[name][row]) * (1 - last)
        rows.append((name, index, *names(net, name, np.array([row])), *powers, last, first))
    return pd.DataFrame(rows, columns=list(CURTAILED)).astype(CURTAILED)
