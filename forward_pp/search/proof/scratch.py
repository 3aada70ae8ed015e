"""The arrays in which the proof's kernels work."""

from typing import Any, NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints
from forward_pp.runtime.compiled import Records, records
from forward_pp.search.proof.links import Links


def _table(*shape: int, **fields: Any) -> Records:
    return records(int(np.prod(shape)), **fields).reshape(shape)


class Stack(NamedTuple):
    """A row for each part of the search that is still to be bounded. The first is the root."""

    part: Records
    prices: Records  # rows × cases × slots
    choice: Records  # rows × options

    @classmethod
    def root(cls, links: Links) -> "Stack":
        cases, nodes = links.load.shape
        prices = _table(
            *(1, cases, max(nodes, len(links.section) // 2, 2 * len(links.link))),
            power=0j,  # at each node, less 1
            voltage=0.0,  # of the limits at each node inside a link
            current=0.0,  # of the limit in each section
            end_voltage=0.0,  # of the limits at each end of each link
        )
        allowed = (links.stub["low"] <= links.stub["high"]).all(axis=(0, 2))
        choice = _table(1, len(allowed), allowed=allowed, share=0.0, trust=0.0)
        choice["share"][0, links.link["closed"]] = 1.0
        is_possible = (links.load["low"] <= links.load["high"]).all()
        part = _table(1, bound=0.0 if is_possible else np.inf, operation_price=0.0)
        return cls(part, prices, choice)

    def grown(self) -> "Stack":
        return Stack._make(np.concatenate([one, one]) for one in self)


class Scratch(NamedTuple):
    node: Records  # cases × junctions
    flow: Records  # cases × sections
    link: Records
    junction: Records
    leader: Ints  # of each junction's component, while a tree is built
    cost: Floats  # of each option
    order: Ints  # the links: those of the tree from the slacks outwards, and then the others
    ranked: Ints  # the links, by their gain
    conductance: Floats  # for each entry of `Links.fill`

    @classmethod
    def of(cls, links: Links) -> "Scratch":
        cases, count, junctions = len(links.weight), len(links.link), len(links.shunt_load)
        link = _table(
            count,
            opened=0,  # its cheapest open option
            gain=0.0,  # how much less it costs closed
            in_tree=False,
            side=0,  # its near end
            rival=0.0,  # the gain of the link that would change places with it
            loop=0.0,  # the resistance of the least loop that it lies on
            stake=0.0,  # how much a trust of 1 takes off its gain
            closed_variance=0.0,  # of what it draws: between closed and open,
            open_variance=0.0,  # and between the places where it may be open
            resistance=0.0,  # to a change in the prices
            mismatch=0j,
        )
        flow = _table(
            *(cases, len(links.section) // 2),
            omega=0.0,
            power_per_voltage=0j,
            power=0j,
            resistance=0.0,
            mismatch=0j,  # of the nodes before it in its link
            carried=0j,  # its power after the last step,
            near=0,  # and the node from which that was seen
        )
        return cls(
            node=_table(cases, junctions, slope=0.0, voltage=0.0, trust=0.0),
            flow=flow,
            link=link,
            junction=_table(junctions, via=0, depth=0, mismatch=0j, earth=0.0),
            leader=np.arange(junctions),
            cost=np.zeros(len(links.operations)),
            order=np.arange(count),
            ranked=np.arange(count),
            conductance=np.zeros(len(links.fill)),
        )
