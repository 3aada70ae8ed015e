"""The paper's test grids."""

import json
import shutil
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from forward_pp import ForwardError, cases

NAMED = [cases.ieee13, cases.ieee18, cases.ieee33]


def graph_of(net, lines):
    graph = nx.MultiGraph()
    graph.add_nodes_from(net.bus.index)
    graph.add_edges_from(zip(lines.from_bus, lines.to_bus, strict=True))
    return graph


def loss_kw(net):
    pp.runpp(net, numba=False)
    return 1e3 * net.res_line.pl_mw.sum()


def within_limits(net):
    voltages = net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all()
    return voltages and not (net.res_line.loading_percent > net.line.max_loading_percent).any()


@pytest.mark.parametrize(
    ("build", "buses", "sources", "ties", "load_mw"),
    [
        (cases.ieee13, 13, 2, 4, 3.466),
        (cases.ieee18, 18, 2, 1, 2.893),
        (cases.ieee33, 33, 3, 5, 3.715),
    ],
)
def test_named_case_starts_radial_and_within_limits(build, buses, sources, ties, load_mw):
    net = build()
    assert (len(net.bus), len(net.ext_grid), len(net.sgen)) == (buses, 1, sources - 1)
    assert net.switch.empty
    assert net.line.in_service.dtype == bool
    assert (~net.line.in_service).sum() == ties
    assert net.load.p_mw.sum() == pytest.approx(load_mw)
    assert nx.is_tree(graph_of(net, net.line[net.line.in_service]))
    loss_kw(net)
    assert within_limits(net)


@pytest.mark.parametrize("build", NAMED)
def test_no_line_is_drawn_through_a_bus(build):
    net = build()
    assert net.bus.name.is_unique
    points = np.array([complex(*json.loads(geo)["coordinates"]) for geo in net.bus.geo])
    assert len(set(points)) == len(points)
    for line in net.line.itertuples():
        start, end = points[line.from_bus], points[line.to_bus]
        detour = abs(points - start) + abs(points - end) - abs(end - start)
        assert (detour < 1e-3).sum() == 2, line.name


def test_best_of_the_nine_trees_of_ieee18_has_the_known_loss():
    net = cases.ieee18()
    losses = []
    for opened in combinations(net.line.index, 1):
        net.line["in_service"] = ~net.line.index.isin(opened)
        if nx.is_tree(graph_of(net, net.line[net.line.in_service])):
            losses.append((loss_kw(net), within_limits(net)))
    assert len(losses) == 9
    assert min(losses) == (pytest.approx(25.651, abs=5e-4), True)


def test_ieee33_without_its_added_sources_is_baran_and_wu():
    net, reference = cases.ieee33(), pn.case33bw()
    net.sgen["in_service"] = False
    assert loss_kw(net) == pytest.approx(loss_kw(reference), abs=1e-4)
    net.line["in_service"] = reference.line["in_service"] = True
    assert loss_kw(net) == pytest.approx(loss_kw(reference), abs=1e-4)


def test_data_is_found_inside_the_package_as_in_a_wheel(tmp_path, monkeypatch):
    package = tmp_path / "forward_pp"
    shutil.copytree(Path(__file__).parents[1] / "data", package / "data")
    monkeypatch.setattr(cases, "__file__", str(package / "cases.py"))
    assert len(cases.ieee13().bus) == 13


@pytest.mark.slow
@pytest.mark.parametrize(("buses", "sources"), [(5, 4), (10, 1), (120, 10), (3000, 1)])
def test_small_world_has_its_shape_and_converges_on_deep_trees(buses, sources):
    net = cases.watts_strogatz(buses, sources, seed=3)
    assert (len(net.bus), len(net.line)) == (buses, 2 * buses)
    assert len({*net.ext_grid.bus, *net.sgen.bus}) == sources
    assert sorted([*net.ext_grid.bus, *net.sgen.bus, *net.load.bus]) == list(range(buses))
    assert nx.is_tree(graph_of(net, net.line[net.line.in_service]))
    shallow = loss_kw(net)
    assert within_limits(net)

    # A depth-first tree is close to one chain, the worst case for the voltage.
    deep = nx.Graph(nx.dfs_edges(graph_of(net, net.line), 0))
    net.line["in_service"] = list(map(deep.has_edge, net.line.from_bus, net.line.to_bus))
    assert loss_kw(net) != shallow
    assert (net.res_bus.vm_pu > 0.8).all()


def test_small_world_depends_on_its_seed_alone():
    first, again, other = (cases.watts_strogatz(np.int64(30), 3, seed) for seed in (1, 1, 2))
    for table in ("line", "load", "sgen"):
        pd.testing.assert_frame_equal(first[table], again[table])
        assert not first[table].equals(other[table])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, 1, 0), "buses must be a whole number of at least 5, not 4"),
        ((20.5, 1, 0), "buses must"),
        (("20", 1, 0), "buses must"),
        ((20, True, 0), "sources must"),
        ((20, 20, 0), "fewer than buses"),
        ((20, 2, None), "seed must"),
        ((20, 0, -1), "2 problems"),
    ],
)
def test_small_world_refuses_bad_arguments(arguments, message):
    with pytest.raises(ForwardError, match=message):
        cases.watts_strogatz(*arguments)
