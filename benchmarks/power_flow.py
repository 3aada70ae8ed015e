"""Loss and violation straight from pandapower, with none of forward-pp's code."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet

RATED = ("line", "trafo", "trafo3w")


def converges(net: pandapowerNet, **options: object) -> bool:
    """Run `runpp` once."""
    try:
        pp.runpp(net, **options)
    except (LoadflowNotConverged, FloatingPointError):
        return False
    return True


def solver_for(net: pandapowerNet) -> Callable[[pandapowerNet], bool]:
    """`runpp` with its defaults, or from a flat start if those fail on this net."""
    return converges if converges(net) else partial(converges, init="flat", max_iteration=20)


def solved_loss_mw(net: pandapowerNet) -> float:
    """Run `runpp`, and sum the branches' losses; NaN if it does not converge."""
    if converges(net) or converges(net, init="flat", max_iteration=20):
        return loss_mw(net)
    return math.nan


def loss_mw(solved: pandapowerNet) -> float:
    """The loss in lines, transformers, impedances and switches."""
    branches = sum(solved[f"res_{name}"].pl_mw.sum() for name in (*RATED, "impedance"))
    return float(branches + (solved.res_switch.p_from_mw + solved.res_switch.p_to_mw).sum())


def violation(solved: pandapowerNet) -> float:
    """P.u. outside the voltage bands plus overload as a fraction of the ratings, summed."""
    vm_pu = solved.res_bus.vm_pu
    excesses = [
        column(solved.bus, "min_vm_pu", -np.inf) - vm_pu,
        vm_pu - column(solved.bus, "max_vm_pu", np.inf),
    ]
    for name in RATED:
        allowed = column(solved[name], "max_loading_percent", 100.0)
        excesses.append((solved[f"res_{name}"].loading_percent - allowed) / 100)
    return float(sum(each.clip(lower=0).sum() for each in excesses))


def column(table: pd.DataFrame, name: str, default: float) -> pd.Series:
    """An optional column, with the default where it is absent or empty."""
    return table.get(name, pd.Series(default, table.index)).astype(float).fillna(default)
