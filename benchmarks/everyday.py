"""Text, embeddings and genotypes, beside their usual tools: python -m benchmarks.everyday"""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import svds
from sklearn import decomposition

import dasknys as dn
from benchmarks import matrices
from benchmarks.harness import interleaved, publish, spread, table
from dasknys import estimators


def line(name, times, values, true):
    sides = (
        f"{np.median(times[side]):.2f}; {abs(values[side] / true - 1).max():.0e}"
        for side in ("peer", "own")
    )
    return name, *sides, spread(times["peer"] / times["own"], 2)


def peak(call):
    tracemalloc.start()
    call()
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return most / 1e6


def estimator(name, kind, k, X, true):
    models = {"peer": getattr(decomposition, kind)(k), "own": getattr(estimators, kind)(k)}
    calls = {side: partial(model.fit_transform, X) for side, model in models.items()}
    times = interleaved(calls, pause=0.1)
    values = {side: model.singular_values_ for side, model in models.items()}
    return *line(name, times, values, true), "; ".join(f"{peak(c):.0f}" for c in calls.values())


def text():
    X = matrices.documents()
    true = svds(X, 100, tol=1e-7, return_singular_vectors=False)[::-1]
    return estimator("`TruncatedSVD(100)` of 42,000 x 40,000 TF-IDF", "TruncatedSVD", 100, X, true)


def embeddings(dtype):
    X = matrices.embeddings().astype(dtype)
    true = np.sqrt(np.linalg.eigvalsh(np.cov(X.T.astype(float)) * (len(X) - 1))[:-65:-1])
    return estimator(f"`PCA(64)` of 300,000 x 384, {dtype}", "PCA", 64, X, true)


def genotypes(folder):
    stem = Path(folder, "cohort")
    matrices.write_cohort(stem)
    ours = f"pca {stem}.bed -k 10 --scale binomial --missing mean -o {stem}.zarr --overwrite"
    commands = {
        "peer": f"plink2 --bfile {stem} --pca approx --out {stem}".split(),
        "own": [sys.executable, "-m", "dasknys", *ours.split()],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    times = interleaved({side: partial(run, each) for side, each in commands.items()})
    G = dn.read_matrix(f"{stem}.bed", missing="keep")
    true = dn.pca(G, 10, scale="binomial", missing="mean", tol=1e-5).variances ** 0.5
    own = dn.load(f"{stem}.zarr").variances
    theirs = np.loadtxt(f"{stem}.eigenval") * G.shape[1] / (G.shape[0] - 1)
    name = "`dasknys pca` of a `.bed`, 8,000 x 40,000, k = 10: the whole command"
    return *line(name, times, {"peer": theirs**0.5, "own": own**0.5}, true), ""


def growth(folder):
    def cohort(scale):
        matrices.write_cohort(stem := Path(folder, str(scale)), people=2_000 * scale, sites=20_000)
        G = dn.read_matrix(f"{stem}.bed", missing="keep")
        return partial(dn.pca, G, 5, scale="binomial", missing="mean", seed=0)

    jobs = {
        "Text, from 20,000 documents": lambda scale: partial(
            dn.svd, matrices.documents(20_000 * scale), 100, seed=0
        ),
        "Embeddings, from 60,000": lambda scale: partial(
            dn.pca, matrices.embeddings(60_000 * scale), 64
        ),
        "Genotypes, from 2,000 people": cohort,
    }
    lines = []
    for name, job in jobs.items():
        calls = {scale: job(scale) for scale in (1, 10)}
        times = interleaved(calls, 2)
        lines.append(
            [name, spread(times[10] / times[1], 1), f"{peak(calls[10]) / peak(calls[1]):.1f}"]
        )
    publish("growth", table(["Ten times the samples", "Time, over that before", "Memory"], *lines))


def main():
    with tempfile.TemporaryDirectory() as folder:
        lines = [text(), *map(embeddings, ("float16", "float32", "float64")), genotypes(folder)]
        header = "Job", "Peer: seconds; error", "dasknys: seconds; error", "Speed over the peer's"
        publish("everyday", table([*header, "Peak MB: peer's; ours"], *lines))
        growth(folder)


if __name__ == "__main__":
    main()
