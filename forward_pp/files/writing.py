"""Check output files before the work starts, and replace them whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandapower as pp

from forward_pp._errors import InputError
from forward_pp.adapter.quiet import quietly
from forward_pp.files.excel_writer import excel_bytes
from forward_pp.files.failures import PathLike, as_path, naming
from forward_pp.files.reading import ONE_AT_A_TIME

NET_SUFFIXES, REPORT_SUFFIXES = (".json", ".xlsx"), (".html", ".htm")


def write_net(net: pp.pandapowerNet, path: PathLike) -> None:
    """Write pandapower JSON or Excel, by the extension. `path` is replaced whole or not at all."""
    file = as_path(path)
    check_writable(file, NET_SUFFIXES)
    with naming(file, "this net cannot be written"), ONE_AT_A_TIME, quietly():
        data = excel_bytes(net) if file.suffix.lower() == ".xlsx" else pp.to_json(net).encode()
    with replacing(file) as temporary:
        temporary.write_bytes(data)


def check_writable(path: PathLike, suffixes: Collection[str]) -> Path:
    """Return the file to write, if it is writable and has one of these lower-case extensions."""
    file = as_path(path)
    with naming(file, "the file cannot be written"):
        target = Path(os.path.realpath(file))  # follow a symbolic link, so that the link stays
        if target.is_dir():
            raise InputError("this is a folder. Give the name of a file")
        if file.suffix.lower() not in suffixes:
            known = ", ".join(suffixes)
            raise InputError(f"the extension must be one of {known}, not {file.suffix!r}")
        if not target.parent.is_dir():
            raise InputError(f"the folder {target.parent} does not exist")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise InputError(f"there is no permission to write in {target.parent}")
        if target.exists() and not target.is_file():
            raise InputError("this is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError("the file is read-only")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    An existing file keeps its permissions, and a new one gets the usual ones. An OSError, from
    the block too, becomes a ForwardError.
    """
    file = as_path(path)
    target = check_writable(file, [file.suffix.lower()])
    # Write beside the target, because a rename is atomic only within one file system.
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
        raise InputError(
            f"{file}: the file cannot be written: {error.strerror or error}"
        ) from error
    except InputError as error:  # the writer's message names the temporary path
        raise InputError(str(error).replace(str(temporary), str(file))) from error.__cause__
    finally:
        with suppress(OSError):
            temporary.unlink()
