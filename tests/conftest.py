import copy
from functools import cache

import pytest
from hypothesis import HealthCheck, settings
from nets import load_named

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def named():
    """A fresh copy of a published net, each loaded once."""
    load = cache(load_named)
    return lambda name: copy.deepcopy(load(name))
