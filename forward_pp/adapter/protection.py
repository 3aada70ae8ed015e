"""Which switches clear a fault, and at what current: by their types, and by net.protection."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.tables import numbers, switch_types, texts
from forward_pp.flow.problem import Floats, Ints, Mask

# The current at which one of pandapower's relays or fuses starts to act, and its unit in kA.
PICK_UPS = {"I_g": 1.0, "I_gg": 1.0, "I_s": 1.0, "rated_i_a": 1e-3, "i_start_a": 1e-3}


def is_breaker_or_fuse(kinds: np.ndarray) -> Mask:
    """pandapower's relays take types such as "CB_DTOC"."""
    return np.char.startswith(kinds, "CB") | (kinds == "FUSE")


def clears_faults(net: pandapowerNet) -> Mask:
    """Of each switch: whether one of its devices is in service, or if it has none, by its type."""
    clears, (_, rows, in_service) = is_breaker_or_fuse(switch_types(net)), _devices(net)
    clears[rows] = False
    clears[rows[in_service]] = True
    return clears


def pick_up_ka(net: pandapowerNet) -> Floats:
    """The lowest setting at each switch: NaN without a device, infinite if none can be read."""
    lowest, (devices, rows, in_service) = np.full(len(net.switch), np.nan), _devices(net)
    for device, row in zip(devices[in_service], rows[in_service], strict=True):
        settings = (
            float(value * unit)
            for name, unit in PICK_UPS.items()
            if isinstance(value := getattr(device, name, None), int | float | np.number)
            and value > 0
        )
        lowest[row] = np.fmin(lowest[row], min(settings, default=np.inf))
    return lowest


def _devices(net: pandapowerNet) -> tuple[np.ndarray, Ints, Mask]:
    """Those in net.protection whose switch exists, its position, and whether each is in service."""
    table = net.get("protection")
    if not (isinstance(table, pd.DataFrame) and len(table)):
        return np.empty(0, object), np.empty(0, np.int64), np.empty(0, bool)
    devices = texts(table, "object")
    rows = net.switch.index.get_indexer([getattr(one, "switch_index", -1) for one in devices])
    known = rows >= 0
    return devices[known], rows[known], numbers(table, "in_service", 1.0)[known] > 0
