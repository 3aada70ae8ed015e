"""What a study has found. Each kind of study adds what only it knows."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import DivergenceError, raise_all
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import Columns, runs_control, working_copy
from forward_pp.adapter.failures import assumptions
from forward_pp.adapter.generators import Shares, curtailment, held_back, shares_by_element
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Breach, CriticalBus, LoadFlow, critical_bus, is_three_phase
from forward_pp.adapter.runpp import SolvedNet, solve_net
from forward_pp.adapter.states import STATE_COLUMN, changed_columns, mismatches, write_back
from forward_pp.adapter.tables import numbers
from forward_pp.adapter.three_phase.checks import three_phase_errors
from forward_pp.answers.aims import all_figures
from forward_pp.answers.carried_taps import CarriedTaps, carry_taps
from forward_pp.answers.dispatch_timing import harm_of_dispatching_first
from forward_pp.answers.feeders import feeder_table
from forward_pp.answers.notes import on_power_flow, on_search, on_switching_times
from forward_pp.answers.outage import OutageSolver, Outcome
from forward_pp.answers.outage_notes import lines_taken_out
from forward_pp.answers.outage_plan import outage_plan
from forward_pp.answers.passed_over import passed_over
from forward_pp.answers.plan import Plan
from forward_pp.answers.reclosing import Reclosing, reclosing
from forward_pp.answers.sequence import in_order
from forward_pp.answers.side_effects import most_of_the_gain, rises
from forward_pp.answers.unchecked import unchecked
from forward_pp.flow import tree
from forward_pp.flow.problem import Floats, Mask
from forward_pp.flow.proofs.bound import lower_bound
from forward_pp.flow.proofs.exact import GAP
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.search.aim import Aim
from forward_pp.search.objective import Objective
from forward_pp.search.optimise import SearchRecord


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    grid: Grid
    closed: Mask  # every device's final position
    solved: SolvedNet  # in those positions
    own_notes: list[str]
    caveat: str  # why `runpp` had to choose among the candidates; empty if it did not

    @property
    def before(self) -> LoadFlow:
        return self.grid.base_case.load_flow

    @property
    def after(self) -> LoadFlow:
        return self.solved.load_flow

    @property
    def violations(self) -> pd.DataFrame:
        table = pd.DataFrame(self.after.breaches, columns=list(Breach._fields))
        table = table if self.after.by_phase else table.drop(columns="phase")
        return table.astype(
            {"element_index": int, "allowed": float, "value": float, "excess": float}
        )

    @property
    def critical_bus(self) -> CriticalBus | None:
        return critical_bus(self.solved.net)

    @cached_property
    def states(self) -> States:
        return self.grid.switching.states(self.closed)

    @property
    def unserved(self) -> pd.DataFrame:
        return self.grid.unserved(self.grid.supplied(self.states))

    @cached_property
    def unserved_mw(self) -> float:
        return float(self.unserved["load_mw"].sum())

    @property
    def operations(self) -> int:
        return int((self.closed != self.grid.switching.closed).sum())

    @cached_property
    def plan(self) -> Plan:
        ordered = partial(in_order, self.grid, self.grid.switching.closed, self.closed)
        return Plan(self.grid, ordered, self.solved.load_flow, not self.caveat, start=self._start)

    @property
    def _start(self) -> LoadFlow:
        """What the plan's steps must be no worse than."""
        return self.grid.base_case.load_flow

    @property
    def held_back(self) -> Shares:
        return {}

    @property
    def curtailed(self) -> pd.DataFrame:
        return curtailment(self.grid.net, {}, {})

    @property
    def faulted_lines(self) -> tuple[int, ...]:
        """Those that are out of service now, and could be taken for ties."""
        return ()

    @property
    def unchecked(self) -> tuple[str, ...]:
        return tuple(unchecked(self.solved.net))

    @property
    def notes(self) -> list[str]:
        """All but those on the plan, which takes time to work out."""
        general = self.caveat, *on_power_flow(self.grid, self.solved)
        return [*self.own_notes, *filter(None, general)]

    @cached_property
    def side_effects(self) -> list[str]:
        """For the summary."""
        return []

    @property
    def feeders(self) -> pd.DataFrame:
        return feeder_table(self.grid, self.closed, self.solved)

    @property
    def plan_notes(self) -> list[str]:
        """What the plan counts on, beside its steps."""
        return []

    @property
    def alerts(self) -> list[str]:
        """What needs care in the plan."""
        return [*self.plan.alerts, *filter(None, [self.carried_taps.alert])]

    @cached_property
    def carried_taps(self) -> CarriedTaps:
        return carry_taps(
            self.grid, self.plan, self.solved, held_back(self.grid.inputs, self.held_back)
        )

    def write_to(self, net: pandapowerNet) -> None:
        """For the very net that was studied, whose power flow is known."""
        inputs = self.grid.inputs
        if self.held_back:
            inputs = working_copy(inputs, held_back(inputs, self.held_back))
        columns = {**changed_columns(inputs, self.solved.net), **self.grid.columns(self.closed)}
        write_back(net, self.solved.net, columns, self.faulted_lines)

    def apply_to(self, net: pandapowerNet) -> None:
        """For a net with the same branches and switches."""
        raise_all(net_errors(net))
        raise_all(mismatches(net, self.solved.net))
        columns = {
            (name, column): self.solved.net[name][column].loc[net[name].index].to_numpy(bool)
            for name, column in STATE_COLUMN.items()
            if len(net[name])
        }
        powers = held_back(net, self.held_back)
        if three_phase := is_three_phase(self.grid.inputs):
            raise_all([*three_phase_errors(net)])
        inputs = working_copy(
            net, {**columns, **powers}, runs_control(self.grid.inputs), three_phase
        )
        solved, load_flow = solve_net(inputs)
        # Profiles replace the net's own powers, which need not have a power flow.
        if not (load_flow.converged or isinstance(self, OverTime)):
            raise DivergenceError(
                f"{self.grid.solver} does not converge on this net in that configuration"
            )
        write_back(net, solved, {**changed_columns(inputs, solved), **columns}, self.faulted_lines)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconfiguration(Answer):
    topology: Topology
    search: SearchRecord
    objective: Objective
    injections: Injections  # under which it was searched

    @property
    def notes(self) -> list[str]:
        notes, grid = [*super().notes, *on_search(self.search)], self.grid
        if isinstance(self.objective, Aim) and (failures := self.objective.failures):
            notes += [*assumptions(grid, self.closed), *on_switching_times(grid, failures)]
        return notes

    @cached_property
    def side_effects(self) -> list[str]:
        if not self.operations:
            return []
        return [*rises(self.grid, self.closed, self.before, self.after), *self._shortcut()]

    @cached_property
    def aim_figures(self) -> list[Floats]:
        """Before and after; those that have no price may be 0."""
        ends = (self.grid.switching.initial_states, self.before), (self.states, self.after)
        return [all_figures(self.objective, states, one.metrics, [one]) for states, one in ends]

    @property
    def objective_values(self) -> tuple[float, float]:
        aim, (before, after) = self.objective, self.aim_figures
        if not isinstance(aim, Aim):
            return self.before.loss_mw, self.after.loss_mw
        return float(aim.total(before, 0)), float(aim.total(after, self.operations))

    def _shortcut(self) -> Iterable[str]:
        if self.caveat or not self.before.converged:
            return ()
        return most_of_the_gain(self.grid, self.closed, self.objective, self.injections)

    def model_cost_mw(self, states: States) -> float:
        return tree.cost(self.topology.problem, self.topology.closed(states)) * self.grid.net.sn_mva

    @cached_property
    def model_bound_mw(self) -> float:
        problem = self.topology.problem
        bound = self.search.proved_bound or (lower_bound(problem) if problem.edges else 0.0)
        return min(float(bound * self.grid.net.sn_mva), self.model_cost_mw(self.states))

    @property
    def proved_optimal(self) -> bool:
        by_scip = self.search.proved_bound is not None
        return by_scip and self.model_bound_mw >= self.model_cost_mw(self.states) * (1 - GAP)

    def loss_mw(self, states: States) -> float:
        return self.grid.runpp_at(states).load_flow.loss_mw


@dataclass(frozen=True, eq=False, kw_only=True)
class OverTime(Reconfiguration):
    """Its figures are the mean loss, and the extremes over the checked steps."""

    steps: int
    checked: list[Hashable]  # the labels of the steps that `runpp` solved
    metrics: tuple[LoadFlow, LoadFlow]  # before and after
    breach_steps: list[Hashable]  # the step of each of the breaches after
    steps_in_breach: int  # checked or not
    unchecked_at_steps: tuple[str, ...]
    critical_bus_at_steps: CriticalBus | None

    @property
    def critical_bus(self) -> CriticalBus | None:
        return self.critical_bus_at_steps

    @property
    def before(self) -> LoadFlow:
        return self.metrics[0]

    @property
    def after(self) -> LoadFlow:
        return self.metrics[1]

    @property
    def violations(self) -> pd.DataFrame:
        return super().violations.assign(step=self.breach_steps)

    @property
    def feeders(self) -> pd.DataFrame:
        return super().feeders.assign(powers="the net's own, not the profiles'")

    @property
    def unchecked(self) -> tuple[str, ...]:
        return self.unchecked_at_steps

    @property
    def alerts(self) -> list[str]:
        powers = "The plan's steps are checked at the net's own powers, not the profiles'."
        return [*super().alerts, *[powers] * bool(self.operations)]

    def loss_mw(self, states: States) -> float:
        return math.nan  # it would take a power flow for every step


@dataclass(frozen=True, eq=False, kw_only=True)
class Dispatch(Reconfiguration):
    cost: float
    set_points: Columns
    undispatched: pandapowerNet

    @property
    def alerts(self) -> list[str]:
        return [*filter(None, [self.harm_of_dispatching_first]), *super().alerts]

    @property
    def plan_notes(self) -> list[str]:
        is_first = self.operations and not self.harm_of_dispatching_first
        return ["Set the dispatch before the first step of the plan."] if is_first else []

    @cached_property
    def harm_of_dispatching_first(self) -> str:
        def after(steps: int) -> LoadFlow:
            return self._at_own_powers(self.plan.devices[:steps])

        return harm_of_dispatching_first(self.grid, self.plan, after)

    @property
    def _start(self) -> LoadFlow:
        found = self._at_own_powers([])
        return found if found.converged else self.before

    def _at_own_powers(self, devices: list[int]) -> LoadFlow:
        powers = {(name, of): numbers(self.undispatched[name], of) for name, of in self.set_points}
        switching = self.grid.switching
        return self.grid.runpp(switching.operated(switching.closed, devices), powers).load_flow

    def _shortcut(self) -> Iterable[str]:
        return ()  # it would take an OPF for each


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration(Answer):
    """After a fault, or for planned work."""

    solver: OutageSolver
    outcome: Outcome

    @property
    def unserved(self) -> pd.DataFrame:
        return self.grid.unserved(self.outcome.supplied)

    @property
    def unchecked(self) -> tuple[str, ...]:
        return *super().unchecked, *passed_over(self.grid.net, "outage")

    @property
    def operations(self) -> int:
        return len(self.plan.devices) if self.solver.planned else self.outcome.operations

    @cached_property
    def plan(self) -> Plan:
        return outage_plan(self.solver, self.outcome, not self.caveat)

    @cached_property
    def reclosing(self) -> Reclosing:
        return reclosing(self.solver, self.outcome)

    @property
    def plan_notes(self) -> list[str]:
        return [*filter(None, [self.reclosing.note])]

    @property
    def held_back(self) -> Shares:
        return shares_by_element(self.grid.net, self.solver.generators, self.outcome.shares)

    @property
    def curtailed(self) -> pd.DataFrame:
        outcome = self.outcome
        shares = np.where(outcome.tripped & (outcome.shares == 1), 1.0, outcome.pick_up_shares)
        switching = shares_by_element(self.grid.net, self.solver.generators, shares)
        return curtailment(self.grid.net, self.held_back, switching)

    @property
    def faulted_lines(self) -> tuple[int, ...]:
        return lines_taken_out(self.grid, self.outcome)
