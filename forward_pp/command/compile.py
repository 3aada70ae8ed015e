"""`forward-pp compile`: a few small studies show which kernels there are, and with which types."""

import networkx as nx
import numba

from forward_pp import cases
from forward_pp._errors import ForwardError
from forward_pp.adapter.runpp import without_numba
from forward_pp.flow.graph import solve
from forward_pp.runtime.compiled import rehearsal
from forward_pp.runtime.precompile import compile_side_by_side
from forward_pp.studies.reconfigure import reconfigure


def compile_all() -> None:
    if numba.config.DISABLE_JIT:
        raise ForwardError("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    with rehearsal() as signatures:
        use_every_kernel()
    if not compile_side_by_side(signatures):
        raise ForwardError(
            "the compiled code could not be saved. Set NUMBA_CACHE_DIR to a folder that you can "
            "write to and that has free space"
        )
    print("The search is compiled, and later runs will load it from disk.")


def use_every_kernel() -> None:
    net = cases.ieee18()
    without_numba(net)
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 100.0, 50.0, 0.1, 0.1
    net.sgen[["sn_mva", "k"]], net.line["endtemp_degree"] = 1.0, 80.0
    reconfigure(net, apply=False, fault_levels=True)
    net.line["switchable"] = (net.line.index % 3 == 2) | ~net.line.in_service  # others in series
    net.bus["min_vm_pu"] = 0.999  # a limit that binds
    reconfigure(net, objective="saidi")

    ring = nx.cycle_graph(4)
    nx.set_node_attributes(ring, {0: -4, 1: 1, 2: 1, 3: 2}, "demand")
    nx.set_edge_attributes(ring, 1.0, "capacity")  # too little, so that Rewire runs
    solve(ring)
