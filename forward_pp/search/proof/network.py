"""The grid as the proof sees it: series impedances, shunts, and the limits of each."""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.loops import components, loops_among
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import TOLERANCE, Complexes, Injections, pi_model
from forward_pp.model.switching import CLOSED, DETACHED, connected_ends
from forward_pp.model.topology import Topology, terminal_capacity

OFF_NOMINAL = 10.0  # more than the ratios of any chain of transformers can multiply a current by


class Network(NamedTuple):
    """Voltages and currents are squared. A shunt is the power that it draws at 1 p.u.

    Each branch has an ideal transformer at its first end, and then its series impedance.
    """

    slack: Mask  # of each node
    demand: Complexes  # cases × nodes
    swing: Floats  # where a case is the mean of several: how far their demands lie from it
    shunt: Complexes
    shunt_load: Floats  # the shunt's active power that is a load, and not a loss
    band: Floats  # cases × nodes × 2; at a slack, both are its set point
    assumes: Mask  # whether any lower, and any upper, limit in that is not the net's own
    ends: Ints  # of each branch
    impedance: Complexes
    ratio: Floats
    charging: Complexes  # branches × 2: the shunt at each end while the branch is closed
    hanging: Complexes  # and while its other end is open
    most_current: Floats  # in the series impedance
    operations: Floats  # branches × 4, for each state; infinite where it is not allowed
    meshed: Mask  # the branches on loops that stay closed
    weight: Floats  # of each load case
    origin: Ints  # the grid's branch that each of these stands for
    node: Ints  # the node that stands for each of the grid's; -1 where nothing can reach it

    @property
    def only_drops(self) -> bool:
        """Whether nothing can raise a voltage above the highest slack's."""
        parts = self.demand[:, ~self.slack], self.shunt, self.impedance, self.charging, self.hanging
        is_passive = all((part.real >= 0).all() and (part.imag >= 0).all() for part in parts)
        return is_passive and bool((self.ratio == 1).all()) and not self.meshed.any()

    @property
    def all_shunts(self) -> float:
        return float(sum(np.abs(part).sum() for part in (self.shunt, self.charging, self.hanging)))

    @property
    def most_loss(self) -> float:
        """More than any configuration inside the limits can lose."""
        in_series = np.abs(self.impedance) @ self.most_current
        return float(2 * (in_series + self.all_shunts * self.band.max()) + TOLERANCE**2)


def closable(topology: Topology) -> Mask:
    return topology.switching.closable & (topology.node[topology.branches.ends[:, 0]] >= 0)


def network_of(
    topology: Topology, injections: Injections, assumed_pu: Floats, swing: Floats | None = None
) -> Network:
    """Fuse the couplers that stay closed, and merge the branches that stay in parallel.

    Nothing is approximated. `assumed_pu` is the band of the nodes for which the net sets none.
    """
    nodes, branches, free = topology.nodes, topology.branches, topology.free
    fixed, reached = closable(topology) & ~free, topology.node >= 0
    node = np.full(len(reached), -1)
    busbar = components(len(node), branches.ends[fixed & branches.ideal])
    node[reached] = np.unique(busbar[reached], return_inverse=True)[1]
    count = node.max() + 1

    def at_nodes(combine: np.ufunc, values: np.ndarray, start: float) -> np.ndarray:
        found = np.full((count, *values.shape[1:]), start, values.dtype)
        combine.at(found, node[reached], values[reached])
        return found

    shunt = nodes.shunt.conj()
    hangs = connected_ends(topology.switching.initial_states) & ~(fixed | free)[:, None]
    shunt_load = at_nodes(np.add, shunt.real * nodes.is_bus, 0.0)
    np.add.at(shunt, branches.ends[hangs], branches.open_ended[hangs].conj())
    slack = at_nodes(np.logical_or, nodes.slack, False)
    band_pu = np.where((nodes.band > 0) & (nodes.band < 2), nodes.band, np.nan)
    own_pu = np.c_[
        at_nodes(np.fmax, band_pu[:, 0], np.nan), at_nodes(np.fmin, band_pu[:, 1], np.nan)
    ]
    low, high = np.where(np.isnan(own_pu), assumed_pu, own_pu).T
    held = at_nodes(np.maximum, injections.setpoint_pu.T * nodes.slack[:, None], 0.0).T
    band = np.where(slack[:, None], held[..., None], np.c_[low - TOLERANCE, high + TOLERANCE])
    demand = at_nodes(np.add, injections.demand.sum(axis=2).T, 0.0).T
    shunt = at_nodes(np.add, shunt, 0.0)

    kept = np.flatnonzero(free | (fixed & ~branches.ideal))
    ends = node[branches.ends[kept]]
    turned = np.where(fixed[kept, None], np.argsort(ends, axis=1, kind="stable"), [0, 1])
    ends = np.take_along_axis(ends, turned, 1)
    mutual = np.take_along_axis(branches.mutual[kept], turned, 1)
    # Transformers that shift the phase differently have no π-model together. They stay a loop.
    shift = np.unique(np.angle(mutual[:, 0] / mutual[:, 1]).round(9), return_inverse=True)[1]
    pair = np.where(fixed[kept], ends @ [count, 1] + shift * count**2, -1 - np.arange(len(kept)))
    _, first, merged = np.unique(pair, return_index=True, return_inverse=True)
    origin, ends = kept[first], ends[first]

    def in_parallel(values: np.ndarray) -> np.ndarray:
        found = np.zeros((len(origin), 2), values.dtype)
        np.add.at(found, merged, np.take_along_axis(values[kept], turned, 1))
        return found

    impedance, ratio, charging = pi_model(*map(in_parallel, (branches.own, branches.mutual)))
    impedance[branches.ideal[origin]] = 0.0
    meshed = loops_among(fixed[origin], count, np.where(slack[ends], slack.argmax(), ends))
    capacity = terminal_capacity(branches, topology.switching) * (1 + 10 * TOLERANCE)
    lowest_pu = band[..., 0].min(axis=0)[node[branches.ends]]
    capacity = in_parallel(capacity / np.where(branches.by_power[:, None], lowest_pu, 1.0))
    capacity += np.abs(charging) * band[..., 1].max(axis=0)[ends]
    network = Network(
        slack=slack,
        demand=demand,
        swing=np.zeros(demand.shape) if swing is None else at_nodes(np.add, swing.T, 0.0).T,
        shunt=shunt,
        shunt_load=shunt_load,
        band=band**2,
        assumes=np.isnan(own_pu[~slack]).any(axis=0),
        ends=ends,
        impedance=impedance,
        ratio=ratio,
        charging=charging,
        hanging=branches.open_ended[origin].conj(),
        most_current=np.minimum(capacity[:, 0] ** 2 / ratio, capacity[:, 1] ** 2),
        operations=_operations(topology)[origin],
        meshed=meshed,
        weight=injections.weight,
        origin=origin,
        node=node,
    )
    if swing is None and network.only_drops:
        network.assumes[1] = False
        network.band[..., 1] = network.band[..., 1].clip(
            max=(held.max(axis=1)[:, None] + TOLERANCE) ** 2
        )
    return network._replace(most_current=_most_current(network, branches.is_transformer[origin]))


def _most_current(network: Network, is_transformer: Mask) -> Floats:
    """Limit each current by what all loads draw, or on a loop, by the voltage across its branch."""
    lowest_pu, highest_pu = np.sqrt([network.band.min(), network.band.max()])
    meshed, demand = network.meshed, np.abs(network.demand) + network.swing
    most = np.sqrt(network.most_current)
    across = (1 + np.sqrt(network.ratio[meshed])) * highest_pu
    most[meshed] = np.minimum(most[meshed], across / np.abs(network.impedance[meshed]))
    drawn = demand.sum(axis=1).max() / lowest_pu + network.all_shunts * highest_pu
    drawn += 2 * most[meshed & is_transformer].sum()  # what circulates through taps has to be fed
    off_nominal = np.exp(min(np.abs(np.log(network.ratio)).sum() / 2, np.log(OFF_NOMINAL)))
    most[~meshed] = np.minimum(most[~meshed], 1.01 * off_nominal * drawn)
    return (most + TOLERANCE**2) ** 2


def _operations(topology: Topology) -> Floats:
    """Allow the states that a search may choose, and only one of those that are alike."""
    switching, states = topology.switching, np.arange(CLOSED + 1)
    allowed = np.repeat(topology.ends_differ[:, None], len(states), axis=1)
    allowed[:, DETACHED] &= ~switching.lost_spares(np.full(len(allowed), DETACHED))
    allowed = (allowed | (states == switching.open_state[:, None])) & topology.free[:, None]
    allowed[:, CLOSED] = True
    return np.where(allowed, switching.operations, np.inf)


def lossless_network(topology: Topology, scale: float) -> Network:
    """The paper's model, with resistances so small by `scale` that every voltage stays 1 p.u."""
    problem = topology.problem
    nodes, edges = problem.nodes, problem.edges
    values = np.pad(problem.values, ((0, 0), (0, problem.values.shape[1] % 2)))
    demand = -(values[:, 0::2] + 1j * values[:, 1::2]).T
    slack, none = np.arange(nodes) == 0, np.zeros((edges, 2), complex)
    demand[:, 0] = 0.0
    band = np.ones((len(demand), nodes, 2)) + np.outer(~slack, [-0.1, 1e-3])
    return Network(
        slack=slack,
        demand=demand,
        swing=np.zeros(demand.shape),
        shunt=np.zeros(nodes, complex),
        shunt_load=np.zeros(nodes),
        band=band,
        assumes=np.ones(2, bool),
        ends=problem.ends,
        impedance=(scale * problem.cost).astype(complex),
        ratio=np.ones(edges),
        charging=none,
        hanging=none,
        most_current=np.full(edges, (2 * np.abs(demand).sum()) ** 2),
        operations=_operations(topology)[topology.branch],
        meshed=np.zeros(edges, bool),
        weight=np.ones(len(demand)),
        origin=topology.branch,
        node=topology.node,
    )
