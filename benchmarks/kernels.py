"""Kernel matrices of real data: python -m benchmarks.kernels --help"""

import argparse
import gzip
import time
from pathlib import Path

import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

import dasknys as dn
from benchmarks.harness import cluster, interleaved, peak_memory, publish, spread, table


def cifar(folder):
    pixels = np.fromfile(folder / "test_batch.bin", np.uint8).reshape(-1, 3073)[:, 1:]
    X = pixels.astype(float)
    gamma = len(X) / np.linalg.norm(X) ** 2 / 2
    rows = []
    for name in ("linear", "rbf"):
        A = dn.kernel_matrix(pixels, name)
        runs = [dn.nystrom(A, r, seed=0) for r in (100, 500)]
        rows.append([name, *(f"{dn.relative_error(A, a):.2e} ({a.error:.2e})" for a in runs)])
    publish(
        "cifar-errors", table(["True error (estimate)", "r = 100", "r = 500"], *rows), "accuracy.md"
    )

    omega = np.random.default_rng(0).normal(size=(len(X), 500))

    def in_row_blocks():
        B = np.vstack(
            [
                rbf_kernel(X[top : top + 2000], X, gamma=gamma) @ omega
                for top in range(0, len(X), 2000)
            ]
        )
        return B, omega.T @ B

    with cluster(2) as client:
        times = interleaved(
            {
                "scikit-learn's `rbf_kernel` in row blocks, times Ω": in_row_blocks,
                "dasknys on 2 workers, X as bytes": lambda: dn.nystrom(
                    dn.kernel_matrix(pixels), 500, client=client
                ),
                "dasknys on 2 workers, X as float64": lambda: dn.nystrom(
                    dn.kernel_matrix(X), 500, client=client
                ),
                "dasknys with no client, X as float64": lambda: dn.nystrom(
                    dn.kernel_matrix(X), 500
                ),
            },
            rounds=5,
        )
    base = next(iter(times.values()))
    rows = [[name, spread(seconds, 1), spread(base / seconds)] for name, seconds in times.items()]
    publish("cifar", table(["Method", "Seconds", "Speed-up"], *rows))


def fashion(path):
    X = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 784)
    with cluster(2, memory_limit="2GB") as client:
        started = time.perf_counter()
        approx = dn.nystrom(dn.kernel_matrix(X), 500, seed=0, client=client)
        seconds, error = time.perf_counter() - started, approx.error
        peak = peak_memory(client)
        spills = client.run(
            lambda dask_worker: "disk-write" in str(dask_worker.data.cumulative_metrics)
        )
    publish(
        "fashion",
        f"One run: {seconds:.0f} s, estimated error {error:.2e}, at most {peak / 1e9:.2f} GB in a "
        f"worker's process, and {'some' if any(spills.values()) else 'no'} spilling.",
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cifar", type=Path, help="the folder of CIFAR-10's test_batch.bin")
    parser.add_argument("--fashion", type=Path, help="Fashion-MNIST's train-images-idx3-ubyte.gz")
    options = parser.parse_args()
    if options.cifar:
        cifar(options.cifar)
    if options.fashion:
        fashion(options.fashion)


if __name__ == "__main__":
    main()
