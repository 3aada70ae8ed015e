"""Evaluate a MATLAB expression by recursive descent over its tokens."""

from collections.abc import Iterator, Mapping
from statistics import mode
from typing import Any

import numpy as np

from forward_pp.files import matlab_values as values
from forward_pp.files.matlab_tokens import CLOSERS, Token
from forward_pp.files.matlab_values import Matrix, NotUnderstood, Subscript, numeric

# Binary operators are listed loosest first. Signs bind tighter, and powers tighter still.
_LEVELS: tuple[dict[str, Any], ...] = (
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "!=": np.not_equal}
    | {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    {":": values.span},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)


class Parser:
    """Read values from tokens. A value is a Matrix, a str, or a list for a cell array.

    `variables` goes by dotted name, such as "mpc.bus". A variable whose value is an exception
    raises it when used.
    """

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._cells_made = 0
        self.start([])

    def start(self, statement: list[Token]) -> None:
        self._tokens = statement
        self._position = 0
        self._ends: list[int] = []  # what `end` means in each open subscript

    @property
    def line(self) -> int:
        return self._tokens[min(self._position, len(self._tokens) - 1)].line

    def rest(self) -> str:
        """Return the remaining tokens, without spaces and with each text as a quotation mark."""
        remaining = self._tokens[self._position :]
        return "".join({"text": '"', "row": ";"}.get(t.kind, t.text) for t in remaining)

    def take(self, *kinds: str) -> Token | None:
        """Consume the next token if it is of one of these kinds."""
        if not self._is_next(*kinds):
            return None
        self._position += 1
        return self._tokens[self._position - 1]

    def expect(self, *kinds: str) -> Token:
        if token := self.take(*kinds):
            return token
        raise self._unexpected()

    def last_expression(self) -> Any:
        """Evaluate all the remaining tokens."""
        value = self._expression()
        if self._position < len(self._tokens):
            raise self._unexpected()
        return value

    def name(self) -> str:
        """Read a name with its fields."""
        name = self.expect("name").text
        while self.take("."):
            name += "." + self.expect("name").text
        return name

    def lookup(self, name: str) -> Any:
        if name in self._variables:
            if isinstance(self._variables[name], Exception):
                raise self._variables[name]
            return self._variables[name]
        if name in values.CONSTANTS:
            return values.scalar(values.CONSTANTS[name])
        if name == "end" and self._ends:
            return values.scalar(float(self._ends[-1]))
        raise NotUnderstood(f"{name} is not a variable or a function that forward-pp knows")

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        """Read the subscripts that follow a matrix's "(", and the closing ")"."""
        is_linear = len(matrix) == 1 and self._is_last_argument()
        self._ends.append(matrix.size if is_linear else len(matrix))
        found: list[Subscript] = []
        while not found or self.take(","):
            subscript = slice(None) if self.take(":") else self._expression()
            if not isinstance(subscript, slice | np.ndarray):
                raise NotUnderstood(f"an index must be a number, not {subscript!r}")
            found.append(subscript)
            self._ends[-1] = matrix.shape[1]
        self.expect(")")
        self._ends.pop()
        return found

    def counted(self, matrix: Matrix) -> Matrix:
        """Count the matrix's cells against the limit for the whole file, and return it."""
        self._cells_made += matrix.size
        values.check_cells(self._cells_made)
        return matrix

    def _is_next(self, *kinds: str) -> bool:
        return self._position < len(self._tokens) and self._tokens[self._position].kind in kinds

    def _is_last_argument(self) -> bool:
        depth = 0
        for position in range(self._position, len(self._tokens)):
            kind = self._tokens[position].kind
            if depth == 0 and kind in (",", ")"):
                break
            depth += (kind in CLOSERS) - (kind in CLOSERS.values())
        return kind == ")"

    def _unexpected(self) -> NotUnderstood:
        if self._position == len(self._tokens):
            return NotUnderstood("the statement ends unexpectedly")
        return NotUnderstood(f"{self._tokens[self._position].text!r} is unexpected here")

    def _expression(self, level: int = 0) -> Any:
        if level == len(_LEVELS):
            return self._signed()
        operators = _LEVELS[level]
        value = self._expression(level + 1)
        if ":" in operators:
            parts = [value]
            while len(parts) < 3 and self.take(":"):
                parts.append(self._expression(level + 1))
            return self.counted(values.span([*map(numeric, parts)])) if parts[1:] else value
        while token := self.take(*operators):
            right = self._expression(level + 1)
            value = self.counted(values.operate(token.kind, operators[token.kind], value, right))
        return value

    def _signed(self, *, is_exponent: bool = False) -> Any:
        if token := self.take("+", "-", "~", "!"):
            operand = numeric(self._signed(is_exponent=is_exponent))
            return self.counted({"+": operand, "-": -operand}.get(token.kind, operand == 0))
        value = self._primary()
        # Powers group from the left: 2^3^2 is 64.
        while not is_exponent and (token := self.take("^", ".^", "'", ".'")):
            if "^" in token.kind:
                exponent = self._signed(is_exponent=True)
                value = self.counted(values.operate(token.kind, np.power, value, exponent))
            elif not isinstance(value, list):
                value = value.T if isinstance(value, np.ndarray) else numeric(value)
        return value

    def _primary(self) -> Any:
        if token := self.take("number"):
            return values.scalar(float(token.text.lower().replace("d", "e")))
        if token := self.take("text"):
            return token.text
        if self.take("("):
            value = self._expression()
            self.expect(")")
            return value
        if self.take("["):
            return self._matrix()
        if self.take("{"):
            return [cell for _, row in self._rows("}") for cell in row]
        return self._named()

    def _named(self) -> Any:
        name = self.name()
        if name in values.FUNCTIONS and name not in self._variables:
            self.take("gap")  # a function alone is no cell
            self.expect("(")
            arguments: list[Matrix] = []
            while not arguments or self.take(","):
                arguments.append(numeric(self._expression()))
            self.expect(")")
            return self.counted(values.call(name, arguments))
        value = self.lookup(name)
        if self.take("("):
            return self.counted(values.select(numeric(value), self.subscripts(value)))
        return value

    def _rows(self, closer: str) -> Iterator[tuple[int, Any]]:
        """Read each row's line number and cells. A row of plain numbers is a tuple."""
        while not self.take(closer):
            if token := self.take("row"):
                yield token.line, token.row
            elif not self.take(";"):
                line, cells = self.line, [self._expression()]
                while self.take(",", "gap") and not self._is_next(";", closer):
                    cells.append(self._expression())
                if not self._is_next(";", closer):
                    raise self._unexpected()
                yield line, cells

    def _matrix(self) -> Matrix:
        blocks: list[tuple[int, Matrix]] = []
        for line, row in self._rows("]"):
            if isinstance(row, tuple):
                blocks.append((line, np.array([row])))
            elif texts := [cell for cell in row if not isinstance(cell, np.ndarray)]:
                raise NotUnderstood(f"this row holds {texts[0]!r} where numbers are needed", line)
            elif cells := [self.counted(cell) for cell in row if cell.size]:
                if len({len(cell) for cell in cells}) > 1:
                    raise NotUnderstood("the parts of this row differ in height", line)
                blocks.append((line, np.hstack(cells)))
        if not blocks:
            return np.empty((0, 0))
        usual = mode(block.shape[1] for _, block in blocks)
        for line, block in blocks:
            if (width := block.shape[1]) != usual:
                raise NotUnderstood(
                    f"this row has {width} values, but other rows have {usual}", line
                )
        return np.vstack([block for _, block in blocks])
