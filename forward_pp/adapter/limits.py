"""A net's limits, and what `runpp`'s results say about loss and those limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.switch_currents import switch_ka, switch_rating_ka
from forward_pp.adapter.tables import names, numbers, rows_named, slack_gens
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.flow.problem import Floats
from forward_pp.model.network import TOLERANCE

RATED = ("line", "trafo", "trafo3w")
LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
PHASE_ERROR = 2e-3  # of the three-phase engine: a broken limit has to grow by more to be worse
NO_BAND = (0.0, 2.0)  # what pandapower fills in for a bus that is created without one


class Breach(NamedTuple):
    element_type: str
    element_index: int
    name: str
    limit: str  # the column that sets it
    allowed: float
    value: float
    excess: float  # in p.u., or as a fraction of the rating
    phase: str = ""

    @property
    def key(self) -> tuple[str, int, str, str]:
        return self.element_type, self.element_index, self.limit, self.phase

    @property
    def what(self) -> str:
        return f"{self.limit} of {self.element_type} {self.element_index}"

    def __str__(self) -> str:
        element, phase = f"{self.element_type} {self.element_index}", f", phase {self.phase}"
        breach = f"{self.value:.5g} against {self.limit} {self.allowed:.5g}"
        return f"{element}{phase if self.phase else ''}: {breach}"


class CriticalBus(NamedTuple):
    row: int
    vm_pu: float
    limit_pu: float  # infinite where no bus has a limit


class Measured(NamedTuple):
    """What a power flow found, by the rows of the net's tables; NaN where there is nothing.

    With three phases, voltages and loadings have a row for each.
    """

    loss_mw: float
    vm_pu: Floats
    loading_percent: list[Floats]  # of each of the RATED tables
    switch_ka: Floats
    gen_mw: Floats
    unbalance_percent: Floats | None = None  # at each bus


def voltage_band(net: pandapowerNet) -> Floats:
    return np.c_[numbers(net.bus, "min_vm_pu", -np.inf), numbers(net.bus, "max_vm_pu", np.inf)]


def loading_limit(net: pandapowerNet, table: str) -> Floats:
    return numbers(net[table], "max_loading_percent", 100.0)


def supply_limit_mw(net: pandapowerNet) -> Floats:
    """The most that each gen may give. Only a slack's output depends on the switching."""
    return np.where(slack_gens(net), numbers(net.gen, "max_p_mw", np.inf), np.inf)


def load_weights(net: pandapowerNet) -> dict[str, Floats | float]:
    """By `priority`, with the least that is above 0 counting once."""
    priority = numbers(net.load, "priority", 1.0)
    least = priority[priority > 0].min(initial=1.0)
    return {**dict.fromkeys(LOADS, 1 / least), "load": priority / least}


def load_mw(net: pandapowerNet, weights: dict[str, Floats | float] | None = None) -> Floats:
    """The customers' demand at each row of net.bus."""
    total = np.zeros(len(net.bus))
    for name in filter(lambda name: len(net[name]), LOADS):
        power = demand_mw(net, name) * (weights[name] if weights else 1.0)
        np.add.at(total, rows_named(net, name, "bus"), power)
    return total * numbers(net.bus, "in_service")


def demand_mw(net: pandapowerNet, name: str) -> Floats:
    """Of each element in one of the LOADS."""
    table = net[name]
    if name == "motor":
        share = numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
        power = numbers(table, "pn_mech_mw") * share
    else:
        columns = ("p_mw", "p_a_mw", "p_b_mw", "p_c_mw", "ps_mw", "pz_mw")
        power = np.sum([numbers(table, column, 0.0) for column in columns], axis=0)
    return np.maximum(power * numbers(table, "scaling", 1.0) * numbers(table, "in_service"), 0.0)


@dataclass(frozen=True, eq=False)
class LoadFlow:
    """The figures of one power flow; all NaN for one that did not converge."""

    loss_mw: float = np.nan
    min_vm_pu: float = np.nan
    max_loading_percent: float = np.nan
    breaches: tuple[Breach, ...] = ()
    departure_pu: float = np.nan  # the largest from 1, at any bus
    most_loaded: tuple[str, int] = ("line", 0)  # the table and the row
    unbalance: tuple[float, int] = (np.nan, 0)  # the highest in per cent, and its bus's row
    by_phase: bool = False
    max_vm_pu: float = np.nan

    @property
    def converged(self) -> bool:
        return not np.isnan(self.loss_mw)

    @property
    def violation(self) -> float:
        """P.u. outside the band plus overload as a fraction, summed."""
        return sum(breach.excess for breach in self.breaches)

    @property
    def metrics(self) -> Floats:
        """As an engine has them, with nobody dark and the loss in MW."""
        return np.array([0.0, self.violation, self.loss_mw])

    def shown(self, figure: str, layout: str, scale: float = 1.0) -> str:
        return layout.format(scale * getattr(self, figure)) if self.converged else "no solution"

    def agrees_with(self, other: "LoadFlow") -> bool:
        """Whether two power flows of one configuration differ by no more than their rounding."""
        ours, theirs = (
            [one.loss_mw, one.min_vm_pu, one.max_loading_percent, one.violation]
            for one in (self, other)
        )
        relative, absolute = np.array([[1e-4, 1e-7], [0, 1e-5], [1e-4, 1e-2], [1e-3, 1e-4]]).T
        if self.by_phase:  # the two libraries differ in their slacks, and some transformers
            if bool(self.breaches) != bool(other.breaches):
                return False
            relative, absolute = np.array([[1e-2, 1e-7], [0, 2e-3], [1e-2, 0.1], [0.2, 1e-3]]).T
        pairs = zip(ours, theirs, relative, absolute, strict=True)  # numpy 1 takes one tolerance
        return all(np.isclose(*pair, equal_nan=True) for pair in pairs)

    def excess_over(self, earlier: "LoadFlow") -> float:
        """The violation that is new; infinite without a solution."""
        return sum(one.excess for one in self.worse_than(earlier)) if self.converged else np.inf

    def worse_than(self, earlier: "LoadFlow") -> list[Breach]:
        """The breaches that are new or have grown, each with the excess that it has gained."""
        had = {breach.key: breach.excess for breach in earlier.breaches}
        grown = (one._replace(excess=one.excess - had.get(one.key, 0.0)) for one in self.breaches)
        least = PHASE_ERROR if self.by_phase else TOLERANCE
        grown = (one for one in grown if one.excess > (least if one.key in had else TOLERANCE))
        return sorted(grown, key=lambda one: -one.excess)


def load_flow_of(solved: pandapowerNet) -> LoadFlow:
    """Take the figures from a net on which `runpp` has converged."""
    return Limits(solved).judge(measure(solved))


def loss_mw(solved: pandapowerNet, name: str) -> Floats:
    if is_three_phase(solved):  # one phase's can be negative
        return np.nansum(_by_phase(solved, name, "pl_{}_mw"), axis=0)
    return numbers(solved[f"res_{name}"], "pl_mw", 0.0)


def is_three_phase(work: pandapowerNet) -> bool:
    return bool(work.get("_three_phase"))


def _by_phase(solved: pandapowerNet, name: str, column: str) -> Floats:
    if not len(solved[name]):
        return np.empty((3, 0))
    return np.array([numbers(solved[f"res_{name}_3ph"], column.format(phase)) for phase in "abc"])


def _measure_phases(solved: pandapowerNet) -> Measured:
    vm_pu = _by_phase(solved, "bus", "vm_{}_pu")
    vm_pu[vm_pu == 0] = np.nan
    return Measured(
        loss_mw=float(sum(loss_mw(solved, name).sum() for name in RATED)),
        vm_pu=vm_pu,
        loading_percent=[_by_phase(solved, name, "loading_{}_percent") for name in RATED],
        switch_ka=np.full(len(solved.switch), np.nan),
        gen_mw=np.full(len(solved.gen), np.nan),
        unbalance_percent=numbers(solved.res_bus_3ph, "unbalance_percent"),
    )


def measure(solved: pandapowerNet) -> Measured:
    if is_three_phase(solved):
        return _measure_phases(solved)
    losses = [loss_mw(solved, name) for name in (*RATED, "impedance")]
    losses += [numbers(solved.res_switch, f"p_{end}_mw", 0.0) for end in ("from", "to")]
    return Measured(
        loss_mw=float(sum(loss.sum() for loss in losses)),
        vm_pu=numbers(solved.res_bus, "vm_pu"),
        loading_percent=[numbers(solved[f"res_{name}"], "loading_percent") for name in RATED],
        switch_ka=switch_ka(solved, np.isfinite(switch_rating_ka(solved))),
        gen_mw=numbers(solved.res_gen, "p_mw"),
    )


def critical_bus(*solved: pandapowerNet) -> CriticalBus | None:
    """The bus nearest to its voltage limit or farthest beyond it; without limits, from 1 p.u.

    No switching changes the voltage of a slack's busbar, so that does not count.
    """
    net, vm_pu = solved[0], np.vstack([measure(each).vm_pu for each in solved])
    busbar, (low, high) = busbars(net), voltage_band(net).T
    counts = ~np.isin(busbar, busbar[slack_rows(net)]) & (vm_pu > 0)
    if not counts.any():
        return None
    low, high = np.where(low > NO_BAND[0], low, -np.inf), np.where(high < NO_BAND[1], high, np.inf)
    margin = np.where(counts, np.minimum(vm_pu - low, high - vm_pu), np.inf)
    departure = np.where(counts & (margin == margin.min()), np.abs(vm_pu - 1), -1.0)
    _, row = at = np.unravel_index(departure.argmax(), vm_pu.shape)
    is_low = vm_pu[at] - low[row] < high[row] - vm_pu[at]
    return CriticalBus(int(row), vm_pu[at], low[row] if is_low else high[row])


class Limits:
    """A net's limits, read once for many power flows."""

    def __init__(self, net: pandapowerNet) -> None:
        band, rating_ka, most_mw = voltage_band(net), switch_rating_ka(net), supply_limit_mw(net)
        self._net = net
        # The table, its limit, what that allows, and the unit in which an excess counts.
        self._checks: list[tuple[str, str, Floats, Floats | float]] = [
            ("bus", "min_vm_pu", band[:, 0], -1.0),
            ("bus", "max_vm_pu", band[:, 1], 1.0),
            *((name, "max_loading_percent", loading_limit(net, name), 100.0) for name in RATED),
            ("switch", "in_ka", rating_ka, np.where(np.isfinite(rating_ka), rating_ka, 1.0)),
            (
                "gen",
                "max_p_mw",
                most_mw,
                np.where(np.isfinite(most_mw) & (most_mw > 0), most_mw, 1.0),
            ),
        ]

    def judge(self, measured: Measured) -> LoadFlow:
        loss_mw, vm_pu, loadings, switch_ka, gen_mw, unbalance = measured
        values = vm_pu, vm_pu, *loadings, switch_ka, gen_mw
        breaches = [
            one
            for check in zip(self._checks, values, strict=True)
            for one in self._breaches(*check)
        ]
        peaks = [_peak(own) for own in loadings]
        table = int(np.argmax([value for _, value in peaks]))
        at, most = _peak(unbalance) if unbalance is not None else ((0,), np.nan)
        return LoadFlow(
            loss_mw=loss_mw,
            min_vm_pu=float(np.fmin.reduce(vm_pu, axis=None)),
            max_vm_pu=float(np.fmax.reduce(vm_pu, axis=None)),
            max_loading_percent=peaks[table][1],
            breaches=tuple(sorted(breaches, key=lambda breach: -breach.excess)),
            departure_pu=_peak(np.abs(vm_pu - 1))[1],
            most_loaded=(RATED[table], peaks[table][0][-1]),
            unbalance=(most, at[-1]),
            by_phase=vm_pu.ndim > 1,
        )

    def _breaches(
        self, check: tuple[str, str, Floats, Floats | float], value: Floats
    ) -> list[Breach]:
        name, limit, allowed, unit = check
        excess = (value - allowed) / unit
        *phases, rows = at = np.nonzero(excess > TOLERANCE)
        if not rows.size:
            return []
        elements = self._net[name].index[rows].tolist(), names(self._net, name, rows)
        figures = allowed[rows], value[at], excess[at], *(np.array([*"abc"])[own] for own in phases)
        return [
            Breach(name, index, label, limit, *rest)
            for index, label, *rest in zip(
                *elements, *(one.tolist() for one in figures), strict=True
            )
        ]


def _peak(values: Floats) -> tuple[tuple[int, ...], float]:
    """Where the greatest is, and what it is; 0 if there is none."""
    if not values.size:
        return (0,), 0.0
    at = tuple(map(int, np.unravel_index(np.fmax(values, -1.0).argmax(), values.shape)))
    return at, float(np.fmax(values[at], 0.0))
