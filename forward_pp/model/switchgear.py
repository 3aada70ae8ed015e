"""The breakers that every real grid has, whether the net draws them in bays or not at all."""

from weakref import WeakKeyDictionary

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.network import Branches, Nodes
from forward_pp.model.switching import Lock, Switching
from forward_pp.model.topology import Model

_ASSUMED: WeakKeyDictionary[Model, Mask] = WeakKeyDictionary()  # every outage on a grid asks again


def feeder_heads(grid: Model, closed: Mask) -> Mask:
    """m × 2: the ends at which a feeder leaves a substation, with these couplers closed.

    That is a line's or a regulator's end at a busbar that a slack or a transformer feeds, and the
    end of whatever else leaves a slack's busbar. A regulator on such a busbar feeds one too.
    """
    branches, sources = grid.branches, _sources(grid)
    couplers = branches.is_coupler & (closed | _in_line_bays(grid))
    regulators = branches.is_regulator & branches.usable
    return (
        (_joined(grid, grid.nodes.slack, couplers) & ~branches.is_coupler[:, None])
        | (_joined(grid, sources, couplers) & regulators[:, None])
        | (_joined(grid, sources, couplers | regulators) & (branches.table == "line")[:, None])
    )


def substation_couplers(grid: Model) -> Mask:
    """Mask the couplers whose positions can change the feeder heads."""
    branches = grid.branches
    at_sources = _joined(grid, _sources(grid), branches.is_coupler | branches.is_regulator)
    return branches.is_coupler & at_sources[:, 0] & ~_in_line_bays(grid)


def protected_ends(grid: Model, closed: Mask) -> Mask:
    """Mask the branch ends with a breaker or a fuse. A feeder's head has one, drawn or not."""
    switching, ends = grid.switching, feeder_heads(grid, closed)
    ends[switching.branch[switching.protects], switching.end[switching.protects]] = True
    return ends


def assumed_switches(grid: Model) -> Mask:
    """m × 2: the ends that can be opened even if the net draws no switch there.

    They are the same in every configuration: wherever a feeder could begin, and at the terminals of
    a bare transformer.
    """
    if grid not in _ASSUMED:
        branches = grid.branches
        heads = feeder_heads(grid, branches.is_coupler) & ~grid.nodes.bay[branches.ends]
        at_terminals = bare_transformers(grid)[:, None] & branches.counted  # not at a star point
        _ASSUMED[grid] = heads | at_terminals
    return _ASSUMED[grid]


def bare_transformers(grid: Model) -> Mask:
    """Mask the transformers drawn without switches, which do have some. A regulator has none."""
    branches = grid.branches
    bare = branches.changes_level & branches.usable
    switched = grid.switching.branch[len(bare) :]
    for table in ("trafo", "trafo3w"):
        own = branches.table == table
        bare[own] &= ~np.isin(branches.row[own], branches.row[switched[own[switched]]])
    return bare


def _sources(grid: Model) -> Mask:
    """Mask the slacks, and the nodes that a transformer feeds from a higher level."""
    branches, sources = grid.branches, grid.nodes.slack.copy()
    sources[branches.ends[branches.changes_level & branches.usable, 1]] = True
    return sources


def _in_line_bays(grid: Model) -> Mask:
    """Mask the couplers that lead only to a line, which stays a feeder's head if they open."""
    branches, at_bay = grid.branches, grid.nodes.bay[grid.branches.ends]
    if not at_bay.any():
        return at_bay[:, 0]
    line_ends = branches.ends[at_bay & (branches.table == "line")[:, None]]
    in_bays = _joined(grid, line_ends, branches.is_coupler & at_bay.all(axis=1))
    return branches.is_coupler & in_bays.any(axis=1)


def _joined(grid: Model, nodes: Mask | Ints, by: Mask) -> Mask:
    """Mask the branch ends that are joined to one of these nodes by these branches."""
    busbar = components(len(grid.nodes.slack), grid.branches.ends[by])
    return np.isin(busbar, busbar[nodes])[grid.branches.ends]


def bays(grid: Model) -> Ints:
    """Label the nodes, so that those of one bay share a label."""
    nodes, branches = grid.nodes, grid.branches
    inner = branches.is_coupler & nodes.bay[branches.ends].all(axis=1)
    return components(len(nodes.bay), branches.ends[inner])


def _in_bay(grid: Model, node: int) -> Mask:
    """Mask the devices of the bay that this node is in, if it is in one."""
    nodes, branches = grid.nodes, grid.branches
    if not nodes.bay[node]:
        return np.zeros_like(grid.switching.closed)
    bay = bays(grid)
    in_bay = branches.is_coupler & (bay[branches.ends] == bay[node]).any(axis=1)
    return in_bay[grid.switching.branch]


def has_breaker(grid: Model, node: int) -> bool:
    """Say whether this node is in a bay with a switch that can break current."""
    switching = grid.switching
    return bool((_in_bay(grid, node) & switching.breaks_current & switching.isolates).any())


def switches_at(grid: Model, branch: int, end: int) -> Ints:
    """List those that can break current at this end of a branch or in its bay.

    Breakers come first, and among equals the nearest to the branch does.
    """
    switching, ends = grid.switching, grid.branches.ends
    found = np.flatnonzero((switching.branch == branch) & (switching.cuts == 1 << end))
    reached = ends[branch, end]
    left = np.setdiff1d(np.flatnonzero(_in_bay(grid, reached)), found)
    while (is_next := np.isin(ends[switching.branch[left]], reached).any(axis=1)).any():
        found, reached = np.r_[found, left[is_next]], ends[switching.branch[left[is_next]]]
        left = left[~is_next]
    found = found[switching.breaks_current[found] & switching.isolates[found]]
    return found[np.argsort(~switching.protects[found], kind="stable")]


def one_per_connection(
    nodes: Nodes, branches: Branches, switching: Switching, even_if_charged: bool
) -> Switching:
    """Of the breakers in a line's bays, leave one free, or the search would try each in turn.

    Which of them is open matters only for the line's charging.
    """
    at_bay = nodes.bay[branches.ends]
    if not at_bay.any():
        return switching
    label = components(len(nodes.bay), branches.ends[at_bay.all(axis=1)])
    connection = np.where(at_bay, label[branches.ends], -1).max(axis=1)
    if not even_if_charged:
        connection[np.isin(connection, connection[branches.open_ended.any(axis=1)])] = -1
    connection = connection[switching.branch]
    spare = (connection >= 0) & switching.operable & switching.closed
    first = np.flatnonzero(spare)[np.unique(connection[spare], return_index=True)[1]]
    spare[first] = np.isin(connection[first], connection[~switching.closed])
    return switching.locking(spare, Lock.IN_SERIES)
