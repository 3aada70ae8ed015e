"""Numbers stored as text, with a decimal point or comma and with thousands separators."""

import re
from collections.abc import Iterable
from contextlib import suppress

MARK_NAMES = {".": "point", ",": "comma"}
_SPACES = " \u00a0\u2009\u202f'’"  # these separate thousands whatever the decimal mark is
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(\1\d{{3}})*(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """The number that the text stands for, under each decimal mark that gives it one."""
    text = text.strip().replace("\u2212", "-")
    found: dict[str, float] = {}
    for mark, grouped in _GROUPED.items():
        plain = text.replace(match[1], "") if (match := grouped.fullmatch(text)) else text
        if mark == "," and "." in plain:
            continue
        with suppress(ValueError):
            # A float would round a long identifier.
            is_whole = plain.lstrip("+-").isdecimal()
            found[mark] = int(plain) if is_whole else float(plain.replace(mark, "."))
    return found


def is_ambiguous(text: str) -> bool:
    """Whether the decimal mark changes the value, as it does for "1,234"."""
    return any(mark in text for mark in MARK_NAMES) and len(set(readings(text).values())) > 1


def marks_in_use(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these texts prove, as "0,5" and "1.234,5" prove the comma."""
    return {mark for found in map(readings, texts) if len(found) == 1 for mark in found}
