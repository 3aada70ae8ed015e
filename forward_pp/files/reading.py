"""Read a net from a file, by its extension."""

import codecs
import json
import re
import stat
import threading
import warnings
from contextlib import nullcontext
from pathlib import Path

import pandapower as pp

from forward_pp._errors import InputError
from forward_pp.adapter.quiet import quietly
from forward_pp.files import m_file, mat_file
from forward_pp.files.excel_reader import net_from_excel
from forward_pp.files.failures import PathLike, as_path, check_size, naming
from forward_pp.files.json_reader import net_from_json
from forward_pp.files.matpower_net import net_from_case

_FORMATS = {
    ".json": "pandapower JSON",
    ".xlsx": "pandapower Excel",
    ".m": "MATPOWER",
    ".mat": "MATPOWER",
}
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
# Protocols 2 and up announce themselves; 0 and 1 start with a dict or with an object's class.
_PICKLE_START = re.compile(rb"\x80[\x02-\x05]|\(dp\d|\}q|ccopy_?reg\n|cpandapower\.")
# pandas turns warnings off for all threads now and then, which could swallow another read's.
ONE_AT_A_TIME = threading.RLock()


def read_net(path: PathLike) -> pp.pandapowerNet:
    """Read a pandapower net from a file, without running any code that the file holds or names.

    Args:
        path: A pandapower file (``.json``, ``.xlsx``) or a MATPOWER case (``.m``, ``.mat``) of at
            most 500 MB. MATPOWER's buses keep their numbers as the index, its open branches become
            lines out of service, and statements that convert ohms and kW are followed.

    Raises:
        ForwardError: For every failure, naming the file and the cause. Pickles are refused.

    Warns:
        UserWarning: Naming each table of the file that the net lacks, or that no power flow uses.

    Examples:
        >>> import pathlib, tempfile
        >>> import forward_pp as fp
        >>> case = '''
        ... mpc.baseMVA = 10;
        ... mpc.bus = [1 3   0  0 0 0 1 1 0 20 1 1.1 0.9
        ...            2 1 250 80 0 0 1 1 0 20 1 1.1 0.9];
        ... mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
        ... mpc.branch = [1 2 0.01 0.02 0 0 0 0 0 0 1];
        ... mpc.bus(:, 3:4) = mpc.bus(:, 3:4) / 1e3;  % kW to MW
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "feeder.m")
        ...     _ = path.write_text(case)
        ...     net = fp.read_net(path)
        >>> net.load.bus.tolist(), net.load.p_mw.tolist()
        ([2], [0.25])
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    trouble = f"this cannot be read as a {_FORMATS.get(suffix, 'grid')} file"
    notes: list[str] = []
    with ONE_AT_A_TIME:
        with naming(file, trouble), quietly():
            data = _contents(file)
            if suffix == ".xlsx":
                net = net_from_excel(data, notes)
            elif suffix == ".mat":
                net = net_from_case(mat_file.case_fields(data), notes)
            else:
                net = _net_from_text(data, suffix, trouble, notes)
        for note in notes:
            warnings.warn(f"{file}: {note}", stacklevel=2)
    return net


def _net_from_text(data: bytes, suffix: str, trouble: str, notes: list[str]) -> pp.pandapowerNet:
    text, assumed = decode(data)
    with naming(assumed, trouble) if assumed else nullcontext():
        if suffix == ".json":
            net = net_from_json(text, notes)
        else:
            net = net_from_case(m_file.case_fields(text), notes)
    # In a .m file such characters are mostly in comments, where they do no harm.
    if assumed and (suffix == ".json" or not "".join(net.bus.name).isascii()):
        notes.append(f"{assumed}. If its names look wrong, save it as UTF-8.")
    return net


def _contents(file: Path) -> bytes:
    """Check the file's type and size, and then return its bytes."""
    status = file.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(
            "this is a folder, not a file" if file.is_dir() else "this is not a regular file"
        )
    with file.open("rb") as stream:
        start = stream.read(16)
    if file.suffix.lower() in _PICKLE_SUFFIXES or _PICKLE_START.match(start):
        raise InputError(
            "pickle files are refused, because loading one can run any code. If you trust it, load "
            "it with pandapower.from_pickle and save it with pandapower.to_json"
        )
    if file.suffix.lower() not in _FORMATS:
        known = ", ".join(f"{suffix} ({name})" for suffix, name in _FORMATS.items())
        raise InputError(f"the extension must be one of {known}, not {file.suffix!r}")
    if not start:
        raise InputError("the file is empty")
    check_size(status.st_size)
    return file.read_bytes()


def decode(data: bytes) -> tuple[str, str]:
    """Return the text with "\\n" line ends, and a note if its code page had to be assumed."""
    # The byte-order mark shows the encoding, or else the zeros around a first ASCII character do.
    encoding = json.detect_encoding(data).removesuffix("-sig").upper()
    assumed = ""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        wrong = f"0x{data[error.start : error.end].hex()}"
        if encoding != "UTF-8":
            raise InputError(
                f"the file starts as {encoding} text, but has the invalid value {wrong} at byte "
                f"{error.start}: {error.reason}"
            ) from None
        line = len(data[: error.end].splitlines())
        assumed = f"the file was read as Windows-1252, since {wrong} in line {line} is not UTF-8"
        # Numbers and syntax are ASCII in every code page, so only names can come out wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"the file holds binary data, not {encoding} text: it starts with {data[:8]!r}, and "
            f"character {text.index(chr(0)) + 1} is a null character"
        )
    # Ctrl-Z is the end mark that DOS tools append.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), assumed
