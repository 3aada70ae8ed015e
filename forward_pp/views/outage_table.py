"""An outage study for a terminal: the totals, and the outages that cost most."""

import pandas as pd

from forward_pp._words import counted
from forward_pp.model.network import WATT
from forward_pp.views.summary import SHOWN

HEADINGS = {
    "name": "Name",
    "load_tripped_mw": "Tripped, MW",
    "load_lost_mw": "Lost, MW",
    "unserved_mw": "Unserved, MW",
    "curtailed_mw": "Curtailed, MW",
    "operations": "Operations",
    "feasible": "Limits",
    "confirmed": "Figures by",
    "binding_limit": "What keeps load dark",
    "error": "Error",
}


def outages_as_text(table: pd.DataFrame) -> str:
    failed, broken = table["error"] != "", ~table["feasible"].fillna(True)
    lines = [
        f"{counted(len(table), 'outage')}: {(table['unserved_mw'] > WATT).sum()} with load left "
        f"dark, {broken.sum()} with limits broken, {failed.sum()} not worked out",
        f"Confirmed by runpp: {table['confirmed'].sum()}",
    ]
    unchecked = (what for row in table["unchecked"].dropna() for what in row.split("; ") if what)
    lines += [f"Not checked: {what}" for what in dict.fromkeys(unchecked)][:5]
    if len(table) > SHOWN:
        lines.append(f"The worst {SHOWN} follow; -o writes them all.")
    order = table.assign(failed=failed, broken=broken).sort_values(
        ["failed", "unserved_mw", "broken", "load_lost_mw"], ascending=False
    )
    worst = order[list(HEADINGS)].head(SHOWN).round(3).astype(object)
    worst["feasible"] = worst["feasible"].map({True: "met", False: "broken"})
    worst["confirmed"] = worst["confirmed"].map({True: "runpp", False: "engine"})
    worst = worst.where(worst.notna(), "").rename(columns=HEADINGS).reset_index()
    shown = worst.loc[:, (worst != "").any()].to_string(index=False)
    return "\n".join([*lines, *(["", shown] if len(table) else [])])
