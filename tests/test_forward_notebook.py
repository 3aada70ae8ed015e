"""What the notebook on FORWARD shows is what the product does."""

import time
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import pytest

import forward_pp as fp
from forward_pp.flow.graph import read_graph
from forward_pp.flow.paper import forward, sampler
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.paper.net_concad import polytree_of, take_section
from forward_pp.flow.tree import NONE
from forward_pp.runtime.interpreted import interpret

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parent.parent / "notebooks" / "2_how_forward_works.ipynb"
PRIORITIES = {
    sampler.PENDENT: "1 pendent",
    sampler.SUFFICIENT: "2 sufficient",
    sampler.INSUFFICIENT: "3 insufficient",
    sampler.OVERLOADED: "4 overloaded",
}
add, priority_of, weigh = sampler._add, sampler._priority, sampler._weigh


@pytest.fixture(scope="module")
def shown():
    """The notebook's names, after the cells on the Sampler and Rewire."""
    plt.switch_backend("agg")
    names = {}
    with plt.rc_context():
        for cell in nbformat.read(NOTEBOOK, as_version=4).cells:
            if cell.cell_type == "code" and "rewired" not in names:
                exec(cell.source, names)
                plt.close("all")
    return SimpleNamespace(**names)


def undirected(edges):
    return set(map(frozenset, edges))


def rank_all(net, heaps, states, weigher, arcs, found):
    """Replay the arcs, and have the Sampler's own functions rank every candidate before each."""
    own = sampler._Sampler(net, heaps, states[0])
    for polytree in range(len(net.polytrees)):
        take_section(net, polytree, net.polytrees[polytree].source)
    for taken in arcs:
        found.append({})
        for arc in range(len(net.arcs)):
            tail, head = net.arcs[arc].tail, net.arcs[arc].head
            ends = polytree_of(net, tail), polytree_of(net, head)
            supply, other = [0 if end == NONE else net.polytrees[end].surplus for end in ends]
            if supply > 0 >= other:
                demand, room = weigh(own, weigher, heaps[arc], arc, supply)
                priority = PRIORITIES[priority_of(own, ends[0], head, demand, room)]
                found[-1][tail, head] = priority, heaps[arc].weight / weigher.cost_unit
        states[0].step += 1
        states[0].first_changed = NONE  # all have just been weighed
        add(own, net.arcs[taken])


def ranked_by_the_product(graph, monkeypatch):
    """For each iteration, the priority and the weight of each candidate."""
    problem, _ = read_graph(graph, [])
    (part,) = islands(problem)
    (arcs,) = forward.sampled_arcs(problem, [part], "paper")
    found = []

    def replay(*arguments):
        interpret(rank_all, (*arguments[:4], arcs, found), time.monotonic() + 30)
        return 0

    with monkeypatch.context() as patch:
        patch.setattr(sampler, "_sample", replay)
        forward.sampled_arcs(problem, [part], "paper")
    name = [list(graph)[node] for node in part.nodes]
    return [{(name[i], name[j]): rank for (i, j), rank in one.items()} for one in found]


def test_the_order_gives_the_tree_of_solve_and_of_reconfigure(shown):
    tree = undirected([(1, 2), *shown.order])
    assert len(shown.order) == 31
    assert tree == undirected(fp.solve(shown.grid, method="forward").forest.edges)
    net = fp.cases.ieee33()
    fp.reconfigure(net, method="forward")
    closed = net.line[net.line.in_service]
    assert tree == undirected(zip(closed.from_bus + 1, closed.to_bus + 1, strict=True))


def test_every_iteration_has_the_products_candidates_priorities_and_weights(shown, monkeypatch):
    ranked = ranked_by_the_product(shown.grid, monkeypatch)
    for count, (taken, ranks) in enumerate(zip(shown.order, ranked, strict=True)):
        table = shown.candidates(shown.order[:count])
        assert table.index[0] == taken
        assert table.priority.to_dict() == {edge: rank[0] for edge, rank in ranks.items()}
        weights = {edge: rank[1] for edge, rank in ranks.items()}
        assert table.weight.to_dict() == pytest.approx(weights, rel=1e-9)


def test_the_priority_overrules_the_weight_as_the_text_says(shown):
    table = shown.table
    assert (shown.ITERATION, shown.taken, table.weight.idxmax()) == (6, (29, 25), (2, 19))
    assert list(table.priority) == 4 * ["2 sufficient"] + 3 * ["3 insufficient"]
    assert list(table.index[4:]) == [(2, 19), (6, 7), (29, 30)]


def test_rewire_relieves_the_samplers_overload_by_moving_bus_11(shown):
    before, after = shown.sampled.forest, shown.rewired.forest
    assert undirected(before.edges) == undirected(shown.sampling_order(shown.limited))
    assert before.edges[8, 9]["flow"] > shown.CAPACITY >= after.edges[8, 9]["flow"]
    assert shown.rewired.feasible and not shown.sampled.feasible
    assert (before.edges - after.edges, after.edges - before.edges) == ({(10, 11)}, {(12, 11)})


def test_the_sampler_causes_that_overload_with_a_load_above_its_surplus(shown):
    order = shown.sampling_order(shown.limited)
    count = order.index((15, 16))
    polytree, surplus, _, fed = shown.grow(order[:count])
    assert surplus[polytree[15]] <= shown.CAPACITY - fed[8, 9] < shown.demand[16]
