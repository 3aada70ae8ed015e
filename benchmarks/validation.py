"""Judge a reconfigured net with `runpp` and `pandapower.topology` alone."""

import copy
import math
from collections.abc import Iterator

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from benchmarks.graphs import all_closed, edges_on_loops, supplied, supply_graph, switchable_lines
from benchmarks.power_flow import converges, loss_mw, solved_loss_mw, violation

SAME_LOSS = 1e-6  # relative
SAME_VIOLATION = 1e-5
HIGH_VOLTAGE_KV = 60
MAY_CHANGE = {"switch": "closed", "line": "in_service"}


def faults(given: pandapowerNet, answer: pandapowerNet, reported_loss_mw: float) -> Iterator[str]:
    """What is wrong with `answer` as the reconfiguration of `given`.

    >>> import pandapower.networks as pn
    >>> given, answer = pn.case33bw(), pn.case33bw()
    >>> answer.line.loc[[16, 32], "in_service"] = [False, True]
    >>> [fault.partition(":")[0] for fault in faults(given, answer, 0.1)]
    ['loops that could open', 'buses left unsupplied', 'wrong loss']
    """
    for name, table in given.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_")):
            kept = table.columns.difference([MAY_CHANGE.get(name)], sort=False)
            if not table[kept].equals(answer[name][kept]):
                yield f"input changed: {name}"
    given, answer = copy.deepcopy(given), copy.deepcopy(answer)
    yield from _topology_faults(answer)
    loss, initial_loss = _upper_loss_mw(answer), solved_loss_mw(given)
    if not math.isclose(loss, reported_loss_mw, rel_tol=SAME_LOSS, abs_tol=1e-9):
        yield f"wrong loss: {reported_loss_mw} MW reported, {loss} MW by runpp"
    elif not math.isnan(initial_loss) and not any(_topology_faults(given)):
        growth = violation(answer) - violation(given)
        if growth > SAME_VIOLATION:
            yield f"worse than the start: the violation grew by {growth:.3g}"
        elif growth >= 0 and loss > initial_loss * (1 + SAME_LOSS):
            yield f"worse than the start: {initial_loss} MW became {loss} MW"


def _upper_loss_mw(answer: pandapowerNet) -> float:
    """Near voltage collapse there are two solutions, and runpp's own start may find the lower."""
    from_results = copy.deepcopy(answer)
    loss = solved_loss_mw(answer)
    has_results = len(from_results.res_bus) and converges(from_results, init="results")
    if has_results and from_results.res_bus.vm_pu.min() > answer.res_bus.vm_pu.min() + 0.01:
        return loss_mw(from_results)
    return loss


def keeps_line_loops(net: pandapowerNet) -> bool:
    """Whether any supplied line is on a closed loop."""
    return any(table == "line" for table, _ in edges_on_loops(supplied(supply_graph(net))))


def _topology_faults(net: pandapowerNet) -> Iterator[str]:
    graph, lines = supplied(supply_graph(net)), switchable_lines(net)
    lineless = graph.copy()
    lineless.remove_edges_from(edge for edge in graph.edges(keys=True) if edge[2][0] == "line")
    # A loop with no line in it, such as a ring busbar, is meant to stay. So is a high-voltage mesh.
    low = set(net.bus.index[net.bus.vn_kv <= HIGH_VOLTAGE_KV])
    has_levels = (net.trafo.vn_lv_kv < 0.9 * net.trafo.vn_hv_kv).any() or len(net.trafo3w)
    high = graph.subgraph(set(graph) - low if has_levels else ())
    could_open = sorted(
        f"{table} {index}"
        for table, index in edges_on_loops(graph) - edges_on_loops(lineless) - edges_on_loops(high)
        if (table == "switch" and net.switch.type[index] != "DS")
        or (table == "line" and index in lines)
    )
    if could_open:
        yield f"loops that could open: {', '.join(could_open[:5])}"
    if unsupplied := set(supplied(supply_graph(all_closed(net)))) - set(graph):
        yield f"buses left unsupplied: {', '.join(map(str, sorted(unsupplied)[:5]))}"
