"""The finish: from the lossless model's best trees to the best by an engine and an objective."""

from collections.abc import Sequence

from forward_pp import settings
from forward_pp.engines.protocol import Engine, move_to
from forward_pp.flow.problem import Mask
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.aim import Aim
from forward_pp.search.aimed_descent import AimedDescent
from forward_pp.search.descent import Descent
from forward_pp.search.objective import Objective


def finish(
    topology: Topology,
    engine: Engine,
    objective: Objective,
    trees: Sequence[Mask],
    max_operations: int | None,
    deadline: float,
    briefly: bool = False,
) -> list[States]:
    """The best states found from these trees, then the runners-up.

    `briefly` only descends, unless limits bind or the net is small.
    """
    first, *others = map(topology.states, trees)
    move_to(engine, first)
    search = descent_for(topology, engine, objective, max_operations, deadline)
    nearest = topology.nearest_states
    for states in others:
        search.recombine(states)
    search.descend()
    descended = search.best
    search.recombine(nearest)
    if search.best is not descended:
        search.descend()
    if not (topology.is_small or engine.on_violated_feeder.any()):
        if briefly:
            return [search.best.states]
        if max_operations is None and not isinstance(objective, Aim):
            return [search.best.states, *search.runners_up()]

    work = search.work_for(
        settings.EXPLORING_ALL if topology.is_small else settings.EXPLORING_AN_AIM
    )
    if isinstance(objective, Aim) and not topology.is_small:
        # The model knows an aim less well, and a peak least, so try other valleys too.
        for states in (*others[:1], *[nearest] * bool(objective.peaks)):
            move_to(engine, states)
            search.descend()
            search.explore_and_descend([engine.states.copy()], work / 3)
    if max_operations is not None or engine.on_violated_feeder.any():
        work = search.work_for(settings.BINDING)
        stop = search.work + work / 2
        for states in (nearest, *others):
            if search.work < stop and not search.clock.passed():
                move_to(engine, states)
                search.descend()
        search.explore_and_descend([search.best.states, nearest], work / 2)
    # Ending on a round without gain leaves little for a second call to find.
    for _ in range(settings.EXPLORATIONS):
        if not search.explore_and_descend([search.best.states], work):
            break
    return [search.best.states, *search.runners_up()]


def descent_for(
    topology: Topology,
    engine: Engine,
    objective: Objective,
    max_operations: int | None,
    deadline: float,
) -> Descent:
    kind = AimedDescent if isinstance(objective, Aim) else Descent
    return kind(topology, engine, objective, max_operations, deadline)
