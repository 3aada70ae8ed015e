"""The best configuration for one state of load and generation, confirmed by `runpp`."""

from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.grid import Grid
from forward_pp.answers.answer import Outcome
from forward_pp.answers.divergence import no_convergence
from forward_pp.answers.notes import LIMITS_FIRST, NONE_FOUND, disagreement, notes_on
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.search.optimise import Options, optimise


def best_for_snapshot(grid: Grid, options: Options) -> Outcome:
    topology, loadings, given = grid.topology(), grid.nodes.snapshot, grid.switching.given
    found = optimise(grid, topology, loadings, options)
    states, notes = found.states, []
    after = grid.run(grid.switching.positions(states))
    expected = estimate(grid, PowerFlow(grid.circuit, loadings, states))
    if parting := disagreement([(expected, after.reading)]):
        for rival in found.runners_up:
            if (run := grid.run(grid.switching.positions(rival))).reading.beats(after.reading):
                states, after = rival, run
    if options.method != "forward" and topology.least_operations == 0:
        if not after.reading.beats(grid.given.reading):  # `runpp` has the last word
            states, after = given, grid.given
        elif after.reading.loss_mw > grid.given.reading.loss_mw:
            notes.append(LIMITS_FIRST)
    if not after.reading.converged:
        raise no_convergence(grid, states, alone=options.method == "forward")
    if after.reading.breaches and topology.has_choice and options.method != "forward":
        notes.append(NONE_FOUND)
    notes = [*notes_on(grid, topology, states), *notes]
    return Outcome(
        grid, topology, grid.circuit, states, after, (*notes,), found, disagreement=parting
    )
