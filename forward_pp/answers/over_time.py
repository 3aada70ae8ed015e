"""The one configuration that is best over many steps."""

from functools import partial
from typing import NamedTuple

import numpy as np

from forward_pp._words import abridged
from forward_pp.adapter.estimate import Estimator
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import LoadFlow, critical_bus
from forward_pp.adapter.profiles import FEW_STEPS, Profiles
from forward_pp.answers.aims import engine_for
from forward_pp.answers.answer import OverTime
from forward_pp.answers.divergence import no_convergence
from forward_pp.answers.snapshot import Confirmed, caveat_on, choose, rivals
from forward_pp.answers.unchecked import unchecked, unchecked_over_time
from forward_pp.engines.protocol import DEPARTURE, LOADING, LOSS, VIOLATION
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import TOLERANCE
from forward_pp.model.switching import States
from forward_pp.runtime.progress import progress
from forward_pp.runtime.threads import on_threads
from forward_pp.search.aim import Aim
from forward_pp.search.optimise import Options, optimise

ROUNDS = 4  # of adding the step on which the answer breaks its limits most, or has its peak
NODES_PER_CALL = 100_000
RUNS_TO_CHOOSE = 200  # of `runpp`, at most, where it has to choose among the runners-up


class _Scan(NamedTuple):
    """The compiled power flow's figures at every step."""

    loss_mw: Floats
    violation: Floats
    lowest: Floats
    highest: Floats
    loading: Floats

    def peaks(self, metrics: list[int]) -> set[int]:
        """The steps that set them."""
        by_step = {LOADING: self.loading, DEPARTURE: np.maximum(1 - self.lowest, self.highest - 1)}
        return {int(by_step[figure].argmax()) for figure in metrics}

    def extremes(self) -> set[int]:
        peaks = (self.violation, -self.lowest, self.highest, self.loading)
        return {int(figure.argmax()) for figure in peaks}


def best_over_time(grid: Grid, profiles: Profiles, options: Options) -> OverTime:
    steps, given = len(profiles.steps), grid.switching.initial_states
    few = steps <= FEW_STEPS
    before = _scan(grid, profiles, given)
    demand = profiles.net_demand()
    limited = {int(demand.argmax()), int(demand.argmin()), int(before.violation.argmax())}
    peaks = options.objective.peaks if isinstance(options.objective, Aim) else []
    limited = set(range(steps)) if few else limited | before.peaks(peaks)
    typical = None if few else profiles.typical()

    for _ in range(ROUNDS):
        injections = profiles.injections(np.array(sorted(limited)))
        if typical:
            injections = typical.with_limit_cases(injections)
        topology = grid.topology(injections)
        found = optimise(
            topology, partial(engine_for, grid, options.objective, injections), injections, options
        )
        states = found.states
        after = before if np.array_equal(states, given) else _scan(grid, profiles, states)
        missed = after.peaks(peaks) | (
            {int(after.violation.argmax())} if after.violation.max() > TOLERANCE else set()
        )
        if missed <= limited or options.method == "forward":
            break
        limited |= missed

    checked = np.array(sorted(limited | after.extremes() | before.extremes()))
    scans: dict[bytes, _Scan] = {}

    def confirm(states: States, scan: _Scan) -> Confirmed:
        """Put `runpp`'s figures in place of the scan's at the checked steps."""
        closed, scans[states.tobytes()] = grid.switching.positions(states), scan
        solved = [grid.runpp(closed, profiles.powers(step)) for step in checked]
        scan.violation[scan.violation <= TOLERANCE] = 0.0
        scan.violation[checked] = [step.load_flow.violation for step in solved]
        scan.loss_mw[checked] = [step.load_flow.loss_mw for step in solved]
        return Confirmed(states, np.array([0.0, scan.violation.sum(), scan.loss_mw.mean()]), solved)

    initial = confirm(given, before)
    final = initial if after is before else confirm(states, after)
    candidates, not_covered = [final], []
    engines = (grid.engine(states, profiles.injections(at[None])) for at in checked)
    expected = map(Estimator(grid), (engine.readings for engine in engines))
    actual = (step.load_flow for step in final.steps)
    caveat = caveat_on(grid, zip(expected, actual, strict=True))
    if caveat and len(checked) < steps:
        not_covered.append(f"the {steps - len(checked)} steps that runpp did not solve")
    for rival in rivals(grid, found, max(2, RUNS_TO_CHOOSE // len(checked)) if caveat else 0):
        candidates.append(confirm(rival, _scan(grid, profiles, rival)))
    final, notes = choose(grid, topology, options, initial, candidates)
    scan = scans[final.states.tobytes()]
    if len(failed := np.flatnonzero(np.isnan(scan.loss_mw))):
        worst_step = grid.under(profiles.injections(failed[:1]), profiles.powers(failed[0]))
        when = f" at step {abridged(profiles.steps[failed].tolist())}"
        raise no_convergence(worst_step, final.states, options.method == "forward", when)

    labels = profiles.steps[checked]
    breaches = [len(step.load_flow.breaches) for step in final.steps]
    own = grid.runpp_at(final.states)
    if not own.load_flow.converged:
        notes.append("With the net's own powers, which the profiles replace, runpp diverges.")
    return OverTime(
        grid=grid,
        topology=topology,
        closed=grid.switching.positions(final.states),
        solved=own,
        own_notes=notes,
        caveat=caveat,
        search=found,
        objective=options.objective,
        injections=injections,
        steps=steps,
        critical_bus_at_steps=critical_bus(*(step.net for step in final.steps)),
        checked=labels.tolist(),
        metrics=(_over_all(initial), _over_all(final)),
        breach_steps=labels.repeat(breaches).tolist(),
        steps_in_breach=int((scan.violation > 0).sum()),
        unchecked_at_steps=(
            *unchecked(*(step.net for step in final.steps)),
            *unchecked_over_time(grid.net, profiles),
            *not_covered,
        ),
    )


def _scan(grid: Grid, profiles: Profiles, states: States) -> _Scan:
    steps = np.arange(len(profiles.steps))
    guess = grid.engine(states, profiles.injections(steps[:1])).operating.voltage[0]

    def solve(batch: Ints) -> Floats:
        engine = grid.engine(states, profiles.injections(batch), guess=guess)
        vm_pu, metrics = engine.vm_pu, engine.by_case
        bar.update(len(batch))
        return np.c_[
            np.where(engine.solved, metrics[:, LOSS] * grid.net.sn_mva, np.nan),
            metrics[:, VIOLATION],
            vm_pu.min(axis=1, initial=np.inf, where=vm_pu > 0),
            vm_pu.max(axis=1),
            engine.of_rating.max(axis=1, initial=0.0),
        ]

    batches = np.array_split(steps, min(len(steps), 1 + len(steps) * len(guess) // NODES_PER_CALL))
    with progress("solving every step", len(steps)) as bar:
        return _Scan(*np.concatenate(on_threads(solve, batches)).T)


def _over_all(confirmed: Confirmed) -> LoadFlow:
    load_flows = [step.load_flow for step in confirmed.steps]
    most_loaded = max(load_flows, key=lambda one: one.max_loading_percent).most_loaded
    return LoadFlow(
        departure_pu=max(one.departure_pu for one in load_flows),
        most_loaded=most_loaded,
        loss_mw=float(confirmed.metrics[LOSS]),
        min_vm_pu=float(np.min([one.min_vm_pu for one in load_flows])),
        max_vm_pu=float(np.max([one.max_vm_pu for one in load_flows])),
        max_loading_percent=float(np.max([one.max_loading_percent for one in load_flows])),
        breaches=tuple(breach for one in load_flows for breach in one.breaches),
    )
