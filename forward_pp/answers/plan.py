"""In what order should the control room switch, and what will it see after each step?"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from forward_pp._errors import InputError, abridged
from forward_pp.adapter.estimate import estimate
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import names
from forward_pp.answers.location import location
from forward_pp.engines.protocol import move_to
from forward_pp.flow.problem import Mask
from forward_pp.model.isolation import carries_voltage, energised, switched_off
from forward_pp.model.network import WATT
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, States
from forward_pp.model.topology import Topology
from forward_pp.runtime.progress import progress
from forward_pp.search.ordering import order_transfers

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
    estimate: LoadFlow
    interrupted_mw: float
    cut_off_mw: float  # by this step, of what the fault has spared or the plan has brought back
    live_disconnector: bool
    energises: str  # what was dead at the start


class Plan:
    """Ordered and screened by the compiled power flow; `runpp` solves a step once it is needed."""

    def __init__(
        self,
        grid: Grid,
        topology: Topology,
        isolating: tuple[int, ...],
        target: States,
        end: SolvedNet,
        trusts_engine: bool,
    ) -> None:
        self._grid, self._switching, self._topology = grid, grid.switching, topology
        self._isolating, self._target, self._trusts_engine = isolating, target, trusts_engine
        self._ends = grid.given.load_flow, end.load_flow
        self._lasting = {breach.key for end in self._ends for breach in end.breaches}
        self._by_runpp: dict[int, LoadFlow] = {}
        self._steps = list(self._walk([*isolating, *self._transfers()]))

    @cached_property
    def table(self) -> pd.DataFrame:
        grid, switching, rows = self._grid, self._switching, []
        supplies = [self._supply(states) for states in (switching.given, self._target)]
        count = len(self._steps)
        for number, step in progress("checking each step", count, enumerate(self._steps)):
            table, row = switching.table[step.device], switching.row[step.device]
            load_flow = self._load_flow(number)
            rows.append(
                (
                    *(table, grid.net[table].index[row], "close" if step.closes else "open"),
                    *names(grid.net, table, row[None]),
                    *(load_flow.loss_mw, load_flow.min_vm_pu, load_flow.max_loading_percent),
                    "; ".join([*self._paralleling(number), *self._hazards(number, load_flow)]),
                    step.interrupted_mw,
                    load_flow.violation if load_flow.converged else np.nan,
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
            alerts.append(f"Steps {abridged(later)} need care too: see the plan's warnings.")
        return tuple(alerts)

    @property
    def breaks_a_limit(self) -> bool:
        load_flows = map(self._load_flow, self._confirmed_hazards)
        return any(self._passing_breaches(one) or self._collapses(one) for one in load_flows)

    @cached_property
    def _confirmed_hazards(self) -> dict[int, list[str]]:
        suspects = [
            number
            for number, step in enumerate(self._steps)
            if not self._trusts_engine or any(self._hazards(number, step.estimate))
        ]
        found = {number: [*self._hazards(number, self._load_flow(number))] for number in suspects}
        return {number: hazards for number, hazards in found.items() if hazards}

    def _hazards(self, number: int, load_flow: LoadFlow) -> Iterator[str]:
        step = self._steps[number]
        if step.cut_off_mw > WATT:
            yield f"interrupts {step.cut_off_mw:.4g} MW{self._why_interrupted(number)}"
        if step.live_disconnector:
            yield "opens a disconnector that no switch of the net makes dead: trip its supply first"
        if step.energises:
            yield f"energises {step.energises}, dead at the start"
        if self._collapses(load_flow):
            yield "leaves the net without a power flow"
        if breaches := self._passing_breaches(load_flow):
            more = f", and {len(breaches) - 1} more" if len(breaches) > 1 else ""
            how = "that the start and the end hold"
            if breaches[0].key in self._lasting:
                how = "further than the start or the end does"
            yield f"breaks a limit {how} ({breaches[0]}{more})"

    def _collapses(self, load_flow: LoadFlow) -> bool:
        return not load_flow.converged and all(end.converged for end in self._ends)

    def _passing_breaches(self, load_flow: LoadFlow) -> list[Breach]:
        """The limits that are broken further than at the start and at the end; new ones first."""
        start, end = ({one.key for one in load_flow.worse_than(end)} for end in self._ends)
        passing = [one for one in load_flow.breaches if one.key in start and one.key in end]
        return sorted(passing, key=lambda one: one.key in self._lasting)

    def _why_interrupted(self, number: int) -> str:
        if number < len(self._isolating):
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

    def _load_flow(self, number: int) -> LoadFlow:
        """After this step."""
        if len(self._steps) > LONGEST_BY_RUNPP and self._trusts_engine:
            return self._steps[number].estimate
        if number not in self._by_runpp:
            self._by_runpp[number] = LoadFlow()
            with suppress(InputError):  # a controller's; the net may have been switched by now
                self._by_runpp[number] = self._grid.runpp(self._positions(number + 1)).load_flow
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
        grid, switching = self._grid, self._switching
        closed, states = switching.closed, switching.given
        engine = grid.engine(states)
        lit = at_start = grid.lit(states)
        spared = grid.lit(self._topology.switching.given)
        dead = switched_off(grid)
        for number, device in enumerate(devices):
            live = not switching.breaks_current[device] and carries_voltage(
                grid, states, lit, device
            )
            closed = closed ^ switching.ganged(device)
            move_to(engine, states := switching.states(closed))
            was_lit, lit = lit, grid.lit(states)
            cut_off = was_lit & ~lit & (spared | (number >= len(self._isolating)))
            woken = dead & energised(grid, states, lit)
            dead &= ~woken
            yield _Step(
                device=device,
                closes=bool(closed[device]),
                estimate=estimate(grid, engine),
                interrupted_mw=float(grid.load_mw[at_start & ~lit].sum()),
                cut_off_mw=float(grid.load_mw[cut_off].sum()),
                live_disconnector=live,
                energises=grid.branch_labels(woken),
            )

    def _transfers(self) -> Iterator[int]:
        """The devices to operate once any fault is isolated, in order."""
        grid, start, target = self._grid, self._topology.switching, self._target
        if not start.count(target):
            return
        for states in (grid.switching.given, target, *([start.given] if self._isolating else ())):
            grid = grid.tolerating(states)
        final = start.positions(target)
        changing = np.flatnonzero(final != start.closed)
        engine_with = partial(grid.engine, start.given, None)
        for transfer in order_transfers(self._topology, engine_with, target, grid.load_mw):
            own = changing[np.isin(start.branch[changing], transfer.branches)]
            yield from own[np.argsort(final[own] == transfer.opens_first, kind="stable")].tolist()
