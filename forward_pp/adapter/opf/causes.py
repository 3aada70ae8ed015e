"""Why an OPF fails, or differs from `runpp`, as far as a test shows it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.opf.checks import POWER_LIMITS
from forward_pp.adapter.opf.model import Rules
from forward_pp.adapter.opf.solver import MODEL_OPTIONS, solve_opf
from forward_pp.adapter.runpp import Columns, working_copy
from forward_pp.adapter.tables import numbers

AMPLE_ITERATIONS = 300  # twice pandapower's default


def remedy(
    net: pandapowerNet, guesses: Sequence[Columns], options: Mapping[str, Any], unlimited: bool
) -> str:
    """What makes this OPF converge. `unlimited` is whether it does without the grid's limits."""
    patient = {**options, "PDIPM_MAX_IT": max(AMPLE_ITERATIONS, options.get("PDIPM_MAX_IT", 0))}
    if patient != options and solve_opf(net, guesses, patient) is not None:
        return f"it does with more iterations, so raise PDIPM_MAX_IT to {AMPLE_ITERATIONS}"
    if unlimited:
        return "it does without the voltage and loading limits"
    slack = numbers(net.gen, "slack") > 0
    free: dict[tuple[str, str], Any] = {}
    for column in POWER_LIMITS:
        free["ext_grid", column] = float("nan")
        free["gen", column] = numbers(net.gen, column)
        free["gen", column][slack | column.endswith("q_mvar")] = float("nan")
    trials: dict[Rules, str] = {"runpp": "", "costs alone": ", and the voltage and loading limits"}
    for rules, also in trials.items():
        if solve_opf(working_copy(net, free), guesses, patient, rules) is not None:
            return f"it does without the power limits of slacks and generators{also}"
    return (
        "nor does it with more iterations, or without the slacks' power limits, the ratings and "
        "the voltage bands of buses that have no source"
    )


def ignored_by_opf(net: pandapowerNet, options: Mapping[str, Any]) -> Iterator[str]:
    """What this net has that `runpp` heeds and the OPF does not."""
    own = net.get("user_pf_options", {})
    for name in (*MODEL_OPTIONS, "trafo_model", "neglect_open_switch_branches"):
        if name in own and own[name] != options.get(name):
            yield f"{name} in user_pf_options"
    shares = [column for column in net.load if column.startswith("const_")]
    in_service = numbers(net.load, "in_service") > 0
    dependent = any(numbers(net.load, column, 0.0)[in_service].any() for column in shares)
    if dependent and own.get("voltage_depend_loads", True):
        yield "the voltage dependence of loads"
