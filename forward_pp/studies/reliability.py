"""How often, and for how long, do customers lose supply?"""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.checks import amount_errors
from forward_pp.adapter.failures import customer_table, failure_errors, find_failures
from forward_pp.adapter.limits import RATED
from forward_pp.engines.reliability.engine import by_node
from forward_pp.explain.notes import TIES_COUNT_IN_FULL, on_reliability
from forward_pp.explain.passed_over import passed_over
from forward_pp.model.isolation import Outage
from forward_pp.options import flag_errors
from forward_pp.pipeline.interruptions import added_by_limits
from forward_pp.pipeline.task import read
from forward_pp.studies import study


@dataclass(frozen=True, eq=False, repr=False)
class Reliability:
    """What `reliability` returns. Print it for a summary.

    Attributes:
        saifi: Interruptions of the average customer in a year.
        saidi_h: The hours without supply of the average customer in a year.
        caidi_h: The length of the average interruption; NaN if there is none.
        ens_mwh: The energy not supplied in a year, which is the sum of each load's `p_mw` ×
            `scaling` × its hours without supply.
        loads: A row for each load, with its `name`, `element_type`, `bus`, `customers` and
            `load_mw`, and its own `saifi`, `saidi_h`, `caidi_h` and `ens_mwh`. Those are NaN for a
            load that is out of service or has no supply.
        notes: The defaults that were used, and what the indices leave out.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> len(fp.reliability(pn.case33bw()).loads)
        32
    """

    saifi: float
    saidi_h: float
    caidi_h: float
    ens_mwh: float
    loads: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        metrics = (
            f"SAIFI: {self.saifi:.4f} interruptions a year",
            f"SAIDI: {self.saidi_h:.4f} h a year",
            f"CAIDI: {self.caidi_h:.4f} h",
            f"Energy not supplied: {self.ens_mwh:.3f} MWh a year",
        )
        return "\n".join([*metrics, *self.notes])

    def _repr_html_(self) -> str:
        lines = escape(repr(self)).replace("\n", "<br>")
        return f'<p class="tex2jax_ignore mathjax_ignore">{lines}</p>'


@study
def reliability(net: pandapowerNet, *, limits: bool = False, **options: Any) -> Reliability:
    """Calculate SAIFI, SAIDI, CAIDI and the energy not supplied, for the net as it is switched.

    Each line and transformer fails in turn, and the nearest breakers or fuses trip. Customers are
    restored as soon as switches can isolate the fault and reach them, or otherwise after the
    repair. The net is not changed. With `profiles`, the energy is for each load's mean power.

    A line or transformer with `parallel` above 1 fails that many times as often, and all of its
    circuits go out together. A line of zero length never fails. Where `in_service` stands in for a
    switch, switching takes 1 h at either end. Open disconnectors and de-energised cables do not
    count as ties, and a note names them.

    Where no limit restricts the restoration, `outage_study` agrees with these indices: its
    `load_tripped_mw` is out until the switching, and its `unserved_mw` until the repair.

    The run time is proportional to the size of the net, times the number of different values of
    `switching_h`. A search with a reliability objective uses exactly these indices, unless that
    number times the number of buses exceeds 200,000. It then groups the values, and a note says so.

    Args:
        net: It may have the columns `line.failures_per_km_year` (default 0.05),
            `trafo.failures_per_year` (0), `repair_h` in both tables (5), `switch.switching_h` (1)
            and `load.customers` (1).
        limits: If True, a tie counts only for the load that it can carry, which is found as in
            `outage_study` and with its options. If False, every tie counts in full.
        **options: Those that [the studies share](options.md).

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> round(fp.reliability(pn.case33bw()).saifi, 3)
        1.6

    References:
        R. Billinton and R. N. Allan, "Reliability Evaluation of Power Systems".
    """
    errors = [*flag_errors("limits", limits)]
    if not errors and not limits and options["max_operations"] is not None:
        errors.append("max_operations limits each restoration, so it needs limits=True (--limits)")
    if not errors and limits:
        errors += amount_errors(net, "load", "priority", 1.0)
    errors += failure_errors(net)
    task = read(
        net, errors, in_outage=not errors and bool(limits), objective="operations", **options
    )
    grid, powers = task.grid, task.cases.reported
    loads, failures = customer_table(grid.net, powers), find_failures(grid, powers)
    at_nodes, on_limits = by_node(grid, failures, grid.switching.closed), [TIES_COUNT_IN_FULL.text]
    if limits:
        outages = {
            grid.label(table, row): Outage(branches, branches[:0])
            for table in RATED
            for row, branches in enumerate(grid.branches.windings(table).T)
        }
        added, findings = added_by_limits(task, failures, outages, options["n_jobs"])
        at_nodes, on_limits = at_nodes + added, [one.text for one in findings]
    rate, hours = at_nodes[grid.nodes_of(loads["bus"])].T
    in_service = loads.pop("in_service").to_numpy()
    is_live = in_service & ~np.isnan(rate) & grid.net.bus["in_service"][loads["bus"]].to_numpy()
    rate, hours = np.where(is_live, [rate, hours], np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        loads = loads.assign(
            saifi=rate,
            saidi_h=hours,
            caidi_h=hours / rate,
            ens_mwh=hours * loads["load_mw"].to_numpy(),
        )
        share = loads["customers"].to_numpy()[is_live]
        saifi, saidi_h = (share @ own[is_live] / share.sum() for own in (rate, hours))
        caidi_h = saidi_h / saifi
    notes = [one.text for one in on_reliability(grid, grid.switching.closed)]
    if (unsupplied := in_service & ~is_live).any():
        notes.append(
            f"These loads already have no supply, so they are not counted: "
            f"load {abridged(loads.index[unsupplied])}."
        )
    if not share.sum():
        notes.append("The supplied loads have no customers, so there is no average customer.")
    notes += [one.text for one in passed_over(grid.net, "reliability")]
    notes += on_limits
    ens_mwh = float(loads["ens_mwh"].sum())
    return Reliability(float(saifi), float(saidi_h), float(caidi_h), ens_mwh, loads, tuple(notes))
