"""The public pictures: check the arguments, and have them drawn."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError, import_extra, raise_all
from forward_pp._words import abridged
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import private_copy, working_copy
from forward_pp.adapter.limits import BROKEN_ATTR, breaches_from_text
from forward_pp.adapter.states import OPEN_POINTS, listed_in_cell, mismatches, states_in_row
from forward_pp.pipeline.task import read
from forward_pp.result import Result, answer_of
from forward_pp.studies.reliability import Reliability
from forward_pp.views.colouring import COLOR_BY
from forward_pp.views.geography import locate
from forward_pp.views.overlay import INDEX_TITLES, of_hosting, of_placement, of_reliability
from forward_pp.views.scene import Scene, scene_of_answer, scene_of_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TABLES = ("capacity_mw", "binding_limit"), ("switches", *INDEX_TITLES)  # each known by its columns


def plot(
    net: pandapowerNet,
    result: "Result | pd.DataFrame | pd.Series | Reliability | None" = None,
    *,
    ax: "Axes | None" = None,
    color_by: str | None = None,
) -> "Axes":
    """Draw the grid with its feeders, sources, open points, violations and unsupplied buses.

    It needs the ``plot`` extra.

    Args:
        net: The `geo` of its buses and lines gives the coordinates, in the same unit. The net is
            not changed.
        result: A `Result` shows its configuration and numbers the steps of its plan, whether or
            not it was applied. Without one, the net is shown as it is now, from `runpp` on a copy.
            If that diverges, the picture says so. A table from `hosting_capacity` colours the
            buses by their capacity, and a `Reliability` by their hours without supply. A table
            from `place_switches` marks the switches of its last row.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure. The legend
            goes below the axes, so give your own figure ``layout="constrained"``.
        color_by: ``"feeder"``, ``"substation"`` or ``"loading"``, and for a result of `runopp`
            also ``"price"``. The default is ``"feeder"``. It is ``"substation"`` for a grid of
            over 500 buses and nine feeders, unless one substation supplies nearly all of it.

    Colours:
        A feeder is a line that leaves a slack's substation, with everything that it supplies. If
        the net has only one, the colours start at its first fork. A substation's colour covers what
        a slack or transformer supplies, down to the next transformers. Loading has classes of 20 %
        of the rating, and price has up to five equal classes. The nine colours are Paul Tol's
        "muted" scheme. Where they must repeat, they differ across a tie if possible.

    Marks and labels:
        An open switch is marked near its own end of the line, a line out of service at its middle,
        and a switch within a station beside the station. On a large grid, the sections that move
        to another feeder are bold. A slack's substation is named after its bus, or by the column
        `net.bus["substation"]`. Other transformer stations are named if there are at most 40, and
        so are buses.

    Coordinates:
        If the line lengths show that the unit is degrees, longitude is scaled as on a map. A bus
        without coordinates takes them from the route of one of its lines. Otherwise it is placed
        between the buses that have some, at distances that follow the number of branches. Open
        branches count too, so the layout is the same for every configuration.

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
    scene = _checked_scene(net, result, ax, color_by, takes_tables=True)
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

    It needs the ``plot`` extra. Feeders have the same colours as in `plot`, and a three-phase
    result shows each phase. The distance follows the closed lines. If every line is 1 km long, as
    in grids that give only ohms, the axis counts lines.

    The band is the net's `min_vm_pu` and `max_vm_pu`. A limit that is far from every voltage may
    appear only in the legend. The title gives the lowest voltage, or the highest if the upper
    limit is the one that is violated or nearest.

    Args:
        net: It is not changed.
        result: Its voltages before and after are shown, whether or not it was applied. With
            profiles, the curves are for the powers in the net, but the title and the violations
            cover all load cases. After `runopp`, before and after are both at the OPF's dispatch.
            Without a result, the voltages come from `runpp` on a copy of the net.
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
    net: pandapowerNet, result: Any, path: str | Path, color_by: str | None = None
) -> None:
    """Write the map to a file, and for a switching result the voltages too."""
    scene = _checked_scene(net, result, None, color_by, takes_tables=True)
    from forward_pp.views.drawing.figures import save

    save(scene, locate(net, scene.grid), color_by, path)


def _checked_scene(
    net: Any, result: Any, ax: Any, color_by: Any = None, takes_tables: bool = False
) -> Scene:
    """Gather what the pictures need, or raise one error that lists every problem."""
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
    if takes_tables and isinstance(result, pd.DataFrame | pd.Series | Reliability):
        raise_all(errors + net_errors(net))
        return _scene_of_table(net, result)
    if not isinstance(result, Result | None):
        kind = type(result).__name__
        errors.append(f"result must be a Result, such as reconfigure returns, not {kind}")
    if not isinstance(result, Result):
        return scene_of_grid(read(net, errors).grid)
    raise_all(errors + net_errors(net))
    studied = answer_of(result).grid.net
    errors = mismatches(net, studied)
    if len(net.bus.index.symmetric_difference(studied.bus.index)):
        errors.append("bus: the buses in this net are not those of the net that was studied")
    raise_all(errors)
    return scene_of_answer(answer_of(result))


def _scene_of_table(net: pandapowerNet, found: pd.DataFrame | pd.Series | Reliability) -> Scene:
    """A table with one row to show is drawn at that row's open points."""
    if isinstance(found, Reliability):
        scene = _scene_with_buses(net, found.loads["bus"])
        return replace(scene, overlay=of_reliability(scene.grid, vars(found), found.loads))
    table = found.to_frame().T if isinstance(found, pd.Series) else found
    is_hosting, is_placement = (
        {*own, "operations", *OPEN_POINTS.values()} <= {*table} for own in TABLES
    )
    if not (is_hosting or is_placement):
        raise InputError("of the tables, plot draws those of hosting_capacity and place_switches")
    if not len(table):
        raise InputError("the table has no rows to draw")
    last = table.iloc[-1]
    if (is_placement or len(table) == 1) and not pd.isna(last["operations"]):
        net = working_copy(private_copy(net), states_in_row(net, last))
    if is_placement:
        fitted = np.flatnonzero(listed_in_cell(net, "switch", "switches", last["switches"]))
        return replace(_scene_with_buses(net, []), overlay=of_placement(table, fitted))
    table = table.set_index("bus") if "bus" in table else table  # as read from a CSV file
    scene = _scene_with_buses(net, table.index[table.index != "together"])
    shown, known = scene.shown, breaches_from_text(found.attrs.get(BROKEN_ATTR, "{}"))
    if known:  # a table from a file has only the net's own powers to go by
        breaches = known.get(str(table.index[0]) if len(table) == 1 else "", known[""])
        shown = shown._replace(load_flow=replace(shown.load_flow, breaches=breaches))
    broken = len(shown.load_flow.worst_breaches)
    return replace(scene, shown=shown, overlay=of_hosting(scene.grid, table, broken))


def _scene_with_buses(net: pandapowerNet, buses: Any) -> Scene:
    if len(unknown := pd.Index(buses).difference(net.bus.index)):
        raise InputError(f"bus {abridged(unknown)}: this is in the result, but not in net.bus")
    return scene_of_grid(read(net).grid)
