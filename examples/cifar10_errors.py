"""The paper's table of errors for kernels of CIFAR-10 (Krizhevsky, 2009).

    python cifar10_errors.py FOLDER -r 500 2500 5000

FOLDER holds the official binary batches. The training batches are used, as in the paper; if there
are none, the test batch is.
"""

import argparse
from pathlib import Path

import numpy as np

import dasknys as dn

KERNELS = {
    "linear": {"kernel": "linear"},
    "RBF, sigma = |X| / sqrt(n)": {"kernel": "rbf"},
    "RBF, sigma = 1": {"kernel": "rbf", "sigma": 1},
}


def read_images(folder):
    """A record is one byte of label and 3,072 of pixels."""
    batches = sorted(folder.glob("data_batch_*.bin")) or sorted(folder.glob("test_batch.bin"))
    if not batches:
        raise SystemExit(f"{folder} holds neither data_batch_*.bin nor test_batch.bin.")
    return np.vstack([np.fromfile(path, np.uint8).reshape(-1, 3073)[:, 1:] for path in batches])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-r", type=int, nargs="+", default=[500, 2500, 5000])
    options = parser.parse_args()

    X = read_images(options.folder)
    print(f"n = {len(X):,}; true relative error (and its estimate)")
    for name, kernel in KERNELS.items():
        A = dn.kernel_matrix(X, **kernel)
        for r in options.r:
            approx = dn.nystrom(A, r, seed=0)
            print(f"{name:28} r = {r:<5} {dn.relative_error(A, approx):.2e} ({approx.error:.2e})")
