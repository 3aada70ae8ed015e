"""After a fault, who can be supplied again, and how? And how is a section freed for work?"""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.grid import Grid, adapt
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.answers.outage import OutageSolver, Request
from forward_pp.answers.planned_work import free_for_work
from forward_pp.answers.restoration import confirm
from forward_pp.flow.options import option_errors
from forward_pp.model.isolation import Outage
from forward_pp.result import Result
from forward_pp.studies.elements import (
    TABLES,
    Elements,
    as_list,
    find_rows,
    outages_of,
    priority_errors,
)


@preserve_warning_filters()
def restore(
    net: pandapowerNet,
    lines: Elements = (),
    trafos: Elements = (),
    *,
    trafos3w: Elements = (),
    buses: Elements = (),
    max_operations: int | None = None,
    seed: int = 0,
    apply: bool = True,
    run_control: bool = False,
) -> Result:
    """Isolate faults at the nearest switches, and bring back as much load as the limits allow.

    Each load counts for its power times its `priority`, which is 1 where net.load has none.
    Among equal amounts of load, the fewest operations win, then the least loss. A limit that was
    broken before the fault may stay broken, but not by more. Customers whom the fault has spared
    keep their supply, unless the isolation itself breaks a limit. What was dead before the fault
    stays dead. `Result.unserved` lists the buses that stay dark, with their load in MW.

    Generators and storage in a section that goes dark are off when it is picked up, and the limits
    hold then. `Result.curtailed` lists any that must be held back; the result's figures are for the
    last state, with the generators back and so curtailed.

    Args:
        net: The net as it was before the fault.
        lines: The faulted lines, by their indices in `net.line` or by their names.
        trafos: The same for the transformers in `net.trafo`.
        trafos3w: The same for the three-winding transformers in `net.trafo3w`.
        buses: The same for faulted busbars or stations.
        max_operations: The most changes of state, those that isolate the fault included.
        seed: Varies the order of the search; the same seed gives the same answer.
        apply: False leaves the net untouched.
        run_control: True makes every figure that of ``runpp(run_control=True)``, from the net's
            own tap positions, and writes back what the controllers set.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> result = fp.restore(pn.case33bw(), lines=[14])
        >>> result.unserved_mw
        0.0
        >>> result.operations[["action", "element_index"]].values.tolist()
        [['open', 14], ['close', 35]]
    """
    options = {"seed": seed, "apply": apply, "run_control": run_control}
    grid, request = _read(net, (lines, trafos, trafos3w, buses), max_operations, options)
    restoration = confirm(OutageSolver(grid), request)
    if apply:
        restoration.write_to(net)
    return Result(restoration)


@preserve_warning_filters()
def isolate(
    net: pandapowerNet,
    lines: Elements = (),
    trafos: Elements = (),
    *,
    trafos3w: Elements = (),
    buses: Elements = (),
    max_operations: int | None = None,
    run_control: bool = False,
    seed: int = 0,
    apply: bool = True,
) -> Result:
    """Free lines, transformers or buses for work, and keep everyone outside them supplied.

    The plan closes first, moves the load, and then opens, in the fewest operations that hold the
    limits. The section reaches to the nearest switches. `Result.notes` says who cannot be kept
    supplied, and why. The arguments are those of `restore`, but no generator has tripped.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> plan = fp.isolate(pn.case33bw(), lines=[14]).operations
        >>> plan[["action", "element_index", "interrupted_mw"]].values.tolist()
        [['close', 35, 0.0], ['open', 14, 0.0]]
    """
    options = {"seed": seed, "apply": apply, "run_control": run_control}
    grid, request = _read(net, (lines, trafos, trafos3w, buses), max_operations, options)
    freed = free_for_work(OutageSolver(grid, planned=True), request)
    if apply:
        freed.write_to(net)
    return Result(freed)


def _read(
    net: pandapowerNet, elements: tuple[Elements, ...], max_operations: int | None, options: dict
) -> tuple[Grid, Request]:
    errors, rows = option_errors(max_operations=max_operations, **options), {}
    named = dict(zip(TABLES, map(as_list, elements), strict=True))
    for table, own in named.items():
        rows[table], wrong = find_rows(net, table, own)
        errors += wrong
    if not any(named.values()):
        errors.append("name at least one element, in lines, trafos, trafos3w or buses")
    grid = adapt(net, [*errors, *priority_errors(net)], options["run_control"])
    outages = [one for table, own in rows.items() for one in outages_of(grid, table, own)]
    outage = Outage._make(map(np.concatenate, zip(*outages, strict=True)))
    return grid, Request(outage, grid.switching.budget(max_operations), int(options["seed"]))
