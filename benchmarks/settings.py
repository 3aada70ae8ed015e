"""How thoroughly to measure."""

from pathlib import Path
from typing import NamedTuple


class Settings(NamedTuple):
    """The command line's options; `python -m benchmarks --help` explains each."""

    repeats: int = 7
    seeds: int = 5
    time_limit: float = 60.0
    sizes: tuple[int, ...] = (1_000, 10_000, 100_000)
    samples: int = 200
    folder: Path | None = None
    only: str = ""
