"""Jumpers: lines of no length or no impedance, which `runpp` cannot solve as they are."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import numbers, rows_named
from forward_pp.flow.problem import Floats, Mask

REACTANCE_PU = 1e-6  # with much less, rounding would keep `runpp` from settling
NO_LENGTH_KM = 1e-12  # pandapower multiplies by the length, so it cannot be 0


def lacks_impedance(net: pandapowerNet) -> Mask:
    """Mask the lines to which the user has given no length or no impedance."""
    length, r, x = (numbers(net.line, one) for one in ("length_km", "r_ohm_per_km", "x_ohm_per_km"))
    return (length == 0) | ((r == 0) & (x == 0))


def give_jumpers_an_impedance(work: pandapowerNet) -> None:
    """Give each a slight reactance and no resistance, so that it joins its buses without loss."""
    if not (is_jumper := lacks_impedance(work)).any():
        return
    line, length = work.line, numbers(work.line, "length_km")
    line["length_km"] = length = np.where(length == 0, NO_LENGTH_KM, length)
    reactance = _reactance_ohm(work) / length
    for quantity in ("r", "r0", "x", "x0"):
        column = f"{quantity}_ohm_per_km"
        line[column] = np.where(
            is_jumper, reactance * quantity.startswith("x"), numbers(line, column)
        )
    line["c0_nf_per_km"] = np.where(
        is_jumper, numbers(line, "c0_nf_per_km", 0.0), numbers(line, "c0_nf_per_km")
    )


def jumpers(work: pandapowerNet) -> Mask:
    """Mask the lines of a working copy that were given that reactance."""
    ohm = numbers(work.line, "x_ohm_per_km") * numbers(work.line, "length_km")
    return np.isclose(ohm, _reactance_ohm(work), rtol=1e-12, atol=0) & (
        numbers(work.line, "r_ohm_per_km") == 0
    )


def length_km(work: pandapowerNet) -> Floats:
    """Return each line's length as the user gave it."""
    length = numbers(work.line, "length_km")
    return np.where(length == NO_LENGTH_KM, 0.0, length)


def _reactance_ohm(work: pandapowerNet) -> Floats:
    base_kv = numbers(work.bus, "vn_kv")[rows_named(work, "line", "from_bus")]
    return REACTANCE_PU * base_kv**2 / work.sn_mva
