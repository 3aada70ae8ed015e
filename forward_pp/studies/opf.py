"""Which points should be open, and how should generation be dispatched, for the least cost?"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import ForwardError, raise_all, some
from forward_pp.adapter.checks import net_problems
from forward_pp.adapter.grid import Columns, Grid, adapt, with_columns
from forward_pp.adapter.limits import TOLERANCE
from forward_pp.adapter.opf.causes import ignored_by_opf, remedy
from forward_pp.adapter.opf.checks import opf_option_problems, opf_problems, with_plain_dtypes
from forward_pp.adapter.opf.confirmation import Optimum, confirmed_opf
from forward_pp.adapter.opf.dispatch import dispatch_of, first_guesses
from forward_pp.adapter.opf.model import Rules
from forward_pp.adapter.opf.solver import grid_limits_bind, solve_opf
from forward_pp.adapter.quiet import keeping_filters
from forward_pp.adapter.runpp import write_back
from forward_pp.adapter.tables import numbers
from forward_pp.answers.answer import Outcome
from forward_pp.answers.notes import notes_on
from forward_pp.answers.snapshot import best_for_snapshot
from forward_pp.model.switching import States
from forward_pp.result import Result
from forward_pp.search.optimise import Options, Stage

MOST_ROUNDS = 20
WORTHWHILE = 1e-6  # of the cost: a smaller saving is within the OPF's own tolerance
SAME_VOLTAGE_PU = 1e-4


@keeping_filters()
def runopp(net: pandapowerNet, **opf_options: Any) -> Result:
    """Choose open points and dispatch together: reconfigure and run pandapower's OPF in turn.

    Each OPF starts from a solved power flow, and the rounds go on while the cost falls. The answer
    is a local optimum. It costs no more than the OPF of a radial, supplied net as given, unless
    `runpp` finds that one outside the limits.

    Args:
        net: With costs, controllable elements and limits as for `pandapower.runopp`. On success it
            has the new `switch.closed` or `line.in_service`, and the OPF's result tables,
            `res_cost` and `OPF_converged`. The dispatch is in `res_sgen`, `res_gen` and so on: no
            set point changes.
        **opf_options: Those of `pandapower.runopp`, such as ``PDIPM_MAX_IT=300``.

    Returns:
        Its figures, `initial_loss_mw` and the plan's too, are `runpp`'s at the final dispatch.

    Raises:
        ForwardError: The net has no costs, it or an option is not valid, or no OPF converges. The
            net is then as it was.

    >>> import forward_pp as fp
    >>> import pandapower as pp
    >>> import pandapower.networks as pn
    >>> net = pn.case33bw()  # its slack charges 20 for each MW
    >>> limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
    >>> solar = pp.create_sgen(net, 17, p_mw=0, controllable=True, **limits)
    >>> result = fp.runopp(net)
    >>> net.OPF_converged, round(float(net.res_sgen.p_mw[solar]), 3), round(float(net.res_cost), 1)
    (True, 1.0, 56.1)
    """
    problems = net_problems(net) or [*opf_problems(net)]
    raise_all([*opf_option_problems(opf_options), *problems])
    plain = with_plain_dtypes(net)
    guesses = first_guesses(plain)
    rounds = _Rounds(adapt(with_columns(plain, guesses[0])), plain, guesses, opf_options)
    best = rounds.find_best()
    result = Result(rounds.outcome(best))
    write_back(net, best.solved, rounds.columns(best.states))
    return result


@dataclass(frozen=True, eq=False)
class _Optimum(Optimum):
    states: States


@dataclass(eq=False)
class _Rounds:
    """The configurations tried so far, and the best of them."""

    grid: Grid  # at the first guess
    net: pandapowerNet
    guesses: list[Columns]
    options: Mapping[str, Any]
    tried: dict[bytes, _Optimum | None] = field(default_factory=dict)
    best: _Optimum | None = None
    searched: list[tuple[Columns, Outcome]] = field(default_factory=list)
    divergence: ForwardError | None = None
    unconfirmed: set[bytes] = field(default_factory=set)  # the OPF converges, but not `runpp`
    opf_seconds: float = 0.0

    def find_best(self) -> _Optimum:
        topology = self.grid.topology()
        nearest = topology.nearest_states
        self.offer(nearest, self.guesses[0])  # first, so that a tie leaves the net as it is
        for guess in self.guesses:
            self.reconfigure_at(guess)
            if self.best:
                break
        self.descend()

        # A dispatch that a limit holds back shows the search no violation to remove. The dispatch
        # that costs alone would choose does, and so leads to open points that make room for it.
        unlimited, states = None, nearest
        if not self.best or grid_limits_bind(self.best.solved):
            if self.best:
                states = self.best.states
            else:
                states = self.searched[-1][1].states if self.searched else nearest
            switched = with_columns(self.net, self.columns(states))
            unlimited = solve_opf(switched, self.guesses, self.options, "costs alone")
            if unlimited is not None and self.reconfigure_at(dispatch_of(unlimited)):
                self.descend()
        # Where pandapower's laxer limits give a dispatch, the result can show what it breaks.
        for last in {each.tobytes(): each for each in (states, nearest)}.values():
            if not self.best:
                self.best = self.optimum(last, self.guesses[0], "pandapower")
                self.tried[last.tobytes()] = self.best
        if not self.best:
            raise self.failure(states, converges_unlimited=unlimited is not None)
        return self.best

    def descend(self) -> None:
        for _ in range(MOST_ROUNDS):
            if not self.best or not self.reconfigure_at(self.best.dispatch):
                return

    def reconfigure_at(self, dispatch: Columns) -> bool:
        """Offer the best configuration for this dispatch, and say whether it is an advance."""
        try:
            outcome = best_for_snapshot(self.grid_at(dispatch), Options())
        except ForwardError as error:  # another dispatch may have a power flow
            self.divergence = self.divergence or error
            return False
        self.searched.append((dispatch, outcome))
        return self.offer(outcome.states, dispatch)

    def offer(self, states: States, start: Columns) -> bool:
        """Run the OPF of a configuration not yet tried, and keep it if it is the best."""
        if states.tobytes() in self.tried:
            return False
        found = self.tried[states.tobytes()] = self.optimum(states, start)
        if not found or (self.best and not _is_better(found, self.best)):
            return False
        self.best = found
        return True

    def optimum(self, states: States, start: Columns, rules: Rules = "runpp") -> _Optimum | None:
        switched, began = with_columns(self.net, self.columns(states)), time.monotonic()
        others = [guess for guess in self.guesses if guess is not start]
        found = confirmed_opf(switched, [start, *others], self.options, rules)
        self.opf_seconds += time.monotonic() - began
        if found and not found.confirmed.reading.converged:
            self.unconfirmed.add(states.tobytes())
            return None
        return _Optimum(**vars(found), states=states) if found else None

    def grid_at(self, dispatch: Columns) -> Grid:
        """The net with its switches as given, at this dispatch."""
        return self.grid if dispatch is self.guesses[0] else adapt(with_columns(self.net, dispatch))

    def columns(self, states: States) -> Columns:
        switching = self.grid.switching
        return switching.columns(self.net, switching.positions(states))

    def outcome(self, best: _Optimum) -> Outcome:
        last = next((each for at, each in self.searched if at is best.dispatch), None)
        grid = last.grid if last else self.grid_at(best.dispatch)
        topology = last.topology if last else grid.topology()
        found = last.found if last else None
        if found:
            stage = Stage("OPF", best.states, self.opf_seconds)
            found = found._replace(stages=[*found.stages, stage])
        notes = (*self.notes(best), *notes_on(grid, topology, best.states))
        parting = last.disagreement if last else ""
        outcome = Outcome(grid, topology, grid.circuit, best.states, best.confirmed, notes, found)
        return replace(outcome, cost=best.cost, disagreement=parting)

    def notes(self, best: _Optimum) -> Iterator[str]:
        yield "Before and after are both at the OPF's dispatch."
        if (key := self.grid.switching.given.tobytes()) in self.tried:
            given = self.tried[key]
            verdict = f"costs {given.cost:.6g}" if given else "does not converge"
            if key in self.unconfirmed:
                verdict = "gives a dispatch at which runpp does not converge"
            elif given and (given.broken or given.confirmed.reading.breaches):
                verdict += ", and runpp finds its dispatch outside the limits"
            yield f"With the switches as given, the OPF {verdict}."
        if best.tightened:
            yield f"runpp found {some(best.tightened)} broken, so the OPF ran with tighter limits."
        if best.broken:
            yield f"runpp finds {some([*best.broken])} broken, and no tighter OPF mended that."
        flow = best.confirmed
        apart = np.nanmax(np.abs(flow.net.res_bus["vm_pu"] - best.solved.res_bus["vm_pu"]))
        if apart > SAME_VOLTAGE_PU:
            ignored = " and ".join(ignored_by_opf(self.net, self.options))
            also = f" The OPF ignores {ignored}." if ignored else ""
            yield f"runpp's voltages are up to {apart:.2g} p.u. from the OPF's.{also}"
        unrated = [
            f"{name} {index}"
            for name, index, _, limit, *_ in flow.reading.breaches
            if limit == "max_loading_percent"
            and np.isnan(numbers(self.net[name].loc[[index]], limit)).all()
        ]
        if unrated:
            yield f"The OPF holds no rating without max_loading_percent: set it on {some(unrated)}."

    def failure(self, states: States, converges_unlimited: bool) -> ForwardError:
        if self.unconfirmed:
            return ForwardError(
                "the OPF converges, but runpp does not at the dispatch that it gives"
            )
        if self.divergence and not self.searched and not converges_unlimited:
            return self.divergence
        switched = with_columns(self.net, self.columns(states))
        cause = remedy(switched, self.guesses, self.options, converges_unlimited)
        if converges_unlimited and self.searched:
            readings = (outcome.after.reading for _, outcome in self.searched)
            for breach in min(readings, key=lambda reading: reading.violation).breaches[:1]:
                cause += f". At the best dispatch tried, {breach}"
        count = len(self.tried)
        return ForwardError(
            f"the OPF converges in none of {count} radial configuration(s); {cause}"
        )


def _is_better(one: _Optimum, other: _Optimum) -> bool:
    """By `runpp`: less beyond the OPF's limits, then inside all limits, and only then cheaper."""
    if abs(one.excess - other.excess) > TOLERANCE:
        return one.excess < other.excess
    if bool(one.confirmed.reading.breaches) != bool(other.confirmed.reading.breaches):
        return not one.confirmed.reading.breaches
    return one.cost < other.cost - WORTHWHILE * abs(other.cost)
