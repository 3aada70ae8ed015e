"""In what order should the control room switch, and what will it see after each step?"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from forward_pp._errors import some
from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.limits import Breach, Reading
from forward_pp.adapter.tables import names
from forward_pp.answers.answer import Outcome
from forward_pp.answers.location import location
from forward_pp.engines.balanced.engine import PowerFlow
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.isolation import carries_voltage, energised, switched_off
from forward_pp.model.supply import Supply, has_unlike_sources
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.threads import progress
from forward_pp.search.ordering import order_transfers
from forward_pp.search.restoration import WATT

LONGEST_BY_RUNPP = 100  # steps; a longer plan takes its figures from the compiled power flow
COLUMNS = {
    "element_type": object,
    "element_index": "int64",
    "action": object,
    "name": object,
    "loss_mw": float,
    "min_vm_pu": float,
    "max_loading_percent": float,
    "warning": object,
    "interrupted_mw": float,
    "violation": float,
    "location": object,
}


class _Step(NamedTuple):
    device: int
    closes: bool
    estimate: Reading
    interrupted_mw: float
    cut_off_mw: float  # by this step, of what the fault has spared or the plan has brought back
    live_disconnector: bool
    energises: str  # what was dead at the start


class Plan:
    """Ordered and screened by the compiled power flow; `runpp` solves a step once it is needed."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._grid, self._switching = outcome, outcome.grid, outcome.grid.switching
        self._by_runpp: dict[int, Reading] = {}
        self._steps = list(self._walk(_sequence(outcome))) if outcome.operations else []

    def table(self) -> pd.DataFrame:
        grid, switching, rows = self._grid, self._switching, []
        supplies = [self._supply(states) for states in (switching.given, self._outcome.states)]
        count = len(self._steps)
        for number, step in progress("checking each step", count, enumerate(self._steps)):
            table, row = switching.table[step.device], switching.row[step.device]
            reading = self._reading(number)
            rows.append(
                (
                    *(table, grid.net[table].index[row], "close" if step.closes else "open"),
                    *names(grid.net, table, row[None]),
                    *(reading.loss_mw, reading.min_vm_pu, reading.max_loading_percent),
                    "; ".join([*self._paralleling(number), *self._hazards(number, reading)]),
                    step.interrupted_mw,
                    reading.violation if reading.converged else np.nan,
                    location(grid, step.device, supplies),
                )
            )
        steps = pd.RangeIndex(1, count + 1, name="step")
        return pd.DataFrame(rows, steps, list(COLUMNS)).astype(COLUMNS)

    @cached_property
    def alerts(self) -> tuple[str, ...]:
        """A sentence for each step that needs care, or for the first few of very many."""
        found = {number + 1: hazards for number, hazards in self._confirmed_hazards.items()}
        alerts = [f"Step {step} {' and '.join(hazards)}." for step, hazards in found.items()][:10]
        if later := list(found)[10:]:
            alerts.append(f"Steps {some(later)} need care too: see the plan's warnings.")
        if self._outcome.over_time and self._steps:
            alerts.append(
                "The plan's steps are checked at the net's own powers, not the profiles'."
            )
        return tuple(alerts)

    @property
    def breaks_a_limit(self) -> bool:
        readings = map(self._reading, self._confirmed_hazards)
        return any(self._passing_breaches(one) or self._collapses(one) for one in readings)

    @cached_property
    def _confirmed_hazards(self) -> dict[int, list[str]]:
        suspects = [
            number
            for number, step in enumerate(self._steps)
            if self._outcome.disagreement or any(self._hazards(number, step.estimate))
        ]
        found = {number: [*self._hazards(number, self._reading(number))] for number in suspects}
        return {number: hazards for number, hazards in found.items() if hazards}

    def _hazards(self, number: int, reading: Reading) -> Iterator[str]:
        step = self._steps[number]
        if step.cut_off_mw > WATT:
            yield f"interrupts {step.cut_off_mw:.4g} MW{self._why_interrupted(number)}"
        if step.live_disconnector:
            yield "opens a disconnector that no switch of the net makes dead: trip its supply first"
        if step.energises:
            yield f"energises {step.energises}, dead at the start"
        if self._collapses(reading):
            yield "leaves the net without a power flow"
        if breaches := self._passing_breaches(reading):
            more = f", and {len(breaches) - 1} more" if len(breaches) > 1 else ""
            how = "that the start and the end hold"
            if self._lasts(breaches[0]):
                how = "further than the start or the end does"
            yield f"breaks a limit {how} ({breaches[0]}{more})"

    def _collapses(self, reading: Reading) -> bool:
        ends = self._grid.given, self._outcome.after
        return not reading.converged and all(run.reading.converged for run in ends)

    def _passing_breaches(self, reading: Reading) -> list[Breach]:
        """The limits that are broken further than at the start and at the end; new ones first."""
        ends = self._grid.given, self._outcome.after
        start, end = ({one.key for one in reading.worse_than(run.reading)} for run in ends)
        passing = start & end
        return sorted((one for one in reading.breaches if one.key in passing), key=self._lasts)

    def _lasts(self, breach: Breach) -> bool:
        return breach.key in self._lasting_breaches

    @cached_property
    def _lasting_breaches(self) -> set[tuple[str, int, str]]:
        ends = self._grid.given, self._outcome.after
        return {breach.key for run in ends for breach in run.reading.breaches}

    def _why_interrupted(self, number: int) -> str:
        if number < len(self._outcome.isolating):
            return ", so that a disconnector opens dead"
        closing = next((step for step in self._steps[number:] if step.closes), None)
        if closing:
            supply = self._supply(self._states(number))
            branch = self._switching.branch[[closing.device]]
            if apart := supply.phase_shift_across(branch)[0]:
                return f" to open first, as the two phase shifts differ by {apart:g} degrees"
            if supply.fuses_set_points(branch)[0]:
                return " to open first, as the two voltage set points differ"
        return ""

    def _paralleling(self, number: int) -> Iterator[str]:
        step, grid = self._steps[number], self._grid
        branch = self._switching.branch[step.device]
        if (
            step.closes
            and grid.nodes.slack.sum() > 1
            and self._states(number + 1)[branch] == CLOSED
        ):
            supply, ends = self._supply(self._states(number)), grid.branches.ends[branch]
            if supply.lit[ends].all() and len(sources := dict.fromkeys(supply.source[ends])) > 1:
                buses = (grid.net.bus.index[grid.nodes.of_bus == slack][0] for slack in sources)
                yield "parallels the slacks at buses {} and {}".format(*buses)

    def _reading(self, number: int) -> Reading:
        """After this step."""
        if len(self._steps) > LONGEST_BY_RUNPP and not self._outcome.disagreement:
            return self._steps[number].estimate
        if number not in self._by_runpp:
            self._by_runpp[number] = self._grid.run(self._positions(number + 1)).reading
        return self._by_runpp[number]

    def _positions(self, steps_made: int) -> Mask:
        closed = self._switching.closed.copy()
        for step in self._steps[:steps_made]:
            closed[self._switching.ganged(step.device)] = step.closes
        return closed

    def _states(self, steps_made: int) -> States:
        return self._switching.states(self._positions(steps_made))

    def _supply(self, states: States) -> Supply:
        return Supply(self._grid.nodes, self._grid.branches, states)

    def _walk(self, devices: list[int]) -> Iterator[_Step]:
        grid, switching, outcome = self._grid, self._switching, self._outcome
        closed, states = switching.closed, switching.given
        flow = PowerFlow(grid.circuit, grid.nodes.snapshot, states)
        nodes = len(grid.load_mw)
        lit = at_start = flow.unserved()[:nodes] == 0
        spared = grid.lit(outcome.topology.switching.given)
        dead = switched_off(grid)
        for number, device in enumerate(devices):
            live = not switching.breaks_current[device] and carries_voltage(
                grid, states, lit, device
            )
            closed = closed ^ switching.ganged(device)
            flow.move_to(states := switching.states(closed))
            was_lit, lit = lit, flow.unserved()[:nodes] == 0
            cut_off = was_lit & ~lit & (spared | (number >= len(outcome.isolating)))
            woken = dead & energised(grid, states, lit)
            dead &= ~woken
            yield _Step(
                device=device,
                closes=bool(closed[device]),
                estimate=estimate(grid, flow),
                interrupted_mw=float(grid.load_mw[at_start & ~lit].sum()),
                cut_off_mw=float(grid.load_mw[cut_off].sum()),
                live_disconnector=live,
                energises=grid.branch_labels(woken),
            )


def _sequence(outcome: Outcome) -> list[int]:
    """First the devices that isolate a fault, and then those of each transfer."""
    grid, start, final = outcome.grid, outcome.topology.switching, outcome.closed
    safe = not has_unlike_sources(grid.nodes, grid.branches)

    def barred(states: States) -> Callable[[Ints], Mask]:
        if safe:
            return lambda branches: np.zeros(len(branches), bool)
        return Supply(grid.nodes, grid.branches, states).must_not_close

    transfers = order_transfers(
        outcome.topology, outcome.circuit, grid.nodes.snapshot, outcome.states, grid.load_mw, barred
    )
    changing = np.flatnonzero(final != start.closed)
    devices = list(outcome.isolating)
    for transfer in transfers:
        own = changing[np.isin(start.branch[changing], transfer.branches)]
        devices += own[np.argsort(final[own] == transfer.opens_first, kind="stable")].tolist()
    return devices
