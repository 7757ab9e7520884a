"""`svd` and `eigh` beside their peers, at each shape: python -m benchmarks.shapes"""

import time
import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh
from sklearn.decomposition import PCA

import dasknys as dn
from benchmarks import matrices
from benchmarks.harness import cluster, interleaved, publish, spread, table

ACCURACY = 1e-4
# The matrix, k, and the quickest of scikit-learn's solvers for it.
JOBS = {
    "Table": (matrices.table, 20, "covariance_eigh"),
    "Cells": (partial(matrices.counts, 99_990, 2_000, 240), 50, "arpack"),
    "Genes": (partial(matrices.counts, 30_000, 20_000, 1_200), 50, "arpack"),
    "Genotypes": (matrices.genotypes, 10, "randomized"),
    "Field": (matrices.field, 20, "randomized"),
    "Graph": (matrices.graph, 20, "eigsh"),
}


def ours(A, k, solver):
    if solver == "eigsh":
        return dn.eigh(A, k, which="largest", seed=0)
    return dn.svd(A, k, center=True, seed=0)


def theirs(A, k, solver, tol=ACCURACY):
    """The values. The vectors are computed too, as ours are."""
    if solver == "eigsh":
        return eigsh(A, k, which="LA", tol=tol)[0][::-1]
    # SciPy squares this before it gives it to ARPACK.
    model = PCA(k, svd_solver=solver, tol=tol**0.5, random_state=0)
    model.fit_transform(A)
    return model.singular_values_


def true_values(A, k, solver):
    if scipy.sparse.issparse(A):
        return theirs(A.astype(float), k, solver, tol=1e-7)
    centred = A - A.mean(axis=0, dtype=float)
    short = centred if len(A) < A.shape[1] else centred.T
    return np.sqrt(np.linalg.eigvalsh(short @ short.T)[::-1][:k])


def by_dask(client, A, k, true):
    """With A centred for it, and the fewest power iterations that are accurate enough."""
    dtype = np.float32 if A.dtype == np.float32 else float
    rows = dn.distribute((A - A.mean(axis=0, dtype=float)).astype(dtype, copy=False), client=client)
    for count in (1, 2, 4, 8):
        started = time.perf_counter()
        parts = da.linalg.svd_compressed(rows, k, "QR", count, n_oversamples=2 * k, seed=0)
        values = client.compute(parts, sync=True)[1]
        if abs(values / true - 1).max() <= ACCURACY:
            return f"{time.perf_counter() - started:.1f}, with {count} power iterations"
    return "not accurate enough"


def race(client, name):
    make, k, solver = JOBS[name]
    A = make()
    true, rows = true_values(A, k, solver), dn.distribute(A, client=client)
    calls = {"peer": theirs, "alone": ours}
    calls = {key: partial(call, A, k, solver) for key, call in calls.items()}
    times = interleaved(calls | {"workers": partial(ours, rows, k, solver)})
    result = ours(A, k, solver)
    error = abs((result.w if solver == "eigsh" else result.s) / true - 1).max()
    their_error = abs(theirs(A, k, solver) / true - 1).max()
    is_sparse = scipy.sparse.issparse(A)
    alone = [
        f"{name}: {A.shape[0]:,} x {A.shape[1]:,}, {A.dtype}{', CSR' * is_sparse}",
        k,
        f"{np.median(times['peer']):.2f}, {solver}",
        f"{np.median(times['alone']):.2f}, {result.report.plan.algorithm}",
        result.passes,
        f"{their_error:.0e}; {error:.0e}",
        spread(times["peer"] / times["alone"], 1),
    ]
    del rows
    on_workers = [
        name,
        spread(times["workers"]),
        spread(times["workers"] / times["alone"]),
        "takes no sparse matrix" if is_sparse else by_dask(client, A, k, true),
    ]
    print(alone, on_workers, flush=True)
    return alone, on_workers


def memory():
    makers = {
        "Table, 100,000 rows": lambda scale: matrices.table(100_000 * scale),
        "Cells, 30,000 rows": lambda scale: matrices.counts(30_000 * scale, 2_000, 240),
        "Field, 20,000 columns": lambda scale: matrices.field(20_000 * scale),
    }

    def megabytes(A):
        tracemalloc.start()
        U, _, Vt = dn.svd(A, 20, center=True, seed=0)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return f"{(peak - U.nbytes - Vt.nbytes) / 1e6:.0f}"

    lines = [
        [name, *(megabytes(make(scale)) for scale in (1, 10))] for name, make in makers.items()
    ]
    publish(
        "shapes-memory",
        table(["MB beyond A and the result", "As named", "Ten times as long"], *lines),
    )


def main():
    with cluster(2) as client:
        alone, on_workers = zip(*(race(client, name) for name in JOBS), strict=True)
    header = "Matrix", "k", "Peer, seconds", "dasknys, seconds", "Passes", "Error: peer's; ours"
    publish("shapes", table([*header, "Speed over the peer's"], *alone))
    header = "Matrix", "Seconds", "Over the time with no client", "`svd_compressed`, seconds"
    publish("shapes-workers", table(header, *on_workers))
    memory()


if __name__ == "__main__":
    main()
