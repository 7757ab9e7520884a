"""Products with a sparse A, against the same with a dense one."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import dasknys as dn
from dasknys._blocks.kinds import sparse as sparse_kind
from dasknys._blocks.sparse.windows import Window
from tests.helpers import assert_matches_numpy, assert_product

RNG = np.random.default_rng(0)


def untidy(shape, kind, dtype, index):
    """With empty lines, and with indices that repeat and are out of order."""
    lines, length = shape if kind == "csr" else shape[::-1]
    starts = np.r_[0, np.cumsum(RNG.integers(0, 9, lines))]
    parts = (
        RNG.integers(1, 4, starts[-1]).astype(dtype),
        RNG.integers(0, length, starts[-1]),
        starts,
    )
    block = getattr(scipy.sparse, f"{kind}_array")(parts, shape)
    block.indices, block.indptr = block.indices.astype(index), block.indptr.astype(index)
    return block


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize(
    ("stored", "index", "dtype"),
    [("f8", "i4", "f8"), ("f4", "i4", "f4"), ("f4", "i8", "f8"), ("i2", "i8", "f4")],
)
def test_any_window_times_any_width(kind, stored, index, dtype):
    block = untidy((70, 50), kind, stored, index)
    for each in (block, block.sorted_indices()):
        for part in (np.s_[:, :], np.s_[3:61, :], np.s_[:, 7:20], np.s_[69:70, 11:49]):
            window, dense = Window.of(each)[part], each.toarray()[part]
            for left, expected in ((window, dense), (window.T, dense.T)):
                assert np.array_equal(left.copy().toarray(), expected)
                for width in (1, 3, 8, 9, 16, 32, 33, 40, 67):
                    X = RNG.normal(size=(left.shape[1], width)).astype(dtype)
                    room = np.zeros((left.shape[0] + 1, width + 1), dtype)
                    left.add_product(X, room[:-1, :-1])
                    assert_product(room[:-1, :-1], expected, X.astype(float))
                    assert not room[-1].any()
                    assert not room[:, -1].any()


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_it_adds_to_what_is_there_in_any_layout(kind, dtype):
    block = untidy((70, 50), kind, "f4", "i4")
    layouts = (np.ascontiguousarray, np.asfortranarray, lambda M: M[::-1].copy()[::-1])
    for first, second in itertools.product(layouts, repeat=2):
        X = RNG.integers(-9, 9, (50, 65)).astype("f4")
        before = RNG.integers(-9, 9, (70, 65)).astype(dtype)
        out = second(before.copy())
        Window.of(block).add_product(first(X), out)
        assert np.array_equal(out, before + block.toarray() @ X)


def test_it_refuses_to_read_past_its_vectors():
    with pytest.raises(IndexError):
        Window.of(scipy.sparse.eye_array(5).tocsr()).add_product(np.ones((4, 3)), np.ones((5, 3)))


@pytest.mark.parametrize("kind", ["csr", "csc"])
def test_a_sketch_whose_panels_cut_the_block(kind, monkeypatch):
    monkeypatch.setattr(sparse_kind, "_WINDOW_DEPTH", 64)
    block = untidy((150, 150), kind, "f8", "i4")
    assert_matches_numpy(dn.sketch(block, 37, seed=0), block.toarray())
    block = (block + block.T).asformat(kind)
    assert_matches_numpy(dn.nystrom(block, 20, seed=0), block.toarray())


@pytest.mark.parametrize("kind", ["csr", "csc"])
def test_no_call_copies_a_sparse_matrix(kind):
    n = 3000
    A = scipy.sparse.random_array((n, n), density=0.2, dtype="f4", rng=0)
    A = (A + A.T + scipy.sparse.diags_array(n * 0.7 ** np.arange(n), dtype="f4")).asformat(kind)
    for call in (
        lambda: dn.sketch(A, 8),
        lambda: dn.sketch(A, 8, side="left"),
        lambda: dn.nystrom(A, 8),
        lambda: dn.solve(A, np.ones(n), n, approx=False),
    ):
        call()
        tracemalloc.start()
        call()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < A.data.nbytes / 2
