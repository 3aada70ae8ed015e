"""A net's limits, and what the results of a power flow say about its loss and those limits."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import Elements, Words, as_text, unit_of
from forward_pp.adapter.switch_currents import switch_ka, switch_rating_ka
from forward_pp.adapter.tables import Columns, names, numbers, slack_gens
from forward_pp.adapter.ties import busbars, slack_rows
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import TOLERANCE

RATED = ("line", "trafo", "trafo3w")
PHASE_ERROR = 2e-3  # of the three-phase engine: a broken limit has to grow by more to be worse
NO_BAND = (0.0, 2.0)  # what pandapower fills in for a bus that is created without one
BROKEN_ATTR = "_broken"  # in a hosting table's attrs: as given (""), and for each moved row
# Each limit, with its tables and the columns that replace it while an element is out.
EMERGENCY = {
    "min_vm_pu": (("bus",), ("min_vm_nminus1_pu",)),
    "max_vm_pu": (("bus",), ("max_vm_nminus1_pu",)),
    "max_loading_percent": (RATED, ("max_loading_percent_nminus1", "max_loading_nminus1_percent")),
}
# For each limit, the words between an element and its value: as a fact, and after "would".
VERBS = {
    **dict.fromkeys(("min_vm_pu", "max_vm_pu"), ("is at", "be at")),
    "max_loading_percent": ("is loaded to", "be loaded to"),
    "in_ka": ("carries", "carry"),
    "max_p_mw": ("supplies", "supply"),
    "max_ikss_ka": ("has a fault level of", "have a fault level of"),
    "min_ikss_ka": (
        "heads a feeder whose lowest fault current is",
        "head a feeder whose lowest fault current is",
    ),
}
# What a `LoadFlow` keeps of each load case. The violation is the sum of the breaches' excess.
RESULTS = np.dtype(
    [
        *((name, float) for name in ("loss_mw", "min_vm_pu", "max_loading_percent", "violation")),
        *((name, float) for name in ("max_vm_pu", "max_departure_pu", "max_unbalance_percent")),
        *((name, float) for name in ("loaded_table", "loaded_row", "unbalanced_row")),
        ("max_ikss_ka", float),
    ]
)
# How far an engine and pandapower may differ and still agree, relatively and absolutely: in a
# balanced power flow, and in three phases, where the two libraries model some transformers apart.
AGREEMENT = {
    "loss_mw": ((1e-4, 1e-7), (1e-2, 1e-7)),
    "min_vm_pu": ((0, 1e-5), (0, 2e-3)),
    "max_loading_percent": ((1e-4, 1e-2), (1e-2, 0.1)),
    "violation": ((1e-3, 1e-4), (0.2, 1e-3)),
}


class Breach(NamedTuple):
    """A limit that is broken in one load case."""

    element_type: str
    element_index: int
    name: str
    limit: str  # the column that sets it
    allowed: float
    value: float
    excess: float  # in p.u., or as a fraction of the rating
    phase: str = ""
    case: int = 0  # the position among the load cases

    @property
    def key(self) -> tuple[str, int, str, str]:
        return self.element_type, self.element_index, self.limit, self.phase

    @property
    def element(self) -> Elements:
        return Elements.of(self.element_type, [self.element_index])

    @property
    def words(self) -> Words:
        """Such as "bus 28 is at 1.063 p.u. (limit 1.055)"."""
        return self._worded(VERBS[self.limit][0])

    @property
    def words_if_done(self) -> Words:
        """The same of a state that is avoided: "bus 28 would be at 1.063 p.u. (limit 1.055)"."""
        return self._worded(f"would {VERBS[self.limit][1]}")

    def _worded(self, verb: str) -> Words:
        phase, unit = f" on phase {self.phase}" if self.phase else "", unit_of(self.limit)
        digits = 5 if f"{self.value:.5g}" != f"{self.allowed:.5g}" else 8
        limit = f"{self.allowed:.{digits}g}" + ("" if unit == "p.u." else f" {unit}")
        return self.element, f" {verb} {self.value:.{digits}g} {unit}{phase} (limit {limit})"

    def __str__(self) -> str:
        return as_text(self.words)


def breaches_as_text(breaches: Mapping[str, Sequence[Breach]]) -> str:
    """pandas copies a table's attrs in depth at every step, which takes no time for a string."""
    return json.dumps(breaches, default=lambda number: number.item())


def breaches_from_text(text: str) -> dict[str, tuple[Breach, ...]]:
    return {key: (*map(Breach._make, own),) for key, own in json.loads(text).items()}


class CriticalBus(NamedTuple):
    row: int
    vm_pu: float
    limit_pu: float  # infinite where no bus has a limit


class Measured(NamedTuple):
    """The results of a power flow, as cases × phases × the rows of a table; NaN where none."""

    loss_mw: Floats  # in each case
    vm_pu: Floats
    loading_percent: list[Floats]  # of each of the RATED tables
    switch_ka: Floats
    gen_mw: Floats
    unbalance_percent: Floats


def voltage_band(net: pandapowerNet) -> Floats:
    return np.c_[numbers(net.bus, "min_vm_pu", -np.inf), numbers(net.bus, "max_vm_pu", np.inf)]


def loading_limit(net: pandapowerNet, table: str) -> Floats:
    return numbers(net[table], "max_loading_percent", 100.0)


def emergency_limits(net: pandapowerNet) -> Columns:
    """Return the limits that differ while an element is out. An empty cell keeps the normal one."""
    columns = {}
    for limit, (tables, spellings) in EMERGENCY.items():
        for name in tables:
            values = normal = numbers(net[name], limit)
            for column in reversed(spellings):
                own = numbers(net[name], column)
                values = np.where(np.isnan(own), values, own)
            if not np.array_equal(values, normal, equal_nan=True):
                columns[name, limit] = values
    return columns


def supply_limit_mw(net: pandapowerNet) -> Floats:
    """Return each slack gen's `max_p_mw`. No other gen's output depends on the switching."""
    return np.where(slack_gens(net), numbers(net.gen, "max_p_mw", np.inf), np.inf)


@dataclass(frozen=True, eq=False)
class LoadFlow:
    """The results of one configuration: the mean loss, and the extremes over its load cases.

    They are NaN if any case has no solution, as in a `LoadFlow` made without arguments.
    """

    by_case: np.ndarray = field(default_factory=lambda: np.full(1, np.nan, RESULTS))
    breaches: tuple[Breach, ...] = ()
    by_phase: bool = False

    @classmethod
    def joined(cls, parts: Sequence["LoadFlow"]) -> "LoadFlow":
        """Put the results of successive load cases together."""
        if len(parts) == 1:
            return parts[0]
        breaches = tuple(breach for part in parts for breach in part.breaches)
        by_phase = any(part.by_phase for part in parts)
        return cls(np.concatenate([part.by_case for part in parts]), breaches, by_phase)

    def with_fault_levels(
        self, highest_ka: float, breaches: Sequence[Breach], case: int
    ) -> "LoadFlow":
        """Fault currents are the same in every load case. Their breaches are named in this one."""
        if not self.converged:
            return self
        by_case = self.by_case.copy()
        by_case["max_ikss_ka"] = highest_ka
        by_case["violation"] += sum(one.excess for one in breaches)
        added = (one._replace(case=case) for one in breaches)
        return LoadFlow(by_case, (*self.breaches, *added), self.by_phase)

    def in_case(self, case: int) -> "LoadFlow":
        """Return one load case's results, without its breaches."""
        return LoadFlow(self.by_case[[case]], (), self.by_phase)

    def replaced(self, cases: Ints, others: "LoadFlow") -> "LoadFlow":
        """Put another power flow's results in place of these cases."""
        by_case, replaced = self.by_case.copy(), set(cases.tolist())
        by_case[cases] = others.by_case
        kept = (breach for breach in self.breaches if breach.case not in replaced)
        return LoadFlow(by_case, (*others.breaches, *kept), self.by_phase)

    @cached_property
    def loss_mw(self) -> float:
        return float(self.by_case["loss_mw"].mean())

    @property
    def min_vm_pu(self) -> float:
        return float(self.by_case["min_vm_pu"].min())

    @property
    def max_loading_percent(self) -> float:
        return self.highest("max_loading_percent")

    @property
    def violation(self) -> float:
        """The sum over all cases, by which configurations rank."""
        return float(np.nansum(self.by_case["violation"]))

    @property
    def converged(self) -> bool:
        return not np.isnan(self.loss_mw)

    def highest(self, result: str) -> float:
        return float(self.by_case[result].max())

    def worst_case(self, result: str) -> int:
        """Return the case in which this result is worst. One without a solution is the worst."""
        return int((self.by_case[result] * (-1 if result == "min_vm_pu" else 1)).argmax())

    @property
    def most_loaded(self) -> tuple[str, int]:
        """The table and the row of the line or transformer with the highest loading."""
        case = self.by_case[self.worst_case("max_loading_percent")]
        return RATED[int(case["loaded_table"])], int(case["loaded_row"])

    @property
    def worst_breaches(self) -> list[Breach]:
        """Each broken limit once, in its worst case, with the greatest excess first."""
        worst: dict[tuple, Breach] = {}
        for breach in sorted(self.breaches, key=lambda one: -one.excess):
            worst.setdefault(breach.key, breach)
        return list(worst.values())

    def shown(self, result: str, layout: str, scale: float = 1.0) -> str:
        value = getattr(self, result) if hasattr(self, result) else self.highest(result)
        return layout.format(scale * value) if self.converged else "no solution"

    def agrees_with(self, other: "LoadFlow") -> bool:
        """Say whether two power flows of the same cases differ by no more than their accuracy."""
        ours, theirs = self.by_case, other.by_case
        if self.by_phase and ((ours["violation"] > 0) != (theirs["violation"] > 0)).any():
            return False
        return all(
            np.allclose(ours[name], theirs[name], *tolerances[self.by_phase], equal_nan=True)
            for name, tolerances in AGREEMENT.items()
        )

    def excess_over(self, earlier: "LoadFlow") -> float:
        """Return the violation that is new, which is infinite without a solution."""
        return sum(one.excess for one in self.worse_than(earlier)) if self.converged else np.inf

    def worse_than(self, earlier: "LoadFlow") -> list[Breach]:
        """List the limits that are newly broken or broken further, with the excess they gained."""
        had = {breach.key: breach.excess for breach in earlier.worst_breaches}
        least, grown = PHASE_ERROR if self.by_phase else TOLERANCE, []
        for breach in self.worst_breaches:
            gained = breach.excess - had.get(breach.key, 0.0)
            if breach.key not in had or gained > least:
                grown.append(breach._replace(excess=gained))
        return sorted(grown, key=lambda one: -one.excess)

    def worse_than_all(self, others: Sequence["LoadFlow"]) -> list[Breach]:
        """List the limits that are broken further than in each of the others, the worst first."""
        grown = [{one.key for one in self.worse_than(other)} for other in others]
        return [one for one in self.worst_breaches if all(one.key in keys for keys in grown)]


def is_three_phase(solved: pandapowerNet) -> bool:
    """Say whether the last power flow on this net was `runpp_3ph`."""
    return solved.get("_options", {}).get("mode") == "pf_3ph"


def _results(solved: pandapowerNet, name: str, column: str) -> Floats:
    """Read a result as phases × rows. The column's name has "{}" where a phase's letter goes."""
    if not is_three_phase(solved):
        return numbers(solved[f"res_{name}"], column.format(""))[None]
    if not len(solved[name]):
        return np.empty((3, 0))
    table = solved[f"res_{name}_3ph"]
    return np.array([numbers(table, column.format(f"_{phase}")) for phase in "abc"])


def mean_vm_pu(solved: pandapowerNet) -> Floats:
    """Return each bus's voltage, as the mean of any phases; NaN where there is no supply."""
    vm_pu = _results(solved, "bus", "vm{}_pu").mean(axis=0)
    return np.where(vm_pu == 0, np.nan, vm_pu)


def loss_mw(solved: pandapowerNet, name: str) -> Floats:
    return np.nansum(_results(solved, name, "pl{}_mw"), axis=0)


def measure(solved: pandapowerNet) -> Measured:
    """Read the results of a net on which pandapower has converged."""
    loss = sum(loss_mw(solved, name).sum() for name in (*RATED, "impedance") if len(solved[name]))
    vm_pu = _results(solved, "bus", "vm{}_pu")
    vm_pu[vm_pu == 0] = np.nan
    current, power, unbalance = (
        np.full(len(solved[name]), np.nan) for name in ("switch", "gen", "bus")
    )
    if is_three_phase(solved):
        unbalance = numbers(solved.res_bus_3ph, "unbalance_percent")
    else:
        loss += sum(numbers(solved.res_switch, f"p_{end}_mw", 0.0).sum() for end in ("from", "to"))
        current = switch_ka(solved, np.isfinite(switch_rating_ka(solved)))
        power = numbers(solved.res_gen, "p_mw")
    loadings = [_results(solved, name, "loading{}_percent")[None] for name in RATED]
    others = (values[None, None] for values in (current, power, unbalance))
    return Measured(np.array([loss], float), vm_pu[None], loadings, *others)


def critical_bus(*solved: pandapowerNet) -> CriticalBus | None:
    """Find the bus nearest to its voltage limit or farthest beyond it, or else from 1 p.u.

    No switching changes the voltage of a slack's busbar, so that does not count.
    """
    net, vm_pu = solved[0], np.vstack([measure(each).vm_pu[0] for each in solved])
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
    """A net's limits. They judge pandapower's results and an engine's in the same way."""

    def __init__(self, net: pandapowerNet) -> None:
        band, rating_ka, most_mw = voltage_band(net), switch_rating_ka(net), supply_limit_mw(net)
        unit_ka, unit_mw = (
            np.where(np.isfinite(most) & (most > 0), most, 1.0) for most in (rating_ka, most_mw)
        )
        self._net = net
        # The table, its limit, what that allows, and the unit in which an excess counts.
        self._checks: list[tuple[str, str, Floats, Floats | float]] = [
            ("bus", "min_vm_pu", band[:, 0], -1.0),
            ("bus", "max_vm_pu", band[:, 1], 1.0),
            *((name, "max_loading_percent", loading_limit(net, name), 100.0) for name in RATED),
            ("switch", "in_ka", rating_ka, unit_ka),
            ("gen", "max_p_mw", most_mw, unit_mw),
        ]

    def judge(self, measured: Measured, cases: Sequence[int] | Ints = (0,)) -> LoadFlow:
        """Sum up each of these load cases, and name each broken limit in its worst one."""
        loss, vm_pu, loadings, current, power, unbalance = measured
        results, breaches, unsolved = np.zeros(len(loss), RESULTS), [], np.isnan(loss)
        values = vm_pu, vm_pu, *loadings, current, power
        for (name, limit, allowed, unit), value in zip(self._checks, values, strict=True):
            excess = (value - allowed) / unit
            if not (is_broken := (excess > TOLERANCE) & ~unsolved[:, None, None]).any():
                continue
            excess[~is_broken] = 0.0
            results["violation"] += excess.sum(axis=(1, 2))
            phases, rows = np.nonzero(is_broken.any(axis=0))
            at = excess[:, phases, rows].argmax(axis=0), phases, rows
            letters = np.array([*"abc"] if value.shape[1] > 1 else [""])[phases]
            columns = allowed[rows], value[at], excess[at], letters, np.asarray(cases)[at[0]]
            elements = self._net[name].index[rows].tolist(), names(self._net, name, rows)
            breaches += [
                Breach(name, index, label, limit, *rest)
                for index, label, *rest in zip(
                    *elements, *map(np.ndarray.tolist, columns), strict=True
                )
            ]
        results["loss_mw"] = loss
        results["min_vm_pu"] = low = np.fmin.reduce(vm_pu, axis=(1, 2))
        results["max_vm_pu"] = high = np.fmax.reduce(vm_pu, axis=(1, 2))
        results["max_departure_pu"] = np.maximum(1 - low, high - 1)
        percent, row = np.stack([*map(_peak, loadings)], axis=1)
        results["loaded_table"] = table = percent.argmax(axis=0)
        results["max_loading_percent"] = percent.max(axis=0)
        results["loaded_row"] = row[table, np.arange(len(loss))]
        results["max_unbalance_percent"] = results["max_ikss_ka"] = np.nan
        if by_phase := vm_pu.shape[1] > 1:
            results["max_unbalance_percent"], results["unbalanced_row"] = _peak(unbalance)
        results[unsolved] = np.nan
        return LoadFlow(results, tuple(sorted(breaches, key=lambda one: -one.excess)), by_phase)


def _peak(values: Floats) -> Floats:
    """Return the greatest value in each case and its row; both are 0 where there is none."""
    if not values.size:
        return np.zeros((2, len(values)))
    by_row = np.fmax.reduce(values, axis=1, initial=0.0)
    return np.array([by_row.max(axis=1), by_row.argmax(axis=1)])
