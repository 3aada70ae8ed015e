"""What a picture or a report leads with."""

from collections.abc import Callable, Iterator

from forward_pp._words import Words, as_text, counted
from forward_pp.engines.protocol import LOADING
from forward_pp.explain.outage import section_in_words
from forward_pp.model.network import WATT
from forward_pp.views.scene import Scene
from forward_pp.views.wording import EXTREMES, loss_title, objective_changes


def headlines(
    scene: Scene, by_loading: bool = False, worded: Callable[[Words], str] = as_text
) -> list[str]:
    """List the outage or the objective, what is at a limit, the loss, and what is amiss."""
    if scene.overlay:
        return scene.overlay.titles
    if not (scene.before or scene.shown.load_flow.converged):
        return [f"{scene.grid.power_flow.solver} does not converge, so limits are not checked"]
    limits = {breach.limit for one in scene.situations for breach in one.load_flow.breaches}
    parts = [
        *_purpose(scene, worded),
        *([extreme(scene, "max_loading_percent")] if by_loading else []),
        *(extreme(scene, limit) for limit in EXTREMES if limit in limits),
        f"{loss_title(scene.answer)}: {scene.change('loss_mw', '{:.1f} kW', 1000)}",
    ]
    unserved_mw = scene.grid.load_mw[~scene.shown.supply.supplied].sum()
    if unserved_mw > WATT and not (scene.answer and scene.answer.restoration):
        parts.append(f"{unserved_mw:.4g} MW unserved")
    if scene.answer and any(one.kind == "taps_at_end" for one in scene.answer.findings):
        parts.append("Taps need setting by hand")
    if broken := len({breach.key for breach in scene.shown.load_flow.breaches}):
        parts.append(f"{counted(broken, 'limit')} broken")
    return list(dict.fromkeys(parts))


def extreme(scene: Scene, limit: str) -> str:
    title, layout = EXTREMES[limit]
    when = f" over {counted(scene.load_cases, 'load case')}" if scene.load_cases else ""
    return f"{title}{when}: {scene.change(limit, layout)}"


def _purpose(scene: Scene, worded: Callable[[Words], str]) -> Iterator[str]:
    if not (answer := scene.answer):
        return
    if outage := answer.restoration:
        lost_mw, back_mw = outage.lost_and_restored_mw
        if outage.planned:
            yield worded(("Switched out: ", *section_in_words(outage)))
        elif lost_mw > WATT:
            yield f"Restored: {back_mw:.4g} of {lost_mw:.4g} MW"
        else:
            yield "No load is lost once the fault is isolated"
        if answer.unserved_mw > WATT:
            yield f"{answer.unserved_mw:.4g} MW unserved"
        if (curtailed_mw := answer.curtailed["curtailed_mw"].sum()) > WATT:
            yield f"{curtailed_mw:.4g} MW curtailed"
    if answer.dispatch:
        yield f"OPF cost: {answer.dispatch.cost:.6g}"
        if (saving := answer.dispatch.cost_without_switching - answer.dispatch.cost) > 0:
            yield f"Switching saves {saving:.6g}"
        if answer.dispatch.changes_set_points:
            yield "Before and after both use the new set points"
    objective = answer.task.objective
    changes = [f"{title}: {was} → {now}" for title, was, now in objective_changes(answer)]
    yield from reversed(changes)  # the priced sum leads
    if objective.weights[LOADING]:
        yield extreme(scene, "max_loading_percent")
    if objective.per_operation and not outage:
        yield counted(answer.operations, "operation")
