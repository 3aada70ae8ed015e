"""Run pandapower on private copies of a net, and write to the user's net all or nothing."""

import copy
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet

from forward_pp._errors import ForwardError
from forward_pp.grid.checks import BUS_COLUMNS, tidy_dtypes

# These reuse results that switching makes stale, or would leave dark buses or results unhandled.
_STALE_OPTIONS = ("recycle", "only_v_results", "check_connectivity")


def working_copy(net: pandapowerNet) -> pandapowerNet:
    """A copy that pandapower may write to, at a small fraction of `deepcopy`'s cost."""
    work = copy.copy(net)
    for name, value in net.items():
        if isinstance(value, pd.DataFrame):
            if name.startswith("res_"):
                work[name] = value.iloc[:0].copy() if len(value) else value
            elif len(value) or name in BUS_COLUMNS:  # runpp and the user add rows in place
                work[name] = value.copy()
        elif name == "_pd2ppc_lookups":
            work[name] = dict(value or {})
    work.pop("profiles", None)
    work["_ppc"] = None
    work["user_pf_options"] = {
        option: value
        for option, value in net.get("user_pf_options", {}).items()
        if option not in _STALE_OPTIONS and not (isinstance(value, str) and value == "results")
    }
    tidy_dtypes(work)
    return work


@contextmanager
def quietly() -> Iterator[None]:
    """Hush the numerical warnings of attempts whose failure we handle."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def converges(work: pandapowerNet) -> bool:
    """Run `runpp` on a working copy: as the user would, and failing that from a flat start."""
    options, gens = work.user_pf_options, work.gen.index
    without_init = {key: value for key, value in options.items() if not key.startswith("init")}
    # The default start solves a DC power flow, which divides by each line's reactance.
    for attempt in (options, {**without_init, "init": "flat", "max_iteration": 20}):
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
    return False


def write_back(
    net: pandapowerNet, solved: pandapowerNet, columns: Mapping[tuple[str, str], Any]
) -> None:
    """Give `net` these columns and the results of `solved`; if interrupted, give it nothing."""
    results = {name: table.copy() for name, table in solved.items() if _is_fresh(name, solved, net)}
    results |= {flag: solved.get(flag, False) for flag in ("converged", "OPF_converged")}
    if solved.get("OPF_converged"):
        results["res_cost"] = solved.res_cost
    entries = dict(net)
    old = {(name, column): net[name][column].copy() for name, column in columns}
    try:
        for (name, column), values in columns.items():
            new = pd.Series(values, net[name].index)
            net[name][column] = new.astype(old[name, column].dtype)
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
