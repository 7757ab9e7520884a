"""Products of tall blocks, against NumPy's."""

import numpy as np
import pytest

from dasknys._blocks.algebra import tall


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 1), (1, 8), (16, 8), (25, 20), (40, 30), (0, 3)])
@pytest.mark.parametrize("length", [0, 7, 2048, 5003])
def test_inner_products_of_any_size(length, shape, order):
    rng = np.random.default_rng(0)
    X, Y = (np.array(rng.integers(-9, 9, (length + 1, n)), float, order=order)[1:] for n in shape)
    assert np.array_equal(tall.inner(X, Y), X.T @ Y)
