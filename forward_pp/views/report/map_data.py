"""What `map.js` needs to draw the map, and to name what the pointer is on."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from forward_pp.flow.problem import Floats
from forward_pp.model.switching import CLOSED
from forward_pp.views.colouring import colour, colourings
from forward_pp.views.geography import Geography, locate
from forward_pp.views.labels import FONT_POINTS, place
from forward_pp.views.layers import Flagged, Layers, Sample
from forward_pp.views.report.plain import KINDS
from forward_pp.views.scene import Scene
from forward_pp.views.style import INK, WHITE
from forward_pp.views.wording import from_to, price

# Labels are placed for the smallest map that is likely, and move apart on any larger one.
FRAME_POINTS = np.array([510.0, 450.0])
MARGIN = 0.05  # on each side, of the grid's extent
# matplotlib's names of the shapes, with plotly's and a letter for the legend.
SHAPES = {
    "*": ("star", "★"),
    "D": ("diamond", "◆"),
    "^": ("triangle-up", "▲"),
    "s": ("square", "■"),
    "x": ("x-thin", "✕"),
    "o": ("circle", "●"),
}


def map_data(scene: Scene, devices: list[int], outages: Sequence[Flagged] = ()) -> dict[str, Any]:
    """The rows to choose from are the `devices` of a plan's steps, or else the `outages`."""
    grid = scene.grid
    geography = _framed(locate(grid.net, grid))
    layers = {by: Layers(scene, geography, colour(scene, by)) for by in colourings(scene)}
    flagged = np.reshape([one.point(grid, geography) for one in outages], (-1, 2))
    for view in layers.values():
        view.flag(outages, flagged)
    steps = np.array(devices, int)
    switches = np.flatnonzero((grid.switching.table == "switch") & (grid.switching.row >= 0))
    switches = switches[~scene.shown.closed[switches] | np.isin(switches, steps)]  # those drawn
    return {
        "nodes": _rounded(geography.nodes),
        "paths": [_rounded(path) for path in geography.paths],
        "ink": INK,
        "white": WHITE,
        "colourBy": "price" if "price" in layers else colour(scene).by,
        "views": {by: _view(one, geography) for by, one in layers.items()},
        "steps": _rounded(np.vstack([geography.of_devices(grid, steps), flagged])),
        "stepBranches": [
            *grid.switching.branch[steps, None].tolist(),
            *(one.branches(grid) for one in outages),
        ],
        "pointTips": [
            *zip(
                _rounded(geography.of_devices(grid, switches)),
                _switch_tips(scene, switches),
                strict=True,
            ),
            *zip(_rounded(geography.nodes[grid.nodes.of_bus]), _bus_tips(scene), strict=True),
        ],
        "branchTips": [*_branch_tips(scene)],
    }


def _framed(geography: Geography) -> Geography:
    """Convert to points on a map of the size of `FRAME_POINTS`, with the grid in its middle."""
    stretch = np.array([1, geography.aspect])
    low, high = _bounds(geography) * stretch
    scale = 1 / (((high - low) / FRAME_POINTS).max() or 1.0)

    def moved(points: Floats) -> Floats:
        return (points * stretch - (low + high) / 2) * scale + FRAME_POINTS / 2

    return Geography(moved(geography.nodes), [*map(moved, geography.paths)], 1.0)


def _bounds(geography: Geography) -> Floats:
    points = np.vstack([geography.nodes, *geography.paths])
    margin = (
        MARGIN
        * np.ptp(points * (1, geography.aspect), axis=0).max()
        / np.array([1, geography.aspect])
    )
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def _view(layers: Layers, geography: Geography) -> dict[str, Any]:
    """plotly gives a trace one colour and width, so strokes are sorted by those."""
    strokes: dict[tuple, list[int]] = {}
    for _, branches, colours, widths, *look in layers.strokes:
        for branch, colour_of, width in zip(
            branches.tolist(), colours.tolist(), widths.round(2).tolist(), strict=True
        ):
            strokes.setdefault((colour_of, width, *look), []).append(branch)
    keys = ("colour", "width", "layer", "opacity", "dashed", "branches")
    anchors = np.reshape([label.point for label in layers.labels], (-1, 2))
    marks = [(one.points, one.look.size) for one in layers.prominent]
    offsets = place(layers.labels, anchors, FRAME_POINTS, marks, geography.paths)
    halves = np.reshape([label.half_size for label in layers.labels], (-1, 2))
    corners = np.vstack(
        [_bounds(geography), anchors + offsets - halves, anchors + offsets + halves]
    )
    return {
        "bounds": _rounded(np.array([np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)])),
        "strokes": [
            dict(zip(keys, (*look, alike), strict=True)) for look, alike in strokes.items()
        ],
        "buses": {
            "size": layers.bus_size,
            "byColour": {
                fill: layers.buses[layers.bus_colours == fill].tolist()
                for fill in np.unique(layers.bus_colours).tolist()
            },
        },
        "marks": [
            {**look._asdict(), "shape": SHAPES[look.shape][0], "points": _rounded(points)}
            for _, points, look in layers.marks
        ],
        "labels": [
            {"text": text, "kind": kind, "size": FONT_POINTS[kind], "point": _rounded(point)}
            | ({} if np.isnan(offset[0]) else {"offset": _rounded(offset)})
            for (text, point, kind), offset in zip(layers.labels, offsets, strict=True)
        ],
        "legend": [
            {"name": name, **one._asdict()}
            | ({} if isinstance(one, Sample) else {"letter": SHAPES[one.shape][1]})
            for name, one in layers.legend.items()
        ],
    }


def _rounded(values: Floats) -> list[Any]:
    return values.round(3).tolist()


def _change(layout: str, values: Floats) -> str:
    return from_to("none" if np.isnan(one) else layout.format(one) for one in values)


def _bus_tips(scene: Scene) -> Iterator[str]:
    grid, shown, dispatch = scene.grid, scene.shown, scene.answer and scene.answer.dispatch
    vm_pu = np.array([one.vm_pu.min(axis=0) for one in scene.situations])
    title = "Lowest phase" if shown.load_flow.by_phase else "Voltage"
    for row, node in enumerate(grid.nodes.of_bus.tolist()):
        lines = [scene.grid.label_and_name("bus", row)]
        lines.append(f"{title}: {_change('{:.4f} p.u.', vm_pu[:, node])}")
        lines += [f"Load: {grid.load_mw[node]:.4g} MW"] * bool(grid.load_mw[node])
        if dispatch and np.isfinite(dispatch.prices[row]):
            lines.append(f"Nodal price: {price(dispatch, row)}")
        yield "\n".join([*lines, *["No supply"] * (not shown.supply.supplied[node])])


def _branch_tips(scene: Scene) -> Iterator[str]:
    branches, shown = scene.grid.branches, scene.shown
    loading = np.array([one.loading_percent for one in scene.situations])
    for branch, (table, row) in enumerate(zip(branches.table, branches.row.tolist(), strict=True)):
        heading = scene.grid.label_and_name(table, row).replace(table, KINDS.get(table, table), 1)
        lines = [scene.grid.name(table, row) if table == "switch" else heading]
        if not np.isnan(loading[:, branch]).all():
            lines.append(f"Loading: {_change('{:.1f} %', loading[:, branch])}")
        yield "\n".join([*lines, *["Open"] * bool(shown.states[branch] != CLOSED)])


def _switch_tips(scene: Scene, devices: np.ndarray) -> Iterator[str]:
    for device in devices.tolist():
        both = (one.closed[device] for one in scene.situations)
        states = from_to("closed" if one else "open" for one in both)
        heading = scene.grid.name("switch", scene.grid.switching.row[device])
        yield f"{heading}\n{states.capitalize()}"
