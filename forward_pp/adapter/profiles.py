"""Load and generation over time: checked against the net, and boiled down to a few cases."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy.sparse import csr_array

from forward_pp._words import abridged, counted
from forward_pp.adapter.copies import Columns
from forward_pp.adapter.grid import Grid
from forward_pp.adapter.tables import numbers
from forward_pp.flow.problem import Floats, Ints
from forward_pp.model.network import Injections

# What one unit of each profile adds to a node's demand; a gen's power is kept apart from that.
DEMAND = {
    **{(table, "p_mw"): sign for table, sign in (("load", 1), ("storage", 1), ("sgen", -1))},
    **{(table, "q_mvar"): sign for table, sign in (("load", 1j), ("storage", 1j), ("sgen", -1j))},
}
GENERATION, SLACK_VOLTAGE = ("gen", "p_mw"), ("ext_grid", "vm_pu")
KEYS = (*DEMAND, GENERATION, SLACK_VOLTAGE)
FEW_STEPS = 24  # up to this many, every step is a case of its own
DIRECTIONS = 4  # of variation around the mean, otherwise
SAMPLED_VALUES = 10_000_000
MOST_STEPS, MOST_VALUES = 10_000_000, 10_000_000_000  # ten years of quarter hours are 350,640 steps


def profile_errors(net: Any, profiles: Any) -> list[str]:
    """Say how the profiles fail to fit the net."""
    if not isinstance(profiles, Mapping):
        return ['profiles must be a dict such as {("load", "p_mw"): DataFrame of steps × loads}']
    if not isinstance(net, pandapowerNet):
        return []
    frames = _filled(profiles)
    steps, values = max(map(len, frames.values()), default=0), sum(v.size for v in frames.values())
    if steps > MOST_STEPS or values > MOST_VALUES:
        return [
            f"profiles: {steps:,} steps with {values:,} values in all are too many, as the limits "
            f"are {MOST_STEPS:,} steps and {MOST_VALUES:,} values; pass a sample of the steps"
        ]
    causes = [
        (key, cause) for key, frame in profiles.items() for cause in _frame_errors(net, key, frame)
    ]
    # A profile that cannot be used is no yardstick for the steps of the others.
    usable = [(key, frame.index) for key, frame in frames.items() if key in KEYS and len(frame)]
    causes += [(key, cause) for key, own in usable for cause in _step_errors(own, *usable[0])]
    if not frames and not causes:
        return ["profiles: no profile has a column, so there is nothing to vary"]
    return [f"profiles[{key!r}]: {cause}" for key, cause in causes]


def _step_errors(steps: pd.Index, first_key: Any, first: pd.Index) -> Iterator[str]:
    if len(steps) != len(first):
        yield f"has {counted(len(steps), 'step')}, but {first_key!r} has {len(first)}"
    elif not steps.equals(first):
        # `equals` also tells apart some dtypes, such as Int64 and int64, that label steps alike.
        for row, pair in enumerate(zip(steps, first, strict=True)):
            if len({None if pd.isna(label) is True else label for label in pair}) > 1:
                yield (
                    f"its steps are not labelled as those of {first_key!r} are: row {row} is "
                    f"{pair[0]!r} here and {pair[1]!r} there"
                )
                return


def _filled(profiles: Mapping[Any, Any]) -> dict[Any, pd.DataFrame]:
    """SimBench gives a frame without columns for a table without rows."""
    return {k: v for k, v in profiles.items() if isinstance(v, pd.DataFrame) and len(v.columns)}


def _frame_errors(net: pandapowerNet, key: Any, frame: Any) -> Iterator[str]:
    if not isinstance(frame, pd.DataFrame):
        yield f"expected a DataFrame of steps × elements, not {type(frame).__name__}"
    elif not len(frame.columns):
        return
    elif key not in KEYS:
        yield f"only these can vary: {abridged(KEYS)}"
    elif not isinstance(net.get(key[0]), pd.DataFrame):
        return  # the net's own check names the missing table
    elif not len(frame):
        yield "there are no steps"
    else:
        table, columns = key[0], frame.columns
        known = set(net[table].index)
        if unknown := [one for one in columns if one not in known or isinstance(one, bool)]:
            hint = (
                "; columns must be whole numbers, not text" if isinstance(unknown[0], str) else ""
            )
            yield f"the net has no {table} {abridged([repr(label) for label in unknown])}{hint}"
        if not columns.is_unique:
            repeated = columns[columns.duplicated()].tolist()
            yield f"{table} {abridged(repeated)} occurs more than once"
        bad, first = np.zeros(len(columns), bool), len(frame)
        stride = 1 + SAMPLED_VALUES // len(columns)  # so that no second table of that size is made
        for start in range(0, len(frame), stride):
            if (found := ~np.isfinite(_values(frame.iloc[start : start + stride]))).any():
                bad |= found.any(axis=0)
                first = min(first, start + int(found.any(axis=1).argmax()))
        if bad.any():
            elements, step = abridged(columns[bad]), frame.index[first]
            yield f"{table} {elements} is NaN, infinite or not a number, first at step {step}"


def _values(frame: pd.DataFrame) -> Floats:
    if not all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        return np.column_stack([numbers(own.to_frame(""), "") for _, own in frame.items()])
    return frame.to_numpy(float, na_value=np.nan)


class _Series(NamedTuple):
    key: tuple[str, str]
    rows: Ints  # of the table
    values: Floats  # steps × rows
    given: Floats  # the table's whole column
    modelled: Floats  # the same, as any controllers have left it
    bounds: Floats  # 2 × rows: to which `runpp` clips the values
    to_nodes: csr_array  # from the table's unit to per unit at the nodes

    def clipped(self, steps: Ints | slice) -> Floats:
        values = self.values[steps]
        return values.clip(*self.bounds) if np.isfinite(self.bounds).any() else values


@dataclass(frozen=True, eq=False)
class Profiles:
    """Elements without a profile keep the power that the net gives them."""

    steps: pd.Index
    series: list[_Series]
    base: Injections

    def part(self, steps: Ints) -> "Profiles":
        series = [each._replace(values=each.values[steps]) for each in self.series]
        return replace(self, steps=self.steps[steps], series=series)

    def powers(self, step: int) -> Columns:
        """The net's columns at one step."""
        columns = {each.key: each.given.copy() for each in self.series}
        for each in self.series:
            columns[each.key][each.rows] = each.values[step]
        return columns

    def injections(self, steps: Ints) -> Injections:
        """These steps as cases of equal weight, all held to the limits."""
        demand = np.repeat(self.base.demand, len(steps), axis=0)
        generation = np.repeat(self.base.generation, len(steps), axis=0)
        slack_vm_pu = np.repeat(self.base.slack_vm_pu, len(steps), axis=0)
        for each in self.series:
            change = (
                each.clipped(steps) - each.modelled[each.rows].clip(*each.bounds)
            ) @ each.to_nodes
            if each.key == GENERATION:
                generation += change
            elif each.key == SLACK_VOLTAGE:
                slack_vm_pu += change
            else:
                demand += DEMAND[each.key] * change
        weight = np.full(len(steps), 1 / len(steps))
        return Injections(demand, generation, slack_vm_pu, weight, np.ones(len(steps), bool))

    def mean(self) -> "Profiles":
        """As one step."""
        series = [each._replace(values=each.values.mean(axis=0)[None]) for each in self.series]
        return replace(self, steps=self.steps[:1], series=series)

    def extremes(self, name: str, column: str, given: Floats) -> Floats:
        """The lowest and the highest of each element's values: 2 × the table's rows."""
        found = np.tile(given, (2, 1))
        for each in self.series:
            if each.key == (name, column):
                ends = np.array([each.values.min(axis=0), each.values.max(axis=0)])
                found[:, each.rows] = ends.clip(*each.bounds)
        return found

    def net_demand(self) -> Floats:
        """Active demand less generation at each step, up to a constant."""
        total = np.zeros(len(self.steps))
        for each in self.series:
            sign = -1 if each.key == GENERATION else DEMAND.get(each.key, 0).real
            total += sign * (each.clipped(slice(None)) @ each.to_nodes.sum(axis=1))
        return total

    def typical(self) -> Injections:
        """A few cases with the steps' mean and main covariance, and so their mean quadratic loss.

        They lie on either side of the mean along each principal direction. Being no real steps,
        they are not held to the limits.
        """
        nodes, random = self.base.demand.shape[1], np.random.default_rng(0)
        size = min(len(self.steps), max(500, SAMPLED_VALUES // nodes))
        sample = self.injections(np.sort(random.choice(len(self.steps), size, replace=False)))
        points = np.c_[
            sample.demand.real, sample.demand.imag, sample.generation, sample.slack_vm_pu
        ]
        mean = points.mean(axis=0)
        points -= mean
        # Randomised SVD: two power iterations find a space that holds the leading directions.
        space = random.standard_normal((points.shape[1], 3 * DIRECTIONS))
        for _ in range(2):
            space = np.linalg.qr(points.T @ (points @ space))[0]
        _, sizes, turn = np.linalg.svd(points @ space, full_matrices=False)
        spread = (sizes[:, None] * (turn @ space.T))[:DIRECTIONS]
        spread *= np.sqrt(len(spread) / size)
        cases = np.r_[mean + spread, mean - spread]
        active, reactive, generation, slack_vm_pu = np.split(cases, 4, axis=1)
        weight, limited = np.full(len(cases), 1 / len(cases)), np.zeros(len(cases), bool)
        return Injections(active + 1j * reactive, generation, slack_vm_pu, weight, limited)


def read_profiles(grid: Grid, profiles: Mapping[Any, Any]) -> Profiles:
    """Tie profiles that `profile_errors` has passed to the grid's nodes."""
    net, frames, series = grid.net, _filled(profiles), []
    for (name, column), frame in frames.items():
        table = net[name]
        rows = table.index.get_indexer(frame.columns)
        node = grid.nodes_of(table["bus"])[rows]
        factor = numbers(table, "in_service")[rows]
        if (name, column) == SLACK_VOLTAGE:  # slacks on one bus have one voltage between them
            factor /= np.maximum(np.bincount(node, factor)[node], 1)
        else:
            factor *= numbers(table, "scaling")[rows] / net.sn_mva
        if name == "gen":
            factor *= numbers(table, "slack", 0.0)[rows] == 0
        shape = len(rows), len(grid.nodes.slack)
        to_nodes = csr_array((factor, (np.arange(len(rows)), node)), shape=shape)
        given, modelled = numbers(grid.inputs[name], column), numbers(table, column)
        bounds = _bounds(net, name, column)[:, rows]
        own = _Series((name, column), rows, _values(frame), given, modelled, bounds, to_nodes)
        series.append(own)
    return Profiles(next(iter(frames.values())).index, series, grid.nodes.snapshot)


def _bounds(net: pandapowerNet, name: str, column: str) -> Floats:
    enforced = name in ("sgen", "gen") and net._options.get(f"enforce_{column[0]}_lims")
    table = net[name] if enforced else net[name][[]]
    return np.array(
        [numbers(table, f"min_{column}", -np.inf), numbers(table, f"max_{column}", np.inf)]
    )
