"""How often, and for how long, do customers lose supply?"""

from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged
from forward_pp.adapter.failures import customer_table, failure_errors, find_failures
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.engines.reliability.engine import by_node
from forward_pp.explain.notes import on_reliability
from forward_pp.explain.passed_over import passed_over
from forward_pp.pipeline.task import read


@dataclass(frozen=True, eq=False, repr=False)
class Reliability:
    """What `reliability` returns. Print it for a summary.

    Attributes:
        saifi: Interruptions of the average customer in a year.
        saidi_h: The hours without supply of the average customer in a year.
        caidi_h: The length of the average interruption; NaN if there is none.
        ens_mwh: The energy not supplied in a year.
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


@preserve_warning_filters()
def reliability(net: pandapowerNet) -> Reliability:
    """Work out SAIFI, SAIDI, CAIDI and the energy not supplied, for the net as it is switched.

    Each line and transformer fails in turn. The nearest breakers or fuses trip, and customers are
    back as soon as switches can cut the fault off and reach them, or else after the repair. Limits
    are not checked: `outage_study` does that. The net is not changed.

    Args:
        net: It may have the columns `line.failures_per_km_year` (0.05 where it has none),
            `trafo.failures_per_year` (0), `repair_h` in both (5), `switch.switching_h` (1) and
            `load.customers` (1).

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> round(fp.reliability(pn.case33bw()).saifi, 3)
        1.6

    References:
        R. Billinton and R. N. Allan, "Reliability Evaluation of Power Systems".
    """
    grid = read(net, failure_errors(net)).grid
    loads = customer_table(grid.net)
    node = grid.nodes_of(loads["bus"])
    rate, hours = by_node(grid, find_failures(grid, {}), grid.switching.closed)[node].T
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
            f"Without supply as given, and so not counted: "
            f"load {abridged(loads.index[unsupplied])}."
        )
    if not share.sum():
        notes.append("The loads that have supply have no customers, so there is no average one.")
    notes += [one.text for one in passed_over(grid.net, "reliability")]
    notes.append("Limits are not checked after a fault: outage_study does that.")
    ens_mwh = float(loads["ens_mwh"].sum())
    return Reliability(float(saifi), float(saidi_h), float(caidi_h), ens_mwh, loads, tuple(notes))
