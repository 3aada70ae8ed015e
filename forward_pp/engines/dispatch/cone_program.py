"""The cheapest dispatch of one configuration, by a few cone programs that Clarabel solves.

The model is the branch flow model. A branch of impedance z carries the power S at its middle, and
has the squared current l and the squared voltages v₁ and v₂:

    S + z·l/2 enters one end,   S − z·l/2 leaves the other,   v₁ − v₂ = 2·Re(S·conj(z)),
    l = |S|² / ((v₁ + v₂)/2 − |z|²·l/4)

Only the last equation is not linear. The usual relaxation, l ≥ …, can invent a loss that pulls a
voltage under its limit. So each step puts the equation's tangent at the last solution in its place,
and charges the curvature at the nodal prices of that solution. The steps converge as Newton's do.

The ratings are cones. They, the voltage bands and the slacks' power limits may be passed at a steep
price, so that a configuration which cannot hold them still has a rank.
"""

from typing import NamedTuple

import numpy as np

from forward_pp.engines.dispatch.rows import CONES, NOT_NEGATIVE, PENALTY, ZERO, Rows
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.market import Costs, Market
from forward_pp.model.network import TOLERANCE, Complexes, pi_model
from forward_pp.model.switching import CLOSED, States, connected_ends
from forward_pp.model.topology import Topology, terminal_capacity

NEAR = 0.5  # of a rating: a branch with less has no cone, until a step overloads it
COLLAPSED = 0.2**2  # no squared voltage this low is believed
LEAST_CURVATURE = 1e-4  # as a price: it keeps a step unique where a loss is worth nothing


class Solution(NamedTuple):
    """A step's result, in the program's own units."""

    flow: Complexes  # at the middle of each branch; 0 where it is open
    voltage: Floats  # squared
    price: Complexes  # at each node, of active + j·reactive power
    dispatch: Floats
    loading: Floats  # branches × 2, as a fraction of the OPF's rating
    cost: float = 0.0
    violation: float = np.inf
    held_violation: float = np.inf  # the part of that in limits that the OPF holds
    doubt: float = np.inf  # about how much further steps could change the `merit`

    @property
    def merit(self) -> float:
        return self.cost + PENALTY * self.violation


class ConeProgram:
    """Powers are in tenths of the load, and prices in the dearest unit's, to suit the solver."""

    def __init__(self, topology: Topology, market: Market) -> None:
        branches = topology.branches
        self.market, self._topology, self._reached = market, topology, topology.node >= 0
        bounded = np.abs(market.limits[np.isfinite(market.limits)])
        self.power_unit = unit = 0.1 * (np.abs(market.demand).sum() or bounded.max(initial=0) or 1)
        marginal = np.abs(market.costs.marginal(market.idle + unit))
        self.cost_unit = unit * (marginal.max() or np.abs(market.costs.slopes).max() or 1.0)
        quadratic, slopes, intercepts = (each / self.cost_unit for each in market.costs)
        self._costs = Costs(quadratic * unit**2, slopes * unit, intercepts)
        self._limits, self._rating = market.limits / unit, market.rating / unit
        self._capacity = terminal_capacity(branches, topology.switching) / unit

        usable = branches.usable[:, None]
        own, mutual = np.where(usable, branches.own, 1.0), np.where(usable, branches.mutual, -1.0)
        impedance, ratio, charging = pi_model(own, mutual)
        self.impedance, self._charging = impedance * ~branches.ideal * unit, charging / unit
        self._ratio = np.c_[ratio, np.ones(len(ratio))]

    def start(self) -> Solution:
        """Return a flat start. The first step from it is lossless, and prices the loss."""
        market, branches = self.market, len(self.impedance)
        return Solution(
            flow=np.zeros(branches, complex),
            voltage=np.clip(1.0, *market.band.T) ** 2,
            price=np.ones(len(market.band), complex),
            dispatch=market.idle / self.power_unit,
            loading=np.ones((branches, 2)),
        )

    def loss_price(self, solution: Solution) -> Floats:
        """Return what a unit of squared current costs in each branch."""
        at_ends = solution.price[self._topology.branches.ends].mean(axis=1)
        return (self.impedance * at_ends.conj()).real

    def step(self, states: States, last: Solution) -> Solution:
        """Solve one cone program. Raise `FloatingPointError` if the power flow collapses."""
        market, ends = self.market, self._topology.branches.ends
        closed = np.flatnonzero((states == CLOSED) & self._reached[ends[:, 0]])
        program, ends, impedance = Rows(), ends[closed], self.impedance[closed]
        flow = program.variables(2 * len(closed)).reshape(2, -1)
        voltage = program.variables(len(market.band))
        power = program.variables(len(market.limits))

        # Each quantity of a branch is a row of factors for its P, its Q and its ends' voltages.
        local, was = np.c_[flow.T, voltage[ends]], last.flow[closed]
        _, tangent, middle = self._squared_current(closed, was, last.voltage)
        into = self._into_ends(closed, tangent)
        self._add_balances(program, states, ends, local, into, voltage, power)
        drop = np.c_[-2 * impedance.real, -2 * impedance.imag, self._ratio[closed] * [1, -1]]
        program.add(ZERO, local, drop)
        self._add_loops(program, closed, flow, middle)
        excess = [
            self._add_limits(program, voltage, power),
            self._add_ratings(program, closed, local, into, last),
        ]
        self._add_costs(program, power, last.dispatch)
        curvature = self._curvature(last)[closed]
        for part, centre in zip(flow, (was.real, was.imag), strict=True):
            program.charge(part, -2 * curvature / middle * centre, curvature / middle)

        found, duals = program.solve()
        if found is None or not (found[voltage] > COLLAPSED).all():
            raise FloatingPointError
        new = Solution(
            flow=np.zeros_like(last.flow),
            voltage=found[voltage],
            price=np.asarray([1, 1j] @ duals[: 2 * len(voltage)].reshape(2, -1), complex),
            dispatch=found[power],
            loading=np.zeros_like(last.loading),
        )
        new.flow[closed] = [1, 1j] @ found[flow]
        current, tangent_now, _ = self._squared_current(closed, new.flow[closed], new.voltage)
        at_ends = np.einsum("bek,bk->be", self._into_ends(closed, tangent_now), found[local])
        amperes = np.abs(at_ends) / np.sqrt(new.voltage[ends])
        new.loading[closed] = amperes / self._rating[closed, None]
        # The OPF holds no rating that the net leaves to a default, but the result is judged by it.
        is_held, overload = np.isfinite(self._rating[closed]), new.loading[closed].max(axis=1) - 1
        unheld = ((amperes / self._capacity[closed]).max(axis=1) - 1)[~is_held]
        missed = overload[last.loading[closed].max(axis=1) < NEAR].clip(min=0).sum()
        held = sum(found[each].sum() for each in excess) + missed
        violation = held + unheld.clip(min=0).sum()

        gap, now = np.abs(current - (tangent * found[local]).sum(axis=1)), self._curvature(new)
        change = np.abs(curvature - now[closed]) * np.maximum(1, curvature / now[closed])
        concave = self._costs.quadratic.clip(max=0) @ (new.dispatch - last.dispatch) ** 2
        other_end = overload[new.loading[closed].argmax(1) != last.loading[closed].argmax(1)]
        doubt = gap @ (change + 0.1 * now[closed]) - concave
        cost, unpaid = self._costs.of(new.dispatch).sum(), gap @ self.loss_price(new)[closed]
        if violation >= TOLERANCE:  # the prices are then those of the penalty
            violation, unpaid = max(violation + unpaid / PENALTY, TOLERANCE), 0.0
        return new._replace(
            cost=float(cost + unpaid),
            violation=float(violation),
            held_violation=float(held),
            doubt=float(doubt + PENALTY * (missed + other_end.clip(min=0).sum())),
        )

    def _curvature(self, solution: Solution) -> Floats:
        price, floor = self.loss_price(solution), LEAST_CURVATURE * np.abs(self.impedance)
        return np.maximum(np.maximum(price, -0.05 * price), floor + LEAST_CURVATURE**2)

    def _squared_current(
        self, closed: Ints, flow: Complexes, voltage: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return it, its tangent, and the squared voltage at the middle of each branch."""
        ratio, squared = self._ratio[closed], np.abs(flow) ** 2
        mean = (ratio * voltage[self._topology.branches.ends[closed]]).mean(axis=1)
        room = np.maximum(mean**2 - np.abs(self.impedance[closed]) ** 2 * squared, 0.0)
        middle = (mean + np.sqrt(room)) / 2
        current = squared / middle
        by_voltage = -ratio * (current / mean / 2)[:, None]
        return current, np.c_[2 * flow.real / middle, 2 * flow.imag / middle, by_voltage], middle

    def _into_ends(self, closed: Ints, tangent: Floats) -> Complexes:
        """Branches × 2 × 4: the power that enters at each end."""
        half_loss = self.impedance[closed, None] * tangent / 2
        into = half_loss[:, None] + np.array([[1, 1j, 0, 0], [-1, -1j, 0, 0]])
        into[:, [0, 1], [2, 3]] += self._charging[closed]
        return into

    def _add_balances(
        self,
        program: Rows,
        states: States,
        ends: Ints,
        local: Ints,
        into: Complexes,
        voltage: Ints,
        power: Ints,
    ) -> None:
        """These are the program's first rows, and their duals are the nodal prices."""
        market, branches = self.market, self._topology.branches
        shunt, hangs = self._topology.nodes.shunt.copy(), connected_ends(states)
        hangs[states == CLOSED] = False
        np.add.at(shunt, branches.ends[hangs], branches.open_ended[hangs])
        shunt, demand = shunt.conj() * self._reached, market.demand
        for part, units in zip((np.real, np.imag), power.reshape(2, -1), strict=True):
            own = voltage[:, None], -part(shunt[:, None]) / self.power_unit
            rows = program.add(ZERO, *own, -part(demand) / self.power_unit)
            program.extend(ZERO, rows[ends][..., None], local[:, None], -part(into))
            program.extend(ZERO, rows[market.node], units, 1.0)
        units, factor, loss = market.dc_lines
        program.add(ZERO, power[units], np.c_[factor, np.ones(len(loss))], loss / self.power_unit)

    def _add_loops(self, program: Rows, closed: Ints, flow: Ints, middle: Floats) -> None:
        """Around a loop that stays closed, the angles across the branches have to add up too."""
        nodes, branches = self._topology.nodes, self._topology.branches
        if (meshed := self._topology.meshed[closed]).any():
            ends, impedance = branches.ends[closed[meshed]], self.impedance[closed[meshed]]
            angle, across = program.variables(len(nodes.slack)), impedance / middle[meshed]
            factors = np.c_[np.tile([1, -1], (len(ends), 1)), -across.imag, across.real]
            shift = np.radians(branches.shift_degree[closed[meshed]].real)
            program.add(ZERO, np.c_[angle[ends], flow.T[meshed]], factors, -shift)
            program.add(ZERO, angle[nodes.slack, None], 1.0, -np.angle(nodes.setpoint[nodes.slack]))

    def _add_limits(self, program: Rows, voltage: Ints, power: Ints) -> Ints:
        """Hold the voltage bands and the units' limits, and return the variables of any excess."""
        market, is_firm = self.market, self._topology.nodes.slack | ~self._reached
        # A slack that feeds nothing needs some band. Elsewhere, 0 to 2 p.u. would only take time.
        band = np.where((market.band > 0) & (market.band < 2), market.band, [-np.inf, np.inf])
        band[is_firm] = np.where(self._reached[:, None], market.band.clip(0.5, 2), 1.0)[is_firm]
        per_excess = np.r_[2.0 * ~is_firm, 10.0 * np.tile(market.is_slack, 2)]
        limits = np.vstack([np.copysign(band**2, band), self._limits])
        return program.bound(np.r_[voltage, power], limits, per_excess)

    def _add_ratings(
        self, program: Rows, closed: Ints, local: Ints, into: Complexes, last: Solution
    ) -> Ints:
        """Limit the current at the end that carried more. |V| is the tangent of the root of v."""
        loading = last.loading[closed]
        near = np.flatnonzero((loading.max(axis=1) >= NEAR) & np.isfinite(self._rating[closed]))
        end, rating = loading[near].argmax(axis=1), self._rating[closed[near]]
        vm_pu = np.sqrt(last.voltage[self._topology.branches.ends[closed[near], end]])
        excess, share = program.excess(len(near)), into[near, end] / rating[:, None]
        factors = np.zeros((len(near), 3, 5))
        factors[np.arange(len(near)), 0, 2 + end], factors[:, 0, 4] = 0.5 / vm_pu, vm_pu
        factors[:, 1, :4], factors[:, 2, :4] = share.real, share.imag
        columns = np.repeat(np.c_[local[near], excess], 3, axis=0)
        program.add(CONES, columns, factors.reshape(-1, 5), np.outer(vm_pu, [0.5, 0, 0]).ravel())
        return excess

    def _add_costs(self, program: Rows, power: Ints, last: Floats) -> None:
        """A cost that curves downwards is replaced by its tangent, as the loss is."""
        quadratic, slopes, intercepts = self._costs
        has_pieces = np.ptp(slopes, axis=1) > 0
        linear = slopes[:, 0] * ~has_pieces + 2 * quadratic.clip(max=0) * last
        program.charge(power, linear, quadratic.clip(min=0))
        above = program.variables(has_pieces.sum())
        program.charge(above, 1.0)
        for slope, intercept in zip(slopes[has_pieces].T, intercepts[has_pieces].T, strict=True):
            factors = np.c_[np.ones(len(above)), -slope]
            program.add(NOT_NEGATIVE, np.c_[above, power[has_pieces]], factors, -intercept)
