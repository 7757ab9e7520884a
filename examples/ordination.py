"""From a table of abundances to a picture, with no matrix of dissimilarities in between.

    python ordination.py PICTURE.png [TABLE]

TABLE is any file that `read_matrix` opens, such as a .biom or a .csv with a sample in each row.
By default, counts of 1,500 taxa are simulated along a gradient of acidity.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import dasknys as dn

if len(sys.argv) > 2:
    table, acidity = dn.read_matrix(sys.argv[2], transpose="auto"), None
else:
    rng = np.random.default_rng(0)
    acidity, preferred = rng.uniform(4, 9, 2000), rng.uniform(3, 10, 1500)
    rates = rng.lognormal(-1, 1.5, 1500) * np.exp(-((acidity[:, None] - preferred) ** 2) / 4)
    table = scipy.sparse.csr_array(rng.poisson(rates))

result = dn.pcoa(table, 3, metric="braycurtis", seed=0)
print(result)
ax = result.plot(c=acidity)
if acidity is not None:
    plt.colorbar(ax.collections[0], label="pH")
    # New samples go onto the same axes.
    placed = result.transform(rng.poisson(rates[:10]))
    ax.scatter(*placed[:, :2].T, marker="x", color="red", label="sampled again")
    ax.legend()
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
