"""What does the loss of each line, transformer or bus cost, and how much of it comes back?"""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.adapter.tables import names
from forward_pp.answers.carried_taps import may_move_taps
from forward_pp.answers.outage import OutageSolver, Request
from forward_pp.answers.outage_notes import outage_notes
from forward_pp.answers.passed_over import passed_over
from forward_pp.answers.restoration import caveat_before, confirm
from forward_pp.answers.scenarios import DIFFERS, Row, n_jobs_errors, tabulate
from forward_pp.answers.unchecked import unchecked_by_engine
from forward_pp.flow.options import option_errors
from forward_pp.flow.problem import Ints
from forward_pp.model.isolation import Outage
from forward_pp.model.protection import Protection
from forward_pp.studies.elements import (
    TABLES,
    Elements,
    as_list,
    find_rows,
    outages_of,
    priority_errors,
)

COLUMNS = {
    **dict.fromkeys(("load_lost_mw", "load_restored_mw", "unserved_mw"), float),
    **dict.fromkeys(("operations", "isolating_operations"), "Int64"),
    "binding_limit": object,
    "feasible": "boolean",
    **dict.fromkeys(("loss_mw", "min_vm_pu", "max_loading_percent"), float),
    **dict.fromkeys(("error", "unchecked", "notes"), object),
    **dict.fromkeys(("load_tripped_mw", "curtailed_mw"), float),
    "confirmed": bool,
}
WORST = {"unserved_mw": 1, "min_vm_pu": -1, "max_loading_percent": 1, "curtailed_mw": 1}


@preserve_warning_filters()
def outage_study(
    net: pandapowerNet,
    *,
    element: str = "line",
    index: Elements | None = None,
    n_jobs: int = 1,
    run_control: bool = False,
) -> pd.DataFrame:
    """Run `restore` for a fault on each element in turn. The net is not changed.

    Args:
        net: The net before any fault.
        element: "line", "trafo", "trafo3w" or "bus".
        index: The indices or names of the elements to study; all of them by default. For "trafo"
            the three-winding transformers come last, under labels such as "trafo3w 0".
        n_jobs: The number of processes, as for joblib; -1 uses every core.
        run_control: True makes every figure that of ``runpp(run_control=True)``, from the net's
            own tap positions.

    Returns:
        A row for each element, with its `name`; `load_lost_mw` once the fault is isolated, and of
        that `load_restored_mw` and `unserved_mw`; all `operations`, and of those the
        `isolating_operations`; the `binding_limit` that keeps load dark, if any; `feasible`,
        `loss_mw`, `min_vm_pu` and `max_loading_percent` afterwards; `error`, empty unless that
        outage could not be worked out; a result's `unchecked` and `notes`, as text; the
        `load_tripped_mw` that the breaker cuts off before the isolation; the generators'
        `curtailed_mw`; and whether `runpp` has `confirmed` the figures, or they are the engine's.
        It confirms the worst rows and a sample, and every row if it differs on one. Last come
        the `element_type` and the `element_index`.

    Examples:
        >>> import forward_pp as fp
        >>> outages = fp.outage_study(fp.cases.ieee18())
        >>> print(*outages.loc[5, ["load_lost_mw", "unserved_mw", "binding_limit"]])
        0.4 0.4 no other supply
    """
    errors = n_jobs_errors(n_jobs) + option_errors(run_control=run_control)
    wanted: dict[str, Any] = {}  # by table, the elements to study, or None for all
    if not (isinstance(element, str) and element in TABLES):
        errors.append(f'element must be "line", "trafo", "trafo3w" or "bus", not {element!r}')
    elif index is None:
        wanted = dict.fromkeys([element, "trafo3w"] if element == "trafo" else [element])
    else:
        wanted = _by_table(element, as_list(index))
    found = {name: find_rows(net, name, own) for name, own in wanted.items() if own is not None}
    errors += [one for _, wrong in found.values() for one in wrong]
    grid = adapt(net, [*errors, *priority_errors(net)], run_control)
    rows = {
        name: pd.unique(np.array(found[name][0], int))
        if name in found
        else np.arange(len(net[name]))
        for name in wanted
    }
    study, elements = _Study(grid), _elements(grid.net, rows)
    outages = [one for name, own in rows.items() for one in outages_of(grid, name, own)]
    areas = list(map(study.solver.areas.hit_by, outages))  # neighbours share their region
    table = tabulate(
        "outages",
        elements.index,
        lambda positions: (partial(study.row, outages[at]) for at in positions),
        COLUMNS,
        n_jobs,
        WORST,
        np.array(sorted(range(len(outages)), key=areas.__getitem__), np.int64),
    )
    return pd.concat([elements.pop("name"), table, elements], axis=1)


def _by_table(element: str, index: list[Any]) -> dict[str, list[Any]]:
    """Among transformers, a label such as "trafo3w 0" stands for a three-winding one."""
    wanted: dict[str, list[Any]] = {element: []}
    for one in index:
        if element == "trafo" and (label := re.fullmatch(r"trafo3w (\d+)", str(one))):
            wanted.setdefault("trafo3w", []).append(int(label[1]))
        else:
            wanted[element].append(one)
    return wanted


def _elements(net: pandapowerNet, rows: dict[str, Ints]) -> pd.DataFrame:
    """Those of the first table keep their index. Any others get labels, so that none is shared."""
    first = next(iter(rows))
    found = [
        (name, table, index)
        for table, own in rows.items()
        for name, index in zip(names(net, table, own), net[table].index[own].tolist(), strict=True)
    ]
    labels = [index if table == first else f"{table} {index}" for _, table, index in found]
    dtypes = {"name": object, "element_type": object, "element_index": "int64"}
    index = pd.Index(labels, None if labels else "int64", name=first)
    return pd.DataFrame(found, index, list(dtypes)).astype(dtypes)


class _Study:
    def __init__(self, grid: Grid) -> None:
        self.solver, self._protection = OutageSolver(grid), Protection(grid)
        self._trusts_engine = not caveat_before(self.solver)
        self._unchecked = *unchecked_by_engine(grid.net), *passed_over(grid.net, "outage")

    def row(self, outage: Outage, by_runpp: bool) -> Row:
        solver, request, answer = self.solver, Request(outage), None
        outcome = solver.work_out(request) if self._trusts_engine else None
        if by_runpp or not outcome or not outcome.after.converged:
            answer = confirm(solver, request, outcome)
            outcome, notes, not_checked = answer.outcome, answer.notes, answer.unchecked
        else:
            notes, not_checked = outage_notes(solver, outcome), self._unchecked
        if may_move_taps(solver.grid):
            notes = [*notes, "Taps were not followed from step to step: restore does that."]
        lost_mw, unserved_mw = (
            solver.load_mw(~outcome.unaffected),
            solver.load_mw(~outcome.supplied),
        )
        return {
            "load_lost_mw": lost_mw,
            "load_restored_mw": lost_mw - unserved_mw,
            "unserved_mw": unserved_mw,
            "operations": outcome.operations,
            "isolating_operations": len(outcome.isolating),
            "binding_limit": outcome.causes[0].why if outcome.causes else "",
            "feasible": not outcome.after.breaches,
            "loss_mw": outcome.after.loss_mw,
            "min_vm_pu": outcome.after.min_vm_pu,
            "max_loading_percent": outcome.after.max_loading_percent,
            "unchecked": "; ".join(not_checked),
            "notes": " ".join(notes),
            "load_tripped_mw": max(self._protection.tripped_mw(outage), lost_mw),
            "curtailed_mw": float(solver.generation_mw @ (1 - outcome.shares)),
            "confirmed": bool(answer),
            DIFFERS: bool(answer and answer.caveat),
        }
