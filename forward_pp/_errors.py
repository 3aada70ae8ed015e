"""The error types, and the ways in which they are raised."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType


class ForwardError(Exception):
    """Base of every error that forward-pp raises. The message names the element and the cause.

    Examples:
        >>> import forward_pp as fp
        >>> net = fp.cases.ieee33()
        >>> net.line.loc[3, "r_ohm_per_km"] = -1.0
        >>> try:
        ...     fp.reconfigure(net)
        ... except fp.ForwardError as error:
        ...     print(error)
        line 3: r_ohm_per_km is negative (-1.0)
    """


class InputError(ForwardError):
    """The net, a file or an option is not valid."""


class RefusalError(ForwardError):
    """pandapower raised on a net that has passed our checks."""


class DivergenceError(ForwardError):
    """No power flow or OPF that was tried converges."""


class ControlError(ForwardError):
    """The controllers do not settle."""


def raise_all(errors: Sequence[str]) -> None:
    """Raise one error that lists every problem, if there is any."""
    if len(errors) == 1:
        raise InputError(errors[0])
    if errors:
        raise InputError("\n- ".join([f"{len(errors)} problems:", *errors]))


def import_extra(module: str, extra: str, needed_for: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ForwardError(
            f"{needed_for} needs the package {module.partition('.')[0]}. "
            f'To install it, run this in the forward-pp source folder: pip install ".[{extra}]"'
        ) from error
