"""In what order should the control room switch, and what will it see after each step?"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from forward_pp._errors import InputError
from forward_pp._words import abridged
from forward_pp.adapter.copies import Columns
from forward_pp.adapter.estimate import Estimator
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.answers.location import Location, location
from forward_pp.engines.protocol import move_to
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Mask
from forward_pp.flow.tree import NONE
from forward_pp.model.isolation import carries_voltage, energised, switched_off
from forward_pp.model.network import WATT
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, States
from forward_pp.runtime.progress import progress

# `runpp` solves every step of a short plan. Of a longer one it samples one step in so many, and
# confirms so many of those that need care.
SHORT, SAMPLED, MOST_SUSPECTS = 4, 100, 20
SHORT_BY_PHASE = 40  # with three phases the engine is not exact, so more are solved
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
    "confirmed": bool,
}


class _Step(NamedTuple):
    device: int
    closes: bool
    states: States
    estimate: LoadFlow
    interrupted_mw: float
    cut_off_mw: float  # by this step, of what the fault has spared or the plan has brought back
    live_disconnector: bool
    energises: str  # what was dead at the start


class Conditions(NamedTuple):
    """What an outage changes about a plan."""

    grid: Grid  # at the powers at which the switching is done
    powers: Columns  # the same, for `runpp`
    lost: Mask  # the nodes that the outage itself cuts off
    isolating: int  # the first steps, which do that
    last: LoadFlow  # after all steps, before any generator returns


class Plan:
    """The engine solves every step. `runpp` confirms the worst, a sample, and the doubtful."""

    def __init__(
        self,
        grid: Grid,
        ordered: Callable[[bool], list[int]],
        end: LoadFlow,
        trusts_engine: bool,
        conditions: Conditions | None = None,
        start: LoadFlow | None = None,
    ) -> None:
        """`ordered` gives the devices, quickly or with care. `start` is the grid's by default."""
        self._grid, self._switching, self._trusts_engine = grid, grid.switching, trusts_engine
        self._conditions = conditions or Conditions(
            grid, {}, np.zeros_like(grid.nodes.slack), 0, end
        )
        self._ends = start or grid.base_case.load_flow, end
        self._lasting = {breach.key for end in self._ends for breach in end.breaches}
        for quickly in (True, False):
            self.devices = ordered(quickly)
            self._steps = list(self._walk())
            self.suspects = [  # the steps that need care, by the engine
                at for at, step in enumerate(self._steps) if any(self._hazards(at, step.estimate))
            ]
            if not self.suspects:
                break
        self._by_runpp = {len(self._steps) - 1: self._conditions.last}

    @property
    def cut_off_mw(self) -> float:
        return sum(step.cut_off_mw for step in self._steps)

    @property
    def powers(self) -> Columns:
        """Those that differ from the net's while the switching is done."""
        return self._conditions.powers

    def after_step(self, number: int) -> LoadFlow:
        """By `runpp` if it has solved that step, and otherwise by the engine."""
        return self._by_runpp.get(number, self._steps[number].estimate)

    def joins(self, number: int) -> list[int]:
        """The two transformers, as branches, that a step puts in parallel; or none."""
        branches, branch = self._grid.branches, self._switching.branch[self.devices[number]]
        if not (self._steps[number].closes and self._states(number + 1)[branch] == CLOSED):
            return []
        supply, units = self._supply(states := self._states(number)), []
        level = components(
            len(supply.via), branches.ends[(states == CLOSED) & ~branches.changes_level]
        )
        if np.equal(*level[branches.ends[branch]]):  # they are in parallel already
            return []
        for node in branches.ends[branch].tolist():
            while supply.via[node] != NONE and not branches.changes_level[supply.via[node]]:
                node = supply.parent[node]
            units += [int(supply.via[node])] * bool(
                supply.supplied[node] and supply.via[node] != NONE
            )
        return units if len(set(units)) == 2 else []

    @cached_property
    def locations(self) -> list[Location]:
        supplies = [self._supply(self._states(made)) for made in (0, len(self._steps))]
        return [location(self._grid, device, supplies) for device in self.devices]

    @cached_property
    def table(self) -> pd.DataFrame:
        grid, switching, rows = self._grid, self._switching, []
        count, load_flows = len(self._steps), self._load_flows
        for number, step in enumerate(self._steps):
            table, row = switching.table[step.device], switching.row[step.device]
            load_flow = load_flows[number]
            rows.append(
                (
                    *(table, grid.net[table].index[row], "close" if step.closes else "open"),
                    grid.names(table)[row],
                    *(load_flow.loss_mw, load_flow.min_vm_pu, load_flow.max_loading_percent),
                    "; ".join([*self._paralleling(number), *self._hazards(number, load_flow)]),
                    step.interrupted_mw,
                    load_flow.violation if load_flow.converged else np.nan,
                    self.locations[number].as_text(grid),
                    number in self._by_runpp,
                )
            )
        steps = pd.RangeIndex(1, count + 1, name="step")
        return pd.DataFrame(rows, steps, list(COLUMNS)).astype(COLUMNS)

    @property
    def alerts(self) -> tuple[str, ...]:
        """A sentence for each step that needs care, or for the first few of very many."""
        found = {number + 1: hazards for number, hazards in self._care.items()}
        alerts = [f"Step {step} {' and '.join(hazards)}." for step, hazards in found.items()][:10]
        if later := list(found)[10:]:
            alerts.append(f"Steps {abridged(later)} need care too: see the plan's warnings.")
        return tuple(alerts)

    @property
    def breaks_a_limit(self) -> bool:
        load_flows = map(self.after_step, self._care)
        return any(self.passing_breaches(one) or self.collapses(one) for one in load_flows)

    @cached_property
    def _care(self) -> dict[int, list[str]]:
        """The hazards of the steps that have any."""
        self._confirm(self.suspects[:MOST_SUSPECTS])
        found = {
            number: [*self._hazards(number, self.after_step(number))]
            for number in range(len(self._steps))
        }
        return {number: hazards for number, hazards in found.items() if hazards}

    @cached_property
    def _load_flows(self) -> list[LoadFlow]:
        estimates = [step.estimate for step in self._steps]
        self._confirm(self.suspects[:MOST_SUSPECTS])
        if self._steps:
            count = len(estimates)
            strain = np.array([[-one.min_vm_pu, one.max_loading_percent] for one in estimates])
            # Steps on other feeders leave an extreme as it is, so one step can often show both.
            is_worst = ~(strain < np.nan_to_num(strain, nan=np.inf).max(axis=0) - 1e-7)
            preference = is_worst.sum(axis=1) + 2 * (np.arange(count) == count - 1)
            worst = (is_worst * preference[:, None]).argmax(axis=0).tolist()
            sample = range(SAMPLED // 2, count, max(SAMPLED, count // 10))
            short = SHORT_BY_PHASE if self._ends[1].by_phase else SHORT
            self._confirm([*(range(count) if count <= short else (*worst, *sample))])
        return [*map(self.after_step, range(len(estimates)))]

    def _confirm(self, numbers: list[int]) -> None:
        """Should `runpp` differ at one of these steps, it solves them all."""
        self._trusts_engine = self._trusts_engine and all(
            self.runpp(number).agrees_with(self._steps[number].estimate) for number in numbers
        )
        if not self._trusts_engine and len(self._by_runpp) < len(self._steps):
            vars(self).pop("_care", None)
            for number in progress("checking each step", len(self._steps), range(len(self._steps))):
                self.runpp(number)

    def _hazards(self, number: int, load_flow: LoadFlow) -> Iterator[str]:
        step = self._steps[number]
        if step.cut_off_mw > WATT:
            yield f"interrupts {step.cut_off_mw:.4g} MW{self._why_interrupted(number)}"
        if step.live_disconnector:
            yield "opens a disconnector that no switch of the net makes dead: trip its supply first"
        if step.energises:
            yield f"energises {step.energises}, dead at the start"
        if self.collapses(load_flow):
            yield "leaves the net without a power flow"
        if breaches := self.passing_breaches(load_flow):
            more = f", and {len(breaches) - 1} more" if len(breaches) > 1 else ""
            has_start = self._ends[0].converged
            how = "that the start and the end hold" if has_start else "that the end holds"
            if breaches[0].key in self._lasting:
                how = f"further than {'the start or ' * has_start}the end does"
            yield f"breaks a limit {how} ({breaches[0]}{more})"

    def collapses(self, load_flow: LoadFlow) -> bool:
        return not load_flow.converged and all(end.converged for end in self._ends)

    def passing_breaches(self, load_flow: LoadFlow) -> list[Breach]:
        """The limits that are broken further than at the start and at the end; new ones first."""
        start, end = ({one.key for one in load_flow.worse_than(end)} for end in self._ends)
        passing = [one for one in load_flow.breaches if one.key in start and one.key in end]
        return sorted(passing, key=lambda one: one.key in self._lasting)

    def _why_interrupted(self, number: int) -> str:
        if self._opens_for_disconnector(number):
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
            if (
                supply.supplied[ends].all()
                and len(sources := dict.fromkeys(supply.source[ends])) > 1
            ):
                buses = (grid.net.bus.index[grid.nodes.of_bus == slack][0] for slack in sources)
                yield "parallels the slacks at buses {} and {}".format(*buses)

    def _opens_for_disconnector(self, number: int) -> bool:
        opening = takewhile(lambda step: not step.closes, self._steps[number:])
        return not all(self._switching.breaks_current[step.device] for step in opening)

    def runpp(self, number: int) -> LoadFlow:
        """After this step."""
        if number not in self._by_runpp:
            self._by_runpp[number] = LoadFlow()
            with suppress(InputError):  # a controller's; the net may have been switched by now
                closed = self._switching.operated(
                    self._switching.closed, self.devices[: number + 1]
                )
                self._by_runpp[number] = self._grid.runpp(closed, self._conditions.powers).load_flow
        return self._by_runpp[number]

    def _states(self, steps_made: int) -> States:
        return self._steps[steps_made - 1].states if steps_made else self._switching.initial_states

    def _supply(self, states: States) -> Supply:
        return Supply(self._grid.nodes, self._grid.branches, states)

    def _walk(self) -> Iterator[_Step]:
        grid, switching = self._grid, self._switching
        closed, states = switching.closed, switching.initial_states
        conditions, estimate = self._conditions, Estimator(grid)
        engine = conditions.grid.engine(states)
        supplied = at_start = grid.supplied(states)
        dead = switched_off(grid)
        for number, device in enumerate(self.devices):
            live = not switching.breaks_current[device] and carries_voltage(
                grid, states, supplied, device
            )
            closed = closed ^ switching.ganged(device)
            move_to(engine, states := switching.states(closed))
            was_lit, supplied = supplied, grid.supplied(states)
            cut_off = (
                was_lit & ~supplied & (~conditions.lost | (0 < conditions.isolating <= number))
            )
            woken = dead & energised(grid, states, supplied)
            dead &= ~woken
            yield _Step(
                device=device,
                closes=bool(closed[device]),
                states=states,
                estimate=estimate(engine.readings),
                interrupted_mw=float(grid.load_mw[at_start & ~supplied].sum()),
                cut_off_mw=float(grid.load_mw[cut_off].sum()),
                live_disconnector=live,
                energises=grid.branch_labels(woken),
            )
