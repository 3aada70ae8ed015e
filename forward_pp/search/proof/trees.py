"""The cheapest radial choice of options, and what any other choice would add to its cost."""

import numpy as np

from forward_pp.flow.loops import leader_of
from forward_pp.flow.problem import Floats, Ints
from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner
from forward_pp.search.proof.links import Links, junctions_of
from forward_pp.search.proof.scratch import Scratch

MUST_CLOSE = 1e300  # the gain from closing a link that may not open
FAR = 1e30  # the resistance of a loop that there is not


@helper
def cheapest_tree(links: Links, choice: Records, scratch: Scratch, cost: Floats) -> float:
    """Choose an option for each link, by Kruskal's algorithm. Without a tree, it costs ∞."""
    total, ranked, first_slack = 0.0, scratch.ranked, links.first_slack
    for index in range(len(links.link)):
        link, own = links.link[index], scratch.link[index]
        own.opened, least = NONE, np.inf
        for option in range(link.closed + 1, link.stop_option):
            if choice[option].allowed and (own.opened == NONE or cost[option] < least):
                own.opened, least = option, cost[option]
        own.gain = min(least - cost[link.closed], MUST_CLOSE) * (1 + link.meshed)
        if not choice[link.closed].allowed:
            own.gain = -np.inf
    _sort(ranked, scratch.link)
    for at in range(len(scratch.junction)):
        scratch.leader[at] = min(at, first_slack)
    joined = 0
    for index in ranked:
        link, own = links.link[index], scratch.link[index]
        one, other = leader_of(scratch.leader, link.one), leader_of(scratch.leader, link.other)
        own.in_tree = one != other and choice[link.closed].allowed
        if own.in_tree:
            scratch.leader[one] = other
            joined += 1
        if own.in_tree or (link.meshed and choice[link.closed].allowed):
            total += cost[link.closed]
        else:
            total += np.inf if own.opened == NONE else cost[own.opened]
    return total if joined == first_slack else np.inf


@inner
def _sort(ranked: Ints, link: Records) -> None:
    """Put the greatest gain first. Shell's sort is quick on what is nearly in order."""
    gap = len(ranked) // 64 + 2
    while gap > 1:
        gap = gap // 3 | 1
        for position in range(gap, len(ranked)):
            index = ranked[position]
            while position >= gap and link[ranked[position - gap]].gain < link[index].gain:
                ranked[position] = ranked[position - gap]
                position -= gap
            ranked[position] = index


@helper
def rule_out(links: Links, choice: Records, scratch: Scratch, cost: Floats, room: float) -> None:
    """Root the cheapest tree, and forbid each option that would add `room` or more to its cost."""
    _find_rivals(links, scratch, _root(links, scratch))
    for index in range(len(links.link)):
        link, own = links.link[index], scratch.link[index]
        if own.opened == NONE:
            continue
        least = cost[link.closed] + own.rival if own.in_tree else cost[own.opened]
        for option in range(link.closed + 1, link.stop_option):
            if cost[option] - least >= room:
                choice[option].allowed = False
        if not own.in_tree and own.rival - own.gain >= room:
            choice[link.closed].allowed = False


@inner
def _root(links: Links, scratch: Scratch) -> int:
    """Put the tree's links in order from the slacks outwards, and return their number."""
    junction, order, first_slack = scratch.junction, scratch.order, links.first_slack
    count, done = 0, first_slack - len(junction)
    while done < count:  # breadth first: from the slacks, and then from each link that is reached
        at = first_slack - 1 - done
        if done < 0:
            junction[at].via, junction[at].depth = NONE, 0
        else:
            at = junctions_of(links.link[order[done]], scratch.link[order[done]].side)[1]
        done += 1
        for position in range(links.first_link[at], links.first_link[at + 1]):
            index, side = links.link_ends[position] >> 1, links.link_ends[position] & 1
            own = scratch.link[index]
            if own.in_tree and index != junction[at].via:
                far = junction[junctions_of(links.link[index], side)[1]]
                far.via, far.depth = index, junction[at].depth + 1
                own.side, own.rival, own.loop, order[count] = side, -np.inf, FAR, index
                count += 1
    return count


@inner
def _find_rivals(links: Links, scratch: Scratch, count: int) -> None:
    """A link of the tree opens only if another closes whose loop it lies on, and the reverse."""
    junction, order = scratch.junction, scratch.order
    for index in range(len(links.link)):
        link, own = links.link[index], scratch.link[index]
        if own.in_tree:
            continue
        order[count], own.rival, own.loop = index, np.inf, link.resistance
        count += 1
        for lap in range(2):
            one, other = link.one, link.other
            while one != other and max(junction[one].depth, junction[other].depth):
                if junction[one].depth < junction[other].depth:
                    one, other = other, one
                via = junction[one].via
                one, passed = links.link[via].one + links.link[via].other - one, scratch.link[via]
                if not lap:
                    own.rival = min(own.rival, passed.gain)
                    own.loop += links.link[via].resistance
                elif not link.meshed:
                    passed.rival, passed.loop = (
                        max(passed.rival, own.gain),
                        min(passed.loop, own.loop),
                    )
