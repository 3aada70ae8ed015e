"""Which steps of a plan need care, and why."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from forward_pp._words import Words, counted
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.explain.findings import (
    CRITICAL,
    WARNING,
    Finding,
    in_its_case,
    note,
    steps_in_words,
)
from forward_pp.flow.loops import components
from forward_pp.flow.tree import NONE
from forward_pp.model.network import WATT
from forward_pp.model.switching import CLOSED, Lock

if TYPE_CHECKING:
    from forward_pp.pipeline.plan import Plan


def on_steps(plan: "Plan") -> list[Finding]:
    found: list[Finding] = []
    parallel: list[Finding] = []
    for number in range(len(plan.steps)):
        reasons = *hazards(plan, number, plan.after_step(number)), *_cautions(plan, number)
        for kind, severity, clause in reasons:
            words = f"Step {number + 1} ", *clause, "."
            found.append(Finding(kind, severity, words, (number + 1,), clause))
    by_clause: dict[Words, tuple[int, ...]] = {}
    for step in range(1, len(plan.steps) + 1):
        if clause := _paralleling(plan, step - 1):
            by_clause[clause] = (*by_clause.get(clause, ()), step)
    for clause, steps in by_clause.items():
        words = f"{steps_in_words(steps)} ", *clause, "."
        if not (parallel or plan.grid.fault_levels):
            words += (" Supplies in parallel raise the fault level, which was not checked.",)
        parallel.append(Finding("parallel_supplies", WARNING, words, steps, clause))
    return [*parallel, *found, *_on_inherited_violations(plan)]


def hazards(plan: "Plan", number: int, found: LoadFlow) -> Iterator[tuple[str, str, Words]]:
    """Yield the kind, the severity and the words of each reason for care at this step."""
    step = plan.steps[number]
    if step.cut_off_mw > WATT:
        amount = f"{'up to ' if len(plan.cases) > 1 else ''}{step.cut_off_mw:.4g} MW"
        yield "interruption", WARNING, (f"interrupts {amount}{_why_interrupted(plan, number)}",)
    if step.live_disconnector and not plan.grid.switching.breaks_current[step.device]:
        what = f"{'closes' if step.closes else 'opens'} a live disconnector"
        yield (
            "live_disconnector",
            WARNING,
            (f"{what}, which no switch in the net can de-energise. Switch off its supply first",),
        )
    if number in plan.unconfirmable:
        yield (
            "not_confirmed",
            WARNING,
            ("could not be confirmed, as a controller raised an error",),
        )
    if step.feeds_fault:
        yield "feeds_fault", CRITICAL, ("leaves the fault energised. Do not follow this plan",)
    if step.energises:
        yield (
            "energises_dead",
            WARNING,
            ("energises ", plan.grid.in_full(step.energises), ", which was dead before the plan"),
        )
    if plan.collapses(found):
        when = plan.cases.when(found.worst_case("loss_mw"))
        yield (
            "step_limit",
            CRITICAL,
            (f"leads to a state in which the power flow does not converge{when}",),
        )
    if breaches := plan.temporary_violations(found):
        yield "step_limit", *_passing_violation(plan, breaches, plan.worsens_only_slightly(found))


def _passing_violation(plan: "Plan", breaches: list[Breach], is_slight: bool) -> tuple[str, Words]:
    """Name the first of these breaches, and the worst if that is another."""
    first, *others = breaches
    words = in_its_case(first, plan.cases)
    if others:
        verbs = dict.fromkeys("worsens" if one.key in plan.lasting else "breaks" for one in others)
        rest = counted(len(others), "other limit")
        also = f"leaves {rest} broken" if plan.fault else f"{' or '.join(verbs)} {rest}"
        words += (f". The step also {also}",)
    if (worst := max(breaches, key=lambda one: one.excess)) is not first:
        words += (", and at the worst ", *in_its_case(worst, plan.cases))
    if is_slight:
        return WARNING, ("slightly worsens a broken limit: ", *words)
    if plan.fault:  # it may be the trip that has broken the limit, and not this step
        return CRITICAL, ("leaves a temporary violation: ", *words)
    has_start = plan.ends[0].converged
    how = f"that is met {'before and ' if has_start else ''}after the plan"
    if first.key in plan.lasting:
        how = f"by more than it is broken {'before or ' if has_start else ''}after the plan"
    return CRITICAL, (f"breaks a limit {how}: ", *words)


def _on_inherited_violations(plan: "Plan") -> Iterator[Finding]:
    """A step that only keeps a violation of the net as given has no warning of its own."""
    start, end = plan.ends
    flows = map(plan.after_step, range(len(plan.steps)))
    broken = [at for at, one in enumerate(flows) if one.breaches or not one.converged]
    if start.breaches and broken and not end.breaches and broken[-1] + 1 < len(plan.steps):
        yield note(
            "broken_before",
            f"The net starts outside its limits, and meets them all from step {broken[-1] + 2} on.",
        )


def _cautions(plan: "Plan", number: int) -> Iterator[tuple[str, str, Words]]:
    """Yield the reasons for care that no other order of the steps would avoid."""
    step, switching = plan.steps[number], plan.grid.switching
    if step.given_up_mw > WATT:
        amount = f"{'up to ' if len(plan.cases) > 1 else ''}{step.given_up_mw:.4g} MW"
        yield "interruption", WARNING, (f"cuts off {amount}, which stays without supply",)
    if step.live_disconnector and switching.breaks_current[step.device]:
        what = f"{'makes' if step.closes else 'breaks'} current with a disconnector"
        why = "The net marks it as switchable, so the plan opens no breaker to de-energise it first"
        yield "live_disconnector", WARNING, (f"{what}. {why}",)
    has_tripped = plan.fault and step.device in plan.fault.left_tripped
    if switching.lock[step.device] == Lock.BY_USER and not has_tripped:
        what = 'operates a switch whose "switchable" is False'
        yield "locked_switch", WARNING, (f"{what}. Make sure that it can be operated",)


def _why_interrupted(plan: "Plan", number: int) -> str:
    opening = takewhile(lambda step: not step.closes, plan.steps[number:])
    if not all(plan.grid.switching.breaks_current[step.device] for step in opening):
        return ", so that a disconnector can be opened while de-energised"
    if closing := next((step for step in plan.steps[number:] if step.closes), None):
        if not plan.grid.switching.breaks_current[closing.device]:
            return ", so that a disconnector can be closed while de-energised"
        supply, branch = plan.supply(number), plan.grid.switching.branch[[closing.device]]
        if apart := supply.phase_shift_across(branch)[0]:
            return (
                " (break before make), as the phase shifts of the two supplies differ by "
                f"{apart:g} degrees"
            )
        if supply.fuses_set_points(branch)[0]:
            return " (break before make), as the voltage set points of the two supplies differ"
        if (levels := plan.grid.fault_levels) and levels.overstresses(supply.states, branch)[0]:
            return " (break before make), as closing first would exceed a short-circuit rating"
    return ""


def _paralleling(plan: "Plan", number: int) -> Words:
    """Name the two slacks, or else the two transformers, that a step puts in parallel."""
    step, grid, branches = plan.steps[number], plan.grid, plan.grid.branches
    branch = plan.grid.switching.branch[step.device]
    has_several = max(grid.nodes.slack.sum(), branches.changes_level.sum()) > 1
    if not (has_several and step.closes and step.states[branch] == CLOSED):
        return ()
    supply, ends = plan.supply(number), branches.ends[branch]
    if not supply.supplied[ends].all():
        return ()
    if len(sources := dict.fromkeys(supply.source[ends])) > 1:
        buses = (grid.bus_elements(np.arange(len(supply.via)) == slack) for slack in sources)
        one, other = (replace(bus, bare=True) for bus in buses)
        return "parallels the slacks at buses ", one, " and ", other
    units = set()
    for node in ends.tolist():
        while supply.via[node] != NONE and not branches.changes_level[supply.via[node]]:
            node = supply.parent[node]
        units.add(int(supply.via[node]))
    if len(units - {NONE}) < 2:
        return ()
    within_level = (supply.states == CLOSED) & ~branches.changes_level
    if np.equal(*components(len(supply.via), branches.ends[within_level])[ends]):
        return ()  # they are in parallel already
    one, other = (grid.branch_elements([unit]) for unit in sorted(units))
    return "parallels ", one, " and ", other
