"""On real worker processes: what the iterations move, beside their plans and the wire."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import futures_of, wait

import dasknys as dn
from tests.algorithms.decompositions.test_krylov import (
    METHODS,
    assert_eigh,
    assert_svd,
    with_singular_values,
)
from tests.helpers import bytes_off_the_wire, cluster, rbf, with_eigenvalues

M = with_singular_values(0.7 ** np.arange(130), 500)
S = with_eigenvalues(0.7 ** np.arange(400))
LAYOUTS = {
    "in this process": lambda A: A,
    "rows": lambda A: dn.distribute(A),
    "columns": lambda A: dn.distribute(A, (1, 4, 1)),
    "squares": lambda A: dn.distribute(A, (2, 2, 1)),
    "lazy and uneven": lambda A: da.from_array(A, [(1, 60, 30, n - 91) for n in A.shape]) * 1,
}


@pytest.fixture(scope="module")
def client():
    with cluster(4) as client:
        yield client


def measured(client, function, A, *args, **options):
    """The result, once its plan and its report agree with what crossed Dask's connections."""
    with bytes_off_the_wire(client) as received:
        result = function(A, *args, seed=0, **options)
    itemsize = 4 if A.dtype == np.float32 else 8
    assert result.report.words == result.report.plan.words == max(received.values()) // itemsize
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_plan_of_svd_has_the_words_of_its_report(client, layout, method):
    for A in (M, M.T.astype("f4")):
        result = measured(client, dn.svd, LAYOUTS[layout](A), 3, center=True, method=method)
        assert_svd(result, A - A.mean(axis=0, dtype=float))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_plan_of_eigh_has_the_words_of_its_report(client, layout):
    assert_eigh(measured(client, dn.eigh, LAYOUTS[layout](S), 3), S)


def test_the_same_for_kernels_and_for_a_route_that_goes_on(client):
    X = np.random.default_rng(0).normal(size=(600, 3))
    assert_eigh(measured(client, dn.eigh, dn.kernel_matrix(X, sigma=2), 3), rbf(X, 2))
    assert_eigh(measured(client, dn.eigh, dn.kernel_matrix(X, "linear"), 3), X @ X.T)
    graded = with_singular_values(0.01 ** np.arange(60), 300).T
    result = measured(client, dn.svd, dn.distribute(graded), 6)
    assert "went on" in result.report.plan.reason
    assert_svd(result, graded)


@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("dtype", ["f8", "i1"])
def test_a_wide_matrix_in_row_blocks_moves_once(client, dtype, method):
    A = (
        np.random.default_rng(0).normal(size=(200, 60_000)) * 30 / np.arange(1, 201)[:, None]
    ).astype(dtype)
    rows = dn.distribute(A)
    holders = client.who_has(futures_of(rows))
    result = measured(client, dn.svd, rows, 5, method=method)
    assert 8 * result.report.words <= A.nbytes / 4
    assert "copied once" in result.report.plan.reason
    assert client.who_has(futures_of(rows)) == holders
    assert np.allclose(result.s**2, np.linalg.eigvalsh(A.astype(float) @ A.T)[:-6:-1], rtol=1e-4)


@pytest.mark.parametrize(("height", "words"), [(25, 30_000), (4, 30_000 + 100 * 20_000 // 4)])
def test_a_lazy_one_is_cut_the_other_way(client, height, words):
    """From a few chunks each worker takes its own part. Of many, each is made only once."""
    A = da.random.default_rng(0).normal(size=(100, 20_000), chunks=(height, -1))
    result = measured(client, dn.svd, A, 2)
    assert result.report.words < words
    assert np.allclose(result.s, np.linalg.svd(A.compute(), compute_uv=False)[:2])


@pytest.mark.parametrize("method", METHODS)
def test_sparse_blocks_in_any_layout(client, method):
    A = np.where(abs(M) > 0.002, M, 0)
    for each, chunks in ((A, (130, -1)), (A.T, (40, -1)), (A, (170, 50))):
        stored = da.from_array(each, chunks).map_blocks(scipy.sparse.csr_array).persist()
        wait(stored)
        assert_svd(dn.svd(stored, 3, center=True, method=method, seed=0), each - each.mean(axis=0))
