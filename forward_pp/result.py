"""What a study of one net returns."""

import math
from collections.abc import Hashable
from functools import cached_property

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import ForwardError, raise_all
from forward_pp.adapter.checks import net_problems
from forward_pp.adapter.grid import Columns, run
from forward_pp.adapter.limits import Breach, Reading
from forward_pp.adapter.runpp import write_back
from forward_pp.answers.answer import Outcome
from forward_pp.answers.plan import Plan
from forward_pp.flow import tree
from forward_pp.flow.proofs.bound import lower_bound
from forward_pp.flow.proofs.exact import GAP
from forward_pp.model.isolation import FAULTED_LINES, earlier_faults
from forward_pp.model.switching import STATE_COLUMN, States, mismatches
from forward_pp.views.summary import as_html, as_text


class Result:
    """The answer of `reconfigure`, `restore` or `runopp`, which make it. Print it for a summary.

    It keeps its own copy of the net, so later changes to the net do not affect it.

    >>> import forward_pp as fp
    >>> result = fp.reconfigure(fp.cases.ieee18())
    >>> result.feasible, round(result.loss_mw, 6)
    (True, 0.025651)
    >>> result.operations.action.tolist()
    ['close', 'open']
    """

    def __init__(self, _outcome: Outcome) -> None:
        self._outcome = outcome = _outcome
        over_time = outcome.over_time
        self._before: Reading = over_time.before if over_time else outcome.grid.given.reading
        self._after: Reading = over_time.after if over_time else outcome.after.reading

    @property
    def loss_mw(self) -> float:
        """`runpp`'s loss in all branches and switches; with profiles, the mean."""
        return self._after.loss_mw

    @property
    def initial_loss_mw(self) -> float:
        """The same for the net as given; NaN if its power flow does not converge."""
        return self._before.loss_mw

    @property
    def min_vm_pu(self) -> float:
        """The lowest voltage of a supplied bus, in p.u."""
        return self._after.min_vm_pu

    @property
    def max_loading_percent(self) -> float:
        """The highest loading of a line or transformer, in per cent."""
        return self._after.max_loading_percent

    @property
    def feasible(self) -> bool:
        """Whether the answer holds every limit that the net sets.

        It says nothing of what is `unchecked` or `unserved`, or of the steps on the way there.
        """
        return not self._after.breaches

    @cached_property
    def unchecked(self) -> tuple[str, ...]:
        """What the net has or lacks that `feasible` does not cover, such as a voltage band."""
        return self._outcome.unchecked

    @cached_property
    def violations(self) -> pd.DataFrame:
        """A row for each broken limit, and with profiles for each checked `step`.

        `allowed` and `value` are in the unit of the `limit`. `excess` is in p.u., or a fraction of
        the rating; its sum is the violation by which configurations rank.
        """
        table = pd.DataFrame(self._after.breaches, columns=list(Breach._fields))
        table = table.astype(
            {"element_index": int, "allowed": float, "value": float, "excess": float}
        )
        if over_time := self._outcome.over_time:
            table["step"] = over_time.breach_steps
        return table

    @cached_property
    def unserved(self) -> pd.DataFrame:
        """The buses left without supply, with their `name` and `load_mw`."""
        return self._outcome.grid.unserved(self._outcome.states)

    @property
    def unserved_mw(self) -> float:
        """The load at those buses."""
        return float(self.unserved["load_mw"].sum())

    @cached_property
    def operations(self) -> pd.DataFrame:
        """The switching plan, in order, worked out when first asked for.

        Each step has `element_type`, `element_index`, `action` ("close" or "open") and `name`; the
        `loss_mw`, `min_vm_pu` and `max_loading_percent` after it; a `warning`, often empty; the
        `interrupted_mw` that had supply at the start and has none after it; its `violation`; and
        its `location`.
        """
        return self._plan.table()

    @cached_property
    def model_cost_mw(self) -> float:
        """The answer's cost in the lossless model, Σ R·(P² + Q²). It is not the AC loss."""
        return self._model_cost_mw(self._outcome.states)

    @cached_property
    def model_bound_mw(self) -> float:
        """No radial configuration within any budget costs less. Both are NaN after `restore`."""
        found, problem = self._outcome.found, self._outcome.topology.problem
        if not found:
            return math.nan
        bound = found.proved_bound or (lower_bound(problem) if problem.edges else 0.0)
        return min(float(bound * self._outcome.grid.net.sn_mva), self.model_cost_mw)

    @property
    def proved_optimal(self) -> bool:
        """Whether ``method="exact"`` proved this configuration that model's optimum, in budget."""
        found = self._outcome.found
        by_scip = found is not None and found.proved_bound is not None
        return by_scip and self.model_bound_mw >= self.model_cost_mw * (1 - GAP)

    @cached_property
    def stages(self) -> pd.DataFrame:
        """What each stage achieved: `model_cost_mw`, `runpp`'s `loss_mw`, and its `seconds`.

        With profiles `loss_mw` is NaN, as it would take a power flow for every step.
        """
        grid, found = self._outcome.grid, self._outcome.found

        def loss_mw(states: States) -> float:
            if self._outcome.over_time:
                return math.nan
            return grid.run(grid.switching.positions(states)).reading.loss_mw

        rows = {
            stage.name: (
                self._model_cost_mw(stage.states),
                loss_mw(stage.states),
                stage.seconds,
            )
            for stage in (found.stages if found else ())
        }
        columns = ["model_cost_mw", "loss_mw", "seconds"]
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="stage"), columns)

    @property
    def notes(self) -> tuple[str, ...]:
        """What else there is to know, such as loops that stay or a step that interrupts supply."""
        return (*self._outcome.remarks, *self._plan.alerts)

    @property
    def checked_steps(self) -> list[Hashable]:
        """With profiles, the labels of the steps that `runpp` solved; otherwise empty."""
        return list(self._outcome.over_time.checked) if self._outcome.over_time else []

    def apply(self, net: pandapowerNet) -> None:
        """Put `net` into this configuration, and give it the results of `runpp`.

        It must have the branches and switches of the net that was studied; its powers may differ.
        Every state is set, so any switching since the study is undone.

        >>> import forward_pp as fp
        >>> net = fp.cases.ieee18()
        >>> fp.reconfigure(net, apply=False).apply(net)
        >>> round(float(net.res_line.pl_mw.sum()), 6)
        0.025651
        """
        raise_all(net_problems(net))
        solved = self._outcome.after.net
        raise_all(mismatches(net, solved))
        columns = {
            (name, column): solved[name][column].loc[net[name].index].to_numpy(bool)
            for name, column in STATE_COLUMN.items()
            if len(net[name])
        }
        confirmed = run(net, columns)
        # Profiles replace the net's own powers, which need not have a power flow.
        if not (confirmed.reading.converged or self._outcome.over_time):
            raise ForwardError("runpp does not converge on this net in that configuration")
        self._write_back(net, confirmed.net, columns)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def _write(self, net: pandapowerNet) -> None:
        """`apply` for the very net that was studied, whose power flow is known."""
        outcome = self._outcome
        columns = outcome.grid.switching.columns(net, outcome.closed)
        self._write_back(net, outcome.after.net, columns)

    def _write_back(self, net: pandapowerNet, solved: pandapowerNet, columns: Columns) -> None:
        faulted = {*net.line.index[earlier_faults(net)].tolist(), *self._outcome.faulted_lines}
        write_back(net, solved, columns)
        if faulted or FAULTED_LINES in net:
            net[FAULTED_LINES] = [line for line in sorted(faulted) if not net.line.in_service[line]]

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self._outcome)

    def _model_cost_mw(self, states: States) -> float:
        topology = self._outcome.topology
        if not self._outcome.found:
            return math.nan
        return tree.cost(topology.problem, topology.closed(states)) * self._outcome.grid.net.sn_mva
