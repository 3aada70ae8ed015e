"""The switching moves from a configuration: branch exchanges, closings and openings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp.engines.protocol import Engine, Moves
from forward_pp.flow import tree
from forward_pp.flow.loops import exchanges
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED, DETACHED
from forward_pp.model.topology import Topology


def join(*several: Moves) -> Moves:
    return Moves(*(np.concatenate(parts) for parts in zip(*several, strict=True)))


def closings(branches: Ints) -> Moves:
    return Moves(np.c_[branches, branches], np.full((len(branches), 2), CLOSED, np.int8))


def openings(topology: Topology, opened: Ints, closed: Ints | None = None) -> Moves:
    """Open each branch in the fewest operations, after closing its partner in `closed`."""
    state = topology.open_state[opened]
    if closed is None:
        return Moves(np.c_[opened, opened], np.c_[state, state])
    return Moves(np.c_[closed, opened], np.c_[np.full_like(state, CLOSED), state])


def at_every_end(topology: Topology, engine: Engine, moves: Moves) -> tuple[Moves, Ints]:
    """Repeat each move for each end at which the line can open, where the end matters.

    Also return the index of the original move for each repeat.
    """
    opened = moves.branches[:, 1]
    allowed = (
        np.isfinite(topology.switching.operations[opened, :CLOSED])
        & topology.ends_differ[opened, None]
    )
    is_idle = engine.states[opened] != CLOSED
    allowed[:, DETACHED] &= is_idle & engine.on_violated_feeder[opened] & topology.may_lose_spares
    allowed[np.arange(len(opened)), moves.states[:, 1]] = True
    source, state = np.nonzero(allowed)
    moves = moves.take(source)
    moves.states[:] = np.where(moves.states == CLOSED, CLOSED, state[:, None])
    return moves, source


def end_changes(topology: Topology, engine: Engine, near: Mask) -> Moves:
    """List the moves that shift a line's open point to its other end."""
    is_open = np.flatnonzero(near & topology.free & (engine.states != CLOSED))
    moves, _ = at_every_end(topology, engine, openings(topology, is_open))
    return moves.take(engine.states[moves.branches[:, 1]] != moves.states[:, 1])


class Forecast(NamedTuple):
    """The lossless model's estimate of each move's change in loss."""

    change: Floats
    error_scale: Floats

    @property
    def break_even_error(self) -> Floats:
        """Return the relative model error at which each move would start to save loss."""
        return self.change / np.maximum(self.error_scale, 1e-300)


def branch_exchanges(topology: Topology, closed: Mask, ties: Ints) -> tuple[Moves, Forecast]:
    """List the branch exchanges on these ties' loops, most promising first."""
    found, branch = exchanges(topology.problem, closed, ties), topology.branch
    forecast = Forecast(found.change, found.error_scale)
    order = np.lexsort((found.change, np.maximum(forecast.break_even_error, 0.0)))
    moves = openings(topology, branch[found.edge[order]], branch[found.tie[order]])
    return moves, Forecast(found.change[order], found.error_scale[order])


def reconfiguring(topology: Topology, engine: Engine, near: Mask) -> tuple[Moves, Forecast]:
    """List the nearby moves that keep the net radial and supplied, most promising first."""
    closed = topology.closed(engine.states)
    ties = np.flatnonzero(~closed & near[topology.branch])
    swaps, forecast = branch_exchanges(topology, closed, ties)
    swaps, source = at_every_end(topology, engine, swaps)
    flips = end_changes(topology, engine, near)
    none = np.zeros(len(flips.states))
    return join(flips, swaps), Forecast(*(np.concatenate([none, own[source]]) for own in forecast))


def restoring(topology: Topology, engine: Engine, protected: Mask) -> Moves:
    """List moves that pick up all or part of an unsupplied section, or relieve a violation."""
    problem, branch = topology.problem, topology.branch
    closed = topology.closed(engine.states)
    section = topology.section(engine.states)
    nearer, farther = np.sort(section[problem.ends], axis=1).T

    feeds = np.flatnonzero(~closed & (nearer == 0) & (farther > 0))
    inside = np.flatnonzero(closed & problem.switchable & (farther > 0))
    feed, cut = np.nonzero(farther[feeds, None] == farther[inside])
    moves = [closings(branch[feeds]), openings(topology, branch[inside[cut]], branch[feeds[feed]])]
    if engine.on_violated_feeder.any():
        moves.append(relieving(topology, engine, protected))
    return join(*moves)


def relieving(topology: Topology, engine: Engine, protected: Mask) -> Moves:
    """List load transfers and load shedding on violated feeders. `protected` nodes stay on."""
    problem, branch, near = topology.problem, topology.branch, engine.on_violated_feeder
    closed = topology.closed(engine.states)
    supplied = (topology.section(engine.states)[problem.ends] == 0).all(axis=1)
    supplied &= near[branch] & problem.switchable
    moves = []
    if not protected.all():
        counted = replace(problem, values=protected[:, None].astype(float))
        beyond = tree.flows(counted, closed)[:, 0]
        moves.append(openings(topology, branch[supplied & closed & (beyond == 0)]))
    moves.append(end_changes(topology, engine, near))
    moves.append(branch_exchanges(topology, closed, np.flatnonzero(supplied & ~closed))[0])
    return join(*moves)
