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
    "min_vm_pu": "the lower voltage limit",
    "max_vm_pu": "the upper voltage limit",
    "max_loading_percent": "the loading limit",
    "max_ikss_ka": "the short-circuit rating",
    "min_ikss_ka": "the lower fault-current limit",
    **dict.fromkeys(("max_i_ka", "in_ka"), "the rated current"),
    **{
        f"{lead}{side}_{power}": f"{article}{word} limit on {kind} power"
        for lead, article in (("", "the "), ("its ", "its "))
        for side, word in (("min", "lower"), ("max", "upper"))
        for power, kind in (("p_mw", "active"), ("q_mvar", "reactive"))
    },
    "its sn_mva": "its rated power",
    "the faulted section, which it is in or behind": "the load is in or behind the faulted section",
    "switching_h": "switching time",
    "vn_kv": "the rated voltages",
    "Result.curtailed": "the table of generators",
    ": see max_operations and trade_off": "",
    ": see the findings": "",
    " Pass fault_levels=True to check it.": "",
    " Pass lock=True to keep later studies from closing them.": "",
    '"switchable" is False': "lock is set",
    '"switchable" to False': "a lock",
    '"switchable" to True': "a release",
    'clear the "switchable" cell': "release the lock",
    'locked by "switchable"': "locked",
    "runpp_3ph": "pandapower's three-phase power flow",
    "runpp": "pandapower",
    **{f"{table} ": f"{kind} " for table, kind in KINDS.items()},
}
_USERS_NAME = r"(?<=\d) \((?:[^()]|\([^()]*\))*\)|"  # in brackets after an index; it stays as it is
_NAMES = re.compile(
    _USERS_NAME
    + "|".join(
        r"\b" * name[0].isalpha() + re.escape(name) + r"\b" * name[-1].isalnum()
        for name in sorted(PLAIN, key=len, reverse=True)
    )
)


def plain_words(text: str) -> str:
    return _NAMES.sub(lambda found: PLAIN.get(found[0], found[0]), text)


def called(grid: Grid, table: str, row: int) -> str:
    """Two numbers for one switch invite an error, so an index is given only in place of a name."""
    kind, name = KINDS.get(table, table), grid.names(table)[row]
    if not name:
        return f"{kind} {grid.net[table].index[row]}"
    name = grid.name(table, row)
    says_its_kind = re.search(f"^{kind}|(?<![a-z]){kind}(?![a-z])", name.lower())
    return name if says_its_kind else f"{kind} {name}"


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
            is_said = elements.bare or first.lower().startswith(kind.lower())
            names += (one.removeprefix(kind) if is_said else one for one in others)
            lists.append(abridged([*names, *indices[len(names) :]], elements.most_shown))
        return " and ".join(lists)

    return "".join(listed(one) if isinstance(one, Elements) else plain_words(one) for one in words)
