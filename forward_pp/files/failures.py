"""Turn whatever goes wrong with a file into a ForwardError that names the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from forward_pp._errors import ForwardError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    try:
        return Path(os.path.expanduser(path))
    except (TypeError, ValueError):
        raise ForwardError(f"a file's path is needed, not {type(path).__name__}") from None


@contextmanager
def naming(path: Path | str, trouble: str) -> Iterator[None]:
    """`trouble` introduces errors from libraries, which raise all sorts on a damaged file."""
    try:
        yield
    except ForwardError as error:
        raise ForwardError(f"{path}: {error}") from error.__cause__
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise ForwardError(f"{path}: {error.strerror}") from error
        detail = " ".join(str(error).split())[:300]
        raise ForwardError(f"{path}: {trouble} ({type(error).__name__}: {detail})") from error
