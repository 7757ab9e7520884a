"""What no residual shows at first."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist, pdist, squareform

import dasknys as dn


@pytest.mark.parametrize("method", ["krylov", "two-sided", "eigh"])
@pytest.mark.parametrize(("spread", "share"), [(0, 1), (1e-5, 0.3), (3e-4, 1)])
def test_one_value_just_above_many_equal_ones(method, spread, share):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(5000) < share, 1 - spread * rng.random(5000), rng.random(5000) / 2)
    values[0] = 1.001
    A = scipy.sparse.diags_array(values).tocsr()
    found = dn.eigh(A, 1, seed=0).w if method == "eigh" else dn.svd(A, 1, method=method, seed=0).s
    assert found[0] == pytest.approx(1.001, rel=1e-4)


def test_the_remedies_for_tiny_and_for_condensed_distances_work():
    X = np.random.default_rng(0).normal(size=(40, 2))
    for D, says in [(cdist(X, X) * 1e-160, "Scale D up"), (pdist(X), "squareform")]:
        with pytest.raises(ValueError, match=says):
            dn.pcoa(D)
        points = dn.pcoa(D * 1e160 if D.ndim == 2 else squareform(D)).coordinates.compute()
        assert np.allclose(pdist(points), pdist(X))
