"""Bytes to text, however an editor saved them."""

import codecs
import json

from forward_pp._errors import ForwardError


def decode(data: bytes) -> tuple[str, str]:
    """Return the text with "\\n" for each line end and, if its code page was assumed, why."""
    # By the byte-order mark, or else by the zeros around a first character that is ASCII.
    encoding = json.detect_encoding(data).removesuffix("-sig").upper()
    assumed = ""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        wrong = f"0x{data[error.start : error.end].hex()}"
        if encoding != "UTF-8":
            raise ForwardError(
                f"it starts as {encoding} text, but has {wrong} at byte {error.start}: "
                f"{error.reason}"
            ) from None
        line = len(data[: error.end].splitlines())
        assumed = f"read as Windows-1252, since {wrong} in line {line} is not UTF-8"
        # Numbers and syntax are ASCII in every code page, so only names can come out wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise ForwardError(
            f"read as {encoding}, this is binary data: it starts with {data[:8]!r}, and "
            f"character {text.index(chr(0)) + 1} is zero"
        )
    # Ctrl-Z is the end mark that DOS tools append.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), assumed
