"""Links and hosts that fail in the middle of a call, with Dask's default settings and ours."""

import contextlib
import threading
import time
import warnings

import dask
import dask.array as da
import numpy as np
import pytest

import dasknys as dn
from tests.helpers import assert_matches_numpy, with_eigenvalues
from tests.network.hosts import hosts
from tests.running.holds import held

pytestmark = [pytest.mark.network, pytest.mark.timeout(300)]
VALUES = 0.8 ** np.arange(400)
A = with_eigenvalues(VALUES)
LAZY = da.from_array(A, (50, -1)) * 1


def exchange(matrix):
    result = dn.nystrom(matrix, 24, algorithm="redist")
    return result, lambda: assert_matches_numpy(result, A)


def iteration(matrix):
    result = dn.eigh(matrix, 3, tol=1e-9)
    return result, lambda: np.testing.assert_allclose(result.w, VALUES[:3])


def short_outage(net, host):
    net.cut(host, 1)
    threading.Timer(10, net.mend).start()


FAULTS = {
    "partition": lambda net, host: net.cut(host, 1),
    "frozen": lambda net, host: net.freeze(host),
    "lost host": lambda net, host: net.isolate(host),
    "short outage": short_outage,
}


@contextlib.contextmanager
def struck(net, folder, fault, method, matrix):
    """Yield the running call, and a list that gets its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with held(net.client, folder, "communication", method, matrix) as (call, victim, _):
            FAULTS[fault](net, net.host_of(victim))
            (folder / "resume").touch()
            yield call, caught


@pytest.mark.parametrize("method", [exchange, iteration])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_lazy_matrix_gives_the_right_answer_within_100_seconds(tmp_path, fault, method):
    with hosts(3) as net:
        with struck(net, tmp_path, fault, method, LAZY) as (call, caught):
            result, check = call.result(100)
        assert result.report.lost_workers == (fault != "short outage")
        if fault in ("partition", "frozen"):
            assert f"goes on without {net.address(3)}" in str([each.message for each in caught])
            assert len(net.client.nthreads()) == 3
        net.mend()
        net.thaw(3)
        check()


@pytest.mark.parametrize("fault", ["partition", "frozen"])
def test_a_suspect_with_the_only_copy_is_named_and_waited_for(tmp_path, fault):
    with hosts(3) as net, struck(net, tmp_path, fault, exchange, dn.distribute(A)) as found:
        (call, caught), deadline = found, time.monotonic() + 70
        while "only copy" not in (said := str([each.message for each in caught])):
            assert time.monotonic() < deadline
            time.sleep(0.2)
        assert net.address(3) in said
        net.mend()
        net.thaw(3)
        call.result(100)[1]()


def test_and_then_given_up(tmp_path):
    with (
        dask.config.set({"dasknys.timeout": "5s"}),
        hosts(3) as net,
        struck(net, tmp_path, "partition", iteration, dn.distribute(A)) as (call, _),
        pytest.raises(dn.ClusterError, match=r"cannot reach .* only copy"),
    ):
        call.result(100)


def test_a_transfer_of_dasks_own_is_watched_too():
    """Every block of this matrix needs a mean, for which Dask moves partial sums."""
    with hosts(3) as net:
        net.cut(1, 3)
        net.cut(2, 3)
        with pytest.warns(UserWarning, match=f"goes on without {net.address(3)}"):
            result = dn.sketch(LAZY - LAZY.mean(), 5)
        net.mend()
        assert_matches_numpy(result, A - A.mean())


def test_a_slow_worker_behind_a_full_link_is_no_suspect():
    def slowly(block, block_id):
        time.sleep(55 * (block_id[0] == 0))
        return block

    with hosts(3, "1mbit"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ones = da.ones((6000, 6000), chunks=(2000, -1)).map_blocks(slowly, dtype=float)
        result = dn.nystrom(ones, 300, algorithm="redist")
        assert result.report.words * 64 > 25e6
        assert not result.report.recovered
