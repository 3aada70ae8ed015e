"""The moves that lead away from a configuration."""

from dataclasses import replace

import numpy as np

from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.engines.balanced.pricing import Moves
from forward_pp.flow import tree
from forward_pp.flow.loops import exchanges
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED, DETACHED
from forward_pp.model.topology import Topology


def select(moves: Moves, chosen: Ints | Mask) -> Moves:
    return Moves(moves.branches[chosen], moves.states[chosen])


def join(*several: Moves) -> Moves:
    return Moves(*(np.concatenate(parts) for parts in zip(*several, strict=True)))


def touching(flow: PowerFlow, nodes: Mask) -> Mask:
    """The branches with an end at one of these nodes of the circuit."""
    at = nodes[flow.circuit.node]
    return at[0::2] | at[1::2]


def strained(flow: PowerFlow) -> Mask:
    """The branches of the feeders that break a limit."""
    return touching(flow, flow.violated)


def closings(branches: Ints) -> Moves:
    return Moves(np.c_[branches, branches], np.full((len(branches), 2), CLOSED, np.int8))


def openings(topology: Topology, opened: Ints, closed: Ints | None = None) -> Moves:
    """Open each branch with the fewest changes, after closing its partner in `closed`."""
    state = topology.switching.open_state[opened]
    if closed is None:
        return Moves(np.c_[opened, opened], np.c_[state, state])
    return Moves(np.c_[closed, opened], np.c_[np.full_like(state, CLOSED), state])


def at_every_end(topology: Topology, flow: PowerFlow, moves: Moves) -> tuple[Moves, Ints]:
    """Repeat each move for each end at which its opening makes a difference.

    Also returns the move from which each repeat comes.
    """
    opened = moves.branches[:, 1]
    charged = flow.circuit.hanging[2 * opened] != 0
    allowed = np.isfinite(topology.switching.operations[opened, :CLOSED]) & charged[:, None]
    # An idle cable stays energised from one end, unless its charging adds to a violation.
    allowed[:, DETACHED] &= (flow.states[opened] != CLOSED) & strained(flow)[opened]
    allowed[np.arange(len(opened)), moves.states[:, 1]] = True
    source, state = np.nonzero(allowed)
    moves = select(moves, source)
    moves.states[:] = np.where(moves.states == CLOSED, CLOSED, state[:, None])
    return moves, source


def end_changes(topology: Topology, flow: PowerFlow, near: Mask) -> Moves:
    """Leave an open line open, at another end."""
    is_open = np.flatnonzero(near & topology.free & (flow.states != CLOSED))
    moves, _ = at_every_end(topology, flow, openings(topology, is_open))
    return select(moves, flow.states[moves.branches[:, 1]] != moves.states[:, 1])


def branch_exchanges(topology: Topology, hung: tree.Tree, ties: Ints) -> tuple[Moves, Floats]:
    """The exchanges on these ties' loops, likeliest first, with how unlikely each is.

    That figure is the relative error of the lossless model at which the move would break even.
    """
    found = exchanges(topology.problem, hung, ties)
    doubt = found.change / np.maximum(found.stake, 1e-300)
    order = np.lexsort((found.change, np.maximum(doubt, 0.0)))
    branch = topology.branch
    return openings(topology, branch[found.edge[order]], branch[found.tie[order]]), doubt[order]


def reconfiguring(topology: Topology, flow: PowerFlow, near: Mask) -> tuple[Moves, Floats]:
    """Every move near these branches that keeps the net radial and supplied, likeliest first."""
    closed = topology.closed(flow.states)
    ties = np.flatnonzero(~closed & near[topology.branch])
    swaps, doubt = branch_exchanges(topology, tree.hang(topology.problem, closed), ties)
    swaps, source = at_every_end(topology, flow, swaps)
    flips = end_changes(topology, flow, near)
    return join(flips, swaps), np.r_[np.zeros(len(flips.states)), doubt[source]]


def restoring(topology: Topology, flow: PowerFlow, protected: Mask) -> Moves:
    """Pick up a dark section or part of one; where limits break, also move or shed load.

    No move sheds one of the problem's `protected` nodes.
    """
    problem, branch = topology.problem, topology.branch
    closed = topology.closed(flow.states)
    hung = tree.hang(problem, closed)
    section = np.empty(problem.nodes, np.int64)  # 0 is lit
    section[hung.order] = np.cumsum(hung.parent[hung.order] == tree.NONE) - 1
    nearer, farther = np.sort(section[problem.ends], axis=1).T

    feeds = np.flatnonzero(~closed & (nearer == 0) & (farther > 0))
    inside = np.flatnonzero(closed & problem.switchable & (farther > 0))
    feed, cut = np.nonzero(farther[feeds, None] == farther[inside])
    moves = [closings(branch[feeds]), openings(topology, branch[inside[cut]], branch[feeds[feed]])]
    if (near := strained(flow)).any():
        lit = near[branch] & (farther == 0) & problem.switchable
        if not protected.all():
            beyond = tree.flows(replace(problem, values=protected[:, None].astype(float)), closed)[
                :, 0
            ]
            moves.append(openings(topology, branch[lit & closed & (beyond == 0)]))
        moves.append(end_changes(topology, flow, near))
        moves.append(branch_exchanges(topology, hung, np.flatnonzero(lit & ~closed))[0])
    return join(*moves)
