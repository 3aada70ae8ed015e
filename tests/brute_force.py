"""Every configuration of a small net of lines, solved by a dense power flow of its own."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space


class Solved(NamedTuple):
    closed: np.ndarray  # configurations × lines
    loss_mw: np.ndarray
    violation: np.ndarray
    unserved_mw: np.ndarray


def _incidence(net):
    matrix = np.zeros((len(net.line), len(net.bus)))
    for sign, end in ((1, "from_bus"), (-1, "to_bus")):
        matrix[np.arange(len(net.line)), net.bus.index.get_indexer(net.line[end])] = sign
    return matrix


def _is_slack(net):
    return net.bus.index.isin(net.ext_grid.bus)


def spanning_trees(net):
    """Opening a set of lines leaves a tree if it cuts every loop: a nonzero determinant."""
    loops = null_space(_incidence(net)[:, ~_is_slack(net)].T)
    opened = np.array(list(combinations(range(len(loops)), loops.shape[1])))
    opened = opened[np.abs(np.linalg.det(loops[opened])) > 1e-9]
    closed = np.ones((len(opened), len(loops)), bool)
    np.put_along_axis(closed, opened, False, axis=1)
    return closed


def forests(net, without):
    """All states free of loops, dark buses allowed, in which one line is open."""
    closed = np.array(list(product((False, True), repeat=len(net.line))))
    closed = closed[~closed[:, without]]
    rank = np.linalg.matrix_rank(closed[:, :, None] * _incidence(net)[:, ~_is_slack(net)])
    return closed[rank == closed.sum(axis=1)]


def lit_buses(net, closed):
    touches, lit = np.abs(_incidence(net)), np.tile(_is_slack(net), (len(closed), 1))
    for _ in net.bus.index:
        lit |= (closed * (lit @ touches.T)) @ touches > 0
    return lit


def solve_all(net, closed):
    parts = [_solve(net, part) for part in np.array_split(closed, 1 + len(closed) // 2000)]
    return Solved(closed, *np.concatenate(parts, axis=1))


def _at_buses(net, table):
    power = np.zeros(len(net.bus), complex)
    values = net[table].p_mw + 1j * net[table].q_mvar
    np.add.at(power, net.bus.index.get_indexer(net[table].bus), values)
    return power


def _solve(net, closed):
    """In per unit of 1 MVA, by fixed-point iteration on the impedance matrix."""
    line, kv, incidence, slack = net.line, net.bus.vn_kv.iloc[0], _incidence(net), _is_slack(net)
    ohm = (line.r_ohm_per_km + 1j * line.x_ohm_per_km) * line.length_km
    series = closed * (kv**2 / ohm).to_numpy()
    charging = (
        closed * (1e-9j * np.pi * net.f_hz * line.c_nf_per_km * line.length_km * kv**2).values
    )
    lit = lit_buses(net, closed)

    matrix = (incidence.T * series[:, None]) @ incidence
    identity = np.eye(len(net.bus))
    matrix += (charging @ np.abs(incidence) + _at_buses(net, "shunt").conj())[:, None] * identity
    known = slack | ~lit
    impedance = np.linalg.inv(np.where(known[:, :, None], identity, matrix))
    power = _at_buses(net, "sgen") - _at_buses(net, "load")
    voltage = np.ones(lit.shape, complex)
    with np.errstate(all="ignore"):
        for _ in range(40):
            given = np.where(known, net.ext_grid.vm_pu.iloc[0], (power / voltage).conj())
            previous, voltage = voltage, (impedance @ given[:, :, None])[:, :, 0]
    settled = np.abs(voltage - previous).max(axis=1) < 1e-8

    through = series * (voltage @ incidence.T) * (lit @ np.abs(incidence).T > 0)
    ends = [sign * through + charging * (voltage @ (incidence == sign).T) for sign in (1, -1)]
    loading = np.abs(ends).max(axis=0) / (np.sqrt(3) * kv * line.max_i_ka.to_numpy())
    low, high = (
        net.bus.get(limit, default) for limit, default in (("min_vm_pu", 0), ("max_vm_pu", 9))
    )
    outside = np.maximum(np.asarray(low) - np.abs(voltage), np.abs(voltage) - np.asarray(high))
    violation = (outside.clip(0) * lit).sum(axis=1) + (loading - 1).clip(0).sum(axis=1)
    loss = np.abs(through) ** 2 @ (ohm.to_numpy().real / kv**2)
    unserved = ~lit @ _at_buses(net, "load").real
    return np.array(
        [np.where(settled, loss, np.inf), np.where(settled, violation, np.inf), unserved]
    )


def best(*keys):
    """The position of the lexicographically least row, ignoring differences in rounding."""
    return np.lexsort([np.round(key, 9) for key in keys[::-1]])[0]
