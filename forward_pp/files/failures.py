"""Limit the size of files, and build errors that name the file and the row."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from forward_pp._errors import ForwardError, InputError
from forward_pp._words import abridged

PathLike = str | os.PathLike[str]

# MATPOWER's largest case, 82,000 buses, takes 23 MB.
MAX_BYTES = 500_000_000
# A small file can ask for any amount of memory: by `1:1e12`, or by one cell far down a sheet.
MAX_CELLS = 50_000_000


def check_size(size: int, what: str = "the file") -> None:
    """Refuse `what` if its `size` in bytes is past the limit."""
    if size > MAX_BYTES:
        limit = f"{MAX_BYTES / 1e6:g} MB"
        raise InputError(f"{what} is larger than the limit of {limit}: {size:,} bytes or more")


def as_path(path: PathLike) -> Path:
    try:
        return Path(os.path.expanduser(path))
    except (TypeError, ValueError):
        raise InputError(f"a file's path is needed, not {type(path).__name__}") from None


@contextmanager
def naming(path: Path | str, trouble: str) -> Iterator[None]:
    """Prefix each error with `path`. A library's error of any type also gets `trouble`."""
    try:
        yield
    except ForwardError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: {error.strerror}") from error
        detail = " ".join(str(error).split())[:300]
        raise InputError(f"{path}: {trouble} ({type(error).__name__}: {detail})") from error


def row_errors(
    table: str, cells: pd.Series, cause: str, show: Callable[[Any], str], noun: str = "row"
) -> list[str]:
    """Return one error that lists the wrong cells by row, or no error if there are none."""
    rows = [f"{row} ({show(cell)})" for row, cell in cells.items()]
    return [f"{table} {noun}{'s' * (len(rows) > 1)} {abridged(rows)}: {cause}"] if rows else []
