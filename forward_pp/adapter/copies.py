"""Private copies of a net, which pandapower may write to."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.timeseries.data_source import DataSource

from forward_pp.adapter.jumpers import give_jumpers_an_impedance
from forward_pp.adapter.tables import BUS_COLUMNS, UNMODELLED_TABLES, Columns, tidy

# These reuse results that switching makes stale, or would leave dead buses or results unhandled.
_STALE_OPTIONS = ("recycle", "only_v_results", "init_results", "check_connectivity")
_READ_BY_RUNPP = {"bus", "bus_dc", *BUS_COLUMNS, *UNMODELLED_TABLES}
_NEVER_WRITTEN_TO = ("bus", "line", "switch")  # by pandapower; we replace whole columns
MATRICES = ("_ppc", "_ppc0", "_ppc1", "_ppc2")
BULK_VALUES = 10_000  # a controller's table with more is its data, and not its state


def private_copy(net: pandapowerNet, run_control: bool = False) -> pandapowerNet:
    """Copy the user's net so that the two share no table, in the dtypes that pandapower needs."""
    work = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith("res_"):
            # Unmodelled elements are out of service, yet `runpp` would add rows for them, or fail.
            work[name] = (table.iloc[:0] if name in UNMODELLED_TABLES else table).copy()
            if name in _READ_BY_RUNPP:
                tidy(work[name])
    give_jumpers_an_impedance(work)
    for name in ("profiles", "_options"):
        work.pop(name, None)
    work["user_pf_options"] = {
        option: value
        for option, value in net.get("user_pf_options", {}).items()
        if option not in _STALE_OPTIONS and not (isinstance(value, str) and value == "results")
    }
    if run_control:
        _copy_controllers(work, net, shared=DataSource)
    return _without_results(work)


def working_copy(
    private: pandapowerNet, columns: Columns | None = None, run_control: bool = False
) -> pandapowerNet:
    """Copy a private net for one power flow, with these columns, far faster than `deepcopy`."""
    work = _without_results(copy.copy(private))
    for name, table in private.items():
        is_input = isinstance(table, pd.DataFrame) and not name.startswith("res_")
        if is_input and (len(table) or name in BUS_COLUMNS):  # `runpp` adds rows in place
            work[name] = table.copy(deep=run_control or name not in _NEVER_WRITTEN_TO)
    work["user_pf_options"] = dict(private.user_pf_options)
    if run_control:
        _copy_controllers(work, private, shared=object)
    for (name, column), values in (columns or {}).items():
        work[name][column] = values
    return work


def _without_results(work: pandapowerNet) -> pandapowerNet:
    for name, table in work.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table):
            work[name] = table.iloc[:0].copy()
    work["_pd2ppc_lookups"] = dict(work.get("_pd2ppc_lookups") or {})
    work.update(dict.fromkeys(MATRICES))
    return work


def _copy_controllers(work: pandapowerNet, net: pandapowerNet, shared: type) -> None:
    """Controllers keep state, and may hold the net or each other, so each copy needs its own.

    Bulk data of the `shared` type is only read, and so is not copied.
    """
    originals = net.controller["object"].tolist()
    made = [object.__new__(type(original)) for original in originals]
    known = {id(net): work} | dict(zip(map(id, originals), made, strict=True))
    for data in _bulk_data([vars(original) for original in originals], depth=3):
        if isinstance(data, shared):
            known[id(data)] = data
    for original, new in zip(originals, made, strict=True):
        vars(new).update(copy.deepcopy(vars(original), known))
    work.controller["object"] = made


def _bulk_data(value: Any, depth: int) -> Iterator[Any]:
    """Yield the data sources and large tables in this value, or in its lists and dicts."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        if value.size > BULK_VALUES:
            yield value
    elif isinstance(value, DataSource):
        yield value
    elif depth and type(value) in (dict, list, tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _bulk_data(part, depth - 1)
