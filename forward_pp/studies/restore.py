"""After a fault, who can be supplied again, and how?"""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import abridged
from forward_pp.adapter.grid import adapt
from forward_pp.adapter.quiet import keeping_filters
from forward_pp.answers.restoration import Restorer
from forward_pp.flow.options import option_complaints
from forward_pp.result import Result


@keeping_filters()
def restore(
    net: pandapowerNet,
    lines: int | Iterable[int] = (),
    trafos: int | Iterable[int] = (),
    *,
    max_operations: int | None = None,
    seed: int = 0,
    apply: bool = True,
    run_control: bool = False,
) -> Result:
    """Isolate faults at the nearest switches, and bring back as much load as the limits allow.

    Among equal amounts of load, the fewest operations win, then the least loss. A limit that was
    broken before the fault may stay broken, but not by more. Customers whom the fault has spared
    keep their supply, unless the isolation itself breaks a limit. What was dead before the fault
    stays dead. `Result.unserved` lists the buses that stay dark, with their load in MW.

    Args:
        net: The net as it was before the fault.
        lines: Indices in `net.line` of the faulted lines.
        trafos: Indices in `net.trafo` of the faulted transformers.
        max_operations: The most changes of state, those that isolate the fault included.
        seed: Varies the order of the search; the same seed gives the same answer.
        apply: False leaves the net untouched.
        run_control: True makes every figure that of ``runpp(run_control=True)``, from the net's
            own tap positions, and writes back what the controllers set.

    >>> import forward_pp as fp
    >>> import pandapower.networks as pn
    >>> result = fp.restore(pn.case33bw(), lines=[14])
    >>> result.unserved_mw
    0.0
    >>> result.operations[["action", "element_index"]].values.tolist()
    [['open', 14], ['close', 35]]
    """
    faults = {"line": _as_list(lines), "trafo": _as_list(trafos)}
    complaints = option_complaints(
        seed=seed, max_operations=max_operations, apply=apply, run_control=run_control
    )
    grid = adapt(net, complaints + _fault_complaints(net, faults), run_control)
    faulted = [
        grid.branches.of(table)[grid.net[table].index.get_indexer(indices)]
        for table, indices in faults.items()
    ]
    restoration = Restorer(grid).after(np.concatenate(faulted), max_operations, seed)
    if apply:
        restoration.write_to(net)
    return Result(restoration)


def _as_list(indices: Any) -> list[Any]:
    if hasattr(indices, "tolist"):  # numpy's and pandas' arrays, also of no dimension
        indices = indices.tolist()
    is_many = isinstance(indices, Iterable) and not isinstance(indices, str)
    return list(indices) if is_many else [indices]


def _fault_complaints(net: Any, faults: dict[str, list[Any]]) -> list[str]:
    if not any(faults.values()):
        return ["name at least one faulted element, in lines or trafos"]
    complaints = []
    for table, indices in faults.items():
        unknown = [
            index if isinstance(index, Integral) else repr(index)
            for index in indices
            if not isinstance(index, Integral)
            or isinstance(index, bool)
            or (isinstance(net, pandapowerNet) and index not in net[table].index)
        ]
        if unknown:
            complaints.append(f"{table} {abridged(unknown)}: not an index of net.{table}")
    return complaints
