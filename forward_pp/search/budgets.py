"""Good configurations for every budget of operations, from searches that build on each other."""

from collections.abc import Callable

from forward_pp import settings
from forward_pp.engines.protocol import Engine, move_to
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.explore import Ranked
from forward_pp.search.finish import descent_for
from forward_pp.search.optimise import Options, optimise


def best_by_budget(
    topology: Topology,
    engine_at: Callable[[States], Engine],
    injections: Injections,
    options: Options,
) -> list[States]:
    """Up to the options' `max_operations`, by rising operations, each better than the last."""
    most, count = options.max_operations, topology.switching.count
    found = [topology.nearest_states]
    unlimited = optimise(
        topology, engine_at, injections, options._replace(max_operations=None)
    ).states
    if most is None or count(unlimited) <= most:
        most, found = count(unlimited), [unlimited, *found]
    # Moving an open point takes two. The search below looks at what lies between.
    for budget in range(topology.least_operations + 2, most + (count(unlimited) > most), 2):
        own = options._replace(max_operations=budget, warm=True)
        found.append(
            optimise(topology, engine_at, injections, own, topology.closed(found[-1])).states
        )

    # Those that give up a spare compete only once their limits are confirmed.
    loses = topology.switching.lost_spares
    without_spares = [states for states in found if loses(states).any()]
    found = [topology.states(topology.closed(one)) if loses(one).any() else one for one in found]
    engine = engine_at(found[0])
    search = descent_for(topology, engine, options.objective, most, options.deadline)
    search.explore(found, search.work_for(settings.BINDING))
    ranked = []
    for states in (*found, *search.best_by_operations()):
        move_to(engine, states)
        ranked.append(search.present())
    front: list[Ranked] = []
    for each in sorted(ranked, key=lambda one: (one.operations, one.rank)):
        if not front or each.rank < front[-1].rank:
            front.append(each)
    return sorted([*(each.states for each in front), *without_spares], key=count)
