"""`svd` beside its peers, at equal accuracy: python -m benchmarks.components --cifar FOLDER"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import dasknys as dn
from benchmarks.harness import cluster, interleaved, publish, spread, table

K, ACCURACY = 50, 1e-4


def singular_values(A):
    gram = A.T @ A if len(A) > A.shape[1] else A @ A.T
    return np.sqrt(np.linalg.eigvalsh(gram)[::-1][:K])


def worst(found, true):
    return abs(np.sort(found)[::-1] / true - 1).max()


def ours(A, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dn.ConvergenceWarning)
        result = dn.svd(A, K, center=True, seed=0, **options)
    da.compute(result.U, result.Vt, scheduler=options.get("client"))
    return result


def by_passes(X):
    centred = X - X.mean(axis=0)
    true, counts = singular_values(centred), (4, 6, 8, 10)
    methods = {
        '`svd`, `method="krylov"`': lambda passes: ours(X, passes=passes, method="krylov").s,
        "`randomized_svd`, as many columns": lambda passes: randomized_svd(
            centred, K, n_oversamples=15, n_iter=passes // 2 - 1, random_state=0
        )[1],
    }
    lines = [
        [name, *(f"{worst(method(passes), true):.0e}" for passes in counts)]
        for name, method in methods.items()
    ]
    publish("passes", table(["Most passes", *counts], *lines), "accuracy.md")


def fastest(method, ladders, true):
    """Of each ladder of settings the first that is accurate enough, and of those the quickest."""
    found = []
    for ladder in ladders:
        for settings in ladder:
            started = time.perf_counter()
            if worst(method(**settings), true) <= ACCURACY:
                found.append((time.perf_counter() - started, settings))
                break
    return min(found, key=lambda pair: pair[0])[1]


def race(X):
    centred = X - X.mean(axis=0)
    true = singular_values(centred)

    def power_ladders(name):
        starts = {20: 5, 30: 4, 50: 3, 80: 3, 110: 2, 150: 2}
        return [
            [{"n_oversamples": extra, name: count} for count in range(start, 12)]
            for extra, start in starts.items()
        ]

    with cluster(2) as client:
        rows, centred_rows = (dn.distribute(each, client=client) for each in (X, centred))

        def dasks(**settings):
            parts = da.linalg.svd_compressed(centred_rows, K, iterator="QR", seed=0, **settings)
            return client.compute(parts, sync=True)[1]

        methods = {
            "`svd`": (lambda: ours(X).s, [[{}]]),
            "`svd`, with the fewest passes": (
                lambda **settings: ours(X, **settings).s,
                [[{"passes": count} for count in range(2, 20)]],
            ),
            "scikit-learn's `randomized_svd`": (
                lambda **settings: randomized_svd(centred, K, random_state=0, **settings)[1],
                power_ladders("n_iter"),
            ),
            "SciPy's `svds`": (
                lambda **settings: svds(centred, K, rng=0, **settings)[1],
                [
                    [{"solver": solver, "tol": tol} for tol in (0.3, 0.1, 0.03, 1e-2, 1e-3, 0)]
                    for solver in ("arpack", "propack")
                ],
            ),
            "`svd` on 2 workers": (lambda: ours(rows, client=client).s, [[{}]]),
            "Dask's `svd_compressed` on 2 workers": (dasks, power_ladders("n_power_iter")),
        }
        best = {name: fastest(*method, true) for name, method in methods.items()}
        calls = {name: partial(methods[name][0], **best[name]) for name in methods}
        times = interleaved(calls, 7)
        peer = times["scikit-learn's `randomized_svd`"]
        lines = [
            [
                name,
                ", ".join(f"{key}={value}" for key, value in best[name].items()) or "the defaults",
                f"{worst(call(), true):.0e}",
                spread(times[name]),
                spread(peer / times[name]),
            ]
            for name, call in calls.items()
        ]
    header = "Method", "Settings", "Worst error", "Seconds", "Speed over `randomized_svd`'s"
    publish("components", table(header, *lines))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cifar", type=Path, help="the folder of CIFAR-10's test_batch.bin")
    if folder := parser.parse_known_args()[0].cifar:
        X = np.fromfile(folder / "test_batch.bin", np.uint8).reshape(-1, 3073)[:, 1:].astype(float)
        by_passes(X[:2500])
        race(X)


if __name__ == "__main__":
    main()
