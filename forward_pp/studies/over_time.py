"""The one configuration with the least mean loss over many steps."""

from typing import NamedTuple

import numpy as np

from forward_pp._errors import ForwardError, some
from forward_pp.flow.problem import Floats, Ints
from forward_pp.flow.threads import on_threads, progress
from forward_pp.grid.ac.power_flow import PowerFlow
from forward_pp.grid.ac.pricing import DIVERGED, LOSS, VIOLATION
from forward_pp.grid.adapter import Grid
from forward_pp.grid.limits import TOLERANCE, Reading
from forward_pp.grid.profiles import FEW_STEPS, Profiles
from forward_pp.grid.switching import States
from forward_pp.studies.notes import notes_on
from forward_pp.studies.optimise import Options, optimise
from forward_pp.studies.outcome import Outcome, OverTime

ROUNDS = 4  # of adding the step on which the answer breaks its limits most
NODES_PER_CALL = 100_000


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
    initial, readings = _confirm(grid, profiles, given, before, checked)
    final = initial
    if after is not before:
        answer, its_readings = _confirm(grid, profiles, states, after, checked)
        may_stay = options.method != "forward" and topology.least_operations == 0
        if may_stay and not answer.beats(initial):
            states, after = given, before
        else:
            final, readings = answer, its_readings
    if not final.converged:
        failed = {*np.flatnonzero(after.violation >= DIVERGED)}
        failed |= {step for step, one in zip(checked, readings, strict=True) if not one.converged}
        raise ForwardError(
            "no radial configuration that was tried converges at step "
            f"{some(profiles.steps[sorted(failed)].tolist())}. Were kW typed as MW in the profiles?"
        )

    labels = profiles.steps[checked].tolist()
    at = [label for label, one in zip(labels, readings, strict=True) for _ in one.breaches]
    run = grid.run(grid.switching.positions(states))
    notes = [*notes_on(grid, topology)]
    if not run.reading.converged:
        notes.append("With the net's own powers, which the profiles replace, runpp diverges.")
    over_time = OverTime(steps, labels, initial, final, at)
    return Outcome(grid, topology, grid.circuit, states, run, tuple(notes), found, over_time)


def _scan(grid: Grid, profiles: Profiles, states: States) -> _Scan:
    steps = np.arange(len(profiles.steps))
    guess = PowerFlow(grid.circuit, profiles.loadings(steps[:1]), states).operating.voltage[0]

    def solve(batch: Ints) -> Floats:
        flow = PowerFlow(grid.circuit, profiles.loadings(batch), states, guess=guess)
        vm_pu, figures = flow.vm_pu(), flow.by_case
        bar.update(len(batch))
        return np.c_[
            np.where(figures[:, VIOLATION] < DIVERGED, figures[:, LOSS] * grid.net.sn_mva, np.nan),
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
) -> tuple[Reading, list[Reading]]:
    """The figures over all steps, with `runpp`'s in place of the scan's on the checked ones."""
    closed = grid.switching.positions(states)
    readings = [grid.run(closed, profiles.powers(step)).reading for step in checked]
    losses = scan.loss_mw.copy()
    losses[checked] = [reading.loss_mw for reading in readings]
    overall = Reading(
        loss_mw=float(losses.mean()),
        min_vm_pu=float(np.min([reading.min_vm_pu for reading in readings])),
        max_loading_percent=float(np.max([reading.max_loading_percent for reading in readings])),
        breaches=tuple(breach for reading in readings for breach in reading.breaches),
    )
    return overall, readings
