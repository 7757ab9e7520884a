"""Classical multidimensional scaling: draw items so that distances match their dissimilarities.

    python mds.py PICTURE.png [MATRIX]

MATRIX is any file that `read_matrix` opens. By default, the digits' Manhattan distances are used.
"""

import sys

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances

import dasknys as dn

if len(sys.argv) > 2:
    D, colours = dn.read_matrix(sys.argv[2]), None
else:
    X, colours = load_digits(return_X_y=True)
    D = da.from_array(pairwise_distances(X, metric="manhattan"), chunks=600)

# The doubly centred squares. They are indefinite unless the dissimilarities are Euclidean.
squares = D**2
means = squares.mean(axis=0)
gram = (means[:, None] + means - means.mean() - squares) / 2

approx = dn.nystrom(gram, min(200, len(D)), seed=0)
w, U = approx.eigh()
axes = np.flatnonzero(w > 0)[:2]
points = U[:, axes].compute() * np.sqrt(w[axes])
print(f"indefinite: {approx.indefinite}; error {approx.error:.3f}; eigenvalues {w[axes].round(2)}")

plt.scatter(*points.T, c=colours, cmap=None if colours is None else "tab10", s=8)
plt.gca().set(xlabel="first axis", ylabel="second axis", aspect="equal", title="Classical MDS")
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
