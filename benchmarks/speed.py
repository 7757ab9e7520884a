"""nystrom against its peers and its targets: python -m benchmarks.speed"""

import contextlib
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import dasknys as dn
from benchmarks.harness import cluster, hardware, interleaved, publish, save, spread, table

N = 12_000


def kernel(n=N, **options):
    return dn.kernel_matrix(np.random.default_rng(0).normal(size=(n, 20)), **options)


def floor(A, r, threads=2):
    """NumPy, with Ω given for free."""
    omega = np.random.default_rng(0).normal(size=(len(A), r)).astype(A.dtype)

    def call():
        with threadpool_limits(threads):
            return omega.T @ (A @ omega)

    return call


def dask_array(client, A, r):
    def call():
        omega = da.random.default_rng(0).normal(size=(len(A), r), chunks=(A.chunks[1], -1))
        B = A @ omega
        return wait_for(client, client.persist([B, omega.T @ B]))

    return call


def wait_for(client, collections):
    for future in client.futures_of(collections):
        future.exception()
    return collections


@contextlib.contextmanager
def mpi_peer(A):
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/A.npy", A)
        launcher = Path(sys.executable).with_name("mpirun")
        command = [
            launcher,
            "-np",
            "2",
            sys.executable,
            "-m",
            "benchmarks.mpi_peer",
            f"{folder}/A.npy",
        ]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, text=True, **pipes) as job:

            def call(r):
                print(r, file=job.stdin, flush=True)
                assert job.stdout.readline() == "done\n"

            yield call
            print(0, file=job.stdin, flush=True)


def verdict(values, target, at_least=True):
    return "met" if (np.median(values) >= target) == at_least else "**missed**"


def against_peers(client, A, rows):
    """The table of peers, and the first rows of the table of targets."""
    peers, targets, speeds = [], [], {}
    with mpi_peer(A) as on_mpi:
        for r, target in [(120, 1.3), (500, 2.3), (1200, 2.7)]:
            times = interleaved(
                {
                    "NumPy (the floor)": floor(A, r),
                    "dask.array": dask_array(client, rows, r),
                    "mpi4py": partial(on_mpi, r),
                    "dasknys": partial(dn.nystrom, rows, r, client=client),
                }
            )
            speeds[r] = {
                name: times["NumPy (the floor)"] / seconds for name, seconds in times.items()
            }
            peers.append([f"{r:,}", *map(spread, times.values())])
            ours = speeds[r]["dasknys"]
            targets.append(
                [
                    f"r = {r:,}: speed over the floor's",
                    spread(ours),
                    f"≥ {target}",
                    verdict(ours, target),
                ]
            )
    publish("peers", table(["r", *times], *peers))

    figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    for k, name in enumerate(times):
        low, middle, high = np.percentile([speeds[r][name] for r in speeds], [25, 50, 75], axis=1)
        ax.bar(
            np.arange(3) + (k - 1.5) / 5,
            middle,
            0.19,
            yerr=[middle - low, high - middle],
            label=name,
        )
    ax.set_xticks(range(3), [f"r = {r:,}" for r in speeds])
    ax.set(ylabel="speed over the floor's", title=f"B and C for n = {N:,}, on two cores")
    figure.legend(loc="outside right center")
    save(figure, "peers")
    return targets


def ratio(label, numerator, denominator, target, at_least=True):
    times = interleaved({"over": numerator, "under": denominator})
    values = times["over"] / times["under"]
    return [
        label,
        spread(values),
        f"{'≥' if at_least else '≤'} {target}",
        verdict(values, target, at_least),
    ]


def variations(client, A, rows):
    def ours(matrix, on=client, **options):
        return partial(dn.nystrom, matrix, 500, client=on, **options)

    single = dn.distribute(rows.astype("f4"), client=client)
    yield ratio("float32: speed over SGEMM's", floor(A.astype("f4"), 500), ours(single), 2.0)
    del single
    yield ratio(
        "Gaussian: speed over the floor's", floor(A, 500), ours(rows, distribution="gaussian"), 0.85
    )
    side = da.empty(A.shape).chunksize[0]
    squares = wait_for(client, client.persist([kernel(chunks=side)]))[0]
    yield ratio(
        "Dask's default chunks: time over row blocks'", ours(squares), ours(rows), 1.15, False
    )
    del squares
    yield ratio("No client: time over 2 workers'", ours(A, None), ours(rows), 1.1, False)
    with cluster(1, threads=2) as other:
        whole = dn.distribute(kernel(), client=other)
        yield ratio(
            "1 worker of 2 threads: time over 2 workers'",
            ours(whole, other),
            ours(rows),
            1.1,
            False,
        )
    with cluster(1) as other:
        whole = dn.distribute(kernel(), client=other)
        yield ratio("2 workers: speed over 1 worker's", ours(whole, other), ours(rows), 1.8)
    one, two = interleaved({threads: floor(A, 500, threads) for threads in (1, 2)}).values()
    yield ["For comparison, the floor on 2 threads over 1", spread(one / two), "", ""]

    small = dn.distribute(kernel(500), client=client)
    calls = {
        "call": partial(dn.nystrom, small, 50, client=client),
        "empty": lambda: client.submit(int, pure=False).result(),
    }
    times = interleaved(calls, rounds=41, pause=0.05)
    limit = max(100, 5e3 * np.median(times["empty"]))
    met = verdict(1e3 * times["call"], limit, at_least=False)
    yield [
        "n = 500, r = 50: milliseconds a call",
        spread(1e3 * times["call"], 0),
        f"≤ {limit:.0f}",
        met,
    ]


def main():
    publish("hardware", hardware())
    A = kernel().compute()
    with cluster(2) as client:
        rows = dn.distribute(kernel(), client=client)
        targets = [*against_peers(client, A, rows), *variations(client, A, rows)]
    publish("targets", table(["Case", "Measured", "Target", ""], *targets))


if __name__ == "__main__":
    main()
