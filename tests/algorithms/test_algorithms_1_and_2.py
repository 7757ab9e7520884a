"""sketch and nystrom against NumPy, with no cluster."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import dasknys as dn
from dasknys._planning import grids
from tests.helpers import assert_matches_numpy, assert_product, reference_omega, symmetric

distributions = st.sampled_from(["auto", "rademacher", "gaussian", "uniform"])


def ragged(draw, length):
    cuts = draw(st.lists(st.integers(0, length), max_size=4))
    return tuple(int(size) for size in np.diff([0, *sorted(cuts), length]))


@given(st.data(), st.integers(1, 150), st.integers(1, 150), distributions, st.booleans())
def test_sketch_of_any_chunking(data, n1, n2, distribution, left):
    A = np.random.default_rng(n1).normal(size=(n1, n2))
    r = data.draw(st.integers(1, n1 if left else n2))
    chunked = da.from_array(A, (ragged(data.draw, n1), ragged(data.draw, n2)))
    result = dn.sketch(
        chunked, r, seed=3, distribution=distribution, side="left" if left else "right"
    )
    omega = reference_omega(n1 if left else n2, r, 3, result.distribution)
    assert np.allclose(result.omega.compute(), omega, rtol=0, atol=1e-14)
    B = result.B.compute()
    assert_product(B.T if left else B, A.T if left else A, omega)


@given(st.data(), st.integers(1, 140), st.integers(1, 12), distributions)
def test_nystrom_on_any_grids(data, n, workers, distribution):
    A, r = symmetric(n), data.draw(st.integers(1, n))
    workers = grids.usable_workers(workers, (n, r, r))
    p = data.draw(st.sampled_from(list(grids.fitting(workers, (n, n, r)))))
    q = data.draw(st.sampled_from(list(grids.fitting(workers, (n, r, r)))))
    chunked = da.from_array(A, (ragged(data.draw, n), ragged(data.draw, n)))
    given_as = data.draw(st.sampled_from([A, chunked, (chunked + chunked.T) / 2]))
    assert_matches_numpy(
        dn.nystrom(given_as, r, distribution=distribution, seed=1, grids=(p, q)), A
    )


@pytest.mark.parametrize("grid", [(1, 7, 1), (2, 3, 2), (1, 1, 5), (2, 9, 1)])
def test_sketch_with_more_workers_than_rows(grid):
    A = np.random.default_rng(0).normal(size=(2, 40))
    assert_matches_numpy(dn.sketch(A, 6, seed=0, grid=grid), A)


@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
def test_a_product_of_several_panels(distribution):
    A = np.random.default_rng(0).normal(size=(70, 9000))
    assert_matches_numpy(
        dn.sketch(da.from_array(A, (40, 3333)), 700, seed=1, distribution=distribution), A
    )


@pytest.mark.parametrize(
    ("dtype", "expected"),
    [
        ("f4", "f4"),
        ("f2", "f4"),
        ("f8", "f8"),
        (">f8", "f8"),
        ("u1", "f8"),
        ("i8", "f8"),
        ("?", "f8"),
    ],
)
def test_dtypes_and_that_A_is_untouched(dtype, expected):
    A = abs(20 * symmetric(90)).astype(dtype)
    A.flags.writeable = False
    approx = dn.nystrom(A, 60, seed=0)
    assert_matches_numpy(approx, A)
    w, U = approx.eigh(3)
    for array in (approx.B, approx.C, approx.omega, U, approx.to_dask()):
        assert array.dtype == array.compute().dtype == expected
    assert w.dtype == approx.dtype == expected


@pytest.mark.parametrize(
    "kind", ["csr_array", "csc_matrix", "coo_array", "dia_array", "lil_matrix"]
)
@pytest.mark.parametrize("grid", [None, (1, 2, 2)])
def test_sparse_input(kind, grid):
    A = np.triu(np.tril(symmetric(80), 3), -3)
    sparse = getattr(scipy.sparse, kind)(A)
    assert_matches_numpy(dn.nystrom(sparse, 60, grids=grid and (grid, grid)), A)
    assert scipy.sparse.issparse(dn.distribute(sparse, grid).blocks[0, 0].compute())


def test_lazy_expressions_are_evaluated_rightly():
    X = np.random.default_rng(0).normal(size=(120, 9))
    x, M = da.from_array(X, (25, 4)), da.from_array(symmetric(120), (30, 50)) + 1
    centred = M - M.mean(0) - M.mean(1)[:, None] + M.mean()
    for A in (x @ x.T, centred, M.rechunk((17, 41)), M[::-1, ::-1], da.eye(120, chunks=50)):
        assert_matches_numpy(dn.nystrom(A, 20, seed=0), A.compute())


def test_a_drawn_seed_is_recorded():
    A = symmetric(40)
    first, second = dn.nystrom(A, 10), dn.nystrom(A, 10)
    assert first.seed != second.seed
    assert np.array_equal(dn.nystrom(A, 10, seed=first.seed).B.compute(), first.B.compute())


@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
def test_omega_is_never_held_whole(distribution):
    A, r = np.ones((32, 60_000)), 400
    dn.sketch(A[:, :400], r, distribution=distribution)
    tracemalloc.start()
    try:
        dn.sketch(A, r, distribution=distribution)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.shape[1] * r * 8 / 4


@pytest.mark.parametrize(
    ("p", "q"), [((37, 1, 1), (1, 1, 37)), ((40, 2, 1), (1, 2, 40)), ((1, 48, 1), (1, 1, 48))]
)
def test_a_staged_all_to_all_among_uneven_teams(p, q):
    A = symmetric(101)
    approx = dn.nystrom(A, 53, seed=0, grids=(p, q))
    assert approx.report.plan.exchange == "staged"
    assert_matches_numpy(approx, A)
