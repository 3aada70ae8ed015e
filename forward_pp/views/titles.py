"""What a picture or a report leads with."""

from collections.abc import Iterator

from forward_pp._words import counted
from forward_pp.answers.aims import NAMED
from forward_pp.answers.answer import Dispatch, Reconfiguration, Restoration
from forward_pp.answers.outage_notes import section_in_words
from forward_pp.model.network import WATT
from forward_pp.search.aim import Aim
from forward_pp.views.scene import Scene
from forward_pp.views.wording import EXTREMES, aim_changes, loss_title


def headlines(scene: Scene, by_loading: bool = False) -> list[str]:
    """The outage or the aim, the figures that are at a limit, the loss, and what is amiss."""
    if not (scene.before or scene.shown.load_flow.converged):
        return [f"{scene.grid.solver} does not converge, so limits are not checked"]
    limits = {breach.limit for one in scene.situations for breach in one.load_flow.breaches}
    parts = [
        *_purpose(scene),
        *[extreme(scene, "max_loading_percent")] * by_loading,
        *(extreme(scene, limit) for limit in EXTREMES if limit in limits),
        f"{loss_title(scene.answer)}: {scene.change('loss_mw', '{:.1f} kW', 1000)}",
    ]
    unserved_mw = scene.grid.load_mw[~scene.shown.supply.supplied].sum()
    if unserved_mw > WATT and not isinstance(scene.answer, Restoration):
        parts.append(f"{unserved_mw:.4g} MW unserved")
    if scene.answer and scene.answer.carried_taps.breaks_the_end:
        parts.append("Taps need setting by hand")
    if broken := len({breach.key for breach in scene.shown.load_flow.breaches}):
        parts.append(f"{counted(broken, 'limit')} broken")
    return list(dict.fromkeys(parts))


def extreme(scene: Scene, limit: str) -> str:
    title, layout = EXTREMES[limit]
    when = f" over {scene.profile_steps} steps" if scene.profile_steps else ""
    return f"{title}{when}: {scene.change(limit, layout)}"


def _purpose(scene: Scene) -> Iterator[str]:
    answer = scene.answer
    if isinstance(answer, Restoration):
        yield from _outage(answer)
    elif isinstance(answer, Dispatch):
        yield f"OPF cost: {answer.cost:.6g}"
        yield "Before and after at its dispatch"
    elif isinstance(answer, Reconfiguration) and isinstance(aim := answer.objective, Aim):
        figures = [f"{title}: {was} → {now}" for title, was, now in aim_changes(answer)]
        yield from reversed(figures)  # the priced sum leads
        if aim.prices[NAMED["loading"].column]:
            yield extreme(scene, "max_loading_percent")
        if aim.per_operation:
            yield counted(answer.operations, "operation")


def _outage(answer: Restoration) -> Iterator[str]:
    solver, outcome = answer.solver, answer.outcome
    lost_mw, back_mw = solver.lost_and_back_mw(outcome)
    if solver.planned:
        yield f"Freed for work: {section_in_words(answer.grid, outcome)}"
    elif lost_mw > WATT:
        yield f"Restored: {back_mw:.4g} of {lost_mw:.4g} MW"
    else:
        yield "No load is lost once the fault is isolated"
    if (unserved_mw := answer.unserved_mw) > WATT:
        yield f"{unserved_mw:.4g} MW unserved"
    if (curtailed_mw := answer.curtailed["curtailed_mw"].sum()) > WATT:
        yield f"{curtailed_mw:.4g} MW curtailed"
