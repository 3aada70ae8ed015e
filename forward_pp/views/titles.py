"""What a picture or a report leads with."""

from collections.abc import Iterator

import numpy as np

from forward_pp._errors import counted
from forward_pp.answers.aims import NAMED
from forward_pp.answers.answer import Dispatch, Reconfiguration, Restoration
from forward_pp.answers.outage_notes import section_in_words
from forward_pp.model.network import WATT
from forward_pp.search.aim import Aim
from forward_pp.views.scene import Scene
from forward_pp.views.summary import aim_figures

# For each limit: the title and the layout of the figure of the same name, which it bounds.
FIGURES = {
    "max_vm_pu": ("Highest voltage", "{:.4f} p.u."),
    "min_vm_pu": ("Lowest voltage", "{:.4f} p.u."),
    "max_loading_percent": ("Highest loading", "{:.1f} %"),
}


def headlines(scene: Scene, by_loading: bool = False) -> list[str]:
    """The outage or the aim, the figures that are at a limit, the loss, and what is amiss."""
    if not (scene.before or scene.shown.load_flow.converged):
        return [f"{scene.grid.solver} does not converge, so limits are not checked"]
    states = filter(None, (scene.before, scene.shown))
    limits = {breach.limit for state in states for breach in state.load_flow.breaches}
    loss = f"Mean loss over {scene.steps} steps" if scene.steps else "Loss"
    parts = [
        *_purpose(scene),
        *[figure(scene, "max_loading_percent")] * by_loading,
        *(figure(scene, limit) for limit in FIGURES if limit in limits),
        f"{loss}: {scene.change('loss_mw', '{:.1f} kW', 1000)}",
    ]
    unserved_mw = scene.grid.load_mw[~scene.shown.supply.lit].sum()
    if unserved_mw > WATT and not isinstance(scene.answer, Restoration):
        parts.append(f"{unserved_mw:.4g} MW unserved")
    if broken := len({breach.key for breach in scene.shown.load_flow.breaches}):
        parts.append(f"{counted(broken, 'limit')} broken")
    return list(dict.fromkeys(parts))


def figure(scene: Scene, limit: str) -> str:
    title, layout = FIGURES[limit]
    return (
        f"{title}{f' over {scene.steps} steps' * bool(scene.steps)}: {scene.change(limit, layout)}"
    )


def voltage_limit(scene: Scene) -> str:
    """The side of the band that is broken, or else nearest, before or after."""
    states = [state for state in (scene.before, scene.shown) if state]
    for state in reversed(states):
        for breach in state.load_flow.breaches:
            if breach.element_type == "bus":
                return breach.limit
    nodes = scene.grid.nodes
    free = nodes.is_bus & ~nodes.slack
    vm_pu, (low, high) = np.vstack([state.vm_pu for state in states])[:, free], nodes.band[free].T
    below, above = (
        np.fmin.reduce(margin, axis=None, initial=np.inf) for margin in (vm_pu - low, high - vm_pu)
    )
    # A slack that is set high brings every bus near the ceiling, whatever is switched.
    slack_pu = np.abs(nodes.setpoint[nodes.slack]).max()
    rises = np.fmax.reduce(vm_pu, axis=None, initial=0.0) > slack_pu
    is_far = min(above, below) > 0.5  # pandapower fills in 0 and 2 p.u. where there is no band
    return "max_vm_pu" if rises and above < below and not is_far else "min_vm_pu"


def _purpose(scene: Scene) -> Iterator[str]:
    answer = scene.answer
    if isinstance(answer, Restoration):
        yield from _outage(answer)
    elif isinstance(answer, Dispatch):
        yield f"OPF cost: {answer.cost:.6g}"
    elif isinstance(answer, Reconfiguration) and isinstance(aim := answer.objective, Aim):
        figures = [f"{title}: {was} → {now}" for title, was, now in aim_figures(answer)]
        yield from reversed(figures)  # the priced sum leads
        if aim.prices[NAMED["loading"].column]:
            yield figure(scene, "max_loading_percent")
        if aim.per_operation:
            yield counted(answer.operations, "operation")


def _outage(answer: Restoration) -> Iterator[str]:
    solver, outcome = answer.solver, answer.outcome
    lost_mw, back_mw = map(solver.load_mw, (~outcome.spared, outcome.lit & ~outcome.spared))
    if solver.planned:
        yield f"Freed for work: {section_in_words(answer.grid, outcome)}"
    elif lost_mw > WATT:
        yield f"Restored: {back_mw:.4g} of {lost_mw:.4g} MW"
    else:
        yield "No load is lost once the fault is isolated"
    if (unserved_mw := answer.unserved["load_mw"].sum()) > WATT:
        yield f"{unserved_mw:.4g} MW unserved"
    if (curtailed_mw := answer.curtailed["curtailed_mw"].sum()) > WATT:
        yield f"{curtailed_mw:.4g} MW curtailed"
