"""The result's messages give indices, and a crew goes by names."""

import re

from forward_pp.adapter.grid import Grid

_INDEX = r"\d+\b(?! more| MW|\.\d)"
_LISTED = re.compile(
    rf"\b(bus|line|trafo|trafo3w|switch|gen|sgen|storage)(es)? ({_INDEX}(?:(?:, | and ){_INDEX})*)"
)


def with_names(grid: Grid, message: str) -> str:
    """Turn "line 4, 7" into "line 4 (Mill Lane), 7 (K12)"."""

    def name_all(listed: re.Match[str]) -> str:
        if listed[1] in ("gen", "sgen", "storage") and listed[3].count(",") > 2:
            return listed[0]  # they have a table

        def name_one(index: re.Match[str]) -> str:
            [row] = grid.net[listed[1]].index.get_indexer([int(index[0])])
            name = grid.names(listed[1])[row] if row >= 0 else ""
            return f"{index[0]} ({name})" if name and name != index[0] else index[0]

        return f"{listed[1]}{listed[2] or ''} " + re.sub(r"\d+", name_one, listed[3])

    return _LISTED.sub(name_all, message)
