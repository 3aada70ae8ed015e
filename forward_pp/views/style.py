"""The colours and marks that the pictures and the report share."""

from typing import NamedTuple

import numpy as np

# Paul Tol's "muted" scheme, made for colour-blind readers, with the most distinct first. All else
# is told by shape as well as by colour.
PALETTE = (
    *("#332288", "#44AA99", "#CC6677", "#999933", "#88CCEE"),
    *("#AA4499", "#117733", "#DDCC77", "#882255"),
)
WHITE, INK, SLATE, GREY, PALE = "#FFFFFF", "#222222", "#555555", "#888888", "#BBBBBB"
ALARM, HIGHLIGHT = "#EE3311", "#FFDD33"
# By the highest loading of each class, in per cent. Lines grow wider with it too.
LOADING_COLOURS = {
    20: "#A6D3C8",
    40: "#4FA5C4",
    60: "#3355A4",
    80: "#8B2A8F",
    100: "#E69500",
    np.inf: ALARM,
}
# For the classes of any other value, in steps of the viridis scale. The darkest is the worst.
CLASS_COLOURS = ["#A0DA39", "#35B779", "#26828E", "#3E4989", "#440154"]
LONGEST_NAME = 26


class Look(NamedTuple):
    shape: str  # as matplotlib names it
    size: float  # in points
    fill: str  # empty for none
    rim: str
    layer: float
    lifted: bool = False  # above its bus, which it would hide


# Open is hollow and closed is filled, as on a control room's screen.
LOOKS = {
    "Substation": Look("*", 20, INK, WHITE, 6),
    "Transformer": Look("D", 6, SLATE, WHITE, 4),
    "Generator": Look("^", 9, GREY, WHITE, 2.8, lifted=True),
    "Open point": Look("s", 7, WHITE, INK, 7),
    "Stays open": Look("s", 5.5, WHITE, GREY, 5),
    "Opened": Look("s", 8.5, WHITE, INK, 8),
    "Closed": Look("s", 10, INK, WHITE, 7),
    "Switch to fit": Look("o", 15, HIGHLIGHT, INK, 6),
    "No supply": Look("x", 9, "", INK, 5),
    "Voltage out of band": Look("o", 13, "", ALARM, 4),
    "Overloaded transformer": Look("D", 19, "", ALARM, 5),
    "Overloaded switch": Look("s", 17, "", ALARM, 5),
    "Overloaded source": Look("o", 26, "", ALARM, 5),
    **dict.fromkeys(
        ("Faulted transformer", "Faulted bus", "Switched-out transformer", "Switched-out bus"),
        Look("o", 26, HIGHLIGHT, HIGHLIGHT, 1),
    ),
}
# What an outage does, as the legend words it. A line gets a halo in the same colour.
UNSUPPLIED, BROKEN, FAILED = "leaves load unsupplied", "breaks a limit", "could not be calculated"
OUTAGE_LOOKS = {
    UNSUPPLIED: Look("o", 22, HIGHLIGHT, HIGHLIGHT, 1),
    BROKEN: Look("D", 18, "#EE99DD", "#EE99DD", 1),
    FAILED: Look("s", 19, PALE, PALE, 1),
}


def scale_for(nodes: int) -> float:
    """Return the size of lines and marks: 1 for a small grid, and less as they crowd."""
    return float(np.interp(np.log10(nodes), (1.3, 2.2, 3.5, 4.5), (1.0, 0.7, 0.36, 0.2)))


def short(name: str) -> str:
    """Names in one net often start alike, so both ends are kept."""
    name, half = "".join(one if one.isprintable() else " " for one in name), LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
