"""The weight by which the Sampler orders candidate edges: built in, or the caller's own."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias

from forward_pp._errors import ForwardError


class Candidate(NamedTuple):
    """An edge i → j by which a polytree with supply to spare could grow. Read fields by name."""

    supply: float  # p_i, what the polytree of i has to spare; above 0
    demand: float  # d_j, what j lacks, with all that is already joined to it; at least 0
    cost: float  # R_ij, the edge's coefficient in the cost
    path_cost: float  # f̂, the sum of cost × demand along the path from the source to i
    capacity: float  # the edge's, infinite where there is none
    meshed_flow: float  # from i to j with every edge closed; negative if it runs from j to i


WeightFunction: TypeAlias = Callable[[Candidate], float]
Weight: TypeAlias = Literal["paper", "electrical"] | WeightFunction


def paper(edge: Candidate) -> float:
    """Eq. (2). An edge that costs nothing to use, where the paper divides by zero, goes first."""
    estimate = edge.cost * edge.demand * edge.demand + edge.path_cost
    return edge.supply / estimate if estimate > 0 else math.inf


def electrical(edge: Candidate) -> float:
    """Follow the strongest current of the meshed net, as a random walk most often does."""
    return edge.meshed_flow


BUILT_IN: dict[str, WeightFunction] = {"paper": paper, "electrical": electrical}


def weight_problems(weight: object) -> list[str]:
    """Return what is wrong with a `weight` option."""
    if callable(weight) or (isinstance(weight, str) and weight in BUILT_IN):
        return []
    names = ", ".join(f'"{name}"' for name in BUILT_IN)
    return [f"weight must be {names} or a function of a candidate edge, not {weight!r}"]


def weight_function(weight: Weight) -> WeightFunction:
    """Look up a built-in weight, or wrap the caller's so that its failures are explained."""
    if isinstance(weight, str):
        return BUILT_IN[weight]

    def checked(edge: Candidate) -> float:
        try:
            result = weight(edge)
        except Exception as error:
            raise ForwardError(f"weight raised {error!r} for {edge}") from error
        if not isinstance(result, Real) or math.isnan(result):
            raise ForwardError(f"weight must return a number, but gave {result!r} for {edge}")
        return float(result)

    return checked
