"""A Gaussian process on 50,000 samples, with the length scales that scikit-learn finds on 500.

python gaussian_process.py PICTURE.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from dasknys.estimators import KernelRidge

rng = np.random.default_rng(0)
points = rng.uniform(-2, 2, (55_000, 3))
targets = np.sin(3 * points[:, 0]) * np.cos(points[:, 1]) + points[:, 2] / 4
targets += rng.normal(0, 0.2, len(targets))
(X, new_X), (y, new_y) = np.split(points, [50_000]), np.split(targets, [50_000])

small = GaussianProcessRegressor(1.0 * RBF([1.0] * 3) + WhiteKernel()).fit(X[:500], y[:500])
found = small.kernel_.get_params()
variance, noise = found["k1__k1__constant_value"], found["k2__noise_level"]
length_scales = found["k1__k2__length_scale"]

# Our kernel has variance 1. That leaves the mean as it is, and divides the other variances.
model = KernelRidge(noise / variance, kernel="rbf", gamma=0.5 / length_scales**2, rank=500)
model.fit(X, y)


def interval(samples):
    mean, deviation = model.predict(samples, return_std=True)
    half_width = 1.96 * np.sqrt(variance * deviation**2 + noise)
    return mean - half_width, mean + half_width


low, high = interval(new_X)
print(f"The length scales are {length_scales.round(2)}.")
print(f"The 95% intervals hold {np.mean((low < new_y) & (new_y < high)):.1%} of new points.")

# The data end at ±2, and beyond that the interval widens to the prior's.
line = np.linspace(-4, 4, 300)[:, None] * [1, 0, 0]
is_near = (abs(X[:, 1:]) < 0.2).all(axis=1)
plt.fill_between(line[:, 0], *interval(line), alpha=0.3, label="95% interval")
plt.plot(X[is_near, 0], y[is_near], "k.", markersize=2, label="samples near this line")
plt.xlabel("the first feature")
plt.legend()
plt.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
