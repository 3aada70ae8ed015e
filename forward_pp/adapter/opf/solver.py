"""Run pandapower's OPF on a copy of a net, from a solved power flow."""

import inspect
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import (
    LoadflowNotConverged,
    OPFNotConverged,
    _init_runopp_options,
    pandapowerNet,
)
from pandapower.opf.validate_opf_input import _check_necessary_opf_parameters
from pandapower.optimal_powerflow import _optimal_powerflow
from pandapower.pypower.ppoption import ppoption

from forward_pp._errors import RefusalError
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.opf.checks import (
    COST_TABLES,
    PRICED,
    STARTS,
    costs_that_count,
    priced_rows,
)
from forward_pp.adapter.opf.dispatch import FLEXIBLE, controllable, energised, is_supplied
from forward_pp.adapter.opf.model import CorrectedNet, Rules
from forward_pp.adapter.quiet import quietly
from forward_pp.adapter.runpp import BALANCED
from forward_pp.adapter.tables import Columns, numbers
from forward_pp.flow.problem import Mask

# These change the electrical model, so the power flow that starts an OPF has to share them.
MODEL_OPTIONS = (
    *("calculate_voltage_angles", "switch_rx_ratio", "trafo3w_losses"),
    "consider_line_temperature",
)
USUAL_TURNOVER = 200.0  # with costs of this size, the default tolerances give five digits
_NUMERICAL = (OPFNotConverged, LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError)


def solve_opf(
    net: pandapowerNet,
    guesses: Sequence[Columns],
    options: Mapping[str, Any],
    rules: Rules = "runpp",
) -> pandapowerNet | None:
    """A copy of the net that holds a converged OPF, or None.

    It starts from the first guess that has a power flow; a flat start is the last resort.
    """
    flows = (_power_flow(net, guess, options) for guess in guesses)
    flow = next((each for each in flows if each is not None), None)
    supplied = np.ones(len(net.bus), bool) if flow is None else is_supplied(flow)
    for init in dict.fromkeys((options.get("init", STARTS[0]), *STARTS)):
        if flow is None and init != "flat":
            continue
        work = prepared(net, supplied, rules)
        work.sn_mva = _base_mva(net)
        if flow is not None:
            _start_from(work, flow)
        try:
            with refusals_explained():
                _runopp(work, {**options, "init": init})
        except (*_NUMERICAL, RefusalError) as error:
            if isinstance(error, RefusalError) and init == "flat":  # or it was the start's fault
                raise
            continue
        work.sn_mva = net.sn_mva
        work.ext_grid.index = work.res_ext_grid.index = net.ext_grid.index
        return work
    return None


def tolerances_for(turnover: float) -> dict[str, float]:
    """The solver's are absolute, so with small costs it would stop far from the optimum."""
    share = min(turnover / USUAL_TURNOVER, 1.0) or 1.0
    names = ("PDIPM_COMPTOL", "PDIPM_COSTTOL", "PDIPM_GRADTOL")
    return {name: share * ppoption()[name] for name in names}


def _base_mva(net: pandapowerNet) -> float:
    """The solver holds limits to a tolerance in per unit, which can exceed a small grid's flows."""
    sizes = (
        np.abs(numbers(net[name], column, 0.0)).sum()
        for name in FLEXIBLE
        for column in ("p_mw", "max_p_mw")
    )
    size = max(sizes)
    # pandapower reads a dcline's loss_mw as per unit, so the base matters there.
    return float(size if 0 < size < net.sn_mva / 10 and not len(net.dcline) else net.sn_mva)


@contextmanager
def refusals_explained() -> Iterator[None]:
    try:
        with quietly():
            yield
    except _NUMERICAL:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise RefusalError(f"pandapower's runopp refuses this net: {cause}") from error


def trafo_loading(net: pandapowerNet) -> str:
    return net.get("user_pf_options", {}).get("trafo_loading", "current")


def _runopp(work: pandapowerNet, options: Mapping[str, Any]) -> None:
    """`pp.runopp`, but with the power flow of init="pf" starting from the net's results.

    pandapower starts that power flow flat, which diverges behind a transformer's phase shift; and
    3.4.0 accepts init="results" only to start flat after all.
    """
    # `quietly` does this already, and for this thread alone.
    options = {**options, "suppress_warnings": False}
    if options["init"] != "pf":
        pp.runopp(work, **options)
        return
    verbose, solver = set_opf_options(work, {**options, "init": "results"})
    work._options["init"] = "pf"
    _optimal_powerflow(work, verbose, options["suppress_warnings"], **solver)


def set_opf_options(work: pandapowerNet, options: Mapping[str, Any]) -> tuple[bool, dict[str, Any]]:
    """Do what `pp.runopp` does first, and return its `verbose` and the options of its solver."""
    call = inspect.signature(pp.runopp).bind(work, **options)
    call.apply_defaults()
    named = dict(call.arguments)
    verbose, _, solver = (named.pop(key) for key in ("verbose", "suppress_warnings", "kwargs"))
    _check_necessary_opf_parameters(work, logging.getLogger("pandapower"))
    _init_runopp_options(**named, **solver)
    return verbose, solver


def _power_flow(
    net: pandapowerNet, guess: Columns, options: Mapping[str, Any]
) -> pandapowerNet | None:
    work = working_copy(net, guess)
    work.user_pf_options = {name: options[name] for name in MODEL_OPTIONS if name in options}
    return work if BALANCED.converges(work) else None


def prepared(net: pandapowerNet, supplied: Mask, rules: Rules) -> pandapowerNet:
    """Copy the net, rewritten so that pandapower reads its OPF correctly."""
    work = CorrectedNet(working_copy(net))
    work.update(_rules=rules, _trafo_loading=trafo_loading(net))
    for name in COST_TABLES:
        # pandapower would charge the cost of an element that it leaves out to the last generator.
        counts = costs_that_count(net, name)
        for priced in PRICED:
            unsupplied = np.flatnonzero(~energised(net, priced, supplied))
            counts &= ~np.isin(priced_rows(net, name, priced), unsupplied)
        # It also looks up an ext_grid's voltage by taking its index for its position.
        position = priced_rows(net, name, "ext_grid")
        element = np.where(position >= 0, position, net[name]["element"])
        work[name] = net[name].assign(element=element)[counts]
    work.ext_grid = work.ext_grid.reset_index(drop=True)
    return work


def _start_from(work: pandapowerNet, flow: pandapowerNet) -> None:
    """init="results" takes the voltages from the results, but the powers from the input tables."""
    for name, table in flow.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table):
            work[name] = table.copy()
    for name in FLEXIBLE:
        if (free := controllable(work, name)).any():
            for column in ("p_mw", "scaling", *(() if name == "gen" else ("q_mvar",))):
                work[name][column] = np.where(free, flow[name][column], work[name][column])


def ignored_by_opf(net: pandapowerNet, options: Mapping[str, Any]) -> Iterator[str]:
    """Name what this net has that `runpp` heeds and the OPF does not."""
    own = net.get("user_pf_options", {})
    for name in (*MODEL_OPTIONS, "trafo_model", "neglect_open_switch_branches"):
        if name in own and own[name] != options.get(name):
            yield f"{name} in user_pf_options"
    shares = [column for column in net.load if column.startswith("const_")]
    in_service = numbers(net.load, "in_service") > 0
    dependent = any(numbers(net.load, column, 0.0)[in_service].any() for column in shares)
    if dependent and own.get("voltage_depend_loads", True):
        yield "the voltage dependence of loads"
