"""Kernel matrices of real data, and column sampling: python -m benchmarks.kernels --help"""

import argparse
import gzip
import time
from pathlib import Path

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel

import dasknys as dn
from benchmarks.harness import cluster, interleaved, publish, spread, table


def sampled(X, gamma, r, seed=0):
    return Nystroem(gamma=gamma, n_components=r, random_state=seed).fit_transform(X)


def error_of(A, features):
    return np.linalg.norm(A - features @ features.T) / np.linalg.norm(A)


def isolated_clusters():
    rng = np.random.default_rng(0)
    small = 30 * rng.normal(size=(10, 1, 3)) + 0.1 * rng.normal(size=(10, 10, 3))
    X = np.vstack([rng.normal(size=(4900, 3)), *small])
    A, rows = rbf_kernel(X, gamma=0.05), []
    methods = {
        "Column sampling": lambda seed: sampled(X, 0.05, 100, seed),
        "dasknys": lambda seed: dn.nystrom(A, 100, seed=seed).factor().compute(),
    }
    for name, method in methods.items():
        runs = [method(seed) for seed in range(7)]
        seen = [
            ((F[4900:] ** 2).sum(axis=1).reshape(10, 10).mean(axis=1) > 0.5).sum() for F in runs
        ]
        rows.append(
            [
                name,
                f"{np.median([error_of(A, F) for F in runs]):.1e}",
                f"{np.median(seen):.0f} of 10",
            ]
        )
    publish(
        "clusters",
        table(["Median of 7 seeds", "Error", "Small clusters captured"], *rows),
        "accuracy.md",
    )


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
                "scikit-learn's `Nystroem` (column sampling)": lambda: sampled(X, gamma, 500),
            },
            rounds=5,
        )
    base = next(iter(times.values()))
    rows = [[name, spread(seconds, 1), spread(base / seconds)] for name, seconds in times.items()]
    error = error_of(rbf_kernel(X, gamma=gamma), sampled(X, gamma, 500))
    note = f"Column sampling reaches an error of {error:.2e} here."
    publish("cifar", f"{table(['Method', 'Seconds', 'Speed-up'], *rows)}\n\n{note}")


def fashion(path):
    X = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 784)
    with cluster(2, memory_limit="2GB") as client:
        started = time.perf_counter()
        approx = dn.nystrom(dn.kernel_matrix(X), 500, seed=0, client=client)
        seconds, error = time.perf_counter() - started, approx.error
        # Not ru_maxrss, which a child inherits from this large process.
        status = client.run(lambda: Path("/proc/self/status").read_text()).values()
        peak = max(int(text.split("VmHWM:")[1].split()[0]) for text in status) * 1024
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
    isolated_clusters()
    if options.cifar:
        cifar(options.cifar)
    if options.fashion:
        fashion(options.fashion)


if __name__ == "__main__":
    main()
