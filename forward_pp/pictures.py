"""The public pictures: check the arguments, and have them drawn."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import import_extra, raise_all
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.states import mismatches
from forward_pp.pipeline.task import read
from forward_pp.result import Result, answer_of
from forward_pp.views.colouring import COLOR_BY
from forward_pp.views.geography import locate
from forward_pp.views.scene import Scene, scene_of_answer, scene_of_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(
    net: pandapowerNet,
    result: Result | None = None,
    *,
    ax: "Axes | None" = None,
    color_by: str | None = None,
) -> "Axes":
    """Draw the grid: its feeders, sources, open points, broken limits and unsupplied buses.

    Needs the ``plot`` extra.

    Args:
        net: Gives the coordinates, from the `geo` of its buses and lines and in their unit. Buses
            without any are laid out. The net is not changed.
        result: Shows its configuration, and numbers the steps of its plan, whether or not it was
            applied. Without one, the net is shown as it stands, by `runpp` on a copy.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.
        color_by: ``"feeder"``, ``"substation"`` or ``"loading"``, and for a result of `runopp`
            also ``"price"``. By default a large grid with several substations is coloured by
            those, and any other by feeder.

    Raises:
        ForwardError: An argument is not valid, or the result is that of another net.

    Examples:
        >>> import forward_pp as fp
        >>> from matplotlib.figure import Figure
        >>> net = fp.cases.ieee18()
        >>> ax = fp.plot(net, fp.reconfigure(net), ax=Figure().subplots())
        >>> [text.get_text() for text in ax.get_legend().get_texts()][-2:]
        ['Opened', 'Closed']
    """
    scene = _checked_scene(net, result, ax, color_by)
    from forward_pp.views.drawing.figures import map_inches, new_axes
    from forward_pp.views.drawing.grid_map import draw_map

    geography = locate(net, scene.grid)
    ax = new_axes(map_inches(geography)) if ax is None else ax
    draw_map(ax, scene, geography, color_by)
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

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> from matplotlib.figure import Figure
        >>> net = pn.case33bw()
        >>> fp.plot_voltage(net, fp.reconfigure(net), ax=Figure().subplots()).get_title("left")
        'Lowest voltage: 0.9131 p.u. → 0.9378 p.u.'
    """
    scene = _checked_scene(net, result, ax)
    from forward_pp.views.drawing.figures import PROFILE_INCHES, new_axes
    from forward_pp.views.drawing.voltage_profile import draw_profile

    ax = new_axes(PROFILE_INCHES) if ax is None else ax
    draw_profile(ax, scene)
    return ax


def save_picture(
    net: pandapowerNet, result: Result | None, path: str | Path, color_by: str | None = None
) -> None:
    """Write both pictures to one file."""
    scene = _checked_scene(net, result, None, color_by)
    from forward_pp.views.drawing.figures import save_both

    save_both(scene, locate(net, scene.grid), color_by, path)


def _checked_scene(net: Any, result: Any, ax: Any, color_by: Any = None) -> Scene:
    """Raise one error for all that is wrong, or gather what the pictures need."""
    import_extra("matplotlib", "plot", "Plotting")
    from matplotlib.axes import Axes

    errors = []
    if not isinstance(ax, Axes | None):
        errors.append(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    if not (color_by is None or (isinstance(color_by, str) and color_by in COLOR_BY)):
        choices = ", ".join(map(repr, COLOR_BY))
        errors.append(f"color_by must be one of {choices}, not {color_by!r}")
    elif color_by == "price" and not (isinstance(result, Result) and answer_of(result).dispatch):
        errors.append("color_by='price' needs the result of runopp, as only an OPF has prices")
    if not isinstance(result, Result | None):
        kind = type(result).__name__
        errors.append(f"result must be a Result, such as reconfigure returns, not {kind}")
    if not isinstance(result, Result):
        return scene_of_grid(read(net, errors).grid)
    raise_all(errors + net_errors(net))
    studied = answer_of(result).grid.net
    errors = mismatches(net, studied)
    if len(net.bus.index.symmetric_difference(studied.bus.index)):
        errors.append("bus: the table's elements are not those of the net that was studied")
    raise_all(errors)
    return scene_of_answer(answer_of(result))
