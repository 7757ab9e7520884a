"""Classify handwritten digits by kernel ridge regression, with and without a preconditioner."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import train_test_split

import dasknys as dn

GAMMA, MU = 2e-4, 1e-2

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
# This kernel fits in memory, so keep it: left lazy, it would be rebuilt in every iteration.
A = dn.distribute(dn.kernel_matrix(X, "rbf", gamma=GAMMA))
targets = np.eye(10)[y]

for name, approx in [("without", False), ("with", dn.nystrom(A, 400, seed=0))]:
    solution = dn.solve(A, targets, MU, approx=approx)
    predicted = (rbf_kernel(X_test, X, gamma=GAMMA) @ solution.x).argmax(axis=1)
    accuracy = np.mean(predicted == y_test)
    print(f"{name} the preconditioner: {solution.iterations} iterations, accuracy {accuracy:.3f}")
