"""A copy of the package: where it cannot write its cache, after an upgrade, and twice at once."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import forward_pp as fp

pytestmark = pytest.mark.slow

AT_ONCE = "from forward_pp.runtime.compiled import Kernel; Kernel.seconds_left = 0"
SOLVE_A_RING = """
import forward_pp as fp, networkx as nx
ring = nx.cycle_graph(4)
nx.set_node_attributes(ring, {0: -4, 1: 1, 2: 1, 3: 2}, "demand")
print(fp.__file__, fp.solve(ring).cost)
"""

# A kernel that compiles in a moment, and is spread over files as the real ones are.
PROBE = {
    "probe": """
from forward_pp.runtime.compiled import kernel
from forward_pp.inlined import scaled
from forward_pp.layout import Outer
@kernel
def probe(outer: Outer):
    return scaled(outer.pair.first)
""",
    "inlined": """
from forward_pp.constants import FACTOR
from forward_pp.runtime.compiled import inner
@inner
def scaled(number):
    return FACTOR * number + 0
""",
    "constants": "FACTOR = 10\nUNUSED = 1",
    "layout": """
from typing import NamedTuple
class Pair(NamedTuple):
    first: int; second: int
class Outer(NamedTuple):
    pair: Pair
def example():
    return Outer(Pair(1, 2))
""",
}
CALL_THE_PROBE = """
from forward_pp.layout import example
from forward_pp.probe import probe
print(probe(example()))
"""


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "forward_pp"
    shutil.copytree(Path(fp.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    return copy


@pytest.fixture
def cache(package):
    """An empty cache, for a package that has the probe."""
    for name, text in PROBE.items():
        (package / f"{name}.py").write_text(text)
    return package.parent / "cache"


def run(package, script, **variables):
    done = subprocess.run(
        [sys.executable, "-B", "-c", f"{AT_ONCE}\n{script}"],
        cwd=package.parent,
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_it_compiles_and_says_so_where_nothing_is_writable(package):
    # A file in the way of each cache folder stops root too, which permissions would not.
    for folder in list(package.rglob("__init__.py")):
        (blocked := folder.with_name("__pycache__")).touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = run(package, SOLVE_A_RING, **homes)
    assert done.stdout.rsplit(maxsplit=1) == [str(package / "__init__.py"), "9.0"]
    assert done.stderr.count("compiling") == 1
    assert "no folder" in done.stderr


def test_a_kernel_is_compiled_anew_when_any_of_its_sources_changes(package, cache):
    def after_replacing(name, old, new):
        file = package / f"{name}.py"
        file.write_text(file.read_text().replace(old, new))
        done = run(package, CALL_THE_PROBE, NUMBA_CACHE_DIR=str(cache))
        return int(done.stdout), "compiling" in done.stderr

    assert after_replacing("probe", "", "") == (10, True)
    assert after_replacing("constants", "UNUSED = 1", "UNUSED = 2") == (10, False)
    assert after_replacing("inlined", "+ 0", "+ 1") == (11, True)
    assert after_replacing("constants", "10", "20") == (21, True)
    assert after_replacing("layout", "first: int; second", "second: int; first") == (41, True)
    # The old index names this class, so numba could not even read it.
    assert after_replacing("layout", "Pair", "Couple") == (41, True)
    assert sorted(file.suffix for file in cache.rglob("*.nb?")) == [".nbc", ".nbi"]


def test_two_processes_compile_at_once_and_a_third_loads_both(package, cache):
    def call(first):
        script = "from forward_pp.layout import *\nfrom forward_pp.probe import probe\n"
        script += f"print(probe(Outer(Pair({first}, 2))))"
        done = run(package, script, NUMBA_CACHE_DIR=str(cache))
        return done.stdout.strip(), "compiling" in done.stderr

    with ThreadPoolExecutor(3) as pool:
        assert [found for found, _ in pool.map(call, (1, 1, 0.25))] == ["10", "10", "2.5"]
    assert [call(1), call(0.25)] == [("10", False), ("2.5", False)]
    assert sorted(file.suffix for file in cache.rglob("*.nb*")) == [".nbc", ".nbc", ".nbi", ".nbi"]
