"""The best configuration for one state of load and generation, confirmed by `runpp`."""

from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.grid import Grid
from forward_pp.answers.answer import Reconfiguration
from forward_pp.answers.confirmation import Confirmed, caveat, choose
from forward_pp.answers.divergence import no_convergence
from forward_pp.model.switching import States
from forward_pp.search.optimise import Options, optimise


def best_for_snapshot(grid: Grid, options: Options) -> Reconfiguration:
    def confirm(states: States) -> Confirmed:
        solved = grid.runpp(grid.switching.positions(states))
        return Confirmed(states, solved.load_flow.figures, [solved])

    topology = grid.topology()
    found = optimise(topology, grid.engine, grid.nodes.snapshot, options)
    candidates = [confirm(found.states)]
    pair = estimate(grid, grid.engine(found.states)), candidates[0].steps[0].load_flow
    if distrust := caveat(grid, [pair]):
        candidates += map(confirm, found.runners_up)
    given = Confirmed(grid.switching.given, grid.given.load_flow.figures, [grid.given])
    (states, _, [solved]), notes = choose(grid, topology, options, given, candidates)
    if not solved.load_flow.converged:
        raise no_convergence(grid, states, alone=options.method == "forward")
    return Reconfiguration(
        grid=grid,
        topology=topology,
        states=states,
        solved=solved,
        own_notes=notes,
        caveat=distrust,
        search=found,
    )
