"""A progress bar for long runs."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(label: str, total: float, items: Iterable[Any] | None = None) -> Any:
    """A bar that shows only on a terminal, and only once the work has taken a second."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(items, label, total, leave=False, disable=None, delay=1, bar_format=layout)
