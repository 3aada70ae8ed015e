"""Places for a map's labels, where they hide no mark and no other label, and few lines.

The libraries for this work on matplotlib's figures only, and the report's map is none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from forward_pp.flow.problem import Floats, Mask

FONT_POINTS = {"substation": 8.5, "open": 7.5, "close": 7.5, "bus": 7.0}
# The gaps, in points, that are tried between a label and its mark. Steps have leader lines.
GAPS = {"substation": (7, 12, 20, 30, 45), "bus": (3, 6, 9)}
GAPS |= dict.fromkeys(("open", "close"), (9, 14, 20, 28, 38, 50, 65, 85))
DIRECTIONS = np.exp(1j * np.pi * (0.25 + np.arange(16) / 8))
LINE_COST = 0.5  # points of distance that are worth hiding one point less of a line
STRAY_COST = 30  # and that are worth not lying nearer to another step's mark than to its own


class Label(NamedTuple):
    text: str
    point: Floats
    kind: str  # "substation", "bus", or a step's action

    @property
    def half_size(self) -> Floats:
        """In points, going by the mean width of a letter."""
        return FONT_POINTS[self.kind] * np.array([0.32 * len(self.text) + 0.35, 0.75])


def place(
    labels: Sequence[Label],
    anchors: Floats,
    frame: Floats,
    marks: Sequence[tuple[Floats, float]],
    paths: Sequence[Floats],
) -> Floats:
    """Each label's centre from its anchor, or NaN if there is no room. All is in points.

    `frame` is the map's width and height; `marks` are points with their size. A label whose anchor
    lies outside the frame gets no place.
    """
    shape = np.maximum(np.ceil(frame).astype(int), 1)
    taken, ink = np.zeros(shape, bool), _ink(paths, shape)
    for points, size in marks:
        for point in points[inside(points, frame)]:
            taken[_cells(point, np.full(2, size / 2))] = True
    offsets = np.full((len(labels), 2), np.nan)
    is_step = np.array([label.kind in ("open", "close") for label in labels], bool)
    for number in np.flatnonzero(inside(anchors, frame)).tolist():
        half, kind = labels[number].half_size, labels[number].kind
        centres, gaps = _candidates(anchors[number], half, GAPS[kind])
        fits = inside(centres - half, frame) & inside(centres + half, frame)
        centres, gaps = centres[fits], gaps[fits]
        (left, bottom), (right, top) = (
            (centres - half).astype(int).T,
            (centres + half).astype(int).T,
        )
        hidden = ink[right, top] - ink[left, top] - ink[right, bottom] + ink[left, bottom]
        costs = gaps + LINE_COST * hidden
        if is_step[number]:
            distances = cdist(centres, anchors)
            costs += STRAY_COST * (distances[:, is_step].min(axis=1) < distances[:, number])
        for centre in centres[np.argsort(costs, kind="stable")]:
            if not taken[cells := _cells(centre, half)].any():
                taken[cells], offsets[number] = True, centre - anchors[number]
                # Nor may a later label hide this one's leader line.
                taken[tuple(np.linspace(anchors[number], centre, 60).astype(int).T)] = True
                break
    return offsets


def _candidates(anchor: Floats, half: Floats, gaps: Sequence[float]) -> tuple[Floats, Floats]:
    across, up = DIRECTIONS.real, DIRECTIONS.imag
    to_edge = 1 / np.maximum(np.abs(across) / half[0], np.abs(up) / half[1])
    centres = (np.add.outer(gaps, to_edge) * DIRECTIONS).ravel()
    return anchor + np.c_[centres.real, centres.imag], np.repeat(gaps, len(DIRECTIONS))


def _ink(paths: Sequence[Floats], shape: np.ndarray) -> Floats:
    """How many cells that a line crosses lie left of and below each cell."""
    crossed = np.zeros(shape, bool)
    if len(paths):
        starts, ends = (
            np.vstack([path[part] for path in paths]) for part in (np.s_[:-1], np.s_[1:])
        )
        counts = np.clip(np.hypot(*(ends - starts).T), 1, shape.max()).astype(int)
        share = np.concatenate([np.arange(count) / count for count in counts.tolist()])[:, None]
        points = starts.repeat(counts, axis=0) + share * (ends - starts).repeat(counts, axis=0)
        crossed[tuple(points[inside(points, shape)].astype(int).T)] = True
    return crossed.cumsum(axis=0).cumsum(axis=1)


def inside(points: Floats, frame: Floats) -> Mask:
    return np.logical_and(*((points >= 0) & (points < frame)).T)


def _cells(centre: Floats, half: Floats) -> tuple[slice, slice]:
    (left, bottom), (right, top) = (
        np.maximum(centre - half, 0).astype(int),
        (centre + half).astype(int),
    )
    return slice(left, right + 1), slice(bottom, top + 1)
