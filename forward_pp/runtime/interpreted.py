"""Run a kernel as plain Python, which for a small grid is quicker than compiling it."""

import copy
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np

_thread = threading.local()


class Unfinished(Exception):
    """The kernel ran out of time, or met arithmetic that only compiled code lets pass."""


def interpret(function: FunctionType, arguments: tuple[Any, ...], deadline: float) -> Any:
    """Call a kernel's Python function. If that is `Unfinished`, its arguments are as they were."""
    saved = [(one, copy.copy(one)) for one in arrays_in(arguments) if one.flags.writeable]
    streams = [
        (one.bit_generator, one.bit_generator.state)
        for one in arguments
        if isinstance(one, np.random.Generator)
    ]
    _thread.deadline = deadline
    try:
        with np.errstate(all="ignore"):
            return _plain(function)(*map(_with_fields, arguments))
    except Exception as error:  # Python raises where compiled code gives NaN, as for the root of −1
        for array, content in saved:
            array[...] = content
        for stream, state in streams:
            stream.state = state
        raise Unfinished from error


def arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for member in value:
            yield from arrays_in(member)


@cache
def _plain(function: FunctionType) -> Callable[..., Any]:
    """Copy a function, so that it calls plain copies of the compiled ones, and minds the time."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if numba.extending.is_jitted(names.get(name)):
            names[name] = _plain(names[name].py_func)
    plain = FunctionType(function.__code__, names, argdefs=function.__defaults__)

    def in_time(*arguments: Any) -> Any:
        if time.monotonic() > _thread.deadline:
            raise Unfinished
        return plain(*arguments)

    return in_time


class _Row(np.void):  # type: ignore[misc]
    """A record whose fields are attributes, as in compiled code. `np.record` is far slower."""

    __getattribute__ = np.void.__getitem__
    __setattr__ = np.void.__setitem__


def _with_fields(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view((_Row, value.dtype))
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_with_fields, value))
    return value
