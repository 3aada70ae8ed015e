"""Which colour each node and branch has: that of its feeder, substation, loading or price."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.switching import CLOSED
from forward_pp.views.overlay import Overlay
from forward_pp.views.scene import Scene, Situation
from forward_pp.views.style import CLASS_COLOURS, GREY, INK, LOADING_COLOURS, PALE, PALETTE, short
from forward_pp.views.wording import plain

COLOR_BY = ("feeder", "substation", "loading", "price")


class Colouring(NamedTuple):
    by: str
    of_node: Ints  # its group, or -1
    of_branch: Ints
    colours: list[str]  # of each group, and lastly of what is in none, so that -1 finds it
    legend: Mapping[str, tuple[str, ...]]


def colourings(scene: Scene) -> tuple[str, ...]:
    return COLOR_BY if scene.answer and scene.answer.dispatch else COLOR_BY[:-1]


def colour(scene: Scene, by: str | None = None) -> Colouring:
    """Colour by feeder by default, or by substation where feeders are too many to tell apart."""
    if by == "loading":
        return _by_loading(scene)
    if by == "price" and scene.answer and scene.answer.dispatch:
        return _by_price(scene, scene.answer.dispatch.prices, scene.answer.dispatch.price_digits)
    if not by and scene.overlay and scene.overlay.values is not None:
        return _by_overlay(scene, scene.overlay.values, scene.overlay)
    many = len(_feeders(scene, scene.shown)[0]) > len(PALETTE)
    if by == "substation" or (
        not by and many and scene.is_large and _has_several_substations(scene)
    ):
        return _by_substation(scene)
    return _by_feeder(scene)


def _has_several_substations(scene: Scene) -> bool:
    areas = _handed_down(scene.shown, scene.substations.of_node)[scene.shown.supply.supplied]
    return bool(np.bincount(areas[areas >= 0]).max() < 0.9 * len(areas))


def _by_feeder(scene: Scene) -> Colouring:
    """Feeders that were there before keep their colours, as far as they can."""
    grid = scene.grid
    had: dict[int, str] = {}
    for situation in scene.situations:
        firsts, of_node = _feeders(scene, situation)
        heads = situation.supply.via[firsts].tolist()
        touching, wishes = of_node[grid.branches.ends], [had.get(head) for head in heads]
        colours = _colours(situation.supply.parent[firsts], touching, wishes)
        had = dict(zip(heads, colours, strict=True))
    names = [short(grid.name(grid.branches.table[one], grid.branches.row[one])) for one in heads]
    if len(set(names)) < len(names):
        names = [str(grid.branch_elements([head])) for head in heads]
    kind = "Feeder" if np.isin(heads, situation.supply.feeder_head).all() else "Lateral"
    return _grouped(scene, "feeder", of_node, colours, [f"{kind}: {name}" for name in names])


def _feeders(scene: Scene, situation: Situation) -> tuple[Ints, Ints]:
    """Return the first node of each line out of a slack's substation, and each node's feeder."""
    order, parent, via = situation.supply.order, situation.supply.parent, situation.supply.via
    inside, is_line = scene.grid.nodes.slack.copy(), scene.grid.branches.table == "line"
    for node in order:
        inside[node] = inside[parent[node]] and not is_line[via[node]]
    firsts = order[inside[parent[order]] & ~inside[order]]
    if len(firsts) == 1:  # one colour would say nothing, so colours start at the first fork
        children = np.bincount(parent[order], minlength=len(parent))
        forks = order[(children[order] > 1) & ~inside[order]]
        firsts = order[parent[order] == forks[0]] if len(forks) else firsts
    firsts = firsts[via[firsts].argsort()]
    of_node = np.full(len(parent), -1)
    of_node[firsts] = np.arange(len(firsts))
    return firsts, _handed_down(situation, of_node)


def _by_substation(scene: Scene) -> Colouring:
    """The colours are chosen for the net as given, and so are the same before and after."""
    own, count = scene.substations.of_node, len(scene.substations.nodes)
    touching = _handed_down(scene.situations[0], own)[scene.grid.branches.ends]
    colours = _colours(np.zeros(count, int), touching, [None] * count)
    names = [f"From {short(name)}" for name in scene.substations.names]
    return _grouped(scene, "substation", _handed_down(scene.shown, own), colours, names)


def _by_loading(scene: Scene) -> Colouring:
    tops, loading = list(LOADING_COLOURS), scene.shown.loading_percent
    of_branch = np.where(np.isfinite(loading), np.searchsorted(tops, loading), -1)
    names = [f"{low}–{top} %" for low, top in zip([0, *tops], tops[:-1], strict=False)]
    names.append(f"Over {tops[-2]} %")
    names[0] = f"Loading{' with the loads now in the net' * bool(scene.load_cases)}: {names[0]}"
    colours = [*LOADING_COLOURS.values(), GREY]
    legend = {name: (own,) for name, own in zip(names, colours, strict=False)}
    if (scene.live & (of_branch < 0) & ~scene.grid.branches.is_coupler).any():
        legend["Loading not known"] = (GREY,)
    supply = scene.shown.supply
    of_node = np.full(len(supply.via), -1)
    of_node[supply.order] = of_branch[supply.via[supply.order]]
    return Colouring("loading", of_node, of_branch, colours, legend)


def _by_price(scene: Scene, prices: Floats, digits: int) -> Colouring:
    """The classes are equally wide."""
    bounds = np.linspace(np.nanmin(prices), np.nanmax(prices), len(CLASS_COLOURS) + 1)
    bounds = np.unique(bounds.round(digits))
    names, of_node = _classes(scene, prices, bounds, [plain(one, digits) for one in bounds])
    names[0], of_node = f"Nodal price per MW: {names[0]}", _handed_down(scene.shown, of_node)
    return _grouped(scene, "price", of_node, CLASS_COLOURS[: len(names)], names)


def _by_overlay(scene: Scene, values: Floats, overlay: Overlay) -> Colouring:
    """The classes are equally full, since a busbar takes many times as much as any other bus."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    edges = np.quantile(finite, np.linspace(0, 1, len(CLASS_COLOURS) + 1))
    least, most = (float(f"{edge:.3g}") for edge in edges[[0, -1]])
    digits = 2 if most > 2 * least else 3
    inner = np.clip([float(f"{edge:.{digits}g}") for edge in edges[1:-1]], least, most)
    bounds = np.unique([least, *inner, most])
    texts = [f"{bound:g}" for bound in bounds]
    names, of_node = _classes(scene, values, bounds, texts)
    if np.isinf(values).any():
        names[-1] = f"{texts[max(len(texts) - 2, 0)]} or more"
    names[0] = f"{overlay.legend}: {names[0]}"
    colours = CLASS_COLOURS[:: -1 if overlay.more_is_better else 1][: len(names)]
    return _grouped(scene, "value", of_node, colours, names)._replace(colours=[*colours, PALE])


def _classes(
    scene: Scene, values: Floats, bounds: Floats, texts: list[str]
) -> tuple[list[str], Ints]:
    """Name the classes between these bounds, and find that of each node from its bus's value."""
    of_node = np.full(len(scene.grid.nodes.slack), -1)
    of_node[scene.grid.nodes.of_bus] = np.where(
        np.isnan(values), -1, np.searchsorted(bounds[1:-1], values)
    )
    return [" to ".join(pair) for pair in pairwise(texts)] or texts[:], of_node


def _grouped(
    scene: Scene, by: str, of_node: Ints, colours: list[str], names: list[str]
) -> Colouring:
    of_branch = np.where(scene.shown.states == CLOSED, of_node[scene.far_ends], -1)
    legend: dict[str, tuple[str, ...]] = {
        name: (own,) for name, own in zip(names, colours, strict=True)
    }
    if len(colours) > min(len(PALETTE), len(legend)):
        legend = {f"{len(colours)} {by}s": PALETTE[:4]}
    return Colouring(by, of_node, of_branch, [*colours, INK], legend)


def _handed_down(situation: Situation, groups: Ints) -> Ints:
    """Each node that is in no group joins that of the node which supplies it."""
    groups, order = groups.copy(), situation.supply.order
    for node in order[groups[order] < 0]:
        groups[node] = groups[situation.supply.parent[node]]
    return groups


def _colours(busbars: Ints, touching: Ints, wishes: list[str | None]) -> list[str]:
    """Where colours must repeat, keep them apart across ties, and then on one busbar."""
    neighbours: list[list[int]] = [[] for _ in busbars]
    for one, other in np.unique(np.sort(touching), axis=0).tolist():
        if 0 <= one < other:
            neighbours[other].append(one)
    palette = len(PALETTE)
    chosen = np.zeros(len(busbars), int)
    used = np.array([wishes.count(colour) for colour in PALETTE])
    on_busbar = {busbar: np.zeros(palette) for busbar in busbars.tolist()}
    for feeder, busbar in enumerate(busbars.tolist()):
        across_ties = np.bincount(chosen[neighbours[feeder]], minlength=palette)
        unwished = np.array([colour != wishes[feeder] for colour in PALETTE])
        chosen[feeder] = colour = np.lexsort((used, on_busbar[busbar], unwished, across_ties))[0]
        used[colour] += 1
        on_busbar[busbar][colour] += 1
    return [PALETTE[colour] for colour in chosen]
