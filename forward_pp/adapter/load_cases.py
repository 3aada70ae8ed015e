"""The load cases of a study. A net without profiles has one: its own powers."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy.sparse import csr_array

from forward_pp.adapter import powers
from forward_pp.adapter.profiles import SLACK_VOLTAGE, VALUES_AT_ONCE, Series, columns_in
from forward_pp.adapter.tables import Columns, numbers, rows_named
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.model.network import Generators, Injections, Nodes

FEW_CASES = 24  # up to this many, the search holds every case and pandapower confirms every case
DIRECTIONS = 4  # of variation around the mean, which stand for the loss of more cases than that
NODES_PER_BATCH = 100_000


@dataclass(frozen=True, eq=False)
class LoadCases:
    """Gives the same cases to an engine, as `injections`, and to pandapower, as `columns`."""

    net: pandapowerNet  # from which the nodes were converted
    nodes: Nodes
    labels: pd.Index = field(default_factory=lambda: pd.RangeIndex(1))
    series: list[Series] = field(default_factory=list)
    output_fractions: Floats | None = None  # at which the generators run; None for full output
    new_power: powers.NewPower | None = None  # which comes on top in every case
    _effects: dict[tuple[str, str], tuple[Floats, Floats, csr_array]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def all(self) -> Ints:
        return np.arange(len(self))

    @property
    def are_few(self) -> bool:
        return len(self) <= FEW_CASES

    def when(self, case: int) -> str:
        """Name a case at the end of a phrase, unless it is just the net's own powers."""
        return f" in load case {self.labels[case]}" if self.series else ""

    def only(self, case: int) -> "LoadCases":
        series = [each._replace(values=each.values[[case]]) for each in self.series]
        return replace(self, labels=self.labels[[case]], series=series)

    def curtailed(self, output_fractions: Floats) -> "LoadCases":
        is_full = (output_fractions == 1).all()
        return replace(self, output_fractions=None if is_full else output_fractions)

    def batches(self) -> list[Ints]:
        """Split the cases so that one batch's arrays stay small."""
        count = 1 + len(self) * self.nodes.demand.size // NODES_PER_BATCH
        return np.array_split(self.all, min(count, len(self)))

    def columns(self, case: int) -> Columns:
        """Return the columns that make the net this case, before any curtailment."""
        return columns_in(self.series, case)

    @cached_property
    def curtailment(self) -> powers.OutputFractions:
        if self.output_fractions is None:
            return {}
        return powers.by_element(self.net, self.generators(self.all[:1]), self.output_fractions)

    @cached_property
    def reported(self) -> Columns:
        """The powers that results quote: each load's mean, and each generator's peak."""
        columns = {}
        for each in self.series:
            low, high = each.values.min(axis=0), each.values.max(axis=0)
            values = np.where(high >= -low, high, low)
            if each.key[0] in powers.LOADS:  # what a load feeds back does not offset its demand
                values = each.values.sum(axis=0, where=each.values > 0) / len(self)
            columns[each.key] = each.column(values)
        return columns

    def load_mw(self, cases: Ints) -> Floats:
        """Cases × nodes: the customers' demand."""
        found = powers.load_mw(self.net, self.nodes, columns_in(self.series, cases))
        return np.broadcast_to(found, (len(cases), len(self.nodes.slack)))

    def most_load_mw(self, among: Mask) -> Floats:
        """Return the highest total load, in any case, of each of these sets of nodes."""
        return np.max([(self.load_mw(one) @ among.T).max(axis=0) for one in self.batches()], axis=0)

    def generators(self, cases: Ints) -> Generators:
        columns = {
            each.key: each.column(self.clipped(each, each.values[cases])) for each in self.series
        }
        return powers.find_generators(self.net, self.nodes, columns, len(cases))

    def injections(self, cases: Ints) -> Injections:
        """Return these cases with equal weights, and with the limits applying in each."""
        found = Injections._make(own.repeat(len(cases), axis=0) for own in self.nodes.snapshot)
        for each in self.series:
            _, modelled, to_nodes = self._effect(each)
            change = (self.clipped(each, each.values[cases]) - modelled) @ to_nodes
            if each.key == SLACK_VOLTAGE:
                found.setpoint_pu[:] += change
            elif each.key[0] == "gen":
                found.generation[:] -= change.real
            else:
                found.demand[:] += change.reshape(found.demand.shape)
        if new := self.new_power:
            demand = new.demand_mw / self.net.sn_mva / found.demand.shape[2]
            found.demand[:] += np.bincount(
                self.nodes.of_bus[new.buses], demand, len(self.nodes.slack)
            )[:, None]
        if self.output_fractions is not None:
            found = self.generators(cases).curtailed(found, self.output_fractions[None])
        return found._replace(weight=found.weight / len(cases))

    def reduced(self, critical: Ints) -> Injections:
        """Return what a search needs: the mean loss of all cases, and the limits of these."""
        extremes = self.injections(critical)
        return extremes if self.are_few else self.typical.with_limit_cases(extremes)

    def grouped(self, most: int) -> tuple[Injections, Floats | None]:
        """Return all cases if they are few or at most so many, or else means of similar ones.

        With those comes how far the demand at each node may lie from its mean, if it varies at all.
        """
        if len(self) <= (most := max(most, FEW_CASES)):
            return self.injections(self.all), None
        values = [self.clipped(each, each.values) for each in self.series]
        groups = _similar(np.column_stack([own.sum(axis=1) for own in values]), most)
        series, swing, varies = [], np.zeros((len(groups), len(self.nodes.slack))), False
        for each, own in zip(self.series, values, strict=True):
            power = 2 if each.key == SLACK_VOLTAGE else 1  # the equations are linear in its square
            means = np.array([(own[group] ** power).mean(axis=0) for group in groups])
            series.append(each._replace(values=means ** (1 / power)))
            ranges = np.array([np.ptp(own[group], axis=0) for group in groups])
            varies |= bool(ranges.any())
            if each.key != SLACK_VOLTAGE:
                swing += ranges @ abs(self._effect(each)[2])
        few = replace(self, labels=pd.RangeIndex(len(groups)), series=series)
        weight = np.array([len(group) / len(self) for group in groups])
        return few.injections(few.all)._replace(weight=weight), swing if varies else None

    def of_extreme_demand(self) -> set[int]:
        """Return the cases with the most and the least active demand, net of generation."""
        total = np.zeros(len(self))
        for each in self.series:
            if each.key != SLACK_VOLTAGE:
                total += self.clipped(each, each.values) @ self._effect(each)[2].sum(axis=1).real
        return {int(total.argmax()), int(total.argmin())}

    def clipped(self, series: Series, values: Floats) -> Floats:
        """Apply the power limits, where the net's options tell `runpp` to enforce them."""
        bounds = self._effect(series)[0]
        return values.clip(*bounds) if np.isfinite(bounds).any() else values

    def _effect(self, series: Series) -> tuple[Floats, Floats, csr_array]:
        """Return a series' bounds, its values in the model, and its effect on the nodes."""
        if series.key not in self._effects:
            net, (name, column), rows = self.net, series.key, series.rows
            table, phases = net[name], self.nodes.demand.shape[1]
            node = self.nodes.of_bus[rows_named(net, name, "bus")[rows]]
            factor: np.ndarray
            if series.key == SLACK_VOLTAGE:  # slacks on one bus have one voltage between them
                factor = numbers(table, "in_service")[rows, None]
                factor /= np.maximum(np.bincount(node, factor[:, 0])[node, None], 1)
            else:
                factor = powers.demand_per_mw(net, name, column, phases)[rows]
                factor *= numbers(table, "slack", 0.0)[rows, None] == 0
            width = factor.shape[1]
            at = (
                np.arange(len(rows)).repeat(width),
                (node[:, None] * width + np.arange(width)).ravel(),
            )
            to_nodes = csr_array((factor.ravel(), at), (len(rows), len(self.nodes.slack) * width))
            enforced = name in ("sgen", "gen") and net._options.get(f"enforce_{column[0]}_lims")
            low, high = (
                numbers(table if enforced else table[[]], f"{side}_{column}", default)[rows]
                for side, default in (("min", -np.inf), ("max", np.inf))
            )
            modelled = numbers(table, column)[rows].clip(low, high)
            self._effects[series.key] = np.array([low, high]), modelled, to_nodes
        return self._effects[series.key]

    @cached_property
    def typical(self) -> Injections:
        """A few cases with the mean and the main covariance of all, and so with their mean loss.

        They lie on either side of the mean along each principal direction. As they are no real
        cases, the limits do not apply in them.
        """
        if self.are_few:
            return self.injections(self.all)
        random, shape = np.random.default_rng(0), self.nodes.demand.shape
        size = min(len(self), max(500, VALUES_AT_ONCE // self.nodes.demand.size))
        sample = self.injections(np.sort(random.choice(len(self), size, replace=False)))
        demand = sample.demand.reshape(size, -1)
        points = np.c_[demand.real, demand.imag, sample.generation, sample.setpoint_pu]
        mean = points.mean(axis=0)
        points -= mean
        # Randomised SVD: two power iterations find a space that holds the leading directions.
        space = random.standard_normal((points.shape[1], 3 * DIRECTIONS))
        for _ in range(2):
            space = np.linalg.qr(points.T @ (points @ space))[0]
        _, sizes, turn = np.linalg.svd(points @ space, full_matrices=False)
        spread = (sizes[:, None] * (turn @ space.T))[:DIRECTIONS]
        spread *= np.sqrt(len(spread) / size)
        cases, widths = np.r_[mean + spread, mean - spread], [demand.shape[1]] * 2 + [shape[0]]
        active, reactive, generation, setpoint_pu = np.split(cases, np.cumsum(widths), axis=1)
        weight, limited = np.full(len(cases), 1 / len(cases)), np.zeros(len(cases), bool)
        demand = (active + 1j * reactive).reshape(-1, *shape)
        return Injections(demand, generation, setpoint_pu, weight, limited)


def _similar(totals: Floats, most: int) -> list[Ints]:
    """Group the rows of a table, by halving the group that varies most, along that column."""
    groups, spread = [np.arange(len(totals))], [totals.var(axis=0)]
    while len(groups) < most and np.max(spread) > 0:
        widest, column = np.unravel_index(np.argmax(spread), np.shape(spread))
        group, _ = groups.pop(widest), spread.pop(widest)
        for half in np.array_split(group[totals[group, column].argsort(kind="stable")], 2):
            groups.append(half)
            spread.append(totals[half].var(axis=0) * len(half))
    return groups
