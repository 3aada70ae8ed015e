"""Split MATLAB text into statements of tokens, without comments and continuations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from forward_pp._errors import InputError


class Token(NamedTuple):
    """A token is a "number", "name", "text", "row" of numbers, "gap" between cells, or symbol."""

    kind: str  # a symbol is its own kind
    text: str
    line: int
    row: tuple[float, ...] = ()


_TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
        (?P<line_end>[%\#].*|$)
      | (?P<continuation>\.\.\..*)
      | (?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
      | (?P<name>[A-Za-z][A-Za-z0-9_]*)
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||.)
    )""",
    re.VERBOSE,
)
_TEXT = {"'": re.compile(r"((?:[^']|'')*)'"), '"': re.compile(r'((?:[^"]|"")*)"')}
_PLAIN_ROW = re.compile(r"([-+.0-9eE \t]+)(?:;[ \t]*)?(?:%.*)?")
# A sign starts a cell only if it touches what follows: [1 -2] has two cells, and [1 - 2] has one.
_CELL_START = re.compile(r"""[\w'"(\[{]|\.[0-9]|[~!](?!=)|[-+](?!\s|\.\.\.)""")
_VALUE_ENDS = {"number", "name", "text", ")", "]", "}", "'", ".'"}
CLOSERS = {"(": ")", "[": "]", "{": "}"}


def statements(lines: list[str]) -> Iterator[list[Token]]:
    """Split the lines into statements. A line end within brackets comes out as ";"."""
    statement: list[Token] = []
    for token in _tokens(lines):
        if token.kind != "stop":
            statement.append(token)
        # A statement may follow `else` with no comma between them.
        if statement and (token.kind == "stop" or first_word(statement) == "else"):
            yield statement
            statement = []
    if statement:
        yield statement


def first_word(statement: list[Token]) -> str:
    return statement[0].text if statement[0].kind == "name" else ""


def _tokens(lines: list[str]) -> Iterator[Token]:
    """Yield the tokens, with a "stop" after each statement."""
    brackets: list[Token] = []
    continued = after_value = False
    for number, line in _outside_block_comments(lines):
        if continued and line.lstrip().startswith(("%", "#")):
            continue
        if not continued and brackets and brackets[-1].kind == "[" and (row := _plain_row(line)):
            yield Token("row", "", number, row)
            continue
        position, group = 0, ""
        while group != "line_end" and (match := _TOKEN.match(line, position)):
            group = str(match.lastgroup)
            if continued := group == "continuation":
                break
            source = ";" if group == "line_end" else match[group]
            token = Token(group if group in ("number", "name") else source, source, number)
            # Spaces mean nothing in parentheses, but in other brackets they may part two cells.
            in_parentheses = bool(brackets) and brackets[-1].kind == "("
            is_apart = (bool(match["space"]) or position == 0) and not in_parentheses
            if brackets and after_value and is_apart and _CELL_START.match(line, match.end(1)):
                yield Token("gap", " ", number)
            position = match.end()
            # An apostrophe that touches a value transposes it.
            if source == '"' or (source == "'" and (is_apart or not after_value)):
                token, position = _quoted(token, line, position)
            _track(token, brackets)
            after_value = token.kind in _VALUE_ENDS
            yield token if brackets or token.kind not in (",", ";") else Token("stop", "", number)
    if brackets:
        raise InputError(f"line {brackets[-1].line}: this {brackets[-1].text} is never closed")


def _outside_block_comments(lines: list[str]) -> Iterator[tuple[int, str]]:
    opened: list[int] = []
    for number, line in enumerate(lines, start=1):
        if line.strip() in ("%{", "#{"):
            opened.append(number)
        elif not opened:
            yield number, line
        elif line.strip() in ("%}", "#}"):
            opened.pop()
    if opened:
        raise InputError(f"line {opened[0]}: this block comment is never closed")


def _plain_row(line: str) -> tuple[float, ...]:
    """Read a line of plain numbers quickly. The result is empty if the line needs parsing."""
    match = _PLAIN_ROW.fullmatch(line)
    try:
        return tuple(map(float, match[1].split())) if match else ()
    except ValueError:
        return ()


def _quoted(quote: Token, line: str, start: int) -> tuple[Token, int]:
    match = _TEXT[quote.text].match(line, start)
    if not match:
        raise InputError(f"line {quote.line}: a quotation mark is never closed")
    return Token("text", match[1].replace(2 * quote.text, quote.text), quote.line), match.end()


def _track(token: Token, brackets: list[Token]) -> None:
    if token.kind in CLOSERS:
        brackets.append(token)
    elif token.kind in CLOSERS.values():
        expected = CLOSERS[brackets.pop().kind] if brackets else ""
        if token.kind != expected:
            raise InputError(
                f"line {token.line}: this {token.text} has no matching opening bracket"
            )
