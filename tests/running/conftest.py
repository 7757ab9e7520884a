import dask
import pytest

from tests.helpers import cluster
from tests.running.holds import QUICK


@pytest.fixture(scope="module")
def fragile():
    """Three workers, for tests that kill them."""
    with dask.config.set(QUICK), cluster(3) as client:
        yield client
