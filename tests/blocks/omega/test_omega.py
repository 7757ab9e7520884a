import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dasknys as dn
from tests.helpers import reference_omega

DISTRIBUTIONS = ["rademacher", "gaussian", "uniform"]

# Stored results hold only a seed. If one of these changes, every saved result is wrong.
FROZEN = {
    "rademacher": "a464a6df7d61ec22fdc761b58732904cee21ae00ca1a6546ba0cf8e631af80d0",
    "gaussian": "4e844d13f4754e739a48ae8b461240e196b09d68f9b0fe414cb11413bdb129ea",
    "uniform": "fb8bde5a23ba74559b7a10f53c92c3999e3d0ad0e73558458a552ecd0d8db642",
}


def omega(n, r, distribution, seed=2026, **options):
    return dn.random_matrix(n, r, seed=seed, distribution=distribution, **options).compute()


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_stream_is_frozen(distribution):
    data = omega(600, 7, distribution).astype("<f8").tobytes()
    assert hashlib.sha256(data).hexdigest() == FROZEN[distribution]


@pytest.mark.parametrize("seed", [0, 1, 2**64 + 5, 2**128 - 1])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_equals_numpys_philox(distribution, seed):
    actual, expected = (
        omega(5001, 5, distribution, seed),
        reference_omega(5001, 5, seed, distribution),
    )
    tolerance = 32 * np.finfo(float).eps if distribution == "gaussian" else 0
    assert abs(actual - expected).max() <= tolerance


@given(
    st.sampled_from(DISTRIBUTIONS), st.integers(1, 700), st.integers(1, 9),
    st.integers(7, 300), st.integers(1, 4), st.sampled_from(["f4", "f8"]),
)  # fmt: skip
def test_any_block_is_that_slice_of_the_whole(distribution, n, r, height, width, dtype):
    blocks = omega(n, r, distribution, chunks=(height, width), dtype=dtype)
    assert blocks.dtype == dtype
    assert np.array_equal(blocks, omega(700, 9, distribution)[:n, :r].astype(dtype))


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_entries_are_independent_draws_of_the_distribution(distribution):
    X = omega(20_000, 40, distribution)
    if distribution == "rademacher":
        assert set(X.ravel()) == {-1, 1}
        assert stats.binomtest(int((X > 0).sum()), X.size).pvalue > 1e-3
    else:
        law = stats.norm() if distribution == "gaussian" else stats.uniform(-(3**0.5), 12**0.5)
        assert stats.kstest(X.ravel(), law.cdf).pvalue > 1e-3
    assert abs(X.T @ X / len(X) - np.eye(40)).max() < 6 / len(X) ** 0.5
    for other in (np.roll(X, 1, 0), np.roll(X, 256, 0), omega(20_000, 40, distribution, seed=2027)):
        assert abs((X * other).mean()) < 4 / X.size**0.5


def test_auto_is_gaussian_below_32_columns():
    assert np.array_equal(omega(50, 31, "auto"), omega(50, 31, "gaussian"))
    assert np.array_equal(omega(50, 32, "auto"), omega(50, 32, "rademacher"))
