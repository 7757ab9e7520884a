"""Independent answers, test matrices and real clusters."""

import contextlib
import itertools
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from distributed.comm import tcp

import dasknys as dn

ROOT = Path(__file__).parent.parent


def reference_omega(n, r, seed, distribution, stacks=None):
    """Ω by the specification in docs/formats.md, from NumPy's own Philox."""
    if distribution == "sparse":
        edges = itertools.pairwise([0, *(stacks or [r])])
        return np.hstack([_reference_stack(n, start, stop, seed) for start, stop in edges])
    stream = ["rademacher", "gaussian", "uniform"].index(distribution)
    columns = []
    for j in range(r):
        # NumPy steps its counter before the first output.
        counter = ((j << 64 | stream << 128) - 1) % 2**256
        words = np.random.Philox(counter=counter, key=seed).random_raw(n + 1 - (n + 1) % -2)
        if distribution == "rademacher":
            rows = np.arange(n, dtype=np.uint64)
            columns.append(2.0 * (words[rows // 64] >> rows % 64 & 1) - 1)
        elif distribution == "uniform":
            columns.append(((words >> 11 | 1) * 2.0**-52 - 1) * np.sqrt(3))
        else:
            radius = np.sqrt(-2 * np.log((words[::2] >> 11 | 1) * 2.0**-53))
            angle = 2 * np.pi * (words[1::2] >> 11) * 2.0**-53
            columns.append((radius * np.array([np.cos(angle), np.sin(angle)])).T.ravel())
    return np.array(columns).T[:n]


def _reference_stack(n, start, stop, seed):
    counter = ((start << 32 | stop) << 64 | 3 << 128) - 1
    words = np.random.Philox(counter=counter, key=seed).random_raw((n, 4))
    width, runs = stop - start, min(8, stop - start)
    stack = np.zeros((n, width))
    for i, k in np.ndindex(n, runs):
        draw = int(words[i, k // 2]) >> 32 * (k % 2) & 0xFFFFFFFF
        left, right = k * width // runs, (k + 1) * width // runs
        stack[i, left + draw // 2 * (right - left) // 2**31] = (right - left) ** 0.5 * (
            draw % 2 * 2 - 1
        )
    return stack


def assert_product(actual, A, omega, chained=1):
    """Within the rounding bound of an ordinary product; `chained=2` for ΩᵀAΩ."""
    actual, A = np.asarray(actual), np.asarray(A, dtype=float)
    expected, size = A @ omega, abs(A) @ abs(omega)
    if chained == 2:
        expected, size = omega.T @ expected, abs(omega.T) @ size
    # The reference Gaussian is itself only accurate to a few eps, absolutely.
    size = size + size.max(axis=1, keepdims=True)
    assert actual.shape == expected.shape
    assert np.isfinite(actual).all()
    bound = chained * (np.sqrt(len(omega)) + 16) * np.finfo(actual.dtype).eps * size
    assert (abs(actual - expected) <= bound).all()


def assert_matches_numpy(result, A, stacks=None):
    omega = reference_omega(A.shape[1], result.r, result.seed, result.distribution, stacks)
    assert_product(result.B.compute(), A, omega)
    if hasattr(result, "C"):
        assert_product(result.C.compute(), A, omega, chained=2)


def assert_gangs_work(approx, A):
    """The steps after the sketch, and an iteration, for an A from `symmetric`."""
    w, U = approx.eigh(3)
    assert np.allclose(approx.to_dask().compute() @ U.compute(), U.compute() * w)
    assert 0.5 < approx.error / true_error(A, approx) < 2
    x = dn.solve(A, A[0], 200, approx=False).x
    assert np.allclose(A @ x + 200 * x, A[0])


def symmetric(n, seed=0):
    M = np.random.default_rng(seed).normal(size=(n, n))
    return M + M.T


def with_eigenvalues(values, seed=0):
    Q, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))
    A = (Q * values) @ Q.T
    return (A + A.T) / 2


def abundances(n, features, density=0.05, seed=0):
    """Counts of taxa in samples from 4 habitats. No sample is empty or constant."""
    rng = np.random.default_rng(seed)
    habitats = rng.lognormal(0, 1, (4, features))
    is_present = rng.random((n, features)) < density * habitats[np.arange(n) % 4] / habitats.mean()
    counts = is_present * rng.geometric(0.05, (n, features))
    counts[:, 0] = counts[:, 1] + 1
    return counts


def rbf(X, sigma):
    from scipy.spatial.distance import cdist

    return np.exp(-cdist(X, X, "sqeuclidean") / (2 * sigma**2))


def true_error(A, approx):
    dense = approx.to_dask().compute().astype(float)
    return np.linalg.norm(A - dense) / np.linalg.norm(A.astype(float))


@contextlib.contextmanager
def cluster(workers, threads=1, **options):
    """Worker processes on loopback, and a client that is the current one."""
    options = {"memory_limit": "2GB", "silence_logs": 50, **options}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as local,
        Client(local) as client,
    ):
        yield client


@contextlib.contextmanager
def bytes_off_the_wire(client):
    """Yield a dict that gets the bytes of the arrays in the answers that each worker read.

    They are counted where Dask's TCP connections decode them, whoever asked.
    """
    received = {}
    client.run(_count_arrays)
    yield received
    received.update(client.run(_stop_counting))


def scheduler_keys(client):
    return client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def _count_arrays():
    decode = tcp.from_frames

    def size(item):
        if isinstance(item, dict):
            return 0 if "op" in item else size(list(item.values()))
        return (
            sum(map(size, item)) if isinstance(item, list | tuple) else getattr(item, "nbytes", 0)
        )

    async def counting(*args, **kwargs):
        message = await decode(*args, **kwargs)
        counting.total += size(message)
        return message

    counting.total, counting.original = 0, decode
    tcp.from_frames = counting


def _stop_counting():
    counting = tcp.from_frames
    tcp.from_frames = counting.original
    return counting.total
