"""A report is for a control room, so it has plain words where a result has the names of columns."""

import re

from forward_pp._words import Elements, Words, abridged
from forward_pp.adapter.grid import Grid

KINDS = {
    **dict.fromkeys(("trafo", "trafo3w"), "transformer"),
    **dict.fromkeys(("sgen", "gen", "asymmetric_sgen"), "generator"),
    "ext_grid": "infeed",
    "asymmetric_load": "load",
    "dcline": "DC line",
}
PLAIN = {
    "no min_vm_pu or max_vm_pu": "no voltage limit",
    "no min_vm_pu": "no lower voltage limit",
    "no max_vm_pu": "no upper voltage limit",
    "limit min_vm_pu": "lower voltage limit",
    "limit max_vm_pu": "upper voltage limit",
    "limit max_loading_percent": "loading limit",
    "min_vm_pu": "the lower voltage limit",
    "max_vm_pu": "the upper voltage limit",
    "max_loading_percent": "the loading limit",
    "max_ikss_ka": "the short-circuit rating",
    "min_ikss_ka": "the least fault current that the protection detects",
    **dict.fromkeys(("max_i_ka", "in_ka"), "the rated current"),
    **{
        f"{lead}{side}_{power}": f"{article}{word} limit on {kind} power"
        for lead, article in (("", "the "), ("its ", "its "), ("limit ", ""))
        for side, word in (("min", "lower"), ("max", "upper"))
        for power, kind in (("p_mw", "active"), ("q_mvar", "reactive"))
    },
    "its sn_mva": "its rated power",
    "switching_h": "switching time",
    "vn_kv": "the rated voltages",
    "Result.curtailed": "the table of generators",
    ": see max_operations, and trade_off": "",
    ": see the findings": "",
    " Pass fault_levels=True to check it.": "",
    " Pass lock=True to keep later studies from closing them.": "",
    '"switchable" is False': "lock is set",
    '"switchable" to False': "a lock",
    '"switchable" to True': "a release",
    'locked by "switchable"': "locked",
    "runpp_3ph": "pandapower's three-phase power flow",
    "runpp": "pandapower",
    **{f"{table} ": f"{kind} " for table, kind in KINDS.items()},
}
_NAMES = re.compile(
    "|".join(
        r"\b" * name[0].isalpha() + re.escape(name) + r"\b" * name[-1].isalnum()
        for name in sorted(PLAIN, key=len, reverse=True)
    )
)


def plain_words(text: str) -> str:
    return _NAMES.sub(lambda found: PLAIN[found[0]], text)


def called(grid: Grid, table: str, row: int) -> str:
    """Two numbers for one switch invite an error, so an index is given only in place of a name."""
    kind, name = KINDS.get(table, table), grid.names(table)[row]
    if not name:
        return f"{kind} {grid.net[table].index[row]}"
    name = grid.name(table, row)
    return name if name.lower().startswith(kind) else f"{kind} {name}"


def with_names(grid: Grid, words: Words) -> str:
    """A crew goes by names."""

    def listed(elements: Elements) -> str:
        by_table: dict[str, list[int]] = {}
        for table, index in elements.members:
            by_table.setdefault(table, []).append(index)
        lists = []
        for table, indices in by_table.items():
            rows = grid.net[table].index.get_indexer(indices[: elements.most_shown]).tolist()
            first, *others = (called(grid, table, row) for row in rows)
            kind = f"{KINDS.get(table, table)} "
            names = [first.removeprefix(kind) if elements.bare else first]
            names += (one.removeprefix(kind) for one in others)
            lists.append(abridged([*names, *indices[len(names) :]], elements.most_shown))
        return " and ".join(lists)

    return "".join(listed(one) if isinstance(one, Elements) else plain_words(one) for one in words)
