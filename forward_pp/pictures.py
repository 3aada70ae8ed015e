"""The ways in: check the arguments, make a figure, and have it drawn."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.result import Result, answer_of
from forward_pp.views.geography import Geography, locate
from forward_pp.views.grid_map import draw_map
from forward_pp.views.scene import Scene, build_scene
from forward_pp.views.style import matplotlib
from forward_pp.views.voltage_profile import draw_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PROFILE_INCHES = (7.5, 4.0)


def plot(net: pandapowerNet, result: Result | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the grid: its feeders, sources, open points, broken limits and unsupplied buses.

    Needs the ``plot`` extra.

    Args:
        net: Gives the coordinates, from the `geo` of its buses and lines and in their unit. Buses
            without any are laid out. The net is not changed.
        result: Shows its configuration, what it opened and closed, and its loss in kW, whether or
            not it was applied. Without one, the net is shown as it stands, by `runpp` on a copy.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Raises:
        ForwardError: An argument is not valid, or the result is that of another net.

    >>> import forward_pp as fp
    >>> from matplotlib.figure import Figure
    >>> net = fp.cases.ieee18()
    >>> ax = fp.plot(net, fp.reconfigure(net), ax=Figure().subplots())
    >>> [text.get_text() for text in ax.get_legend().get_texts()][-2:]
    ['Opened', 'Closed']
    """
    scene = _checked_scene(net, result, ax)
    geography = locate(net, scene.grid)
    ax = _new_axes(_map_inches(geography)) if ax is None else ax
    draw_map(ax, scene, geography)
    return ax


def plot_voltage(
    net: pandapowerNet, result: Result | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw each bus's voltage in p.u. against its distance from the substation in km.

    Feeders have the colours that `plot` gives them, and the band is the net's `min_vm_pu` and
    `max_vm_pu`. Needs the ``plot`` extra.

    Args:
        net: It is not changed.
        result: Shows the voltages before and after, whether or not it was applied. Without one,
            they are those of `runpp` on a copy of the net.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Raises:
        ForwardError: An argument is not valid, or the result is that of another net.

    >>> import forward_pp as fp
    >>> import pandapower.networks as pn
    >>> from matplotlib.figure import Figure
    >>> net = pn.case33bw()
    >>> fp.plot_voltage(net, fp.reconfigure(net), ax=Figure().subplots()).get_title("left")
    'Lowest voltage: 0.9131 p.u. → 0.9378 p.u.'
    """
    scene = _checked_scene(net, result, ax)
    ax = _new_axes(PROFILE_INCHES) if ax is None else ax
    draw_profile(ax, scene)
    return ax


def save_picture(net: pandapowerNet, result: Result | None, path: str | Path) -> None:
    """Write both pictures to one file, with no display and no trace in pyplot."""
    scene = _checked_scene(net, result, None)
    geography = locate(net, scene.grid)
    width, height = _map_inches(geography)
    figure = matplotlib("figure").Figure(layout="constrained")
    if height > 0.8 * width:
        figure.set_size_inches(width + 5.5, height)
        axes = figure.subplots(1, 2, width_ratios=(width, 5.5))
    else:
        figure.set_size_inches(width, height + PROFILE_INCHES[1])
        axes = figure.subplots(2, height_ratios=(height - 1, PROFILE_INCHES[1] - 1))
    draw_map(axes[0], scene, geography)
    draw_profile(axes[1], scene)
    figure.savefig(path, dpi=150, bbox_inches="tight", pad_inches=0.15)


def _checked_scene(net: Any, result: Any, ax: Any) -> Scene:
    complaints = []
    if not isinstance(ax, matplotlib("axes").Axes | None):
        complaints.append(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    if not isinstance(result, Result | None):
        kind = type(result).__name__
        complaints.append(f"result must be what reconfigure, restore or runopp returns, not {kind}")
    return build_scene(net, answer_of(result) if isinstance(result, Result) else None, complaints)


def _new_axes(inches: tuple[float, float]) -> "Axes":
    return matplotlib("pyplot").figure(figsize=inches, layout="constrained").subplots()


def _map_inches(geography: Geography) -> tuple[float, float]:
    """A figure of the grid's own shape, larger for more buses, with room for the legend."""
    across, up = np.ptp(geography.nodes, axis=0) * (1, geography.aspect)
    shape = float(np.clip(up / across, 0.3, 1.6)) if across else 1.0
    area = float(np.interp(np.log10(len(geography.nodes)), (1, 2.2, 3.5), (14, 34, 70)))
    return max(6.0, (area / shape) ** 0.5), (area * shape) ** 0.5 + 1.2
