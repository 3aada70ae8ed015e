"""Run pandapower on private copies of a net, and write to the user's net all or nothing."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet
from pandapower.pypower.idx_brch import BR_R, BR_X
from pandapower.pypower.idx_bus import CID_P, CID_Q, CZD_P, CZD_Q

from forward_pp._errors import ForwardError
from forward_pp.adapter.quiet import quietly
from forward_pp.adapter.tables import BUS_COLUMNS, UNMODELLED_TABLES, tidy

# These reuse results that switching makes stale, or would leave dark buses or results unhandled.
_STALE_OPTIONS = ("recycle", "only_v_results", "check_connectivity")
_READ_BY_RUNPP = {"bus", "bus_dc", *BUS_COLUMNS, *UNMODELLED_TABLES}
_NEVER_WRITTEN_TO = ("bus", "line", "switch")  # by pandapower; we replace whole columns
USUAL_TOLERANCE, LOOSEST_TOLERANCE = 1e-8, 1e-3  # `runpp`'s tolerance_mva


def working_copy(net: pandapowerNet) -> pandapowerNet:
    """A copy that pandapower may write to, at a small fraction of `deepcopy`'s cost."""
    work = copy.copy(net)
    is_users = "_working_copy" not in net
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
            work[name] = value.copy(deep=is_users or name not in _NEVER_WRITTEN_TO)
        if is_users and name in _READ_BY_RUNPP:
            tidy(work[name])
    work["_working_copy"] = True
    work.pop("profiles", None)
    work["_ppc"] = None
    work["user_pf_options"] = {
        option: value
        for option, value in net.get("user_pf_options", {}).items()
        if option not in _STALE_OPTIONS and not (isinstance(value, str) and value == "results")
    }
    return work


def converges(work: pandapowerNet) -> bool:
    """Run `runpp` on a working copy: as the user would, and failing that with some help."""
    options, gens = work.user_pf_options, work.gen.index
    for attempt in _attempts(work, options):
        work.user_pf_options = attempt
        try:
            with quietly():
                pp.runpp(work)
            return True
        except (LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
            work.gen = work.gen.loc[gens]
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ForwardError(f"pandapower's runpp refuses this net: {cause}") from error
        finally:
            work.user_pf_options = options
            _drop_matrices(work)
    return False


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


def write_back(
    net: pandapowerNet, solved: pandapowerNet, columns: Mapping[tuple[str, str], Any]
) -> None:
    """Give `net` these columns and the results of `solved`; if interrupted, give it nothing."""
    results = {name: table.copy() for name, table in solved.items() if _is_fresh(name, solved, net)}
    results |= {flag: solved.get(flag, False) for flag in ("converged", "OPF_converged")}
    # pandapower's own models are of the old states, and `recycle` would solve those again.
    results |= {name: None for name in ("_ppc", "_ppc0", "_ppc1", "_ppc2") if name in net}
    if solved.get("OPF_converged"):
        results["res_cost"] = solved.res_cost
    entries = dict(net)
    old = {(name, column): net[name][column].copy() for name, column in columns}
    try:
        for (name, column), values in columns.items():
            new = pd.Series(values, net[name].index)
            dtype = old[name, column].dtype  # its categories need not hold the new state
            net[name][column] = new.astype("category" if dtype == "category" else dtype)
        net.pop("res_cost", None)  # an earlier OPF's
        net.update(results)
    except BaseException:
        for (name, column), values in old.items():
            net[name][column] = values
        for name in results.keys() - entries.keys():
            net.pop(name, None)
        net.update(entries)
        raise


def _is_fresh(name: str, solved: pandapowerNet, net: pandapowerNet) -> bool:
    """Results of other calculations, such as short circuits, are not ours to clear."""
    if not name.startswith("res_") or not isinstance(solved[name], pd.DataFrame):
        return False
    return len(solved[name]) > 0 or (name[4:] in net and len(net.get(name, ())) > 0)
