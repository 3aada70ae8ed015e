"""`runpp_3ph` for large nets.

To multiply an admittance matrix by a vector, pandapower first makes it dense, which at 30,000 buses
takes 14 GB and most of the time. This is its own code with that product left sparse. pandapower
itself is not changed, so other threads and callers are not affected.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import FunctionType
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

DENSE_UP_TO = 1_000  # buses


def runpp_3ph(net: pandapowerNet) -> None:
    solver = pp.runpp_3ph if len(net.bus) <= DENSE_UP_TO else _with_sparse_products()
    options = net.user_pf_options  # `runpp_3ph` reads neither of these two from there
    solver(net, numba=options.get("numba", True), init=options.get("init", "auto"))


@cache
def _with_sparse_products() -> Callable[..., None]:
    module = vars(import_module("pandapower.pf.runpp_3ph"))
    names = {**module, **{f"I{one}_from_V012": partial(_current, one) for one in range(3)}}
    for name, value in module.items():
        if isinstance(value, FunctionType) and value.__globals__ is module:
            names[name] = FunctionType(
                value.__code__, names, name, value.__defaults__, value.__closure__
            )
            names[name].__kwdefaults__ = value.__kwdefaults__
    return names["runpp_3ph"]


def _current(sequence: int, voltages: np.ndarray, admittance: Any) -> np.ndarray:
    """Return one sequence's currents as a row, which is how pandapower gives them."""
    return np.asarray(admittance @ np.asarray(voltages)[sequence]).reshape(1, -1)
