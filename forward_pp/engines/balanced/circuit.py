"""The arrays on which the compiled power flow works."""

from typing import NamedTuple

import numpy as np

from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.flow.tree import NONE
from forward_pp.model.network import Branches, Complexes, Nodes, TapChanger
from forward_pp.model.switching import Switching
from forward_pp.runtime.compiled import Records, records

# A generator holds its voltage through a droop this many times stiffer than any line.
_DROOP = 1e4


class Circuit(NamedTuple):
    """Each branch has two terminals, 2·branch and 2·branch + 1.

    Every terminal at a slack gets a copy of that slack to itself. The closed branches then fall
    into feeders that do not affect each other, and a switching step needs only its own solved.
    """

    node: Ints  # of each terminal
    first: Ints  # node i's terminals are terminals[first[i]:first[i + 1]]
    terminals: Ints
    own: Complexes  # for each terminal, as in Branches
    mutual: Complexes
    open_ended: Complexes
    counted: Mask
    rating: Floats
    switch_rating: Floats
    by_power: Mask  # for each branch
    is_line: Mask
    limit: Floats
    slack: Mask  # for each node, as in Nodes
    setpoint: Complexes
    reactive_range: Floats
    shunt: Complexes
    dependence: Complexes
    band: Floats
    bay: Mask
    is_bus: Mask
    origin: Ints  # the net's node of which this one is a copy
    meter: Ints  # for a copy of a slack whose power is limited, its place in the next two
    metered: Ints  # those slacks
    max_supply: Floats
    droop: float
    taps: Records  # each a `TapChanger`, with its terminal's admittances as the model has them

    def with_own_taps(self) -> "Circuit":
        """Return a copy that may move its taps."""
        moving = ("taps", "own", "mutual", "open_ended") if len(self.taps) else ()
        return self._replace(**{name: getattr(self, name).copy() for name in moving})


def build_circuit(
    nodes: Nodes, branches: Branches, switching: Switching, taps: list[TapChanger]
) -> Circuit:
    node = branches.ends.flatten()
    at_slack = nodes.slack[node]
    origin = np.r_[: len(nodes.slack), node[at_slack]]
    node[at_slack] = np.arange(len(nodes.slack), len(origin))
    slack = nodes.slack[origin]
    metered = np.flatnonzero(np.isfinite(nodes.max_supply) & nodes.slack)
    meter = np.where(np.isin(origin, metered), np.searchsorted(metered, origin), NONE)
    meter[metered] = NONE
    return Circuit(
        node=node,
        first=np.r_[0, np.cumsum(np.bincount(node, minlength=len(origin)))],
        terminals=np.argsort(node, kind="stable"),
        own=branches.own.ravel(),
        mutual=branches.mutual.ravel(),
        open_ended=branches.open_ended.ravel(),
        counted=branches.counted.ravel(),
        rating=branches.rating.ravel(),
        switch_rating=switching.terminal_rating.flatten(),
        is_line=branches.table == "line",
        by_power=branches.by_power.copy(),
        limit=branches.limit.copy(),
        slack=slack,
        setpoint=nodes.setpoint[origin],
        reactive_range=nodes.reactive_range[origin],
        shunt=nodes.shunt[origin],
        dependence=np.ascontiguousarray(nodes.dependence[origin]),
        # No switching changes a slack's own voltage.
        band=np.where(slack[:, None], [-np.inf, np.inf], nodes.band[origin]),
        bay=nodes.bay[origin],
        is_bus=nodes.is_bus[origin],
        origin=origin,
        meter=meter,
        metered=metered,
        max_supply=nodes.max_supply[metered],
        droop=_DROOP * branches.stiffest,
        taps=_tap_records(branches, taps),
    )


def _tap_records(branches: Branches, taps: list[TapChanger]) -> Records:
    own = {
        name: np.array([getattr(tap, name) for tap in taps], kind)
        for name, kind in TapChanger.__annotations__.items()
    }
    terminal, mutual = own["terminal"], branches.mutual.ravel()
    return records(
        len(taps),
        **own,
        modelled_ratio=1 + (own["position"] - own["neutral"]) * own["step"],
        own=branches.own.ravel()[terminal],
        open_ended=branches.open_ended.ravel()[terminal],
        mutual=mutual[terminal],
        far_mutual=mutual[terminal ^ 1],
    )
