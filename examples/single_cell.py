"""scanpy's recipe of scaling and PCA in one call, on counts that stay sparse.

    python single_cell.py PICTURE.png

The counts of 3,000 cells of six types are simulated. Afterwards `cells` is ready for
`scanpy.pp.neighbors` and `scanpy.pl.pca`.
"""

import sys

import anndata
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import dasknys as dn

rng = np.random.default_rng(0)
types = rng.integers(6, size=3000)
are_markers = rng.random((6, 2000)) < 0.03
rates = rng.lognormal(-2.5, 1.2, 2000) * np.where(are_markers, 6, 1)
cells = anndata.AnnData(scipy.sparse.csr_matrix(rng.poisson(rates[types]), dtype=np.float32))
cells.obs["type"] = [f"type {each + 1}" for each in types]

# In real work, scanpy's normalize_total, log1p and highly_variable_genes do this.
cells.layers["log"] = cells.X.log1p()
cells.var["highly_variable"] = are_markers.any(axis=0) | (rng.random(2000) < 0.2)

result = dn.pca(cells, 10, layer="log", mask="highly_variable", scale=True, clip=10, seed=0)
result.to_anndata(cells)
print(result, cells, sep="\n")
result.plot(groups=cells.obs["type"])
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
