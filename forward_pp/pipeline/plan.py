"""In what order should the control room switch, and what will it see after each step?"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from forward_pp import settings
from forward_pp._errors import InputError
from forward_pp._words import Elements, Words, as_text
from forward_pp.adapter.failures import customers_by_node, switching_times_h
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import CRITICAL, WARNING, Finding, in_its_case, steps_in_words
from forward_pp.explain.location import Location, location
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.flow.tree import NONE
from forward_pp.model.isolation import (
    carries_voltage,
    energised,
    switched_off,
    switched_off_buses,
    with_disconnectors_dead,
)
from forward_pp.model.network import WATT
from forward_pp.model.sequencing import (
    idle_disconnectors,
    in_transformer_order,
    switches_load,
    with_breakers_open,
)
from forward_pp.model.supply import Supply
from forward_pp.model.switching import CLOSED, Lock, States
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import EXTREMES, Outcome, simulate
from forward_pp.runtime.threads import progress
from forward_pp.search.ordering import order_transfers

if TYPE_CHECKING:
    from forward_pp.explain.dispatch import Dispatch
    from forward_pp.pipeline.restoration import Restoration

# pandapower solves every step of a short plan. Of a longer one it samples one step in so many, and
# confirms so many of those that need care.
SHORT, SAMPLED, MOST_FLAGGED = 4, 100, 20
SHORT_BY_PHASE = 40  # with three phases the engine is not exact, so more are solved
COLUMNS = {
    "element_type": object,
    "element_index": "int64",
    **dict.fromkeys(("action", "name"), object),
    **dict.fromkeys(("loss_mw", "min_vm_pu", "max_loading_percent"), float),
    "warning": object,
    **dict.fromkeys(("interrupted_mw", "violation"), float),
    "location": object,
    "confirmed": bool,
    **dict.fromkeys(("time_h", "interrupted_customers", "max_ikss_ka"), float),
}


class _Step(NamedTuple):
    device: int
    closes: bool
    states: States
    live_disconnector: bool
    unsupplied: Mask  # the nodes that had supply before any fault, and have none after this step
    energises: Elements  # what was dead at the start
    estimate: LoadFlow
    interrupted_mw: float
    cut_off_mw: float  # by this step, of what the fault has spared or the plan has brought back
    given_up_mw: float  # by this step, of what planned work cannot keep supplied


class Plan:
    """The steps from the net as given to an outcome, each with its worst over the load cases.

    The engine solves every step. pandapower confirms the worst, a sample, and the doubtful.
    """

    def __init__(
        self,
        task: Task,
        end: Outcome,
        trusts_engine: bool = True,
        outage: "Restoration | None" = None,
        dispatch: "Dispatch | None" = None,
    ) -> None:
        self.task, self._grid, self._switching = task, task.grid, task.grid.switching
        self._end, self._trusts_engine, self._outage = end, trusts_engine, outage
        self._fault = outage if outage and not outage.planned else None
        self._start = outage.start if outage else task.before.closed
        # Generators that a fault has tripped stay off until the switching is done.
        self.cases = task.cases.curtailed(outage.pick_up_fractions) if outage else task.cases
        start, self.own_powers = task.before.provisional.load_flow, {}
        if dispatch:  # the steps are to be no worse than the net before its set points change
            net = dispatch.undispatched
            self.own_powers = {
                key: numbers(net[key[0]], key[1]) for key in dispatch.optimum.dispatch
            }
            undispatched = task.before.solve(0, self.own_powers).load_flow
            start = undispatched if undispatched.converged else start
        self._ends = start, end.load_flow
        self._unconfirmable: set[int] = set()
        self._lasting = {breach.key for one in self._ends for breach in one.breaches}
        task.in_every_case(self._arrange, lambda _: map(self._cases_at_fault, self.flagged))
        self._confirmed = {len(self._steps) - 1: (outage.pick_up if outage else end).load_flow}

    def _arrange(self, critical: Ints) -> None:
        """Order the steps quickly, and once more with care if any of them then needs some."""
        if not self.cases.are_few:
            critical = np.union1d(critical, [*map(self._end.estimate.worst_case, EXTREMES)])
        for compared in (settings.FEW_TRANSFERS, settings.TRANSFERS_COMPARED):
            self.devices, self._latest_h = self._ordered(critical, compared)
            closes = [bool(closed[device]) for device, closed in self._positions()]
            self.devices = in_transformer_order(self._grid, self.devices, closes)
            self._steps = self._walk()
            self.flagged = [  # the steps that need care, by the engine
                at for at, step in enumerate(self._steps) if any(self._hazards(at, step.estimate))
            ]
            if not self.flagged:
                break

    def _cases_at_fault(self, number: int) -> set[int]:
        estimate = self._steps[number].estimate
        if self.collapses(estimate):
            return {estimate.worst_case("violation")}
        return {breach.case for breach in self.temporary_violations(estimate)[:1]}

    def _ordered(self, critical: Ints, compared: int) -> tuple[list[int], list[float]]:
        """Return the devices, and the time by which each one's stage is over.

        After a fault the plan isolates first. For planned work it closes first.
        """
        grid, start, final = self._grid, self._start, self._end.closed
        devices: list[int] = []
        latest_h: list[float] = []
        if self._fault:
            for isolating, reclosing, between, end, within_h in self._fault.legs:
                devices += [
                    *isolating,
                    *reclosing,
                    *self._transfers(between, end, critical, compared),
                ]
                latest_h += [within_h] * (len(devices) - len(latest_h))
            return devices, latest_h
        if self._outage:
            devices = self._transfers(start, final, critical, compared)
            devices = with_disconnectors_dead(grid, devices, self._outage.outage)
        else:
            first = idle_disconnectors(grid, start, final)
            start = self._switching.operated(start, first)
            last = idle_disconnectors(grid, final, start)[::-1]
            devices = self._transfers(
                start, self._switching.operated(final, last), critical, compared
            )
            devices = [*first, *with_breakers_open(grid, start, devices), *last]
        return devices, [np.inf] * len(devices)

    def _positions(self) -> Iterator[tuple[int, Mask]]:
        """Yield each step's device and the positions after it. What has tripped is open."""
        closed, is_open = self._start, self._fault.left_tripped if self._fault else []
        for device in self.devices:
            closed = closed if device in is_open else self._switching.operated(closed, [device])
            yield device, closed

    def _transfers(self, start: Mask, final: Mask, critical: Ints, compared: int) -> list[int]:
        """No step is to break a limit further than the net as given, this start or the end does."""
        grid = self._grid
        if len(changing := np.flatnonzero(final != start)) < 2:
            return changing.tolist()
        switching, target = grid.switching.between(start, final), grid.switching.states(final)
        injections = self.cases.injections(critical)
        topology = grid.topology(injections, switching)
        ends = grid.switching.initial_states, switching.initial_states, target
        for states in {states.tobytes(): states for states in ends}.values():
            grid = grid.with_limits_relaxed_to(grid.engine(states, injections).readings, states)
        engine_with, devices = partial(grid.engine, switching.initial_states, injections), []
        for transfer in order_transfers(
            topology, engine_with, target, grid.load_mw, compared, grid.fault_levels
        ):
            own = changing[np.isin(switching.branch[changing], transfer.branches)]
            devices += own[np.argsort(final[own] == transfer.opens_first, kind="stable")].tolist()
        return switching.distinct(devices)

    def _walk(self) -> list[_Step]:
        if not self.devices:
            return []
        grid, switching, outage = self._grid, self._switching, self._outage
        before, states, dead = self._start, switching.states(self._start), switched_off(grid)
        supplied, dead_buses = grid.supplied(states), switched_off_buses(grid)
        at_start = outage.restorer.supplied if outage else supplied
        # That the outage itself cuts these nodes off is no fault of a step.
        excused = ~grid.supplied(self._end.states)
        if outage:
            excused = ~(
                outage.supplied if outage.planned else (*outage.stages, outage)[0].unaffected
            )
        steps, without_supply = [], []
        for number, (device, closed) in enumerate(self._positions()):
            live = switching.is_disconnector[device] and switches_load(grid, before, device)
            if outage and not switching.breaks_current[device]:  # it may carry a fault's current
                live = live or carries_voltage(grid, states, supplied, device)
            before, states = closed, switching.states(closed)
            had_supply, supplied = supplied, grid.supplied(states)
            is_excused = excused & (not self._fault or number < self.isolating_steps)
            lost, unsupplied = had_supply & ~supplied, at_start & ~supplied
            woken = dead & energised(grid, states, supplied)
            named = grid.branches_and_buses(woken, dead_buses & supplied)
            dead, dead_buses = dead & ~woken, dead_buses & ~supplied
            steps.append(
                (
                    device,
                    bool(closed[device]),
                    states,
                    live,
                    unsupplied,
                    named,
                )
            )
            without_supply += [
                unsupplied,
                lost & ~is_excused,
                lost & is_excused & (not self._fault),
            ]
        load_mw, among = np.zeros(len(without_supply)), np.array(without_supply)
        if (some := among.any(axis=1)).any():
            load_mw[some] = self.cases.most_load_mw(among[some])
        estimates = simulate(grid, self.cases, [step[2] for step in steps])
        parts = zip(steps, estimates, load_mw.reshape(-1, 3).tolist(), strict=True)
        return [_Step(*step, estimate, *loads) for step, estimate, loads in parts]

    @property
    def isolating_steps(self) -> int:
        """How many steps it takes until a fault is first isolated."""
        return len(self._fault.legs[0].isolating) if self._fault else 0

    @cached_property
    def times_h(self) -> Floats:
        """How long after the start each step can be made, if all crews set out at once."""
        times_h = np.minimum(switching_times_h(self._grid)[self.devices], self._latest_h)
        times_h[np.isin(self.devices, self._fault.left_tripped if self._fault else [])] = 0.0
        return np.maximum.accumulate(times_h)

    @property
    def unsupplied(self) -> list[Mask]:
        return [step.unsupplied for step in self._steps]

    @property
    def cut_off_mw(self) -> float:
        return sum(step.cut_off_mw for step in self._steps)

    def outcome(self, steps_made: int) -> Outcome:
        closed = self._start
        if steps_made:
            _, closed = next(islice(self._positions(), steps_made - 1, None))
        estimate = self._steps[steps_made - 1].estimate if steps_made else None
        at_fault = self._cases_at_fault(steps_made - 1) if steps_made else ()
        return Outcome(self._grid, self.cases, closed, also=at_fault, estimate=estimate)

    def after_step(self, number: int) -> LoadFlow:
        """Return pandapower's results if it has solved that step, and otherwise the engine's."""
        return self._confirmed.get(number, self._steps[number].estimate)

    def confirm(self, number: int) -> LoadFlow:
        if number not in self._confirmed and number not in self._unconfirmable:
            try:
                self._confirmed[number] = self.outcome(number + 1).load_flow
            except InputError:  # a controller's; the net may have been switched by now
                self._unconfirmable.add(number)
            vars(self).pop("findings", None)
        return self.after_step(number)

    def _confirm(self, numbers: list[int]) -> None:
        """Should pandapower differ from the engine at one of these steps, it solves them all."""
        self._trusts_engine = self._trusts_engine and all(
            self.confirm(number).agrees_with(self._steps[number].estimate) for number in numbers
        )
        if not self._trusts_engine and len(self._confirmed) < len(self._steps):
            for number in progress("checking each step", len(self._steps), range(len(self._steps))):
                self.confirm(number)

    @cached_property
    def findings(self) -> list[Finding]:
        """The reasons for care. Each power flow that confirms a further step renews them."""
        self._confirm(self.flagged[:MOST_FLAGGED])
        found: list[Finding] = []
        parallel: list[Finding] = []
        for number in range(len(self._steps)):
            hazards = *self._hazards(number, self.after_step(number)), *self._cautions(number)
            for kind, severity, clause in hazards:
                words = f"Step {number + 1} ", *clause, "."
                found.append(Finding(kind, severity, words, (number + 1,), clause))
        by_clause: dict[Words, tuple[int, ...]] = {}
        for step in range(1, len(self._steps) + 1):
            if clause := self._paralleling(step - 1):
                by_clause[clause] = (*by_clause.get(clause, ()), step)
        for clause, steps in by_clause.items():
            words = f"{steps_in_words(steps)} ", *clause, "."
            if not (parallel or self._grid.fault_levels):
                words += (" Supplies in parallel raise the fault level, which was not checked.",)
            parallel.append(Finding("parallel_supplies", WARNING, words, steps, clause))
        return parallel + found

    def confirm_the_worst(self) -> None:
        """Have pandapower solve all steps of a short plan, or else the worst and a sample."""
        count = len(self._steps)
        self._confirm(self.flagged[:MOST_FLAGGED])
        if count <= (SHORT_BY_PHASE if self._grid.phases else SHORT):
            self._confirm([*range(count)])
        else:
            estimates = (step.estimate for step in self._steps)
            strain = np.array([[-one.min_vm_pu, one.max_loading_percent] for one in estimates])
            # Steps on other feeders leave an extreme as it is, so one step can often show both.
            is_worst = ~(strain < np.nan_to_num(strain, nan=np.inf).max(axis=0) - 1e-7)
            preference = is_worst.sum(axis=1) + 2 * (np.arange(count) == count - 1)
            worst = (is_worst * preference[:, None]).argmax(axis=0).tolist()
            self._confirm([*worst, *range(SAMPLED // 2, count, max(SAMPLED, count // 10))])

    @cached_property
    def locations(self) -> list[Location]:
        ends = self._switching.initial_states, self._end.states
        supplies = [Supply(self._grid.nodes, self._grid.branches, states) for states in ends]
        return [location(self._grid, device, supplies) for device in self.devices]

    def table(self, warnings: list[list[Words]]) -> pd.DataFrame:
        grid, switching, rows = self._grid, self._switching, []
        customers = customers_by_node(grid)
        for number, (step, clauses) in enumerate(zip(self._steps, warnings, strict=True)):
            table, row = switching.table[step.device], switching.row[step.device]
            found = self.after_step(number)
            rows.append(
                (
                    *(table, grid.net[table].index[row], "close" if step.closes else "open"),
                    grid.names(table)[row],
                    *(found.loss_mw, found.min_vm_pu, found.max_loading_percent),
                    "; ".join(map(as_text, clauses)),
                    *(step.interrupted_mw, found.highest("violation")),
                    self.locations[number].as_text(grid),
                    number in self._confirmed,
                    self.times_h[number],
                    customers[step.unsupplied].sum(),
                    found.highest("max_ikss_ka"),
                )
            )
        steps = pd.RangeIndex(1, len(rows) + 1, name="step")
        return pd.DataFrame(rows, steps, list(COLUMNS)).astype(COLUMNS)

    def _hazards(self, number: int, found: LoadFlow) -> Iterator[tuple[str, str, Words]]:
        """Yield the kind, the severity and the words of each reason for care at this step."""
        step = self._steps[number]
        if step.cut_off_mw > WATT:
            amount = f"{'up to ' if len(self.cases) > 1 else ''}{step.cut_off_mw:.4g} MW"
            yield "interruption", WARNING, (f"interrupts {amount}{self._why_interrupted(number)}",)
        if step.live_disconnector and not self._switching.breaks_current[step.device]:
            what = (
                f"{'closes' if step.closes else 'opens'} a disconnector that no switch of the net"
            )
            yield "live_disconnector", WARNING, (f"{what} makes dead: trip its supply first",)
        if number in self._unconfirmable:
            yield (
                "not_confirmed",
                WARNING,
                ("could not be confirmed, as a controller raised an error",),
            )
        if step.energises:
            yield "energises_dead", WARNING, ("energises ", step.energises, ", dead at the start")
        if self.collapses(found):
            when = self.cases.when(found.worst_case("loss_mw"))
            yield "step_limit", CRITICAL, (f"leaves the net without a power flow{when}",)
        if breaches := self.temporary_violations(found):
            more = f", and {len(breaches) - 1} more" if len(breaches) > 1 else ""
            has_start = self._ends[0].converged
            how = "that the start and the end hold" if has_start else "that the end holds"
            if breaches[0].key in self._lasting:
                how = f"further than the {'start or the ' if has_start else ''}end does"
            worst = in_its_case(breaches[0], self.cases)
            yield "step_limit", CRITICAL, (f"breaks a limit {how} (", *worst, f"{more})")

    def _cautions(self, number: int) -> Iterator[tuple[str, str, Words]]:
        """Yield the reasons for care that no other order of the steps would avoid."""
        step, switching = self._steps[number], self._switching
        if step.given_up_mw > WATT:
            amount = f"{'up to ' if len(self.cases) > 1 else ''}{step.given_up_mw:.4g} MW"
            yield "interruption", WARNING, (f"cuts off {amount}, which stays without supply",)
        if step.live_disconnector and switching.breaks_current[step.device]:
            what = f"{'makes' if step.closes else 'breaks'} current with a disconnector"
            why = "The net releases it for switching, so no breaker is opened to make it dead"
            yield "live_disconnector", WARNING, (f"{what}. {why}",)
        has_tripped = self._fault and step.device in self._fault.left_tripped
        if switching.lock[step.device] == Lock.BY_USER and not has_tripped:
            what = 'operates a switch whose "switchable" is False, as the isolation needs it'
            yield "locked_switch", WARNING, (f"{what}. Make sure that it can be operated",)

    def collapses(self, found: LoadFlow) -> bool:
        return not found.converged and all(end.converged for end in self._ends)

    def temporary_violations(self, found: LoadFlow) -> list[Breach]:
        """List the limits broken further than at the start and at the end, new ones first."""
        start, end = ({one.key for one in found.worse_than(end)} for end in self._ends)
        passing = [one for one in found.worst_breaches if one.key in start and one.key in end]
        return sorted(passing, key=lambda one: one.key in self._lasting)

    def _why_interrupted(self, number: int) -> str:
        opening = takewhile(lambda step: not step.closes, self._steps[number:])
        if not all(self._switching.breaks_current[step.device] for step in opening):
            return ", so that a disconnector opens dead"
        if closing := next((step for step in self._steps[number:] if step.closes), None):
            if not self._switching.breaks_current[closing.device]:
                return ", so that a disconnector closes dead"
            supply, branch = self._supply(number), self._switching.branch[[closing.device]]
            if apart := supply.phase_shift_across(branch)[0]:
                return f" to open first, as the two phase shifts differ by {apart:g} degrees"
            if supply.fuses_set_points(branch)[0]:
                return " to open first, as the two voltage set points differ"
            if (levels := self._grid.fault_levels) and levels.overstresses(supply.states, branch)[
                0
            ]:
                return " to open first, as closing first would pass a short-circuit rating"
        return ""

    def _paralleling(self, number: int) -> Words:
        """Name the two slacks, or else the two transformers, that a step puts in parallel."""
        step, grid, branches = self._steps[number], self._grid, self._grid.branches
        branch = self._switching.branch[step.device]
        has_several = max(grid.nodes.slack.sum(), branches.changes_level.sum()) > 1
        if not (has_several and step.closes and step.states[branch] == CLOSED):
            return ()
        supply, ends = self._supply(number), branches.ends[branch]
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

    def _supply(self, steps_made: int) -> Supply:
        states = (
            self._steps[steps_made - 1].states
            if steps_made
            else self._switching.states(self._start)
        )
        return Supply(self._grid.nodes, self._grid.branches, states)
