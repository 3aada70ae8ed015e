"""What pandapower and SimBench do slowly and very often, done quickly with the same answers.

Together they were a fifth of the suite's time. Tests that start a process run without them.
"""

from functools import cache

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from simbench.networks import extract_simbench_grids_from_csv as simbench_grids

_query, _create_dataframes = pd.DataFrame.query, pandapowerNet.create_dataframes
_read_csv_data = cache(simbench_grids.read_csv_data)
_empty_tables = {}


def query(table, expression, level=0, **options):
    """Each `runpp` asks six of these, and pandas then parses every column's name."""
    if not options and expression == "in_service" and table["in_service"].dtype == bool:
        return table[table["in_service"]]
    if not options and expression.startswith("in_service & ") and not len(table):
        return table.copy()
    return _query(table, expression, level=level + 1, **options)


def create_dataframes(tables):
    """Each new net builds its empty tables, column by column."""
    for name, dtypes in tables.items():
        if isinstance(dtypes, dict):
            if (key := repr(dtypes)) not in _empty_tables:
                _empty_tables[key] = _create_dataframes({name: dtypes})[name]
            tables[name] = _empty_tables[key].copy()
    return tables


def read_csv_data(*arguments, **options):
    """Each SimBench grid is cut from the same large tables."""
    return _read_csv_data(*arguments, **options).copy()


def install():
    simbench_grids.read_csv_data = read_csv_data
    pd.DataFrame.query = query
    pandapowerNet.create_dataframes = staticmethod(create_dataframes)
