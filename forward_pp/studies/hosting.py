"""How much more generation, or load, can each bus take?"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import InputError
from forward_pp.adapter.limits import BROKEN_ATTR, breaches_as_text
from forward_pp.adapter.powers import NewPower, load_mw
from forward_pp.adapter.tables import names, numbers
from forward_pp.explain.hosting import on_shares
from forward_pp.flow.problem import Ints
from forward_pp.options import HOSTED, choice_errors, flag_errors
from forward_pp.pipeline.hosting import Host
from forward_pp.pipeline.sweep import Scenario, sweep
from forward_pp.pipeline.task import Task, read
from forward_pp.studies import study
from forward_pp.studies.elements import Selection, each_of

COLUMNS = {
    **dict.fromkeys(("initial_capacity_mw", "capacity_mw"), float),
    **dict.fromkeys(("binding_limit", "binding_case"), object),
    "operations": "Int64",
    **dict.fromkeys(("open_switches", "open_lines"), object),
    "confirmed": bool,
    **dict.fromkeys(("error", "unchecked", "notes"), object),
}
FEW_BUSES = 10  # up to this many, pandapower confirms every row
SAMPLED_RUNS = 8  # of pandapower, over the rows that are sampled from a longer table


@study
def hosting_capacity(
    net: pandapowerNet,
    buses: Selection | None = None,
    *,
    kind: str = "generation",
    together: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Find how much more generation, or load, each bus can take. The net is not changed.

    The new power has unity power factor and is the same in every load case. The limits must be met
    in each load case, both with and without it. With tap control, they must also be met at every
    4 % of it. A limit that is already violated in a load case may not get worse in that case.

    With `max_operations` above 0, or None, the open points may move for each row. Among those with
    the same capacity, to 0.1 %, the `objective` decides, by default the fewest operations.
    `fault_levels=True` checks the fault levels as the open points move, but does not include the
    fault current of the new generators.

    Args:
        net: Give its buses a `min_vm_pu` and a `max_vm_pu`.
        buses: Their indices or names; by default all that are in service.
        kind: "generation" or "load".
        together: False studies each bus alone. True spreads the new power over the buses, in
            proportion to the net's own load at each, and returns one row. Its `notes` name any bus
            that you listed and that gets no share.
        **options: Those that [the studies share](options.md).

    Returns:
        A row for each bus, with its `name` and these columns.

            | Column | Meaning |
            |---|---|
            | `initial_capacity_mw` | The capacity at the present open points |
            | `capacity_mw` | The capacity at this row's open points |
            | `binding_limit`, `binding_case` | The limit that ends it, and in which load case |
            | `operations` | The number of switches and lines that change state |
            | `open_switches`, `open_lines` | All that are then open or out of service |
            | `confirmed` | Whether pandapower has solved this row |
            | `error` | Empty, unless this row could not be calculated |
            | `unchecked`, `notes` | What was not checked, and other remarks, as text |

            Capacities are rounded down, and infinite if no limit ends them, as at a slack.
            pandapower confirms every row, except for more than ten buses at fixed open points.
            There it confirms the lowest capacity and a sample, and every row if it disagrees on
            one. `plot` marks existing violations in any load case in red. For a table that was
            read from a file, it uses the net's own powers for that.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> net = pn.case33bw()
        >>> net.bus["max_vm_pu"] = 1.05
        >>> row = fp.hosting_capacity(net, [17], max_operations=2).loc[17]
        >>> print(f"{row.initial_capacity_mw:.2f} {row.capacity_mw:.2f} {row.binding_limit}")
        2.09 3.40 the upper voltage limit of bus 17 (1.05 p.u.)
    """
    chosen = each_of(net, "bus", buses)
    errors = [
        *chosen.errors,
        *choice_errors("kind", kind, HOSTED),
        *flag_errors("together", together),
    ]
    task = read(net, errors, **options)
    bus, rows = task.grid.net.bus, np.array(chosen.rows["bus"], np.int64)
    rows = rows[numbers(bus, "in_service")[rows] > 0] if buses is None else rows
    if together:
        index, labels = pd.Index(["together"], name="bus"), [""]
        connections = [_shared_out(task, HOSTED[kind], rows)]
    else:
        index, labels = bus.index[rows].rename("bus"), names(task.grid.net, "bus", rows)
        connections = [NewPower(HOSTED[kind], row[None], np.ones(1)) for row in rows]
    is_listed = together and buses is not None
    notes = [*on_shares(task.grid, rows, connections[0].buses)] if is_listed else []
    host = Host(task, connections, notes)
    # pandapower averages the voltage dependence of a bus's loads, which a new one would change.
    confirms_all = options["max_operations"] != 0 or (
        kind == "load" and task.grid.nodes.dependence.any()
    )
    sample = len(index) if confirms_all else max(SAMPLED_RUNS // len(task.cases), 1)
    table = sweep(
        task,
        index,
        lambda at: Scenario(task, partial(host.row, at)),
        {**COLUMNS, "broken": object},
        {"capacity_mw": -1},
        options["n_jobs"],
        host.capacities.order,
        FEW_BUSES if len(index) <= FEW_BUSES else sample,
    )
    table.insert(0, "name", pd.array(labels, object))
    # The picture has neither the profiles nor the options, and so cannot find these itself.
    broken = {str(bus): own for bus, own in table.pop("broken").dropna().items()}
    broken[""] = task.before.provisional.load_flow.worst_breaches
    table.attrs |= {"kind": kind, BROKEN_ATTR: breaches_as_text(broken)}
    return table


def _shared_out(task: Task, table: str, rows: Ints) -> NewPower:
    """Share by the net's own loads, or by the profiles' mean if the net has no load."""
    grid, nodes = task.grid, task.grid.nodes.of_bus[rows]
    is_supplied = grid.supplied(grid.switching.initial_states)
    for at_nodes in (load_mw(grid.inputs, grid.nodes, {}), grid.load_mw):
        if (share := (at_nodes * is_supplied)[nodes]).any():
            return NewPower(table, rows[share > 0], share[share > 0] / share.sum())
    raise InputError(
        "together=True shares the new power in proportion to the load, but none of these buses "
        "has a load with supply"
    )
