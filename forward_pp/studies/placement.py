"""Which switches should get remote control, or become breakers?"""

from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.options import (
    FITTINGS,
    REMOTE_H,
    choice_errors,
    count_errors,
    hours_errors,
    option_errors,
    prices_of,
)
from forward_pp.pipeline.placement import Planner, refuse_a_net_without_switches
from forward_pp.pipeline.task import read
from forward_pp.search.objective import RELIABILITY
from forward_pp.studies import study


@study
def place_switches(
    net: pandapowerNet,
    count: int,
    *,
    kind: str = "remote",
    switching_h: float = REMOTE_H,
    **options: Any,
) -> pd.DataFrame:
    """Choose the best switches to upgrade, for each number of them. The net is not changed.

    The `objective` is "ens", "saidi" or "saifi", or prices that include one of them. With
    `max_operations` above 0, or None, the open points move as well, within the limits, and `n_jobs`
    calculates the rows in parallel. The search is a heuristic and ignores the capacity of ties, so
    check your choice with `reliability(net, limits=True)`.

    Args:
        net: Its switches are the candidates. It needs the same data as for `reliability`.
        count: The largest number of switches to upgrade.
        kind: "remote" gives a switch remote control. "breaker" makes it a circuit breaker, which
            clears the faults beyond it.
        switching_h: The hours that it takes to operate a switch with remote control.
        **options: Those that [the studies share](options.md).

    Returns:
        A row for each count from 0, up to the number of switches in the net at most.

            | Column | Meaning |
            |---|---|
            | `switches` | The indices of the switches to upgrade |
            | `saifi`, `saidi_h`, `ens_mwh` | What `reliability` gives after the upgrade |
            | `operations` | The number of switches and lines that change state |
            | `open_switches`, `open_lines` | All that are then open or out of service |
            | `notes` | Remarks, as text |

            A row need not include the switches of the row before it. It has fewer switches than
            its count if more would gain nothing.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> fp.place_switches(pn.mv_oberrhein(), 2).ens_mwh.round(1).tolist()
        [53.8, 47.8, 42.9]
    """
    errors = [*count_errors("count", count), *choice_errors("kind", kind, FITTINGS)]
    errors += hours_errors("switching_h", switching_h)
    if not (option_errors(**options) or prices_of(options["objective"]).keys() & RELIABILITY):
        errors.append(
            "objective must be 'ens', 'saidi' or 'saifi', or have a price for one of them"
        )
    task = read(net, errors, **options)
    refuse_a_net_without_switches(task)
    most = int(min(count, len(net.switch)))
    rows = Planner(task, options, kind, float(switching_h), most).rows(options["n_jobs"])
    table = pd.DataFrame(rows).rename_axis("count")
    table.attrs["kind"] = kind
    return table
