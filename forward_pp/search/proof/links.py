"""Reduce a network to junctions and the links between them, island by island.

Laterals fold into the nodes that they hang from. What is left is chains of sections between
junctions. Each chain is a link, whose options are to be closed, or to be open in one place.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.laplacian import elimination
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask, Problem, adjacency
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.compiled import Records, inner, records
from forward_pp.search.proof.equivalents import equivalents, fold_laterals, fold_stubs
from forward_pp.search.proof.network import Network

LONGEST_LINK = 48  # in sections; the work of setting a link up is the square of its length
MOST_ISLANDS = 64  # more are bundled, since each takes a millisecond to set up


class Links(NamedTuple):
    """One island. Its nodes are the junctions in the order of elimination, the slacks, the rest."""

    link: Records  # its two junctions, and its ranges of sections and of options
    section: Records  # twice each: from the link's first end, and from its second
    load: Records  # cases × nodes, as equivalents
    stub: Records  # cases × options × 2: what each end of an open link draws
    operations: Floats  # of each option. A link's first option is to be closed
    shunt_load: Floats  # of each junction, as in `Network`
    weight: Floats
    demand: float  # the active power of its loads, which is no loss
    first_slack: int
    first_link: Ints  # junction i's link ends are link_ends[first_link[i]:first_link[i + 1]]
    link_ends: Ints
    first_fill: Ints  # the same for the later neighbours of each junction when it is eliminated
    fill: Ints


@inner
def junctions_of(link: Records, side: int) -> tuple[int, int]:
    """Return a link's near and far junction, as this end of it sees them."""
    return (link.other, link.one) if side else (link.one, link.other)


@inner
def section_at(link: Records, side: int, step: int) -> int:
    """Return the section that lies so many steps from one end of a link, as that end sees it."""
    return 2 * (link.stop - step) - 1 if side else 2 * (link.start + step)


class Island(NamedTuple):
    links: Links
    branches: Ints  # the grid's branches on its links
    opened: Ints  # for each option, which of these it opens
    state: States  # and the state in which it leaves that one


class Reduction(NamedTuple):
    islands: list[Island]
    island: Ints  # of each of the network's nodes
    operations: float  # that the laterals take


def reduced(network: Network, voltage: Floats, as_one: bool) -> Reduction:
    """Reduce the network, with equivalents that are exact at these squared voltages.

    Each branch at a slack gets a copy of it, so that what only a slack joins falls apart.
    """
    count, near = len(network.slack), network.ends.flatten()
    at_slack = network.slack[near]
    origin = np.r_[:count, near[at_slack]]
    near[at_slack] = np.arange(count, len(origin))
    own, slack, voltage = np.arange(len(origin)) < count, network.slack[origin], voltage[:, origin]
    demand, shunt_load = network.demand[:, origin] * own, network.shunt_load[origin] * own
    load = equivalents(
        demand, network.shunt[origin] * own, network.band[:, origin], network.swing[:, origin] * own
    )
    section, voltage = _sections(network, near), np.ascontiguousarray(voltage)
    laterals, chains = _laterals_and_chains(near, slack | (shunt_load != 0))
    fold_laterals(load, section, laterals, voltage)

    label = components(len(origin), near.reshape(-1, 2))
    starts = near[[chain[0] for chain in chains]]
    varies = np.isin(label, label[starts]) & np.isin(label, label[~slack]) & (not as_one)
    label[varies] = 1 + np.unique(label[varies], return_inverse=True)[1] % MOST_ISLANDS
    label[~varies] = 0
    is_junction = slack.copy()
    is_junction[starts] = is_junction[near[[chain[-1] ^ 1 for chain in chains]]] = True
    whole = _Whole(network, section, load, voltage, slack, shunt_load)
    islands = [
        _island(
            whole,
            np.flatnonzero(is_junction & (label == island)),
            [chains[at] for at in np.flatnonzero(label[starts] == island)],
            float(own_demand),
        )
        for island, own_demand in enumerate(np.bincount(label, network.weight @ demand.real))
    ]
    return Reduction(islands, label[:count], network.operations[laterals >> 1, CLOSED].sum())


class _Whole(NamedTuple):
    """The network with its laterals folded in, and with its copies of the slacks."""

    network: Network
    section: Records
    load: Records
    voltage: Floats
    slack: Mask
    shunt_load: Floats


def _island(whole: _Whole, junctions: Ints, chains: list[list[int]], demand: float) -> Island:
    network, near, slack = whole.network, whole.section["near"], whole.slack
    path = np.array([terminal for chain in chains for terminal in chain], np.int64)
    stop = np.cumsum([len(chain) for chain in chains], dtype=np.int64)
    start = stop - np.diff(stop, prepend=0)
    ends = np.c_[near[path[start]], near[path[stop - 1] ^ 1]]

    inside, number = junctions[~slack[junctions]], np.empty(len(slack), np.int64)
    number[inside] = np.arange(len(inside))
    place, first_fill, fill = elimination(len(inside), number[ends[~slack[ends].any(axis=1)]])
    junctions = np.r_[inside[np.argsort(place)], junctions[slack[junctions]]]
    nodes = np.r_[junctions, np.delete(near[path], start)]
    number[nodes] = np.arange(len(nodes))
    section, ends = whole.section[np.c_[path, path ^ 1].ravel()], number[ends]
    section["near"], section["far"] = number[section["near"]], number[section["far"]]
    load, voltage = (np.ascontiguousarray(one[:, nodes]) for one in (whole.load, whole.voltage))

    of_link, opened, state, operations, stub = _options(network, path, start, stop)
    facing = 2 * opened[:, None] + np.arange(2)
    facing[state == CLOSED, 1] = 2 * stop - 1
    length = np.abs(facing - np.c_[2 * start, 2 * stop - 1][of_link]) // 2
    fold_stubs(stub, load, section, facing, length, voltage)
    first_option = np.searchsorted(of_link, np.arange(len(chains) + 1))
    link = records(
        len(chains),
        one=ends[:, 0],
        other=ends[:, 1],
        start=start,
        stop=stop,
        closed=first_option[:-1],
        stop_option=first_option[1:],
        meshed=network.meshed[path[start] >> 1],
        resistance=np.add.reduceat(np.abs(section["impedance"].real[::2]), start),
    )
    _, first_link, link_ends = adjacency(Problem.of_graph(len(junctions), ends))
    parts = (
        link,
        section,
        load,
        stub,
        operations,
        whole.shunt_load[junctions],
        network.weight,
        demand,
    )
    links = Links(*parts, len(inside), first_link, link_ends, first_fill, fill)
    return Island(links, network.origin[path >> 1], opened, state)


def _sections(network: Network, near: Ints) -> Records:
    """Describe each branch twice, as each of its ends sees it."""
    opposite = np.arange(len(near)) ^ 1
    ratio = np.c_[network.ratio, np.ones(len(network.ratio))].ravel()
    return records(
        len(near),
        near=near,
        far=near[opposite],
        impedance=network.impedance.repeat(2),
        near_ratio=ratio,
        far_ratio=ratio[opposite],
        near_shunt=network.charging.ravel(),
        far_shunt=network.charging.ravel()[opposite],
        most_current=network.most_current.repeat(2),
    )


def _laterals_and_chains(near: Ints, kept: Mask) -> tuple[Ints, list[list[int]]]:
    """List the laterals' sections, outermost first, and then those of each chain that is left."""
    node, stays = near.tolist(), kept.tolist()
    degree = np.bincount(near, minlength=len(kept)).tolist()
    # Of a node with one or two sections, their sum tells the one that is not known.
    total = np.bincount(near, np.arange(len(near)), len(kept)).astype(np.int64).tolist()
    laterals, is_used = [], [False] * (len(node) // 2)
    for leaf in range(len(stays)):
        while degree[leaf] == 1 and not stays[leaf]:
            laterals.append(terminal := total[leaf] ^ 1)
            degree[leaf], is_used[terminal >> 1], leaf = 0, True, node[terminal]
            degree[leaf] -= 1
            total[leaf] -= terminal
    chains = []
    starts = [terminal for terminal, at in enumerate(node) if stays[at] or degree[at] > 2]
    for terminal in starts:  # grows as it goes
        chain: list[int] = []
        while not is_used[terminal >> 1]:
            if len(chain) == LONGEST_LINK:
                starts.append(terminal)
                break
            chain.append(terminal)
            is_used[terminal >> 1], far = True, node[terminal ^ 1]
            if stays[far] or degree[far] > 2:
                break
            terminal = total[far] - (terminal ^ 1)
        if chain:
            chains.append(chain)
    return np.array(laterals, np.int64), chains


def _options(
    network: Network, path: Ints, start: Ints, stop: Ints
) -> tuple[Ints, Ints, States, Floats, Records]:
    """Return each option's link, section, state and operations, and what hangs at its ends."""
    table, link = network.operations[path >> 1], np.arange(len(start)).repeat(stop - start)
    allowed = np.isfinite(table)
    allowed[:, CLOSED] = np.isin(np.arange(len(path)), start)
    opened, column = np.nonzero(allowed[:, ::-1])
    state, link = CLOSED - column, link[opened]
    operations = np.add.reduceat(table[:, CLOSED], start)[link]
    operations += table[opened, state] - table[opened, CLOSED]
    terminal = path[opened, None] ^ [0, 1]
    hangs = (state[:, None] >> terminal % 2 & 1) * (state != CLOSED)[:, None]
    nothing = np.zeros((len(network.weight), len(link), 2), complex)
    stub = equivalents(
        nothing, network.hanging.ravel()[terminal] * hangs, np.zeros((1, 2)), np.zeros(1)
    )
    return link, opened, state.astype(np.int8), operations, stub
