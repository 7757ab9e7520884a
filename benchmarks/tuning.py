"""Choosing a kernel model's penalty and width: python -m benchmarks.tuning"""

import warnings

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline

from benchmarks.estimators import regression
from benchmarks.harness import interleaved, publish, spread, table
from dasknys.estimators import KernelRidgeCV

ALPHAS, GAMMAS, RANK = np.logspace(-6, 2, 9), (0.03, 0.1), 700


def main():
    warnings.simplefilter("ignore")
    (X, y), models = regression(60_000), {}

    def theirs():
        tried = [
            make_pipeline(
                Nystroem(gamma=gamma, n_components=RANK, random_state=0),
                RidgeCV(ALPHAS, fit_intercept=False),
            ).fit(X, y)
            for gamma in GAMMAS
        ]
        return max(tried, key=lambda each: each[-1].best_score_)

    fits = {
        "`Nystroem` and `RidgeCV`": theirs,
        "`KernelRidgeCV`": lambda: KernelRidgeCV(ALPHAS, gammas=GAMMAS, rank=RANK).fit(X, y),
    }
    calls = {key: lambda key=key: models.update({key: fits[key]()}) for key in fits}
    seconds, new = interleaved(calls, 3), regression(10_000, 1)
    lines = [[key, spread(seconds[key], 1), f"{models[key].score(*new):.4f}"] for key in fits]
    publish("tuning", table(["", "Seconds to fit", "R² on new samples"], *lines))


if __name__ == "__main__":
    main()
