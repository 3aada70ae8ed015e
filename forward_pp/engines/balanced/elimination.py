"""Sparse Gaussian elimination for Newton's steps, leaves first, so that a tree has no fill-in.

It solves J·ΔV = −(the currents' mismatch). Loads depend on conj(V), so each
entry of the matrix is a map z → a·z + b·conj(z), kept as (a, b).
"""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Ints
from forward_pp.flow.tree import NONE
from forward_pp.model.network import Complexes
from forward_pp.runtime.compiled import inner

Map = tuple[complex, complex]


class System(NamedTuple):
    """Row i has entries start[i + 1]:start[i], in columns before i; the pattern is symmetric."""

    start: Ints
    column: Ints
    across: Complexes  # entries × 2: the map at (i, column)
    down: Complexes  # and at (column, i)
    diagonal: Complexes
    solution: Complexes  # the right-hand side, until solved
    slot: Ints  # scratch: where the row in hand has each column
    child: Ints  # the elimination tree, as first child and next sibling
    sibling: Ints


def empty_system(rows: int, entries: int) -> System:
    start, slot, child, sibling = np.zeros((4, rows + 1), np.int64)
    across, down = np.zeros((2, entries, 2), complex)
    diagonal, solution = np.zeros((rows, 2), complex), np.zeros(rows, complex)
    column = np.zeros(entries, np.int64)
    return System(start, column, across, down, diagonal, solution, slot, child, sibling)


@inner
def entry(system: System, row: int, column: int) -> int:
    """Find or add an entry of the row that is being laid out. Rows go from last to first."""
    if system.slot[column] < system.start[row + 1]:
        system.slot[column] = system.start[row]
        system.column[system.start[row]] = column
        system.start[row] += 1
    return system.slot[column]


@inner
def add_fill_in(system: System, row: int) -> None:
    """Finish a row with the entries that eliminating later rows will create."""
    child = system.child[row]
    while child != NONE:
        for index in range(system.start[child + 1], system.start[child]):
            if system.column[index] != row:
                entry(system, row, system.column[index])
        child = system.sibling[child]
    parent = NONE
    for index in range(system.start[row + 1], system.start[row]):
        if system.column[index] > parent:
            parent = system.column[index]
    if parent != NONE:
        system.sibling[row], system.child[parent] = system.child[parent], row


@inner
def _apply(maps: Complexes, index: int, value: complex) -> complex:
    return maps[index, 0] * value + maps[index, 1] * value.conjugate()


@inner
def _compose(outer: Complexes, one: int, maps: Complexes, other: int) -> Map:
    a, b, c, d = outer[one, 0], outer[one, 1], maps[other, 0], maps[other, 1]
    return a * c + b * d.conjugate(), a * d + b * c.conjugate()


@inner
def _subtract(maps: Complexes, index: int, product: Map) -> None:
    maps[index, 0] -= product[0]
    maps[index, 1] -= product[1]


@inner
def _invert(maps: Complexes, index: int) -> None:
    a, b = maps[index, 0], maps[index, 1]
    scale = 1.0 / (a.real * a.real + a.imag * a.imag - b.real * b.real - b.imag * b.imag)
    maps[index, 0], maps[index, 1] = a.conjugate() * scale, -b * scale


@inner
def solve(system: System, rows: int) -> None:
    across, down, diagonal, solution = system.across, system.down, system.diagonal, system.solution
    for row in range(rows - 1, -1, -1):
        first, last = system.start[row + 1], system.start[row]
        _invert(diagonal, row)
        solution[row] = _apply(diagonal, row, solution[row])
        for index in range(first, last):
            across[index, 0], across[index, 1] = _compose(diagonal, row, across, index)
            column = system.column[index]
            solution[column] -= _apply(down, index, solution[row])
            _subtract(diagonal, column, _compose(down, index, across, index))
        if last - first > 1:
            _update_fill_in(system, first, last)
    for row in range(rows):
        for index in range(system.start[row + 1], system.start[row]):
            solution[row] -= _apply(across, index, solution[system.column[index]])


@inner
def _update_fill_in(system: System, first: int, last: int) -> None:
    for one in range(first, last):
        row = system.column[one]
        for index in range(system.start[row + 1], system.start[row]):
            system.slot[system.column[index]] = index
        for other in range(first, last):
            if system.column[other] < row:
                index = system.slot[system.column[other]]
                _subtract(system.across, index, _compose(system.down, one, system.across, other))
                _subtract(system.down, index, _compose(system.down, other, system.across, one))
