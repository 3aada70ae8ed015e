"""Output files: checked before the work starts, and replaced whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from forward_pp._errors import ForwardError
from forward_pp.files.failures import PathLike, as_path, naming


def check_writable(path: PathLike, suffixes: Collection[str]) -> None:
    """Refuse a path that cannot take a file with one of these lower-case extensions."""
    file = as_path(path)
    with naming(file, "cannot be written"):
        target = _target(file)
        if target.is_dir():
            raise ForwardError("this is a folder, and a file's name is needed")
        if file.suffix.lower() not in suffixes:
            known = ", ".join(suffixes)
            raise ForwardError(f"the extension must be one of {known}, not {file.suffix!r}")
        if not target.parent.is_dir():
            raise ForwardError(f"the folder {target.parent} does not exist")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise ForwardError(f"there is no permission to write in {target.parent}")
        if target.exists() and not target.is_file():
            raise ForwardError("this is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise ForwardError("the file is read-only")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    An existing file keeps its permissions, and a new one gets the usual ones. An OSError, from
    the block too, becomes a ForwardError.
    """
    file = as_path(path)
    check_writable(file, [file.suffix.lower()])
    target = _target(file)
    # Beside the target, because a rename is atomic only within one file system.
    temporary = target.with_name(f".forward-pp-{secrets.token_hex(8)}{file.suffix}")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise ForwardError(f"{file}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _target(file: Path) -> Path:
    """A symbolic link stays, and the file behind it is replaced."""
    return Path(os.path.realpath(file))
