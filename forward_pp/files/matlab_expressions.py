"""The value of a MATLAB expression, by recursive descent over its tokens."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from forward_pp.files import matlab_values as values
from forward_pp.files.matlab_tokens import Token
from forward_pp.files.matlab_values import Matrix, NotUnderstood, Subscript, numeric

# Binary operators, loosest first. Signs bind tighter than these, and powers tighter still.
_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_PREFIXES = ("+", "-", "~", "!")


class Parser:
    """Reads values from tokens: a Matrix, a str, or a list for a cell array.

    `variables` goes by dotted name, such as "mpc.bus". A variable whose value is an exception
    raises it when used.
    """

    def __init__(self, tokens: Sequence[Token], variables: Mapping[str, Any]) -> None:
        self.tokens = tokens
        self.variables = variables
        self.position = 0
        self.cells_made = 0
        self._in_brackets = False
        self._end: int | None = None  # what `end` means in the present subscript

    @property
    def line(self) -> int:
        return self.tokens[min(self.position, len(self.tokens) - 1)].line

    def take(self, *symbols: str) -> str:
        """Consume and return the next token if it is one of these symbols, else return ""."""
        token = self._peek()
        if token.kind != "symbol" or token.text not in symbols:
            return ""
        self.position += 1
        return token.text

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self._unexpected()

    def last_expression(self) -> Any:
        """The value of all remaining tokens."""
        value = self._expression()
        if self.position < len(self.tokens):
            raise self._unexpected()
        return value

    def name(self) -> str:
        """A name with its fields."""
        parts: list[str] = []
        while not parts or self.take("."):
            if self._peek().kind != "name":
                raise self._unexpected()
            parts.append(self._peek().text)
            self.position += 1
        return ".".join(parts)

    def lookup(self, name: str) -> Any:
        if name in self.variables:
            if isinstance(self.variables[name], Exception):
                raise self.variables[name]
            return self.variables[name]
        if name in values.CONSTANTS:
            return values.scalar(values.CONSTANTS[name])
        if name == "end" and self._end is not None:
            return values.scalar(float(self._end))
        raise NotUnderstood(f"{name} is not a variable or a function that we know")

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        """What follows the "(" after a matrix, with its ")"."""
        outer_end = self._end
        found: list[Subscript] = []
        while not found or self.take(","):
            self._end = matrix.shape[1] if found else len(matrix)
            if not found and 1 in matrix.shape and self._is_last_argument():
                self._end = matrix.size
            subscript = slice(None) if self.take(":") else self._nested(in_brackets=False)
            if not isinstance(subscript, slice | np.ndarray):
                raise NotUnderstood(f"an index must be a number, not {subscript!r}")
            found.append(subscript)
        self.expect(")")
        self._end = outer_end
        return found

    def _is_last_argument(self) -> bool:
        depth = 0
        for position in range(self.position, len(self.tokens)):
            token = self.tokens[position]
            if token.kind == "symbol":
                depth += (token.text in "([{") - (token.text in ")]}")
                if depth < 0 or (depth == 0 and token.text == ","):
                    break
        return depth < 0

    def _peek(self, ahead: int = 0) -> Token:
        position = self.position + ahead
        return self.tokens[position] if position < len(self.tokens) else Token("none", "", 0)

    def _unexpected(self) -> NotUnderstood:
        token = self._peek()
        found = {"none": "end of the statement", "row": "row"}.get(token.kind, repr(token.text))
        return NotUnderstood(f"unexpected {found}")

    def _counted(self, matrix: Matrix) -> Matrix:
        self.cells_made += matrix.size
        values.check_cells(self.cells_made)
        return matrix

    def _nested(self, *, in_brackets: bool) -> Any:
        outer, self._in_brackets = self._in_brackets, in_brackets
        value = self._expression()
        self._in_brackets = outer
        return value

    def _starts_cell(self) -> bool:
        """Whether the next token, though it could continue a cell, starts the next one."""
        token = self._peek()
        if not (self._in_brackets and token.after_space):
            return False
        return token.text == "(" or (token.text in ("+", "-") and not self._peek(1).after_space)

    def _expression(self, level: int = 0) -> Any:
        if level == len(_LEVELS):
            return self._signed()
        value = self._expression(level + 1)
        if _LEVELS[level] == (":",):
            parts = [value]
            while len(parts) < 3 and self.take(":"):
                parts.append(self._expression(level + 1))
            return self._counted(values.span([*map(numeric, parts)])) if parts[1:] else value
        while not self._starts_cell() and (symbol := self.take(*_LEVELS[level])):
            right = numeric(self._expression(level + 1))
            value = self._counted(values.operate(symbol, numeric(value), right))
        return value

    def _signed(self, *, is_exponent: bool = False) -> Any:
        if symbol := self.take(*_PREFIXES):
            operand = numeric(self._signed(is_exponent=is_exponent))
            return self._counted({"+": operand, "-": -operand}.get(symbol, operand == 0))
        value = self._primary()
        # Powers group from the left: 2^3^2 is 64.
        while not is_exponent and (symbol := self.take("^", ".^", "'", ".'")):
            if "^" in symbol:
                exponent = numeric(self._signed(is_exponent=True))
                value = self._counted(values.operate(symbol, numeric(value), exponent))
            elif not isinstance(value, list):
                value = value.T if isinstance(value, np.ndarray) else numeric(value)
        return value

    def _primary(self) -> Any:
        token = self._peek()
        if token.kind == "name":
            return self._named()
        if token.kind in ("number", "text"):
            self.position += 1
            if token.kind == "text":
                return token.text
            return values.scalar(float(token.text.lower().replace("d", "e")))
        if self.take("("):
            value = self._nested(in_brackets=False)
            self.expect(")")
            return value
        if self.take("["):
            return self._matrix()
        if self.take("{"):
            return [cell for _, row in self._rows("}") for cell in row]
        raise self._unexpected()

    def _named(self) -> Any:
        name = self.name()
        if name in values.FUNCTIONS and name not in self.variables:
            self.expect("(")
            arguments: list[Matrix] = []
            while not arguments or self.take(","):
                arguments.append(numeric(self._nested(in_brackets=False)))
            self.expect(")")
            return self._counted(values.call(name, arguments))
        value = self.lookup(name)
        if not self._starts_cell() and self.take("("):
            return self._counted(values.select(numeric(value), self.subscripts(value)))
        return value

    def _rows(self, closer: str) -> list[tuple[int, Sequence[Any]]]:
        """Each row's first position and its cells. A row of plain numbers is a tuple."""
        rows: list[tuple[int, Sequence[Any]]] = []
        while not self.take(closer):
            start = self.position
            if self._peek().kind == "row":
                rows.append((start, self._peek().row))
                self.position += 1
            elif not self.take(";"):
                rows.append((start, self._row(closer)))
        return rows

    def _row(self, closer: str) -> list[Any]:
        cells = []
        while True:
            cells.append(self._nested(in_brackets=True))
            separated = self.take(",") or self._peek().after_space
            if self._peek()[:2] in (("symbol", ";"), ("symbol", closer)):
                return cells
            if not separated:
                raise self._unexpected()

    def _matrix(self) -> Matrix:
        blocks: list[tuple[int, Matrix]] = []
        for start, row in self._rows("]"):
            if isinstance(row, tuple):
                blocks.append((start, np.array([row])))
                continue
            if texts := [cell for cell in row if not isinstance(cell, np.ndarray)]:
                self.position = start
                raise NotUnderstood(f"this row holds {texts[0]!r} where numbers are needed")
            cells = [self._counted(cell) for cell in row if cell.size]
            if len({len(cell) for cell in cells}) > 1:
                self.position = start
                raise NotUnderstood("the parts of this row differ in height")
            if cells:
                blocks.append((start, np.hstack(cells)))
        if not blocks:
            return np.empty((0, 0))
        usual = Counter(block.shape[1] for _, block in blocks).most_common(1)[0][0]
        for start, block in blocks:
            if block.shape[1] != usual:
                self.position = start
                raise NotUnderstood(f"this row has {block.shape[1]} cells and others have {usual}")
        return np.vstack([block for _, block in blocks])
