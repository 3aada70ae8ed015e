"""The weight by which the Sampler orders candidate edges: built in, or the caller's own.

A weight is called about ten times for each edge. The candidates of one polytree are compared at a
fixed `supply`, the island's total, and the best of each polytree are then compared at their true
`supply`. For Eq. (2), and any weight in which supply is a factor, that is the same as using the
true supply throughout. A candidate is weighed again only when it is about to be taken, so a weight
that rises with `path_cost` is not kept up to date.

`path_cost` is the island's total supply × Σ R·(demand carried so far). The built-in weights are
rounded to about ten digits, so that ties stay ties in every unit. The caller's own is not rounded.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import CFUNCTYPE, c_double
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

from forward_pp._errors import InputError
from forward_pp.runtime.compiled import inner


class Candidate(NamedTuple):
    """An edge i → j by which a polytree with supply to spare could grow. Read fields by name.

    Eq. (2) counts demand as a share of the island's total D. Here `supply` and `demand` are in the
    caller's unit, and `path_cost` is f̂·D² to match, which leaves the order of Eq. (2) as it is.
    """

    supply: float  # p_i, what the polytree of i has to spare; above 0
    demand: float  # d_j, what j lacks, with all that is already joined to it; at least 0
    cost: float  # R_ij, the edge's coefficient in the cost
    path_cost: float  # f̂, from what each edge between the source and i carries so far
    capacity: float  # the edge's, infinite where there is none
    meshed_flow: float  # from i to j with every edge closed; negative if it runs from j to i


WeightFunction: TypeAlias = Callable[[Candidate], float]
Weight: TypeAlias = Literal["paper", "electrical"] | WeightFunction

BUILT_IN = ("paper", "electrical")
ELECTRICAL, USER_DEFINED = BUILT_IN.index("electrical"), -1
_Callback = CFUNCTYPE(c_double, *[c_double] * len(Candidate._fields))


class Weigher(NamedTuple):
    """A weight in the form that compiled code takes."""

    kind: int
    callback: Any
    supply_unit: float = 1.0  # an island's total supply and its greatest cost
    cost_unit: float = 1.0


@inner
def weigh(weigher: Weigher, edge: Candidate) -> float:
    """Weigh a candidate edge. Built-in weights are rounded, so that ties hold in every unit."""
    if weigher.kind == USER_DEFINED:
        return weigher.callback(*edge)
    if weigher.kind == ELECTRICAL:  # as a random walk most often goes
        return math.floor(1e9 * edge.meshed_flow / weigher.supply_unit + 0.5)
    estimate = edge.cost * edge.demand * edge.demand + edge.path_cost
    if estimate <= 0:  # where Eq. (2) divides by zero, the edge costs nothing to use
        return math.inf
    weight = edge.supply / estimate * weigher.supply_unit * weigher.cost_unit
    shifted = weight * (2.0**18 + 1)  # Veltkamp's split, which drops 18 of 53 bits
    return shifted - (shifted - weight) if shifted < math.inf else weight


def weight_errors(weight: object) -> list[str]:
    """Return an error message if the `weight` option is invalid."""
    if callable(weight) or (isinstance(weight, str) and weight in BUILT_IN):
        return []
    names = ", ".join(f'"{name}"' for name in BUILT_IN)
    return [f"weight must be {names} or a function of a candidate edge, not {weight!r}"]


@contextmanager
def weighing(weight: Weight) -> Iterator[Weigher]:
    """Yield a `Weigher`. Errors in a user's weight cannot cross compiled code, so raise on exit."""
    failures: list[BaseException] = []

    def callback(*fields: float) -> float:
        try:
            return 0.0 if failures else _checked(weight, Candidate(*fields))
        except BaseException as failure:
            failures.append(failure)
            return 0.0

    kind = BUILT_IN.index(weight) if isinstance(weight, str) else USER_DEFINED
    yield Weigher(kind, _Callback(callback))
    if failures:
        raise failures[0]


def _checked(weight: Any, edge: Candidate) -> float:
    try:
        result = weight(edge)
        number = float(result) if isinstance(result, Real) else math.nan
    except Exception as error:
        raise InputError(f"weight raised {error!r} for {edge}") from error
    if math.isnan(number):
        raise InputError(f"weight must return a number, but gave {result!r} for {edge}")
    return number
