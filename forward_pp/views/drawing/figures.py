"""Figures of a size that suits the grid."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from forward_pp.views.drawing.grid_map import draw_map
from forward_pp.views.drawing.voltage_profile import draw_profile
from forward_pp.views.geography import Geography
from forward_pp.views.scene import Scene

PROFILE_INCHES = (7.5, 4.0)


def new_axes(inches: tuple[float, float]) -> Axes:
    from matplotlib import pyplot  # it chooses a backend, which a file does not need

    return pyplot.figure(figsize=inches, layout="constrained").subplots()


def map_inches(geography: Geography) -> tuple[float, float]:
    """Return a figure of the grid's own shape, larger for more buses, with room for the legend."""
    shape = float(np.clip(geography.shape, 0.3, 1.6))
    area = float(np.interp(np.log10(len(geography.nodes)), (1, 2.2, 3.5), (14, 40, 100)))
    return max(6.0, (area / shape) ** 0.5), (area * shape) ** 0.5 + 1.2


def save(scene: Scene, geography: Geography, color_by: str | None, path: str | Path) -> None:
    """Write the map and any profile to one file, with no display and no trace in pyplot."""
    width, height = map_inches(geography)
    figure = Figure(layout="constrained")
    if scene.overlay:  # the net's own voltages say nothing about a planning study
        figure.set_size_inches(width, height)
        axes = [figure.subplots()]
    elif height > 0.8 * width:
        figure.set_size_inches(width + 5.5, height)
        axes = figure.subplots(1, 2, width_ratios=(width, 5.5))
    else:
        figure.set_size_inches(width, height + PROFILE_INCHES[1])
        axes = figure.subplots(2, height_ratios=(height - 1, PROFILE_INCHES[1] - 1))
    draw_map(axes[0], scene, geography, color_by)
    for ax in axes[1:]:
        draw_profile(ax, scene, None if color_by == "loading" else color_by)
    figure.savefig(path, dpi=150, bbox_inches="tight", pad_inches=0.15)
