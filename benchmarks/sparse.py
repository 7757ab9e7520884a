"""The sparse Ω, what follows a sketch, and awkward data: python -m benchmarks.sparse"""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits

import dasknys as dn
from benchmarks.harness import cluster, interleaved, publish, spread, table
from benchmarks.speed import N, floor, kernel


def on_two_threads(function, A):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, np.array_split(A, 24)))


def speed(client, A, rows):
    lines = []
    for r, rounds in [(500, 7), (1200, 5), (5000, 3)]:
        S = scipy.sparse.csr_array(dn.random_matrix(N, r, seed=0, distribution="sparse").compute())
        calls = {
            "NumPy": floor(A, r),
            "SciPy": lambda S=S: S.T @ np.vstack(on_two_threads(lambda part: part @ S, A)),
            "dasknys": partial(dn.nystrom, rows, r, distribution="sparse", client=client),
            "reading": partial(on_two_threads, np.max, A),
        }
        times = interleaved(calls, rounds)
        ratio = spread(times["NumPy"] / times["dasknys"], 1)
        lines.append([f"{r:,}", *map(spread, times.values()), ratio])
    header = "r", "NumPy, dense Ω", "SciPy's `A @ S`", "dasknys", "Reading A", "Speed over NumPy's"
    publish("sparse", table(header, *lines))


def after_the_sketch(client, rows):
    def uses(approx):
        return {
            "`.error` and `.eigh(50)`": lambda: (approx.error, approx.eigh(50)),
            "`.factor()`": approx.factor,
            "`.preconditioner(mu)`": lambda: approx.preconditioner(1),
        }

    lines = []
    for r in (500, 2000):
        ratios = {}
        for _ in range(6):
            time.sleep(0.2)
            approx = dn.nystrom(rows, r, client=client)
            for name in uses(approx):
                use, started = uses(approx.truncated())[name], time.perf_counter()
                use()
                ratio = (time.perf_counter() - started) / approx.report.seconds["total"]
                ratios.setdefault(name, []).append(ratio)
        lines.append([f"{r:,}", *(spread(values[1:]) for values in ratios.values())])
    publish("after", table(["r", *ratios], *lines))


def far_points():
    near = np.random.default_rng(0).normal(size=(6000, 20))
    far = near.copy()
    far[::100] += 1000 * np.random.default_rng(1).normal(size=(60, 20))
    kernels = {"rbf": {"sigma": 4}, "laplacian": {}, "polynomial": {}}
    lines = []
    for dtype in ("float64", "float32"):
        lines.append([dtype])
        for name, options in kernels.items():
            matrices = (dn.kernel_matrix(X.astype(dtype), name, **options) for X in (near, far))
            calls = [partial(dn.nystrom, K, 200, distribution="sparse") for K in matrices]
            usual, awkward = interleaved(dict(enumerate(calls)), pause=0.05).values()
            lines[-1].append(spread(awkward / usual))
    publish("far-points", table(["", *kernels], *lines))


def accuracy():
    rng, k = np.random.default_rng(0), np.arange(1.0, 2001)
    centres = np.r_[np.zeros((1900, 3)), np.repeat(40 * rng.normal(size=(10, 3)), 10, axis=0)]
    matrices = {
        "RBF kernel of the digits": dn.kernel_matrix(load_digits().data, sigma=40).compute(),
        "Ten isolated clusters": dn.kernel_matrix(centres + rng.normal(size=(2000, 3)), sigma=2),
        "Diagonal, 1/k²": np.diag(k**-2),
        "Diagonal, 0.9ᵏ": np.diag(0.9**k),
        "Diagonal, 20 spikes": np.diag(np.where(k <= 20, 1, 1e-4)),
    }

    def errors(A, r, distribution):
        results = [dn.nystrom(A, r, seed=seed, distribution=distribution) for seed in range(5)]
        return np.array([[dn.relative_error(A, each), each.error] for each in results]).T

    lines = []
    for name, A in matrices.items():
        lines.append([name])
        for r in (100, 256):
            (true, estimated), (dense, _) = errors(A, r, "sparse"), errors(A, r, "auto")
            ratios = np.median(true) / np.median(dense), np.median(estimated / true)
            lines[-1].append("{:.2f} ({:.2f})".format(*ratios))
    publish("sparse-accuracy", table(["", "r = 100", "r = 256"], *lines), "accuracy.md")


def main():
    with cluster(2) as client:
        rows = dn.distribute(kernel(), client=client)
        speed(client, kernel().compute(), rows)
        after_the_sketch(client, rows)
    far_points()
    accuracy()


if __name__ == "__main__":
    main()
