"""Hush pandapower in one thread, and leave the user's warning filters and log levels alone."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

_WARNING_STATE = ("filters", "showwarning", "_showwarnmsg_impl")  # what `catch_warnings` saves
_hushed = ContextVar("hushed", default=False)


class _WhileHushed(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _hushed.get()


class _HushedWarning(Warning, metaclass=_WhileHushed):
    """Covers every warning of a hushed thread, and none of another."""


def _is_heard(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR or not _hushed.get()


class _Filters:
    """In place from the start of one call to the end of the last that overlaps with it."""

    WARNINGS = ("ignore", None, _HushedWarning, None, 0)

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Around a study, or as its decorator: threads in it leave the filters as they were."""
        with self.lock:
            if not self.calls:
                self._install()
            self.calls += 1
            self.threads.add(threading.get_ident())
        try:
            yield
        finally:
            with self.lock:
                self.calls -= 1
                if not self.calls:
                    self._remove()

    def _install(self) -> None:
        self.threads: set[int] = set()
        self.state = {name: getattr(warnings, name) for name in _WARNING_STATE}
        self.given = list(warnings.filters)
        self.state["filters"].insert(0, self.WARNINGS)
        self.loggers = [
            logger
            for name, logger in logging.root.manager.loggerDict.copy().items()
            if name.partition(".")[0] == "pandapower" and isinstance(logger, logging.Logger)
        ]
        for logger in self.loggers:
            logger.addFilter(_is_heard)

    def _remove(self) -> None:
        for logger in self.loggers:
            logger.removeFilter(_is_heard)
        if len(self.threads) > 1:
            # pandas, numba and pandapower save and restore this state, and in two threads at once
            # they restore each other's passing changes for good.
            self.state["filters"][:] = self.given
            vars(warnings).update(self.state)
        with suppress(ValueError):
            self.state["filters"].remove(self.WARNINGS)


preserve_warning_filters = _Filters().kept


@contextmanager
def quietly() -> Iterator[None]:
    """Hush the numerical warnings of attempts whose failure we handle."""
    token = _hushed.set(True)
    try:
        with preserve_warning_filters(), np.errstate(all="ignore"):
            yield
    finally:
        _hushed.reset(token)
