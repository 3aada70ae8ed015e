"""The picture of the grid itself."""

from typing import TYPE_CHECKING, Any

import numpy as np

from forward_pp.adapter.limits import RATED
from forward_pp.adapter.tables import names, numbers
from forward_pp.flow.problem import Mask
from forward_pp.model.switching import AT_FIRST, AT_SECOND, CLOSED
from forward_pp.views import style
from forward_pp.views.geography import Geography
from forward_pp.views.scene import Scene
from forward_pp.views.style import ALARM, FEEDER_COLOURS, GREY, HIGHLIGHT, INK, PALE, SLATE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED_BUSES = 40  # in a larger grid, names would hide the lines
# Shape, size in points, fill, rim and layer.
MARKS = {
    "Substation": ("*", 22, INK, "white", 6),
    "Transformer": ("D", 6, "white", INK, 4),
    "Generator": ("^", 9, "white", SLATE, 4),
    "Open point": ("s", 8, INK, "white", 7),
    "Stays open": ("s", 7, "white", GREY, 5),
    "Opened": ("s", 9, INK, "white", 7),
    "Closed": ("o", 13, "none", INK, 8),  # wide enough to show around its opened neighbour
    "No supply": ("x", 9, INK, INK, 5),
    "Voltage out of band": ("o", 13, "none", ALARM, 4),
    "Overloaded transformer": ("D", 19, "none", ALARM, 5),
    "Faulted transformer": ("o", 30, HIGHLIGHT, HIGHLIGHT, 1),
}


def draw_map(ax: "Axes", scene: Scene, geography: Geography) -> None:
    drawing = _Map(ax, scene, geography)
    drawing.feeders()
    drawing.sources()
    drawing.open_points()
    drawing.trouble()
    if len(scene.grid.net.bus) <= NAMED_BUSES:
        drawing.bus_names()
    ax.margins(0.05)
    ax.autoscale_view()
    ax.set_aspect(geography.aspect, adjustable="datalim")
    ax.set_axis_off()
    style.add_title(ax, _title(scene))
    style.add_legend(ax, drawing.legend, drop_points=0)


def _title(scene: Scene) -> str:
    loss = f"Mean loss over {scene.steps} steps" if scene.steps else "Loss"
    title = f"{loss}: {scene.change('loss_mw', '{:.1f} kW', 1000)}"
    if not (scene.before or scene.shown.load_flow.converged):
        title = f"{scene.grid.solver} does not converge, so limits are not checked"
    if unserved_mw := scene.grid.unserved(scene.grid.lit(scene.shown.branches))["load_mw"].sum():
        title += f"; {unserved_mw:.4g} MW unserved"
    return title


class _Map:
    """Draws layer by layer, and keeps a legend of what did appear."""

    def __init__(self, ax: "Axes", scene: Scene, geography: Geography) -> None:
        self.ax, self.scene, self.geography = ax, scene, geography
        self.grid, self.state = scene.grid, scene.shown
        self.scale = style.scale_for(len(geography.nodes))
        self.is_transformer = np.isin(self.grid.branches.table, ("trafo", "trafo3w"))
        self.legend: dict[str, tuple[Any, ...]] = {}
        self.buses = self.grid.nodes.of_bus[numbers(self.grid.net.bus, "in_service") > 0]

    def feeders(self) -> None:
        feeders, branches = self.state.feeders, self.grid.branches
        colours = np.array(feeders.colours)
        real, closed = branches.table != "xward", self.state.branches == CLOSED
        lit = real & closed & feeders.lit[branches.ends[:, 0]]
        self._lines("Feeders", lit, 2.4, colors=colours[feeders.of_branch[lit]], capstyle="round")
        self._lines("Dark", real & closed & ~lit, 2.4, colors=PALE)
        self._lines("Open", real & ~closed, 1.3, colors=GREY, linestyles=[(0, (3, 2))], zorder=1.5)
        buses = self.buses[feeders.lit[self.buses]]
        size, fill = (6 * self.scale**1.3) ** 2, colours[feeders.of_node[buses]]
        x, y = self.geography.nodes[buses].T
        self.ax.scatter(x, y, s=size, c=fill, lw=0, zorder=3, label="Buses")

        if len(feeders.heads) > len(FEEDER_COLOURS):
            self.legend[f"{len(feeders.heads)} feeders"] = style.sample(*FEEDER_COLOURS[:4], lw=3)
            return
        tables, rows = branches.table[feeders.heads], branches.row[feeders.heads]
        labels = [self.grid.label(table, row) for table, row in zip(tables, rows, strict=True)]
        named = [
            style.short(*names(self.grid.net, table, row[None]))
            for table, row in zip(tables, rows, strict=True)
        ]
        usable = all(named) and len(set(named)) == len(named)
        for label, colour in zip(named if usable else labels, feeders.colours, strict=False):
            self.legend[f"Feeder: {label}"] = style.sample(colour, lw=3)

    def sources(self) -> None:
        net, nodes = self.grid.net, self.geography.nodes
        self._marks("Substation", nodes[self.grid.nodes.slack])
        downstream = self.is_transformer & (self.state.feeders.of_branch >= 0)
        self._marks("Transformer", self._middles(downstream), crowds=True)
        generating = np.zeros(len(nodes), bool)
        for table in (net.sgen, net.gen, net.asymmetric_sgen):
            buses = numbers(table, "bus")[numbers(table, "in_service") > 0]
            generating[self.scene.nodes_of(buses)] = True
        self._marks("Generator", nodes[generating & ~self.grid.nodes.slack], crowds=True)

    def open_points(self) -> None:
        switching, is_open = self.grid.switching, ~self.state.closed
        # A line that is out of service for good is no open point.
        counts = switching.operable | (np.arange(len(is_open)) >= switching.branch_count)
        kinds = {"Open point": is_open & counts}
        if self.scene.before:
            was_open = ~self.scene.before.closed
            kinds = {
                "Stays open": is_open & was_open & counts,
                "Opened": is_open & ~was_open,
                "Closed": was_open & ~is_open,
            }
        share = np.select(
            [switching.cuts == AT_FIRST, switching.cuts == AT_SECOND], [0.2, 0.8], 0.5
        )
        share[self.grid.branches.table[switching.branch] == "switch"] = 0.5
        for label, devices in kinds.items():
            places = zip(switching.branch[devices], share[devices], strict=True)
            self._marks(label, [self.geography.along(*place) for place in places])

    def trouble(self) -> None:
        nodes, branches = self.geography.nodes, self.grid.branches
        self._marks(
            "No supply", nodes[self.buses[~self.state.feeders.lit[self.buses]]], crowds=True
        )
        buses = self.scene.nodes_of(self._broken("bus"))
        self._marks("Voltage out of band", nodes[buses], crowds=True)
        overloaded = np.zeros(len(branches.row), bool)
        for table in RATED:
            rows = self.grid.net[table].index.get_indexer(self._broken(table))
            overloaded |= (branches.table == table) & np.isin(branches.row, rows)
        self._halo("Overloaded line", overloaded & ~self.is_transformer, ALARM, alpha=0.4)
        # On a map a transformer has no length to put a halo around.
        self._marks("Overloaded transformer", self._middles(overloaded & self.is_transformer))
        if (faulted := self.scene.faulted) is not None:
            self._halo("Faulted section", faulted & ~self.is_transformer, HIGHLIGHT, alpha=1.0)
            self._marks("Faulted transformer", self._middles(faulted & self.is_transformer))

    def bus_names(self) -> None:
        net = self.grid.net
        given = names(net, "bus", np.arange(len(net.bus)))
        rim = [style.matplotlib("patheffects").withStroke(linewidth=2, foreground="white")]
        look: dict[str, Any] = {"fontsize": 7.5, "color": INK, "zorder": 10, "path_effects": rim}
        for node, index, name in zip(self.grid.nodes.of_bus, net.bus.index, given, strict=True):
            text, place = style.short(name) or str(index), tuple(self.geography.nodes[node])
            self.ax.annotate(
                text, place, (4, 5), textcoords="offset points", **look, **style.PLAIN_TEXT
            )

    def _broken(self, table: str) -> list[int]:
        breaches = self.state.load_flow.breaches
        return sorted({breach.element_index for breach in breaches if breach.element_type == table})

    def _middles(self, branches: Mask) -> list[Any]:
        return [self.geography.along(branch, 0.5) for branch in np.flatnonzero(branches).tolist()]

    def _lines(self, label: str, branches: Mask, width: float, **look: Any) -> None:
        if branches.any():
            paths = [self.geography.paths[branch] for branch in np.flatnonzero(branches)]
            style.add_lines(self.ax, label, paths, linewidths=width * self.scale, **look)

    def _halo(self, label: str, branches: Mask, colour: str, alpha: float) -> None:
        if branches.any():
            width = 14 / self.scale**0.5
            self._lines(
                label, branches, width, colors=colour, alpha=alpha, capstyle="round", zorder=1
            )
            self.legend[label] = style.sample(colour, lw=7, alpha=alpha)

    def _marks(self, label: str, points: Any, crowds: bool = False) -> None:
        """Marks that may be on every bus shrink with the buses; the others stay easy to find."""
        if not len(points):
            return
        marker, size, fill, rim, layer = MARKS[label]
        scale = self.scale**0.55
        if crowds and len(points) > 15:
            scale = 0.65 * self.scale
        edge = 0.7 if rim == "white" else 1.3
        look: dict[str, Any] = {"marker": marker, "mfc": fill, "mec": rim, "linestyle": "none"}
        self.ax.plot(
            *np.array(points).T,
            ms=size * scale,
            mew=edge * scale,
            zorder=layer,
            label=label,
            **look,
        )
        self.legend[label] = style.sample(
            fill, ms=min(0.85 * size, 6 + 0.25 * size, 11), mew=edge, **look
        )
