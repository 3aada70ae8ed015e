"""What the pictures share: colours, legends and titles, and the way to matplotlib."""

from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from forward_pp._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Paul Tol's "muted" scheme, made for colour-blind readers, with the most distinct first. All else
# is told by shape as well as by colour.
FEEDER_COLOURS = (
    *("#332288", "#44AA99", "#CC6677", "#999933", "#88CCEE"),
    *("#AA4499", "#117733", "#DDCC77", "#882255"),
)
INK, SLATE, GREY, PALE = "#222222", "#555555", "#888888", "#BBBBBB"
ALARM, HIGHLIGHT = "#EE3311", "#FFDD33"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name may hold $ or _
LONGEST_NAME = 22


def matplotlib(module: str) -> ModuleType:
    import_extra("matplotlib", "plot", "Plotting")
    return import_extra(f"matplotlib.{module}", "plot", "Plotting")


def scale_for(nodes: int) -> float:
    """The size of lines and marks: 1 for a small grid, and less as they crowd."""
    return float(np.interp(np.log10(nodes), (1.3, 2.2, 3.5, 4.5), (1.0, 0.7, 0.36, 0.2)))


def short(name: str) -> str:
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"


def add_lines(ax: "Axes", label: str, paths: Any, **look: Any) -> None:
    lines = matplotlib("collections").LineCollection(paths, label=label, **look)
    ax.add_collection(lines, autolim=len(paths) > 0)


def sample(*colours: str, **look: Any) -> tuple[Any, ...]:
    """A line or mark for the legend, with a part in each colour."""
    return tuple(matplotlib("lines").Line2D([], [], color=colour, **look) for colour in colours)


def add_title(ax: "Axes", title: str) -> None:
    ax.set_title(title, loc="left", fontsize=10.5, color=INK, **PLAIN_TEXT)


def add_legend(ax: "Axes", samples: Mapping[str, tuple[Any, ...]], drop_points: float) -> None:
    """Put it under the axes, where it hides nothing, in as many columns as fit."""
    figure, size = ax.figure, 8.5
    column_points = size * (4.2 + 0.45 * max(map(len, samples)))
    columns = max(1, int(1.1 * 72 * ax.bbox.width / figure.dpi / column_points))
    drop = matplotlib("transforms").ScaledTranslation(0, -drop_points / 72, figure.dpi_scale_trans)
    legend = ax.legend(
        list(samples.values()),
        list(samples),
        handler_map={tuple: matplotlib("legend_handler").HandlerTuple(ndivide=None, pad=0)},
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        ncols=min(columns, 5),
        columnspacing=1.4,
        fontsize=size,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)
