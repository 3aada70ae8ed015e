"""`runpp`'s last word on an outage that the engine has worked out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp import settings
from forward_pp._errors import DivergenceError
from forward_pp.adapter.generators import held_back, shares_by_element
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.answers.answer import Restoration
from forward_pp.answers.binding import LIMIT, Cause, limit_in_the_way
from forward_pp.answers.outage import OutageSolver, Outcome, Request
from forward_pp.answers.outage_notes import outage_notes
from forward_pp.answers.snapshot import caveat_on
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import TOLERANCE
from forward_pp.search.objective import best_of, most_load


class _Solved(NamedTuple):
    pick_up: SolvedNet
    after: SolvedNet


def caveat_before(solver: OutageSolver) -> str:
    """Load that the model overrates may be dark in an answer, so compare before the outage too."""
    return caveat_on(
        solver.grid, [(solver.estimate(solver.before), solver.grid.base_case.load_flow)]
    )


def confirm(solver: OutageSolver, request: Request, outcome: Outcome | None = None) -> Restoration:
    """`outcome` is the request's, if that is known already."""
    grid, caveat = solver.grid, caveat_before(solver)
    if not caveat:
        outcome = outcome or solver.work_out(request)
        solved = _solve(solver, outcome)
        pairs = (outcome.after, solved.after.load_flow), (outcome.pick_up, solved.pick_up.load_flow)
        caveat = caveat_on(grid, pairs)
    if caveat:
        outcome, pick_up = _choice_of_runpp(solver, solver.work_out(request, thorough=True))
        outcome, solved = _return_by_runpp(solver, outcome, pick_up)
    assert outcome
    if not solved.after.load_flow.converged:
        raise DivergenceError("runpp does not converge on any restoration that was tried")
    outcome = replace(outcome, pick_up=solved.pick_up.load_flow, after=solved.after.load_flow)
    return Restoration(
        grid=grid,
        closed=outcome.closed,
        solved=solved.after,
        own_notes=outage_notes(solver, outcome),
        caveat=caveat,
        solver=solver,
        outcome=outcome,
    )


def _runpp(solver: OutageSolver, closed: Mask, shares: Floats) -> SolvedNet:
    grid = solver.grid
    by_element = shares_by_element(grid.net, solver.generators, shares)
    return grid.runpp(closed, held_back(grid.inputs, by_element))


def _solve(solver: OutageSolver, outcome: Outcome) -> _Solved:
    after = _runpp(solver, outcome.closed, outcome.shares)
    if (outcome.shares == outcome.pick_up_shares)[outcome.supplied[solver.generators.node]].all():
        return _Solved(after, after)
    return _Solved(_runpp(solver, outcome.closed, outcome.pick_up_shares), after)


def _choice_of_runpp(solver: OutageSolver, outcome: Outcome) -> tuple[Outcome, SolvedNet]:
    grid = solver.grid
    weighted_load = solver.weighted_load * solver.worth_an_operation(grid, outcome.unaffected)

    def lit_by(closed: Mask) -> Mask:
        supplied = grid.supplied(grid.switching.states(closed))
        supplied[outcome.section_nodes] = False
        return supplied

    def score(candidate: tuple[Mask, SolvedNet]) -> tuple[Floats, int]:
        closed, solved = candidate
        added = solved.load_flow.excess_over(grid.base_case.load_flow)
        metrics = weighted_load[~lit_by(closed)].sum(), added, solved.load_flow.loss_mw
        return np.array(metrics), int((closed != outcome.isolated).sum())

    tried = [
        (closed, _runpp(solver, closed, outcome.pick_up_shares))
        for closed in (outcome.closed, outcome.isolated, *outcome.runners_up)
    ]
    closed, pick_up = best_of(most_load, tried, score)
    if closed is not outcome.closed:
        supplied = lit_by(closed)
        causes = [one._replace(nodes=one.nodes & ~supplied) for one in outcome.causes]
        causes = [one for one in causes if one.nodes.any()]
        if (refused := outcome.supplied & ~supplied & (weighted_load > 0)).any():
            causes.insert(0, Cause(refused, LIMIT, limit_in_the_way(grid, tried[0][1].load_flow)))
        outcome = replace(outcome, closed=closed, supplied=supplied, causes=causes)
    return outcome, pick_up


def _return_by_runpp(
    solver: OutageSolver, outcome: Outcome, pick_up: SolvedNet
) -> tuple[Outcome, _Solved]:
    """The returning generators all keep the same share: the most that breaks nothing more."""
    returning, before = outcome.returning(solver.generators), solver.grid.base_case.load_flow
    allowed = pick_up.load_flow.excess_over(before) + TOLERANCE
    shares, after = np.where(outcome.tripped & ~returning, 1.0, outcome.pick_up_shares), pick_up
    low, high, part = 0.0, 1.0, 1.0
    for _ in range(settings.CURTAILING_HALVINGS * returning.any()):
        trial = np.where(returning, part, shares)
        solved = _runpp(solver, outcome.closed, trial)
        if solved.load_flow.excess_over(before) <= allowed:
            low, shares, after = part, trial, solved
        else:
            high = part
        if low == high:
            break
        part = (low + high) / 2
    if after is pick_up and (shares != outcome.pick_up_shares).any():
        after = _runpp(solver, outcome.closed, shares)  # or the net would be left with those shares
    return replace(outcome, shares=shares), _Solved(pick_up, after)
