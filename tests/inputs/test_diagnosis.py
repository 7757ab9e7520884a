"""An error about A says where the fault lies, and its advice does no harm."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import dasknys as dn
from dasknys.estimators import KernelPCA, KernelRidge, Nystroem
from tests.helpers import cluster

POINTS = np.random.default_rng(0).normal(size=(14, 3))
D, NAMES = cdist(POINTS, POINTS), [f"core{k}" for k in range(14)]
K = np.exp(-D) + 9 * np.eye(14)
SYMMETRIC_CALLS = {
    "nystrom": lambda A: dn.nystrom(A, 6),
    "pivoted": lambda A: dn.nystrom(A, 6, columns="pivoted"),
    "uniform": lambda A: dn.nystrom(A, 6, columns="uniform"),
    "eigh": lambda A: dn.eigh(A, 2),
    "solve": lambda A: dn.solve(A, POINTS, 1),
    "plain solve": lambda A: dn.solve(A, POINTS, 1, approx=False),
    "solve with approx": lambda A: dn.solve(A, POINTS, 1, approx=dn.nystrom(K, 6)),
    "relative_error": lambda A: dn.relative_error(A, dn.nystrom(K, 14)),
}


@pytest.mark.parametrize("call", SYMMETRIC_CALLS.values(), ids=SYMMETRIC_CALLS)
@pytest.mark.parametrize("wrap", [np.array, scipy.sparse.csr_array, lambda A: da.from_array(A, 5)])
def test_a_triangle_is_recognised(call, wrap):
    with pytest.raises(ValueError, match=r"only its lower triangle.*symmetric\(A, 'lower'\)"):
        call(wrap(np.tril(K)))
    with pytest.raises(ValueError, match="only its upper triangle"):
        call(wrap(np.where(np.tri(14, k=-1), np.nan, K)))


@pytest.mark.parametrize(
    "triangle", [np.tril(D), np.triu(D), np.where(np.tri(14, k=-1), D, np.nan)]
)
def test_a_triangle_of_distances_is_not_told_to_average(triangle):
    with pytest.raises(ValueError, match=r"D is not symmetric: it has only its") as refusal:
        dn.pcoa(triangle)
    assert "/ 2" not in str(refusal.value)


@pytest.mark.parametrize("rank", [5, 14])
def test_a_precomputed_triangle_is_recognised(rank):
    options = {"kernel": "precomputed"}
    models = KernelRidge(rank=rank, **options), KernelPCA(2, rank=rank, **options)
    for model in (*models, Nystroem(n_components=rank, **options)):
        with pytest.raises(ValueError, match="only its upper triangle"):
            model.fit(np.triu(K), POINTS[:, 0])


def with_entry(A, value, row=4, col=9):
    table = pd.DataFrame(A.copy(), NAMES, NAMES)
    table.iloc[row, col] = table.iloc[col, row] = value
    return table


@pytest.mark.parametrize(
    "call",
    [
        *(SYMMETRIC_CALLS[name] for name in ("nystrom", "eigh", "solve", "relative_error")),
        lambda A: dn.nystrom(A, 14, columns="pivoted"),
        lambda A: dn.sketch(A, 3),
        lambda A: dn.svd(A, 2),
        lambda A: dn.pca(A, 2),
        dn.pcoa,
        dn.kernel_matrix,
        lambda A: dn.pca(K, 2).transform(A),
    ],
)
def test_a_missing_value_is_named_by_its_labels(call):
    with pytest.raises(
        ValueError, match=r"row 4, column 9 \(from 0; labelled 'core4' and 'core9'\)"
    ):
        call(with_entry(K, np.nan))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dn.pcoa(with_entry(D, -1)), "is -1, in row 4, column 9 .*'core4' and 'core9'"),
        (lambda: dn.pcoa(with_entry(D, 2, 6, 6)), "is 2, in row 6, column 6 .*'core6'"),
        (lambda: dn.pca(with_entry(D / 9, 9), 1, scale="binomial"), "'core4' and 'core9'"),
        (lambda: dn.pca(with_entry(D, np.inf), 1), "Column 4 of X .*'core4'"),
        (lambda: dn.pca(with_entry(D, 1), 1, scale=np.arange(14)), "column 0 .*'core0'"),
        (lambda: dn.pca(D, 1, scale=pd.Series(D[2] - 1e-3, NAMES)), "column 2 .*'core2'"),
        (
            lambda: dn.pca(with_entry(D, np.nan, slice(None), 3), 1, missing="mean"),
            "Row 3 .*'core3'",
        ),
        (lambda: dn.solve(K, with_entry(D, np.nan)["core4"], 1), "row 9 .*'core9'"),
    ],
)
def test_other_faults_are_named_too(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_on_workers():
    with cluster(2):
        with pytest.raises(ValueError, match="'core4' and 'core9'"):
            dn.eigh(dn.distribute(with_entry(K, np.inf)), 2)
        with pytest.raises(ValueError, match="'core4' and 'core9'"):
            dn.pca(with_entry(K, np.nan).iloc[:7], 2)
        with pytest.raises(ValueError, match="only its lower triangle"):
            dn.pcoa(da.tril(da.from_array(D, 5)))
