"""Sketch a lazy matrix, use the sketch, and plan the same for a cluster.

python sketching.py PICTURE.png
"""

import sys

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np

import dasknys as dn

rng = da.random.default_rng(0)
A = rng.normal(size=(20_000, 500), chunks=(5000, 500)) * 0.9 ** np.arange(500)

result = dn.sketch(A, 60, seed=0)
Q, _ = np.linalg.qr(result.B.compute())
kept = float(da.linalg.norm(Q.T @ A) / da.linalg.norm(A))
print(f"The 60 columns of B span {kept**2:.2%} of A.")

plan = dn.plan_nystrom(50_000, 5000, workers=128)
print(plan)
plan.plot()
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
