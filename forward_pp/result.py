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
    """The answer of `reconfigure`, `restore`, `isolate`, `switch_to` or `runopp`.

    Print it for a summary. In a notebook it also shows the plan, if that has at most 40 steps.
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
        """The loss in all branches and switches, from `runpp`. With profiles, it is the mean."""
        return self._answer.after.load_flow.loss_mw

    @property
    def initial_loss_mw(self) -> float:
        """The loss before switching, or NaN if that power flow does not converge."""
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
        """The highest ratio of negative to positive sequence voltage; NaN in a balanced study."""
        return self._answer.after.load_flow.highest("max_unbalance_percent")

    @property
    def feasible(self) -> bool:
        """Whether the final state meets every limit that the net sets, to within 10⁻⁶.

        It does not cover what is `unchecked` or `unserved`, or the intermediate steps of the plan.
        """
        return self._answer.after.holds_limits

    @cached_property
    def findings(self) -> pd.DataFrame:
        """All warnings and notes, the most severe first.

        Each row has a `kind`; a `severity`, which is "critical", "warning", "unchecked" or "note";
        the `element_type` and `element_index` of the first element that it names, if any; and its
        `text`. Last come the `steps` of the plan that it is about, and all of its `elements`. The
        summary, the plan's warnings, the CSV, the JSON and the report all show these findings.
        """
        self._answer.plan.confirm_the_worst()
        return as_table(self._answer.findings)

    @cached_property
    def unchecked(self) -> tuple[str, ...]:
        """What `feasible` does not cover in this net.

        Examples are buses without a voltage band, controllers that were not run, unbalanced loads
        in a balanced study, and profiles that may exceed an element's power limits or `sn_mva`.
        """
        return unchecked_among(self._answer.remarks)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """A row for each violated limit.

        `allowed` and `value` are in the unit of the `limit`. `excess` is in p.u., or a fraction of
        the rating, and its sum is the violation by which configurations are ranked.

        With three phases there is a row for each `phase`. With profiles there is a row for each
        load case in `checked_steps`, whose label is in the column `step`. `findings` then has
        every violated limit in its worst load case.
        """
        return self._answer.violations

    @cached_property
    def unserved(self) -> pd.DataFrame:
        """The buses left without supply, with their `name` and mean `load_mw`."""
        return self._answer.unserved

    @property
    def unserved_mw(self) -> float:
        """The total load that is left without supply."""
        return self._answer.unserved_mw

    @cached_property
    def curtailed(self) -> pd.DataFrame:
        """The generators and storage units that must be curtailed.

        After `restore` or `isolate`, each row has `element_type`, `element_index`, `name` and:

        - `p_mw`: the unit's power in the net, times its `scaling`.
        - `allowed_mw`, `curtailed_mw`: the two parts of that power in the final state.
        - `share`: the fraction of its active and reactive power that it may keep in the final
          state. At 0 it stays disconnected.
        - `switching_share`: the same fraction while the plan is carried out.

        All results assume this curtailment, but no power in the net is changed. To reproduce them
        with `runpp`, multiply each `scaling` by its `share`. With profiles, the shares apply in
        every load case, and the powers are each unit's peak.

        After `runopp`, it lists the controllable units, including loads, that the limits of the
        grid and its slacks restrict. `p_mw` is then what costs alone would choose, and `allowed_mw`
        is the set point. Both shares are `allowed_mw` / `p_mw`, which is negative where the limits
        reverse a unit's power. Do not apply them to `scaling`. To reproduce the results, take the
        set points of all controllable units from `res_sgen`, `res_storage` and so on.
        """
        return self._answer.curtailed

    @cached_property
    def feeders(self) -> pd.DataFrame:
        """A row for each feeder, by the index of its first `line`, with that line's `name`.

        It has `customers`, `load_mw`, `length_km`, `loss_mw`, `min_vm_pu` and
        `max_loading_percent`, each also with the prefix `initial_` for the value before switching.
        With `fault_levels`, `initial_min_ikss_ka` and `min_ikss_ka` give the feeder's lowest fault
        current. With profiles, the values are for the powers in the net, as a column `powers` says.

        A feeder starts at a busbar that a slack or a transformer supplies, and continues through
        any voltage regulator. A bus counts only in the last feeder on its supply path, and a load
        on a substation's busbar counts in none. `load_mw` includes motors and wards. An open line
        counts in the feeder to which it is still connected. Where a closed loop joins two feeders,
        each bus counts in the nearer one, so the other may appear empty.
        """
        return feeder_table(self._answer)

    @cached_property
    def operations(self) -> pd.DataFrame:
        """The switching plan, with a row for each step. It is calculated on first use.

        - `element_type`, `element_index`, `name`, `location`: what to operate, and where it is.
        - `action`: "close" or "open".
        - `loss_mw`, `min_vm_pu`, `max_loading_percent`, `violation`: the values after the step,
          and with `fault_levels` also `max_ikss_ka`.
        - `warning`: what needs care at this step, if anything.
        - `interrupted_mw`, `interrupted_customers`: the load that had supply at the start and has
          none after this step.
        - `time_h`: how soon the step can be made.
        - `confirmed`: whether the values come from pandapower rather than from forward-pp's own
          power flow. With three phases, that is so for every step of a plan of up to 40.

        With profiles, the loss is the mean over the load cases, and the other values are the worst.
        """
        return self._answer.plan_table.copy()

    @cached_property
    def isolation_points(self) -> pd.DataFrame:
        """After `restore` or `isolate`, every open point that separates the section from the grid.

        Each has its `element_type`, `element_index`, `name` and `location`. The other columns say
        whether it was `already_open` before the study, whether it is `locked`, and whether it
        `was_locked` before, for example for other work.
        """
        return self._answer.isolation_points.copy()

    @cached_property
    def model_cost_mw(self) -> float:
        """The answer's cost in the paper's lossless model, Σ R·(P² + Q²); NaN for an outage.

        It is not the AC loss. It leaves out iron loss, and the loss inside loops that stay closed.
        """
        return self._answer.model_cost_mw(self._answer.after.states)

    @cached_property
    def model_bound_mw(self) -> float:
        """A lower bound on `model_cost_mw` within the budget, whatever the limits.

        By default it is the cost of the model's flow with every switch closed. With
        `method="exact"` it is tightened on first use, with the work of about ten power flows. It
        is NaN for an outage.
        """
        return self._answer.model_bound_mw

    @property
    def loss_bound_mw(self) -> float:
        """No radial configuration within the limits and the budget has less AC loss than this.

        With profiles, it bounds the mean loss. Only `reconfigure` proves a bound. Where it cannot,
        this is NaN, and a finding of the kind `no_bound` says why. The `notes` state anything that
        the bound assumes.
        """
        return self._answer.loss_bound_mw

    @property
    def optimality_gap(self) -> float:
        """The most that another configuration could save, as 1 − `loss_bound_mw` / `loss_mw`."""
        return self._answer.optimality_gap

    @property
    def proved_optimal(self) -> bool:
        """Whether the answer meets the limits, and its `optimality_gap` is at most 10⁻⁵.

        The gap is seldom 0, because the bound leaves room for rounding. Losses are only as exact
        as the tolerance of `runpp`, which grows with `sn_mva`.
        """
        return self._answer.proved_optimal

    @cached_property
    def stages(self) -> pd.DataFrame:
        """What each stage achieved: `model_cost_mw`, `runpp`'s `loss_mw`, and its `seconds`.

        With `max_operations` there is no FORWARD stage. With profiles `loss_mw` is NaN, because it
        would take a power flow for every load case.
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
        """Further findings as text, such as loops that stay closed or steps that need care."""
        return notes_among(self._answer.findings)

    @property
    def checked_steps(self) -> list[Hashable]:
        """With profiles, the labels of the load cases that pandapower solved; otherwise empty."""
        return self._answer.checked_cases

    def apply(self, net: pandapowerNet) -> None:
        """Put `net` into this configuration, and give it the results of `runpp`.

        The net must have the same branches and switches as the one that was studied, but its
        powers may differ. Every state is set, so any switching since the study is undone. After a
        study with `run_control`, the net's controllers run again, from its present tap positions.

        Raises:
            ForwardError: A switch would be operated that has been locked since the study. One
                whose `switchable` was False even then is operated, with a warning.

        Examples:
            >>> import forward_pp as fp
            >>> net = fp.cases.ieee18()
            >>> fp.reconfigure(net, apply=False).apply(net)
            >>> round(float(net.res_line.pl_mw.sum()), 6)
            0.025651
        """
        self._answer.apply_to(net)

    def report(self, path: PathLike) -> None:
        """Write the report as a single HTML file, which opens offline and prints on A4.

        It has the findings, the values before and after, the switching plan in words beside a map,
        the feeders, and any violations. After `runopp` it also has the cost and the set points.

        Elements appear under their `name`, or their index if they have none. A name that several
        share gets the index too, unless they are buses of one station. The map uses the
        coordinates that the net had when it was studied. With more than 80 feeders, the unchanged
        ones are not printed. The file takes about 5 MB, nearly all of it for plotly.js, and 0.3 MB
        more per 1,000 buses.

        Args:
            path: It must end in ``.html``. An existing file is replaced completely or not at all.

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
    """Return the internal answer, from which the pictures and the command read more detail."""
    return result._answer
