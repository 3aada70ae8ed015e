"""The picture of the grid itself."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.transforms import ScaledTranslation

from forward_pp._words import counted
from forward_pp.views.colouring import colour
from forward_pp.views.drawing.captions import PLAIN_TEXT, add_legend, add_title, sample
from forward_pp.views.geography import Geography
from forward_pp.views.labels import FONT_POINTS, Label, inside, place
from forward_pp.views.layers import Layers, Marks, Sample
from forward_pp.views.scene import Scene
from forward_pp.views.style import INK, SLATE, WHITE, Look
from forward_pp.views.titles import headlines


def draw_map(ax: Axes, scene: Scene, geography: Geography, color_by: str | None) -> None:
    layers = Layers(scene, geography, colour(scene, color_by))
    for label, branches, colours, widths, layer, opacity, dashed in layers.strokes:
        look: dict[str, Any] = {"linestyles": [(0, (3, 2))]} if dashed else {"capstyle": "round"}
        look |= {"colors": colours, "linewidths": widths, "zorder": layer, "alpha": opacity}
        paths = [geography.paths[branch] for branch in branches]
        ax.add_collection(LineCollection(paths, label=label, **look))
    x, y = geography.nodes[layers.buses].T
    ax.scatter(x, y, layers.bus_size**2, layers.bus_colours, lw=0, zorder=3, label="Buses")
    for marks in layers.marks:
        _draw_marks(ax, marks, layers.bus_size)
    ax.add_artist(_Labels(ax, layers, geography))
    ax.margins(0.05)
    ax.autoscale_view()
    ax.set_aspect(geography.aspect, adjustable="datalim")
    ax.set_axis_off()
    add_title(ax, headlines(scene, by_loading=color_by == "loading"))
    add_legend(ax, {name: _sample(one) for name, one in layers.legend.items()}, drop_points=0)


def _draw_marks(ax: Axes, marks: Marks, bus_size: float) -> None:
    label, points, look = marks
    [line] = ax.plot(*points.T, label=label, zorder=look.layer, **_marker(look))
    if look.lifted:
        lift = (bus_size + look.size) / 2
        line.set_transform(
            ax.transData + ScaledTranslation(0, lift / 72, ax.figure.dpi_scale_trans)
        )


def _marker(look: Look) -> dict[str, Any]:
    rim = 0.4 if look.rim == WHITE else float(np.clip(look.size / 5.5, 0.6, 1.4))
    colours = {"mfc": look.fill or "none", "mec": look.rim}
    return {"marker": look.shape, "ms": look.size, "mew": rim, "linestyle": "none", **colours}


def _sample(one: Sample | Look) -> tuple[Line2D, ...]:
    if isinstance(one, Sample):
        return sample(*one.colours, lw=one.width, alpha=one.opacity)
    return sample(one.rim, **_marker(one._replace(size=min(one.size, 6 + 0.25 * one.size))))


class _Labels(Artist):
    """Places the labels whenever the map is drawn, since only then is its scale known."""

    def __init__(self, ax: Axes, layers: Layers, geography: Geography) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._ax, self._layers, self._paths = ax, layers, geography.paths
        self._texts = [_annotation(ax, label) for label in layers.labels]
        look: dict[str, Any] = {"fontsize": 7.5, "color": SLATE, "in_layout": False}
        self._remark = ax.text(0, 0, "", transform=ax.transAxes, va="bottom", **look)

    def draw(self, renderer: Any) -> None:
        ax, labels = self._ax, self._layers.labels
        per_pixel = 72 / ax.figure.dpi

        def in_points(places: Any) -> Any:
            return (ax.transData.transform(np.reshape(places, (-1, 2))) - ax.bbox.p0) * per_pixel

        anchors, frame = (
            in_points([label.point for label in labels]),
            np.multiply(ax.bbox.size, per_pixel),
        )
        marks = [(in_points(one.points), one.look.size) for one in self._layers.prominent]
        offsets = place(labels, anchors, frame, marks, [*map(in_points, self._paths)])
        in_view, left_out = inside(anchors, frame), 0
        for text, label, offset, is_in_view in zip(
            self._texts, labels, offsets, in_view, strict=True
        ):
            text.set_visible(fits := not np.isnan(offset[0]))
            text.xyann = tuple(np.nan_to_num(offset))
            left_out += is_in_view and not fits and label.kind != "bus"
        remark = f"No room for {counted(left_out, 'label')}: zoom in, or see the report"
        self._remark.set_text(remark if left_out else "")


def _annotation(ax: Axes, label: Label) -> Annotation:
    text, point, kind = label
    look: dict[str, Any] = {
        "color": INK,
        "path_effects": [withStroke(linewidth=2.5, foreground=WHITE)],
    }
    if kind in ("open", "close"):
        ink, fill = (INK, WHITE) if kind == "open" else (WHITE, INK)
        box = {"boxstyle": "round,pad=0.18,rounding_size=0.5", "fc": fill, "ec": INK, "lw": 0.6}
        look = {"color": ink, "bbox": box}
    if kind != "bus":
        look["arrowprops"] = {
            "arrowstyle": "-",
            "lw": 0.5,
            "color": SLATE,
            "shrinkA": 0,
            "shrinkB": 4,
        }
        look["fontweight"] = "bold"
    look |= {"ha": "center", "va": "center", "fontsize": FONT_POINTS[kind], "in_layout": False}
    return ax.annotate(
        text, tuple(point), (0, 9), textcoords="offset points", zorder=10, **look, **PLAIN_TEXT
    )
