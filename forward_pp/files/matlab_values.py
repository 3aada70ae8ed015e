"""Implement MATLAB's arithmetic and indexing on real matrices, as far as case files use them."""

import math
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forward_pp.files.failures import MAX_CELLS

Matrix = NDArray[Any]  # always two-dimensional; float, or bool from a comparison
Subscript = Matrix | slice  # the slice is a lone colon

CONSTANTS = {
    "pi": math.pi,
    "eps": 2.0**-52,
    "true": True,
    "false": False,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
}
# NumPy has these under MATLAB's names, but the inverse ones only from version 2.
_SAME_NAME = ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan", "isinf", "isnan")
_ELEMENTWISE = {name: getattr(np, name) for name in _SAME_NAME}
_ELEMENTWISE |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
FUNCTIONS = {*_ELEMENTWISE, "find", "size", "zeros", "ones"}


class NotUnderstood(Exception):
    """A piece of MATLAB cannot be evaluated. The line is given if it is an earlier one."""


def scalar(number: float) -> Matrix:
    return np.array([[number]])


def numeric(value: object) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise NotUnderstood(f"numbers are needed here, not {reprlib.repr(value)}")
    return value.astype(float, copy=False)


def operate(symbol: str, function: np.ufunc, left: Any, right: Any) -> Matrix:
    """Apply a binary operator. Matrix algebra is refused rather than done elementwise."""
    right, left = numeric(right), numeric(left)
    is_algebra = {
        "*": left.size != 1 and right.size != 1,
        "/": right.size != 1,
        "^": left.size != 1 or right.size != 1,
    }
    if is_algebra.get(symbol):
        raise NotUnderstood(
            f"{symbol} between matrices is not supported; only the element-wise .{symbol} is"
        )
    try:
        check_cells(math.prod(np.broadcast_shapes(left.shape, right.shape)))
    except ValueError:
        raise NotUnderstood(_differ(symbol, left.shape, right.shape)) from None
    return function(left, right)


def call(name: str, arguments: list[Matrix]) -> Matrix:
    """Apply one of FUNCTIONS."""
    if name in _ELEMENTWISE and len(arguments) == 1:
        return _ELEMENTWISE[name](arguments[0])
    if name == "find" and len(arguments) == 1:
        found = np.flatnonzero(arguments[0].T)[:, None] + 1.0
        return found.T if len(arguments[0]) == 1 else found
    if name == "size" and len(arguments) == 2 and _single(arguments[1]) in (1, 2):
        return scalar(float(arguments[0].shape[int(_single(arguments[1])) - 1]))
    if name in ("zeros", "ones") and len(arguments) == 2:
        rows, columns = (max(_single(argument), 0) for argument in arguments)
        check_cells(max(rows, 1) * max(columns, 1))
        return np.full((int(rows), int(columns)), float(name == "ones"))
    raise NotUnderstood(f"{name} is not supported with these arguments")


def span(parts: list[Matrix]) -> Matrix:
    """Evaluate `first:last` or `first:step:last`."""
    first, last = _single(parts[0]), _single(parts[-1])
    step = _single(parts[1]) if len(parts) == 3 else 1.0
    steps = (last - first) / step + 1e-10 if step else -1.0
    check_cells(steps)
    return first + step * np.arange(math.floor(max(steps, -1.0)) + 1.0)[None, :]


def select(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    """Evaluate `matrix(rows, columns)` or `vector(positions)`."""
    return matrix[_cells(matrix, subscripts)]


def assign(matrix: Matrix, subscripts: list[Subscript], value: Any) -> Matrix:
    """Return a copy of the matrix after `matrix(rows, columns) = value`."""
    numeric(value)
    rows, columns = cells = _cells(matrix, subscripts)
    shape = (rows.size, columns.size)
    if value.size != 1:
        if value.squeeze().shape != tuple(length for length in shape if length != 1):
            raise NotUnderstood(_differ("=", shape, value.shape))
        value = value.reshape(shape)
    # A mask stays a mask only while truth values are written to it.
    result = matrix.astype(np.result_type(matrix, value))
    result[cells] = value
    return result


def delete_rows(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    """Return the matrix after `matrix(rows, :) = []`."""
    if len(subscripts) != 2 or not isinstance(subscripts[1], slice):
        raise NotUnderstood("only whole rows can be deleted")
    return np.delete(matrix, _positions(subscripts[0], len(matrix)), axis=0)


def check_cells(count: float) -> None:
    if not count <= MAX_CELLS:
        raise NotUnderstood(f"this needs more than the limit of {MAX_CELLS:,} numbers")


def _cells(matrix: Matrix, subscripts: list[Subscript]) -> tuple[Matrix, ...]:
    if len(subscripts) == 1 and 1 in matrix.shape and not isinstance(subscripts[0], slice):
        both: list[Subscript] = [subscripts[0], slice(None)]
        subscripts = both[::-1] if len(matrix) == 1 else both
    if len(subscripts) != 2:
        raise NotUnderstood("a row and a column index are needed")
    rows, columns = map(_positions, subscripts, matrix.shape)
    check_cells(rows.size * columns.size)
    return np.ix_(rows, columns)


def _positions(subscript: Subscript, length: int) -> Matrix:
    if isinstance(subscript, slice):
        return np.arange(length)
    numbers = subscript.ravel(order="F")
    if numbers.dtype == bool:
        numbers = np.flatnonzero(numbers) + 1
    wrong = numbers[~((numbers >= 1) & (numbers <= length) & (numbers == np.floor(numbers)))]
    if wrong.size:
        raise NotUnderstood(f"index {wrong[0]:g} is not a whole number from 1 to {length}")
    return numbers.astype(int) - 1


def _differ(symbol: str, left: tuple[int, ...], right: tuple[int, ...]) -> str:
    return f"the two sides of {symbol} differ in size: {left} and {right}"


def _single(matrix: Matrix) -> float:
    if matrix.size != 1 or not np.isfinite(matrix).all():
        found = reprlib.repr(matrix.ravel()[:10].tolist())
        raise NotUnderstood(f"a single finite number is needed here, not {found}")
    return float(matrix.item())
