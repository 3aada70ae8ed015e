"""Bytes to text, however an editor saved them."""

import codecs
import warnings

from forward_pp._errors import ForwardError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def decode(data: bytes) -> tuple[str, bool]:
    """Return the text with "\\n" for each line end, and whether its code page was guessed."""
    encoding = _wide_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ForwardError(f"broken {encoding.upper()} text at byte {error.start}") from error
        # Numbers and syntax are ASCII in every code page, so only names can come out wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        guessed = True
    if "\0" in text:
        raise ForwardError("this is binary data, and its extension promises text")
    # Ctrl-Z is the end mark that DOS tools append.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def warn_of_guess(file_name: str) -> None:
    """Say that names may be misspelt, since a file does not state its code page."""
    warnings.warn(
        f"{file_name} is not UTF-8, so its names were read as Windows-1252. "
        "If they look wrong, save it as UTF-8.",
        stacklevel=3,
    )


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every second byte of ASCII text.
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None
