"""The order in which to switch: one loop at a time, with nobody interrupted."""

from typing import NamedTuple

import numpy as np

from forward_pp.flow import tree
from forward_pp.flow.loops import components, exchanges, on_loops
from forward_pp.flow.problem import Ints, Mask
from forward_pp.grid.ac.circuit import Circuit
from forward_pp.grid.ac.moves import closings, select
from forward_pp.grid.ac.power_flow import PowerFlow
from forward_pp.grid.ac.pricing import LOSS, UNSERVED, VIOLATION, VIOLATION_STEP, Moves
from forward_pp.grid.conversion import Loadings
from forward_pp.grid.switching import CLOSED, States
from forward_pp.grid.topology import Topology

COMPARED = 24  # moves at each step
RETREATS = 200  # from steps after which every way on breaks a limit


class _Option(NamedTuple):
    violation: float  # the greater of that with the loop closed and that afterwards
    loss: float
    branches: Ints


def order_branches(
    topology: Topology, circuit: Circuit, loadings: Loadings, target: States
) -> list[int]:
    """The branches that differ from the target, in the order in which to switch them."""
    end = PowerFlow(circuit, loadings, target)
    ends_lit = end.unserved() == 0
    worth = np.zeros(len(topology.node))
    worth[circuit.origin[ends_lit]] = 1.0
    flow = PowerFlow(circuit, loadings, topology.switching.given, worth)
    start = flow.states.copy()
    bearable = max(flow.figures[VIOLATION], end.figures[VIOLATION]) + VIOLATION_STEP

    path: list[list[_Option]] = []  # at each step, the option taken and then those left
    retreats = RETREATS
    while (flow.states != target).any():
        options = _options(topology, flow, target, ends_lit)
        while retreats and not (options and options[0].violation <= bearable):
            if not path:  # no order avoids a violation: take the least at each step
                retreats, options = 0, _options(topology, flow, target, ends_lit)
                break
            taken, *options = path.pop()
            flow.switch(taken.branches, start[taken.branches])
            retreats -= 1
        options = options or _options(topology, flow, target, ends_lit)
        path.append(options)
        flow.switch(options[0].branches, target[options[0].branches])
    return list(dict.fromkeys(int(branch) for step in path for branch in step[0].branches))


def _options(topology: Topology, flow: PowerFlow, target: States, ends_lit: Mask) -> list[_Option]:
    """The next steps that interrupt nobody who ends up supplied, best first."""
    for branches in _candidates(topology, flow, target, ends_lit):
        moves = Moves(branches, target[branches])
        after = flow.price(moves)
        harmless = np.flatnonzero(after[:, UNSERVED] < flow.figures[UNSERVED] + 0.5)[:COMPARED]
        if len(harmless):
            moves, after = select(moves, harmless), after[harmless]
            closes_first = (moves.states[:, 0] & ~flow.states[moves.branches[:, 0]]) > 0
            between = flow.price(closings(moves.branches[:, 0]))[:, VIOLATION] * closes_first
            violation = np.round(np.maximum(between, after[:, VIOLATION]), 7)
            options = map(_Option, violation, after[:, LOSS], moves.branches)
            return sorted(options, key=lambda option: option[:2])
    # Only load that is being shed is left in the way.
    branch = np.flatnonzero(flow.states != target)
    return [_Option(0.0, 0.0, branch[np.argsort(target[branch] == CLOSED)[:1]])]


def _candidates(topology: Topology, flow: PowerFlow, target: States, ends_lit: Mask) -> list[Ints]:
    """Pairs of branches to switch, as lone openings and then as all else; a lone one is doubled."""
    problem, branch = topology.problem, topology.branch
    closed, pending = topology.closed(flow.states), flow.states != target
    opening, closing = pending & (flow.states == CLOSED), pending & (target == CLOSED)
    section = components(problem.nodes, problem.ends[closed])[problem.ends]

    needed = np.zeros(len(target), bool)  # to supply somebody, for now
    needed[branch[closed]] = ~on_loops(problem.nodes, problem.ends[closed])
    needed[branch] &= flow.unserved()[flow.circuit.node[2 * branch]] == 0
    needed &= ends_lit[flow.circuit.node].reshape(-1, 2).all(axis=1)
    spare = np.flatnonzero(opening & ~needed)[: 4 * COMPARED]

    joins = section[:, 0] != section[:, 1]
    ties = np.flatnonzero(closing[branch] & ~joins)[: 4 * COMPARED]
    found = exchanges(problem, tree.hang(problem, closed), ties)
    fits = np.flatnonzero(opening[branch[found.edge]])
    fits = fits[np.argsort(found.change[fits], kind="stable")[:COMPARED]]
    lone = branch[closing[branch] & joins][:COMPARED]
    swaps = np.r_[np.c_[lone, lone], np.c_[branch[found.tie[fits]], branch[found.edge[fits]]]]
    other_ends = np.flatnonzero(pending & ~opening & ~closing)[:COMPARED]
    return [np.c_[spare, spare], swaps, np.c_[other_ends, other_ends]]
