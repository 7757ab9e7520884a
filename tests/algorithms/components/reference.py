"""PCA in plain NumPy, and matrices to try it on."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse


def table(m, n, seed=0):
    """Columns in different units and far from zero, with a few clear components."""
    rng = np.random.default_rng(seed)
    strong = rng.normal(size=(m, 6)) * 0.7 ** np.arange(6) @ rng.normal(size=(6, n))
    return (strong + 0.05 * rng.normal(size=(m, n)) + 3) * rng.uniform(1, 4, n)


def with_gaps(X, seed=0):
    """Scattered ones, an empty column and a constant one."""
    X = np.where(np.random.default_rng(seed).random(X.shape) < 0.05, np.nan, X)
    X[:, 1], X[::2, 2], X[1::2, 2] = np.nan, 0.1, np.nan
    return X


def by_numpy(X, k, scale=False):
    X = np.array(X.toarray() if scipy.sparse.issparse(X) else X, float)
    present = ~np.isnan(X)
    mean = np.nansum(X, axis=0) / np.maximum(present.sum(axis=0), 1)
    Z = np.where(present, X - mean, 0)
    Z[:, ~(np.fmax.reduce(X) > np.fmin.reduce(X))] = 0
    if isinstance(scale, bool):
        scale = Z.std(axis=0, ddof=1) if scale else np.ones(len(mean))
    elif isinstance(scale, str):
        scale = np.sqrt(2 * (mean / 2) * (1 - mean / 2))
    scale = np.where(scale > 0, scale, 1)
    _, s, Vt = np.linalg.svd(Z / scale, full_matrices=False)
    Vt = Vt[:k] * np.sign(Vt[np.arange(k), abs(Vt[:k]).round(12).argmax(axis=1)])[:, None]
    return SimpleNamespace(
        mean=np.where(present.any(axis=0), mean, np.nan),
        scale=scale,
        variances=s[:k] ** 2 / (len(X) - 1),
        explained=s[:k] ** 2 / np.sum(s**2),
        components=Vt,
        scores=Z / scale @ Vt.T,
    )


def assert_same(result, expected, rtol=1e-6):
    for name, values in vars(expected).items():
        size = np.nanmax(abs(values))
        np.testing.assert_allclose(getattr(result, name), values, 0, rtol * size, err_msg=name)


def by_gower(D, across, k):
    """Return all the eigenvalues, the coordinates, and those of the new samples."""
    squares = -(D**2) / 2
    means = squares.mean(axis=0)
    values, U = np.linalg.eigh(squares - means - means[:, None] + means.mean())
    values, U = values[::-1], U[:, : -k - 1 : -1]
    U = U * np.sign(U[abs(U).argmax(axis=0), range(k)])
    new = -(across**2) / 2 - means
    new -= new.mean(axis=1, keepdims=True)
    return values, U * values[:k] ** 0.5, new @ U / values[:k] ** 0.5


def genotypes(people, variants, missing=0.0, seed=0):
    """Allele counts in float32, from four populations. The last variant does not vary."""
    rng = np.random.default_rng(seed)
    drift = rng.normal(size=(4, variants)) * [[0.3], [0.2], [0.15], [0.1]]
    frequency = (rng.uniform(0.2, 0.8, variants) + drift).clip(0.02, 0.98)
    G = rng.binomial(2, frequency[np.arange(people) % 4]).astype(np.float32)
    G[:, -1] = 0
    return np.where(rng.random(G.shape) < missing, np.nan, G)


def write_bed(stem, G, variants=None):
    """`variants` has the name and the two alleles of each. The first allele is counted."""
    codes = np.select([G == 2, G == 1, G == 0], [0, 2, 3], 1).astype(np.uint8)
    codes = np.pad(codes.T, [(0, 0), (0, -len(G) % 4)])
    Path(f"{stem}.bed").write_bytes(
        b"l\x1b\x01" + sum(codes[:, k::4] << 2 * k for k in range(4)).tobytes()
    )
    Path(f"{stem}.fam").write_text("".join(f"P{i % 4} s{i} 0 0 0 -9\n" for i in range(len(G))))
    variants = variants or [(f"v{j}", "A", "G") for j in range(G.shape[1])]
    Path(f"{stem}.bim").write_text("".join("1 {} 0 1 {} {}\n".format(*each) for each in variants))
    return Path(f"{stem}.bed")


def treated_by_numpy(X, k, scale=False, mask=True, clip=np.inf, weights=1, missing="mean"):
    """The scores, the components and their shares, by scanpy's recipe and then the weights."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        Z = np.nan_to_num(X - np.nanmean(X, axis=0))
    Z[:, ~(np.fmax.reduce(X) > np.fmin.reduce(X))] = 0
    deviations = Z.std(axis=0, ddof=1) if scale else 1
    Z = (Z / np.where(deviations, deviations, 1)).clip(-clip, clip)
    Z = (Z - Z.mean(axis=0)) * weights * mask
    _, s, Vt = np.linalg.svd(Z, full_matrices=False)
    Vt = Vt[:k] * np.sign(Vt[range(k), abs(Vt[:k]).argmax(axis=1)])[:, None]
    return {"scores": Z @ Vt.T, "components": Vt, "explained": s[:k] ** 2 / np.sum(s**2)}
