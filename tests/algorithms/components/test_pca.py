"""`pca` with no client, against plain NumPy and scikit-learn."""

import tracemalloc

import array_api_strict
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import dasknys as dn
from dasknys._blocks.kinds import dense as dense_kind
from tests.algorithms.components.reference import assert_same, by_numpy, table, with_gaps

METHODS = ["gram", "krylov", "two-sided"]
KINDS = {
    "rows": np.array,
    "columns": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "dask": lambda X: da.from_array(X, (37, 23)),
    "sparse blocks": lambda X: da.from_array(X, (37, 23)).map_blocks(scipy.sparse.csr_array),
}


@settings(max_examples=120)
@given(
    shape=st.sampled_from([(150, 60), (60, 150), (70, 70), (9, 7), (7, 40)]),
    kind=st.sampled_from(list(KINDS)),
    method=st.sampled_from(METHODS),
    scale=st.sampled_from([False, True, "binomial", "given"]),
    has_gaps=st.booleans(),
    dtype=st.sampled_from(["f4", "f8"]),
    seed=st.integers(0, 100),
)
def test_it_agrees_with_numpy(shape, kind, method, scale, has_gaps, dtype, seed):
    X = np.maximum(table(*shape, seed) - 5, 0)
    X = X / X.max() * 2 if scale == "binomial" else X
    X = (with_gaps(X, seed) if has_gaps else X).astype(dtype)
    scale = np.linspace(1, 3, shape[1]) if scale == "given" else scale
    options = {"scale": scale, "missing": "mean" if has_gaps else "error", "method": method}
    tol, rtol = (1e-5, 2e-3) if dtype == "f4" else (1e-9, 1e-6)
    result, expected = dn.pca(KINDS[kind](X), 3, tol=tol, seed=0, **options), by_numpy(X, 3, scale)
    assert_same(result, expected, rtol)
    assert {getattr(result, name).dtype for name in vars(expected)} == {np.dtype(dtype)}
    assert np.allclose(result.transform(KINDS[kind](X)), expected.scores, atol=rtol * 30)
    if has_gaps:
        assert not result.components.compute()[:, 1:3].any()


@pytest.mark.parametrize("shape", [(200, 50), (50, 200)])
@pytest.mark.parametrize("kind", [np.array, np.asfortranarray])
@pytest.mark.parametrize("dtype", ["f4", "i1"])
def test_compiled_code_scales_and_fills_alike(shape, kind, dtype, monkeypatch):
    monkeypatch.setattr(dense_kind, "_WORTH_COMPILING", 0)
    X = (with_gaps(table(*shape)) if dtype == "f4" else table(*shape)).astype(dtype)
    assert_same(dn.pca(kind(X), 3, scale=True, missing="mean"), by_numpy(X, 3, True), 1e-3)


@pytest.mark.parametrize("k", [5, 0.5, 0.95, 64])
def test_it_agrees_with_scikit_learn_on_real_data(k):
    X = StandardScaler().fit_transform(load_digits().data) * (1796 / 1797) ** 0.5
    theirs, ours = PCA(k, svd_solver="full").fit(X), dn.pca(load_digits().data, k, scale=True)
    assert np.allclose(ours.explained, theirs.explained_variance_ratio_)
    assert np.allclose(ours.variances, theirs.explained_variance_)
    assert np.allclose(ours.scores, theirs.transform(X), atol=1e-7)
    components = ours.components.compute()
    # Three pixels are constant, and the last three components have no variance.
    assert np.allclose(components[:61], theirs.components_[:61], atol=1e-7)
    assert np.allclose(components @ components.T, np.eye(len(components)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(400, 150), (150, 400)])
@pytest.mark.parametrize("share", [0.01, 0.6, 0.9999])
def test_a_share_gives_the_fewest_that_exceed_it(method, shape, share):
    X = np.random.default_rng(0).normal(size=shape) / np.arange(1, shape[1] + 1) ** 0.3
    every = by_numpy(X, 150).explained
    result = dn.pca(X, share, method=method, seed=0)
    k = np.searchsorted(every.cumsum(), share) + 1
    assert result.explained == pytest.approx(every[:k], rel=2e-4)
    assert (result.scores.shape, result.components.shape) == ((shape[0], k), (k, shape[1]))
    assert result.scores.compute().shape == (shape[0], k)
    assert result.passes == 2 or method != "gram"


def test_a_share_that_the_passes_do_not_allow_draws_a_warning():
    X = np.random.default_rng(0).normal(size=(300, 200))
    with pytest.warns(dn.ConvergenceWarning) as caught:
        dn.pca(X, 0.9, method="krylov", passes=4)
    assert "16 components explain only" in str(caught[-1].message)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(600, 40), (40, 600)])
def test_units_and_offsets_cost_no_digits(method, shape):
    X = table(*shape)
    extreme = (X[np.argsort(X[:, 0])] + 1e8) * np.logspace(-100, 100, shape[1])
    result = dn.pca(extreme, 3, scale=True, method=method, tol=1e-9)
    assert_same(result, by_numpy(extreme, 3, True), 1e-6)
    for size in (1e-25, 1e25):
        huge = (with_gaps(X) * size).astype("f4")
        result = dn.pca(huge, 3, missing="mean", method=method)
        assert result.variances == pytest.approx(by_numpy(huge, 3).variances, rel=2e-4, abs=0)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_constant_columns_stay_zero(kind):
    X = np.column_stack([table(50, 5), np.full(50, 0.1), np.zeros(50), [0.3, 0.1 + 0.2] * 25])
    result = dn.pca(kind(X), 2, scale=True)
    assert np.array_equal(result.scale[5:], [1, 1, 1])
    assert np.allclose(result.scores, by_numpy(X[:, :5], 2, True).scores)
    flat = dn.pca(kind(X[:, 5:7]), 0.9, scale=True)
    assert (list(flat.explained), list(flat.variances)) == ([0], [0])
    assert not flat.scores.compute().any()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shape", [(80, 30), (30, 80)])
def test_masked_entries_are_missing(lazy, shape):
    gaps = np.isnan(with_gaps(table(*shape)))
    X = np.ma.array(np.where(gaps, -99, table(*shape)).astype("i2"), mask=gaps)
    given = da.from_array(X, 25, meta=np.ndarray) if lazy else X
    expected = by_numpy(X.astype(float).filled(np.nan), 3)
    result = dn.pca(given, 3, missing="mean")
    assert_same(result, expected)
    assert np.allclose(result.transform(given), expected.scores)
    with pytest.raises(ValueError, match="missing='mean'"):
        dn.pca(given, 3)


def test_unsorted_and_repeated_sparse_entries_add_up_and_stay_as_they_are():
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array((rng.random(600), rng.integers(0, 12, 600), np.arange(0, 601, 10)))
    before = X.indices.copy()
    assert_same(dn.pca(X, 3, scale=True), by_numpy(X, 3, True))
    assert np.array_equal(X.indices, before)


@pytest.mark.parametrize("method", METHODS)
def test_through_the_array_api(method):
    X = with_gaps(table(90, 40))
    result = dn.pca(array_api_strict.asarray(X), 3, scale=True, missing="mean", method=method)
    assert np.allclose(result.variances, by_numpy(X, 3, True).variances, rtol=2e-4)


@pytest.mark.parametrize(("options", "reads"), [({}, 2), ({"scale": True, "missing": "mean"}, 3)])
def test_the_statistics_cost_at_most_one_read(options, reads):
    made = []
    X = da.from_array(table(300, 20), 100)
    X = X.map_blocks(lambda block: made.append(1) or block, meta=X._meta)
    assert dn.pca(X, 0.9, **options).passes == reads == len(made) / 3


@pytest.mark.parametrize("kind", ["gaps", "masked", "sparse"])
def test_x_is_never_copied(kind):
    X = np.tile(with_gaps(table(1000, 200)), (100, 1))
    size = X.nbytes
    if kind != "gaps":
        X = np.ma.masked_invalid(X) if kind == "masked" else scipy.sparse.csr_array(X)
    dn.pca(X[:300], 2, scale=True, missing="mean", method="krylov")
    tracemalloc.start()
    dn.pca(X, 2, scale=True, missing="mean", method="krylov")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.7 * size


def test_a_scale_is_matched_by_name_and_may_be_zero_where_a_column_is_constant():
    X = pd.DataFrame(table(40, 4), columns=list("abcd")).assign(e=1.0, f=np.nan)
    result = dn.pca(X, 2, scale=X.std()[::-1], missing="mean")
    assert_same(result, by_numpy(X, 2, True))


def changed(value, where=(3, 2)):
    X = table(20, 5) % 2
    X[where] = value
    return X


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_array, KINDS["dask"]])
@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (changed(np.nan), {}, r"row 3, column 2 .*missing='mean'"),
        (changed(np.nan).T, {"scale": True}, r"row 2, column 3 .*missing='mean'"),
        (changed(np.nan, 7), {"missing": "mean"}, "Row 7 of X .* no values"),
        (changed(np.nan, (slice(None), 4)).T, {"missing": "mean"}, "Row 4 of X .* no values"),
        (changed(np.inf), {"missing": "mean"}, "Column 2 .* infinity"),
        (changed(-np.inf, (0, 2)), {}, "Column 2 .* infinity"),
        (changed(1e200), {"scale": True}, "too large to square"),
        (changed(1) * 1e-200, {"scale": True}, "too small to square"),
        (changed(-9), {"scale": "binomial"}, "0 to 2, and X holds -9"),
        (changed(3), {"scale": "binomial", "missing": "mean"}, "0 to 2, and X holds 3"),
        (changed(1), {"scale": np.ones(4)}, r"each of X's 5 columns; got shape \(4,\)"),
        (changed(1), {"scale": [1, 1, 0, 1, 1]}, "scale is 0 for column 2"),
        (changed(1), {"scale": -np.ones(5)}, "negative"),
        (changed(1), {"scale": "std"}, "binomial, True, False"),
        (changed(1), {"scale": 2.0}, "binomial, True, False"),
        (changed(1), {"missing": "keep"}, "error, mean"),
        (changed(1), {"k": 1.0}, "share between 0 and 1"),
        (changed(1), {"k": 6}, "from 1 to 5"),
        (changed(1), {"scale": True, "passes": 2}, "at least 3"),
        (changed(1)[:1], {"k": 1}, "only 1 sample"),
    ],
)
def test_bad_input(kind, X, options, message):
    with pytest.raises(ValueError, match=message):
        dn.pca(kind(X), **{"k": 2, **options})
