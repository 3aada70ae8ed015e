"""What a peer hands back."""

from typing import NamedTuple


class Answer(NamedTuple):
    """`runpp`'s loss in MW, NaN if the peer has no configuration, and how its run ended."""

    loss_mw: float
    ending: str
