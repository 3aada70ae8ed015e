"""The package where it cannot write its cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import forward_pp as fp

SCRIPT = """
import forward_pp as fp, networkx as nx
ring = nx.cycle_graph(4)
nx.set_node_attributes(ring, {0: -4, 1: 1, 2: 1, 3: 2}, "demand")
print(fp.__file__, fp.solve(ring).cost)
"""


def test_it_compiles_and_says_so_where_nothing_is_writable(tmp_path):
    package = tmp_path / "forward_pp"
    shutil.copytree(Path(fp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the way of each cache folder stops root too, which permissions would not.
    blocked = package / "flow" / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env={**os.environ, **homes},
        capture_output=True,
        text=True,
    )
    assert done.stdout.rsplit(maxsplit=1) == [str(package / "__init__.py"), "9.0"], done.stderr
    assert done.stderr.count("compiling") == 1
