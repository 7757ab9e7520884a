import doctest
import inspect
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import decomposition, kernel_approximation, kernel_ridge
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from dasknys.estimators import KernelPCA, KernelRidge, Nystroem
from tests.helpers import cluster

DIGITS, CLASSES = load_digits(return_X_y=True)
X, NEW, Y = DIGITS[:200] / 16, DIGITS[1200:1300] / 16, np.eye(10)[CLASSES[:200]]
THEIRS = {
    Nystroem: kernel_approximation.Nystroem,
    KernelPCA: decomposition.KernelPCA,
    KernelRidge: kernel_ridge.KernelRidge,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", THEIRS)
def test_scikit_learns_own_checks(kind):
    check_estimator(kind())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [KernelPCA(rank=8), KernelRidge(rank=8)], ids=repr)
def test_scikit_learns_own_checks_where_it_approximates(model):
    """Which samples are chosen depends on their order and their repeats, as the docs say."""
    outcomes = check_estimator(model, on_fail=None)
    failed = {each["check_name"] for each in outcomes if each["status"] == "failed"}
    known = {f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")}
    assert failed == (known if isinstance(model, KernelRidge) else set())


@pytest.mark.parametrize(
    ("noise", "alpha", "rank", "is_far"),
    [(0, 1e-3, 150, True), (0.03, 1e-3, 250, True), (0.2, 0.1, 300, False)],
)
def test_kernel_ridge_warns_only_if_the_exact_model_is_far_better(
    noise, alpha, rank, is_far, recwarn
):
    random = np.random.default_rng(4)
    points = random.uniform(-1.6, 1.6, (2400, 5))
    y = np.cos(points[:, 0] * points[:, 4]) * np.sin(points[:, 1] - points[:, 2])
    y += noise * random.normal(size=len(y))
    options = {"alpha": alpha, "kernel": "rbf", "gamma": 0.2}
    ours, exact = (
        np.std(model.fit(points[:2000], y[:2000]).predict(points[2000:]) - y[2000:])
        for model in (KernelRidge(rank=rank, **options), kernel_ridge.KernelRidge(**options))
    )
    assert ours / exact > 1.4 if is_far else ours / exact < 1.1
    assert any("too low" in str(each.message) for each in recwarn) == is_far


@pytest.mark.parametrize("kind", THEIRS)
def test_the_parameters_and_the_example(kind):
    assert THEIRS[kind]().get_params().items() <= kind().get_params().items()
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(kind), {}, "", None, 0)
    assert doctest.DocTestRunner().run(examples) == (0, len(examples.examples))


@pytest.mark.parametrize("options", [{}, {"kernel": "rbf"}, {"kernel": "rbf", "gamma": 1e-3}])
def test_the_defaults_match_the_exact_models_on_1200_digits(options):
    train, new, y = DIGITS[:1200], DIGITS[1200:], np.eye(10)[CLASSES[:1200]]
    ours, exact = (kind(**options).fit(train, y) for kind in (KernelRidge, THEIRS[KernelRidge]))
    pairs = [(ours.predict(new), exact.predict(new))]
    options = {"n_components": 5, "eigen_solver": "dense", **options}
    ours, exact = (kind(**options).fit(train) for kind in (KernelPCA, THEIRS[KernelPCA]))
    for found, expected in [*pairs, (ours.transform(new), exact.transform(new))]:
        assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "poly", "degree": 2},
        {"kernel": "poly", "degree": 1.0, "coef0": 0},
        {"kernel": "laplacian"},
        {"kernel": "cosine"},
        {"kernel": "chi2", "gamma": 0.1},
        {"kernel": lambda x, y, p: np.minimum(x, y).sum() * p, "kernel_params": {"p": 2}},
    ],
)
def test_each_kind_of_kernel_with_weights_and_an_alpha_for_each_target(options):
    weights, alpha = np.arange(60) % 4, np.linspace(0.1, 2, 10)
    ours, exact = (
        kind(alpha, **options).fit(X[:60], Y[:60], weights)
        for kind in (KernelRidge, THEIRS[KernelRidge])
    )
    assert np.allclose(ours.predict(NEW), exact.predict(NEW))


def test_a_precomputed_kernel():
    K, new = rbf_kernel(X), rbf_kernel(NEW, X)
    exact = THEIRS[KernelRidge](kernel="precomputed").fit(K, Y[:, 0]).predict(new)
    for wrap in (np.array, da.from_array):
        model = KernelRidge(kernel="precomputed").fit(wrap(K), Y[:, 0])
        assert np.allclose(model.predict(wrap(new)), exact)


def test_kernel_pca_has_the_attributes_and_the_inverse():
    options = {"kernel": "rbf", "fit_inverse_transform": True, "alpha": 0.1}
    ours, exact = (kind(4, **options).fit(X) for kind in (KernelPCA, THEIRS[KernelPCA]))
    assert np.allclose(ours.eigenvalues_, exact.eigenvalues_)
    assert np.allclose(ours.eigenvectors_, exact.eigenvectors_)
    scores = exact.transform(NEW)
    assert np.allclose(ours.inverse_transform(scores), exact.inverse_transform(scores), atol=1e-5)
    assert KernelPCA().fit_transform(X[:, 18:23]).shape == (200, 5)
    assert not KernelPCA(7).fit_transform(X[:, 18:23])[:, 5:].any()


@pytest.mark.parametrize("wrap", [np.array, np.float32, scipy.sparse.csr_array])
def test_nystroem_features_give_the_kernel(wrap):
    model = Nystroem(n_components=150, random_state=0)
    F = model.fit_transform(wrap(X))
    assert abs(model.transform(wrap(NEW)) @ F.T - pairwise_kernels(NEW, X, "rbf")).max() < 0.01
    assert np.allclose(model.transform(wrap(X)), F, atol=1e-4)


def test_in_a_pipeline_in_a_search_with_named_outputs():
    table = pd.DataFrame(X).add_prefix("pixel")
    steps = make_pipeline(Nystroem(random_state=0), KernelPCA(20), RidgeClassifier(1e-3))
    search = GridSearchCV(
        steps.set_output(transform="pandas"), {"nystroem__gamma": [0.05, 50]}, cv=2, n_jobs=2
    )
    best = pickle.loads(pickle.dumps(search.fit(table, CLASSES[:200]).best_estimator_))
    assert search.best_params_ == {"nystroem__gamma": 0.05}
    assert best.score(table, CLASSES[:200]) > 0.95
    assert list(best[:-1].transform(table)) == [f"kernelpca{k}" for k in range(20)]


def test_a_dask_X_stays_on_the_workers():
    options = {"kernel": "rbf", "random_state": 0}
    models = (
        Nystroem(n_components=50, **options),
        KernelPCA(3, rank=50, **options),
        KernelRidge(rank=50, **options),
    )
    weights = 1 + X[:, 20]

    def outputs(model, wrap):
        if isinstance(model, KernelRidge):
            return [model.fit(wrap(X), wrap(Y), wrap(weights)).predict(wrap(NEW))]
        return [model.fit_transform(wrap(X)), model.transform(wrap(NEW))]

    expected = [outputs(model, np.array) for model in models]
    with cluster(2):
        for model, local in zip(models, expected, strict=True):
            found = outputs(model, lambda x: da.from_array(x, 45).persist())
            assert all(isinstance(each, da.Array) for each in found)
            assert all(map(np.allclose, found, local))
