"""Leading eigenpairs at equal error, against randomized SVDs: python -m benchmarks.eigenpairs"""

from functools import partial

import dask.array as da
import numpy as np
import scipy.sparse.linalg
from sklearn.utils.extmath import randomized_svd

import dasknys as dn
from benchmarks.harness import cluster, interleaved, publish, spread, table
from benchmarks.speed import kernel

K = 50
WITHIN = 1.05
WIDTHS = 60, 80, 100, 130, 160, 200, 250, 300, 400, 500, 650, 800


def main():
    A = kernel().compute()
    squares = np.linalg.norm(A) ** 2
    best = np.sqrt(squares - (scipy.sparse.linalg.eigsh(A, K)[0] ** 2).sum())

    def excess(U, values, V):
        """The error of U diag(values) Vᵀ over that of the best rank K."""
        captured = np.einsum("ik,ik->k", U, A @ V) @ values
        return np.sqrt(squares - 2 * captured + values @ values) / best

    with cluster(2) as client:
        rows = dn.distribute(kernel(), client=client)

        def ours(width):
            w, U = dn.nystrom(rows, width, seed=0, client=client).eigh(K)
            U = client.compute(U).result()
            return U, w, U

        def dasks(power, width):
            options = {"n_power_iter": power, "n_oversamples": width - K, "seed": 0}
            U, s, Vt = client.compute(da.linalg.svd_compressed(rows, K, **options), sync=True)
            return U, s, Vt.T

        def scikit_learns(power, width):
            U, s, Vt = randomized_svd(A, K, n_oversamples=width - K, n_iter=power, random_state=0)
            return U, s, Vt.T

        methods = {"`nystrom(A, r).eigh(50)`": ours}
        for power in (0, 1):
            methods[f"`svd_compressed`, {power} power iterations"] = partial(dasks, power)
            methods[f"`randomized_svd`, {power} power iterations"] = partial(scikit_learns, power)
        found = {}
        for name, method in methods.items():
            errors = ((width, excess(*method(width))) for width in WIDTHS)
            found[name] = next(pair for pair in errors if pair[1] <= WITHIN)
        times = interleaved({name: partial(methods[name], found[name][0]) for name in methods}, 5)
    lines = [
        [name, width, f"{error:.3f}", spread(times[name])] for name, (width, error) in found.items()
    ]
    publish("eigenpairs", table(["Method", "Columns", "Error over the best", "Seconds"], *lines))


if __name__ == "__main__":
    main()
