"""The electrical network in per unit: nodes, branches, tap changers, and cases of load."""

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
    """The cases of load and generation under which a configuration is judged."""

    demand: Complexes  # s × nodes
    generation: Floats
    slack_vm_pu: Floats
    weight: Floats  # of each case in the loss
    enforce_limits: Mask  # whether the limits apply to it

    def with_limit_cases(self, extremes: "Injections") -> "Injections":
        """Add cases that count for the limits only."""
        extremes = extremes._replace(weight=0 * extremes.weight)
        return Injections._make(map(np.concatenate, zip(self, extremes, strict=True)))


@dataclass(frozen=True, eq=False)
class Nodes:
    """Buses and pandapower's auxiliary nodes, in per unit."""

    of_bus: Ints  # the node of each row of net.bus
    slack: Mask
    setpoint: Complexes  # the voltage that a slack or a generator holds; 0 elsewhere
    demand: Complexes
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
        """From 1 p.u., at the buses that have supply; otherwise 0."""
        return np.abs(vm_pu - 1) * ((vm_pu > 0) & self.is_bus)

    @cached_property
    def is_bus(self) -> Mask:
        return np.bincount(self.of_bus, minlength=len(self.slack)) > 0

    def under(self, injections: Injections) -> "Nodes":
        """The nodes in the first of these cases."""
        at_slacks = injections.slack_vm_pu[0] * np.exp(1j * np.angle(self.setpoint))
        setpoint = np.where(self.slack, at_slacks, self.setpoint)
        return replace(
            self,
            demand=injections.demand[0],
            generation=injections.generation[0],
            setpoint=setpoint,
        )

    @property
    def snapshot(self) -> Injections:
        case = self.demand[None], self.generation[None], (np.abs(self.setpoint) * self.slack)[None]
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
        """The branch that has it, ideal switches aside."""
        return int(np.argmax(np.abs(self.mutual[:, 0]) * ~self.ideal))


class Phases(NamedTuple):
    """What a three-phase power flow needs beyond the nodes and the branches."""

    demand: Complexes  # nodes × 3, each phase's as a share of the whole base power
    zero_impedance: Complexes  # of each branch; a transformer's is to earth, from its second end
    zero_susceptance: Floats
    source_impedance: Complexes  # nodes × 2: a slack's negative and zero sequence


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
