"""Spectral clustering of 200,000 points on two rings, whose kernel would take 320 GB.

python spectral_clustering.py PICTURE.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import dasknys as dn

rng = np.random.default_rng(0)
rings, angles = rng.integers(2, size=200_000), rng.uniform(0, 2 * np.pi, 200_000)
X = (1 + 2 * rings[:, None]) * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(
    0, 0.08, (200_000, 2)
)

# The degrees come from an approximation, since K.sum(axis=1) would evaluate every pair.
K = dn.kernel_matrix(X, "rbf", sigma=0.45)
degrees = dn.nystrom(K, 200, columns="pivoted", seed=0) @ np.ones(len(X))
s = degrees**-0.5

# A scaled kernel is still a kernel, so only the chosen columns are evaluated.
values, U = dn.nystrom(s[:, None] * K * s, 200, columns="pivoted", seed=0).eigh(2)
embedding = U.compute()
embedding /= np.linalg.norm(embedding, axis=1, keepdims=True)
clusters = KMeans(2, random_state=0).fit_predict(embedding)

print(f"The leading eigenvalues are {values.round(4)}.")
print(f"The clusters have an adjusted Rand index of {adjusted_rand_score(rings, clusters):.2f}.")
plt.scatter(*X[::20].T, c=clusters[::20], s=2, cmap="Dark2", vmax=7)
plt.gca().set_aspect("equal")
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
