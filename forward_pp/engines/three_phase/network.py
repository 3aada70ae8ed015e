"""The grid as power-grid-model's input, and the power flows of any part of it, in batches."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from forward_pp._errors import RefusalError, import_extra
from forward_pp.engines.protocol import Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import PHASE_TURNS, Complexes, Injections, Phases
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
SOURCE_ROUNDS, SOURCE_TOLERANCE_PU = 5, 1e-5  # each round cuts the error about a hundredfold


def import_library() -> ModuleType:
    return import_extra("power_grid_model", "three-phase", "three_phase=True")


class Subgrid(NamedTuple):
    """Numbers in the whole grid, in rising order."""

    nodes: Ints
    own: Ints  # those of them that it solves: neither held, nor the far end of a tie
    branches: Ints
    held: Ints  # nodes that keep a given voltage, in place of all that feeds them
    voltage: Complexes  # cases × those nodes


class Flows(NamedTuple):
    """Moves × cases × the part's nodes or branches × phases, in per unit."""

    solved: Mask
    supplied: Mask
    voltage: Complexes
    current: Floats  # with the branches' two ends before the phases
    loss: Floats  # of all phases together
    source_voltage: Complexes  # behind the impedance of each slack, at all nodes of the part


@dataclass(frozen=True, eq=False)
class Network:
    """Each component has a row for every node of the grid, or for every branch."""

    grid: Model
    base_va: float
    components: dict[str, Any]

    def flows(
        self, part: Subgrid, states: States, moves: Moves, injections: Injections, source: Complexes
    ) -> Flows:
        """Solve each load case after each move. A move may also change nothing.

        `runpp_3ph` holds the positive sequence at a slack's bus, and gives only the other two an
        impedance there. power-grid-model gives it to all three, so the voltage behind that
        impedance is adjusted until the bus has its set point. `source` is the first guess at it.
        """
        library, nodes = import_library(), self.grid.nodes
        shape = len(moves.states), len(injections.weight)
        data, updates, rows_of = self._input(part, states, moves, injections)
        slacks = np.setdiff1d(part.nodes[nodes.slack[part.nodes]], part.held)
        at = part.nodes.searchsorted(slacks)
        setpoint = injections.setpoint_pu[:, slacks] * np.exp(1j * np.angle(nodes.setpoint[slacks]))
        source = np.repeat(source[None, :, part.nodes], shape[0], axis=0)
        source[..., part.nodes.searchsorted(part.held)] = part.voltage
        sources = self.components["source"][np.r_[slacks, part.held]]
        sources["sk"][len(slacks) :] = STIFF * self.grid.branches.stiffest * self.base_va
        sources["z01_ratio"][len(slacks) :] = 1.0
        wanted = {kind: ["i_from", "i_to", "p_from", "p_to"] for kind in rows_of}
        try:
            model = library.PowerGridModel({**data, "source": sources}, HZ)
            for _ in range(SOURCE_ROUNDS):
                behind = source[..., part.nodes.searchsorted(sources["node"])]
                behind = behind.reshape(shape[0] * shape[1], -1)
                updates["source"] = _update(
                    "source", sources["id"], u_ref=np.abs(behind), u_ref_angle=np.angle(behind)
                )
                found = model.calculate_power_flow(
                    symmetric=False,
                    update_data=updates,
                    continue_on_batch_error=True,
                    output_component_types={"node": ["energized", "u_pu", "u_angle"], **wanted},
                )
                solved = np.ones(len(behind), bool)
                solved[model.batch_error.failed_scenarios if model.batch_error else []] = False
                for results in found.values():
                    for name, values in results.items():
                        values[~solved] = 0  # they hold whatever was in memory
                        results[name] = values.reshape(*shape, *values.shape[1:])
                voltage = found["node"]["u_pu"] * np.exp(1j * found["node"]["u_angle"])
                error = setpoint - voltage[:, :, at] @ PHASE_TURNS.conj() / 3
                error *= solved.reshape(*shape, 1)
                source[..., at] += error
                if np.abs(error).max(initial=0.0) < SOURCE_TOLERANCE_PU:
                    break
        except import_module("power_grid_model.errors").PowerGridError as refusal:
            cause = f"{type(refusal).__name__}: {str(refusal).splitlines()[0]}"
            raise RefusalError(f"power-grid-model refuses this net: {cause}") from refusal
        loss = np.zeros((*shape, len(part.branches)))
        current = np.zeros((*loss.shape, 2, 3))
        for kind, rows in rows_of.items():
            current[:, :, rows] = np.stack([found[kind]["i_from"], found[kind]["i_to"]], axis=3)
            loss[:, :, rows] = (found[kind]["p_from"] + found[kind]["p_to"]).sum(axis=3)
        current *= np.sqrt(3) * VOLT / self.base_va
        supplied = found["node"]["energized"] > 0
        return Flows(solved.reshape(shape), supplied, voltage, current, loss / self.base_va, source)

    def _input(
        self, part: Subgrid, states: States, moves: Moves, injections: Injections
    ) -> tuple[dict[str, Any], dict[str, Any], dict[str, Mask]]:
        """Return the part's components, each scenario's updates, and the branches of each kind."""
        transforms, count = self.grid.branches.is_transformer, len(self.grid.nodes.slack)
        cases = len(injections.weight)
        loaded = np.setdiff1d(part.nodes, part.held)
        loaded = loaded[injections.demand[:, loaded].any(axis=(0, 2))]
        power, loads = injections.demand[:, loaded] * self.base_va, self.components["asym_load"]
        data, updates = {"node": self.components["node"][part.nodes]}, {}
        data["asym_load"] = loads = loads[loaded]
        loads["p_specified"], loads["q_specified"] = power[0].real, power[0].imag
        if cases > 1 and len(loaded):
            power = np.tile(power, (len(moves.states), 1, 1))
            updates["asym_load"] = _update(
                "asym_load", loads["id"], p_specified=power.real, q_specified=power.imag
            )
        rows_of = {"line": ~transforms[part.branches], "transformer": transforms[part.branches]}
        rows_of = {kind: rows for kind, rows in rows_of.items() if rows.any()}
        switched, after = (field.repeat(cases, axis=0) for field in moves)
        for kind, rows in rows_of.items():
            branches = part.branches[rows]
            data[kind] = own = self.components[kind][branches]
            own["from_status"], own["to_status"] = states[branches] & 1, states[branches] >> 1
            is_own = transforms[switched] == (kind == "transformer")
            updates[kind] = _update(
                kind,
                count + np.where(is_own, switched, branches[0]),
                from_status=np.where(is_own, after & 1, UNCHANGED),
                to_status=np.where(is_own, after >> 1, UNCHANGED),
            )
        return data, updates, rows_of


def _update(kind: str, ids: Ints, **columns: np.ndarray) -> Any:
    """Build a batch of updates, with a row of each column for each scenario."""
    rows = import_library().initialize_array("update", kind, next(iter(columns.values())).shape[:2])
    for name, values in {"id": ids, **columns}.items():
        rows[name] = values
    return rows


def network_of(grid: Model, phases: Phases, base_mva: float) -> Network:
    library, nodes, branches = import_library(), grid.nodes, grid.branches
    count, base_va = len(nodes.slack), 1e6 * base_mva
    first_ids = np.cumsum([count, len(branches.row), count])

    def component(kind: str, ids: Ints, **columns: Any) -> Any:
        rows = library.initialize_array("input", kind, len(ids))
        for name, values in {"id": ids, **columns}.items():
            rows[name] = values
        return rows

    node, (negative, zero) = np.arange(count), np.where(nodes.slack, phases.source_impedance.T, 1j)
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
        "asym_load": component("asym_load", first_ids[1] + node, node=node, status=1, type=0),
        "source": component(
            "source", first_ids[2] + node, node=node, status=1,
            u_ref=1.0, sk=base_va / np.abs(negative),
            rx_ratio=negative.real / negative.imag, z01_ratio=np.abs(zero / negative),
        ),
    }  # fmt: skip
    return Network(grid, base_va, components)


def _pi_model(grid: Model) -> tuple[Complexes, Complexes, Floats]:
    """Return each branch's series impedance, whole shunt admittance, and ratio at its first end."""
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
