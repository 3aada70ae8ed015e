"""After a fault, who can be supplied again, and how? And how is a section switched out?"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import as_text
from forward_pp.adapter.checks import amount_errors
from forward_pp.model.isolation import Outage
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.outages import restored
from forward_pp.pipeline.restoration import Restorer
from forward_pp.pipeline.sweep import Row, Scenario, row_of, sweep
from forward_pp.pipeline.task import read
from forward_pp.result import Result, as_result
from forward_pp.studies import study
from forward_pp.studies.elements import Chosen, Selection, each_of, named_together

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


@study
def restore(
    net: pandapowerNet,
    lines: Selection = (),
    trafos: Selection = (),
    *,
    trafos3w: Selection = (),
    buses: Selection = (),
    **options: Any,
) -> Result:
    """Isolate faults at the nearest switches, and bring back as much load as the limits allow.

    Each load counts for its power times its `priority`, which is 1 where net.load has none.
    Among equal amounts of load, the `objective` decides: by default the fewest operations, then the
    least loss. A limit that was broken before the fault may stay broken, but not by more. Customers
    whom the fault has spared keep their supply, unless the isolation itself breaks a limit. What
    was dead before the fault stays dead. The net's N-1 limits apply, where it has any. What the
    quick switches can bring back comes first. With `profiles`, give the hours until the repair.

    Generators and storage in a section that loses supply are off when it is picked up, and the
    limits hold then. `Result.curtailed` lists any that must be curtailed. The result describes the
    last state, with the generators back and so curtailed.

    Args:
        net: The net as it was before the fault, or as it is now, with the tripped breaker open or
            the element out of service. The plan starts from the tripped state either way.
        lines: The faulted lines, by their indices in `net.line` or by their names.
        trafos: The same for the transformers in `net.trafo`.
        trafos3w: The same for the three-winding transformers in `net.trafo3w`.
        buses: The same for faulted busbars or stations.
        **options: Those that [the studies share](options.md).

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> result = fp.restore(pn.case33bw(), lines=[14])
        >>> result.unserved_mw
        0.0
        >>> result.operations[["action", "element_index"]].values.tolist()
        [['open', 14], ['close', 35]]
    """
    chosen = named_together(net, lines, trafos, trafos3w, buses)
    restorer, outages = _read(net, chosen, {**options, "may_return": chosen.rows})
    return as_result(restored(restorer, Outage.together(outages)), net, options["apply"])


@study
def isolate(
    net: pandapowerNet,
    lines: Selection = (),
    trafos: Selection = (),
    *,
    trafos3w: Selection = (),
    buses: Selection = (),
    **options: Any,
) -> Result:
    """Switch out lines, transformers or buses for work, and keep everyone else supplied.

    The plan closes first, moves the load, and then opens, in the fewest operations that hold the
    limits. The section reaches to the nearest switches. `Result.notes` says who cannot be kept
    supplied, and why. The elements are named as for `restore`, but no generator has tripped.

    Args:
        net: The net as it is before the work.
        **options: Those that [the studies share](options.md).

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> plan = fp.isolate(pn.case33bw(), lines=[14]).operations
        >>> plan[["action", "element_index", "interrupted_mw"]].values.tolist()
        [['close', 35, 0.0], ['open', 14, 0.0]]
    """
    chosen = named_together(net, lines, trafos, trafos3w, buses)
    restorer, outages = _read(net, chosen, {**options, "may_return": chosen.rows}, planned=True)
    return as_result(restored(restorer, Outage.together(outages)), net, options["apply"])


@study
def outage_study(
    net: pandapowerNet, *, element: str = "line", index: Selection | None = None, **options: Any
) -> pd.DataFrame:
    """Run `restore` for a fault on each element in turn. The net is not changed.

    Args:
        net: The net before any fault.
        element: "line", "trafo", "trafo3w" or "bus".
        index: The indices or names of the elements to study; all of them by default. For "trafo"
            the three-winding transformers come last, under labels such as "trafo3w 0".
        **options: Those that [the studies share](options.md).

    Returns:
        A row for each element, with its `name`; `load_lost_mw` once the fault is isolated, and of
        that `load_restored_mw` and `unserved_mw`; all `operations`, and of those the
        `isolating_operations`; the `binding_limit` that keeps load off, if any; `feasible`,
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
    restorer, outages = _read(net, chosen := each_of(net, element, index), options)
    task, elements = restorer.task, chosen.table(restorer.task.grid.net)
    scenarios = [Scenario(task, partial(restored, restorer, one), _row) for one in outages]
    areas = [*map(restorer.areas.hit_by, outages)]  # neighbours share their region
    order = np.array(sorted(range(len(outages)), key=areas.__getitem__), np.int64)
    table = sweep(
        task, elements.index, scenarios.__getitem__, COLUMNS, WORST, options["n_jobs"], order
    )
    return pd.concat([elements.pop("name"), table, elements], axis=1)


def _read(
    net: pandapowerNet, chosen: Chosen, options: Mapping[str, Any], planned: bool = False
) -> tuple[Restorer, list[Outage]]:
    errors = [*chosen.errors, *amount_errors(net, "load", "priority", 1.0)]
    errors += amount_errors(net, "switch", "switching_h", 1.0)
    task = read(net, errors, in_outage=True, **options)
    return Restorer(task, planned), chosen.outages(task.grid)


def _row(answer: Answer) -> Row:
    found = answer.restoration
    assert found
    restorer = found.restorer
    tripped_mw = restorer.protection.cleared(found.outage)[0] + restorer.load_mw(
        answer.grid.cut_off
    )
    lost_mw, unserved_mw = restorer.load_mw(~found.unaffected), restorer.load_mw(~found.supplied)
    return row_of(answer) | {
        "load_lost_mw": lost_mw,
        "load_restored_mw": lost_mw - unserved_mw,
        "unserved_mw": unserved_mw,
        "isolating_operations": len(found.legs[0].isolating),
        "binding_limit": as_text(found.causes[0].why) if found.causes else "",
        "load_tripped_mw": max(tripped_mw, lost_mw),
        "curtailed_mw": float(restorer.generation_mw @ (1 - found.final_fractions)),
    }
