"""What does each further operation buy?"""

from functools import partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.estimate import Estimator
from forward_pp.adapter.failures import failure_errors, find_failures, uses_defaults
from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.answers.aims import (
    NAMED,
    Prices,
    as_prices,
    engine_for,
    objective_errors,
    objective_of,
)
from forward_pp.answers.divergence import no_convergence
from forward_pp.answers.notes import notes_on, on_power_flow
from forward_pp.answers.scenarios import Row
from forward_pp.answers.snapshot import Confirmed, best_confirmed, caveat_on
from forward_pp.answers.unchecked import unchecked
from forward_pp.engines.reliability.engine import indices
from forward_pp.flow.options import count_errors
from forward_pp.model.topology import Topology
from forward_pp.search.optimise import Options, best_by_budget, too_few

MOST_ROWS = 1_000  # beyond, budgets that the net has too few switches to use get no rows


@preserve_warning_filters()
def trade_off(
    net: pandapowerNet, max_operations: int = 20, *, objective: Prices = "loss"
) -> pd.DataFrame:
    """Find the best configuration for each budget of operations. The net is not changed.

    Args:
        net: Operations count from its switch states.
        max_operations: The largest budget. One of over 1,000 that the net could never use is no
            budget: the rows then end with the last that gains anything, and one for this number.
        objective: As for `reconfigure`.

    Returns:
        A row for each budget, from the least that makes the net radial and supplied. It has the
        `operations` that are used; the `objective`'s value; `runpp`'s `loss_mw`, `min_vm_pu`,
        `max_loading_percent`, `max_departure_pu` and `feasible`; `saifi`, `saidi_h` and `ens_mwh`
        as from `reliability`; the indices of all `open_switches` and of the `open_lines` that are
        out of service; and `unchecked` and `notes`, as text.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> (1000 * fp.trade_off(pn.case33bw(), 8).loss_mw[::2]).round(1).tolist()
        [202.7, 153.5, 144.5, 142.2, 139.6]
    """
    errors = [
        *objective_errors(net, objective),
        *count_errors("max_operations", max_operations),
    ]
    grid = adapt(net, errors)
    topology, injections, aim = grid.topology(), grid.nodes.snapshot, objective_of(grid, objective)
    if max_operations < topology.least_operations:
        raise too_few(topology, max_operations)
    budget = grid.switching.budget(max_operations)
    options = Options(max_operations=budget, objective=aim)
    best, rows, caveat, estimate = None, {}, "", Estimator(grid)
    for states in best_by_budget(
        topology, partial(engine_for, grid, aim, injections), injections, options
    ):
        solved = grid.runpp_at(states)
        caveat = caveat or caveat_on(
            grid, [(estimate(grid.engine(states).readings), solved.load_flow)]
        )
        found = Confirmed.of(states, solved)
        if (best := best_confirmed(grid, aim, [best, found] if best else [found])) is found:
            rows[grid.switching.count(states)] = _row(grid, topology, found, as_prices(objective))
    if best and not best.steps[0].load_flow.converged:
        raise no_convergence(grid, best.states, alone=False)
    first, most = topology.least_operations, int(max_operations)
    budgets: pd.Index = pd.RangeIndex(first, min(most, max(MOST_ROWS, budget or 0)) + 1)
    if most not in budgets:
        budgets = pd.Index(
            [*range(first, max(rows) + 1), most], "int64" if most < 2**63 else object
        )
    budgets.name = "max_operations"
    table = pd.DataFrame(
        [rows[max(used for used in rows if used <= each)] for each in budgets], budgets
    )
    return table.assign(notes=(table["notes"] + " " + caveat).str.strip())


def _row(grid: Grid, topology: Topology, found: Confirmed, prices: dict[str, float]) -> Row:
    closed, [solved] = grid.switching.positions(found.states), found.steps
    notes = [*notes_on(grid, topology, found.states), *on_power_flow(grid, solved)]
    (net, load_flow), reliability = solved, np.full(3, np.nan)
    if errors := failure_errors(grid.net):
        notes.append(f"There are no reliability indices, because of {errors[0]}.")
    else:
        reliability = indices(grid, find_failures(grid), closed)
        notes += ["The reliability rests on default data."] * uses_defaults(grid.net)
    metrics = {
        "loss_mw": load_flow.loss_mw,
        "min_vm_pu": load_flow.min_vm_pu,
        "max_loading_percent": load_flow.max_loading_percent,
        "max_departure_pu": load_flow.departure_pu,
        "feasible": load_flow.converged and not load_flow.breaches,
        **dict(zip(("saifi", "saidi_h", "ens_mwh"), reliability, strict=True)),
    }
    operations = grid.switching.count(found.states)
    priced = {
        "operations": operations,
        **{name: metrics[one.heading] for name, one in NAMED.items()},
    }
    return {
        "operations": operations,
        "objective": sum(price * priced[name] for name, price in prices.items()),
        **metrics,
        **grid.open_points(closed),
        "unchecked": "; ".join(unchecked(net)) if load_flow.converged else "",
        "notes": " ".join([*notes, *["runpp does not converge."] * (not load_flow.converged)]),
    }
