"""Private copies of a net, which pandapower may write to."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.timeseries.data_source import DataSource

from forward_pp.adapter.controllers import active
from forward_pp.adapter.jumpers import give_jumpers_an_impedance
from forward_pp.adapter.limits import is_three_phase
from forward_pp.adapter.tables import BUS_COLUMNS, UNMODELLED_TABLES, tidy

# These reuse results that switching makes stale, or would leave dark buses or results unhandled.
_STALE_OPTIONS = ("recycle", "only_v_results", "init_results", "check_connectivity")
_READ_BY_RUNPP = {"bus", "bus_dc", *BUS_COLUMNS, *UNMODELLED_TABLES}
_NEVER_WRITTEN_TO = ("bus", "line", "switch")  # by pandapower; we replace whole columns
MATRICES = ("_ppc", "_ppc0", "_ppc1", "_ppc2")
BULK_VALUES = 10_000  # a controller's table with more is its data, and not its state

Columns = Mapping[tuple[str, str], Any]  # new values, by table and column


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
    if is_users:
        give_jumpers_an_impedance(work)
    work["_working_copy"] = True
    work.pop("profiles", None)
    work.update(dict.fromkeys(MATRICES))
    work["user_pf_options"] = {
        option: value
        for option, value in net.get("user_pf_options", {}).items()
        if option not in _STALE_OPTIONS and not (isinstance(value, str) and value == "results")
    }
    if controlled:
        work.controller["object"] = _controllers_for(work, net)
    for (name, column), values in (columns or {}).items():
        work[name][column] = values
    return work


def _controllers_for(work: pandapowerNet, net: pandapowerNet) -> list[Any]:
    """Controllers keep state, and may hold the net or each other, so each copy needs its own.

    Their data is shared. Any but a data source, which is only read, is copied once from the user.
    """
    originals = net.controller["object"].tolist()
    made = [object.__new__(type(original)) for original in originals]
    known = {id(net): work} | dict(zip(map(id, originals), made, strict=True))
    for data in _bulk_data([vars(original) for original in originals], depth=3):
        if runs_control(net) or isinstance(data, DataSource):
            known[id(data)] = data
    for original, new in zip(originals, made, strict=True):
        vars(new).update(copy.deepcopy(vars(original), known))
    return made


def _bulk_data(value: Any, depth: int) -> Iterator[Any]:
    """The data sources and large tables in this value, or in the lists and dicts that it holds."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        if value.size > BULK_VALUES:
            yield value
    elif isinstance(value, DataSource):
        yield value
    elif depth and type(value) in (dict, list, tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _bulk_data(part, depth - 1)
