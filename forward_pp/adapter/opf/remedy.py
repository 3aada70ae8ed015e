"""Find what an OPF that does not converge would need."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.opf.checks import POWER_LIMITS
from forward_pp.adapter.opf.solver import solve_opf
from forward_pp.adapter.tables import Columns, numbers

AMPLE_ITERATIONS = 300  # twice pandapower's default


def solves_without_limits(
    net: pandapowerNet, guesses: Sequence[Columns], options: Mapping[str, Any]
) -> bool:
    """Try it without ratings and voltage bands. A source still keeps its own voltage in band."""
    terminals = (net.ext_grid["bus"], net.gen["bus"], net.dcline["from_bus"], net.dcline["to_bus"])
    work, has_source = working_copy(net), net.bus.index.isin(np.concatenate(terminals))
    for column in ("min_vm_pu", "max_vm_pu"):
        work.bus[column] = np.where(has_source, numbers(net.bus, column), np.nan)
    return solve_opf(work, guesses, options, "costs alone") is not None


def remedy(
    net: pandapowerNet,
    guesses: Sequence[Columns],
    options: Mapping[str, Any],
    unlimited: bool,
    is_feasible: bool,
) -> str:
    """Say what makes this OPF converge. `unlimited` is whether dropping the grid's limits does.

    It `is_feasible` if `runpp` has found a dispatch inside all limits.
    """
    patient = {**options, "PDIPM_MAX_IT": max(AMPLE_ITERATIONS, options.get("PDIPM_MAX_IT", 0))}
    if patient != options and solve_opf(net, guesses, patient) is not None:
        return f"it converges with more iterations, so raise PDIPM_MAX_IT to {AMPLE_ITERATIONS}"
    if is_feasible:
        return (
            "runpp confirms that the best dispatch found meets all limits, so pandapower's OPF "
            "solver has failed on a problem that has a solution. A different net.sn_mva may help "
            "it to converge"
        )
    if unlimited:
        return "it converges once the voltage and loading limits are removed"
    slack = numbers(net.gen, "slack") > 0
    free: dict[tuple[str, str], Any] = {}
    for column in POWER_LIMITS:
        free["ext_grid", column] = float("nan")
        free["gen", column] = numbers(net.gen, column)
        free["gen", column][slack | column.endswith("q_mvar")] = float("nan")
    if solve_opf(working_copy(net, free), guesses, patient) is not None:
        return (
            "it converges without the power limits of slacks and the reactive power limits of "
            "generators"
        )
    if solves_without_limits(working_copy(net, free), guesses, patient):
        return (
            "it converges once all of these are removed: the power limits of slacks, the reactive "
            "power limits of generators, and the voltage and loading limits"
        )
    return (
        "it still does not converge with more iterations, or after removing the power limits of "
        "slacks, the loading limits, and the voltage limits of buses that have no source"
    )
