"""The picture of the voltage along the feeders."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from forward_pp.adapter.limits import NO_BAND
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.switching import CLOSED
from forward_pp.views.colouring import Colouring, colour
from forward_pp.views.drawing.captions import Legend, add_legend, add_title, sample
from forward_pp.views.scene import Scene, Situation
from forward_pp.views.style import ALARM, GREY, INK, PALE, PALETTE, scale_for
from forward_pp.views.titles import extreme


def draw_profile(ax: Axes, scene: Scene, color_by: str | None = None) -> None:
    legend = _curves(ax, scene, colour(scene, color_by)) | _breaches(ax, scene)
    if legend:
        ax.autoscale_view()
        legend |= _band(ax, scene)
        add_legend(ax, legend, drop_points=30)
    if np.isnan(scene.shown.vm_pu).all():
        middle: dict[str, Any] = {"ha": "center", "transform": ax.transAxes}
        ax.text(0.5, 0.5, f"{scene.grid.power_flow.solver} does not converge", color=GREY, **middle)

    # Cases that give only ohms have 1 km for every line.
    counts_lines = (numbers(scene.grid.net.line, "length_km") == 1).all()
    unit = "lines" if counts_lines else "km"
    ax.set_xlabel(f"Distance from the substation, {unit}", fontsize=9)
    ax.set_ylabel(
        f"Voltage{' with the loads now in the net' if scene.load_cases else ''}, p.u.", fontsize=9
    )
    ax.locator_params(axis="x", integer=counts_lines)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.tick_params(labelsize=8.5)
    ax.spines[["top", "right"]].set_visible(False)
    add_title(ax, [extreme(scene, _nearest_side(scene))])


def _nearest_side(scene: Scene) -> str:
    """Return the side of the band that is broken, or else nearest, before or after."""
    for one in reversed(scene.situations):
        for breach in one.load_flow.breaches:
            if breach.element_type == "bus":
                return breach.limit
    nodes = scene.grid.nodes
    free = nodes.is_bus & ~nodes.slack
    vm_pu = np.vstack([one.vm_pu for one in scene.situations])[:, free]
    low, high = np.where(_is_set(nodes.band), nodes.band, np.nan)[free].T
    below, above = (
        np.fmin.reduce(margin, axis=None, initial=np.inf) for margin in (vm_pu - low, high - vm_pu)
    )
    # A slack that is set high brings every bus near the ceiling, whatever is switched.
    slack_pu = np.abs(nodes.setpoint[nodes.slack]).max()
    rises = np.fmax.reduce(vm_pu, axis=None, initial=0.0) > slack_pu
    return "max_vm_pu" if rises and above < below else "min_vm_pu"


def _is_set(band: Floats) -> Mask:
    return (band > NO_BAND[0]) & (band < NO_BAND[1])


def _curves(ax: Axes, scene: Scene, colouring: Colouring) -> Legend:
    legend, before, situation = {}, scene.before, scene.shown
    scale = scale_for(len(situation.distance_km))
    if before and not np.isnan(before.vm_pu).all():
        segments = np.vstack([_segments(scene, before, vm_pu)[0] for vm_pu in before.vm_pu])
        _lines(ax, "Before", segments, PALE, 1.3 * scale**0.5)
        legend["Before"] = sample(PALE, lw=1.3)
    if situation.load_flow.by_phase:
        for phase, vm_pu, own in zip("abc", situation.vm_pu, PALETTE, strict=False):
            _lines(ax, f"Phase {phase}", _segments(scene, situation, vm_pu)[0], own, 2 * scale)
            legend[f"Phase {phase}"] = sample(own, lw=3)
    elif (solved := ~np.isnan(vm_pu := situation.vm_pu[0])).any():
        label = f"After, by {colouring.by}" if before else f"By {colouring.by}"
        colours, (segments, drawn) = np.array(colouring.colours), _segments(scene, situation, vm_pu)
        _lines(ax, label, segments, colours[colouring.of_branch[drawn]], 2 * scale)
        points = situation.distance_km[solved], vm_pu[solved]
        size, fill = (5 * scale**1.3) ** 2, colours[colouring.of_node[solved]]
        ax.scatter(*points, s=size, c=fill, lw=0, zorder=3, label="Buses")
        legend[label] = sample(*colouring.colours[:-1][:4] or [INK], lw=3)
    return legend


def _lines(ax: Axes, label: str, segments: Any, colours: Any, width: float) -> None:
    lines = LineCollection(segments, label=label, colors=colours, linewidths=width)
    ax.add_collection(lines, autolim=len(segments) > 0)


def _segments(scene: Scene, situation: Situation, vm_pu: Floats) -> tuple[Floats, Mask]:
    """Return a stroke for each closed branch with a voltage at both ends, and which those are."""
    segments = np.c_[situation.distance_km, vm_pu][scene.grid.branches.ends]
    drawn = (situation.states == CLOSED) & np.isfinite(segments).all(axis=(1, 2))
    return segments[drawn], drawn


def _breaches(ax: Axes, scene: Scene) -> Legend:
    breaches = [one for one in scene.shown.load_flow.breaches if one.element_type == "bus"]
    if not breaches:
        return {}
    nodes = scene.grid.nodes_of([breach.element_index for breach in breaches])
    label = "Out of band in some load case" if scene.load_cases else "Out of band"
    look: dict[str, Any] = {"marker": "o", "mfc": "none", "linestyle": "none"}
    points = scene.shown.distance_km[nodes], [breach.value for breach in breaches]
    scale = scale_for(len(scene.shown.distance_km))
    ax.plot(*points, color=ALARM, ms=8 * scale, mew=scale, label=label, zorder=4, **look)
    return {label: sample(ALARM, **look)}


def _band(ax: Axes, scene: Scene) -> Legend:
    """Draw the limits that most buses have as lines, and those of the other buses as ticks."""
    supplied = scene.shown.supply.supplied
    band, distance_km = scene.grid.nodes.band[supplied], scene.shown.distance_km[supplied]
    given = _is_set(band)
    if not given.any():
        return {}
    bottom, top = ax.get_ylim()
    usual, own = {}, given.copy()
    for side in np.flatnonzero(given.any(axis=0)).tolist():
        values, counts = np.unique(band[given[:, side], side], return_counts=True)
        usual[side] = float(values[counts.argmax()])
        own[:, side] &= band[:, side] != usual[side]

    # A limit far from every voltage would flatten the curves, so only the nearest must show.
    away = {limit: max(bottom - limit, limit - top) for limit in usual.values()}
    reach = max(min(away.values()), (top - bottom) / 2)
    shown = [bottom, top, *(limit for limit in away if away[limit] <= reach)]
    margin = 0.06 * np.ptp(shown)
    ax.set_ylim(min(shown) - margin, max(shown) + margin)

    look: dict[str, Any] = {"lw": 1, "linestyle": (0, (5, 3))}
    for side, limit in usual.items():
        ax.axhline(limit, color=ALARM, label="Limit", zorder=1, **look)
        ax.axhspan(limit, NO_BAND[side], color=ALARM, alpha=0.06, lw=0, zorder=0)
    limits = " and ".join(f"{limit:g}" for limit in usual.values())
    legend = {f"Limit: {limits} p.u.": sample(ALARM, **look)}
    own &= (
        (band > min(shown))
        & (band < max(shown))
        & (scene.shown.supply.feeder_head[supplied, None] >= 0)
    )
    if own.any():
        tick: dict[str, Any] = {"marker": "_", "linestyle": "none"}
        label = "Limit of one bus"
        ax.plot(distance_km[own.nonzero()[0]], band[own], color=ALARM, label=label, **tick)
        legend[label] = sample(ALARM, **tick)
    return legend
