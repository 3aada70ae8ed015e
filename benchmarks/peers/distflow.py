"""The standard mixed-integer second-order-cone model of reconfiguration, solved by SCIP.

These are Baran and Wu's DistFlow equations, with each line's current relaxed to a cone, its voltage
drop switched off by a big M, and radiality written as one parent for every bus but the slacks.
"""

import math
import time
from collections import defaultdict
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pyscipopt import Model, quicksum

from benchmarks.peers.answer import Answer
from benchmarks.power_flow import column, solved_loss_mw

UNMODELLED = (
    *("trafo", "trafo3w", "impedance", "switch", "gen", "shunt", "storage", "motor"),
    *("ward", "xward", "dcline", "asymmetric_load", "asymmetric_sgen"),
)
BAND_PU = (0.8, 1.2)  # where the net sets none
HEADROOM = 1.5  # no flow passes this multiple of all demand and generation
GAP = 1e-5  # as for our own proof


def distflow_on_scip(net: pandapowerNet, time_limit: float) -> Answer:
    """Build and solve the model within `time_limit` seconds, and give `runpp` its best tree.

    >>> import forward_pp as fp
    >>> answer = distflow_on_scip(fp.cases.ieee18(), time_limit=600)
    >>> round(answer.loss_mw, 6), answer.ending
    (0.025651, 'proved optimal')
    """
    deadline = time.monotonic() + time_limit
    unmodelled = [name for name in UNMODELLED if len(net[name])]
    unmodelled += ["cable charging"] if net.line.c_nf_per_km.any() else []
    if unmodelled:
        return Answer(math.nan, f"cannot take this grid: no {', '.join(unmodelled)} in the model")

    model, closed = _build(net)
    model.setParams({"limits/time": max(deadline - time.monotonic(), 0.0), "limits/gap": GAP})
    model.optimize()
    if not model.getNSols():
        status = "time limit" if model.getStatus() == "timelimit" else model.getStatus()
        return Answer(math.nan, f"{status}, no tree found")
    net.line["in_service"] = [model.getVal(each) > 0.5 for each in closed]
    if model.getStatus() in ("optimal", "gaplimit"):
        return Answer(solved_loss_mw(net), "proved optimal")
    gap = 1 - max(model.getDualbound(), 0.0) / model.getObjVal()
    return Answer(solved_loss_mw(net), f"time limit, gap {100 * gap:.1f} %")


def _build(net: pandapowerNet) -> tuple[Model, list[Any]]:
    """The model, in per unit of the total power, and each line's expression for "closed"."""
    demand = _at_buses(net, "load") - _at_buses(net, "sgen")
    base_mva = demand.abs().sum()
    demand /= base_mva
    base_ohm = net.bus.vn_kv[net.line.from_bus].to_numpy() ** 2 / base_mva
    per_km = net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km
    impedance = per_km * net.line.length_km / net.line.parallel / base_ohm

    low, high = column(net.bus, "min_vm_pu", BAND_PU[0]), column(net.bus, "max_vm_pu", BAND_PU[1])
    slacks = net.ext_grid[net.ext_grid.in_service].set_index("bus").vm_pu
    low[slacks.index] = high[slacks.index] = slacks
    most_drop, most_current = high.max() ** 2 - low.min() ** 2, (HEADROOM / low.min()) ** 2

    model = Model()
    model.hideOutput()
    squared = {bus: model.addVar(lb=low[bus] ** 2, ub=high[bus] ** 2) for bus in net.bus.index}
    active, reactive, parents, tokens = (defaultdict(list) for _ in range(4))
    closed, losses = [], []
    # One parent each still allows a ring of buses cut off from the slacks, unless they need power.
    needs_tokens = (demand.drop(slacks.index).to_numpy().real <= 0).any()
    for start, end, z in zip(net.line.from_bus, net.line.to_bus, impedance, strict=True):
        down, up = model.addVar(vtype="B"), model.addVar(vtype="B")
        on = down + up
        p, q = (_switched_flow(model, on, HEADROOM) for _ in range(2))
        current = model.addVar(ub=most_current)  # squared
        model.addCons(on <= 1)
        model.addCons(current <= most_current * on)
        model.addCons(p * p + q * q <= current * squared[start])
        drop = 2 * (z.real * p + z.imag * q) - abs(z) ** 2 * current
        mismatch = squared[start] - squared[end] - drop
        model.addCons(mismatch <= most_drop * (1 - on))
        model.addCons(mismatch >= -most_drop * (1 - on))
        for inflows, flow, part in ((active, p, z.real), (reactive, q, z.imag)):
            inflows[start].append(-flow)
            inflows[end].append(flow - part * current)
        if needs_tokens:
            token = _switched_flow(model, on, len(net.bus))
            tokens[start].append(-token)
            tokens[end].append(token)
        parents[end].append(down)
        parents[start].append(up)
        closed.append(on)
        losses.append(z.real * current)

    for bus, power in demand.items():
        model.addCons(quicksum(parents[bus]) == int(bus not in slacks.index))
        if bus not in slacks.index:
            model.addCons(quicksum(active[bus]) == power.real)
            model.addCons(quicksum(reactive[bus]) == power.imag)
            if needs_tokens:
                model.addCons(quicksum(tokens[bus]) == 1)
    model.setObjective(1000 * base_mva * quicksum(losses))  # in kW, clear of SCIP's tolerances
    return model, closed


def _switched_flow(model: Model, on: Any, most: float) -> Any:
    flow = model.addVar(lb=-most, ub=most)
    model.addCons(flow <= most * on)
    model.addCons(flow >= -most * on)
    return flow


def _at_buses(net: pandapowerNet, name: str) -> pd.Series:
    """A table's complex power in MVA, summed for each bus."""
    table = net[name][net[name].in_service]
    power = ((table.p_mw + 1j * table.q_mvar) * table.scaling).astype(complex)
    return power.groupby(table.bus).sum().reindex(net.bus.index, fill_value=0)
