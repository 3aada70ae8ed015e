"""`runpp`'s last word on an outage that the engine has worked out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forward_pp._errors import DivergenceError
from forward_pp.adapter.generators import held_back, shares_by_element
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.answers.answer import Restoration
from forward_pp.answers.binding import Cause, limit_in_the_way
from forward_pp.answers.outage import Outages, Outcome, Request
from forward_pp.answers.outage_notes import outage_notes
from forward_pp.answers.snapshot import caveat
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import TOLERANCE
from forward_pp.search.objective import best_of, most_load

HALVINGS = 8  # of the returning generators' power, where `runpp` has to find what they may give


class _Solved(NamedTuple):
    pick_up: SolvedNet
    after: SolvedNet


def distrust(outages: Outages) -> str:
    """Load that the model overrates may be dark in an answer, so compare before the outage too."""
    return caveat(outages.grid, [(outages.estimate(outages.before), outages.grid.given.load_flow)])


def confirmed(outages: Outages, request: Request, outcome: Outcome | None = None) -> Restoration:
    """`outcome` is the request's, if that is known already."""
    grid = outages.grid
    if not (doubt := distrust(outages)):
        outcome = outcome or outages.work_out(request)
        solved = _solve(outages, outcome)
        expected = outcome.after, outcome.pick_up
        doubt = caveat(grid, zip(expected, (one.load_flow for one in solved[::-1]), strict=True))
    if doubt or outcome is None:
        outcome, solved = _choice_of_runpp(outages, outages.work_out(request, thorough=True))
    if not solved.after.load_flow.converged:
        raise DivergenceError("runpp does not converge on any restoration that was tried")
    outcome = replace(outcome, pick_up=solved.pick_up.load_flow, after=solved.after.load_flow)
    return Restoration(
        grid=grid,
        closed=outcome.closed,
        solved=solved.after,
        own_notes=outage_notes(outages, outcome),
        caveat=doubt,
        outages=outages,
        outcome=outcome,
    )


def _runpp(outages: Outages, closed: Mask, shares: Floats) -> SolvedNet:
    grid = outages.grid
    by_element = shares_by_element(grid.net, outages.generators, shares)
    return grid.runpp(closed, held_back(grid.inputs, by_element))


def _solve(outages: Outages, outcome: Outcome) -> _Solved:
    after = _runpp(outages, outcome.closed, outcome.shares)
    if (outcome.shares == outcome.pick_up_shares)[outcome.lit[outages.generators.node]].all():
        return _Solved(after, after)
    return _Solved(_runpp(outages, outcome.closed, outcome.pick_up_shares), after)


def _choice_of_runpp(outages: Outages, outcome: Outcome) -> tuple[Outcome, _Solved]:
    grid = outages.grid

    def lit_by(closed: Mask) -> Mask:
        lit = grid.lit(grid.switching.states(closed))
        lit[outcome.section_nodes] = False
        return lit

    def added(solved: SolvedNet) -> float:
        grown = solved.load_flow.worse_than(grid.given.load_flow)
        return sum(breach.excess for breach in grown) if solved.load_flow.converged else np.inf

    def score(candidate: tuple[Mask, SolvedNet]) -> tuple[Floats, int]:
        closed, solved = candidate
        figures = outages.worth[~lit_by(closed)].sum(), added(solved), solved.load_flow.loss_mw
        return np.array(figures), int((closed != outcome.isolated).sum())

    tried = [
        (closed, _runpp(outages, closed, outcome.pick_up_shares))
        for closed in (outcome.closed, outcome.isolated, *outcome.runners_up)
    ]
    closed, pick_up = best_of(most_load, tried, score)
    if closed is not outcome.closed:
        lit = lit_by(closed)
        causes = [one._replace(nodes=one.nodes & ~lit) for one in outcome.causes]
        causes = [one for one in causes if one.nodes.any()]
        if (refused := outcome.lit & ~lit & (outages.worth > 0)).any():
            causes.insert(0, Cause(refused, limit_in_the_way(grid, tried[0][1].load_flow), True))
        outcome = replace(outcome, closed=closed, lit=lit, causes=causes)

    returning = outcome.tripped & outcome.lit[outages.generators.node]
    shares, after = np.where(outcome.tripped & ~returning, 1.0, outcome.pick_up_shares), pick_up
    low, high, part = 0.0, 1.0, 1.0
    for _ in range(HALVINGS * returning.any()):
        trial = np.where(returning, part, shares)
        if added(solved := _runpp(outages, closed, trial)) <= added(pick_up) + TOLERANCE:
            low, shares, after = part, trial, solved
        else:
            high = part
        if low == high:
            break
        part = (low + high) / 2
    return replace(outcome, shares=shares), _Solved(pick_up, after)
