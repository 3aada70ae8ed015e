"""A radial grid, partly dark, solved by backward and forward sweeps: far cheaper than an engine.

With V at the tail of an arc, and a current J drawn at its head:

    the head's voltage = ratio·V − impedance·J
    the tail's current = charging·V + transfer·J

That is exact for lines and transformers that feed constant powers. Phase shifts are left out, as
they change nothing in a tree. It knows no meshes, controllers or voltage-controlling generators.
"""

import math
from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask, adjacency
from forward_pp.flow.tree import NONE
from forward_pp.model.switching import CLOSED, connected_ends
from forward_pp.model.topology import Topology, terminal_capacity
from forward_pp.runtime.compiled import Records, helper, inner, records

# A feeder's figures. Worth and overload are in typical loads, so that the two can be traded.
SERVED, OVERLOAD, OUTSIDE_BAND, LOSS = range(4)
LOADS_PER_PU = 100.0  # about so many of them move a feeder's voltage by 1 p.u.
COLLAPSED = 0.5  # p.u.


class Radial(NamedTuple):
    arcs: Records  # numbered as in `Adjacency`
    first: Ints
    leaving: Ints
    nodes: Records  # `via` is the arc that feeds each, and NONE for one that is dark
    metrics: Floats  # of the feeder that each node heads; row 0 has their sums
    order: Ints  # scratch


def radial_model(
    topology: Topology, vm_pu: Floats, weighted_load: Floats, protected: Mask
) -> Radial:
    """All dark. The net's nodes that make up the root keep these voltages."""
    problem, branches, switching = topology.problem, topology.branches, topology.switching
    branch, reached, nodes = topology.branch, topology.node > 0, topology.nodes

    def summed(values: np.ndarray) -> np.ndarray:
        total = np.zeros(problem.nodes, values.dtype)
        np.add.at(total, topology.node[reached], values[reached])
        return total

    def by_arc(values: np.ndarray) -> np.ndarray:
        return values[branch].ravel() if values.ndim == 2 else values[branch].repeat(2)

    tail, first, leaving = adjacency(problem)
    back = np.arange(len(tail)) ^ 1
    own, mutual, charging = map(by_arc, (branches.own, branches.mutual, branches.open_ended))
    ratio = -(mutual / own)[back]
    is_tie = switching.initial_states != CLOSED
    when_open = np.where(is_tie, switching.initial_states, switching.open_state)
    demand, weighted_load = summed(nodes.demand - nodes.generation), summed(weighted_load)
    shunt, idle = nodes.shunt.copy(), is_tie.copy()
    idle[branch] = False  # these stay open, and still draw their charging current
    connected = connected_ends(switching.initial_states[idle])
    np.add.at(shunt, branches.ends[idle], branches.open_ended[idle] * connected)
    band = np.tile([-np.inf, np.inf], (problem.nodes, 1))
    np.maximum.at(band[:, 0], topology.node[reached], nodes.band[reached, 0])
    np.minimum.at(band[:, 1], topology.node[reached], nodes.band[reached, 1])
    loads = (weighted_load > 0) & ~protected
    arcs = records(
        len(tail),
        tail=tail,
        head=tail[back],
        source=vm_pu[by_arc(branches.ends)],
        ratio=np.abs(ratio),
        impedance=1 / own[back],
        charging=charging,
        transfer=-mutual / own[back] * ratio / np.abs(ratio),
        idle=charging * (by_arc(when_open) >> (back & 1 ^ 1) & 1),
        capacity=by_arc(terminal_capacity(branches, switching)),
        per_load=1 / _typical(np.abs(demand[loads])),
        switchable=problem.switchable.repeat(2),
        is_tie=by_arc(is_tie),
        operations=by_arc(switching.operations[np.arange(len(is_tie)), when_open])
        + by_arc(switching.operations[:, CLOSED]),
    )
    own_nodes = records(
        problem.nodes,
        demand=demand.conj(),
        shunt=summed(shunt),
        low=band[:, 0],
        high=band[:, 1],
        weighted_load=np.where(protected, 0.0, weighted_load / _typical(weighted_load[loads])),
        protected=protected,
        via=NONE,
        parent=0,
        feeder=0,
        depth=0,
        voltage=1 + 0j,
        admittance=0j,
        drawn=0j,
        fed_worth=0.0,
        feeds_protected=False,
        counted=False,
    )
    metrics, order = np.zeros((problem.nodes, 4)), np.zeros(problem.nodes, np.int64)
    return Radial(arcs, first, leaving, own_nodes, metrics, order)


def _typical(values: Floats) -> float:
    return float(np.median(values)) if values.any() and np.median(values) > 0 else 1.0


@inner
def is_supplied(model: Radial, node: int) -> bool:
    return node == 0 or model.nodes[node].via != NONE


@inner
def overload(model: Radial, arc: int, current: complex) -> float:
    squared, capacity = current.real**2 + current.imag**2, model.arcs[arc].capacity
    if squared <= capacity * capacity:
        return 0.0
    return (math.sqrt(squared) - capacity) * model.arcs[arc].per_load


@helper
def solve_feeder(model: Radial, head: int, sweeps: int) -> int:
    """Renew the figures of the feeder that this node heads, if it does. Gives the nodes swept."""
    via, own, count = model.nodes[head].via, model.metrics[head], 0
    if head == 0:
        return 0
    for figure in range(len(own)):
        model.metrics[0, figure] -= own[figure]
        own[figure] = 0.0
    if via != NONE and model.arcs[via].tail == 0:
        count = _list_feeder(model, head)
        for _ in range(sweeps):
            _sweep_back(model, count, own)
            _sweep_forward(model, count, own)
    for figure in range(len(own)):
        model.metrics[0, figure] += own[figure]
    return count * sweeps


@inner
def _list_feeder(model: Radial, head: int) -> int:
    """Parents first, each with a voltage to start from."""
    nodes, done, count = model.nodes, 0, 1
    model.order[0], nodes[0].voltage = head, model.arcs[nodes[head].via].source
    while done < count:
        index = model.order[done]
        node = nodes[index]
        feeding = model.arcs[node.via]
        node.parent, node.feeder, node.admittance = feeding.tail, head, node.shunt
        node.depth = nodes[node.parent].depth + 1
        node.voltage = feeding.ratio * nodes[node.parent].voltage - feeding.impedance * node.drawn
        _keep_from_collapse(node)
        done += 1
        for position in range(model.first[index], model.first[index + 1]):
            arc = model.leaving[position]
            if nodes[model.arcs[arc].head].via == arc:
                model.order[count] = model.arcs[arc].head
                count += 1
            elif arc ^ 1 != node.via:
                node.admittance += model.arcs[arc].idle
    return count


@inner
def _keep_from_collapse(node: Records) -> bool:
    collapsed = not COLLAPSED < node.voltage.real < 1 / COLLAPSED
    if collapsed:
        node.voltage = COLLAPSED + 0j
    return collapsed


@inner
def _sweep_back(model: Radial, count: int, metrics: Floats) -> None:
    nodes, overloads, demand = model.nodes, 0.0, 0.0
    for position in range(count):
        node = nodes[model.order[position]]
        scale = 1.0 / (node.voltage.real**2 + node.voltage.imag**2)
        node.drawn = (node.demand * scale + node.admittance) * node.voltage
        node.fed_worth, node.feeds_protected = node.weighted_load, node.protected
        demand += node.demand.real
    nodes[0].drawn, nodes[0].fed_worth = 0j, 0.0
    for position in range(count - 1, -1, -1):
        node = nodes[model.order[position]]
        arc, parent = model.arcs[node.via], nodes[node.parent]
        sent = arc.charging * parent.voltage + arc.transfer * node.drawn
        parent.drawn += sent
        parent.fed_worth += node.fed_worth
        parent.feeds_protected |= node.feeds_protected
        overloads += max(overload(model, node.via, sent), overload(model, node.via ^ 1, node.drawn))
    metrics[SERVED], metrics[OVERLOAD] = nodes[0].fed_worth, overloads
    metrics[LOSS] = nodes[0].voltage.real * nodes[0].drawn.real - demand


@inner
def _sweep_forward(model: Radial, count: int, metrics: Floats) -> None:
    outside = 0.0
    for position in range(count):
        node = model.nodes[model.order[position]]
        arc = model.arcs[node.via]
        node.voltage = arc.ratio * model.nodes[node.parent].voltage - arc.impedance * node.drawn
        outside += _keep_from_collapse(node)
        size = math.sqrt(node.voltage.real**2 + node.voltage.imag**2)
        outside += max(node.low - size, size - node.high, 0.0)
    metrics[OUTSIDE_BAND] = outside * LOADS_PER_PU
