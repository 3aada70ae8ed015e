"""Which configuration would be best at each moment?"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import DivergenceError
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.estimate import Estimator
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.profiles import Profiles, profile_errors, read_profiles
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.adapter.runpp import SolvedNet
from forward_pp.answers.answer import Answer
from forward_pp.answers.passed_over import passed_over
from forward_pp.answers.scenarios import DIFFERS, Row, n_jobs_errors, tabulate
from forward_pp.answers.snapshot import best_for_snapshot
from forward_pp.answers.unchecked import unchecked_by_engine, unchecked_over_time
from forward_pp.model.switching import States
from forward_pp.search.optimise import Options, optimise

COLUMNS = {
    **dict.fromkeys(("initial_loss_mw", "loss_mw", "min_vm_pu", "max_loading_percent"), float),
    "feasible": "boolean",
    "operations": "Int64",
    "open_switches": object,
    **dict.fromkeys(("open_lines", "error", "unchecked", "notes"), object),
    "confirmed": bool,
}
WORST = {"loss_mw": 1, "min_vm_pu": -1, "max_loading_percent": 1}


@preserve_warning_filters()
def reconfigure_steps(
    net: pandapowerNet, profiles: Mapping[tuple[str, str], pd.DataFrame], *, n_jobs: int = 1
) -> pd.DataFrame:
    """Find the best configuration for each step of the profiles. The net is not changed.

    Each step's search starts from the best configuration for the steps' mean.

    Args:
        net: Each step's operations count from its switch states.
        profiles: Powers in MW and Mvar, as for `reconfigure`.
        n_jobs: The number of processes, as for joblib; -1 uses every core.

    Returns:
        A row for each step, with `initial_loss_mw`, `loss_mw`, `min_vm_pu` and
        `max_loading_percent`; `feasible`; the number of `operations` from the net as given; the
        indices of all `open_switches` and of the `open_lines` that are out of service; `error`,
        empty unless that step could not be worked out; a result's `unchecked` and `notes`, as
        text; and whether `runpp` has `confirmed` the figures, or they are the engine's. It
        confirms the worst rows and a sample, and every row if it differs on one.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> import pandas as pd
        >>> net = pn.case33bw()
        >>> p_mw = pd.DataFrame([0.5 * net.load.p_mw, net.load.p_mw], index=["night", "day"])
        >>> fp.reconfigure_steps(net, {("load", "p_mw"): p_mw}).open_lines["day"]
        (6, 8, 13, 31, 36)
    """
    grid = adapt(net, n_jobs_errors(n_jobs) + profile_errors(net, profiles))
    series = read_profiles(grid, profiles)
    study = _Study(grid, series)
    return tabulate(
        "steps",
        series.steps,
        lambda steps: (partial(study.row, series.part(step[None])) for step in steps),
        COLUMNS,
        n_jobs,
        WORST,
    )


class _Study:
    def __init__(self, grid: Grid, series: Profiles) -> None:
        self._grid, self._estimator = grid, Estimator(grid)
        self._unchecked = *unchecked_by_engine(grid.net), *unchecked_over_time(grid.net, series)
        mean = replace(grid, nodes=grid.nodes.under(series.mean().injections(np.arange(1))))
        found = optimise(mean.topology(), mean.engine, mean.nodes.snapshot, Options())
        self._start = found.states
        self._is_lit = (
            grid.supplied(grid.switching.initial_states).sum() == grid.supplied(found.states).sum()
        )

    def row(self, step: Profiles, by_runpp: bool) -> Row:
        if not by_runpp and self._grid.base_case.load_flow.converged:
            with suppress(DivergenceError):  # `runpp` has the last word on that
                if (answer := self._by_engine(step)).before.converged:
                    return self._row(answer, self._unchecked, confirmed=False)
        grid = self._grid.under(step.injections(np.arange(1)), step.powers(0))
        answer = best_for_snapshot(grid, Options(), self._start)
        before = self._estimator(grid.engine(grid.switching.initial_states).readings)
        differs = bool(answer.caveat) or not before.agrees_with(answer.before)
        not_checked = *answer.unchecked, *passed_over(self._grid.net, "profiles")
        return {**self._row(answer, not_checked, confirmed=True), DIFFERS: differs}

    def _by_engine(self, step: Profiles) -> Answer:
        grid, injections = self._grid, step.injections(np.arange(1))
        net = grid.net if self._is_lit else working_copy(grid.net, step.powers(0))  # its dark load

        def solve(states: States) -> SolvedNet:
            return SolvedNet(net, self._estimator(grid.engine(states, injections).readings))

        at_step = replace(
            grid, nodes=grid.nodes.under(injections), base_case=solve(grid.switching.initial_states)
        )
        return best_for_snapshot(at_step, Options(), self._start, solve)

    def _row(self, answer: Answer, not_checked: tuple[str, ...], confirmed: bool) -> Row:
        load_flow = answer.after
        return {
            "initial_loss_mw": answer.before.loss_mw,
            "loss_mw": load_flow.loss_mw,
            "min_vm_pu": load_flow.min_vm_pu,
            "max_loading_percent": load_flow.max_loading_percent,
            "feasible": not load_flow.breaches,
            "operations": answer.operations,
            **self._grid.open_points(answer.closed),
            "unchecked": "; ".join(not_checked),
            "notes": " ".join(answer.notes),
            "confirmed": confirmed,
        }
