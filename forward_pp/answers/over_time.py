"""The one configuration with the least mean loss over many steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forward_pp._errors import some
from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.grid import Grid, Run
from forward_pp.adapter.limits import TOLERANCE, Reading, ranks_before
from forward_pp.adapter.profiles import FEW_STEPS, Profiles
from forward_pp.answers.answer import Outcome, OverTime
from forward_pp.answers.divergence import no_convergence
from forward_pp.answers.notes import LIMITS_FIRST, NONE_FOUND, disagreement, notes_on
from forward_pp.answers.unchecked import unchecked
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.engines.balanced.pricing import LOSS, VIOLATION
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.switching import States
from forward_pp.runtime.threads import on_threads, progress
from forward_pp.search.optimise import Options, optimise

ROUNDS = 4  # of adding the step on which the answer breaks its limits most
NODES_PER_CALL = 100_000
RUNS_TO_CHOOSE = 200  # of `runpp`, at most, where it has to choose among the runners-up


class _Scan(NamedTuple):
    """The compiled power flow's figures at every step."""

    loss_mw: Floats
    violation: Floats
    lowest: Floats
    highest: Floats
    loading: Floats

    def extremes(self) -> set[int]:
        peaks = (self.violation, -self.lowest, self.highest, self.loading)
        return {int(figure.argmax()) for figure in peaks}


class _Confirmed(NamedTuple):
    """One configuration over all steps, with `runpp`'s figures for the scan's where checked."""

    states: States
    runs: list[Run]  # of the checked steps
    loss_mw: Floats
    violation: Floats

    @property
    def reading(self) -> Reading:
        readings = [run.reading for run in self.runs]
        return Reading(
            loss_mw=float(self.loss_mw.mean()),
            min_vm_pu=float(np.min([reading.min_vm_pu for reading in readings])),
            max_loading_percent=float(np.max([one.max_loading_percent for one in readings])),
            breaches=tuple(breach for reading in readings for breach in reading.breaches),
        )

    def beats(self, other: "_Confirmed") -> bool:
        return ranks_before(*((one.violation.sum(), one.loss_mw.mean()) for one in (self, other)))


def best_over_time(grid: Grid, profiles: Profiles, options: Options) -> Outcome:
    steps, given = len(profiles.steps), grid.switching.given
    few = steps <= FEW_STEPS
    before = _scan(grid, profiles, given)
    demand = profiles.net_demand()
    limited = {int(demand.argmax()), int(demand.argmin()), int(before.violation.argmax())}
    limited = set(range(steps)) if few else limited
    typical = None if few else profiles.typical()

    for _ in range(ROUNDS):
        loadings = profiles.loadings(np.array(sorted(limited)))
        if typical:
            loadings = typical.held_at(loadings)
        topology = grid.topology(loadings)
        found = optimise(grid, topology, loadings, options)
        states = found.states
        after = before if np.array_equal(states, given) else _scan(grid, profiles, states)
        worst = int(after.violation.argmax())
        if worst in limited or after.violation[worst] <= TOLERANCE or options.method == "forward":
            break
        limited.add(worst)

    checked = np.array(sorted(limited | after.extremes() | before.extremes()))
    initial = _confirm(grid, profiles, given, before, checked)
    final = initial if after is before else _confirm(grid, profiles, states, after, checked)
    notes, doubts = [], []
    if parting := disagreement(_side_by_side(grid, profiles, final, checked)):
        rivals = found.runners_up[: max(2, RUNS_TO_CHOOSE // len(checked))]
        if len(checked) < steps:
            doubts.append(f"the {steps - len(checked)} steps that runpp did not solve")
        for rival in rivals:
            other = _confirm(grid, profiles, rival, _scan(grid, profiles, rival), checked)
            final = other if other.beats(final) else final
    if options.method != "forward" and topology.least_operations == 0:
        if not final.beats(initial):
            final = initial
        elif final.loss_mw.mean() > initial.loss_mw.mean():
            notes.append(LIMITS_FIRST)
    if len(failed := np.flatnonzero(np.isnan(final.loss_mw))):
        worst_step = grid.under(profiles.loadings(failed[:1]), profiles.powers(failed[0]))
        when = f" at step {some(profiles.steps[failed].tolist())}"
        raise no_convergence(worst_step, final.states, options.method == "forward", when)

    labels = profiles.steps[checked].tolist()
    at = [
        label for label, run in zip(labels, final.runs, strict=True) for _ in run.reading.breaches
    ]
    own = grid.run(grid.switching.positions(final.states))
    notes = [*notes_on(grid, topology, final.states), *notes]
    if not own.reading.converged:
        notes.append("With the net's own powers, which the profiles replace, runpp diverges.")
    if final.reading.breaches and topology.has_choice and options.method != "forward":
        notes.append(NONE_FOUND)
    in_breach = int((final.violation > TOLERANCE).sum())
    doubts = [*unchecked(*(run.net for run in final.runs)), *doubts]
    over_time = OverTime(steps, labels, initial.reading, final.reading, at, in_breach, (*doubts,))
    return Outcome(
        grid,
        topology,
        grid.circuit,
        final.states,
        own,
        (*notes,),
        found,
        over_time,
        disagreement=parting,
    )


def _scan(grid: Grid, profiles: Profiles, states: States) -> _Scan:
    steps = np.arange(len(profiles.steps))
    guess = PowerFlow(grid.circuit, profiles.loadings(steps[:1]), states).operating.voltage[0]

    def solve(batch: Ints) -> Floats:
        flow = PowerFlow(grid.circuit, profiles.loadings(batch), states, guess=guess)
        vm_pu, figures = flow.vm_pu(), flow.by_case
        bar.update(len(batch))
        return np.c_[
            np.where(flow.solved(), figures[:, LOSS] * grid.net.sn_mva, np.nan),
            figures[:, VIOLATION],
            vm_pu.min(axis=1, initial=np.inf, where=vm_pu > 0),
            vm_pu.max(axis=1),
            flow.loading().max(axis=1, initial=0.0),
        ]

    batches = np.array_split(steps, min(len(steps), 1 + len(steps) * len(guess) // NODES_PER_CALL))
    with progress("solving every step", len(steps)) as bar:
        return _Scan(*np.concatenate(on_threads(solve, batches)).T)


def _confirm(
    grid: Grid, profiles: Profiles, states: States, scan: _Scan, checked: Ints
) -> _Confirmed:
    closed = grid.switching.positions(states)
    runs = [grid.run(closed, profiles.powers(step)) for step in checked]
    loss_mw = scan.loss_mw.copy()
    violation = np.where(scan.violation > TOLERANCE, scan.violation, 0)
    loss_mw[checked] = [run.reading.loss_mw for run in runs]
    violation[checked] = [run.reading.violation for run in runs]
    return _Confirmed(states, runs, loss_mw, violation)


def _side_by_side(
    grid: Grid, profiles: Profiles, answer: _Confirmed, checked: Ints
) -> Iterator[tuple[Reading, Reading]]:
    """The compiled figures and `runpp`'s, at each checked step."""
    for step, run in zip(checked, answer.runs, strict=True):
        flow = PowerFlow(grid.circuit, profiles.loadings(step[None]), answer.states)
        yield estimate(grid, flow), run.reading
