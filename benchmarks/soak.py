"""Kill a random worker at a random moment in each of 200 runs: python -m benchmarks.soak [SEED]"""

import os
import signal
import sys
import threading
import time
from functools import partial

import dask
import numpy as np

import dasknys as dn
from benchmarks.harness import cluster, publish
from benchmarks.speed import kernel

RUNS, N, R, WORKERS = 200, 1500, 100, 3
CHOICES = [{"algorithm": "no-redist"}, {"algorithm": "redist"}, {"grids": ((1, 1, 3), (1, 3, 1))}]
MU = 10.0
SETTINGS = {
    # Dask's default of 30 s for dialling a dead worker would only make this slower.
    "distributed.comm.timeouts.connect": "3s",
    "distributed.deploy.lost-worker-timeout": "1h",
}


def sketch_is_right(A, client, approx):
    B, C, omega = client.compute([approx.B, approx.C, approx.omega], sync=True)
    pairs = (B, A @ omega), (C, omega.T @ A @ omega)
    return all(abs(ours - exact).max() < 1e-12 * abs(exact).max() for ours, exact in pairs)


def solution_is_right(A, solution):
    residual = A @ solution.x + MU * solution.x - A[0]
    return np.linalg.norm(residual) <= 1.01e-8 * np.linalg.norm(A[0])


def seconds(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def main(seed=0):
    rng, lazy = np.random.default_rng(seed), kernel(N, chunks=500) + 0
    A = lazy.compute()
    right = during = 0
    inputs = [
        lambda: lazy,
        lambda: client.persist(lazy),
        lambda: dn.distribute(lazy, client=client),
    ]
    with dask.config.set(SETTINGS), cluster(WORKERS) as client:
        for run in range(RUNS):
            client.wait_for_workers(WORKERS)
            choice = run % (len(CHOICES) + 1)
            if choice < len(CHOICES):
                matrix = rng.choice(inputs)()
                call = partial(dn.nystrom, matrix, R, seed=run, client=client, **CHOICES[choice])
                is_right = partial(sketch_is_right, A, client)
            else:
                matrix = rng.choice(inputs[1:])()
                call = partial(dn.solve, matrix, A[0], MU, client=client)
                is_right = partial(solution_is_right, A)
            # Twice, because a restarted worker is slow the first time.
            usual = min(seconds(call) for _ in range(2))
            address, pid = sorted(client.run(os.getpid).items())[rng.integers(WORKERS)]
            killer = threading.Timer(rng.uniform(0, 1.1 * usual), os.kill, [pid, signal.SIGKILL])
            killer.start()
            result = call()
            during += not killer.is_alive()
            killer.join()
            right += bool(is_right(result))
            print(f"run {run + 1}: {right} right", flush=True)
            while address in client.nthreads():
                time.sleep(0.05)
    summary = (
        f"{right} of {RUNS} results were right; in {during} runs the kill came during the call."
    )
    publish("soak", summary, "reliability.md")
    sys.exit(right != RUNS)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
