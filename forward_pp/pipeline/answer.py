"""What a study has found: a configuration, its plan, and all that there is to say about them."""

import math
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import DivergenceError, InputError, raise_all
from forward_pp._words import Elements, Words
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.controllers import active
from forward_pp.adapter.copies import private_copy, working_copy
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Breach
from forward_pp.adapter.powers import curtailing, curtailment_table
from forward_pp.adapter.runpp import PowerFlow, SolvedNet
from forward_pp.adapter.states import (
    STATE_COLUMN,
    changed_columns,
    locked,
    locking,
    mismatches,
    operated,
    write_back,
)
from forward_pp.adapter.tables import Columns
from forward_pp.adapter.three_phase import three_phase_errors
from forward_pp.explain import notes, outage
from forward_pp.explain.dispatch import Dispatch, on_dispatch
from forward_pp.explain.fault_levels import on_fault_levels
from forward_pp.explain.findings import (
    CRITICAL,
    Finding,
    not_checked,
    note,
    on_supply_and_limits,
)
from forward_pp.explain.location import point_table
from forward_pp.explain.proof import on_proof, why_no_bound
from forward_pp.explain.side_effects import side_effects
from forward_pp.explain.unchecked import unchecked, unchecked_over_time
from forward_pp.flow import tree
from forward_pp.flow.problem import Mask
from forward_pp.flow.proofs.bound import lower_bound
from forward_pp.model.network import Injections
from forward_pp.model.switching import States
from forward_pp.model.topology import Topology
from forward_pp.pipeline.plan import Plan
from forward_pp.pipeline.replay import on_carried_taps, on_dispatch_timing
from forward_pp.pipeline.task import Task
from forward_pp.pipeline.verify import Outcome
from forward_pp.search.optimise import SearchRecord
from forward_pp.search.proof.prover import GAP, Certificate, lossless_bound

if TYPE_CHECKING:
    from forward_pp.pipeline.restoration import Restoration

NO_LOSS_MW = 1e-12  # what rounding leaves of the loss of a net without load


class Search(NamedTuple):
    """How a reconfiguration was found."""

    record: SearchRecord
    topology: Topology
    injections: Injections
    certificate: Certificate | None = None  # None in a study that proves nothing


@dataclass(frozen=True, eq=False)
class Answer:
    """Every study ends in one of these. Its parts are those that the kind of study has."""

    task: Task
    after: Outcome
    mismatch: Finding | None  # why pandapower had to choose among the candidates, if it had to
    search: Search | None = None
    restoration: "Restoration | None" = None
    dispatch: Dispatch | None = None

    @property
    def grid(self) -> Grid:
        return self.task.grid

    @property
    def before(self) -> Outcome:
        return self.task.before

    @property
    def operations(self) -> int:
        """The steps that count towards a budget, which reclosing a tripped breaker does not."""
        if self.restoration and not self.restoration.planned:
            return self.restoration.operations
        if self.search:  # it operates each device once, so the plan need not be worked out
            return int((self.after.closed != self.before.closed).sum())
        return len(self.plan.devices)

    @property
    def steps(self) -> int:
        return self.operations if self.search else len(self.plan.devices)

    @cached_property
    def isolation_points(self) -> pd.DataFrame:
        found = self.restoration
        points, supplies = (found.points.tolist(), found.normal_supplies) if found else ([], [])
        return point_table(self.grid, points, supplies, self.task.locks)

    @cached_property
    def supplied(self) -> Mask:
        return (
            self.restoration.supplied if self.restoration else self.grid.supplied(self.after.states)
        )

    @cached_property
    def unserved(self) -> pd.DataFrame:
        return self.grid.unserved(self.supplied)

    @property
    def unserved_mw(self) -> float:
        return float(self.unserved["load_mw"].sum())

    @property
    def violations(self) -> pd.DataFrame:
        cases, found = self.task.cases, self.after.load_flow
        table = pd.DataFrame(found.breaches, columns=list(Breach._fields))
        table = table[table["case"].isin(self.after.solved)]
        labels = cases.labels[table.pop("case").to_numpy(int)].tolist()
        table = table if found.by_phase else table.drop(columns="phase")
        table = table.assign(step=labels) if cases.series else table
        dtypes = {"element_index": int, "allowed": float, "value": float, "excess": float}
        return table.astype(dtypes).reset_index(drop=True)

    @property
    def curtailed(self) -> pd.DataFrame:
        if self.dispatch:
            return self.dispatch.curtailed
        switching = self.restoration.curtailed_while_switching if self.restoration else {}
        powers = self.task.cases.reported
        return curtailment_table(self.grid.net, powers, self.after.cases.curtailment, switching)

    @property
    def objective_values(self) -> tuple[float, float]:
        """The objective's sum before and after."""
        total, metrics = self.task.objective.total, self.task.metrics
        return float(total(metrics(self.before), 0)), float(
            total(metrics(self.after), self.operations)
        )

    @property
    def checked_cases(self) -> list[Hashable]:
        cases = self.task.cases
        return cases.labels[[*self.after.solved]].tolist() if cases.series else []

    def model_cost_mw(self, states: States) -> float:
        """Return the cost in the lossless model, which an outage does not use."""
        if not self.search:
            return math.nan
        topology = self.search.topology
        return tree.cost(topology.problem, topology.closed(states)) * self.grid.net.sn_mva

    @cached_property
    def model_bound_mw(self) -> float:
        if not self.search:
            return math.nan
        topology, options, states = self.search.topology, self.task.options, self.after.states
        bound = lower_bound(topology.problem) if topology.problem.edges else 0.0
        if options.method == "exact" and not topology.is_dense:
            proved = lossless_bound(topology, topology.closed(states), options.max_operations)
            bound = max(bound, proved)
        return min(float(bound * self.grid.net.sn_mva), self.model_cost_mw(states))

    @cached_property
    def loss_bound_mw(self) -> float:
        if not (self.search and self.search.certificate) or why_no_bound(self):
            return math.nan
        bound_mw = float(self.search.certificate.bound * self.grid.net.sn_mva)
        return min(bound_mw, self.after.load_flow.loss_mw)

    @property
    def optimality_gap(self) -> float:
        bound, loss = self.loss_bound_mw, self.after.load_flow.loss_mw
        return 0.0 if loss - bound <= NO_LOSS_MW else 1 - bound / (loss or math.nan)

    @property
    def proved_optimal(self) -> bool:
        return self.optimality_gap <= GAP

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.task, self.after, not self.mismatch, self.restoration, self.dispatch)

    @cached_property
    def remarks(self) -> list[Finding]:
        """The findings that need no plan. A row of a table has only these."""
        found: list[Finding] = []
        if self.dispatch and self.search:
            found += on_dispatch(self.dispatch, not self.search.topology.least_operations)
        found += outage.on_outage(self.restoration) if self.restoration else ()
        found += notes.on_reconfiguration(self, self.search.topology) if self.search else ()
        found += () if self.search or self.restoration else notes.on_target(self)
        found += filter(None, [self.mismatch])
        if self.task.confirms:
            found += self._on_the_power_flows()
        else:
            found += [*(self.task.unconfirmed_findings or ()), *self._on_other_limits()]
        return [*found, *notes.on_search(self), *(on_proof(self) if self.search else ())]

    def _on_the_power_flows(self) -> Iterator[Finding]:
        grid, cases, solved = self.grid, self.task.cases, [*self.after.solved.values()]
        yield from notes.on_power_flow(grid, solved)
        if not self.after.load_flow.converged:
            yield Finding(
                "no_power_flow", CRITICAL, (f"{grid.power_flow.solver} does not converge.",)
            )
            return
        yield from unchecked(grid, [one.net for one in solved])
        yield from unchecked_over_time(cases, all_solved=len(solved) == len(cases))
        yield from self._on_other_limits()
        if self.mismatch and (others := len(cases) - len(solved)):
            words = f"the {others} load cases that {grid.power_flow.solver} did not solve"
            yield not_checked("not_confirmed", words)

    def _on_other_limits(self) -> Iterator[Finding]:
        yield from outage.on_emergency_limits(self.task, self.after)
        yield from on_fault_levels(self.after)

    @cached_property
    def _findings_beside_the_plan(self) -> list[Finding]:
        found: list[Finding] = []
        if self.restoration and not self.restoration.planned:
            found += outage.on_reclosing(self.restoration, self.plan.isolating_steps)
            found += outage.on_waiting(self.restoration, self.plan)
            found += outage.on_points_of_isolation(self.restoration)
        if not self.after.at_own_powers.load_flow.converged:
            lead = "With the load and generation now in the net, which the profiles replace"
            found.append(
                note("own_powers", f"{lead}, {self.grid.power_flow.solver} does not converge.")
            )
        if self.dispatch and self.dispatch.changes_set_points:
            found += on_dispatch_timing(self.plan)
        return [*found, *self._on_carried_taps, *side_effects(self)]

    @cached_property
    def _on_carried_taps(self) -> list[Finding]:
        return [*on_carried_taps(self.plan, self.after)]

    @cached_property
    def warnings(self) -> list[list[Words]]:
        """For each step of the plan, what the findings say of it."""
        self.plan.confirm_the_worst()
        by_step: list[list[Words]] = [[] for _ in self.plan.devices]
        for finding in (*self.plan.findings, *self._on_carried_taps):
            for step in finding.steps:
                by_step[step - 1].append(finding.clause)
        return by_step

    @cached_property
    def plan_table(self) -> pd.DataFrame:
        return self.plan.table(self.warnings)

    @property
    def findings(self) -> list[Finding]:
        """All of them. Those on the plan change if pandapower is asked to confirm more steps."""
        on_the_end = *on_supply_and_limits(self), *self.remarks
        return [*on_the_end, *self.plan.findings, *self._findings_beside_the_plan]

    def write_to(self, net: pandapowerNet) -> None:
        """Write the answer to the very net that was studied, whose power flow is known."""
        solved, switched = self.after.at_own_powers, self.grid.columns(self.after.closed)
        if self.dispatch:
            solved = solved._replace(net=self.dispatch.optimum.solved)
        self._write(net, self.grid.inputs, self.grid.power_flow, solved, switched)

    def apply_to(self, net: pandapowerNet) -> None:
        """Write the answer to a net with the same branches and switches, and solve that."""
        raise_all(net_errors(net))
        raise_all(mismatches(net, studied := self.grid.inputs))
        run_control, three_phase = self.grid.power_flow
        raise_all([*three_phase_errors(net)] if three_phase else [])
        changed, switched = self.grid.columns(self.after.closed), {}
        for table, column in filter(lambda key: len(net[key[0]]), STATE_COLUMN.items()):
            states = changed.get((table, column), studied[table][column].to_numpy(bool))
            switched[table, column] = states[studied[table].index.get_indexer(net[table].index)]
        self._respect_locks(operated(net, switched) & locked(net))
        power_flow = PowerFlow(run_control and bool(active(net)), three_phase)
        inputs = private_copy(net, power_flow.run_control)
        curtailed = curtailing(inputs, self.after.cases.curtailment)
        solved = power_flow.solve(inputs, {**switched, **curtailed})
        # Profiles replace the net's own powers, which need not have a power flow.
        if not (solved.load_flow.converged or self.task.cases.series):
            raise DivergenceError(
                f"{power_flow.solver} does not converge on this net in that configuration"
            )
        self._write(net, inputs, power_flow, solved, switched)

    def _respect_locks(self, in_the_way: set[tuple[str, int]]) -> None:
        """Only an outage's own openings override a lock without a word."""
        grid, found = self.grid, self.restoration
        isolating = (*found.points, *found.breakers) if found else ()
        opened = grid.devices_named(at for at in isolating if not self.after.closed[at])
        in_the_way = in_the_way - {*opened.members}
        if new := grid.in_full(Elements(tuple(sorted(in_the_way - locked(grid.inputs))))):
            raise InputError(
                f'this result would operate {new}, where "switchable" has been set to False since '
                "the study. Run the study again, or release the lock once no work needs it"
            )
        if old := grid.in_full(Elements(tuple(sorted(in_the_way)))):
            words = f'This result operates {old}, although "switchable" is False there.'
            warnings.warn(words, stacklevel=4)

    def _write(
        self,
        net: pandapowerNet,
        inputs: pandapowerNet,
        power_flow: PowerFlow,
        solved: SolvedNet,
        switched: Columns,
    ) -> None:
        if power_flow.run_control:  # what the controllers have set is written too
            start = working_copy(inputs, curtailing(inputs, self.after.cases.curtailment))
            switched = {**changed_columns(start, solved.net), **switched}
        if self.task.locks:
            switched = {**switched, **locking(net, self.isolation_points)}
        inside = self.grid.bus_elements(self.restoration.inside).members if self.restoration else ()
        write_back(net, solved.net, switched, self.faulted_lines, (index for _, index in inside))

    @property
    def faulted_lines(self) -> tuple[int, ...]:
        """The lines that an outage has left out of service, and that could be taken for ties."""
        return self.restoration.lines_taken_out if self.restoration else ()
