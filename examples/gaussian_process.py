"""A Gaussian process on 50,000 samples, with the length scales that scikit-learn finds on 500."""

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
mean, deviation = model.fit(X, y).predict(new_X, return_std=True)
half_width = 1.96 * np.sqrt(variance * deviation**2 + noise)

print(f"The length scales are {length_scales.round(2)}.")
print(f"The 95% intervals hold {np.mean(abs(new_y - mean) < half_width):.1%} of new points.")
