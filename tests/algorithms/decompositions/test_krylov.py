"""svd, eigh and pcoa, against LAPACK."""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import dasknys as dn
from tests.helpers import rbf, symmetric, with_eigenvalues

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 5)) * [5, 4, 3, 2, 1]


def with_singular_values(values, rows):
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (rows, len(values)))
    return (U * values) @ V.T


SPECTRA = {
    "slow": np.arange(1, 281) ** -0.3,
    "fast": 0.5 ** np.arange(280),
    "nearly flat": np.linspace(1, 0.9, 280),
    "repeated": np.r_[[3.0] * 5, [2.0] * 60, [1.0] * 215],
    "clustered": np.r_[1 + 1e-7 * np.arange(40), np.linspace(0.9, 0, 240)],
    "a spike over a plateau": np.r_[1.0005, np.ones(279)],
    "rank below k": np.r_[3.0, 2, 1, np.zeros(277)],
    "zero": np.zeros(280),
}
METHODS = ["gram", "krylov", "two-sided"]
SLOW = with_singular_values(SPECTRA["slow"], 400)


def assert_orthonormal(U):
    assert abs(U.T @ U - np.eye(U.shape[1])).max() < 100 * np.finfo(U.dtype).eps


def assert_signed(U):
    first = (abs(U) >= 0.999 * abs(U).max(axis=0)).argmax(axis=0)
    assert (U[first, np.arange(U.shape[1])] >= 0).all()


def assert_honest(result, true_residuals, eps):
    assert np.allclose(result.residuals, true_residuals, rtol=0.05, atol=200 * eps)


def assert_svd(result, A, rtol=1e-4):
    U, s, Vt = map(np.asarray, result)
    expected, eps = np.linalg.svd(A, compute_uv=False)[: len(s)], np.finfo(s.dtype).eps
    assert np.allclose(s, expected, rtol=rtol, atol=50 * eps * expected[0])
    assert_orthonormal(U)
    assert_orthonormal(Vt.T)
    assert_signed(U)
    both = np.r_[A @ Vt.T - U * s, A.T @ U - Vt.T * s] / (s[0] or 1)
    assert_honest(result, np.linalg.norm(both, axis=0), eps)


def assert_eigh(result, A, which="magnitude"):
    w, U = map(np.asarray, result)
    every, eps = np.linalg.eigvalsh(A), np.finfo(w.dtype).eps
    rank, scale = (abs if which == "magnitude" else np.array), abs(every).max()
    expected = np.sort(rank(every))[::-1][: len(w)]
    assert np.allclose(rank(w), expected, rtol=1e-4, atol=50 * eps * scale)
    assert_orthonormal(U)
    assert_signed(U)
    assert_honest(result, np.linalg.norm((A @ U - U * w) / (scale or 1), axis=0), eps)


def doubly_centred(D):
    J = np.eye(len(D)) - 1 / len(D)
    return -J @ D**2 @ J / 2


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("name", SPECTRA)
def test_every_kind_of_spectrum(name, dtype):
    A = with_singular_values(SPECTRA[name], 330).astype(dtype)
    for method in METHODS:
        result = dn.svd(A, 8, method=method, seed=0)
        assert result.converged
        assert result.s.dtype == result.U.dtype == result.Vt.dtype == dtype
        assert_svd(result, A.astype(float))
    S = with_eigenvalues(SPECTRA[name] * (-1) ** np.arange(280)).astype(dtype)
    for which in ("magnitude", "largest"):
        assert_eigh(dn.eigh(S, 8, which=which, seed=0), S.astype(float), which)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 7), (7, 1), (2, 2), (30, 30), (90, 45), (45, 90), (70, 69)]
)
def test_every_k_up_to_the_shorter_side(shape, center):
    A = RNG.normal(size=shape) + 3
    A[:, 0] = 5
    for k in {1, min(shape) // 4 + 1, min(shape)}:
        for method in METHODS:
            result = dn.svd(A, k, center=center, method=method, seed=k)
            assert_svd(result, A - center * A.mean(axis=0))
        S = symmetric(min(shape))
        assert_eigh(dn.eigh(S, k, seed=k), S)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("wide", [False, True])
def test_one_seed_gives_one_result_for_any_kind_of_matrix(wide, center):
    A = np.where(abs(SLOW) > 0.02, SLOW + 0.01, 0)
    A = A.T if wide else A
    uneven = [(3, 0, 100, n - 103) for n in A.shape]
    expected = dn.svd(A, 6, center=center, seed=3)
    assert_svd(expected, A - center * A.mean(axis=0))
    sparse = da.from_array(A, 150).map_blocks(scipy.sparse.csr_array)
    for matrix in (scipy.sparse.coo_array(A), da.from_array(A, uneven) * 1, sparse):
        for found, wanted in zip(dn.svd(matrix, 6, center=center, seed=3), expected, strict=True):
            assert np.allclose(found, wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize("distribution", ["sparse", "rademacher", "uniform"])
def test_kernels_and_each_distribution(distribution):
    options = {"distribution": distribution, "seed": 0}
    assert_eigh(dn.eigh(dn.kernel_matrix(X, sigma=4), 5, **options), rbf(X, 4))
    assert_eigh(dn.eigh(dn.kernel_matrix(X, "linear"), 7, **options), X @ X.T)
    assert_svd(dn.svd(dn.kernel_matrix(X, "linear"), 4, **options), X @ X.T)
    assert_svd(dn.svd(dn.kernel_matrix(X[:90], Y=X, sigma=4), 4, **options), rbf(X, 4)[:90])


@pytest.mark.parametrize(("dtype", "mean"), [("f8", 1e12), ("f4", 1e5)])
@pytest.mark.parametrize("wide", [False, True])
def test_a_huge_mean_costs_no_digits(dtype, mean, wide):
    A = (100 * (SLOW.T if wide else SLOW) + mean).astype(dtype)
    exact = A.astype(float) - mean
    for method in METHODS:
        result = dn.svd(da.from_array(A, 170), 5, center=True, method=method, seed=0)
        assert_svd(result, exact - exact.mean(axis=0))
        assert not dn.svd(np.full(A.shape, mean / 3, dtype), 2, center=True, method=method).s.any()


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1e300), ("f8", 1e-290), ("f4", 1e35), ("f4", 1e-30)]
)
def test_extreme_scales(dtype, scale):
    expected = np.linalg.svd(SLOW - SLOW.mean(axis=0))[1][:4]
    for method, kind in itertools.product(METHODS, [np.array, scipy.sparse.csr_array]):
        s = dn.svd(kind((SLOW * scale).astype(dtype)), 4, center=True, method=method, seed=0).s
        assert np.allclose(s / scale, expected, rtol=1e-4)
    w = dn.eigh((rbf(X, 4) * scale).astype(dtype), 3, seed=0).w
    assert np.allclose(w / scale, np.linalg.eigvalsh(rbf(X, 4))[:-4:-1], rtol=1e-4)


def test_the_highest_eigenvalue_can_be_zero():
    A = with_eigenvalues(-np.r_[0, np.linspace(1, 2, 299)])
    assert_eigh(dn.eigh(A, 2, which="largest", seed=0), A, "largest")


@pytest.mark.parametrize("method", METHODS)
def test_tol_is_met_by_the_true_residuals_and_passes_counts_the_reads(method):
    reads = []

    def counted(block):
        reads.append(1)
        return block

    lazy = da.from_array(SLOW, -1).map_blocks(counted, meta=SLOW[:0, :0])
    results = [dn.svd(lazy, 5, tol=tol, method=method, seed=0) for tol in (1e-3, 1e-12)]
    counts = [result.passes for result in results]
    assert counts == [2, 2] if method == "gram" else counts[0] < counts[1]
    assert len(reads) == results[0].passes + results[1].passes
    for result, tol in zip(results, (1e-3, 1e-12), strict=True):
        U, s, Vt = map(np.asarray, result)
        both = np.r_[SLOW @ Vt.T - U * s, SLOW.T @ U - Vt.T * s]
        assert (np.linalg.norm(both, axis=0) <= tol * s).all()


@pytest.mark.parametrize("method", ["krylov", "two-sided"])
@pytest.mark.parametrize("passes", [2, 3, 4])
def test_too_few_passes_draw_a_warning(passes, method):
    with pytest.warns(dn.ConvergenceWarning, match="Raise passes"):
        result = dn.svd(SLOW, 5, passes=passes, method=method, seed=0)
    assert (result.passes, result.converged) == (passes, False)
    if passes == 2:
        assert np.isnan(result.residuals).all()
        assert np.allclose(result.U.T @ SLOW, result.s[:, None] * result.Vt)
    else:
        assert_svd(result, SLOW, rtol=0.5)


def test_a_tol_below_rounding_draws_a_warning_at_once():
    with pytest.warns(dn.ConvergenceWarning, match="use float64"):
        result = dn.svd(SLOW.astype("f4"), 5, tol=1e-12)
    assert result.passes < 40


@pytest.mark.parametrize("dtype", ["f8", "f4", "u1"])
def test_pcoa_is_classical_scaling(dtype):
    D = cdist(X, X).astype(dtype)
    B = doubly_centred(D.astype(float))
    w, U = np.linalg.eigh(B)
    result = dn.pcoa(da.from_array(D, (70, 110)), 3, tol=1e-6)
    assert np.allclose(result.eigenvalues, w[:-4:-1], rtol=1e-6)
    assert np.allclose(result.explained, w[:-4:-1] / np.trace(B), rtol=1e-6)
    assert np.allclose(abs(result.coordinates), abs(U[:, :-4:-1]) * w[:-4:-1] ** 0.5, atol=1e-3)
    assert_signed(result.coordinates.compute())
    assert np.allclose(dn.pcoa(scipy.sparse.csr_array(D), 1).explained, result.explained[0])


def test_pcoa_takes_positive_axes_though_negative_ones_are_larger():
    group = np.arange(300) % 2
    D = cdist(X, X) + 60 * (group[:, None] == group) * (1 - np.eye(300))
    w = np.linalg.eigvalsh(doubly_centred(D))
    assert -w[0] > w[-1]
    with pytest.warns(UserWarning, match="far from Euclidean"):
        result = dn.pcoa(D)
    assert np.allclose(result.eigenvalues, w[:-3:-1], rtol=1e-4)
    assert result.most_negative == pytest.approx(w[0], rel=1e-3)


def test_pcoa_recovers_points_with_their_labels_and_plots_them():
    names = [f"<s{k}>" for k in range(20)]
    result = dn.pcoa(pd.DataFrame(cdist(X[:20], X[:20]), names, names), 20)
    frame = result.to_frame()
    assert list(frame.index) == result.labels == names
    assert np.allclose(cdist(frame, frame), cdist(X[:20], X[:20]))
    assert np.array_equal(result.plot().collections[0].get_offsets(), frame[["PC1", "PC2"]])
    assert not dn.pcoa(np.zeros((4, 4))).coordinates.compute().any()


def test_an_approximation_gives_its_highest_eigenvalues():
    A = with_eigenvalues(np.r_[-9, 5, -4, 2, np.zeros(96)])
    w, U = dn.nystrom(A, 20, seed=0).eigh(2, which="largest")
    assert np.allclose(w, [5, 2])
    assert np.allclose(A @ U.compute(), U.compute() * w)


@pytest.mark.parametrize("method", [dn.svd, dn.eigh, dn.pcoa])
def test_a_result_is_shown_saved_and_pickled(method, tmp_path):
    names = [f"s{k}" for k in range(300)]
    result = method(pd.DataFrame(cdist(X, X), names, names), 3)
    result.save(tmp_path / "result.zarr")
    assert f"{result.passes}, converged" in result._repr_html_()
    assert sum(len(line.get_xdata()) for line in result.plot_spectrum().lines) == 3
    for twin in (dn.load(tmp_path / "result.zarr"), pickle.loads(pickle.dumps(result))):
        assert (type(twin), repr(twin), twin.labels) == (type(result), repr(result), names)
        for name in ("U", "s", "Vt", "w", "coordinates", "explained", "residuals"):
            assert np.array_equal(*(np.asarray(getattr(each, name, 0)) for each in (twin, result)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dn.svd(X, 6), r"k must be.*5"),
        (lambda: dn.svd(X, 0), "k must be"),
        (lambda: dn.pca(X, 2, passes=1), "at least 2"),
        (lambda: dn.svd(X * np.nan, 2), "NaN"),
        (lambda: dn.svd(X * np.nan, 2, method="krylov"), "NaN"),
        (lambda: dn.svd(scipy.sparse.csr_array(X * np.inf).T, 2, center=True), "NaN"),
        (lambda: dn.svd(X, 2, method="randomized"), "auto, gram, krylov"),
        (lambda: dn.eigh(X, 2), "square"),
        (lambda: dn.eigh(SLOW[:280], 2), "not symmetric"),
        (lambda: dn.eigh(np.eye(3), 2, which="LA"), "magnitude, largest"),
        (lambda: dn.pcoa(rbf(X, 2)), "diagonal"),
        (lambda: dn.pcoa(-cdist(X, X)), "negative"),
        (lambda: dn.pcoa(np.triu(cdist(X, X))), "not symmetric"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("shape", "method", "remedy"),
    [
        ((10**8, 300), "two-sided", "Lower k"),
        ((10**10, 300), "auto", "Lower k"),
        ((10**6, 10**6), "gram", "Leave method out"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_work(shape, method, remedy):
    A = da.ones(shape, chunks=(shape[0] // 100, 10**4)).map_blocks(lambda _: 1 / 0, dtype=float)
    with pytest.raises(MemoryError, match=remedy):
        dn.svd(A, 9, method=method)
