"""On real worker processes: results equal NumPy's, and the words moved equal the plan's."""

import dask.array as da
import numpy as np
import pytest
from distributed import futures_of, wait

import dasknys as dn
from tests.helpers import assert_matches_numpy, bytes_off_the_wire, cluster, symmetric

N, R = 421, 67
A = symmetric(N)
GRIDS = {
    2: [((1, 2, 1), (1, 2, 1)), ((1, 1, 2), (2, 1, 1))],
    3: [((1, 3, 1), (1, 1, 3)), ((1, 1, 3), (1, 3, 1))],
    4: [((2, 2, 1), (2, 2, 1)), ((1, 2, 2), (2, 1, 2))],
    6: [((1, 3, 2), (3, 2, 1)), ((2, 1, 3), (2, 1, 3))],
    7: [((1, 7, 1), (1, 7, 1))],
    8: [((2, 2, 2), (2, 2, 2)), ((1, 2, 4), (4, 1, 2))],
}


@pytest.fixture(scope="module")
def growing():
    with cluster(2, memory_limit="1GB") as client:
        yield client


@pytest.fixture(scope="module", params=list(GRIDS))
def P(request, growing):
    growing.cluster.scale(request.param)
    growing.wait_for_workers(request.param)
    assert len(growing.nthreads()) == request.param
    return request.param


def measured(client, call):
    """The result, once its report is known to agree with what crossed Dask's connections."""
    with bytes_off_the_wire(client) as received:
        result = call()
    assert sorted(result.report.received) == sorted(nbytes // 8 for nbytes in received.values())
    assert_matches_numpy(result, A)
    return result.report


def test_a_row_block_sketch_moves_nothing(growing, P):
    rows = dn.distribute(A)
    holders = growing.who_has(futures_of(rows)).values()
    assert rows.numblocks == (P, 1)
    assert len({worker for workers in holders for worker in workers}) == P
    report = measured(growing, lambda: dn.sketch(rows, R, seed=1))
    assert report.words == report.plan.words == report.plan.lower_bound == 0


def test_the_two_named_algorithms(growing, P):
    rows, words = dn.distribute(A), {}
    for name in ("no-redist", "redist"):
        report = measured(growing, lambda: dn.nystrom(rows, R, seed=1, algorithm=name))  # noqa: B023
        assert report.words == dn.plan_nystrom(N, R, P, algorithm=name).words
        assert report.plan.algorithm == name
        words[name] = report.words / (1 - 1 / P)
    assert R * R / 2 < words["no-redist"] < R * R / 2 + 5 * R
    assert words["redist"] == pytest.approx(N * R / P, rel=0.1)


def test_grids_on_every_axis(growing, P):
    for p, q in GRIDS[P]:
        laid_out = dn.distribute(A, p)
        report = measured(growing, lambda: dn.sketch(laid_out, R, seed=1, grid=p))  # noqa: B023
        assert report.words == dn.plan_sketch(A.shape, R, P, grid=p).words
        assert report.words == pytest.approx(report.plan.paper_words, rel=0.05)
        report = measured(growing, lambda: dn.nystrom(laid_out, R, seed=1, grids=(p, q)))  # noqa: B023
        assert report.words == dn.plan_nystrom(N, R, P, grids=(p, q)).words
        assert report.words <= 1.05 * report.plan.paper_words


def test_blocks_stay_where_dask_put_them(growing, P):
    blocks = da.from_array(A, (100, 150)).map_blocks(np.copy).persist()
    wait(blocks)
    before = growing.who_has(futures_of(blocks))
    report = measured(growing, lambda: dn.nystrom(blocks, R, seed=1))
    assert growing.who_has(futures_of(blocks)) == before
    assert report.words == report.plan.words
    assert sum(report.received) <= 2 * N * R + P * R * R


def test_a_grid_for_other_workers_is_refused(P):
    with pytest.raises(ValueError, match=f"needs {P + 1} workers, and there are {P}"):
        dn.sketch(A, R, grid=(P + 1, 1, 1))
