"""`PCA` and `TruncatedSVD` against scikit-learn's."""

import doctest
import inspect
import pickle

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.utils.estimator_checks import check_estimator

from dasknys.estimators import PCA, KernelRidge, TruncatedSVD
from tests.algorithms.components.reference import table
from tests.helpers import cluster

X, NEW = np.split(table(420, 30), [400])
NAMES = [f"gene {k}" for k in range(30)]
WRAPS = {
    "numpy": np.array,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "frame": lambda M: pd.DataFrame(M, columns=NAMES),
    "dask": lambda M: da.from_array(M, (130, 11)),
    "sparse dask": lambda M: da.from_array(M, (130, 11)).map_blocks(scipy.sparse.csr_array),
    "dask frame": lambda M: dd.from_pandas(pd.DataFrame(M, columns=NAMES), npartitions=3),
    "xarray": lambda M: xr.DataArray(da.from_array(M, 130)),
    "anndata": lambda M: anndata.AnnData(scipy.sparse.csr_matrix(M)),
}


def assert_same_fit(ours, theirs, rtol=1e-6):
    names = [name for name in vars(theirs) if name.endswith("_")]
    assert len(names) >= 5
    for name in names:
        found, expected = np.asarray(getattr(ours, name)), np.asarray(getattr(theirs, name))
        assert found.shape == expected.shape, name
        assert found.dtype == expected.dtype or not found.ndim, name
        np.testing.assert_allclose(found, expected, 0, rtol * abs(expected).max(initial=0), name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
def test_scikit_learns_own_checks_and_the_example(kind):
    check_estimator(kind())
    theirs = getattr(decomposition, kind.__name__)
    assert theirs().get_params().items() <= kind().get_params().items()
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(kind), {}, "", None, 0)
    assert doctest.DocTestRunner().run(examples) == (0, len(examples.examples))


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize(
    ("kind", "options"), [(PCA, {"whiten": True}), (TruncatedSVD, {"algorithm": "arpack"})]
)
def test_the_same_numbers_and_signs_for_each_input(kind, options, wrap):
    ours, theirs = kind(4, **options), getattr(decomposition, kind.__name__)(4, **options)
    scores, new = ours.fit_transform(WRAPS[wrap](X)), ours.transform(WRAPS[wrap](NEW))
    assert np.allclose(np.asarray(scores), theirs.fit_transform(X))
    assert np.allclose(np.asarray(new), theirs.transform(NEW))
    restored = ours.inverse_transform(new)
    assert np.allclose(np.asarray(restored), theirs.inverse_transform(theirs.transform(NEW)))
    for each in (scores, new, restored):
        assert isinstance(each, da.Array if "dask" in wrap or wrap == "xarray" else np.ndarray)
    assert list(getattr(ours, "feature_names_in_", [])) == (NAMES if "frame" in wrap else [])
    assert_same_fit(ours, theirs)


@pytest.mark.parametrize("count", [None, 0, 0.5, 0.9999, "mle"])
def test_each_way_to_give_the_number_of_components(count):
    ours, theirs = (kind(count).fit(X) for kind in (PCA, decomposition.PCA))
    assert_same_fit(ours, theirs)
    assert ours.fit_transform(X).shape == ours.transform(X).shape == theirs.transform(X).shape
    assert np.allclose(ours.get_covariance(), theirs.get_covariance())
    for new in (NEW, da.from_array(NEW, 7)):
        assert ours.score(new) == pytest.approx(theirs.score(NEW))


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_other_types(dtype):
    digits = load_digits().data.astype(dtype)
    assert_same_fit(PCA(5).fit(digits), decomposition.PCA(5).fit(digits), 1e-3)
    theirs = decomposition.TruncatedSVD(5, algorithm="arpack").fit(digits * 1.0)
    assert_same_fit(TruncatedSVD(5).fit(digits), theirs, 1e-3)


def test_a_wide_and_a_sparse_matrix_with_no_count():
    assert PCA().fit(scipy.sparse.csr_array(X)).n_components_ == 29
    ours, theirs = (kind().fit(X.T) for kind in (PCA, decomposition.PCA))
    assert np.allclose(ours.components_[:29], theirs.components_[:29])
    assert np.allclose(ours.components_ @ ours.components_.T, np.eye(30))


def test_named_outputs_and_columns():
    frame = pd.DataFrame(X, np.arange(400) + 7, NAMES)
    ours, theirs = (kind(2).set_output(transform="pandas") for kind in (PCA, decomposition.PCA))
    pd.testing.assert_frame_equal(ours.fit_transform(frame), theirs.fit_transform(frame))
    pd.testing.assert_frame_equal(ours.transform(frame), theirs.transform(frame))
    assert np.allclose(ours.transform(frame[NAMES[::-1]]), theirs.transform(frame))
    with pytest.raises(ValueError, match="unseen at fit time"):
        ours.transform(dd.from_pandas(frame.rename(columns=str.upper).add_suffix("?")))


def test_dask_mls_options_on_workers_and_a_model_that_outlives_them():
    with cluster(2):
        rows = da.from_array(X, 130).persist()
        models = PCA(3, svd_solver="tsqr", iterated_power=0), TruncatedSVD(3, algorithm="tsqr")
        saved = pickle.dumps([model.fit(rows) for model in models])
    theirs = decomposition.PCA(3), decomposition.TruncatedSVD(3, algorithm="arpack")
    for ours, exact in zip(pickle.loads(saved), theirs, strict=True):
        assert_same_fit(ours, exact.fit(X))


def test_a_kernel_estimator_takes_anndata():
    found = KernelRidge().fit(anndata.AnnData(X), X[:, 0]).predict(anndata.AnnData(NEW))
    assert np.allclose(found, KernelRidge().fit(X, X[:, 0]).predict(NEW))
