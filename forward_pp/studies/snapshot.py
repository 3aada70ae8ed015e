"""The best configuration for one state of load and generation, confirmed by `runpp`."""

from forward_pp.grid.adapter import Grid
from forward_pp.studies.notes import no_convergence, notes_on
from forward_pp.studies.optimise import Options, optimise
from forward_pp.studies.outcome import Outcome


def best_for_snapshot(grid: Grid, options: Options) -> Outcome:
    topology = grid.topology()
    found = optimise(grid, topology, grid.nodes.snapshot, options)
    states = found.states
    after = grid.run(grid.switching.positions(states))
    may_stay = options.method != "forward" and topology.least_operations == 0
    if may_stay and not after.reading.beats(grid.given.reading):  # `runpp` has the last word
        states, after = grid.switching.given, grid.given
    if not after.reading.converged:
        raise no_convergence(grid, states, alone=options.method == "forward")
    return Outcome(grid, topology, grid.circuit, states, after, (*notes_on(grid, topology),), found)
