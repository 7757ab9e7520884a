import os

import dask
import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import cluster

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _compiled_once():
    """Fill Numba's cache here, rather than on several workers at the same time."""
    import dasknys._blocks.philox
    import dasknys._blocks.signs  # noqa: F401


@pytest.fixture(scope="module", autouse=True)
def _no_client_is_left_as_the_default():
    """Blame the module that leaves one, and not every module that follows it."""
    yield
    assert dask.config.config.pop("scheduler", None) is None


@pytest.fixture(scope="module")
def client():
    """Three worker processes. A module that uses it has no tests of the threaded path."""
    with cluster(3) as client:
        yield client
