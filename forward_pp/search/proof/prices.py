"""Better prices, from the power flow of a mixture of configurations. They only steer the bound.

In the mixture, each option of a link has a share. The dual's gradient is the power that each node
then lacks, and its curvature is the Laplacian of the conductances v/2ω, each times its link's
closed share. So a Newton step is one solve on the junctions, and one pass along each link.
"""

from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, helper, inner
from forward_pp.search.proof.equivalents import dot
from forward_pp.search.proof.links import Links, junctions_of, section_at
from forward_pp.search.proof.scratch import Scratch

LEAST_SHARE = 1e-3  # of its conductance, that a link keeps in a step while it may still close
HIGHEST_PRICE = 1e3  # a price of power beyond this has run away, and starts again
# A limit's price doubles if the limit is broken by this much: in squared p.u., or as a share.
VOLTAGE_MISS, CURRENT_MISS = 0.002, 0.04
VOLTAGE_SEED, CURRENT_SEED = 30.0, 0.3  # its first price, in units of the `seed`
KNOWN = 0.99  # with less trust, a voltage is overstated, and says nothing of its upper limit


@inner
def improve_prices(
    links: Links, prices: Records, choice: Records, scratch: Scratch, case: int, seed: float
) -> bool:
    """Take a step in the prices of power, and given a `seed`, in those of the limits too.

    The seed is the size, as a loss, at which a limit's price begins. Returns whether any has one.
    """
    load, node, junction = links.load[case], scratch.node[case], scratch.junction
    first_slack, limit_prices = links.first_slack, 0.0
    for at in range(len(junction)):
        node[at].voltage, node[at].trust = load[at].high, at >= first_slack
        junction[at].mismatch, junction[at].earth = 0j, 0.0
    for entry in range(len(scratch.conductance)):
        scratch.conductance[entry] = 0.0
    for index in scratch.order:
        drawn = 0j
        if choice[links.link[index].closed].allowed:
            drawn, priced = _flow_closed(links, prices, choice, scratch, case, index, seed)
            limit_prices += priced
        limit_prices += _flow_open(links, prices, choice, scratch, case, index, seed, drawn)
    for at in range(len(junction)):
        junction[at].mismatch += load[at].power + load[at].shunt * node[at].voltage

    _solve(links, scratch)
    for at in range(first_slack):
        prices[at].power = _within_reason(prices[at].power + junction[at].mismatch)
    for index in scratch.order:
        link, own = links.link[index], scratch.link[index]
        if choice[link.closed].allowed:
            near, far = junctions_of(link, own.side)
            change = junction[near].mismatch
            through = (junction[far].mismatch - change) * (1 / own.resistance) + own.mismatch
            for step in range(link.stop - link.start):
                at = section_at(link, own.side, step)
                flow, inside = scratch.flow[case, at >> 1], prices[links.section[at].far]
                more = through - flow.mismatch
                flow.carried, flow.near = flow.power + more, links.section[at].near
                change += flow.resistance * more
                if step < link.stop - link.start - 1:
                    inside.power = _within_reason(inside.power + change)
    return limit_prices > 0


@inner
def _within_reason(price: complex) -> complex:
    return price if dot(price, price) < HIGHEST_PRICE**2 else 0j


@helper
def _repriced(price: float, excess: float, seed: float) -> float:
    """Multiply a limit's price up while the limit is broken, and down while it is not."""
    change = min(excess + 0.05, 1.0) if excess > 0 else max(excess, -0.5)
    return max(price + change * (price + seed), 0.0) if seed else price


@inner
def _voltage_price(
    price: float, voltage: float, trust: float, low: float, high: float, seed: float
) -> float:
    """Return the new price of a voltage's limits, which is positive for the upper one."""
    if price > 0 or (price == 0 and voltage > high and trust > KNOWN):
        excess = (voltage - high) / VOLTAGE_MISS if trust > KNOWN else -1.0
        return _repriced(price, excess, VOLTAGE_SEED * seed)
    if price < 0 or voltage < low:
        return -_repriced(-price, (low - voltage) / VOLTAGE_MISS, VOLTAGE_SEED * seed)
    return 0.0


@inner
def _flow_closed(
    links: Links,
    prices: Records,
    choice: Records,
    scratch: Scratch,
    case: int,
    index: int,
    seed: float,
) -> tuple[complex, float]:
    """Follow a closed link from its near end. Return what it draws, and its limits' prices."""
    link, own, node, load = (
        links.link[index],
        scratch.link[index],
        scratch.node[case],
        links.load[case],
    )
    near, far = junctions_of(link, own.side)
    share = choice[link.closed].share
    trust = 1.0 if own.opened == NONE else choice[link.closed].trust
    voltage = load[near].high + trust * (node[near].voltage - load[near].high)
    drawn = delivered = mismatch = mean_mismatch = 0j
    own.resistance, limit_prices, seed = 0.0, 0.0, seed * (share + 1e-9)
    for step in range(link.stop - link.start):
        at = section_at(link, own.side, step)
        section, flow, rating = links.section[at], scratch.flow[case, at >> 1], prices[at >> 1]
        z, sending = section.impedance, voltage * section.near_ratio
        power = flow.power_per_voltage * sending
        current, taken = dot(flow.power_per_voltage, power), power + section.near_shunt * voltage
        if step:
            here, band = load[section.near], prices[section.near]
            mismatch += taken + here.power + here.shunt * voltage - delivered
            known = trust * node[near].trust
            band.voltage = _voltage_price(band.voltage, voltage, known, here.low, here.high, seed)
            limit_prices += abs(band.voltage)
        else:
            drawn = taken
        flow.power, carried = power, power
        if flow.omega**2 < 1e-4 * dot(z, z):
            # With next to no resistance, the prices say little of the flow. The last step does.
            carried = flow.carried if flow.near == section.near else 0j
            current = dot(carried, carried) / sending
        if z != 0 and (current > section.most_current or rating.current):
            excess = (current / section.most_current - 1) / CURRENT_MISS
            rating.current = _repriced(rating.current, excess, CURRENT_SEED * seed)
            limit_prices += rating.current
        flow.mismatch, flow.resistance = mismatch, 2 * flow.omega / sending
        own.resistance += flow.resistance
        mean_mismatch += flow.resistance * mismatch
        voltage = (sending - 2 * dot(z, carried) + dot(z, z) * current) / section.far_ratio
        voltage = min(max(voltage, 0.1), 4.0)
        delivered = power - z * current - section.far_shunt * voltage
    own.mismatch = mean_mismatch * (1 / own.resistance)
    scratch.junction[near].mismatch += share * (drawn + own.mismatch)
    scratch.junction[far].mismatch -= share * (delivered + own.mismatch - mismatch)
    if scratch.junction[far].via == index:
        node[far].voltage += trust * (voltage - node[far].voltage)
        node[far].trust = trust * node[near].trust

    first, last = min(near, far), max(near, far)
    conductance = max(share, LEAST_SHARE) / own.resistance
    if last >= links.first_slack:
        scratch.junction[first].earth += conductance
    else:
        for entry in range(links.first_fill[first], links.first_fill[first + 1]):
            scratch.conductance[entry] += conductance * (links.fill[entry] == last)
    return drawn + own.mismatch, limit_prices * (share > 0)


@inner
def _flow_open(
    links: Links,
    prices: Records,
    choice: Records,
    scratch: Scratch,
    case: int,
    index: int,
    seed: float,
    closed_draw: complex,
) -> float:
    """Add what a link's open options draw, and how much they differ. Return its limits' prices."""
    link, own, limit_prices = links.link[index], scratch.link[index], 0.0
    closed, mean, square, shares = choice[link.closed].share, 0j, 0.0, 0.0
    for end in range(2):
        at = link.other if end else link.one
        node, load, band = scratch.node[case, at], links.load[case, at], prices[2 * index + end]
        low, high = closed * load.low, closed * load.high + 1e-12
        for option in range(link.closed + 1, link.stop_option):
            share = choice[option].share
            if share:
                stub = links.stub[case, option, end]
                power = stub.power + stub.shunt * node.voltage
                scratch.junction[at].mismatch += share * power
                low, high = low + share * stub.low, high + share * stub.high
                if end == own.side:
                    mean, square = mean + share * power, square + share * dot(power, power)
                    shares += share
        if at < links.first_slack:
            band.end_voltage = _voltage_price(
                band.end_voltage, node.voltage, node.trust, low, high, seed
            )
            limit_prices += abs(band.end_voltage)
    if shares:
        mean *= 1 / shares
        own.open_variance += links.weight[case] * (square - shares * dot(mean, mean))
        apart = closed_draw - mean
        own.closed_variance += links.weight[case] * closed * shares * dot(apart, apart)
    return limit_prices


@inner
def _solve(links: Links, scratch: Scratch) -> None:
    """Turn each junction's mismatch into its change of price, by star-mesh transformations.

    These only add conductances, so that an ideal switch costs no accuracy.
    """
    junction, conductance, first, fill = (
        scratch.junction,
        scratch.conductance,
        links.first_fill,
        links.fill,
    )
    for at in range(links.first_slack):
        total = junction[at].earth + 1e-100
        for entry in range(first[at], first[at + 1]):
            total += conductance[entry]
        for entry in range(first[at], first[at + 1]):
            share, neighbour = conductance[entry] / total, fill[entry]
            junction[neighbour].earth += share * junction[at].earth
            junction[neighbour].mismatch += share * junction[at].mismatch
            later = entry + 1
            for target in range(first[neighbour], first[neighbour + 1]):
                if later < first[at + 1] and fill[target] == fill[later]:
                    conductance[target] += share * conductance[later]
                    later += 1
            conductance[entry] = share
        junction[at].mismatch *= 1 / total
    for at in range(len(junction) - 1, -1, -1):
        if at >= links.first_slack:
            junction[at].mismatch = 0j
        else:
            for entry in range(first[at], first[at + 1]):
                junction[at].mismatch += conductance[entry] * junction[fill[entry]].mismatch
