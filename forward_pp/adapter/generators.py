"""A net's generators and storage, and its columns with some of them held back."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.copies import Columns
from forward_pp.adapter.tables import names, numbers, rows_named
from forward_pp.flow.problem import Floats
from forward_pp.model.generators import Generators
from forward_pp.model.network import Complexes, Nodes

Shares = dict[tuple[str, int], float]  # of their power, for the elements that are held back
TABLES = {"sgen": 1, "asymmetric_sgen": 1, "gen": 1, "storage": -1}  # with the sign of a feed-in
CURTAILED = {
    "element_type": object,
    "element_index": "int64",
    "name": object,
    **dict.fromkeys(("p_mw", "allowed_mw", "curtailed_mw", "share", "switching_share"), float),
}


def find_generators(net: pandapowerNet, nodes: Nodes, idle_too: bool = False) -> Generators:
    """Those in service that run. A slack is not among them: it is the supply."""
    parts = []
    for name, sign in TABLES.items():
        table = net[name]
        holds, power = np.full(len(table), name == "gen"), sign * power_mva(table) / net.sn_mva
        runs = (numbers(table, "in_service") > 0) & ~(numbers(table, "slack") > 0)
        rows = np.flatnonzero(runs & (holds | (power != 0) | idle_too))
        node = nodes.of_bus[rows_named(net, name, "bus")[rows]]
        parts.append((np.full(len(rows), name, object), rows, node, power[rows], holds[rows]))
    return Generators(*map(np.concatenate, zip(*parts, strict=True)))


def shares_by_element(net: pandapowerNet, generators: Generators, shares: Floats) -> Shares:
    held = np.flatnonzero(shares < 1)
    elements = zip(generators.table[held], generators.row[held], shares[held], strict=True)
    return {(name, int(net[name].index[row])): float(share) for name, row, share in elements}


def held_back(net: pandapowerNet, shares: Shares) -> Columns:
    columns = {}
    for name in dict.fromkeys(name for name, _ in shares):
        share = np.array([shares.get((name, index), 1.0) for index in net[name].index])
        columns[name, "scaling"] = numbers(net[name], "scaling", 1.0) * share
        if name == "gen":  # which would hold its voltage even without power
            columns[name, "in_service"] = (numbers(net[name], "in_service") > 0) & (share > 0)
    return columns


def curtailment(net: pandapowerNet, in_the_end: Shares, while_switching: Shares) -> pd.DataFrame:
    """The table of `Result.curtailed`."""
    rows = []
    for name, index in sorted({*in_the_end, *while_switching}):
        shares = [each.get((name, index), 1.0) for each in (in_the_end, while_switching)]
        row = np.array([net[name].index.get_loc(index)])
        p_mw = power_mva(net[name].iloc[row])[0].real
        powers = p_mw, p_mw * shares[0] + 0.0, abs(p_mw) * (1 - shares[0])
        rows.append((name, index, *names(net, name, row), *powers, *shares))
    return pd.DataFrame(rows, columns=list(CURTAILED)).astype(CURTAILED)


def power_mva(table: pd.DataFrame) -> Complexes:
    p_mw, q_mvar = (
        np.sum([numbers(table, column.format(phase), 0.0) for phase in ("", "_a", "_b", "_c")], 0)
        for column in ("p{}_mw", "q{}_mvar")
    )
    return (p_mw + 1j * q_mvar) * numbers(table, "scaling", 1.0)
