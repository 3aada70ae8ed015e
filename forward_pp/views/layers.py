"""The map as strokes, marks and labels, which a picture and a report then draw alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import RATED
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.switching import CLOSED
from forward_pp.pipeline.restoration import Restoration
from forward_pp.views.colouring import Colouring
from forward_pp.views.geography import Geography
from forward_pp.views.labels import Label
from forward_pp.views.scene import Scene
from forward_pp.views.style import (
    ALARM,
    GREY,
    HIGHLIGHT,
    LOOKS,
    OUTAGE_LOOKS,
    PALE,
    PALETTE,
    Look,
    scale_for,
    short,
)

NAMED_BUSES = 40  # in a larger grid, names would hide the lines
CROWD = 15  # marks that may be on every bus shrink when they are more
FAINT = 0.65  # the opacity of what a plan leaves as it is, in a large grid
NUMBERED_OUTAGES = 20  # more numbers would hide the lines


class Strokes(NamedTuple):
    label: str
    branches: Ints
    colours: Any  # of each
    widths: Floats  # of each, in points
    layer: float = 2.0
    opacity: float = 1.0
    dashed: bool = False


class Marks(NamedTuple):
    label: str
    points: Floats
    look: Look  # at the size that suits this grid


class Sample(NamedTuple):
    """A stroke for the legend, with a part in each colour."""

    colours: tuple[str, ...]
    width: float = 3.0
    opacity: float = 1.0


class Flagged(NamedTuple):
    """An element whose outage is a problem."""

    table: str
    row: int
    outcome: str  # one of the OUTAGE_LOOKS

    @property
    def noun(self) -> str:
        return self.table if self.table in ("line", "bus") else "transformer"

    def branches(self, grid: Grid) -> list[int]:
        if self.table == "bus":
            return []
        return grid.branches.windings(self.table)[:, self.row].tolist()

    def point(self, grid: Grid, geography: Geography) -> Floats:
        if self.table == "bus":
            return geography.nodes[grid.nodes.of_bus[self.row]]
        return geography.along(self.branches(grid)[0], 0.5)


class Layers:
    """The legend has only what did appear."""

    def __init__(self, scene: Scene, geography: Geography, colouring: Colouring) -> None:
        self._scene, self._geography, self._grid = scene, geography, scene.grid
        self._scale = scale_for(len(geography.nodes))
        self._in_service = self._grid.nodes.of_bus[numbers(self._grid.net.bus, "in_service") > 0]
        self.strokes: list[Strokes] = []
        self.marks: list[Marks] = []
        self.labels: list[Label] = []  # the most important first
        self.legend: dict[str, Sample | Look] = {
            name: Sample(colours) for name, colours in colouring.legend.items()
        }
        self.buses = self._in_service[scene.shown.supply.supplied[self._in_service]]
        self.bus_colours = np.array(colouring.colours)[colouring.of_node[self.buses]]
        self.bus_size = (3.0 if scene.is_large else 6.0) * self._scale**1.3
        self.bus_size *= 1.5 if colouring.by == "value" else 1.0
        self._branches(colouring)
        self._sources()
        self._open_points()
        self._breaches()
        if scene.answer and scene.answer.restoration:
            self._section(scene.answer.restoration)
        if scene.overlay and scene.overlay.switches:
            self._fitted(scene.overlay.legend, scene.overlay.switches)
        if scene.overlay and (values := scene.overlay.values) is not None:
            self._worst_bus(-values if scene.overlay.more_is_better else values)
        self._names(colouring.by == "loading")

    @property
    def prominent(self) -> list[Marks]:
        """Those that no label may hide."""
        return [one for one in self.marks if one.look.layer >= LOOKS["Substation"].layer]

    def flag(self, outages: Sequence[Flagged], points: Floats) -> None:
        """Mark these elements at their points, and number the first, which are the worst."""
        groups: dict[tuple[str, str], list[int]] = {}
        for at, one in enumerate(outages):
            groups.setdefault((one.noun, one.outcome), []).append(at)
        for (noun, outcome), own in groups.items():
            label, look = f"{noun.capitalize()} whose outage {outcome}", OUTAGE_LOOKS[outcome]
            if noun == "line":
                lines = np.zeros(len(self._grid.branches.row), bool)
                lines[self._grid.branches.of("line")[[outages[at].row for at in own]]] = True
                self._halo(label, lines, look.fill, 1.0)
            else:
                self._mark(label, points[own], crowds=True, look=look)
        self.labels[:0] = [
            Label(str(number), point, "open")
            for number, point in enumerate(points[:NUMBERED_OUTAGES], start=1)
        ]

    def _branches(self, colouring: Colouring) -> None:
        scene, live = self._scene, self._scene.live
        real, closed = self._grid.branches.table != "xward", scene.shown.states == CLOSED
        colours = np.array(colouring.colours)[colouring.of_branch]
        widths = 2.0 + 0.7 * colouring.of_branch.clip(0) if colouring.by == "loading" else 2.4
        moved = np.zeros_like(live)
        if scene.before and scene.is_large and colouring.by not in ("loading", "price"):
            moved = (scene.before.supply.feeder_head != scene.shown.supply.feeder_head)[
                scene.far_ends
            ] & live
        self._stroke("Feeders", live & ~moved, colours, widths, opacity=FAINT if moved.any() else 1)
        if self._stroke("Moved", moved, colours, 6.0, layer=2.5):
            self.legend["Bold: on another feeder than before"] = Sample(PALETTE[:1], 4.5)
        self._stroke("Dead", real & closed & ~live, PALE, 2.4)
        self._stroke("Open", real & ~closed, GREY, 1.3, layer=1.5, dashed=True)

    def _sources(self) -> None:
        grid, places, substations = self._grid, self._geography.nodes, self._scene.substations
        at_slack = np.isin(substations.of_node, substations.of_node[grid.nodes.slack])
        self._mark("Substation", places[grid.nodes.slack])
        elsewhere = grid.branches.is_transformer & ~at_slack[grid.branches.ends[:, 0]]
        self._mark("Transformer", self._geography.middles(elsewhere), crowds=True)
        generating = np.zeros(len(places), bool)
        for table in (grid.net.sgen, grid.net.gen, grid.net.asymmetric_sgen):
            buses = numbers(table, "bus")[numbers(table, "in_service") > 0]
            generating[grid.nodes_of(buses)] = True
        self._mark("Generator", places[generating & ~grid.nodes.slack], crowds=True)

    def _open_points(self) -> None:
        switching, answer = self._grid.switching, self._scene.answer
        is_open = ~self._scene.shown.closed
        # A line that is out of service for good is no open point.
        counts = switching.operable | (np.arange(len(is_open)) >= switching.branch_count)
        steps: dict[int, list[str]] = {}
        for step, device in enumerate(answer.plan.devices if answer else (), start=1):
            steps.setdefault(device, []).append(str(step))
        operated = np.isin(np.arange(len(is_open)), list(steps))
        kinds = {
            "Stays open" if answer else "Open point": is_open & counts & ~operated,
            "Opened": operated & is_open,
            "Closed": operated & ~is_open,
        }
        for label, devices in kinds.items():
            self._mark(label, self._geography.of_devices(self._grid, np.flatnonzero(devices)))
        places = self._geography.of_devices(self._grid, np.array(list(steps), int))
        for (device, own), place in zip(steps.items(), places, strict=True):
            self.labels.append(Label(", ".join(own), place, "open" if is_open[device] else "close"))

    def _breaches(self) -> None:
        grid, geography, supplied = self._grid, self._geography, self._scene.shown.supply.supplied
        unsupplied = self._in_service[~supplied[self._in_service]]
        self._mark("No supply", geography.nodes[unsupplied], crowds=True)
        buses = grid.nodes.of_bus[self._broken("bus")]
        self._mark("Voltage out of band", geography.nodes[buses], crowds=True)
        overloaded = np.zeros(len(grid.branches.row), bool)
        for table in RATED:
            own = grid.branches.of(table)
            overloaded[own] = np.isin(grid.branches.row[own], self._broken(table))
        self._halo("Overloaded line", overloaded & ~grid.branches.is_transformer, ALARM, 0.4)
        # On a map a transformer has no length to put a halo around.
        transformers = geography.middles(overloaded & grid.branches.is_transformer)
        self._mark("Overloaded transformer", transformers)
        rated = (grid.switching.table == "switch") & np.isin(
            grid.switching.row, self._broken("switch")
        )
        self._mark("Overloaded switch", geography.of_devices(grid, np.flatnonzero(rated)))
        sources = grid.nodes_of(numbers(grid.net.gen, "bus")[self._broken("gen")])
        self._mark("Overloaded source", geography.nodes[sources])

    def _section(self, outage: Restoration) -> None:
        kind, section = "Switched-out" if outage.planned else "Faulted", outage.section
        transformers = section & self._grid.branches.is_transformer
        self._halo(f"{kind} section", section & ~transformers, HIGHLIGHT, 1.0)
        self._mark(f"{kind} transformer", self._geography.middles(transformers))
        alone = np.setdiff1d(np.flatnonzero(outage.inside), self._grid.branches.ends[section])
        self._mark(f"{kind} bus", self._geography.nodes[alone])

    def _fitted(self, label: str, rows: tuple[int, ...]) -> None:
        switching, grid = self._grid.switching, self._grid
        devices = np.flatnonzero((switching.table == "switch") & np.isin(switching.row, rows))
        places = self._geography.of_devices(grid, devices)
        self._mark(label, places, look=LOOKS["Switch to fit"])
        for row, place in zip(switching.row[devices], places, strict=True):
            self.labels.append(Label(short(grid.name("switch", row)), place, "open"))

    def _worst_bus(self, badness: Floats) -> None:
        if len(np.unique(badness[~np.isnan(badness)])) > 1:
            row = int(np.nanargmax(badness))
            place = self._geography.nodes[self._grid.nodes.of_bus[row]]
            self.labels.append(Label(f"Worst: {short(self._grid.name('bus', row))}", place, "open"))

    def _names(self, with_loading: bool) -> None:
        grid, places, substations = self._grid, self._geography.nodes, self._scene.substations
        main = grid.nodes.slack[substations.nodes]
        texts = [short(name) for name in substations.names]
        if with_loading:  # of its transformers, which have no length to colour
            highest, units = np.full(len(texts) + 1, np.nan), grid.branches.is_transformer
            at = substations.of_node[grid.branches.ends[units, 0]]
            np.fmax.at(highest, at, self._scene.shown.loading_percent[units])
            texts = [
                text if np.isnan(percent) else f"{text}: {percent:.0f} %"
                for text, percent in zip(texts, highest, strict=False)
            ]
        named = [
            Label(text, places[node], "substation" if is_main else "bus")
            for node, text, is_main in zip(substations.nodes, texts, main, strict=True)
            if is_main or (~main).sum() <= NAMED_BUSES
        ]
        self.labels = [*named[: main.sum()], *self.labels, *named[main.sum() :]]
        if len(grid.net.bus) <= NAMED_BUSES:
            buses = zip(grid.nodes.of_bus, grid.net.bus.index, grid.names("bus"), strict=True)
            self.labels += [
                Label(short(name) or str(index), places[node], "bus")
                for node, index, name in buses
                if node not in substations.nodes
            ]

    def _broken(self, table: str) -> Ints:
        """Return the rows that break a limit."""
        breaches = self._scene.shown.load_flow.breaches
        broken = {breach.element_index for breach in breaches if breach.element_type == table}
        return np.flatnonzero(self._grid.net[table].index.isin(broken))

    def _stroke(self, label: str, chosen: Mask, colours: Any, widths: Any, **look: Any) -> bool:
        if chosen.any():
            colours, widths = (
                np.broadcast_to(one, len(chosen))[chosen] for one in (colours, widths)
            )
            strokes = Strokes(label, np.flatnonzero(chosen), colours, widths * self._scale, **look)
            self.strokes.append(strokes)
        return bool(chosen.any())

    def _halo(self, label: str, chosen: Mask, colour: str, opacity: float) -> None:
        if self._stroke(label, chosen, colour, 14 / self._scale**0.5, layer=1, opacity=opacity):
            self.legend[label] = Sample((colour,), 7, opacity)

    def _mark(
        self, label: str, points: Floats, crowds: bool = False, look: Look | None = None
    ) -> None:
        """Marks that may be on every bus shrink with the buses; the others stay easy to find."""
        if len(points):
            self.legend[label] = look = look or LOOKS[label]
            scale = 0.65 * self._scale if crowds and len(points) > CROWD else self._scale**0.5
            self.marks.append(Marks(label, points, look._replace(size=look.size * scale)))
