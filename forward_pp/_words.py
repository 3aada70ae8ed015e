"""Lists, counts and elements of the net, as messages word them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

UNITS = {"pu": "p.u.", "percent": "%", "ka": "kA", "mw": "MW", "mvar": "Mvar"}
LIMIT_NAMES = {
    "min_vm_pu": "lower voltage limit",
    "max_vm_pu": "upper voltage limit",
    "max_loading_percent": "loading limit",
    "in_ka": "rated current",
    "min_p_mw": "lower active power limit",
    "max_p_mw": "upper active power limit",
    "min_q_mvar": "lower reactive power limit",
    "max_q_mvar": "upper reactive power limit",
}


def abridged(labels: Any, most: int = 10) -> str:
    """Join a list or an index of labels for a message, cutting a long list short."""
    shown = ", ".join(str(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count} {noun}{'' if count == 1 else plural}"


def unit_of(column: str) -> str:
    return UNITS[column.rsplit("_", 1)[1]]


@dataclass(frozen=True)
class Elements:
    """The elements that a message is about. As text they read "line 4, 7 and trafo 0"."""

    members: tuple[tuple[str, int], ...] = ()  # each is a table and an index in it
    most_shown: int = 10  # from each table
    bare: bool = False  # the sentence itself says which table they are in
    names: tuple[str, ...] = ()  # one for each member, where even a summary has to give them

    @classmethod
    def of(cls, table: str, indices: Iterable[int], most_shown: int = 10) -> "Elements":
        return cls(tuple((table, int(index)) for index in indices), most_shown)

    def __str__(self) -> str:
        """List the elements, each with any name that it has in brackets after its index."""
        by_table: dict[str, list[str]] = {}
        for (table, index), name in zip_longest(self.members, self.names):
            text = f"{index} ({name})" if name and name != str(index) else str(index)
            by_table.setdefault(table, []).append(text)
        return " and ".join(
            ("" if self.bare else f"{table} ") + abridged(shown, self.most_shown)
            for table, shown in by_table.items()
        )

    def __bool__(self) -> bool:
        return bool(self.members)


Words = tuple[str | Elements, ...]  # the parts of a sentence, which keep their elements as data


def as_text(words: Words) -> str:
    return "".join(map(str, words))


def joined(phrases: Iterable[Words], by: str = " and ") -> Words:
    """Join the phrases that are not empty."""
    parts = [part for phrase in phrases if any(phrase) for part in (by, *phrase)]
    return tuple(parts[1:])
