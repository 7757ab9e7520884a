"""PCA of sparse AnnData files, in memory and time: python -m benchmarks.cells [FOLDER]

The largest file takes 13 GB of FOLDER, and sorting it by rows takes 33 GB of Dask's temporary one.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.sparse
import zarr

import dasknys as dn
from benchmarks import matrices
from benchmarks.harness import interleaved, publish, spread, table

CELLS, GENES, PER_CELL, K = 140_040, 20_000, 1_300, 50
HEADER = "The entries, GB", "Peak memory, GB", "The result, GB"
RUN = """
import json, sys, time
started = time.perf_counter()
{}
status = open("/proc/self/status").read()
print(json.dumps([time.perf_counter() - started, int(status.split("VmHWM:")[1].split()[0]) * 1024]))
"""
OURS = f"import dasknys as dn; dn.pca(dn.read_matrix(sys.argv[1]), {K}, seed=0)"
# SciPy squares the tolerance, so ARPACK gets ours.
THEIRS = (
    "import anndata, sklearn.decomposition as d\n"
    f"d.PCA({K}, svd_solver='arpack', tol=1e-2).fit_transform(anndata.read_h5ad(sys.argv[1]).X)"
)


def write(path, block, copies):
    """`block`, so many times one below the other, in AnnData's layout."""
    (m, n), is_csr = block.shape, block.format == "csr"
    with contextlib.ExitStack() as stack:
        if path.suffix == ".zarr":
            root = zarr.open_group(path, mode="w")
            group = root.create_group("X")
            create = partial(group.create_array, chunks=(1 << 20,))
        else:
            root = stack.enter_context(h5py.File(path, "w"))
            group = root.create_group("X")
            create = group.create_dataset
        for item, kind in [(root, "anndata"), (group, f"{block.format}_matrix")]:
            item.attrs.update({"encoding-type": kind, "encoding-version": "0.1.0"})
        group.attrs["shape"] = [m * copies, n]
        for name, count in [("obs", m * copies), ("var", n)]:
            anndata.io.write_elem(
                root, name, pd.DataFrame(index=[f"{name}-{k}" for k in range(count)])
            )
        data = create("data", shape=(block.nnz * copies,), dtype="f4")
        indices = create("indices", shape=data.shape, dtype="i4")
        counts = np.diff(block.indptr).astype(np.int64)
        starts = np.r_[0, np.cumsum(np.tile(counts, copies) if is_csr else counts * copies)]
        create("indptr", shape=starts.shape, dtype="i4" if starts[-1] < 2**31 else "i8")[:] = starts
        top = 0
        for part in _parts(block, copies):
            data[top : top + part.nnz], indices[top : top + part.nnz] = part.data, part.indices
            top += part.nnz
    return 8 * block.nnz * copies


def _parts(block, copies):
    if block.format == "csr":
        return [block] * copies
    columns = (block[:, left : left + 100] for left in range(0, block.shape[1], 100))
    return (scipy.sparse.vstack([each] * copies, format="csc") for each in columns)


def measured(code, path):
    done = subprocess.run([sys.executable, "-c", RUN.format(code), path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def on_file(folder, layout, suffix, times, code=OURS):
    """The GB of its entries, and of the peak and of the result; and the seconds."""
    block = matrices.counts(CELLS // 4, GENES, PER_CELL).asformat(layout)
    with tempfile.TemporaryDirectory(dir=folder) as own:
        path = Path(own, f"cells{suffix}")
        size = write(path, block, 4 * times)
        seconds, peak = measured(code, path)
    result = 4 * K * (CELLS * times + GENES)
    return [*(f"{each / 1e9:.2f}" for each in (size, peak, result)), f"{seconds:.0f}"]


def files(folder):
    dn.pca(matrices.counts(5000, GENES, PER_CELL), K, method="krylov")  # which compiles
    lines = [
        [f"`pca`, {layout.upper()} in `{suffix}`", *on_file(folder, layout, suffix, 1)]
        for suffix in (".h5ad", ".zarr")
        for layout in ("csr", "csc")
    ]
    theirs = on_file(folder, "csr", ".h5ad", 1, THEIRS)
    lines.append(["`read_h5ad` and scikit-learn's `PCA`, CSR", *theirs])
    publish("cells", table(["", *HEADER, "Seconds"], *lines))


def larger_files(folder):
    lines = [[each.upper(), *on_file(folder, each, ".h5ad", 10)[:3]] for each in ("csr", "csc")]
    publish("more-cells", table(["Ten times the cells", *HEADER], *lines))


def treatments():
    makers = {
        "Table": (matrices.table, 20),
        "Cells": (partial(matrices.counts, 99_990, 2_000, 240), 50),
    }
    lines = []
    for name, (make, k) in makers.items():
        X = make()
        calls = {
            "svd": partial(dn.svd, X, k, center=True, seed=0),
            "The defaults": partial(dn.pca, X, k, seed=0),
            "`scale=True`": partial(dn.pca, X, k, scale=True, seed=0),
            '`missing="mean"`': partial(dn.pca, X, k, missing="mean", seed=0),
        }
        plain, *others = interleaved(calls).values()
        lines.append([name, *(spread(each / plain) for each in others)])
    publish("treatments", table(["Time over `svd`'s", *list(calls)[1:]], *lines))


def main(folder=None):
    treatments()
    files(folder)
    larger_files(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
