"""The electrical network in per unit: nodes, branches, generators, tap changers and load cases."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forward_pp.flow.problem import Floats, Ints, Mask

Complexes = NDArray[np.complex128]

TOLERANCE = 1e-6  # p.u., or fraction of a rating: below this, a limit counts as held
VIOLATION_STEP = 1e-7  # violations closer than this rank as equal
NO_VIOLATION = VIOLATION_STEP / 2  # and less than this as none
WATT = 1e-6  # MW: amounts of load that are closer are equal

PHASE_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))  # the voltages of a, b and c


class Injections(NamedTuple):
    """The load cases under which an engine judges a configuration, in per unit."""

    demand: Complexes  # cases × nodes × phases; a balanced power flow has one phase
    generation: Floats  # cases × nodes, by the generators that hold a voltage
    setpoint_pu: Floats  # cases × nodes: the voltage that a slack or a generator holds, or 0
    weight: Floats  # of each case in the mean loss
    enforce_limits: Mask  # whether the limits apply in each case

    def case(self, position: int) -> "Injections":
        """Return one of the cases on its own."""
        one = Injections._make(field[position, None] for field in self)
        return one._replace(weight=np.ones(1))

    def with_each(self, demands: Floats) -> "Injections":
        """Repeat the cases for each of these further demands, which are nodes × phases."""
        repeated = Injections._make(np.concatenate([field] * len(demands)) for field in self)
        return repeated._replace(demand=repeated.demand + demands.repeat(len(self.weight), axis=0))

    def with_limit_cases(self, extremes: "Injections") -> "Injections":
        """Add cases in which the limits must hold, but whose loss does not count."""
        extremes = extremes._replace(weight=0 * extremes.weight)
        return Injections._make(map(np.concatenate, zip(self, extremes, strict=True)))


class Readings(NamedTuple):
    """What an engine has calculated in each load case, in per unit."""

    loss: Floats  # NaN in a case that has no solution
    voltage: Complexes  # cases × phases × nodes; 0 at a node without supply
    of_rating: Floats  # cases × phases × branches: the loading, as a fraction of the rating
    currents: Floats  # cases × branches × 2: the current in the switches at each end
    slack_power: Floats  # cases × nodes; NaN except at a slack whose power is limited


@dataclass(frozen=True, eq=False)
class Nodes:
    """Buses and pandapower's auxiliary nodes, in per unit."""

    of_bus: Ints  # the node of each row of net.bus
    bus_index: Ints  # the index of each such row, for messages
    slack: Mask
    setpoint: Complexes  # the voltage that a slack or a generator holds; 0 elsewhere
    demand: Complexes  # nodes × phases
    generation: Floats  # by voltage-controlling generators
    reactive_range: Floats  # n × 2, theirs
    shunt: Complexes
    dependence: Complexes  # n × 2: the demand's shares that go with |V| and |V|², as P + jQ
    band: Floats  # n × 2, the voltage limits
    max_supply: Floats  # of the slack generators there; infinite elsewhere
    base_kv: Floats
    angle_degree: Floats  # of a slack, even where the power flow leaves angles out
    bay: Mask  # it only joins a bus-bus switch to one branch, or to one more such switch

    def rooted(self, ends: Ints) -> Ints:
        """These nodes, with the first slack in place of every other."""
        return np.where(self.slack[ends], self.slack.argmax(), ends)

    def departure_pu(self, vm_pu: Floats) -> Floats:
        """Return the voltages' distance from 1 p.u. at the supplied buses, and 0 elsewhere."""
        return np.abs(vm_pu - 1) * ((vm_pu > 0) & self.is_bus)

    @cached_property
    def is_bus(self) -> Mask:
        return np.bincount(self.of_bus, minlength=len(self.slack)) > 0

    def under(self, injections: Injections) -> "Nodes":
        """Return the nodes with the mean powers and slack voltages of these cases."""
        demand, generation, vm_pu = (
            np.tensordot(injections.weight, values, 1) for values in injections[:3]
        )
        setpoint = np.where(self.slack, vm_pu * np.exp(1j * np.angle(self.setpoint)), self.setpoint)
        return replace(self, demand=demand, generation=generation.real, setpoint=setpoint)

    @property
    def snapshot(self) -> Injections:
        """The nodes' own powers, as a single load case."""
        case = self.demand[None], self.generation[None], np.abs(self.setpoint)[None]
        return Injections(*case, np.ones(1), np.ones(1, bool))


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines, transformer windings, impedances and bus-bus switches, in per unit."""

    table: NDArray[np.object_]
    row: Ints  # the position in that table
    ends: Ints
    usable: Mask  # False where no switching could give it a voltage
    resistance: Floats
    shift_degree: Floats  # as in the grid, even where the power flow leaves it out
    ideal: Mask  # the bus-bus switches of no impedance
    is_regulator: Mask  # the transformers within one voltage level
    stiffest: float  # the greatest admittance of a branch that is not nearly ideal
    own: Complexes  # m × 2: the current into each end is own·V(that end) + mutual·V(other end)
    mutual: Complexes
    open_ended: Complexes  # m × 2: the admittance at each end while the other end is open
    counted: Mask  # m × 2: the ends whose power adds up to the reported loss
    rating: Floats  # m × 2: the current at 100 % loading, or the power where `by_power`
    by_power: Mask
    limit: Floats  # the highest loading allowed, as a fraction

    def of(self, table: str) -> Ints:
        return np.flatnonzero(self.table == table)

    def windings(self, table: str) -> Ints:
        """Return a table's branches as windings × rows. Only a trafo3w has several windings."""
        return self.of(table).reshape(3 if table == "trafo3w" else 1, -1)

    @cached_property
    def is_coupler(self) -> Mask:
        return self.table == "switch"

    @cached_property
    def is_transformer(self) -> Mask:
        return np.isin(self.table, ("trafo", "trafo3w"))

    @cached_property
    def changes_level(self) -> Mask:
        """The transformers between two voltage levels, at which a substation or a feeder begins."""
        return self.is_transformer & ~self.is_regulator

    def least_impedance(self) -> int:
        """Return the branch with the least impedance, ideal switches aside."""
        return int(np.argmax(np.abs(self.mutual[:, 0]) * ~self.ideal))


def pi_model(own: Complexes, mutual: Complexes) -> tuple[Complexes, Floats, Complexes]:
    """Turn admittances into a series impedance, a ratio and two shunts. Phase shifts drop out."""
    ratio = np.abs(own[:, 0]) / np.abs(own[:, 1])
    series = np.sqrt(mutual.prod(axis=1) / ratio)
    series *= np.where((series * own[:, 1].conj()).real < 0, -1, 1)
    shunts = own - np.c_[ratio * series, series]
    shunts[np.abs(shunts) < 1e-14 * np.abs(own)] = 0.0  # rounding, where nothing is charged
    return 1 / series, ratio, shunts.conj()


class Phases(NamedTuple):
    """The sequence impedances that only a three-phase power flow needs."""

    zero_impedance: Complexes  # of each branch; a transformer's is to earth, from its second end
    zero_susceptance: Floats
    source_impedance: Complexes  # nodes × 2: a slack's negative and zero sequence


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators and storage units that a fault can trip, and that can be curtailed."""

    table: NDArray[np.object_]
    row: Ints
    node: Ints
    power: Complexes  # generators × cases × phases; negative for storage that charges
    holds_voltage: Mask

    @property
    def peak_power(self) -> Complexes:
        """Each generator's power on all phases, in the case in which it is greatest."""
        power = self.power.sum(axis=2)
        return np.take_along_axis(power, np.abs(power).argmax(axis=1)[:, None], 1)[:, 0]

    @cached_property
    def runs(self) -> Mask:
        return self.holds_voltage | self.power.any(axis=(1, 2))

    def curtailed(self, injections: Injections, fractions: Floats) -> Injections:
        """Repeat the cases for each row of output fractions. At 0 a generator is disconnected."""
        demand, generation, setpoint_pu, *rest = (
            np.repeat(field[None], len(fractions), axis=0) for field in injections
        )
        holds, node = self.holds_voltage, self.node
        withheld = (1 - fractions.T)[:, :, None, None] * self.power[:, None]
        np.add.at(np.moveaxis(demand, 2, 0), node[~holds], withheld[~holds])
        np.subtract.at(np.moveaxis(generation, 2, 0), node[holds], withheld[holds].real.sum(axis=3))
        for at in np.unique(node[holds]):
            setpoint_pu[~fractions[:, holds & (node == at)].any(axis=1), :, at] = 0.0
        return Injections._make(map(np.concatenate, (demand, generation, setpoint_pu, *rest)))


class TapChanger(NamedTuple):
    """A transformer's tap, with the controller that moves it."""

    terminal: int  # 2·branch + the end at which it acts
    node: int  # whose voltage is controlled
    step: complex  # of the ratio
    neutral: float
    minimum: float
    maximum: float
    start: float  # the net's own position
    position: float  # that which the branch's admittances stand for
    continuous: bool
    low: float  # the dead band; for a continuous controller, both are its set point
    high: float
    gain: float  # steps for a voltage that is too high: ±1, or for each p.u. if continuous
    tolerance: float
    level: int  # lower levels settle first
