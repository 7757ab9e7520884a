import dask.array as da
import numpy as np
import pytest

import dasknys as dn
from tests.helpers import symmetric

A = symmetric(60)
LAZY = da.from_array(A, 25)


def spoiled(value):
    M = A.copy()
    M[41, 7] = value
    return M


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        (A[0], ValueError, "2-D.*Reshape"),
        (A[None], ValueError, "2-D"),
        (A[:, :50], ValueError, r"square.*sketch\(\)"),
        (A[:0, :0], ValueError, "empty"),
        (A + 1j, TypeError, "complex.*real"),
        (LAZY + 1j, TypeError, "complex"),
        (A.astype(str), TypeError, "numbers"),
        ("matrix.npy", TypeError, "read_matrix"),
        (LAZY[LAZY[:, 0] > -99], ValueError, "compute_chunk_sizes"),
        (np.ma.masked_less(A, 0), ValueError, "masked"),
        (LAZY.map_blocks(lambda b: b[1:], dtype=float), ValueError, "declare a block"),
        (spoiled(np.nan), ValueError, "NaN or infinity"),
        (spoiled(-np.inf), ValueError, "NaN or infinity"),
        (np.full((60, 60), 1e38, "f4"), ValueError, "overflow float32"),
        (spoiled(3.0), ValueError, r"not symmetric.*\(A \+ A.T\) / 2"),
    ],
)
@pytest.mark.parametrize("r", [5, 58])
def test_bad_matrices(matrix, error, message, r):
    with pytest.raises(error, match=message):
        dn.nystrom(matrix, r, seed=0)


def test_sketch_finds_nan():
    with pytest.raises(ValueError, match="NaN"):
        dn.sketch(spoiled(np.nan)[:50], 40)


@pytest.mark.parametrize("q", [(6, 1, 1), (1, 1, 6), (1, 6, 1), (2, 3, 1)])
def test_asymmetry_is_measured_on_every_grid(q):
    M = symmetric(300) + 0.2 * np.random.default_rng(1).normal(size=(300, 300))
    percent = 100 * np.linalg.norm(M - M.T) / np.linalg.norm(M)
    with pytest.raises(ValueError, match="not symmetric") as caught:
        dn.nystrom(M, 100, seed=0, grids=((6, 1, 1), q))
    assert float(str(caught.value).split("about ")[1].split("%")[0]) == pytest.approx(percent, 0.2)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_asymmetry_from_float32_rounding_is_accepted(dtype):
    X = np.random.default_rng(0).normal(size=(400, 30)).astype("f4")
    M = (X * np.linspace(1, 2, 30, dtype="f4")) @ X.T
    assert not np.array_equal(M, M.T)
    assert dn.nystrom(M.astype(dtype), 60, seed=0).error < 1e-4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"r": 0}, ValueError, "integer from 1 to 60"),
        ({"r": 61}, ValueError, "integer from 1 to 60"),
        ({"r": 5.0}, TypeError, "integer from 1 to 60"),
        ({"r": True}, TypeError, "integer"),
        ({"r": None}, TypeError, "Pass r.*or tol"),
        ({"tol": 0}, ValueError, "tol must be a positive"),
        ({"tol": float("nan")}, ValueError, "tol must be a positive"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": np.random.default_rng(0)}, TypeError, "seed"),
        ({"distribution": "normal"}, ValueError, "rademacher, gaussian, uniform"),
        ({"algorithm": "fast"}, ValueError, "no-redist"),
        ({"grids": (2, 1, 1)}, ValueError, "pair of grids"),
        ({"grids": ((2, 1), (2, 1))}, ValueError, "three positive integers"),
        ({"grids": ((2, 1, 1), (3, 1, 1))}, ValueError, "needs 3 workers"),
        ({"grids": ((6, 1, 1), (1, 1, 6))}, ValueError, "5 columns of C into 6"),
        ({"grids": ((2, 1, 1),) * 2, "algorithm": "redist"}, ValueError, "contradicts"),
        ({"client": "tcp://127.0.0.1:1"}, TypeError, "distributed.Client"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        dn.nystrom(A, **{"r": 5, **options})


def test_a_job_that_cannot_fit_is_refused_before_any_work():
    never = da.zeros((10**6, 10**6), chunks=10**4).map_blocks(lambda b: 1 / 0, dtype=float)
    with pytest.raises(MemoryError, match=r"needs 1.6 TB.*is available. Lower r"):
        dn.nystrom(never, 200_000)
    with pytest.raises(MemoryError, match="smaller chunks"):
        dn.sketch(da.zeros((10**6, 10**6), chunks=-1), 5)
