"""In what order should the control room switch, and what will it see after each step?"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from forward_pp import settings
from forward_pp._errors import InputError
from forward_pp._words import Elements, Words, as_text
from forward_pp.adapter.failures import customers_by_node, switching_times_h
from forward_pp.adapter.limits import Breach, LoadFlow
from forward_pp.adapter.tables import numbers
from forward_pp.explain.findings import Finding
from forward_pp.explain.location import Location, location
from forward_pp.explain.steps import hazards, on_steps
from forward_pp.flow.problem import Floats, Ints, Mask, distinct
from forward_pp.model.isolation import (
    apart_from,
    carries_voltage,
    energised,
    switched_off,
    switched_off_buses,
    with_disconnectors_dead,
)
from forward_pp.model.sequencing import (
    idle_disconnectors,
    in_transformer_order,
    switches_load,
    with_breakers_open,
    with_shortest_interruption,
)
from forward_pp.model.supply import Supply
from forward_pp.model.switching import States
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
SLIGHT = 1e-3  # in p.u. or of a rating: a broken limit that gets worse by less is no alarm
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


class Step(NamedTuple):
    device: int
    closes: bool
    states: States
    live_disconnector: bool
    unsupplied: Mask  # the nodes that had supply before any fault, and have none after this step
    feeds_fault: bool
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
        self.task, self.grid, self._switching = task, task.grid, task.grid.switching
        self._end, self._trusts_engine, self._outage = end, trusts_engine, outage
        self.fault = outage if outage and not outage.planned else None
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
        self.ends = start, end.load_flow
        self.unconfirmable: set[int] = set()
        self.lasting = {breach.key for one in self.ends for breach in one.breaches}
        task.in_every_case(self._arrange, lambda _: map(self._cases_at_fault, self.flagged))
        self._confirmed = {len(self.steps) - 1: (outage.pick_up if outage else end).load_flow}

    def _arrange(self, critical: Ints) -> None:
        """Order the steps quickly, and once more with care if any of them then needs some."""
        if not self.cases.are_few:
            critical = np.union1d(critical, [*map(self._end.estimate.worst_case, EXTREMES)])
        for compared in (settings.FEW_TRANSFERS, settings.TRANSFERS_COMPARED):
            self.devices, self._latest_h = self._ordered(critical, compared)
            self.steps = self._walk()
            self.flagged = [  # the steps that need care, by the engine
                at for at, step in enumerate(self.steps) if any(hazards(self, at, step.estimate))
            ]
            if not self.flagged:
                break

    def _cases_at_fault(self, number: int) -> set[int]:
        estimate = self.steps[number].estimate
        if self.collapses(estimate):
            return {estimate.worst_case("violation")}
        return {breach.case for breach in self.temporary_violations(estimate)[:1]}

    def _ordered(self, critical: Ints, compared: int) -> tuple[list[int], list[float]]:
        """Return the devices, and the time by which each one's stage is over.

        After a fault the plan isolates first. For planned work it closes first.
        """
        grid, start, final = self.grid, self._start, self._end.closed
        devices: list[int] = []
        latest_h: list[float] = []
        if self.fault:
            for isolating, reclosing, between, end, within_h in self.fault.legs:
                devices += [*in_transformer_order(grid, np.ones_like(start), isolating), *reclosing]
                devices += self._transfers(between, end, critical, compared)
                latest_h += [within_h] * (len(devices) - len(latest_h))
            return devices, latest_h
        if self._outage:
            devices = self._transfers(start, final, critical, compared)
            devices = with_disconnectors_dead(grid, devices, self._outage.outage)
            devices = in_transformer_order(grid, start, devices)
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
        closed, is_open = self._start, self.fault.left_tripped if self.fault else []
        for device in self.devices:
            closed = closed if device in is_open else self._switching.operated(closed, [device])
            yield device, closed

    def _transfers(self, start: Mask, final: Mask, critical: Ints, compared: int) -> list[int]:
        """No step is to break a limit further than the net as given, this start or the end does."""
        grid = self.grid
        if len(changing := np.flatnonzero(final != start)) < 2:
            return changing.tolist()
        switching, target = grid.switching.between(start, final), grid.switching.states(final)
        injections = self.cases.injections(critical)
        topology = grid.topology(injections, switching)
        ends = grid.switching.initial_states, switching.initial_states, target
        for states in distinct(ends):
            grid = grid.with_limits_relaxed_to(grid.engine(states, injections).readings, states)
        engine_with, devices = partial(grid.engine, switching.initial_states, injections), []
        closed = start.copy()
        for transfer in order_transfers(
            topology, engine_with, target, grid.load_mw, compared, grid.fault_levels
        ):
            own = changing[np.isin(switching.branch[changing], transfer.branches)]
            if transfer.opens_first:
                devices += with_shortest_interruption(grid, closed, own)
            else:
                devices += own[np.argsort(~final[own], kind="stable")].tolist()
            closed[own] = final[own]
        return in_transformer_order(grid, start, switching.distinct(devices))

    def _walk(self) -> list[Step]:
        if not self.devices:
            return []
        grid, switching, outage = self.grid, self._switching, self._outage
        before, states, dead = self._start, switching.states(self._start), switched_off(grid)
        supplied, dead_buses = grid.supplied(states), switched_off_buses(grid)
        at_start = outage.restorer.supplied if outage else supplied
        # That the outage itself cuts these nodes off is no fault of a step.
        excused = ~grid.supplied(self._end.states)
        if outage:
            excused = ~(outage.supplied if outage.planned else outage.all_stages[0].unaffected)
        steps, without_supply = [], []
        for number, (device, closed) in enumerate(self._positions()):
            live = switching.is_disconnector[device] and switches_load(grid, before, device)
            if outage and not switching.breaks_current[device]:  # it may carry a fault's current
                live = live or carries_voltage(grid, states, supplied, device)
            before, states = closed, switching.states(closed)
            had_supply, supplied = supplied, grid.supplied(states)
            is_excused = excused & (not self.fault or number < self.isolating_steps)
            lost, unsupplied = had_supply & ~supplied, at_start & ~supplied
            woken = dead & energised(grid, states, supplied)
            buses = apart_from(grid, dead_buses & supplied, woken, states)
            named = grid.branches_and_buses(woken, buses)
            dead, dead_buses = dead & ~woken, dead_buses & ~supplied
            feeds = self._feeds_fault(number, states, supplied)
            steps.append((device, bool(closed[device]), states, live, unsupplied, feeds, named))
            without_supply += [unsupplied, lost & ~is_excused, lost & is_excused & (not self.fault)]
        load_mw, among = np.zeros(len(without_supply)), np.array(without_supply)
        if (some := among.any(axis=1)).any():
            load_mw[some] = self.cases.most_load_mw(among[some])
        estimates = simulate(grid, self.cases, [step[2] for step in steps])
        parts = zip(steps, estimates, load_mw.reshape(-1, 3).tolist(), strict=True)
        return [Step(*step, estimate, *loads) for step, estimate, loads in parts]

    def _feeds_fault(self, number: int, states: States, supplied: Mask) -> bool:
        """No plan is meant to. This is a last check on all that has ordered the steps."""
        if not self.fault or number + 1 < self.isolating_steps:
            return False
        branches, nodes = self.fault.outage
        is_fed = energised(self.grid, states, supplied)[branches].any()
        return bool(is_fed or (supplied & ~self.grid.nodes.slack)[nodes].any())

    @property
    def isolating_steps(self) -> int:
        """How many steps it takes until a fault is first isolated."""
        return len(self.fault.legs[0].isolating) if self.fault else 0

    @cached_property
    def times_h(self) -> Floats:
        """How long after the start each step can be made, if all crews set out at once."""
        times_h = np.minimum(switching_times_h(self.grid)[self.devices], self._latest_h)
        times_h[np.isin(self.devices, self.fault.left_tripped if self.fault else [])] = 0.0
        return np.maximum.accumulate(times_h)

    @property
    def cut_off_mw(self) -> float:
        return sum(step.cut_off_mw for step in self.steps)

    def outcome(self, steps_made: int) -> Outcome:
        closed = self._start
        if steps_made:
            _, closed = next(islice(self._positions(), steps_made - 1, None))
        estimate = self.steps[steps_made - 1].estimate if steps_made else None
        at_fault = self._cases_at_fault(steps_made - 1) if steps_made else ()
        return Outcome(self.grid, self.cases, closed, also=at_fault, estimate=estimate)

    def after_step(self, number: int) -> LoadFlow:
        """Return pandapower's results if it has solved that step, and otherwise the engine's."""
        return self._confirmed.get(number, self.steps[number].estimate)

    def confirm(self, number: int) -> LoadFlow:
        if number not in self._confirmed and number not in self.unconfirmable:
            try:
                self._confirmed[number] = self.outcome(number + 1).load_flow
            except InputError:  # a controller's; the net may have been switched by now
                self.unconfirmable.add(number)
            vars(self).pop("findings", None)
        return self.after_step(number)

    def _confirm(self, numbers: list[int]) -> None:
        """Should pandapower differ from the engine at one of these steps, it solves them all."""
        self._trusts_engine = self._trusts_engine and all(
            self.confirm(number).agrees_with(self.steps[number].estimate) for number in numbers
        )
        if not self._trusts_engine and len(self._confirmed) < len(self.steps):
            for number in progress("checking each step", len(self.steps), range(len(self.steps))):
                self.confirm(number)

    @cached_property
    def findings(self) -> list[Finding]:
        """The reasons for care. Each power flow that confirms a further step renews them."""
        self._confirm(self.flagged[:MOST_FLAGGED])
        return on_steps(self)

    def confirm_the_worst(self) -> None:
        """Have pandapower solve all steps of a short plan, or else the worst and a sample."""
        count = len(self.steps)
        self._confirm(self.flagged[:MOST_FLAGGED])
        if count <= (SHORT_BY_PHASE if self.grid.phases else SHORT):
            self._confirm([*range(count)])
        else:
            estimates = (step.estimate for step in self.steps)
            strain = np.array([[-one.min_vm_pu, one.max_loading_percent] for one in estimates])
            # Steps on other feeders leave an extreme as it is, so one step can often show both.
            is_worst = ~(strain < np.nan_to_num(strain, nan=np.inf).max(axis=0) - 1e-7)
            preference = is_worst.sum(axis=1) + 2 * (np.arange(count) == count - 1)
            worst = (is_worst * preference[:, None]).argmax(axis=0).tolist()
            self._confirm([*worst, *range(SAMPLED // 2, count, max(SAMPLED, count // 10))])

    @cached_property
    def locations(self) -> list[Location]:
        ends = self._switching.initial_states, self._end.states
        supplies = [Supply(self.grid.nodes, self.grid.branches, states) for states in ends]
        supplies[:1] = self._outage.normal_supplies if self._outage else supplies[:1]
        return [location(self.grid, device, supplies) for device in self.devices]

    def table(self, warnings: list[list[Words]]) -> pd.DataFrame:
        grid, switching, rows = self.grid, self._switching, []
        customers = customers_by_node(grid)
        for number, (step, clauses) in enumerate(zip(self.steps, warnings, strict=True)):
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

    def collapses(self, found: LoadFlow) -> bool:
        return not found.converged and all(end.converged for end in self.ends)

    def temporary_violations(self, found: LoadFlow) -> list[Breach]:
        """List the limits broken further than at the start and at the end, new ones first."""
        return sorted(found.worse_than_all(self.ends), key=lambda one: one.key in self.lasting)

    def worsens_only_slightly(self, found: LoadFlow) -> bool:
        """Switching on one feeder moves the voltages on all the others a little."""
        start, end = (
            {one.key for one in found.worse_than(end) if one.excess > SLIGHT} for end in self.ends
        )
        return all(
            one.key in self.lasting and one.key not in start & end
            for one in self.temporary_violations(found)
        )

    def supply(self, steps_made: int) -> Supply:
        states = (
            self.steps[steps_made - 1].states if steps_made else self._switching.states(self._start)
        )
        return Supply(self.grid.nodes, self.grid.branches, states)
