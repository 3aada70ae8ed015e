"""Lists and counts, as messages word them."""

from typing import Any


def abridged(labels: Any, most: int = 10) -> str:
    """Join a list or an index of labels for a message, cutting a long list short."""
    shown = ", ".join(str(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
