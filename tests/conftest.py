import gc
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, Phase, settings

# The matrices here are small, and idle BLAS threads would spin against the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # a smaller seed is no simpler a net
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests that are marked slow, too")


def pytest_sessionstart(session):
    # Once, on all cores, rather than in every worker. Compiled kernels are only loaded again.
    if not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-m", "forward_pp.cli", "compile"], check=False)


def is_slow(item):
    return item.get_closest_marker("slow") is not None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[*filter(is_slow, items)])
        items[:] = [one for one in items if not is_slow(one)]


def pytest_collection_finish():
    # The imported modules are large, and slow to search for garbage over and over.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def named():
    """Return a fresh copy of a published net, which is loaded only once."""
    from nets import load_named

    return load_named
