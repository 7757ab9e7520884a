"""PCA from a file to a plot: 13 measurements, in different units, of 178 Italian wines.

    python wine.py PICTURE.png

The data are Forina's, from the UCI repository, as scikit-learn ships them.
"""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import load_wine

import dasknys as dn

wines = load_wine(as_frame=True)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "wines.csv")
    wines.data.to_csv(path, index=False)
    # Unscaled, the one column that is in the hundreds would be the first component.
    result = dn.pca(dn.read_matrix(path), 0.8, scale=True)

print(result)
print(result.to_frame("loadings").round(2))

_, (points, scree) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
result.plot(points, c=wines.target, cmap="Dark2", vmax=7)
points.legend(*points.collections[0].legend_elements(), title="cultivar")
result.plot_spectrum(scree)
plt.savefig(sys.argv[1], dpi=110)
