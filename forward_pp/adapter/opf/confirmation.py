"""Check an OPF's dispatch with `runpp`, and tighten the limits that it finds broken."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import Elements
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.limits import RATED
from forward_pp.adapter.opf.dispatch import dispatch_of
from forward_pp.adapter.opf.model import Rules
from forward_pp.adapter.opf.solver import solve_opf, trafo_loading
from forward_pp.adapter.runpp import BALANCED, SolvedNet
from forward_pp.adapter.tables import Columns, listed, numbers
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import TOLERANCE

MOST_RETRIES = 6
BINDING = 1e-4  # p.u., or fraction of a rating: an interior-point method stops short of a limit
NEAR_RATING = 0.98  # a rating that is used less at the search's dispatch is not expected to bind
MARGIN = 10 * TOLERANCE  # inside a tightened limit, for the OPF's own tolerance


class _Limit(NamedTuple):
    table: str
    column: str
    result: str

    @property
    def side(self) -> int:
        return -1 if self.column.startswith("min_") else 1

    def scale(self, net: pandapowerNet) -> Floats:
        allowed = np.abs(numbers(net[self.table], self.column))
        return np.where((self.table != "bus") & (allowed > 0) & (allowed < np.inf), allowed, 1.0)

    def values(self, solved: pandapowerNet) -> Floats:
        return numbers(solved[f"res_{self.table}"].reindex(solved[self.table].index), self.result)

    def excess(self, flow: pandapowerNet) -> Floats:
        """Return by how much the limit is broken, in p.u. or as a fraction; 0 where it holds."""
        table = flow[self.table]
        excess = self.side * (self.values(flow) - numbers(table, self.column)) / self.scale(flow)
        counts = excess > TOLERANCE
        if self.column == "in_ka":  # 0 is no rating
            counts &= numbers(table, "in_ka") > 0
        if self.result == "p_mw":  # the power flow decides only that of the slacks at work
            counts &= (numbers(table, "slack", 1.0) > 0) & (self.values(flow) != 0)
        return np.where(counts, excess, 0.0)


_LIMITS = (
    *(_Limit("bus", column, "vm_pu") for column in ("min_vm_pu", "max_vm_pu")),
    *(_Limit(name, "max_loading_percent", "loading_percent") for name in RATED),
    _Limit("switch", "in_ka", "i_ka"),
    *(
        _Limit(name, f"{end}_p_mw", "p_mw")
        for name in ("ext_grid", "gen")
        for end in ("min", "max")
    ),
)


@dataclass(frozen=True, eq=False)
class Optimum:
    """The OPF of one configuration."""

    solved: pandapowerNet
    dispatch: Columns
    confirmed: SolvedNet  # `runpp` at that dispatch
    broken: dict[str, float]  # by how much `runpp` passes each limit that the OPF was given
    tightened: tuple[str, ...]  # the limits that `runpp` found broken at an earlier attempt

    @property
    def cost(self) -> float:
        return float(self.solved.res_cost)

    @property
    def holds_limits(self) -> bool:
        load_flow = self.confirmed.load_flow
        return load_flow.converged and not (self.broken or load_flow.breaches)

    @property
    def excess(self) -> float:
        return sum(self.broken.values()) if self.confirmed.load_flow.converged else np.inf


def confirmed_opf(
    net: pandapowerNet,
    guesses: Sequence[Columns],
    options: Mapping[str, Any],
    rules: Rules,
    relaxed: Columns | None = None,
) -> Optimum | None:
    """Return the dispatch that `runpp` finds least at fault, or None if the OPF diverges.

    The OPF begins with the `relaxed` limits, but `runpp` checks the net's own.
    """

    def attempt(held: Columns) -> Optimum | None:
        solved = solve_opf(working_copy(net, held), guesses, options, rules)
        return None if solved is None else _confirm(net, solved)

    held = relaxed or {}
    best = attempt(held)
    if best and trafo_loading(net) == "power":  # its ratings depend on the voltages at the start
        guesses = [best.dispatch, *guesses]
        best = attempt(held) or best
    for retry in range(MOST_RETRIES):
        if not best or not best.broken:
            break
        held = {**held, **_tighter(best, overshoot=1 + retry / 2)}
        found = attempt(held)
        if not found or found.excess > best.excess - TOLERANCE:
            break
        earlier = [name for name, excess in best.broken.items() if excess > MARGIN]
        best = replace(found, tightened=tuple(dict.fromkeys([*best.tightened, *earlier])))
    return best


def without_ample_ratings(flow: pandapowerNet) -> Columns:
    """Return the ratings, with NaN for each one that this power flow is not near."""
    columns = {}
    for limit in _LIMITS:
        if limit.table in (*RATED, "switch"):
            allowed = numbers(flow[limit.table], limit.column)
            if (is_ample := limit.values(flow) < NEAR_RATING * allowed).any():
                columns[limit.table, limit.column] = np.where(is_ample, np.nan, allowed)
    return columns


def _confirm(net: pandapowerNet, solved: pandapowerNet) -> Optimum:
    dispatch = dispatch_of(solved)
    flow, broken = BALANCED.solve(net, dispatch), {}
    for limit in _LIMITS if flow.load_flow.converged else ():
        excess, index = limit.excess(flow.net), flow.net[limit.table].index
        for row in np.flatnonzero(excess):
            broken[f"{limit.column} of {limit.table} {index[row]}"] = float(excess[row])
    return Optimum(solved, dispatch, flow, broken, tightened=())


def _tighter(found: Optimum, overshoot: float) -> Columns:
    """Move each broken limit inside the OPF's own value, by as much as `runpp` passes it."""
    columns, flow = {}, found.confirmed.net
    for limit in _LIMITS:
        if (excess := limit.excess(flow)).any():
            held = numbers(found.solved[limit.table], limit.column)
            reached = np.fmin(limit.side * held, limit.side * limit.values(found.solved))
            tighter = limit.side * (reached - (overshoot * excess + MARGIN) * limit.scale(flow))
            columns[limit.table, limit.column] = np.where(excess > 0, tighter, held)
    return columns


class BindingLimit(NamedTuple):
    column: str
    allowed: float
    elements: Elements


def binding_limits(
    net: pandapowerNet, solved: pandapowerNet, holds_voltage: Mask
) -> list[BindingLimit]:
    """List the limits of the grid and its slacks that the OPF's result has reached.

    Each has its value in the `net`, even if it was tightened. None binds the buses at which a
    source `holds_voltage`.
    """
    found = []
    reactive = (
        limit._replace(column=f"{limit.column[:3]}_q_mvar", result="q_mvar")
        for limit in _LIMITS
        if limit.result == "p_mw"
    )
    for limit in (*_LIMITS, *reactive):
        table = solved[limit.table]
        allowed = numbers(table, limit.column)
        binds = np.abs(limit.values(solved) - allowed) < BINDING * limit.scale(solved)
        binds &= ~holds_voltage if limit.table == "bus" else numbers(table, "slack", 1.0) > 0
        binds &= (numbers(table, "in_service", 1.0) > 0) & (
            (allowed > 0) | (limit.table != "switch")
        )
        given = numbers(net[limit.table], limit.column)
        for value in np.unique(given[binds]).tolist():
            elements = listed(net, limit.table, binds & (given == value), 10)
            found.append(BindingLimit(limit.column, value, elements))
    return found
