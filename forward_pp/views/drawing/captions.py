"""A picture's title and legend."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from forward_pp.views.style import INK

Legend = dict[str, tuple[Line2D, ...]]
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name may hold $ or _


def sample(*colours: str, **look: Any) -> tuple[Line2D, ...]:
    """Return a line or mark for the legend, with a part in each colour."""
    return tuple(Line2D([], [], color=colour, **look) for colour in colours)


def add_title(ax: Axes, parts: list[str]) -> None:
    """Set the title, with as many parts to a line as fit."""
    size, lines = 10.5, parts[:1]
    letters = 1.15 * _width_points(ax) / (0.56 * size)
    for part in parts[1:]:
        joined = f"{lines[-1]};  {part}"
        lines[-1:] = [joined] if len(joined) <= letters else [lines[-1], part]
    ax.set_title("\n".join(lines), loc="left", fontsize=size, color=INK, **PLAIN_TEXT)


def add_legend(ax: Axes, samples: Mapping[str, tuple[Line2D, ...]], drop_points: float) -> None:
    """Put it under the axes, where it hides nothing, in as many columns as fit."""
    size = 8.5
    column_points = size * (4.2 + 0.45 * max(map(len, samples)))
    drop = ScaledTranslation(0, -drop_points / 72, ax.figure.dpi_scale_trans)
    legend = ax.legend(
        list(samples.values()),
        list(samples),
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        ncols=min(max(1, int(1.2 * _width_points(ax) / column_points)), 5),
        columnspacing=1.4,
        fontsize=size,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)


def _width_points(ax: Axes) -> float:
    return 72 * ax.bbox.width / ax.figure.dpi
