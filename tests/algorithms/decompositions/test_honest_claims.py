"""Matrices on which a result was once called converged and was not, or the reverse."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import dasknys as dn
from dasknys._blocks.kinds import dense

RANDOM = np.random.default_rng(0)
METHODS = ["gram", "krylov", "two-sided"]


@pytest.mark.parametrize("width", [3e-4, 1e-3, 3e-3, 1e-2])
@pytest.mark.parametrize("k", [1, 10])
def test_a_nearly_flat_spectrum(width, k):
    U, V = (np.linalg.qr(RANDOM.normal(size=(side, 90)))[0] for side in (200, 90))
    values = np.linspace(1 + width, 1, 90)
    A = U * values @ V.T
    for seed, method in enumerate(METHODS):
        for B, center in [(A, False), (A - A.mean(axis=0), True)]:
            found = dn.svd(A, k, center=center, method=method, seed=seed).s
            assert np.allclose(found, np.linalg.svd(B)[1][:k], 1e-4, 0)
    assert np.allclose(dn.eigh(V * values @ V.T, k, seed=0).w, values[:k], 1e-4, 0)


@pytest.mark.parametrize(("top", "tol"), [(1.02, 1e-2), (1.02, 1e-3), (1.004, 1e-3)])
def test_a_tolerance_hides_no_value_above_a_cluster(top, tol):
    A = scipy.sparse.diags_array(np.r_[np.ones(30_000), top]).tocsr()
    for method in METHODS[1:]:
        assert dn.svd(A, 1, tol=tol, method=method, seed=0).s[0] == pytest.approx(top, tol)
    assert dn.eigh(A, 1, tol=tol, seed=0).w[0] == pytest.approx(top, tol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(70, 9), (9, 70)])
def test_a_constant_sparse_matrix_has_converged(method, shape):
    A = scipy.sparse.csr_array(np.tile(RANDOM.normal(size=shape[1]), (shape[0], 1)))
    assert np.allclose(dn.pca(A, 2, method=method).variances, 0, atol=1e-20)
    assert np.allclose(dn.svd(A, 2, center=True, method=method).s, 0, atol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rows", [12, 13, 2000])
def test_all_the_components_of_dependent_columns_take_two_passes(dtype, rows):
    X = RANDOM.normal(size=(rows, 12)).astype(dtype)
    X[:, 7], X[:, 8], X[:, 9] = X[:, 2], 5, X[:, 0] - X[:, 1]
    result, centred = dn.svd(X, 12, center=True), X - X.mean(axis=0, dtype=float)
    U, s, Vt = map(np.asarray, result)
    rounding = 100 * np.finfo(dtype).eps
    assert result.passes == 2
    assert np.allclose(U.T @ U, np.eye(12), 0, rounding)
    assert np.allclose(s, np.linalg.svd(centred)[1], 0, rounding * s[0])
    assert np.allclose(U * s @ Vt, centred, 0, rounding * s[0])


def test_a_fraction_next_to_one_takes_no_empty_component():
    for _ in range(15):
        assert len(dn.pca(RANDOM.normal(size=(7, 90)), np.nextafter(1, 0)).variances) == 6


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
@pytest.mark.parametrize("shape", [(900, 60), (60, 900)])
def test_the_compiled_and_the_plain_paths_agree(dtype, form, shape, monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_COMPILING", 0)
    random = np.random.default_rng(1)
    X = (
        random.normal(size=shape) * (random.random(shape) < 0.3) * 0.9 ** np.arange(shape[1])
    ).astype(dtype)
    gaps = X.copy()
    # Its mean lies between two numbers of float32.
    gaps[:, 0] = 1e7 + 0.5 + 2 * random.normal(size=len(X))
    gaps[::2, 0] = np.nan
    centred = np.nan_to_num(gaps - np.nanmean(gaps, axis=0, dtype=float))

    def outcomes():
        found = []
        for method in METHODS:
            options = {"missing": "mean", "method": method, "seed": 0}
            found.append(dn.pca(form(gaps), 2, **options).variances * (len(X) - 1))
            assert np.allclose(found[-1], np.linalg.svd(centred)[1][:2] ** 2, 3e-4)
            result = dn.pca(form(X[:, :40]), 2, scale=True, tol=1e-5, **options)
            found += [result.variances, dn.svd(form(X), 3, method=method, center=True, seed=0).s]
        for distribution in ("rademacher", "gaussian", "sparse"):
            found.append(dn.sketch(form(X), 40, distribution=distribution, seed=0).B.compute())
        return [
            *found,
            *(dn.kernel_matrix(form(X), name).compute() for name in ("rbf", "laplacian")),
        ]

    monkeypatch.setenv("DASKNYS_COMPILE", "0")
    plain = outcomes()
    monkeypatch.setenv("DASKNYS_COMPILE", "1")
    for ours, expected in zip(outcomes(), plain, strict=True):
        assert np.allclose(ours, expected, 3e-4, 1e-5 * abs(expected).max())


LONG = 1_000_000


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("shape", "call"),
    [
        ((3, LONG), lambda A: dn.pca(A, 1)),
        ((3, LONG), lambda A: dn.pca(A, 1, scale=True, missing="mean")),
        ((LONG, 3), lambda A: dn.pca(A, 3, scale=True, missing="mean")),
        ((3, LONG), lambda A: dn.svd(A, 2, method="two-sided")),
        ((LONG, 3), lambda A: dn.sketch(A, 3)),
        (None, lambda A: dn.nystrom(A, 8)),
        (None, lambda A: dn.nystrom(A, 2, columns="pivoted")),
        (None, lambda A: dn.eigh(A, 1, passes=3)),
    ],
)
def test_the_plan_covers_the_peak_of_memory_at_extreme_shapes(shape, call):
    def matrix(part):
        if shape:
            return RANDOM.random([side // part or side for side in shape])
        return scipy.sparse.diags_array(1 / np.arange(1, LONG // 5 // part)).tocsr()

    call(matrix(100))  # so that the compiler's memory does not count
    A = matrix(1)
    tracemalloc.start()
    planned = call(A).report.plan.memory
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Scratch of a fixed size is left to the margin that a worker keeps.
    assert peak < planned - A.data.nbytes + 30e6
