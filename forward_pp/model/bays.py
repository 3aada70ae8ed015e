"""Bays: the nodes that only join a bus-bus switch to a branch, or to one more such switch."""

import numpy as np

from forward_pp.flow.loops import components
from forward_pp.model.network import Branches, Nodes
from forward_pp.model.switching import Lock, Switching


def has_breaker(nodes: Nodes, branches: Branches, switching: Switching, node: int) -> bool:
    """Whether this node is in a bay with a switch that can break current."""
    if not nodes.bay[node]:
        return False
    inner = branches.is_coupler & nodes.bay[branches.ends].all(axis=1)
    bay = components(len(nodes.bay), branches.ends[inner])
    in_bay = branches.is_coupler & (bay[branches.ends] == bay[node]).any(axis=1)
    return bool((in_bay[switching.branch] & switching.breaks_current & switching.isolates).any())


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
