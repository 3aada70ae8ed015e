"""Find everything wrong with a net before any work starts."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.network_structure import get_structure_dict

from forward_pp._words import abridged
from forward_pp.adapter.tables import (
    BUS_COLUMNS,
    SWITCHED,
    UNMODELLED_TABLES,
    end_rows,
    holds_numbers,
    numbers,
    rows_named,
    texts,
)
from forward_pp.adapter.ties import busbars, lines_by_service, slack_rows
from forward_pp.flow.problem import Mask

UNMODELLED_OPTIONS = ("distributed_slack", "tdpf")
_OPTIONS: dict[str, tuple[tuple[Any, ...], bool]] = {  # the choices, and whether a number will do
    "algorithm": (("nr", "iwamoto_nr", "bfsw", "gs", "fdbx", "fdxb", "helm"), False),
    "init": (("auto", "dc", "flat", "results"), True),
    "max_iteration": (("auto",), True),
    "trafo_model": (("t", "pi"), False),
    "trafo_loading": (("current", "power"), False),
    "trafo3w_losses": (("hv", "mv", "lv", "star"), False),
    **dict.fromkeys(("tolerance_mva", "switch_rx_ratio", "delta_q"), ((), True)),
    # With any other value of these, `runpp` would solve something else than an AC power flow.
    "ac": ((True,), False),
    "mode": (("pf",), False),
}
LARGEST_AMOUNT = 1e50  # several are multiplied, which must not overflow
NOT_FINITE = "is NaN, infinite or not a number"

_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_FINITE = {
    "line": "x_ohm_per_km c_nf_per_km g_us_per_km",
    "trafo": "vk_percent pfe_kw i0_percent shift_degree",
    "trafo3w": "vk_hv_percent vk_mv_percent vk_lv_percent pfe_kw i0_percent",
    "impedance": "xft_pu xtf_pu",
    "dcline": "p_mw loss_percent loss_mw",
    "ext_grid": "va_degree",
    "gen": "p_mw scaling",
    **dict.fromkeys(("load", "sgen", "storage"), "p_mw q_mvar scaling"),
    "motor": "pn_mech_mw loading_percent scaling",
    "shunt": "p_mw q_mvar step",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar x_ohm",
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _PHASES),
}
_NOT_NEGATIVE = {
    "line": "length_km r_ohm_per_km",
    "trafo": "vkr_percent",
    "trafo3w": "vkr_hv_percent vkr_mv_percent vkr_lv_percent",
    "impedance": "rft_pu rtf_pu",
    "xward": "r_ohm",
}
_POSITIVE = {
    "bus": "vn_kv",
    "line": "parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv parallel df",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    "impedance": "sn_mva",
    "motor": "cos_phi efficiency_percent",
    **dict.fromkeys(("ext_grid", "gen", "xward"), "vm_pu"),
}
_MAY_BE_EMPTY = {  # but `runpp` fails without the column
    "line": "df",
    "trafo3w": "shift_mv_degree shift_lv_degree",
    "impedance": "gf_pu bf_pu gt_pu bt_pu",
    "switch": "z_ohm",
    "gen": "sn_mva slack slack_weight",
    "load": "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
    "shunt": "vn_kv",
    **dict.fromkeys(("ext_grid", "xward"), "slack_weight"),
}
_GO_WITH = {  # a table with the first column needs the others
    "trafo": ("tap_pos", "tap_neutral"),
    "trafo3w": ("tap_pos", "tap_side", "tap_at_star_point"),
    "shunt": ("step_dependency_table", "id_characteristic_table"),
}
_OTHER_TABLES = [name for name in ("bus_dc", *UNMODELLED_TABLES) if name in get_structure_dict()]
_LOOKED_UP = ("bus", "ext_grid", "gen")  # by pandapower, in arrays as long as the highest index
HIGHEST_INDEX = 2**32 - 1
_LIMITS = {
    "bus": "max_vm_pu",
    "line": "max_loading_percent max_i_ka df",
    **dict.fromkeys(("trafo", "trafo3w"), "max_loading_percent"),
}
_OPTIONAL = ("min_", "max_", "const_", "tap", "df", "in_ka", "z_ohm")  # how their names begin


class Finding(NamedTuple):
    rows: Mask
    cause: str
    column: str = ""  # whose values show what is wrong


def net_errors(net: Any) -> list[str]:
    """One message for each kind of fault, naming the table and the indices."""
    if not isinstance(net, pandapowerNet):
        return [
            f"expected a pandapower net, not {type(net).__name__}. To load a net from a file, use "
            "read_net"
        ]
    tables = ("bus", *BUS_COLUMNS)
    errors = [
        complaint
        for name in (*tables, *_OTHER_TABLES)
        for complaint in layout_errors(net, name, _needed_columns(net, name))
    ]
    errors += _setting_errors(net)
    if errors:
        return errors
    for name in (*tables, *UNMODELLED_TABLES):
        if name in net and len(net[name]):
            errors += in_words(net[name], name, _findings(net, name))
    if not len(slack_rows(net)):
        errors.append(
            "no slack is in service. Connect an ext_grid, or a gen with slack=True, to a bus that "
            "is in service"
        )
    return errors + [
        f"user_pf_options: {option} is not modelled by forward-pp. Turn it off"
        for option in UNMODELLED_OPTIONS
        if np.any(net.get("user_pf_options", {}).get(option))
    ]


def amount_errors(net: Any, name: str, column: str, default: float | None) -> Iterator[str]:
    """Check a column that users add, and that only some studies read."""
    if isinstance(net, pandapowerNet) and column in net.get(name, ()):
        cells, amount = net[name][column], numbers(net[name], column)
        is_empty = np.isnan(amount)
        others = cells[is_empty]
        is_empty[is_empty] = (others.isna() | (others.astype(str).str.strip() == "")).to_numpy(bool)
        empty = "empty" if default is None else f"empty for the default of {default:g}"
        if (bad := ~is_empty & ~(np.isfinite(amount) & (amount >= 0))).any():
            yield (
                f"{name} {abridged(net[name].index[bad])}: {column} must be a number from 0 up, or "
                f"{empty}, not {abridged(cells[bad].tolist(), 3)}"
            )
        elif (huge := amount > LARGEST_AMOUNT).any():
            yield (
                f"{name} {abridged(cells.index[huge])}: {column} is too large to calculate with "
                f"(limit {LARGEST_AMOUNT:g})"
            )


def set_point_errors(net: pandapowerNet) -> Iterator[str]:
    """Name the sources that are on one busbar, but hold different voltages."""
    busbar = busbars(net)
    first: dict[tuple[str, int], tuple[str, float]] = {}
    for name, column in (("ext_grid", "vm_pu"), ("gen", "vm_pu"), ("ext_grid", "va_degree")):
        table, at = net[name], busbar[rows_named(net, name, "bus")]
        for row in np.flatnonzero(numbers(table, "in_service") > 0):
            label, value = f"{name} {table.index[row]}", numbers(table, column)[row]
            other, its_value = first.setdefault((column, at[row]), (label, value))
            if not np.isclose(value, its_value):
                yield (
                    f"{label}: {column} is {value:g}, but {other} on the same busbar has "
                    f"{its_value:g}. Give both the same set point"
                )


def in_words(table: pd.DataFrame, name: str, findings: Iterable[Finding]) -> Iterator[str]:
    """Word an error for each check that has found any rows."""
    for rows, cause, column in findings:
        if rows.any():
            values = table[column].to_numpy(object)[rows] if column in table else ()
            shown = abridged([repr(one) if isinstance(one, str) else one for one in values])
            yield f"{name} {abridged(table.index[rows])}: {cause}" + (shown and f" ({shown})")


def _setting_errors(net: pandapowerNet) -> Iterator[str]:
    for name in ("f_hz", "sn_mva"):
        if not (_is_amount(value := net.get(name)) and value > 0):
            yield f"{name} must be a positive number, not {value!r}"
    if not isinstance(options := net.get("user_pf_options", {}), Mapping):
        yield f"user_pf_options must be a dict, not {type(options).__name__}"
        return
    for name, value in options.items():
        choices, may_be_number = _OPTIONS.get(name, ((), False))
        is_choice = isinstance(value, Hashable) and value in choices
        if name in _OPTIONS and not (is_choice or (may_be_number and _is_amount(value))):
            allowed = [*map(repr, choices), *["a number of 0 or more"] * may_be_number]
            yield f"user_pf_options: {name} must be {' or '.join(allowed)}, not {value!r}"
        elif not isinstance(name, str):
            yield f"user_pf_options: {name!r} is not the name of an option"


def _is_amount(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and bool(0 <= value < np.inf)


def layout_errors(net: pandapowerNet, name: str, needed: Iterable[str]) -> Iterator[str]:
    """Say what keeps a table from being read at all."""
    table = net.get(name)
    if not isinstance(table, pd.DataFrame):
        yield f"{name}: the table is missing"
        return
    if missing := [column for column in needed if column not in table]:
        yield f"{name}: the table has no column {abridged(missing)}"
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()].unique()
        yield f"{name}: the column {abridged(repeated)} occurs more than once"
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()].unique().tolist()
        yield f"{name} {abridged(repeated)}: the index occurs more than once"
    if table.index.dtype != np.int64 and (
        odd := [repr(one) for one in table.index if not (isinstance(one, Real) and one % 1 == 0)]
    ):
        yield f"{name} {abridged(odd)}: the index is not a whole number"
    elif name in _LOOKED_UP and len(table):
        index = table.index.to_numpy(float)
        if len(odd := table.index[(index < 0) | (index > HIGHEST_INDEX)]):
            yield f"{name} {abridged(odd)}: pandapower needs an index from 0 to {HIGHEST_INDEX:,}"


def _needed_columns(net: pandapowerNet, name: str) -> list[str]:
    table = net.get(name)
    if not isinstance(table, pd.DataFrame):
        return []
    needed = [*BUS_COLUMNS.get(name, ())]
    needed += ("et", "element", "closed") if name == "switch" else ("in_service",)
    for rule in (_FINITE, _NOT_NEGATIVE, _POSITIVE, _MAY_BE_EMPTY) if len(table) else ():
        needed += rule.get(name, "").split()
    if len(table) and name in _GO_WITH and _GO_WITH[name][0] in table:
        needed += _GO_WITH[name][1:]
    return needed


def _findings(net: pandapowerNet, name: str) -> Iterator[Finding]:
    table = net[name]
    if name in UNMODELLED_TABLES:
        cause = (
            "forward-pp does not model this type of element. Take it out of service, or replace it"
        )
        yield Finding(numbers(table, "in_service") > 0, cause)
        return
    yield from _flag_findings(table, name)
    for column in BUS_COLUMNS.get(name, ()):
        yield Finding(
            rows_named(net, name, column) < 0,
            f"{column} refers to a bus that is not in net.bus",
            column,
        )
    # runpp skips a spare branch, but multiplies a spare load by zero, which keeps a NaN.
    used = np.ones(len(table), bool)
    if name in ("line", "impedance", "ext_grid", "gen"):
        used = numbers(table, "in_service") != 0
    if name == "line" and len(net.bus):
        used |= lines_by_service(net)
    for finding in _number_findings(table, name):
        yield finding._replace(rows=finding.rows & used)
    if name == "switch":
        yield from _switch_findings(net)
    if name == "load" and np.any(net.get("user_pf_options", {}).get("voltage_depend_loads", True)):
        yield from _share_findings(table)


def _share_findings(loads: pd.DataFrame) -> Iterator[Finding]:
    for power in "pq":
        columns = [f"const_{kind}_{power}_percent" for kind in "zi"]
        for column in columns:
            is_empty = loads[column].isna().to_numpy() & (numbers(loads, "in_service") > 0)
            yield Finding(is_empty, f"{column} is empty. Set it to 0 for a constant-power load")
        total = numbers(loads, columns[0]) + numbers(loads, columns[1])
        yield Finding(total > 100, f"{' and '.join(columns)} add up to more than 100")


def _flag_findings(table: pd.DataFrame, name: str) -> Iterator[Finding]:
    flag = "closed" if name == "switch" else "in_service"
    yield Finding(~np.isin(numbers(table, flag), (0, 1)), f"{flag} is neither True nor False", flag)
    optional = {"switch": "switchable", "line": "switchable", "gen": "slack"}.get(name)
    if optional and optional in table:
        unclear = ~np.isin(numbers(table, optional), (0, 1)) & table[optional].notna().to_numpy()
        yield Finding(unclear, f"{optional} is neither True nor False", optional)


def _number_findings(table: pd.DataFrame, name: str) -> Iterator[Finding]:
    for rule in (_FINITE, _NOT_NEGATIVE, _POSITIVE):
        for column in rule.get(name, "").split():
            values = numbers(table, column)
            yield Finding(~np.isfinite(values), f"{column} {NOT_FINITE}", column)
            if rule is _NOT_NEGATIVE:
                yield Finding(values < 0, f"{column} is negative", column)
            if rule is _POSITIVE:
                yield Finding(values <= 0, f"{column} is zero or negative", column)
    for column in _LIMITS.get(name, "").split():
        yield Finding(numbers(table, column) <= 0, f"{column} is zero or negative", column)
    for column in ("tap_pos", "z_ohm"):
        yield Finding(np.isinf(numbers(table, column)), f"{column} is infinite")
    for column, dtype in table.dtypes.items():
        if dtype.kind == "O" and holds_numbers(column) and column.startswith(_OPTIONAL):
            is_text = np.isnan(numbers(table, column)) & table[column].notna().to_numpy()
            yield Finding(is_text, f"{column} is not a number", column)
    if name == "bus":
        low, high = numbers(table, "min_vm_pu"), numbers(table, "max_vm_pu")
        yield Finding(low > high, "max_vm_pu is below min_vm_pu", "min_vm_pu")
    if name == "trafo":
        resistive, whole = numbers(table, "vkr_percent"), np.abs(numbers(table, "vk_percent"))
        cause = "vk_percent is zero, or its resistive part vkr_percent is above vk_percent"
        yield Finding((resistive > whole) | (whole == 0), cause, "vk_percent")


def _switch_findings(net: pandapowerNet) -> Iterator[Finding]:
    kind = texts(net.switch, "et")
    for column in ("in_ka", "z_ohm"):
        yield Finding(numbers(net.switch, column) < 0, f"{column} is negative", column)
    yield Finding(
        ~net.switch["et"].isin(SWITCHED).to_numpy(),
        "the element type et is not 'l', 'b', 't' or 't3'",
        "et",
    )
    for et, name in SWITCHED.items():
        ours = kind == et
        if not ours.any():
            continue
        row = rows_named(net, "switch", "element", name)
        yield Finding(
            ours & (row < 0), f"element refers to a {name} that is not in net.{name}", "element"
        )
        if name != "bus" and len(net[name]):
            at_an_end = (end_rows(net, name)[row] == end_rows(net, "switch")).any(axis=1)
            yield Finding(
                ours & (row >= 0) & ~at_an_end,
                f"the {name} that it switches does not end at the switch's bus",
                "bus",
            )
