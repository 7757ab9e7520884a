"""Kill a random worker at a random moment in each of 50 runs: python -m benchmarks.soak [SEED]"""

import os
import signal
import sys
import threading
import time

import dask
import numpy as np

import dasknys as dn
from benchmarks.harness import cluster, publish
from benchmarks.speed import kernel

RUNS, N, R, WORKERS = 50, 3000, 200, 3
CHOICES = [{"algorithm": "no-redist"}, {"algorithm": "redist"}, {"grids": ((1, 1, 3), (1, 3, 1))}]
SETTINGS = {
    # Dask's default of 30 s for dialling a dead worker would only make this slower.
    "distributed.comm.timeouts.connect": "3s",
    "distributed.deploy.lost-worker-timeout": "1h",
}


def main(seed=0):
    rng, lazy = np.random.default_rng(seed), kernel(N, chunks=500) + 0
    A = lazy.compute()
    right = during = 0
    with dask.config.set(SETTINGS), cluster(WORKERS) as client:
        for run in range(RUNS):
            client.wait_for_workers(WORKERS)
            options = {"seed": run, "client": client, **CHOICES[rng.integers(3)]}
            matrix = [lazy, client.persist(lazy), dn.distribute(lazy, client=client)][
                rng.integers(3)
            ]
            # Twice, because a restarted worker is slow the first time.
            usual = min(dn.nystrom(matrix, R, **options).report.seconds["total"] for _ in range(2))
            address, pid = sorted(client.run(os.getpid).items())[rng.integers(WORKERS)]
            killer = threading.Timer(rng.uniform(0, 1.1 * usual), os.kill, [pid, signal.SIGKILL])
            killer.start()
            approx = dn.nystrom(matrix, R, **options)
            during += not killer.is_alive()
            killer.join()
            B, C, omega = client.compute([approx.B, approx.C, approx.omega], sync=True)
            pairs = (B, A @ omega), (C, omega.T @ A @ omega)
            right += all(
                abs(ours - exact).max() < 1e-12 * abs(exact).max() for ours, exact in pairs
            )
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
