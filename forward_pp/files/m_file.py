"""The fields of a MATPOWER case from its .m file, which is interpreted and never executed."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from forward_pp._errors import ForwardError
from forward_pp.files import matlab_values as values
from forward_pp.files.matlab_expressions import Parser
from forward_pp.files.matlab_tokens import Token, statements
from forward_pp.files.matlab_values import NotUnderstood, numeric
from forward_pp.files.matpower_columns import INDEX_FUNCTIONS

_ONLY_DISPLAY = {"disp", "display", "fprintf", "printf", "warning", "clc", "format", "close"}
# These can change any variable, even from within an expression whose value goes unused.
_SIDE_EFFECTS = {"eval", "evalc", "evalin", "assignin", "feval", "run", "load"}
_BLOCKS = {"if", "for", "parfor", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}


def case_fields(text: str) -> dict[str, Any]:
    """The case's fields by name. One that we could not work out holds a ForwardError."""
    script = _Script(text)
    with np.errstate(all="ignore"):  # 1/0 is Inf, as in MATLAB
        script.interpret()
    prefix = f"{script.output}."
    fields = {
        name.removeprefix(prefix): value
        for name, value in script.variables.items()
        if name.startswith(prefix)
    }
    # Version 1 of the format has plain variables in place of a struct.
    return fields or script.variables


class _Script:
    def __init__(self, text: str) -> None:
        self.variables: dict[str, Any] = {}
        self.output = "mpc"
        self._lines = text.split("\n")
        self._statements: Iterator[list[Token]] = _with_else_apart(statements(text))
        self._open_ifs: list[int] = []
        self._structs: set[str] = set()
        self._cells_made = 0

    def interpret(self) -> None:
        for count, tokens in enumerate(self._statements):
            keyword = _keyword(tokens)
            if keyword == "function" and count == 0:
                names = [
                    token.text for token in tokens[1 : _equals_sign(tokens)] if _is_name(token)
                ]
                self.output = names[0] if _equals_sign(tokens) and len(names) == 1 else "mpc"
            elif keyword == "function" or (keyword == "return" and len(tokens) == 1):
                return
            else:
                self._step(tokens)
        if self._open_ifs:
            raise ForwardError(f"line {self._open_ifs[-1]}: this if has no end")

    def _step(self, tokens: list[Token]) -> None:
        parser = Parser(tokens, self.variables)
        parser.cells_made = self._cells_made
        try:
            self._statement(parser)
        except (NotUnderstood, RecursionError) as error:
            reason = error if isinstance(error, NotUnderstood) else "it is nested too deeply"
            raise self._refusal(parser.line, reason) from None
        self._cells_made = parser.cells_made

    def _refusal(self, line: int, reason: object) -> ForwardError:
        source = " ".join(self._lines[line - 1][:200].split())
        shown = source if len(source) <= 70 else f"{source[:67]}..."
        return ForwardError(f"line {line}: cannot read {shown!r}: {reason}")

    def _statement(self, parser: Parser) -> None:
        tokens = list(parser.tokens)
        keyword = _keyword(tokens)
        if risky := _SIDE_EFFECTS.intersection(_calls(tokens)).difference(self.variables):
            raise NotUnderstood(f"{min(risky)} may change the data, and no code is run")
        if keyword == "if":
            self._open_ifs.append(tokens[0].line)
            self._choose_branch(tokens)
        elif keyword in ("else", "elseif") and self._open_ifs:
            while self._skip_branch()[0].text not in _ENDS:
                pass
            self._open_ifs.pop()
        elif keyword in _ENDS and len(tokens) == 1:
            del self._open_ifs[-1:]
        elif keyword in _BLOCKS:
            raise NotUnderstood(f"{keyword} blocks are not supported")
        elif _equals_sign(tokens):
            if parser.take("["):
                self._name_columns(tokens)
            else:
                self._assign(parser)
        elif keyword == "define_constants":
            for columns in INDEX_FUNCTIONS.values():
                self.variables |= {name: values.scalar(float(n)) for name, n in columns.items()}
        elif keyword == "clear" and not self.variables:
            pass
        elif keyword not in _ONLY_DISPLAY:
            parser.last_expression()

    def _choose_branch(self, tokens: list[Token]) -> None:
        """Move to the body of the first branch of an `if` whose condition holds."""
        while tokens[0].text in ("if", "elseif"):
            parser = Parser(tokens, self.variables)
            parser.position = 1
            try:
                condition = numeric(parser.last_expression())
            except NotUnderstood as error:
                raise self._refusal(parser.line, error) from None
            if condition.size and condition.all():
                return
            tokens = self._skip_branch()
        if tokens[0].text in _ENDS:
            self._open_ifs.pop()

    def _skip_branch(self) -> list[Token]:
        """Pass over statements, and return the else, elseif or end that stops them."""
        depth = 0
        for tokens in self._statements:
            keyword = _keyword(tokens)
            if depth == 0 and keyword in {"else", "elseif", *_ENDS}:
                return tokens
            depth += (keyword in _BLOCKS) - (keyword in _ENDS)
        raise ForwardError(f"line {self._open_ifs[-1]}: this if has no end")

    def _name_columns(self, tokens: list[Token]) -> None:
        """`[PQ, PV, ...] = idx_bus` binds by position, whatever the names."""
        equals = _equals_sign(tokens)
        function = "".join(token.text for token in tokens[equals + 1 :]).removesuffix("()")
        targets = [token for token in tokens[1 : equals - 1] if token.text != ","]
        numbers = INDEX_FUNCTIONS.get(function, {}).values()
        if len(targets) > len(numbers) or not all(_is_name(t) or t.text == "~" for t in targets):
            raise NotUnderstood(f"only {', '.join(INDEX_FUNCTIONS)} may set several variables")
        for target, number in zip(targets, numbers, strict=False):
            self.variables[target.text] = values.scalar(float(number))

    def _assign(self, parser: Parser) -> None:
        name = parser.name()
        try:
            value = self._new_value(name, parser)
        except NotUnderstood as error:
            if name == self.output:
                raise
            # Refused only if it is used: a date or a note cannot change the grid.
            value = self._refusal(parser.line, error)
        except ForwardError as error:
            value = error
        if name == self.output and isinstance(value, ForwardError):
            raise value
        if name in self._structs:
            raise NotUnderstood(f"it replaces all the fields of {name}")
        if "." in name:
            self._structs.add(name.rpartition(".")[0])
        if (parent := name.rpartition(".")[0]) in self.variables and parent != self.output:
            self.variables[parent] = self._refusal(parser.line, f"{parent} has no fields")
        self.variables[name] = value

    def _new_value(self, name: str, parser: Parser) -> Any:
        if not parser.take("("):
            parser.expect("=")
            rest = "".join(token.text for token in parser.tokens[parser.position :][:4])
            return [] if rest in ("struct", "struct()") else parser.last_expression()
        matrix = parser.lookup(name)
        subscripts = parser.subscripts(numeric(matrix))
        parser.expect("=")
        parser.cells_made += matrix.size
        values.check_cells(parser.cells_made)
        if [token.text for token in parser.tokens[parser.position :]] == ["[", "]"]:
            return values.delete_rows(matrix, subscripts)
        value = parser.last_expression()
        numeric(value)
        return values.assign(matrix, subscripts, value)


def _with_else_apart(found: Iterator[list[Token]]) -> Iterator[list[Token]]:
    """A statement may follow `else` with no comma between them."""
    for tokens in found:
        yield from (
            (tokens[:1], tokens[1:]) if _keyword(tokens) == "else" and tokens[1:] else [tokens]
        )


def _is_name(token: Token) -> bool:
    return token.kind == "name"


def _keyword(tokens: list[Token]) -> str:
    return tokens[0].text if _is_name(tokens[0]) else ""


def _equals_sign(tokens: list[Token]) -> int:
    """The position of the statement's "=", or 0."""
    return next((i for i, token in enumerate(tokens) if token[:2] == ("symbol", "=")), 0)


def _calls(tokens: list[Token]) -> Iterator[str]:
    """The names that may be functions, which `load` is not in `load = 5` or in `mpc.load`."""
    if _equals_sign(tokens) != 1:
        yield _keyword(tokens)
    yield from (
        now.text for before, now in pairwise(tokens) if _is_name(now) and before.text != "."
    )
