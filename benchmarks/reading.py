"""`read_matrix` beside pandas and SciPy: python -m benchmarks.reading"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

import dasknys as dn
from benchmarks.harness import interleaved, publish, spread, table

RNG = np.random.default_rng(0)
ALONE = """
import re, sys, time, dasknys
read = dasknys.read_matrix
memory = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
before, started = memory(), time.perf_counter()
read(sys.argv[1])
print(f"{time.perf_counter() - started:.2f} s, {1e3 * (memory() - before):.0f} MB")
"""


def write_table(rows, cols, path, times, style="%.6f", index=True):
    frame = pd.DataFrame(RNG.normal(size=(rows, cols))).add_prefix("c").add_prefix("s", axis=0)
    header, body = frame.to_csv(float_format=style, index=index).split("\n", 1)
    path.write_text(f"{header}\n{body * times}")


def write_market(path, times):
    shape, entries = (100_000 * times,) * 2, 2_000_000 * times
    A = scipy.sparse.random_array(shape, density=entries / shape[0] ** 2, format="csc", rng=RNG)
    with path.open("wb") as file:
        scipy.io.mmwrite(file, A)


def alone(path):
    return subprocess.check_output([sys.executable, "-c", ALONE, path], text=True).strip()


def main():
    pandas = partial(pd.read_csv, index_col=0)
    cases = {
        "300,000 x 8": (partial(write_table, 300_000, 8, index=False), pd.read_csv),
        "The same, with labels": (partial(write_table, 300_000, 8), pandas),
        "The same, with 17 digits": (partial(write_table, 300_000, 8, style=None), pandas),
        "2,000 x 2,000, with labels": (partial(write_table, 2000, 2000), pandas),
        "100 x 20,000, with labels": (partial(write_table, 100, 20_000), pandas),
        "Matrix Market, 2 million entries": (
            write_market,
            partial(scipy.io.mmread, spmatrix=False),
        ),
    }
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix")
        for name, (write, peer) in cases.items():
            write(path, 1)
            calls = {"ours": lambda: dn.read_matrix(path).compute(), "peer": partial(peer, path)}
            times, small = interleaved(calls, 5), alone(path)
            size = f"{path.stat().st_size / 1e6:.0f}"
            write(path, 10)
            lines.append([name, size, spread(times["ours"] / times["peer"]), small, alone(path)])
    header = "File", "MB", "Time over pandas' or SciPy's", "In a new process", "Ten times the rows"
    publish("reading", table(header, *lines))


if __name__ == "__main__":
    main()
