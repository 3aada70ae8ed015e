"""A lower bound on the AC loss of every radial configuration: the Lagrangian dual, in closed form.

Write v for a squared voltage, l for a squared current, and a·b for the real part of a times
conj(b). A closed section from node i to node j, which takes in the power S, obeys

    l = |S|²/vᵢ,    vⱼ = vᵢ − 2 z·S + |z|² l,    and delivers S − z l.

The loss is what the slacks give, less the demand. Give each node a complex price μ, which is 1 at
the slacks, and add μ·(what the node lacks). That adds nothing to a true power flow. So the least
of the sum, over all flows and voltages, is a bound *for any prices*. Poor ones only cost time.

1. A load that draws s + y v costs μ·s + (μ·y) v. Call the factor of a node's v its slope, c.
2. Through its equation for vⱼ, a closed section takes over the slope of its far node, and costs

       ω l − d·S + cⱼ vᵢ,    where ω = μⱼ·z + cⱼ |z|² and d = μⱼ − μᵢ + 2 cⱼ z.

   The least of that is (cⱼ − |d|²/4ω) vᵢ, at S = vᵢ d/2ω: a slope at its near node.
3. A limit has a price too. One on a current adds ν (l − the most allowed), so ω grows by ν. That
   also keeps ω above 0 where z is 0, and is paid for in full, so a switch needs no resistance.
4. A link is closed, or open in one place, where its two ends are radial and draw what
   `equivalents.py` says. Either way it costs a constant, and a slope at each of its junctions.
5. Which option a link takes is not known yet, so it hands each junction one slope for all of them.
   Each option pays for the difference from its own, at the worst voltage that it allows. A junction
   pays for the slope that is left to it in the same way; at a slack, v is known.
6. That leaves one cost for each option. The closed links must form a tree, and the cheapest tree is
   a minimum spanning tree (`trees.py`).

In step 5, a link of the likeliest tree takes over a share of its far junction's slope, its *trust*.
With a trust of 1 on every link from a slack, a node's voltage is exact. So once all links are
decided, and the prices are the marginal losses, the bound is the AC loss itself. Loops that stay
closed are the exception: the angles around them are left free, which can only lower the bound.

The branch-flow equations are Baran and Wu's (1989), and their convex form is Jabr's (2006).
"""

import math

from forward_pp.runtime.compiled import Records, inner
from forward_pp.search.proof.equivalents import dot, fixed_cost
from forward_pp.search.proof.links import Links, junctions_of, section_at
from forward_pp.search.proof.scratch import Scratch


@inner
def price_options(
    links: Links, prices: Records, choice: Records, scratch: Scratch, case: int, least_price: float
) -> float:
    """Add one load case to the cost of each option, and return the cost of the junctions."""
    load, node, total = links.load[case], scratch.node[case], 0.0
    for at in range(len(links.shunt_load)):
        total += fixed_cost(load[at], 1 + prices[at].power)
        node[at].slope = dot(1 + prices[at].power, load[at].shunt) - links.shunt_load[at]
    for position in range(len(scratch.order) - 1, -1, -1):
        _price_link(links, prices, choice, scratch, case, scratch.order[position], least_price)
    for at in range(len(links.shunt_load)):
        total += _at_worst(node[at].slope, load[at])
    return links.weight[case] * total


@inner
def _at_worst(slope: float, load: Records) -> float:
    """Return the least of slope times v, over the voltages that this load allows."""
    return slope * (load.high if slope < 0 else load.low)


@inner
def _price_link(
    links: Links,
    prices: Records,
    choice: Records,
    scratch: Scratch,
    case: int,
    index: int,
    least_price: float,
) -> None:
    """Choose the slopes that a link hands to its junctions, and price its options against them."""
    load, node, stub = links.load[case], scratch.node[case], links.stub[case]
    link, own, weight = links.link[index], scratch.link[index], links.weight[case]
    side, closed = own.side, choice[link.closed]
    near, far = junctions_of(link, side)
    near_price, far_price = 1 + prices[near].power, 1 + prices[far].power

    near_shunt, far_shunt, shares = 0j, 0j, 0.0  # start from the mean of the open options
    for option in range(link.closed + 1, link.stop_option):
        if choice[option].allowed:
            share = choice[option].share + 1e-9
            near_shunt += share * stub[option, side].shunt
            far_shunt += share * stub[option, 1 - side].shunt
            shares += share
    near_slope = dot(near_price, near_shunt) / shares if shares else 0.0
    far_slope = dot(far_price, far_shunt) / shares if shares else 0.0
    near_limit = prices[2 * index + side].end_voltage
    far_limit = prices[2 * index + 1 - side].end_voltage
    trust = closed.trust * closed.allowed * own.in_tree if shares else 1.0
    beyond = far_slope + (node[far].slope + far_limit) * own.in_tree
    far_slope -= trust * beyond
    if closed.allowed:
        cost, slope = _price_closed(
            links, prices, scratch, case, link, side, -far_slope, least_price
        )
        at_stake = abs(beyond) * (1 - trust) + abs(slope - near_slope)
        own.stake += weight * at_stake * (load[far].high - load[far].low)
        near_slope += trust * (slope - near_slope)
        cost += _at_worst(slope - near_slope - near_limit, load[near])
        scratch.cost[link.closed] += weight * (cost + _at_worst(-far_limit, load[far]))
    near_slope, far_slope = near_slope + near_limit, far_slope + far_limit
    for option in range(link.closed + 1, link.stop_option):
        if choice[option].allowed:
            one, other = stub[option, side], stub[option, 1 - side]
            cost = fixed_cost(one, near_price) + fixed_cost(other, far_price)
            cost += _at_worst(dot(near_price, one.shunt) - near_slope, one)
            cost += _at_worst(dot(far_price, other.shunt) - far_slope, other)
            scratch.cost[option] += weight * cost
    node[near].slope += near_slope
    node[far].slope += far_slope


@inner
def _price_closed(
    links: Links,
    prices: Records,
    scratch: Scratch,
    case: int,
    link: Records,
    side: int,
    slope: float,
    least_price: float,
) -> tuple[float, float]:
    """Take over this slope at a closed link's far end. Return its cost, and its near slope."""
    cost = 0.0
    for step in range(link.stop - link.start - 1, -1, -1):
        index = section_at(link, side, step)
        section, flow = links.section[index], scratch.flow[case, index >> 1]
        z, near, far = section.impedance, prices[section.near].power, prices[section.far].power
        slope = (slope + dot(1 + far, section.far_shunt)) / section.far_ratio
        omega, d = dot(1 + far, z) + slope * dot(z, z), far - near + 2 * slope * z
        most = section.most_current
        flow.omega = max(omega * most + prices[index >> 1].current, least_price) / most
        if dot(d, d) > 16 * most * flow.omega**2:  # the current is twice its limit: raise ν to that
            flow.omega = math.sqrt(dot(d, d) / (16 * most))
        cost -= (flow.omega - omega) * most
        flow.power_per_voltage = d * (0.5 / flow.omega)
        slope = (slope - 0.5 * dot(flow.power_per_voltage, d)) * section.near_ratio
        slope += dot(1 + near, section.near_shunt)
        if step:
            load, limit = links.load[case, section.near], prices[section.near].voltage
            cost += fixed_cost(load, 1 + near) + _at_worst(-limit, load)
            slope += dot(1 + near, load.shunt) + limit
    return cost, slope
