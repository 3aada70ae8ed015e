"""Lists, counts and elements of the net, as messages word them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any


def abridged(labels: Any, most: int = 10) -> str:
    """Join a list or an index of labels for a message, cutting a long list short."""
    shown = ", ".join(str(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Elements:
    """The elements that a message is about. As text they read "line 4, 7 and trafo 0"."""

    members: tuple[tuple[str, int], ...] = ()  # each is a table and an index in it
    most_shown: int = 10  # from each table
    bare: bool = False  # the sentence itself says which table they are in
    name: str = ""  # of a single element, where even a summary has to give it

    @classmethod
    def of(cls, table: str, indices: Iterable[int], most_shown: int = 10) -> "Elements":
        return cls(tuple((table, int(index)) for index in indices), most_shown)

    def in_full(self) -> "Elements":
        """For a list on which safety depends."""
        return replace(self, most_shown=len(self.members))

    def text(self, name_of: Callable[[str, int], str] = lambda *_: "") -> str:
        """List the elements, each with any name that it has in brackets after its index."""
        by_table: dict[str, list[str]] = {}
        for table, index in self.members:
            shown = by_table.setdefault(table, [])
            name = name_of(table, index) if len(shown) < self.most_shown else ""
            shown.append(f"{index} ({name})" if name and name != str(index) else str(index))
        return " and ".join(
            ("" if self.bare else f"{table} ") + abridged(shown, self.most_shown)
            for table, shown in by_table.items()
        )

    def __str__(self) -> str:
        return self.text(lambda *_: self.name)

    def __bool__(self) -> bool:
        return bool(self.members)


Words = tuple[str | Elements, ...]  # the parts of a sentence, which keep their elements as data


def as_text(words: Words) -> str:
    return "".join(map(str, words))


def joined(phrases: Iterable[Words], by: str = " and ") -> Words:
    """Join the phrases that are not empty."""
    parts = [part for phrase in phrases if any(phrase) for part in (by, *phrase)]
    return tuple(parts[1:])
