"""The grid as power-grid-model's input, and the power flows of any part of it, in batches."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from forward_pp._errors import RefusalError, import_extra
from forward_pp.engines.protocol import Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Complexes, Phases
from forward_pp.model.switching import States
from forward_pp.model.topology import Model

HZ = 50.0  # any will do, since the charging is given as a susceptance
# Every node has this voltage, so that the model is in per unit throughout. A line may then join
# buses whose rated voltages differ, as it may in pandapower.
VOLT = 1e3
STIFF = 1e4  # an ideal switch's admittance, and a held voltage's, over that of the stiffest branch
UNCHANGED = -128  # power-grid-model's mark for a status that an update leaves alone
UK = 0.05  # any will do, since a transformer's rated power is chosen to give its impedance
ZIGZAG_SHARE = 0.1  # of the series impedance, which power-grid-model gives the zero sequence


def import_library() -> ModuleType:
    return import_extra("power_grid_model", "three-phase", "three_phase=True")


class Subgrid(NamedTuple):
    """Numbers in the whole grid, in rising order."""

    nodes: Ints
    own: Ints  # those of them that it solves: neither held, nor the far end of a tie
    branches: Ints
    held: Ints  # nodes that keep a given voltage, in place of all that feeds them
    voltage: Complexes


class Flows(NamedTuple):
    """Scenarios × the part's nodes or branches × phases, in per unit."""

    solved: Mask
    supplied: Mask
    voltage: Complexes
    current: Floats  # with the branches' two ends before the phases
    loss: Floats  # of all phases together


@dataclass(frozen=True, eq=False)
class Network:
    """Each component has a row for every node of the grid, or for every branch."""

    grid: Model
    base_va: float
    components: dict[str, Any]

    def flows(self, part: Subgrid, states: States, moves: Moves) -> Flows:
        """After each move, which may change nothing."""
        library, grid = import_library(), self.grid
        transforms, count = grid.branches.is_transformer, len(grid.nodes.slack)
        own = {"line": ~transforms[part.branches], "transformer": transforms[part.branches]}
        own = {kind: rows for kind, rows in own.items() if rows.any()}
        data, updates = self._at_nodes(part), {}
        for kind, rows in own.items():
            branches = part.branches[rows]
            data[kind] = _with_states(self.components[kind][branches], states[branches])
            is_own = transforms[moves.branches] == (kind == "transformer")
            updates[kind] = _with_states(
                library.initialize_array("update", kind, is_own.shape), moves.states
            )
            updates[kind]["id"] = count + np.where(is_own, moves.branches, branches[0])
            updates[kind]["from_status"][~is_own] = updates[kind]["to_status"][~is_own] = UNCHANGED
        wanted = {kind: ["i_from", "i_to", "p_from", "p_to"] for kind in own}
        try:
            model = library.PowerGridModel(data, HZ)
            found = model.calculate_power_flow(
                symmetric=False,
                update_data=updates,
                continue_on_batch_error=True,
                output_component_types={"node": ["energized", "u_pu", "u_angle"], **wanted},
            )
        except import_module("power_grid_model.errors").PowerGridError as error:
            cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
            raise RefusalError(f"power-grid-model refuses this net: {cause}") from error
        solved = np.ones(len(moves.states), bool)
        if model.batch_error:
            solved[model.batch_error.failed_scenarios] = False
            for results in found.values():  # those of a failed scenario are whatever was in memory
                for values in results.values():
                    values[~solved] = 0
        current, loss = (
            np.zeros((len(solved), len(part.branches), 2, 3)),
            np.zeros((len(solved), len(part.branches))),
        )
        for kind, rows in own.items():
            current[:, rows] = np.stack([found[kind]["i_from"], found[kind]["i_to"]], axis=2)
            loss[:, rows] = (found[kind]["p_from"] + found[kind]["p_to"]).sum(axis=2)
        current *= np.sqrt(3) * VOLT / self.base_va
        voltage = found["node"]["u_pu"] * np.exp(1j * found["node"]["u_angle"])
        return Flows(solved, found["node"]["energized"] > 0, voltage, current, loss / self.base_va)

    def _at_nodes(self, part: Subgrid) -> dict[str, Any]:
        inside = np.zeros(len(self.grid.nodes.slack), bool)
        inside[part.nodes] = True
        inside[part.held] = False
        loads, sources = self.components["asym_load"], self.components["source"]
        has_power = (loads["p_specified"] != 0).any(axis=1) | (loads["q_specified"] != 0).any(
            axis=1
        )
        held = sources[part.held]
        held["u_ref"], held["u_ref_angle"] = np.abs(part.voltage), np.angle(part.voltage)
        held["sk"], held["z01_ratio"] = STIFF * self.grid.branches.stiffest * self.base_va, 1.0
        return {
            "node": self.components["node"][part.nodes],
            "asym_load": loads[inside & has_power],
            "source": np.concatenate([sources[inside & self.grid.nodes.slack], held]),
        }


def _with_states(rows: Any, states: States) -> Any:
    rows["from_status"], rows["to_status"] = states & 1, states >> 1
    return rows


def network_of(grid: Model, phases: Phases, base_mva: float, source_current: Complexes) -> Network:
    """`source_current` is each slack's in the positive sequence, as it will about be.

    `runpp_3ph` holds that sequence at the slack's bus, and gives the other two an impedance there.
    Here all three have it, so the voltage behind it is raised by what that current drops.
    """
    library, nodes, branches = import_library(), grid.nodes, grid.branches
    count, base_va = len(nodes.slack), 1e6 * base_mva
    first_ids = np.cumsum([count, len(branches.row), count])

    def component(kind: str, ids: Ints, **columns: Any) -> Any:
        rows = library.initialize_array("input", kind, len(ids))
        for name, values in {"id": ids, **columns}.items():
            rows[name] = values
        return rows

    node, (negative, zero) = np.arange(count), np.where(nodes.slack, phases.source_impedance.T, 1j)
    behind = nodes.setpoint + negative * source_current
    branch = first_ids[0] + np.arange(len(branches.row))
    ends = {"from_node": branches.ends[:, 0], "to_node": branches.ends[:, 1]}
    series, shunt, ratio = _pi_model(grid)
    ohm = VOLT**2 / base_va
    farad = 1 / (2 * np.pi * HZ * ohm)
    series0 = np.where(branches.is_coupler, series, phases.zero_impedance)
    # The zero sequence sees one impedance to earth. These windings give it with any clock number.
    clock = np.rint(branches.shift_degree / 30).astype(np.int64) % 12
    earthing = (series0 - series * np.where(clock % 2, 1.0, ZIGZAG_SHARE)) * ohm / 3
    winding = library.WindingType
    rated_va = base_va * UK / np.abs(series)
    components = {
        "node": component("node", node, u_rated=VOLT),
        "line": component(
            "line", branch, **ends, i_n=1.0,
            r1=series.real * ohm, x1=series.imag * ohm, c1=shunt.imag * farad,
            tan1=np.divide(shunt.real, shunt.imag, np.zeros(len(shunt)), where=shunt.imag != 0),
            r0=series0.real * ohm, x0=series0.imag * ohm,
            c0=phases.zero_susceptance * farad, tan0=0.0,
        ),
        "transformer": component(
            "transformer", branch, **ends,
            u1=VOLT * ratio, u2=VOLT, sn=rated_va,
            uk=UK, pk=series.real / np.abs(series) * UK * rated_va,
            i0=np.abs(shunt) * base_va / rated_va, p0=np.maximum(shunt.real, 0.0) * base_va,
            winding_from=winding.delta, clock=clock,
            winding_to=np.where(clock % 2, winding.wye_n, winding.zigzag_n),
            r_grounding_to=earthing.real, x_grounding_to=earthing.imag,
            tap_side=0, tap_pos=0, tap_min=0, tap_max=0, tap_nom=0, tap_size=0.0,
        ),
        "asym_load": component(
            "asym_load", first_ids[1] + node, node=node, status=1, type=0,
            p_specified=phases.demand.real * base_va, q_specified=phases.demand.imag * base_va,
        ),
        "source": component(
            "source", first_ids[2] + node, node=node, status=1,
            u_ref=np.abs(behind), u_ref_angle=np.angle(behind), sk=base_va / np.abs(negative),
            rx_ratio=negative.real / negative.imag, z01_ratio=np.abs(zero / negative),
        ),
    }  # fmt: skip
    return Network(grid, base_va, components)


def _pi_model(grid: Model) -> tuple[Complexes, Complexes, Floats]:
    """Each branch's series impedance, whole shunt admittance, and ratio at its first end."""
    branches = grid.branches
    plain = branches.ideal | ~branches.usable
    own = np.where(plain[:, None], -1j * STIFF * branches.stiffest, branches.own)
    mutual = np.where(plain, -own[:, 0], branches.mutual[:, 0])
    ratio = np.sqrt(np.abs(own[:, 1] / own[:, 0]))
    turn = np.sqrt(
        np.where(plain, 1, branches.mutual[:, 0]) / np.where(plain, 1, branches.mutual[:, 1])
    )
    series = -mutual * ratio / turn
    series *= np.where((series / own[:, 1]).real < 0, -1, 1)  # the root has two signs
    shunt = 2 * (own[:, 1] - series)
    return 1 / series, np.where(np.abs(shunt) < 1e-12 * np.abs(series), 0, shunt), ratio
