"""Pickles that a release wrote go on loading, wherever their classes have moved."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.helpers import ROOT, rbf


def test_the_results_of_version_2():
    old = pickle.loads((ROOT / "tests/fixtures/version-2-results.pickle").read_bytes())
    X = np.random.default_rng(0).normal(size=(12, 3))
    A = rbf(X, 2)
    assert np.allclose(old["sketch"].B, X @ old["sketch"].omega)
    for approx in (old["nystrom"], old["columns"]):
        B, C = approx.B.compute(), approx.C.compute()
        assert np.allclose(B, A @ approx.omega)
        assert np.allclose(approx.to_dask(), B @ np.linalg.solve(C, B.T))
        assert np.allclose(approx.transform(X), approx.factor())
    U, s, Vt = old["svd"]
    assert np.allclose(X @ Vt.T, U * s)
    assert np.allclose(old["eigh"].w, np.linalg.eigvalsh(A)[:-3:-1])
    assert np.allclose(
        old["pcoa"].explained.sum() * (cdist(X, X) ** 2).sum() / 24,
        (old["pcoa"].coordinates ** 2).sum(),
    )
    assert all(repr(each) for each in old.values())


@pytest.mark.parametrize("name", ["on_disk\nRawFile", "on_disk\n_Blocks", "packing\nUnpacked"])
def test_the_classes_in_a_lazy_file(name):
    assert pickle.loads(f"cdasknys._readers.{name}\n.".encode()).__name__ == name.split()[1]
