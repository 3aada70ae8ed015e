"""Which configuration would be best at each moment?"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.profiles import Profiles, profile_complaints, read_profiles
from forward_pp.adapter.quiet import keeping_filters
from forward_pp.answers.scenarios import Row, n_jobs_complaints, tabulate
from forward_pp.answers.snapshot import best_for_snapshot
from forward_pp.search.optimise import Options

COLUMNS = {
    **dict.fromkeys(("initial_loss_mw", "loss_mw", "min_vm_pu", "max_loading_percent"), float),
    "feasible": "boolean",
    "operations": "Int64",
    "open_switches": object,
    **dict.fromkeys(("open_lines", "error", "unchecked", "notes"), object),
}


@keeping_filters()
def reconfigure_steps(
    net: pandapowerNet, profiles: Mapping[tuple[str, str], pd.DataFrame], *, n_jobs: int = 1
) -> pd.DataFrame:
    """Run `reconfigure` for each step of the profiles on its own. The net is not changed.

    Args:
        net: Every step starts from its switch states.
        profiles: Powers in MW and Mvar, as for `reconfigure`.
        n_jobs: The number of processes, as for joblib; -1 uses every core.

    Returns:
        A row for each step, with `runpp`'s `initial_loss_mw`, `loss_mw`, `min_vm_pu` and
        `max_loading_percent`; `feasible`; the number of `operations` from the net as given; the
        indices of all `open_switches` and of the `open_lines` that are out of service; `error`,
        empty unless that step could not be worked out; and a result's `unchecked` and `notes`, as
        text.

    >>> import forward_pp as fp
    >>> import pandapower.networks as pn
    >>> import pandas as pd
    >>> net = pn.case33bw()
    >>> p_mw = pd.DataFrame([0.5 * net.load.p_mw, net.load.p_mw], index=["night", "day"])
    >>> fp.reconfigure_steps(net, {("load", "p_mw"): p_mw}).open_lines["day"]
    (6, 8, 13, 31, 36)
    """
    grid = adapt(net, n_jobs_complaints(n_jobs) + profile_complaints(net, profiles))
    series = read_profiles(grid, profiles)
    return tabulate(
        "steps",
        series.steps,
        lambda steps: (partial(_step, grid, series.part(step[None])) for step in steps),
        COLUMNS,
        n_jobs,
    )


def _step(grid: Grid, step: Profiles) -> Row:
    grid = grid.under(step.loadings(np.arange(1)), step.powers(0))
    answer = best_for_snapshot(grid, Options())
    net, load_flow = answer.solved
    return {
        "initial_loss_mw": grid.given.load_flow.loss_mw,
        "loss_mw": load_flow.loss_mw,
        "min_vm_pu": load_flow.min_vm_pu,
        "max_loading_percent": load_flow.max_loading_percent,
        "feasible": not load_flow.breaches,
        "operations": answer.operations,
        "open_switches": tuple(net.switch.index[~net.switch["closed"].to_numpy(bool)].tolist()),
        "open_lines": tuple(net.line.index[~net.line["in_service"].to_numpy(bool)].tolist()),
        "unchecked": "; ".join(answer.unchecked),
        "notes": " ".join(answer.notes),
    }
