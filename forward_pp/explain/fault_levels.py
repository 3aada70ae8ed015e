"""What a check of the fault levels does not cover."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from forward_pp.adapter.tables import listed, numbers
from forward_pp.explain.findings import Finding, not_checked, note, warning
from forward_pp.flow.tree import NONE
from forward_pp.model.switching import connected_ends

if TYPE_CHECKING:
    from forward_pp.pipeline.verify import Outcome


def on_fault_levels(after: "Outcome") -> Iterator[Finding]:
    grid, net = after.grid, after.grid.net
    if not (levels := grid.fault_levels):
        for name, limit in (("bus", "max_ikss_ka"), ("line", "min_ikss_ka")):
            if limit in net[name] and (stated := listed(net, name, numbers(net[name], limit) > 0)):
                yield not_checked(
                    "fault_levels", f"{limit} of ", stated, ", as fault levels were not asked for"
                )
        return
    for name in ("storage", "asymmetric_sgen"):
        if units := listed(net, name, numbers(net[name], "in_service") > 0):
            yield not_checked(
                "fault_levels", "the fault current of ", units, ", which calc_sc leaves out"
            )
    is_blank = np.isnan(numbers(net.sgen, "current_source")) & (numbers(net.sgen, "in_service") > 0)
    if units := listed(net, "sgen", is_blank):
        yield note(
            "fault_data",
            *("The column current_source is empty for ", units),
            ". It is taken as True, pandapower's default, so each feeds k times its rated current "
            "into a fault. Set it to True to get the same fault levels from calc_sc.",
        )
    if not levels.has_limits:
        yield not_checked("no_limit", "fault levels, as no bus or feeder has a limit for them")
    found, branches, hangs = after.currents, grid.branches, connected_ends(after.states)
    idle = levels.min_ka > 0
    idle[found.head[found.head != NONE]] = False
    if lines := grid.branch_elements(
        idle & hangs.all(axis=1) & (found.lowest[branches.ends] > 0).all(axis=1)
    ):
        yield not_checked(
            "fault_levels", "min_ikss_ka of ", lines, ", which is not the first line of a feeder"
        )

    # calc_sc has no bus at the open end of a cable. Adding the two impedances' sizes errs low.
    cables = np.flatnonzero((hangs.sum(axis=1) == 1) & (branches.table == "line"))
    node, network = branches.ends[cables][hangs[cables]], levels.networks[1]
    for cable, at in zip(cables.tolist(), node.tolist(), strict=True):
        if (head := found.head[at]) != NONE:
            far_ka = 1 / (1 / found.lowest[at] + abs(network.impedance[cable]) / network.ka[at])
            if far_ka < levels.min_ka[head] <= found.lowest[at]:
                yield warning(
                    "weak_cable_end",
                    *("A fault at the open end of ", grid.branch_elements([cable])),
                    f" would draw only about {far_ka:.3g} kA, and its feeder's protection needs "
                    f"{levels.min_ka[head]:.3g} kA. The search enforces that limit only for faults "
                    "at buses.",
                )
