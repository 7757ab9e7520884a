"""Classical multidimensional scaling: draw items so that distances match their dissimilarities.

    python mds.py PICTURE.png [MATRIX]

MATRIX is any file that `read_matrix` opens. By default, the digits' Manhattan distances are used.
"""

import sys

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances

import dasknys as dn

if len(sys.argv) > 2:
    D, colours = dn.read_matrix(sys.argv[2]), None
else:
    X, colours = load_digits(return_X_y=True)
    D = pairwise_distances(X, metric="manhattan")

result = dn.pcoa(D, seed=0)
print(result)
result.plot(c=colours, cmap=None if colours is None else "tab10")
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
