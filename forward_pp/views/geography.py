"""Where each node and branch is drawn: at the net's coordinates, as far as it has any."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import AT_FIRST, AT_SECOND
from forward_pp.views.layout import complete

KM_PER_DEGREE = 111.2
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # its multiples keep well apart


class Geography(NamedTuple):
    nodes: Floats  # n × 2
    paths: list[Floats]  # of each branch, from its first end to its second
    aspect: float  # the length of a unit of y, in units of x

    @property
    def shape(self) -> float:
        """Height over width."""
        across, up = np.ptp(self.nodes, axis=0) * (1, self.aspect)
        return float(up / across) if across else 1.0

    def of_devices(self, grid: Grid, devices: Ints) -> Floats:
        """A switch stands near its own end of its branch, and any other device in the middle.

        Those on a branch of no length stand around it, or a station's would hide each other.
        """
        branches, cuts = grid.switching.branch[devices], grid.switching.cuts[devices]
        share = np.select([cuts == AT_FIRST, cuts == AT_SECOND], [0.2, 0.8], 0.5)
        share[grid.branches.is_coupler[branches]] = 0.5
        places = zip(branches.tolist(), share.tolist(), strict=True)
        points = np.reshape([self.along(*place) for place in places], (-1, 2))
        stretch = np.array([1, self.aspect])
        spans = np.hypot(*(np.diff(self.nodes[grid.branches.ends], axis=1)[:, 0] * stretch).T)
        if spans.any():
            radius = min(
                np.median(spans[spans > 0]), 0.03 * np.ptp(self.nodes * stretch, axis=0).max()
            )
            around = np.c_[np.cos(GOLDEN_ANGLE * devices), np.sin(GOLDEN_ANGLE * devices)]
            points += (spans[branches] == 0)[:, None] * radius * around / stretch
        return points

    def middles(self, branches: Mask) -> Floats:
        return np.reshape(
            [self.along(one, 0.5) for one in np.flatnonzero(branches).tolist()], (-1, 2)
        )

    def along(self, branch: int, share: float) -> Floats:
        """Return the point at this share of a branch's length."""
        path = self.paths[branch]
        covered = np.r_[0, np.hypot(*np.diff(path, axis=0).T).cumsum()]
        return np.array([np.interp(share * covered[-1], covered, axis) for axis in path.T])


def locate(net: pandapowerNet, grid: Grid) -> Geography:
    ends, lines = grid.branches.ends, grid.branches.of("line")
    nodes = np.full((len(grid.nodes.slack), 2), np.nan)
    for node, points in zip(grid.nodes.of_bus, _geo(net.bus, grid.net.bus.index), strict=True):
        if len(points):
            nodes[node] = points.mean(axis=0)  # a busbar may be a line
    routes = dict(zip(lines.tolist(), _geo(net.line, grid.net.line.index), strict=True))
    if len(np.unique(nodes[~np.isnan(nodes[:, 0])], axis=0)) == 1:
        nodes[:] = np.nan  # one point for all is a placeholder
    for line, route in routes.items():
        if len(route) > 1:
            if _gap(route[[-1, 0]], nodes[ends[line]]) < _gap(route[[0, -1]], nodes[ends[line]]):
                routes[line] = route = route[::-1]
            nodes[ends[line]] = np.where(
                np.isnan(nodes[ends[line]]), route[[0, -1]], nodes[ends[line]]
            )

    aspect = _aspect(nodes[ends[lines]], numbers(grid.net.line, "length_km"))
    nodes = complete(nodes * (1, aspect), ends) / (1, aspect)
    paths = list(nodes[ends])
    for line, route in routes.items():
        if len(route):
            paths[line] = np.vstack([paths[line][0], route, paths[line][1]])
    return Geography(nodes, paths, aspect)


def _geo(table: pd.DataFrame, index: pd.Index) -> list[Floats]:
    return [_points(geo) for geo in table.reindex(index=index, columns=["geo"])["geo"]]


def _points(geo: Any) -> Floats:
    """Return the points of a GeoJSON Point or LineString; none for anything else."""
    try:
        shape = json.loads(geo) if isinstance(geo, str) else geo
        points = np.array(shape["coordinates"], float, ndmin=2)[:, :2]
    except (ValueError, TypeError, LookupError):
        return np.empty((0, 2))
    return points if points.shape[1:] == (2,) and np.isfinite(points).all() else np.empty((0, 2))


def _gap(points: Floats, others: Floats) -> float:
    return float(np.nansum(np.abs(points - others)))


def _aspect(line_ends: Floats, length_km: Floats) -> float:
    """Coordinates count as degrees if the lines' lengths bear that out; longitude then shrinks."""
    known = ~np.isnan(line_ends).any(axis=(1, 2))
    line_ends = line_ends[known]
    if not known.any() or (np.abs(line_ends) > (180, 85)).any():
        return 1.0
    aspect = 1 / np.cos(np.radians(line_ends[..., 1].mean()))
    straight_km = KM_PER_DEGREE * np.hypot(*((line_ends[:, 0] - line_ends[:, 1]) / (aspect, 1)).T)
    return float(aspect) if straight_km.sum() < 4 * np.nansum(length_km[known]) else 1.0
