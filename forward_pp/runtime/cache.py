"""Compiled code on disk. Whatever goes wrong here costs only the time to compile."""

import hashlib
import linecache
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import caching, compiler, registry


class DiskCache(caching.NullCache):
    """Uses numba's folders and files, with two differences.

    It also reads a folder that it may not write to, as in a Docker image. And each signature has
    its own index, since two processes that share one can each give their code the same file name.
    """

    cache_path: Path | None = None  # the folder that it writes to
    explained = False

    def __init__(self, function: FunctionType) -> None:
        source = function.__code__.co_filename
        self._prefix = f"{Path(source).stem}.{function.__name__}"
        self._name = f"{Path(source).stem}.{function.__qualname__}"
        self._stamp = digest("".join(linecache.getlines(source, function.__globals__)).encode())
        self._readable: list[Path] = []
        # These are NUMBA_CACHE_DIR, the package's __pycache__, and the user's cache folder.
        for kind in caching.CacheImpl._locator_classes[0 if numba.config.CACHE_DIR else 1 : 3]:
            locator = kind(function, source)
            self._readable.append(Path(locator.get_cache_path()))
            with suppress(OSError):
                locator.ensure_cache_path()
                self.cache_path = self._readable[-1]
                break

    @property
    def has_code(self) -> bool:
        """Whether a folder has the function as it is now, compiled for this machine."""
        files = (file for folder in self._readable for file in self._files(folder))
        return any(file.name.startswith(f"{self._name}-{_machine()}") for file in files)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for folder in self._readable:
            with suppress(Exception):  # a damaged pickle can raise anything
                if saved := self._index(folder, sig).load(sig):
                    return compiler.CompileResult._rebuild(target_context, *saved)
        return None

    def save_overload(self, sig: Any, compiled: Any) -> None:
        if not self.cache_path or compiled.library.has_dynamic_globals:
            return
        index = self._index(self.cache_path, sig)
        try:
            self.cache_path.mkdir(parents=True, exist_ok=True)
            for file in self._files(self.cache_path):
                if not file.name.startswith(self._name):
                    file.unlink(missing_ok=True)
            index.flush()  # it may be damaged
            index.save(sig, compiled._reduce())
        except Exception as error:
            with suppress(OSError):  # numba writes the index first, and it now points to nothing
                Path(index._index_path).unlink()
            if not DiskCache.explained:
                DiskCache.explained = True
                cause = getattr(error, "strerror", None) or error
                announce(
                    f"The compiled code cannot be saved in {self.cache_path} ({cause}), "
                    "so the next run will compile it again."
                )

    def _index(self, folder: Path, signature: Any) -> caching.IndexDataCacheFile:
        name = f"{self._name}-{_machine()}-{digest(repr(signature).encode())}"
        return caching.IndexDataCacheFile(str(folder), name, self._stamp)

    def _files(self, folder: Path) -> Iterator[Path]:
        with suppress(OSError):
            yield from folder.glob(f"{self._prefix}[.-]*.nb[ic]")


def cache_if_possible(jitted: Any) -> None:
    """Do what numba's cache=True does, except that no failure of the disk stops a call."""
    if numba.extending.is_jitted(jitted):
        jitted._cache = DiskCache(jitted.py_func)


@cache
def _machine() -> str:
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    return digest(repr((processor, sys.implementation.cache_tag, numba.__version__)).encode())


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def announce(message: str) -> None:
    with suppress(OSError):  # standard error may be a log on the full disk
        print(f"forward-pp: {message}", file=sys.stderr)
