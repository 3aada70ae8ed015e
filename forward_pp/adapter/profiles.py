"""The user's profiles of load and generation: checked against the net, and read."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import abridged, counted
from forward_pp.adapter.powers import POWER_COLUMNS
from forward_pp.adapter.tables import Columns, numbers
from forward_pp.flow.problem import Floats, Ints

Profiles = Mapping[tuple[str, str], pd.DataFrame]

SLACK_VOLTAGE = ("ext_grid", "vm_pu")
KEYS = (*((name, one) for name, own in POWER_COLUMNS.items() for one in own), SLACK_VOLTAGE)
VALUES_AT_ONCE = 10_000_000
MOST_STEPS, MOST_VALUES = 10_000_000, 10_000_000_000  # ten years of quarter hours are 350,640 steps


def profile_errors(net: Any, profiles: Any) -> list[str]:
    """Say how the profiles fail to fit the net."""
    if not isinstance(profiles, Mapping):
        return [
            'profiles must be a dict such as {("load", "p_mw"): DataFrame}, where the DataFrame '
            "has a row for each load case and a column for each load"
        ]
    if not isinstance(net, pandapowerNet):
        return []
    frames = _filled(profiles)
    steps, values = max(map(len, frames.values()), default=0), sum(v.size for v in frames.values())
    if steps > MOST_STEPS or values > MOST_VALUES:
        return [
            f"profiles: there are {steps:,} load cases (limit {MOST_STEPS:,}) and {values:,} "
            f"values in all (limit {MOST_VALUES:,}). Pass a sample of the load cases"
        ]
    causes = [
        (key, cause) for key, frame in profiles.items() for cause in _frame_errors(net, key, frame)
    ]
    # A profile that cannot be used is no yardstick for the steps of the others.
    usable = [(key, frame.index) for key, frame in frames.items() if key in KEYS and len(frame)]
    causes += [(key, cause) for key, own in usable for cause in _step_errors(own, *usable[0])]
    if not frames and not causes:
        return [
            "profiles: no profile has a column. Give a column for each element whose power or "
            "voltage varies"
        ]
    return [f"profiles[{key!r}]: {cause}" for key, cause in causes]


def _step_errors(steps: pd.Index, first_key: Any, first: pd.Index) -> Iterator[str]:
    if len(steps) != len(first):
        yield (
            f"this profile has {counted(len(steps), 'load case')}, but {first_key!r} has "
            f"{len(first)}"
        )
    elif not steps.equals(first):
        # `equals` also tells apart some dtypes, such as Int64 and int64, that label steps alike.
        for row, pair in enumerate(zip(steps, first, strict=True)):
            if len({None if pd.isna(label) is True else label for label in pair}) > 1:
                yield (
                    f"its load cases have different labels from those of {first_key!r}: row {row} "
                    f"is {pair[0]!r} here and {pair[1]!r} there"
                )
                return


def _filled(profiles: Mapping[Any, Any]) -> dict[Any, pd.DataFrame]:
    """SimBench gives a frame without columns for a table without rows."""
    return {k: v for k, v in profiles.items() if isinstance(v, pd.DataFrame) and len(v.columns)}


def _frame_errors(net: pandapowerNet, key: Any, frame: Any) -> Iterator[str]:
    if not isinstance(frame, pd.DataFrame):
        yield (
            "a profile must be a DataFrame with a row for each load case and a column for each "
            f"element, not {type(frame).__name__}"
        )
    elif not len(frame.columns):
        return
    elif key not in KEYS:
        yield f"only these can vary between load cases: {abridged(KEYS, len(KEYS))}"
    elif not isinstance(net.get(key[0]), pd.DataFrame):
        return  # the net's own check names the missing table
    elif not len(frame):
        yield "this profile has no rows. It needs one for each load case"
    else:
        table, columns = key[0], frame.columns
        known = set(net[table].index)
        if unknown := [one for one in columns if one not in known or isinstance(one, bool)]:
            hint = (
                ". Label each column with the element's index as a whole number, not as text"
                if isinstance(unknown[0], str)
                else ""
            )
            yield f"the net has no {table} {abridged([repr(label) for label in unknown])}{hint}"
        if not columns.is_unique:
            repeated = columns[columns.duplicated()].tolist()
            yield f"{table} {abridged(repeated)} has more than one column"
        bad, first = np.zeros(len(columns), bool), len(frame)
        stride = 1 + VALUES_AT_ONCE // len(columns)  # so that no second table of that size is made
        for start in range(0, len(frame), stride):
            if (found := ~np.isfinite(_values(frame.iloc[start : start + stride]))).any():
                bad |= found.any(axis=0)
                first = min(first, start + int(found.any(axis=1).argmax()))
        if bad.any():
            elements, step = abridged(columns[bad]), frame.index[first]
            yield (
                f"{table} {elements} is NaN, infinite or not a number, first in load case {step}"
            )


def _values(frame: pd.DataFrame) -> Floats:
    if not all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        return np.column_stack([numbers(own.to_frame(""), "") for _, own in frame.items()])
    return frame.to_numpy(float, na_value=np.nan)


class Series(NamedTuple):
    """The profiles for one column of one table."""

    key: tuple[str, str]
    rows: Ints  # of the table
    values: Floats  # cases × those rows
    stored: Floats  # the whole column, as the net has it

    def column(self, values: Floats) -> Floats:
        """Fill the whole column. Elements without a profile keep the value that the net has."""
        column = np.tile(self.stored, (*values.shape[:-1], 1))
        column[..., self.rows] = values
        return column


def read_series(net: pandapowerNet, profiles: Profiles | None) -> tuple[pd.Index, list[Series]]:
    """Return the labels of the load cases, and the series, once `profile_errors` finds none."""
    if profiles is None:
        return pd.RangeIndex(1), []
    frames, series = _filled(profiles), []
    for (name, column), frame in frames.items():
        rows, values = net[name].index.get_indexer(frame.columns), _values(frame)
        # A plan is worked out when first asked for, and the user may change the frame by then.
        values = values.copy() if values.size <= VALUES_AT_ONCE else values
        series.append(Series((name, column), rows, values, numbers(net[name], column)))
    return next(iter(frames.values())).index, series


def columns_in(series: list[Series], cases: int | Ints) -> Columns:
    return {each.key: each.column(each.values[cases]) for each in series}
