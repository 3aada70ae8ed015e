"""How the hot loops are compiled, cached on disk, and announced."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

Records = Any  # a structured array; compiled code reads a field as `table[row].field`
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in arrays that their callers own. Turning numba's reference counts off spares every
# inner call a pass over its tuples of arrays, and shortens compilation.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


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
    # numba names its cache files after the function, and watches only that function's own file.
    sources = b"\0".join(_sources((sys.modules[__name__], function), set()))
    function.__qualname__ = f"{function.__name__}.{hashlib.sha256(sources).hexdigest()[:16]}"
    return cache_if_possible(cast(Function, numba.njit(nogil=True, **_OPTIONS)(function)))


def cache_if_possible(jitted: Function) -> Function:
    """Do what numba's cache=True does, except that no failure of the disk stops a call."""
    if numba.extending.is_jitted(jitted):
        dispatcher = cast(Any, jitted)
        with suppress(RuntimeError, OSError):  # numba found no folder that it may write to
            dispatcher._cache = _OptionalCache(dispatcher.py_func)
    return jitted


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


class _OptionalCache(caching.FunctionCache):
    """numba's cache on disk, where any failure costs only the time to compile."""

    explained = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            _remove_cached_code(self._py_func, self.cache_path, keep_current=False)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            # numba writes the index first, which may now point to an older file of other code.
            _remove_cached_code(self._py_func, self.cache_path, keep_current=False)
            if not _OptionalCache.explained:
                _OptionalCache.explained = True
                cause = getattr(error, "strerror", None) or error
                _announce(
                    f"compiled code cannot be saved in {self.cache_path} ({cause}), "
                    "so the next run will compile it again"
                )


def _remove_cached_code(function: FunctionType, folder: str, *, keep_current: bool) -> None:
    prefix = Path(function.__code__.co_filename).stem + "."
    with suppress(OSError):
        for file in Path(folder).glob(f"{prefix}{function.__name__}[.-]*.nb[ic]"):
            if not (keep_current and file.name.startswith(prefix + function.__qualname__)):
                file.unlink(missing_ok=True)


def _announce(message: str) -> None:
    with suppress(OSError):  # standard error may be a log on the full disk
        print(f"forward-pp: {message}", file=sys.stderr)


class _CacheMiss(event.Listener):
    """When a kernel is not in the cache, drop its older versions, and explain the pause once."""

    explained = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("forward_pp."):
            return
        if folder := dispatcher.stats.cache_path:
            _remove_cached_code(dispatcher.py_func, folder, keep_current=True)
        if not self.explained:
            self.explained = True
            later = "later runs load it from disk" if folder else "it has no folder to keep it in"
            _announce(f"compiling its search; {later}")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CacheMiss())
