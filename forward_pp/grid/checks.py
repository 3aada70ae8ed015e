"""Find everything wrong with a net before any work starts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import some
from forward_pp.flow.problem import Floats, Mask

BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
    **dict.fromkeys(("switch", "ext_grid", "gen", "sgen", "load", "storage", "motor"), ("bus",)),
    **dict.fromkeys(("shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen"), ("bus",)),
}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}
UNMODELLED_TABLES = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "load_dc", "source_dc"),
)
UNMODELLED_OPTIONS = ("distributed_slack", "tdpf")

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
    "line": "r_ohm_per_km",
    "trafo": "vkr_percent",
    "trafo3w": "vkr_hv_percent vkr_mv_percent vkr_lv_percent",
    "impedance": "rft_pu rtf_pu",
    "xward": "r_ohm",
}
_POSITIVE = {
    "bus": "vn_kv",
    "line": "length_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv parallel df",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    "impedance": "sn_mva",
    "motor": "cos_phi efficiency_percent",
    **dict.fromkeys(("ext_grid", "gen", "xward"), "vm_pu"),
}
_LIMITS = {
    "bus": "min_vm_pu max_vm_pu",
    "line": "max_loading_percent max_i_ka df",
    **dict.fromkeys(("trafo", "trafo3w"), "max_loading_percent"),
}

Finding = tuple[Mask, str]


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with the default wherever it is absent, empty or not a number."""
    if column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy()
    if values.dtype.kind not in "fiub":
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values).astype(float)


def tidy_dtypes(work: pandapowerNet) -> None:
    """Give a checked copy the dtypes that pandapower counts on, which editing often changes."""
    for name in ("bus", *BUS_COLUMNS):
        table = work[name]
        if not len(table):
            continue
        rules = (_FINITE, _NOT_NEGATIVE, _POSITIVE, _LIMITS)
        wanted: dict[str, tuple[str, type]] = {
            **{c: ("fiu", float) for rule in rules for c in rule.get(name, "").split()},
            **dict.fromkeys((*BUS_COLUMNS.get(name, ()), "element"), ("iu", int)),
            **dict.fromkeys(("closed", "in_service"), ("b", bool)),
        }
        for column, dtype in table.dtypes.items():
            if column in wanted:
                kinds, target = wanted[column]
                if not (isinstance(dtype, np.dtype) and dtype.kind in kinds):
                    table[column] = numbers(table, column).astype(target)


def lines_by_service(net: pandapowerNet) -> Mask:
    """The lines that may be put into or out of service."""
    return numbers(net.line, "switchable", float(not (net.switch["et"] == "l").any())) > 0


def net_problems(net: Any) -> list[str]:
    """One message for each kind of fault, naming the table and the indices."""
    if not isinstance(net, pandapowerNet):
        return [f"expected a pandapower net, not {type(net).__name__}; read_net reads files"]
    tables = ("bus", *BUS_COLUMNS)
    problems = [problem for name in tables for problem in _layout_problems(net, name)]
    if problems:
        return problems
    for name in (*tables, *UNMODELLED_TABLES):
        if name in net and len(net[name]):
            problems += [
                f"{name} {some(net[name].index[rows].tolist())}: {cause}"
                for rows, cause in _findings(net, name)
                if rows.any()
            ]
    if not _has_slack(net):
        problems.append("no slack: put an ext_grid, or a gen with slack=True, on a bus in service")
    return problems + [
        f"user_pf_options: {option} is not modelled; turn it off"
        for option in UNMODELLED_OPTIONS
        if net.get("user_pf_options", {}).get(option)
    ]


def _layout_problems(net: pandapowerNet, name: str) -> Iterator[str]:
    table = net.get(name)
    if not isinstance(table, pd.DataFrame):
        yield f"{name}: the table is missing"
        return
    if not len(table):
        return
    needed = [
        *BUS_COLUMNS.get(name, ()),
        *(("et", "element", "closed") if name == "switch" else ("in_service",)),
        *(c for rule in (_FINITE, _NOT_NEGATIVE, _POSITIVE) for c in rule.get(name, "").split()),
    ]
    if missing := [column for column in needed if column not in table]:
        yield f"{name}: no column {some(missing)}"
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()].unique().tolist()
        yield f"{name} {some(repeated)}: the index occurs more than once"


def _findings(net: pandapowerNet, name: str) -> Iterator[Finding]:
    table = net[name]
    if name in UNMODELLED_TABLES:
        yield numbers(table, "in_service") > 0, "not modelled; take it out of service or replace it"
        return
    yield from _flag_findings(table, name)
    for column in BUS_COLUMNS.get(name, ()):
        yield net.bus.index.get_indexer(table[column]) < 0, f"{column} is an unknown bus"
    # runpp skips a spare branch, but multiplies a spare load by zero, which keeps a NaN.
    used = np.ones(len(table), bool)
    if name in ("line", "impedance", "ext_grid", "gen"):
        used = numbers(table, "in_service") != 0
    if name == "line":
        used |= lines_by_service(net)
    for rows, cause in _number_findings(table, name):
        yield rows & used, cause
    if name == "switch":
        yield from _switch_findings(net)


def _flag_findings(table: pd.DataFrame, name: str) -> Iterator[Finding]:
    flag = "closed" if name == "switch" else "in_service"
    yield ~np.isin(numbers(table, flag), (0, 1)), f"{flag} is neither True nor False"
    if name in ("switch", "line") and "switchable" in table:
        unclear = ~np.isin(numbers(table, "switchable"), (0, 1))
        yield unclear & table["switchable"].notna().to_numpy(), "switchable is not True or False"


def _number_findings(table: pd.DataFrame, name: str) -> Iterator[Finding]:
    for rule in (_FINITE, _NOT_NEGATIVE, _POSITIVE):
        for column in rule.get(name, "").split():
            values = numbers(table, column)
            yield ~np.isfinite(values), f"{column} is NaN, infinite or not a number"
            if rule is _NOT_NEGATIVE:
                yield values < 0, f"{column} is negative"
            if rule is _POSITIVE:
                yield values <= 0, f"{column} is not positive"
    for column in _LIMITS.get(name, "").split():
        if column in table:
            values = numbers(table, column)
            yield np.isnan(values) & table[column].notna().to_numpy(), f"{column} is not a number"
            if column != "min_vm_pu":
                yield values <= 0, f"{column} is not positive"
    if name == "bus":
        low, high = numbers(table, "min_vm_pu"), numbers(table, "max_vm_pu")
        yield low > high, "min_vm_pu is above max_vm_pu"
    if name == "line":
        short = (numbers(table, "r_ohm_per_km") == 0) & (numbers(table, "x_ohm_per_km") == 0)
        yield short, "has no impedance, which runpp cannot solve; use a bus-bus switch"
    if name == "trafo":
        resistive, whole = numbers(table, "vkr_percent"), np.abs(numbers(table, "vk_percent"))
        yield (resistive > whole) | (whole == 0), "vk_percent is zero or below vkr_percent"


def _switch_findings(net: pandapowerNet) -> Iterator[Finding]:
    kind = net.switch["et"].to_numpy()
    yield ~net.switch["et"].isin(SWITCHED).to_numpy(), "et is not 'l', 'b', 't' or 't3'"
    for et, name in SWITCHED.items():
        ours = kind == et
        if not ours.any():
            continue
        row = net[name].index.get_indexer(net.switch["element"])
        yield ours & (row < 0), f"element is an unknown {name}"
        if name != "bus" and len(net[name]):
            ends = np.column_stack([numbers(net[name], column) for column in BUS_COLUMNS[name]])
            at_an_end = (ends[row] == numbers(net.switch, "bus")[:, None]).any(axis=1)
            yield ours & (row >= 0) & ~at_an_end, f"bus is not an end of its {name}"


def _has_slack(net: pandapowerNet) -> bool:
    live = net.bus.index[numbers(net.bus, "in_service") > 0]
    return any(
        ((numbers(table, "in_service") > 0) & is_slack & np.isin(numbers(table, "bus"), live)).any()
        for table, is_slack in ((net.ext_grid, True), (net.gen, numbers(net.gen, "slack") > 0))
    )
