"""Put a cone program together from arrays, and have Clarabel solve it."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from forward_pp.flow.problem import Floats, Ints, Mask

PENALTY = 1e5  # for a unit of violation, where the whole load at the dearest price costs about 10
SOLVED = ("Solved", "AlmostSolved")
ZERO, NOT_NEGATIVE, CONES = range(3)  # in a cone, the first of three rows is at least |the others|


class Rows:
    """Each row is Σ factor·variable + constant, and is of one of those three kinds."""

    def __init__(self) -> None:
        self._count, self._rows = 0, [0, 0, 0]
        self._entries: list[tuple[int, tuple[Any, ...]]] = []
        self._constants: list[list[Floats]] = [[], [], []]
        self._charges: list[tuple[Ints, Any, Any]] = []

    def variables(self, count: int) -> Ints:
        self._count += count
        return np.arange(self._count - count, self._count)

    def excess(self, count: int) -> Ints:
        """Add variables by which limits may be passed, at the penalty."""
        excess = self.variables(count)
        self.add(NOT_NEGATIVE, excess[:, None], 1.0)
        self.charge(excess, PENALTY)
        return excess

    def add(self, kind: int, variables: Ints, factors: Any, constants: Any = 0.0) -> Ints:
        """Add a row for each row of `variables`, and return the rows' numbers."""
        rows = self._rows[kind] + np.arange(len(variables))
        self._rows[kind] += len(rows)
        self._constants[kind].append(constants + np.zeros(len(rows)))
        self.extend(kind, rows[:, None], variables, factors)
        return rows

    def extend(self, kind: int, rows: Ints, variables: Ints, factors: Any) -> None:
        self._entries.append((kind, tuple(np.broadcast_arrays(rows, variables, factors))))

    def bound(self, variables: Ints, limits: Floats, per_excess: Floats) -> Ints:
        """Where `per_excess` is not 0, a variable may pass its limits by that times an excess."""
        is_soft: Mask = (per_excess > 0) & np.isfinite(limits).any(axis=1)
        is_fixed = ~is_soft & (limits[:, 1] - limits[:, 0] < 1e-7)
        self.add(ZERO, variables[is_fixed, None], 1.0, -limits[is_fixed].mean(axis=1))
        excess = variables.copy()  # where it is not soft, its factor is 0
        excess[is_soft] = self.excess(is_soft.sum())
        for limit, sign in zip(limits.T, (1.0, -1.0), strict=True):
            own = np.isfinite(limit) & ~is_fixed
            factors = np.c_[np.full(own.sum(), sign), per_excess[own]]
            self.add(NOT_NEGATIVE, np.c_[variables, excess][own], factors, -sign * limit[own])
        return excess[is_soft]

    def charge(self, variables: Ints, linear: Any, quadratic: Any = 0.0) -> None:
        self._charges.append((variables, linear, quadratic))

    def solve(self) -> tuple[Floats | None, Floats]:
        """Return the variables, or None if the solver fails, and the duals of the rows."""
        linear, quadratic = np.zeros((2, self._count))
        for variables, first, second in self._charges:
            linear[variables] += first
            quadratic[variables] += 2 * second
        first_row = np.cumsum([0, *self._rows])
        rows = np.concatenate([first_row[kind] + own[0].ravel() for kind, own in self._entries])
        columns, factors = (
            np.concatenate([own[part].ravel() for _, own in self._entries]) for part in (1, 2)
        )
        shape, used = (first_row[-1], self._count), factors != 0
        matrix = sparse.csc_matrix((-factors[used], (rows[used], columns[used])), shape)
        diagonal = np.arange(self._count + 1)
        hessian = sparse.csc_matrix((quadratic, diagonal[:-1], diagonal))
        cones = [
            clarabel.ZeroConeT(self._rows[ZERO]),
            clarabel.NonnegativeConeT(self._rows[NOT_NEGATIVE]),
            *(clarabel.SecondOrderConeT(3) for _ in range(self._rows[CONES] // 3)),
        ]
        constants = np.concatenate([each for kind in self._constants for each in kind])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        found = clarabel.DefaultSolver(hessian, linear, matrix, constants, cones, settings).solve()
        return np.array(found.x) if str(found.status) in SOLVED else None, np.array(found.z)
