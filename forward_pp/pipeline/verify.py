"""What a configuration does in every load case. This is the one place where pandapower confirms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from forward_pp._errors import ControlError, RefusalError
from forward_pp._words import abridged
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.fault_levels import confirmed_currents, with_fault_levels
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.limits import Limits, LoadFlow, measure
from forward_pp.adapter.load_cases import LoadCases
from forward_pp.adapter.powers import curtailing
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.adapter.tables import Columns
from forward_pp.engines.protocol import move_to
from forward_pp.explain.findings import Finding, warning
from forward_pp.flow.problem import Ints, Mask
from forward_pp.model.fault_levels import Currents
from forward_pp.model.network import Readings
from forward_pp.model.switching import States
from forward_pp.runtime.threads import on_threads, progress

EXTREMES = ("violation", "min_vm_pu", "max_vm_pu", "max_loading_percent")


def simulate(grid: Grid, cases: LoadCases, path: Sequence[States]) -> list[LoadFlow]:
    """Have the engine solve each of these configurations in turn, in every load case."""
    batches, guess = cases.batches(), None

    def solve(batch: Ints) -> list[LoadFlow]:
        engine, found = grid.engine(path[0], cases.injections(batch), guess=guess), []
        for states in path:
            move_to(engine, states)
            found.append(grid.judged(engine.readings, states, batch))
        return found

    if len(batches) == 1:
        return solve(batches[0])
    guess = grid.engine(path[0], cases.injections(cases.all[:1])).readings.voltage[0, 0]
    with progress("solving every load case", len(batches)) as bar:
        by_batch = on_threads(lambda batch: (solve(batch), bar.update())[0], batches)
    joined = map(LoadFlow.joined, zip(*by_batch, strict=True))
    return [replace(one, breaches=tuple(one.worst_breaches)) for one in joined]


class Outcome:
    """One configuration under a study's load cases. Each power flow is run when first needed.

    The engine solves every case. pandapower solves them all too if they are few, and otherwise the
    extreme ones and those given as `also`. Without `confirms`, the engine's results stand alone.
    """

    def __init__(
        self,
        grid: Grid,
        cases: LoadCases,
        closed: Mask,
        confirms: bool = True,
        also: Iterable[int] = (),
        estimate: LoadFlow | None = None,
        first_case: SolvedNet | None = None,
        readings: Readings | None = None,  # the engine's, in every load case
    ) -> None:
        self.grid, self.cases, self.closed, self.confirms = grid, cases, closed, confirms
        self.also, self._estimate, self._first_case = {*map(int, also)}, estimate, first_case
        self._readings = readings

    def confirmed(self) -> "Outcome":
        return Outcome(self.grid, self.cases, self.closed, True, self.also, self._estimate)

    @cached_property
    def states(self) -> States:
        return self.grid.switching.states(self.closed)

    @property
    def estimate(self) -> LoadFlow:
        """The engine's results."""
        self._estimate = self._estimate or simulate(self.grid, self.cases, [self.states])[0]
        return self._estimate

    @cached_property
    def solved(self) -> dict[int, SolvedNet]:
        """pandapower's power flows, by load case."""
        checked = self._deciding_cases if self.confirms else []
        known = {0: self._first_case and self._with_fault_levels(self._first_case, 0)}
        return {case: known.get(case) or self.solve(case) for case in checked}

    @property
    def _deciding_cases(self) -> list[int]:
        if self.cases.are_few:
            return self.cases.all.tolist()
        return sorted(self.also | {self.estimate.worst_case(one) for one in EXTREMES})

    def judged_by(self, limits: Limits) -> LoadFlow:
        """Hold the load cases that pandapower solves, or would solve, against other limits."""
        if self.confirms:
            return LoadFlow.joined([limits.judge(measure(one.net)) for one in self.solved.values()])
        grid, cases = self.grid, np.array(self._deciding_cases)
        readings = self._readings or grid.engine(self.states, self.cases.injections(cases)).readings
        return grid.judge(readings, cases, limits)

    @cached_property
    def load_flow(self) -> LoadFlow:
        """pandapower's results where it has solved a case, and the engine's elsewhere."""
        if not self.solved:
            return self.estimate
        confirmed = LoadFlow.joined([one.load_flow for one in self.solved.values()])
        if len(self.solved) == len(self.cases):
            return confirmed
        return self.estimate.replaced(np.array([*self.solved]), confirmed)

    @cached_property
    def provisional(self) -> "Outcome":
        """A stand-in that saves power flows where the net as given is only a yardstick.

        It has the engine's results, if they hold the limits and pandapower has borne them out in
        the first load case. Otherwise it is this outcome itself.
        """
        if len(self.cases) == 1 or not self._first_case or self.grid.other_controllers:
            return self
        by_engine = Outcome(self.grid, self.cases, self.closed, False, estimate=self.estimate)
        agrees = self.estimate.in_case(0).agrees_with(
            self._with_fault_levels(self._first_case, 0).load_flow
        )
        return by_engine if agrees and by_engine.holds_limits else self

    @property
    def holds_limits(self) -> bool:
        return self.load_flow.converged and not self.load_flow.breaches

    @cached_property
    def at_own_powers(self) -> SolvedNet:
        """The power flow of the net as it is stored, which is what gets written back and drawn."""
        return self.solve(None) if self.cases.series else self.solved[0]

    def solve(self, case: int | None, columns: Columns | None = None) -> SolvedNet:
        """Run pandapower in one case, or at the net's own powers, with any further columns."""
        grid, cases = self.grid, self.cases
        powers = {} if case is None else cases.columns(case)
        switched = grid.columns(self.closed)
        columns = {
            **switched,
            **powers,
            **curtailing(grid.inputs, cases.curtailment),
            **(columns or {}),
        }
        inputs = grid.inputs
        if cases.new_power:
            inputs, columns = working_copy(inputs, columns, grid.power_flow.run_control), {}
            cases.new_power.add_to(inputs)
        try:
            net, load_flow = grid.power_flow.solve(inputs, columns)
        except (RefusalError, ControlError):  # it took the net as given, so this state is at fault
            return SolvedNet(working_copy(inputs, columns), LoadFlow())
        breaches = tuple(breach._replace(case=case or 0) for breach in load_flow.breaches)
        return self._with_fault_levels(
            SolvedNet(net, replace(load_flow, breaches=breaches)), case or 0
        )

    @cached_property
    def currents(self) -> Currents:
        """The fault currents. `calc_sc` confirms the lowest only if they have a limit."""
        return self.fault_currents(lowest_too=False)

    def fault_currents(self, lowest_too: bool) -> Currents:
        grid, levels = self.grid, self.grid.fault_levels
        assert levels
        estimate, lowest_too = levels.currents(self.states), lowest_too or bool(levels.min_ka.any())
        if not self.confirms:
            return estimate
        columns = grid.columns(self.closed)
        return confirmed_currents(grid.inputs, columns, levels, estimate, lowest_too)

    def _with_fault_levels(self, solved: SolvedNet, case: int) -> SolvedNet:
        if not (levels := self.grid.fault_levels):
            return solved
        return solved._replace(
            load_flow=with_fault_levels(
                solved.load_flow, self.grid.net, levels, self.currents, case
            )
        )

    @cached_property
    def mismatch(self) -> Finding | None:
        """Why the engine cannot be trusted here, if pandapower has shown that it cannot."""
        grid, solver = self.grid, self.grid.power_flow.solver
        if grid.other_controllers:
            return warning(
                "solver_mismatch",
                f"The search does not simulate {abridged(grid.other_controllers)}. So pandapower "
                "ran the controllers only for the best candidates, and a better configuration may "
                "exist.",
            )
        for case, (_, theirs) in self.solved.items():
            if not (ours := self.estimate.in_case(case)).agrees_with(theirs):
                return warning(
                    "solver_mismatch",
                    f"The search's power flow and {solver} differ{self.cases.when(case)}: the "
                    "search finds "
                    f"{_in_brief(ours)} where {solver} finds {_in_brief(theirs)}. So {solver} "
                    "chose among the best candidates, and a better configuration may exist.",
                )
        return None


def _in_brief(one: LoadFlow) -> str:
    if not one.converged:
        return "no solution"
    return (
        f"a loss of {1000 * one.loss_mw:.6g} kW (lowest voltage {one.min_vm_pu:.5f} p.u., total "
        f"limit violation {one.violation:.3g})"
    )
