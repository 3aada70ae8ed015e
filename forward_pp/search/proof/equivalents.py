"""A bound on what a radial part of the grid draws: a constant power, and a shunt.

A branch with impedance z delivers the power S at the squared voltage v, with the squared current
l = |S|²/v. That is convex, so for any b, with a·b for the real part of a times conj(b),

    l = 2 b·S − |b|² v + σ,    where σ = |S − b v|²/v is never negative.

With this tangent in place of each l, the branch-flow equations of a tree are linear, and the tree
draws `power + shunt·v + E` at its root. E is a sum of the σ, each times a complex number near its
branch's z. An equivalent keeps the range of those numbers' angles, and a bound on |E|. At a price
within 90° of that range, E can only add to the cost, and may be left out. The tangents touch at the
voltages of the best known configuration, where the equivalents are therefore exact.

An equivalent also has the range of v outside which a voltage or a current in the tree must break
its limit. Where a load is the mean of several cases, the bound on |E| includes how far they swing.
"""

import math

import numpy as np

from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import Complexes
from forward_pp.runtime.compiled import Records, helper, inner, kernel, records

NO_ANGLE = 4.0  # the range from this to its negative is empty


def equivalents(power: Complexes, shunt: Complexes, band: Floats, swing: Floats) -> Records:
    """Make the equivalents of loads, in the shape of `power`."""
    flat = records(
        power.size,
        power=power.ravel(),
        shunt=np.broadcast_to(shunt, power.shape).ravel(),
        low=band[..., 0].ravel(),
        high=band[..., 1].ravel(),
        error=swing.ravel(),
        least_angle=NO_ANGLE,
        most_angle=-NO_ANGLE,
    )
    return flat.reshape(power.shape)


@inner
def dot(one: complex, other: complex) -> float:
    return one.real * other.real + one.imag * other.imag


@inner
def fixed_cost(load: Records, price: complex) -> float:
    """Return the least that `power + E` can cost at this price."""
    cost = dot(price, load.power)
    if load.error:
        # This is the price's angle, to within a third of its cube.
        angle = price.imag / max(price.real, 1e-9)
        apart = max(load.most_angle - angle, angle - load.least_angle) + abs(angle) * angle**2 / 3
        if apart > math.pi / 2 or price.real < 1e-9:
            turned = math.cos(apart) if apart < math.pi and price.real >= 1e-9 else -1.0
            cost += math.sqrt(dot(price, price)) * load.error * turned
    return cost


@kernel
def fold_laterals(load: Records, section: Records, outermost_first: Ints, voltage: Floats) -> None:
    """Add to each node's load that of these sections, with all that lies beyond them."""
    for case in range(len(load)):
        for terminal in outermost_first:
            far, near = section[terminal].far, section[terminal].near
            _refer_upstream(load[case, far], section[terminal], voltage[case, far])
            _add(load[case, near], load[case, far])


@kernel
def fold_stubs(
    stub: Records, load: Records, section: Records, facing: Ints, length: Ints, voltage: Floats
) -> None:
    """Fill in what the two ends of a link draw if it is open, for each place where it may be.

    For each option and end, `facing` is the open section as that end sees it, and `length` is the
    number of sections in between.
    """
    for case in range(len(load)):
        for option in range(len(facing)):
            for end in range(2):
                own, terminal = stub[case, option, end], facing[option, end]
                node, hanging = section[terminal].near, own.shunt
                last = voltage[case, node]
                for _ in range(3):  # aim the last voltage so that the first is the best known one
                    own.power, own.shunt, own.error = 0j, hanging, 0.0
                    own.low, own.high = 0.0, np.inf
                    own.least_angle, own.most_angle = NO_ANGLE, -NO_ANGLE
                    node, found = section[terminal].near, last
                    for step in range(1, length[option, end] + 1):
                        before = section[terminal + 2 * step * (2 * end - 1)]
                        _add(own, load[case, node])
                        node, found = before.near, _refer_upstream(own, before, found)
                    last += voltage[case, node] - found
                    if not abs(voltage[case, node] - found) > 1e-3:
                        break
                own.low = max(own.low, load[case, node].low)
                own.high = min(own.high, load[case, node].high)


@inner
def _add(total: Records, load: Records) -> None:
    total.power += load.power
    total.shunt += load.shunt
    total.error += load.error
    total.low, total.high = max(total.low, load.low), min(total.high, load.high)
    total.least_angle = min(total.least_angle, load.least_angle)
    total.most_angle = max(total.most_angle, load.most_angle)


@helper
def _refer_upstream(load: Records, section: Records, voltage: float) -> float:
    """Turn a load at a section's far end into the same as its near end sees it.

    The tangent touches at the far end's `voltage`. Returns the near end's voltage at that point.
    """
    if load.low > load.high:  # no voltage holds the limits
        return np.nan
    z, power = section.impedance, load.power
    # NumPy and numba round a complex quotient differently, but not a product.
    shunt = (load.shunt + section.far_shunt) * (1 / section.far_ratio)
    low, high = load.low * section.far_ratio, load.high * section.far_ratio
    voltage = min(max(voltage * section.far_ratio, low), high)
    b = power * (1 / voltage) + shunt
    # Without E, the current and the near voltage are each a constant plus a slope times v.
    current, current_slope = 2 * dot(b, power), 2 * dot(b, shunt) - dot(b, b)
    rise = 2 * dot(z, power) + dot(z, z) * current
    slope = 1 + 2 * dot(z, shunt) + dot(z, z) * current_slope
    near_shunt = (shunt + z * current_slope) * (1 / slope)

    current_error = 2 * abs(b) * load.error
    room = section.most_current + current_error - current
    if current_slope < 0:
        low = max(low, room / current_slope)
    elif current_slope > 0:
        high = min(high, room / current_slope)
    if low > high:
        load.low, load.high = np.inf, 0.0
        return np.nan
    current_error += (
        abs(power) * max(1 - low / voltage, high / voltage - 1) + load.error
    ) ** 2 / low
    rise_error = 2 * abs(z) * load.error + dot(z, z) * current_error

    least, most = NO_ANGLE, -NO_ANGLE
    for ray in range(3):  # this section's own σ, and the two edges of the range beyond it
        angle = load.least_angle if ray == 1 else load.most_angle
        beyond = complex(math.cos(angle), math.sin(angle)) if ray else 0j
        more = 2 * dot(b, beyond) if ray else 1.0
        drawn = beyond + z * more - near_shunt * (2 * dot(z, beyond) + dot(z, z) * more)
        if drawn != 0 and (ray == 0 or load.least_angle <= load.most_angle):
            angle = math.atan2(drawn.imag, drawn.real)
            least, most = min(least, angle), max(most, angle)
    if max(most - least, load.most_angle - load.least_angle) >= math.pi:
        least, most = -math.pi, math.pi

    load.power = power + z * current - near_shunt * rise
    load.shunt = near_shunt * section.near_ratio + section.near_shunt
    load.error += abs(z) * current_error + abs(near_shunt) * rise_error
    load.least_angle, load.most_angle = least, most
    load.low = (rise + min(slope * low, slope * high) - rise_error) / section.near_ratio
    load.high = (rise + max(slope * low, slope * high) + rise_error) / section.near_ratio
    return (rise + slope * voltage) / section.near_ratio
