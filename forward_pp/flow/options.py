"""Checks of the options that `solve` and the studies share."""

import math
import time
from numbers import Integral, Real

import numpy as np

METHODS = ("forward", "refined", "exact")


def is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def option_problems(
    method: object = "refined",
    seed: object = 0,
    time_limit: object = None,
    max_operations: object = None,
    apply: object = True,
) -> list[str]:
    """Say what is wrong with each bad option."""
    problems = []
    if not isinstance(method, str) or method not in METHODS:
        problems.append(f"method must be 'forward', 'refined' or 'exact', not {method!r}")
    if not is_count(seed):
        problems.append(f"seed must be a whole number, 0 or more, not {seed!r}")
    is_number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
    if time_limit is not None and not (is_number and time_limit > 0):  # type: ignore[operator]
        problems.append(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if max_operations is not None and not is_count(max_operations):
        problems.append(f"max_operations must be a whole number, 0 or more, not {max_operations!r}")
    if not isinstance(apply, bool | np.bool_):
        problems.append(f"apply must be True or False, not {apply!r}")
    return problems


def deadline_after(time_limit: float | None) -> float:
    """The moment, on `time.monotonic`, at which a search that starts now has to stop."""
    return math.inf if time_limit is None else time.monotonic() + time_limit
