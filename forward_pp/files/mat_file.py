"""Read a MATPOWER case's fields from a .mat file."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.files.failures import MAX_BYTES, check_size

# These codes come from the MAT-file format, level 5.
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800
_DAMAGED = "this .mat file is damaged"


def case_fields(data: bytes) -> dict[str, Any]:
    """Return the fields of the case's struct, or the file's variables if there is no struct."""
    _check_layout(data)
    variables = scipy.io.loadmat(io.BytesIO(data))
    cases = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and {"bus", "branch"} <= set(value.dtype.names or ())
    }
    if cases:
        case = cases.get("mpc", next(iter(cases.values())))
        if case.size != 1 or (len(cases) > 1 and "mpc" not in cases):
            raise InputError(
                f"the file holds several MATPOWER cases ({abridged(list(cases))}). Save the one "
                "that you want in a variable named mpc"
            )
        variables = {name: case[name].item() for name in case.dtype.names or ()}
    return {name: _plain(value) for name, value in variables.items() if name[:2] != "__"}


def _plain(value: Any) -> Any:
    """Return a real matrix or a list of texts, or else an error that says what the value is."""
    if not isinstance(value, np.ndarray):
        return TypeError("a sparse matrix")
    if value.dtype.kind == "c" and not value.imag.any():
        value = value.real
    if value.dtype.kind == "U":
        return value.ravel().tolist()
    if value.dtype.kind == "O":
        is_text = all(isinstance(c, np.ndarray) and c.dtype.kind == "U" for c in value.flat)
        return ["".join(c.ravel()) for c in value.flat] if is_text else TypeError("a cell array")
    if value.dtype.kind in "biuf":
        return value.astype(float)
    return TypeError("complex numbers" if value.dtype.kind == "c" else "a struct")


def _check_layout(data: bytes) -> None:
    """Check the sizes and type codes, which scipy trusts: wrong ones can crash the interpreter."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:_HEADER_BYTES])
    if order is None:
        if data[124:_HEADER_BYTES] in (b"\x00\x02IM", b"\x02\x00MI"):
            found = "is of version 7.3"
        elif data.startswith(b"# Created by Octave"):
            found = "is in Octave's text format"
        else:
            found = f"has no MAT-file header, but starts with {data[:20]!r}"
        raise InputError(
            f"this file {found}, and only MAT-file versions 5 to 7 can be read. In MATLAB or "
            "Octave, write one with save('case.mat', 'mpc', '-v7')"
        )
    unpacked = 0
    for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            try:
                content = zlib.decompressobj().decompress(body, MAX_BYTES + 1 - unpacked)
            except zlib.error as error:
                raise InputError(f"{_DAMAGED}: {error}") from None
            unpacked += len(content)
            check_size(unpacked, "the unpacked file")
            kind, body = next(_elements(memoryview(content), order), (0, body))
        if kind != _MATRIX:
            raise InputError(f"{_DAMAGED}: a variable has the invalid type code {kind}")
        _check_matrix(body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # up to four bytes share the tag's eight
            kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            end = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if size > (left := min(end, len(data)) - start):
            raise InputError(f"{_DAMAGED}: a block of {size} bytes is cut short after {left} bytes")
        yield kind, data[start : start + size]
        position = end


def _check_matrix(body: memoryview, order: str) -> None:
    if not body:
        return
    parts = list(_elements(body, order))
    children = [content for kind, content in parts if kind == _MATRIX]
    plain = [content for kind, content in parts if kind in _DATA_TYPES]
    if len(plain) < 3 or len(plain[0]) != 8 or len(plain) + len(children) < len(parts):
        raise InputError(_DAMAGED)
    (flags,) = struct.unpack_from(f"{order}I", plain[0])
    mat_class = flags & 0xFF
    shape = struct.unpack_from(f"{order}{len(plain[1]) // 4}i", plain[1])
    if mat_class in (_CELL, _STRUCT, _OBJECT):
        # A struct without fields has no children, yet scipy allocates its whole shape.
        sound = 0 <= math.prod(shape) <= max(len(children), 1)
    elif mat_class in (_FUNCTION, _OPAQUE):
        sound = True
    else:
        arrays = (3 if mat_class == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)
        fits = mat_class == _SPARSE or 0 <= math.prod(shape) <= len(body)
        sound = fits and len(shape) >= 2 and not children and len(plain) == 3 + arrays
    if not sound:
        raise InputError(_DAMAGED)
    for child in children:
        _check_matrix(child, order)
