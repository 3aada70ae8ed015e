"""MATLAB text as statements of tokens, without comments and continuations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from forward_pp._errors import ForwardError


class Token(NamedTuple):
    """`kind` is "number", "name", "text", "row" (a line of plain numbers) or "symbol"."""

    kind: str
    text: str
    line: int
    after_space: bool = False  # in brackets, `1 -2` is two cells and `1 - 2` is one
    row: tuple[float, ...] = ()


_TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
        (?P<comment>[%\#].*|$)
      | (?P<continuation>\.\.\..*)
      | (?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
      | (?P<name>[A-Za-z][A-Za-z0-9_]*)
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||.)
    )""",
    re.VERBOSE,
)
_TEXT = {"'": re.compile(r"'((?:[^']|'')*)'"), '"': re.compile(r'"((?:[^"]|"")*)"')}
_PLAIN_ROW = re.compile(r"([-+.0-9eE \t]+)(?:;[ \t]*)?(?:%.*)?")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def statements(text: str) -> Iterator[list[Token]]:
    """Yield each statement's tokens. A line end within brackets comes out as ";"."""
    statement: list[Token] = []
    brackets: list[Token] = []
    continued = False
    for number, line in _outside_block_comments(text):
        in_matrix = bool(brackets) and brackets[-1].text == "["
        if in_matrix and not continued and (row := _plain_row(line)):
            statement += [Token("row", "", number, row=row), Token("symbol", ";", number)]
            continue
        if continued and line.lstrip().startswith(("%", "#")):
            continue
        continued = False
        position = 0
        while match := _TOKEN.match(line, position):
            kind = str(match.lastgroup)
            token = Token(kind, match[kind], number, bool(match["space"]) or position == 0)
            position = match.end()
            if kind == "continuation":
                continued = True
                break
            if kind == "comment":
                token = Token("symbol", ";", number)
            elif token.text in _TEXT and not _transposes(token, statement, brackets):
                token, position = _quoted(token, line, position - 1)
            elif kind == "symbol":
                _track(token, brackets)
            if brackets or token.kind != "symbol" or token.text not in ",;":
                statement.append(token)
            elif statement:
                yield statement
                statement = []
            if kind == "comment":
                break
    if brackets:
        raise ForwardError(f"line {brackets[-1].line}: this {brackets[-1].text} is never closed")
    if statement:
        yield statement


def _outside_block_comments(text: str) -> Iterator[tuple[int, str]]:
    opened: list[int] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if line.strip() in ("%{", "#{"):
            opened.append(number)
        elif not opened:
            yield number, line
        elif line.strip() in ("%}", "#}"):
            opened.pop()
    if opened:
        raise ForwardError(f"line {opened[0]}: this block comment is never closed")


def _plain_row(line: str) -> tuple[float, ...]:
    """The fast path for nearly all lines of a case. Empty if the line needs real parsing."""
    match = _PLAIN_ROW.fullmatch(line)
    try:
        return tuple(map(float, match[1].split())) if match else ()
    except ValueError:
        return ()


def _transposes(quote: Token, statement: list[Token], brackets: list[Token]) -> bool:
    """Whether a quote is the transpose of the value before it, rather than the start of text."""
    if quote.text != "'" or not statement:
        return False
    if quote.after_space and not (brackets and brackets[-1].text == "("):
        return False
    return statement[-1].kind != "symbol" or statement[-1].text in (")", "]", "}", "'")


def _quoted(quote: Token, line: str, start: int) -> tuple[Token, int]:
    match = _TEXT[quote.text].match(line, start)
    if not match:
        raise ForwardError(f"line {quote.line}: a quotation mark is never closed")
    content = match[1].replace(2 * quote.text, quote.text)
    return quote._replace(kind="text", text=content), match.end()


def _track(token: Token, brackets: list[Token]) -> None:
    if token.text in _CLOSERS:
        brackets.append(token)
    elif token.text in _CLOSERS.values():
        expected = _CLOSERS[brackets.pop().text] if brackets else ""
        if token.text != expected:
            raise ForwardError(f"line {token.line}: this {token.text} closes nothing")
