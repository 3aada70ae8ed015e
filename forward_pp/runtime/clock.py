"""When a search has to stop."""

import time


class Deadline:
    """A moment on `time.monotonic`. Threads share it, so that Ctrl-C can end them all."""

    def __init__(self, at: float) -> None:
        self.at = at

    def passed(self) -> bool:
        return time.monotonic() >= self.at
