"""What a study of one net returns."""

import math
from collections.abc import Hashable
from functools import cached_property

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.explain.feeders import feeder_table
from forward_pp.explain.findings import as_table, notes_among, unchecked_among
from forward_pp.files.failures import PathLike
from forward_pp.pipeline.answer import Answer
from forward_pp.views.summary import as_html, as_text


class Result:
    """The answer of `reconfigure`, `restore`, `isolate`, `switch_to` or `runopp`. Print it.

    It keeps its own copy of the net, so later changes to the net do not affect it.

    Examples:
        >>> import forward_pp as fp
        >>> result = fp.reconfigure(fp.cases.ieee18())
        >>> result.feasible, round(result.loss_mw, 6)
        (True, 0.025651)
        >>> result.operations.action.tolist()
        ['close', 'open']
    """

    def __init__(self, _answer: Answer) -> None:
        self._answer = _answer

    @property
    def loss_mw(self) -> float:
        """`runpp`'s loss in all branches and switches; with profiles, the mean."""
        return self._answer.after.load_flow.loss_mw

    @property
    def initial_loss_mw(self) -> float:
        """The loss of the net as given; NaN if its power flow does not converge."""
        return self._answer.before.load_flow.loss_mw

    @property
    def min_vm_pu(self) -> float:
        """The lowest voltage of a supplied bus, in p.u."""
        return self._answer.after.load_flow.min_vm_pu

    @property
    def max_loading_percent(self) -> float:
        """The highest loading of a line or transformer, in per cent."""
        return self._answer.after.load_flow.max_loading_percent

    @property
    def max_unbalance_percent(self) -> float:
        """With three phases, the highest negative over positive sequence voltage; otherwise NaN."""
        return self._answer.after.load_flow.highest("max_unbalance_percent")

    @property
    def feasible(self) -> bool:
        """Whether the answer holds every limit that the net sets.

        It says nothing of what is `unchecked` or `unserved`, or of the steps on the way there.
        """
        return self._answer.after.holds_limits

    @cached_property
    def findings(self) -> pd.DataFrame:
        """All that there is to know beside the numbers, the most severe first.

        Each row has a `kind`; a `severity`, which is "critical", "warning", "unchecked" or "note";
        the `element_type` and `element_index` of the first element that it names, if any; and its
        `text`. Last come the `steps` of the plan that it is about, and all of its `elements`. The
        summary, the plan's warnings, the CSV, the JSON and the report all show these findings.
        """
        self._answer.plan.confirm_the_worst()
        return as_table(self._answer.findings)

    @cached_property
    def unchecked(self) -> tuple[str, ...]:
        """What the net has or lacks that `feasible` does not cover, such as a voltage band."""
        return unchecked_among(self._answer.remarks)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """A row for each broken limit, and with profiles for each checked load case, as `step`.

        With three phases there is a row for each `phase` that breaks it.

        `allowed` and `value` are in the unit of the `limit`. `excess` is in p.u., or a fraction of
        the rating; its sum is the violation by which configurations rank.
        """
        return self._answer.violations

    @cached_property
    def unserved(self) -> pd.DataFrame:
        """The buses left without supply, with their `name` and mean `load_mw`."""
        return self._answer.unserved

    @property
    def unserved_mw(self) -> float:
        """The load at those buses."""
        return self._answer.unserved_mw

    @cached_property
    def curtailed(self) -> pd.DataFrame:
        """After `restore` or `isolate`, the generators and storage that must be held back.

        Each has its `element_type`, `element_index` and `name`; its `p_mw` in the net, scaled, and
        of that the `allowed_mw` and the `curtailed_mw`; the `share` of its power, reactive too,
        that it may keep in the end, with 0 for one that stays disconnected; and its
        `switching_share` while the plan is carried out. All figures count on this, but no power in
        the net is changed: to repeat them with `runpp`, multiply each `scaling` by its `share`.
        With profiles, the shares hold in every load case, and the powers are each one's peak.

        After `runopp`, it lists the controllable units, loads too, that the limits of the grid and
        its slacks hold back. `p_mw` is then what costs alone would choose, and `allowed_mw` is the
        unit's set point.
        """
        return self._answer.curtailed

    @cached_property
    def feeders(self) -> pd.DataFrame:
        """A row for each feeder, by the index of its first `line`, with that line's `name`.

        It has `customers`, `load_mw`, `length_km`, `loss_mw`, `min_vm_pu` and
        `max_loading_percent`, each also with the prefix `initial_` for the net as given. What lies
        in a further feeder below a transformer counts only there. With profiles, a column
        `powers` says that the figures are for the net's own. With `fault_levels`, it ends with the
        lowest fault current at any of its buses, as `initial_min_ikss_ka` and `min_ikss_ka`.
        """
        return feeder_table(self._answer)

    @cached_property
    def operations(self) -> pd.DataFrame:
        """The switching plan, in order, worked out when first asked for.

        Each step has `element_type`, `element_index`, `action` ("close" or "open") and `name`; the
        `loss_mw`, `min_vm_pu` and `max_loading_percent` after it; a `warning`, often empty; the
        `interrupted_mw` that had supply at the start and has none after it; its `violation`; its
        `location`; and whether `runpp` has `confirmed` its figures, or they are the engine's.
        Last come its `time_h`, its `interrupted_customers`, and with `fault_levels` its
        `max_ikss_ka`.
        With profiles, the loss is the mean over the load cases, and all else is the worst.
        """
        return self._answer.plan_table.copy()

    @cached_property
    def isolation_points(self) -> pd.DataFrame:
        """After `restore` or `isolate`, every open point that parts the section from the grid.

        Each has its `element_type`, `element_index`, `name` and `location`, and says whether it
        was `already_open` in the net as given, and whether it is `locked`.
        """
        return self._answer.isolation_points.copy()

    @cached_property
    def model_cost_mw(self) -> float:
        """The answer's cost in the lossless model, Σ R·(P² + Q²). It is not the AC loss."""
        return self._answer.model_cost_mw(self._answer.after.states)

    @cached_property
    def model_bound_mw(self) -> float:
        """No radial configuration within the budget costs less. Both are NaN for an outage."""
        return self._answer.model_bound_mw

    @property
    def loss_bound_mw(self) -> float:
        """No radial configuration inside the limits and the budget has less AC loss than this.

        Only `reconfigure` proves a bound. Where it cannot, this is NaN, and the `notes` say why.
        They also state anything that the bound assumes.
        """
        return self._answer.loss_bound_mw

    @property
    def optimality_gap(self) -> float:
        """The most that another configuration could save, as 1 − `loss_bound_mw` / `loss_mw`."""
        return self._answer.optimality_gap

    @property
    def proved_optimal(self) -> bool:
        """Whether the answer holds the limits, and its `optimality_gap` is at most 10⁻⁵."""
        return self._answer.proved_optimal

    @cached_property
    def stages(self) -> pd.DataFrame:
        """What each stage achieved: `model_cost_mw`, `runpp`'s `loss_mw`, and its `seconds`.

        With profiles `loss_mw` is NaN, as it would take a power flow for every load case.
        """
        answer, rows = self._answer, {}
        for name, states, seconds in answer.search.record.stages if answer.search else ():
            outcome = answer.task.outcome(answer.grid.switching.positions(states))
            loss_mw = math.nan if answer.task.cases.series else outcome.load_flow.loss_mw
            rows[name] = answer.model_cost_mw(states), loss_mw, seconds
        columns = ["model_cost_mw", "loss_mw", "seconds"]
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="stage"), columns)

    @property
    def notes(self) -> tuple[str, ...]:
        """What else there is to know, such as loops that stay or a step that interrupts supply."""
        return notes_among(self._answer.findings)

    @property
    def checked_steps(self) -> list[Hashable]:
        """With profiles, the labels of the load cases that pandapower solved; otherwise empty."""
        return self._answer.checked_cases

    def apply(self, net: pandapowerNet) -> None:
        """Put `net` into this configuration, and give it the results of `runpp`.

        It must have the branches and switches of the net that was studied; its powers may differ.
        Every state is set, so any switching since the study is undone. After a study with
        `run_control`, the net's controllers are run, and its taps move.

        Examples:
            >>> import forward_pp as fp
            >>> net = fp.cases.ieee18()
            >>> fp.reconfigure(net, apply=False).apply(net)
            >>> round(float(net.res_line.pl_mw.sum()), 6)
            0.025651
        """
        self._answer.apply_to(net)

    def report(self, path: PathLike) -> None:
        """Write one HTML file to hand over. It needs no network, and prints on A4.

        It has the verdict and what that does not cover, the figures before and after, the plan in
        words beside a map that pans and zooms, the feeders, and any broken limits.

        Args:
            path: Ends in ``.html``. A file that is there is replaced whole or not at all.

        Examples:
            >>> import forward_pp as fp
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     file = pathlib.Path(folder, "plan.html")
            ...     fp.reconfigure(fp.cases.ieee18()).report(file)
            ...     "Limits: all met" in file.read_text("utf-8")
            True
        """
        from forward_pp.views.report.page import write_report  # few calls need its libraries

        write_report(self._answer, path)

    def __repr__(self) -> str:
        return as_text(self._answer)

    def _repr_html_(self) -> str:
        return as_html(self._answer)


def as_result(answer: Answer, net: pandapowerNet, apply: bool) -> Result:
    if apply:
        answer.write_to(net)
    return Result(answer)


def answer_of(result: Result) -> Answer:
    """For the pictures and the command, which are handed a result and show more than it does."""
    return result._answer
