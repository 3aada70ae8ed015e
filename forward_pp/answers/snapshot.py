"""The best configuration for one state of load and generation, with `runpp`'s last word on it."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from forward_pp import settings
from forward_pp._words import abridged
from forward_pp.adapter.estimate import Estimator
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow, is_three_phase
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.answers.aims import all_figures, engine_for
from forward_pp.answers.answer import Reconfiguration
from forward_pp.answers.divergence import no_convergence
from forward_pp.answers.notes import notes_on
from forward_pp.engines.protocol import LOSS, VIOLATION
from forward_pp.flow.problem import Floats
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.aim import AIM_STEP, Aim
from forward_pp.search.objective import Objective, best_of
from forward_pp.search.optimise import Options, SearchRecord, optimise


class Confirmed(NamedTuple):
    """A configuration, as `runpp` finds it at one step or several."""

    states: States
    metrics: Floats  # as an engine has them
    steps: list[SolvedNet]

    @classmethod
    def of(cls, states: States, solved: SolvedNet) -> "Confirmed":
        return cls(states, solved.load_flow.metrics, [solved])

    @property
    def holds_limits(self) -> bool:
        return self.metrics[VIOLATION] == 0 and not math.isnan(self.metrics[LOSS])

    def all_figures(self, objective: Objective) -> Floats:
        return all_figures(
            objective, self.states, self.metrics, [one.load_flow for one in self.steps]
        )


def caveat_on(grid: Grid, pairs: Iterable[tuple[LoadFlow, LoadFlow]]) -> str:
    """Why the engine cannot be trusted, from its figures beside `runpp`'s; empty if it can."""
    if grid.other_controllers:
        return (
            f"The search does not follow {abridged(grid.other_controllers)}. So pandapower ran the "
            "controllers on a short list of the best candidates, and a better one may exist."
        )
    pair = next((pair for pair in pairs if not pair[0].agrees_with(pair[1])), None)
    if not pair:
        return ""
    ours, theirs = (
        f"{1000 * one.loss_mw:.6g} kW, {one.min_vm_pu:.5f} p.u., violation {one.violation:.3g}"
        if one.converged
        else "no solution"
        for one in pair
    )
    return (
        f"The search's model and {grid.solver} differ: it found {ours} where {grid.solver} "
        f"finds {theirs}. "
        f"So {grid.solver} chose among the best candidates, and a better one may exist."
    )


def best_confirmed(grid: Grid, objective: Objective, candidates: list[Confirmed]) -> Confirmed:
    """Return the best candidate; the earliest wins a tie.

    One that gives up a spare cable counts only if it holds the limits, and no other does.
    """

    def best(among: list[Confirmed]) -> Confirmed:
        return best_of(
            objective,
            among,
            lambda one: (one.all_figures(objective), grid.switching.count(one.states)),
        )

    feasible = [one for one in candidates if one.holds_limits]
    with_spares = [one for one in candidates if not grid.switching.lost_spares(one.states).any()]
    if feasible and not any(one.holds_limits for one in with_spares):
        return best(feasible)
    return best(with_spares)


def rivals(grid: Grid, found: SearchRecord, most: int | None) -> Sequence[States]:
    """So many runners-up; and the best that keeps every spare, if the answer does not."""
    loses_spares = grid.switching.lost_spares(found.states).any()
    return found.runners_up[: 1 if loses_spares and most == 0 else most]


def choose(
    grid: Grid, topology: Topology, options: Options, given: Confirmed, candidates: list[Confirmed]
) -> tuple[Confirmed, list[str]]:
    """The best candidate, or a radial and supplied start that none beats; and the notes on it."""
    searched = options.method != "forward"
    may_stay = searched and topology.least_operations == 0
    aim = options.objective
    chosen = best_confirmed(grid, aim, [given, *candidates] if may_stay else candidates)
    notes = [*notes_on(grid, topology, chosen.states)]
    if not isinstance(aim, Aim):
        if may_stay and chosen.metrics[LOSS] > given.metrics[LOSS]:
            notes.append("The loss rises, because limits come first.")
    elif may_stay:
        was, is_now = (
            aim.total(one.all_figures(aim), grid.switching.count(one.states))
            for one in (given, chosen)
        )
        if is_now > was * (1 + 2 * AIM_STEP):
            notes.append("The objective gets worse, because limits come first.")
    if searched and chosen.metrics[VIOLATION] > 0 and topology.has_choice:
        notes.append(
            "No configuration that holds every limit was found. The search does not prove that "
            "there is none, and another seed may find one."
        )
    return chosen, notes


def best_for_snapshot(
    grid: Grid,
    options: Options,
    start: States | None = None,
    solve: Callable[[States], SolvedNet] | None = None,
) -> Reconfiguration:
    """`start` is the best for much the same powers. `solve` is to stand in for `runpp`."""

    def confirm(states: States) -> Confirmed:
        return Confirmed.of(states, (solve or grid.runpp_at)(states))

    topology, injections = grid.topology(), grid.nodes.snapshot
    engine_at = partial(engine_for, grid, options.objective, injections)
    if start is None:
        found = optimise(topology, engine_at, injections, options)
    else:
        warm, options = topology.opening_as(start), options._replace(warm=True)
        found = optimise(warm, engine_at, injections, options, topology.closed(start))
    candidates, pairs = [confirm(found.states)], []
    if not solve:
        expected = Estimator(grid)(grid.engine(found.states).readings)
        pairs = [(expected, candidates[0].steps[0].load_flow)]
    caveat = caveat_on(grid, pairs)
    most = settings.THREE_PHASE_SHORTLIST if is_three_phase(grid.inputs) else None
    candidates += map(confirm, rivals(grid, found, most if caveat else 0))
    given = Confirmed.of(grid.switching.initial_states, grid.base_case)
    (states, _, [solved]), notes = choose(grid, topology, options, given, candidates)
    if not solved.load_flow.converged:
        raise no_convergence(grid, states, alone=options.method == "forward")
    return Reconfiguration(
        grid=grid,
        topology=topology,
        closed=grid.switching.positions(states),
        solved=solved,
        own_notes=notes,
        caveat=caveat,
        search=found,
        objective=options.objective,
        injections=injections,
    )
