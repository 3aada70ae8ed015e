"""The table of feeders: what each one supplies, and how it fares."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from forward_pp.adapter.failures import customers_by_node
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.jumpers import length_km
from forward_pp.adapter.limits import RATED, loss_mw
from forward_pp.adapter.powers import load_mw
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.flow.problem import Floats, Ints
from forward_pp.flow.tree import NONE
from forward_pp.model.supply import Supply
from forward_pp.model.switching import States, connected_ends

if TYPE_CHECKING:
    from forward_pp.pipeline.answer import Answer
    from forward_pp.pipeline.verify import Outcome

SUMS = ("customers", "load_mw", "length_km")


def feeder_table(answer: "Answer") -> pd.DataFrame:
    """A feeder that one of the two states lacks supplies nothing in it."""
    grid, ends, varies = answer.grid, (answer.before, answer.after), bool(answer.task.cases.series)
    before, after = (_metrics(grid, one.states, one.at_own_powers, varies) for one in ends)
    rows = before.index.union(after.index).to_numpy(np.int64)
    before, after = (one.reindex(rows).fillna(dict.fromkeys(SUMS, 0.0)) for one in (before, after))
    columns = {"name": pd.Series([grid.names("line")[row] for row in rows], rows, object)}
    for name in after:
        columns |= {f"initial_{name}": before[name], name: after[name]}
    table = pd.DataFrame(columns).set_axis(grid.net.line.index[rows].rename("line"))
    table = (
        table.assign(powers="those now in the net, not those of the load cases")
        if varies
        else table
    )
    for name, outcome in zip(("initial_min_ikss_ka", "min_ikss_ka"), ends, strict=True):
        table[name] = _lowest_ka(outcome, rows) if grid.fault_levels else np.nan
    return table


def _lowest_ka(outcome: "Outcome", rows: Ints) -> Floats:
    """Return the lowest fault current on each of the feeders that these lines head."""
    levels, found = outcome.grid.fault_levels, outcome.fault_currents(lowest_too=True)
    assert levels
    weakest = levels.weakest(found)
    by_row = pd.Series(found.lowest[weakest], levels.branches.row[found.head[weakest]])
    return by_row.reindex(rows).to_numpy()


def _feeders_of(grid: Grid, states: States) -> tuple[Ints, Ints]:
    """Return the head of the last feeder on the way to each node, and to each branch; or NONE."""
    branches, supply = grid.branches, Supply(grid.nodes, grid.branches, states)
    heads = supply.feeder_head
    connected = connected_ends(states)
    of_branch = np.where(connected, heads[branches.ends], NONE).max(axis=1)
    of_branch[supply.via[supply.order]] = heads[supply.order]
    return heads, of_branch


def _metrics(grid: Grid, states: States, solved: SolvedNet, varies: bool) -> pd.DataFrame:
    net, branches, (of_node, of_branch) = solved.net, grid.branches, _feeders_of(grid, states)
    (vm_pu, loading), km = grid.voltages_and_loadings(solved), np.zeros(len(of_branch))
    km[branches.of("line")] = length_km(net)
    loss = np.full(len(of_branch), 0.0 if solved.load_flow.converged else np.nan)
    for name in RATED if solved.load_flow.converged else ():
        loss[branches.of(name)[: len(net[name])]] = loss_mw(net, name)
    at_nodes = {
        "customers": customers_by_node(grid),
        "load_mw": load_mw(grid.inputs, grid.nodes, {}) if varies else grid.load_mw,
        "vm_pu": np.where(grid.nodes.is_bus, vm_pu.min(axis=0), np.nan),
    }
    at_branches = {"length_km": km, "loss_mw": loss, "loading": loading}
    nodes = pd.DataFrame(at_nodes).groupby(of_node)
    own = pd.DataFrame(at_branches).groupby(of_branch)
    table = pd.concat(
        [
            nodes[["customers", "load_mw"]].sum(),
            own[["length_km", "loss_mw"]].sum(min_count=1),
            nodes["vm_pu"].min().rename("min_vm_pu"),
            own["loading"].max().rename("max_loading_percent"),
        ],
        axis=1,
    ).drop(NONE, errors="ignore")
    return table.set_axis(branches.row[table.index.to_numpy(np.int64)])
