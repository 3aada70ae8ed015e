"""When a search has to stop."""

import math
import time


class Deadline:
    """A moment on `time.monotonic`. Threads share it, so that Ctrl-C can end them all."""

    def __init__(self, at: float) -> None:
        self.at = at

    def passed(self) -> bool:
        return time.monotonic() >= self.at


def deadline_after(time_limit: float | None) -> float:
    return math.inf if time_limit is None else time.monotonic() + time_limit
