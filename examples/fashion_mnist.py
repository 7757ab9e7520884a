"""Kernel ridge regression on Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017).

    python fashion_mnist.py FOLDER [RANK]

FOLDER has the four files that its authors publish. The kernel of the 60,000 training images would
take 29 GB, and scikit-learn's exact `KernelRidge` needs more than one copy of it.
"""

import gzip
import sys
import time
from pathlib import Path

import numpy as np

from dasknys.estimators import KernelRidge


def read(part):
    def entries(name, offset):
        packed = Path(sys.argv[1], f"{part}-{name}-ubyte.gz").read_bytes()
        return np.frombuffer(gzip.decompress(packed), np.uint8, offset=offset)

    return entries("images-idx3", 16).reshape(-1, 784) / 255, entries("labels-idx1", 8)


(X, y), (X_test, y_test) = read("train"), read("t10k")
rank = int(sys.argv[2]) if len(sys.argv) > 2 else 3000

started = time.perf_counter()
model = KernelRidge(alpha=0.01, kernel="rbf", gamma=0.01, rank=rank).fit(X, np.eye(10)[y])
seconds = time.perf_counter() - started
accuracy = np.mean(model.predict(X_test).argmax(axis=1) == y_test)
print(f"{len(X):,} images, rank {rank:,}: trained in {seconds:.0f} s, accuracy {accuracy:.3f}")
