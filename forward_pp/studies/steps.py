"""Which configuration would be best in each load case?"""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.profiles import Profiles, profile_errors
from forward_pp.model.switching import States
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.reconfiguration import best_at_the_mean, reconfigured
from forward_pp.pipeline.sweep import Scenario, answered, row_of, sweep
from forward_pp.pipeline.task import Task, read
from forward_pp.pipeline.verify import Outcome
from forward_pp.studies import study

COLUMNS = {
    **dict.fromkeys(("initial_loss_mw", "loss_mw", "min_vm_pu", "max_loading_percent"), float),
    "feasible": "boolean",
    "operations": "Int64",
    "open_switches": object,
    **dict.fromkeys(("open_lines", "error", "unchecked", "notes"), object),
    "confirmed": bool,
}
WORST = {"loss_mw": 1, "min_vm_pu": -1, "max_loading_percent": 1}


@study
def reconfigure_steps(net: pandapowerNet, profiles: Profiles, **options: Any) -> pd.DataFrame:
    """Find the best configuration for each load case. The net is not changed.

    Each search starts from the best configuration for the mean of the load cases.

    Args:
        net: Every row's operations are counted from its switch states.
        profiles: The load cases, as for `reconfigure`. A generator's power limits still apply
            where the net's `user_pf_options` enforce them.
        **options: Those that [the studies share](options.md).

    Returns:
        A row for each load case.

    Columns:
        - `initial_loss_mw`, `loss_mw`, `min_vm_pu`, `max_loading_percent`, `feasible`: as in a
          `Result`.
        - `operations`: the number of changes from the net's switch states.
        - `open_switches`, `open_lines`: the indices of all open switches, and of all lines that
          are out of service.
        - `error`: why this load case could not be calculated, or else empty. The other rows are
          not affected.
        - `unchecked`, `notes`: as in a `Result`, but as text.
        - `confirmed`: whether the values come from `runpp` rather than from forward-pp's own power
          flow. `runpp` solves the worst rows and a sample, and all rows if it differs on one.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> import pandas as pd
        >>> net = pn.case33bw()
        >>> p_mw = pd.DataFrame([0.5 * net.load.p_mw, net.load.p_mw], index=["night", "day"])
        >>> fp.reconfigure_steps(net, {("load", "p_mw"): p_mw}).open_lines["day"]
        (6, 8, 13, 31, 36)
    """
    task = read(
        net, profile_errors(net, None) if profiles is None else (), profiles=profiles, **options
    )
    row = partial(answered, partial(_in_one_case, best_at_the_mean(task)), row_of)
    return sweep(
        task,
        task.cases.labels,
        lambda case: Scenario(task.in_case(case), row),
        COLUMNS,
        WORST,
        options["n_jobs"],
    )


def _in_one_case(start: States, task: Task) -> Answer:
    before = Outcome(task.grid, task.cases, task.before.closed, task.confirms)
    return reconfigured(replace(task, before=before), start)
