"""What does the loss of each line cost, and how much of it comes back?"""

from functools import partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.grid import adapt
from forward_pp.adapter.quiet import keeping_filters
from forward_pp.adapter.tables import names
from forward_pp.answers.restoration import Restorer
from forward_pp.answers.scenarios import Row, n_jobs_complaints, tabulate
from forward_pp.flow.options import option_complaints

COLUMNS = {
    **dict.fromkeys(("load_lost_mw", "load_restored_mw", "unserved_mw"), float),
    **dict.fromkeys(("operations", "isolating_operations"), "Int64"),
    "binding_limit": object,
    "feasible": "boolean",
    **dict.fromkeys(("loss_mw", "min_vm_pu", "max_loading_percent"), float),
    **dict.fromkeys(("error", "unchecked", "notes"), object),
}


@keeping_filters()
def outage_study(net: pandapowerNet, *, n_jobs: int = 1, run_control: bool = False) -> pd.DataFrame:
    """Run `restore` for a fault on each line in turn. The net is not changed.

    Args:
        net: The net before any fault.
        n_jobs: The number of processes, as for joblib; -1 uses every core.
        run_control: True makes every figure that of ``runpp(run_control=True)``, from the net's
            own tap positions.

    Returns:
        A row for each line, with its `name`; `load_lost_mw` once the fault is isolated, and of
        that `load_restored_mw` and `unserved_mw`; all `operations`, and of those the
        `isolating_operations`; the `binding_limit` that keeps load dark, if any; `runpp`'s
        `feasible`, `loss_mw`, `min_vm_pu` and `max_loading_percent` afterwards; `error`, empty
        unless that outage could not be worked out; and a result's `unchecked` and `notes`, as text.

    >>> import forward_pp as fp
    >>> outages = fp.outage_study(fp.cases.ieee18())
    >>> print(*outages.loc[5, ["load_lost_mw", "unserved_mw", "binding_limit"]])
    0.4 0.4 no other supply
    """
    grid = adapt(
        net, n_jobs_complaints(n_jobs) + option_complaints(run_control=run_control), run_control
    )
    restorer, lines = Restorer(grid), grid.branches.of("line")
    table = tabulate(
        "outages",
        grid.net.line.index.rename("line"),
        lambda rows: (partial(_outage, restorer, line) for line in lines[rows]),
        COLUMNS,
        n_jobs,
    )
    table.insert(0, "name", names(net, "line", np.arange(len(net.line))))
    return table


def _outage(restorer: Restorer, line: int) -> Row:
    restoration = restorer.after(np.array([line]))
    load_flow = restoration.after
    return {
        "load_lost_mw": restoration.lost_mw,
        "load_restored_mw": restoration.lost_mw - restoration.unserved_mw,
        "unserved_mw": restoration.unserved_mw,
        "operations": restoration.operations,
        "isolating_operations": len(restoration.isolating),
        "binding_limit": restoration.binding,
        "feasible": not load_flow.breaches,
        "loss_mw": load_flow.loss_mw,
        "min_vm_pu": load_flow.min_vm_pu,
        "max_loading_percent": load_flow.max_loading_percent,
        "unchecked": "; ".join(restoration.unchecked),
        "notes": " ".join(restoration.notes),
    }
