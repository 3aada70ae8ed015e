"""How the hot loops are compiled, and when. A small grid's first answer does not wait for it."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, update_wrapper
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from forward_pp.runtime.cache import DiskCache, announce, cache_if_possible, digest
from forward_pp.runtime.interpreted import Unfinished, arrays_in, interpret

Records = Any  # a structured array; compiled code reads a field as `table[row].field`
Signature = tuple[Any, ...]  # numba's types of a kernel's arguments
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in arrays that their callers own. Turning numba's reference counts off spares every
# inner call a pass over its tuples of arrays, and shortens compilation.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
LONGEST_INTERPRETED = 5_000  # rows of an array; such a grid would use the time up in vain


def records(count: int, **fields: Any) -> Records:
    """Columns in one array. Kernels that call each other compile far faster with few arrays."""
    layout = [(name, np.asarray(values).dtype) for name, values in fields.items()]
    table = np.empty(count, np.dtype(layout, align=True))
    for name, values in fields.items():
        table[name] = values
    return table


def inner(function: Function) -> Function:
    """Compile a function into its callers, since a real call copies every array's header."""
    compiler = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Function, compiler(function))


def helper(function: Function) -> Function:
    """Compile a function that others call from many places, and that is too long to copy in."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls; it releases the interpreter lock."""
    return cast(Function, Kernel(cast(FunctionType, function)))


class Kernel:
    """Runs as plain Python until the process finds compiled code on disk, or its time is used up.

    From then on every kernel is compiled, so that none stays slow in later runs.
    """

    seconds_left = 12.0  # for all kernels together; about a third of what compiling them takes
    explained = False
    rehearsed: set[tuple["Kernel", Signature]] | None = None

    def __init__(self, function: FunctionType) -> None:
        # numba names its cache files after the function, and watches only that function's own file.
        sources = b"\0".join(_sources((sys.modules[__name__], function), set()))
        function.__qualname__ = f"{function.__name__}.{digest(sources)}"
        update_wrapper(self, function)
        self.function, self.size = function, len(sources)
        self.compiled = numba.njit(nogil=True, **_OPTIONS)(function)
        cache_if_possible(self.compiled)

    def __call__(self, *arguments: Any) -> Any:
        if Kernel.rehearsed is not None:
            Kernel.rehearsed.add((self, tuple(map(numba.typeof, arguments))))
        if Kernel.rehearsed is not None or numba.config.DISABLE_JIT:
            return interpret(self.function, arguments, math.inf)
        if Kernel.seconds_left > 0:
            with suppress(Unfinished):
                return self._interpreted(arguments)
            Kernel.seconds_left = 0.0
        return self.compiled(*arguments)

    @cached_property
    def is_on_disk(self) -> bool:
        return isinstance(cache := self.compiled._cache, DiskCache) and cache.has_code

    def _interpreted(self, arguments: tuple[Any, ...]) -> Any:
        rows = max((max(one.shape) for one in arrays_in(arguments)), default=0)
        if self.is_on_disk or rows > LONGEST_INTERPRETED:
            raise Unfinished
        if not Kernel.explained:
            Kernel.explained = True
            announce(
                "The search runs uncompiled, which is fast enough for a small grid. "
                "For full speed, run `forward-pp compile` once."
            )
        began = time.thread_time()
        found = interpret(self.function, arguments, time.monotonic() + Kernel.seconds_left)
        Kernel.seconds_left -= time.thread_time() - began
        return found


@contextmanager
def rehearsal() -> Iterator[set[tuple[Kernel, Signature]]]:
    """Run all kernels as plain Python, and collect what they are called with."""
    Kernel.rehearsed = set()
    try:
        yield Kernel.rehearsed
    finally:
        Kernel.rehearsed = None


def _sources(value: Any, seen: set[ModuleType]) -> Iterator[bytes]:
    """All that numba may build in from a value: files of code, constants, and tuples' layouts."""
    if numba.extending.is_jitted(value) or isinstance(value, FunctionType):
        value = sys.modules.get(value.__module__)
    if isinstance(value, ModuleType):
        if value.__name__.startswith("forward_pp.") and value not in seen:
            seen.add(value)
            yield cast(Any, value.__loader__).get_data(value.__file__)
            for name, member in list(vars(value).items()):
                if not name.startswith("__"):
                    yield from _sources(member, seen)
    elif isinstance(value, int | float | complex | str | np.generic | np.ndarray):
        constant = np.asarray(value)
        yield repr((constant.dtype.str, constant.tolist())).encode()
    elif isinstance(value, tuple):
        for member in value:
            yield from _sources(member, seen)
    elif isinstance(value, type) and hasattr(value, "_fields"):
        layout = (value.__module__, value.__name__, value._fields, *value.__annotations__.values())
        yield from _sources(layout, seen)


class CacheMiss(event.Listener):
    """Explains the pause, once, when a kernel has to be compiled."""

    explained = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if (dispatcher.py_func.__module__ or "").startswith("forward_pp.") and not self.explained:
            CacheMiss.explained = True
            later = (
                "Later runs load it from disk, and `forward-pp compile` builds all parts."
                if dispatcher.stats.cache_path
                else "There is no folder to keep it in, so set NUMBA_CACHE_DIR to one."
            )
            announce(f"Now compiling a part of the search, in up to a minute. {later}")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", CacheMiss())
