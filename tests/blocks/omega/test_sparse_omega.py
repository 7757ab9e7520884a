import hashlib

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits

import dasknys as dn
from dasknys._blocks import products
from dasknys._blocks.kinds import table
from dasknys._blocks.omega.generator import Omega
from dasknys._cli.main import main
from tests.helpers import assert_matches_numpy, assert_product, rbf, reference_omega, true_error

SPARSE = {"seed": 5, "distribution": "sparse"}
X = np.random.default_rng(0).normal(size=(333, 3))
A = rbf(X, 1)


def test_the_stream_is_frozen():
    data = b"".join(
        dn.random_matrix(600, r, **SPARSE).compute().astype("<f8").tobytes() for r in (3, 100)
    )
    assert (
        hashlib.sha256(data).hexdigest()
        == "5a43f9187f0eb6355b5dcb56127ad5a1229a91b1862abda7675e6d6197c0f294"
    )


@pytest.mark.parametrize("r", [1, 2, 7, 8, 9, 17, 100])
def test_every_width_follows_the_specification_in_any_blocks(r):
    omega = dn.random_matrix(3000, r, chunks=(700, 6), **SPARSE).compute()
    assert np.array_equal(omega, reference_omega(3000, r, 5, "sparse"))
    assert ((omega != 0).sum(axis=1) == min(r, 8)).all()
    assert abs(omega.T @ omega / 3000 - np.eye(r)).max() < 0.3


@settings(max_examples=60)
@given(st.data())
def test_the_product_for_any_shape_and_layout(data):
    height, width, r = (data.draw(st.integers(1, most)) for most in (70, 90, 50))
    inner, left = data.draw(st.integers(0, 50)), data.draw(st.integers(0, r - 1))
    used, dtype = data.draw(st.integers(1, r - left)), np.dtype(data.draw(st.sampled_from("fd")))
    M = np.random.default_rng(0).normal(size=(2 * height, 2 * width)).astype(dtype)
    layouts = [M[:height, :width], M.T.copy().T[:height, :width], M[::-2, ::2]]
    block = data.draw(st.sampled_from(layouts))
    out = np.zeros((height + 2, r), dtype)
    operand = products.OmegaColumns(Omega(5, "sparse", (r,)), range(left, r))
    table.accumulate([products.Term(block, inner, out, 1, used)], operand, dtype)
    omega = reference_omega(inner + width, r, 5, "sparse")[inner:, left : left + used]
    assert_product(out[1:-1, :used], block, omega)
    assert not np.r_[out[0], out[-1], out[:, used:].ravel()].any()


@pytest.mark.parametrize(("width", "r"), [(1200, 9), (1201, 300), (5003, 2100)])
@pytest.mark.parametrize("order", "CF")
def test_the_product_of_blocks_that_span_several_panels(width, r, order):
    block = np.random.default_rng(0).normal(size=(37, width + 30)).copy(order)
    out, used = np.zeros((37, r)), r - 2
    terms = [
        products.Term(block[:, :30], 0, out, 0, used),
        products.Term(block[:, 30:], 30, out, 0, used),
    ]
    table.accumulate(terms, products.OmegaColumns(Omega(5, "sparse", (r,)), range(r)), out.dtype)
    assert_product(out[:, :used], block, reference_omega(width + 30, r, 5, "sparse")[:, :used])
    assert not out[:, used:].any()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "grids", [None, ((3, 1, 1), (1, 1, 3)), ((2, 2, 3), (2, 3, 2)), ((1, 4, 1), (4, 1, 1))]
)
def test_every_input_on_every_grid(grids, dtype, monkeypatch):
    monkeypatch.setattr(Omega, "block", None)  # Ω is never made dense
    M, points = A.astype(dtype), X.astype(dtype)
    thin = scipy.sparse.csr_array(M * (M > 0.5))
    kernels = dn.kernel_matrix(points, sigma=1), dn.kernel_matrix(points, "linear")
    for matrix in (M, da.from_array(M, (100, 170)), thin, *kernels):
        approx = dn.nystrom(matrix, 150, grids=grids, **SPARSE)
        dense = thin.toarray() if matrix is thin else np.asarray(matrix)
        assert approx.dtype == dtype
        assert_matches_numpy(approx, dense)
    assert_matches_numpy(dn.sketch(M[:40], 11, grid=grids and grids[0], **SPARSE), M[:40])


def test_nan_is_found_though_omega_is_mostly_zero():
    spoiled = A.copy()
    spoiled[17, 200] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        dn.sketch(spoiled, 300, **SPARSE)


@pytest.mark.parametrize("r", [20, 100, 320])
def test_one_asymmetric_entry_is_found_though_omega_is_mostly_zero(r):
    spoiled = A.copy()
    spoiled[17, 200] += 50
    for seed in range(6):
        with pytest.raises(ValueError, match="not symmetric"):
            dn.nystrom(spoiled, r, seed=seed, distribution="sparse")


def test_tol_appends_stacks_which_a_store_keeps(tmp_path):
    approx = dn.nystrom(A, tol=1e-4, **SPARSE)
    approx.save(tmp_path / "a.zarr")
    loaded, stacks = dn.load(tmp_path / "a.zarr"), approx._omega.stacks
    assert stacks[:2] == (64, 128)
    assert true_error(A, loaded) < 1.5e-4
    assert_matches_numpy(loaded, A, stacks)
    assert np.array_equal(
        loaded.omega.compute(), reference_omega(333, approx.r, 5, "sparse", stacks)
    )


def test_the_command_line(tmp_path):
    np.save(tmp_path / "A.npy", A)
    flags = ["-r", "40", "--distribution", "sparse", "-o", str(tmp_path / "a.zarr")]
    assert main(["nystrom", str(tmp_path / "A.npy"), *flags]) == 0
    assert dn.load(tmp_path / "a.zarr").distribution == "sparse"
    assert_matches_numpy(dn.load(tmp_path / "a.zarr"), A)


def isolated_clusters():
    rng = np.random.default_rng(0)
    centres = np.repeat(40 * rng.normal(size=(10, 3)), 5, axis=0)
    return rbf(np.r_[np.zeros((750, 3)), centres] + rng.normal(size=(800, 3)), 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rbf(load_digits().data[:800], 40),
        lambda: np.diag(1 / np.arange(1.0, 801) ** 2),
        lambda: np.diag(np.r_[np.ones(20), np.full(780, 1e-4)]),
        isolated_clusters,
    ],
)
def test_as_accurate_as_a_dense_omega(make):
    M = make()
    sparse = [dn.nystrom(M, 160, seed=seed, distribution="sparse") for seed in range(5)]
    errors = np.array([true_error(M, approx) for approx in sparse])
    dense = [true_error(M, dn.nystrom(M, 160, seed=seed)) for seed in range(5)]
    assert np.median(errors) < 1.3 * np.median(dense)
    assert 0.7 < np.median([approx.error for approx in sparse] / errors) < 1.5


def test_an_omega_that_has_lost_rank_stays_honest():
    M, lost = np.diag(np.linspace(1, 2, 400)), 0
    for seed in range(20):
        approx = dn.nystrom(M, 400 - seed % 2, seed=seed, distribution="sparse")
        rank, truth = np.linalg.matrix_rank(approx.omega.compute()), true_error(M, approx)
        lost += rank < approx.r
        assert approx.rank == rank
        assert truth < 1e-11 + 2 * (1 - rank / 400) ** 0.5
        assert truth < 1e-12 or approx.error > 0.7 * truth
    assert lost
