"""Run pandapower on private copies of a net."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged, pandapowerNet
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X
from pandapower.pypower.idx_bus import CID_P, CID_Q, CZD_P, CZD_Q
from pandapower.pypower.makeYbus import branch_vectors

from forward_pp._errors import ControlError, InputError, RefusalError
from forward_pp.adapter.controllers import active, copies, culprit, unsettled
from forward_pp.adapter.limits import LoadFlow, is_three_phase, load_flow_of
from forward_pp.adapter.quiet import quietly
from forward_pp.adapter.sparse_3ph import runpp_3ph
from forward_pp.adapter.tables import BUS_COLUMNS, UNMODELLED_TABLES, numbers, tidy

# These reuse results that switching makes stale, or would leave dark buses or results unhandled.
_STALE_OPTIONS = ("recycle", "only_v_results", "check_connectivity")
_READ_BY_RUNPP = {"bus", "bus_dc", *BUS_COLUMNS, *UNMODELLED_TABLES}
_NEVER_WRITTEN_TO = ("bus", "line", "switch")  # by pandapower; we replace whole columns
MATRICES = ("_ppc", "_ppc0", "_ppc1", "_ppc2")
USUAL_TOLERANCE, LOOSEST_TOLERANCE = 1e-8, 1e-3  # `runpp`'s tolerance_mva


Columns = Mapping[tuple[str, str], Any]  # new values, by table and column


class SolvedNet(NamedTuple):
    """A working copy after `runpp`."""

    net: pandapowerNet
    load_flow: LoadFlow


def solve_net(
    net: pandapowerNet, columns: Columns | None = None, in_place: bool = False
) -> SolvedNet:
    """`runpp` on a copy of the net that has these columns."""
    work = net if in_place else working_copy(net, columns)
    return SolvedNet(work, load_flow_of(work) if converges(work) else LoadFlow())


def runs_control(work: pandapowerNet) -> bool:
    return bool(work.get("_run_control"))


def working_copy(
    net: pandapowerNet,
    columns: Columns | None = None,
    run_control: bool = False,
    three_phase: bool = False,
) -> pandapowerNet:
    """A copy that pandapower may write to, at a small fraction of `deepcopy`'s cost.

    With `run_control`, its power flows run the controllers, and so do those of its own copies.
    With `three_phase`, they are `runpp_3ph`'s.
    """
    work = copy.copy(net)
    is_users = "_working_copy" not in net
    work["_run_control"] = controlled = runs_control(net) or (run_control and bool(active(net)))
    work["_three_phase"] = three_phase or is_three_phase(net)
    for name, value in net.items():
        if name == "_pd2ppc_lookups":
            work[name] = dict(value or {})
        elif not isinstance(value, pd.DataFrame):
            continue
        elif name.startswith("res_"):
            work[name] = value.iloc[:0].copy() if len(value) else value
        elif name in UNMODELLED_TABLES:  # out of service, yet `runpp` would add rows, or fail
            work[name] = value.iloc[:0].copy() if is_users else value
        elif len(value) or name in BUS_COLUMNS or is_users:  # runpp and the user add rows in place
            work[name] = value.copy(deep=is_users or controlled or name not in _NEVER_WRITTEN_TO)
        if is_users and name in _READ_BY_RUNPP:
            tidy(work[name])
    work["_working_copy"] = True
    work.pop("profiles", None)
    work.update(dict.fromkeys(MATRICES))
    work["user_pf_options"] = {
        option: value
        for option, value in net.get("user_pf_options", {}).items()
        if option not in _STALE_OPTIONS and not (isinstance(value, str) and value == "results")
    }
    if controlled:
        work.controller["object"] = copies(net, work)
    for (name, column), values in (columns or {}).items():
        work[name][column] = values
    return work


def without_numba(work: pandapowerNet) -> None:
    """For a process that runs few power flows: pandapower compiles for longer than they all take.

    Without numba it picks another bus to stand for a busbar, which tells in voltage-dependent load.
    """
    shares = (numbers(work.load, name, 0.0) for name in work.load if str(name).startswith("const_"))
    if not any(share.any() for share in shares):
        work.user_pf_options.setdefault("numba", False)


def converges(work: pandapowerNet) -> bool:
    """Run `runpp` on a working copy: as the user would, and failing that with some help."""
    if is_three_phase(work):
        return _converges_by_phase(work)
    options, gens = work.user_pf_options, work.gen.index
    start = working_copy(work) if runs_control(work) else None
    control = {} if start is None else {"run_control": True}
    for attempt in _attempts(work, options):
        work.user_pf_options = attempt
        try:
            with quietly():
                pp.runpp(work, **control)
            return True
        except (LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
            work.gen = work.gen.loc[gens]
            if start is not None:  # the controllers may have moved
                work.update({name: start[name].copy() for name in ("bus", *BUS_COLUMNS)})
                work.controller["object"] = copies(start, work)
        except ControllerNotConverged as error:
            raise ControlError(unsettled(work)) from error
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            if runs_control(work) and (controller := culprit(work, error)):
                raise InputError(f"{controller} raised {cause}") from error
            raise RefusalError(f"pandapower's runpp refuses this net: {cause}") from error
        finally:
            work.user_pf_options = options
            _drop_matrices(work)
    return False


def _converges_by_phase(work: pandapowerNet) -> bool:
    columns = work.trafo.columns
    try:
        with quietly():
            runpp_3ph(work)
        # It reports success on voltages that are not numbers.
        at_slacks = work.res_bus_3ph["vm_a_pu"][work.ext_grid["bus"][work.ext_grid["in_service"]]]
        return bool(at_slacks.notna().any())
    except (LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
        return False
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise RefusalError(f"pandapower's runpp_3ph refuses this net: {cause}") from error
    finally:
        if work.get("_ppc0"):  # its matrices have a third of the base power
            first, last = work._pd2ppc_lookups["branch"].get("trafo", (0, 0))
            transformers = work._ppc0["branch"][first:last].copy()
            transformers[:, BR_STATUS] = 1
            work["_zero_admittance"] = 3 * branch_vectors(transformers, last - first)[0]
        work.update(dict.fromkeys(MATRICES))
        work.trafo = work.trafo[columns]


def _attempts(work: pandapowerNet, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield options
    # The default start solves a DC power flow, which divides by each line's reactance.
    flat = {key: value for key, value in options.items() if not key.startswith("init")}
    flat |= {"init": "flat", "max_iteration": 20}
    yield flat
    floor = rounding_floor(work)
    for tolerance in (floor, 10 * floor):
        if options.get("tolerance_mva", USUAL_TOLERANCE) < tolerance <= LOOSEST_TOLERANCE:
            yield options | {"tolerance_mva": tolerance}
            yield flat | {"tolerance_mva": tolerance}


def rounding_floor(tried: pandapowerNet) -> float:
    """The power of ten under which rounding in the stiffest branch keeps `runpp` from settling."""
    least = tried.get("_least_impedance")
    return float(f"1e{math.ceil(math.log10(np.finfo(float).eps / least))}") if least else 0.0


def _drop_matrices(tried: pandapowerNet) -> None:
    """They take more memory than the net. Keep the little that is read later."""
    if tried._ppc:
        impedance = np.hypot(*tried._ppc["branch"][:, [BR_R, BR_X]].real.T)
        tried["_least_impedance"] = impedance[impedance > 0].min(initial=1.0)
        tried["_dependence"], tried["_ppc"] = dependence(tried._ppc["bus"]), None


def dependence(bus: np.ndarray) -> np.ndarray:
    """From pandapower's bus matrix: the demand's shares that go with |V| and |V|², as P + jQ."""
    return bus[:, [CID_P, CZD_P]] + 1j * bus[:, [CID_Q, CZD_Q]]
