"""A net's limits, and what `runpp`'s results say about loss and those limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.flow.problem import Floats, Ints
from forward_pp.grid.checks import numbers

RATED = ("line", "trafo", "trafo3w")
TOLERANCE = 1e-6  # p.u., or fraction of a rating: below this, a limit counts as held


class Breach(NamedTuple):
    element_type: str
    element_index: int
    name: str
    limit: str  # the column that sets it
    allowed: float
    value: float
    excess: float  # in p.u., or as a fraction of the rating


def voltage_band(net: pandapowerNet) -> Floats:
    return np.c_[numbers(net.bus, "min_vm_pu", -np.inf), numbers(net.bus, "max_vm_pu", np.inf)]


def loading_limit(net: pandapowerNet, table: str) -> Floats:
    return numbers(net[table], "max_loading_percent", 100.0)


def names(net: pandapowerNet, table: str, rows: Ints) -> list[str]:
    if "name" not in net[table]:
        return [""] * len(rows)
    return ["" if pd.isna(name) else str(name) for name in net[table]["name"].to_numpy()[rows]]


def load_mw(net: pandapowerNet) -> Floats:
    """The customers' demand at each row of net.bus."""
    total = np.zeros(len(net.bus))
    for name in ("load", "motor", "asymmetric_load", "ward", "xward"):
        table = net[name]
        if not len(table):
            continue
        if name == "motor":
            share = numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
            power = numbers(table, "pn_mech_mw") * share
        else:
            columns = ("p_mw", "p_a_mw", "p_b_mw", "p_c_mw", "ps_mw", "pz_mw")
            power = np.sum([numbers(table, column, 0.0) for column in columns], axis=0)
        power = power * numbers(table, "scaling", 1.0) * numbers(table, "in_service")
        np.add.at(total, net.bus.index.get_indexer(table["bus"]), np.maximum(power, 0.0))
    return total * numbers(net.bus, "in_service")


@dataclass(frozen=True, eq=False)
class Reading:
    """The figures of one power flow; all NaN for one that did not converge."""

    loss_mw: float = np.nan
    min_vm_pu: float = np.nan
    max_loading_percent: float = np.nan
    breaches: tuple[Breach, ...] = ()

    @property
    def converged(self) -> bool:
        return not np.isnan(self.loss_mw)

    @property
    def violation(self) -> float:
        """P.u. outside the band plus overload as a fraction, summed."""
        return sum(breach.excess for breach in self.breaches)

    def beats(self, other: "Reading") -> bool:
        """Less violation, then less loss, beyond what `runpp`'s own tolerance could cause."""
        if not (self.converged and other.converged):
            return self.converged
        if abs(self.violation - other.violation) > TOLERANCE:
            return self.violation < other.violation
        return self.loss_mw < other.loss_mw * (1 - 1e-9)


def read(solved: pandapowerNet) -> Reading:
    """Take the figures from a net on which `runpp` has converged."""
    vm_pu, band = numbers(solved.res_bus, "vm_pu"), voltage_band(solved)
    loading = {name: numbers(solved[f"res_{name}"], "loading_percent", 0.0) for name in RATED}
    checks = [("bus", "min_vm_pu", band[:, 0], vm_pu, -1.0)]
    checks += [("bus", "max_vm_pu", band[:, 1], vm_pu, 1.0)]
    checks += [
        (name, "max_loading_percent", loading_limit(solved, name), loading[name], 0.01)
        for name in RATED
    ]
    breaches = []
    for name, limit, allowed, value, scale in checks:
        excess = scale * (value - allowed)
        rows = np.flatnonzero(excess > TOLERANCE)
        if rows.size:
            elements = solved[name].index[rows].tolist(), names(solved, name, rows)
            figures = (column[rows].tolist() for column in (allowed, value, excess))
            breaches += [
                Breach(name, index, label, limit, *rest)
                for index, label, *rest in zip(*elements, *figures, strict=True)
            ]
    losses = (numbers(solved[f"res_{name}"], "pl_mw", 0.0) for name in (*RATED, "impedance"))
    return Reading(
        loss_mw=float(sum(loss.sum() for loss in losses)),
        min_vm_pu=float(np.nanmin(vm_pu)),
        max_loading_percent=float(max(values.max(initial=0.0) for values in loading.values())),
        breaches=tuple(sorted(breaches, key=lambda breach: -breach.excess)),
    )
