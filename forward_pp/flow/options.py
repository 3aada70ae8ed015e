"""Checks of the options that `solve` and the studies share."""

import sys
from numbers import Integral, Real

import numpy as np

METHODS = ("forward", "refined", "exact")


def is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def count_errors(name: str, value: object) -> list[str]:
    return [] if is_count(value) else [f"{name} must be a whole number, 0 or more, not {value!r}"]


def option_errors(
    method: object = "refined",
    seed: object = 0,
    time_limit: object = None,
    max_operations: object = None,
    **flags: object,
) -> list[str]:
    """Return an error message for each invalid option."""
    errors = []
    if not isinstance(method, str) or method not in METHODS:
        errors.append(f"method must be 'forward', 'refined' or 'exact', not {method!r}")
    errors += count_errors("seed", seed)
    is_number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
    if time_limit is not None and not (is_number and time_limit > 0):  # type: ignore[operator]
        errors.append(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    elif isinstance(time_limit, int) and time_limit > sys.float_info.max:
        errors.append("time_limit is too large for a float; pass None for no limit")
    if max_operations is not None:
        errors += count_errors("max_operations", max_operations)
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            errors.append(f"{name} must be True or False, not {flag!r}")
    return errors
