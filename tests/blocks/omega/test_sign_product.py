import errno
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dasknys._blocks.omega import signs
from dasknys._blocks.omega.generator import Omega
from dasknys._blocks.simd import jit
from tests.helpers import assert_product, reference_omega

OMEGA = Omega(5, "rademacher")
LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda A: np.repeat(np.repeat(A, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
}


@given(
    st.integers(1, 70), st.integers(1, 130), st.integers(1, 70), st.integers(0, 300),
    st.integers(0, 45), st.sampled_from(["f4", "f8"]), st.sampled_from(list(LAYOUTS)),
)  # fmt: skip
def test_equals_an_ordinary_product(m, n, r, first_row, offset, dtype, layout):
    A = LAYOUTS[layout](np.random.default_rng(m).normal(size=(m, n)).astype(dtype))
    A.flags.writeable = False
    codes = OMEGA.sign_codes(range(first_row, first_row + offset + n), range(r))
    framed = np.zeros((m + 2, r + 2), dtype)
    signs.multiply(A, codes, offset, framed[1:-1, 1:-1])
    omega = reference_omega(first_row + offset + n, r, 5, "rademacher")[-n:]
    assert_product(framed[1:-1, 1:-1], A, omega)
    assert not framed[[0, -1]].any()
    assert not framed[:, [0, -1]].any()


def test_is_as_accurate_as_blas_on_positive_data():
    A = np.random.default_rng(0).random((64, 5000), dtype="f4") + 100
    omega, out = reference_omega(5000, 1400, 5, "rademacher"), np.zeros((64, 1400), "f4")
    signs.multiply(A, OMEGA.sign_codes(range(5000), range(1400)), 0, out)
    exact = A.astype(float) @ omega
    assert np.linalg.norm(out - exact) < 2 * np.linalg.norm(A @ omega.astype("f4") - exact)


def test_refuses_to_read_past_its_signs():
    with pytest.raises(IndexError):
        signs.multiply(np.ones((4, 41)), OMEGA.sign_codes(range(40), range(3)), 0, np.ones((4, 3)))


def test_compiled_code_is_cached_where_nothing_but_tmp_is_writable(tmp_path):
    # Permissions do not bind root, so files stand where the cache folders would go.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "tmp").mkdir()
    (tmp_path / "kernel.py").write_text(
        "import pathlib; from dasknys._blocks.simd import jit\n"
        "jit._BLOCKS = pathlib.Path(__file__).parent\n"
        "@jit.compiled('int64(int64)')\n"
        "def twice(x): return 2 * x\n"
        "print(twice(21), sum(twice.stats.cache_hits.values()))\n"
    )
    environment = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    command = [sys.executable, tmp_path / "kernel.py"]
    runs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert runs == ["42 0\n", "42 1\n"]
    assert list((tmp_path / "tmp").rglob("*.nbc"))


def test_a_full_disk_costs_only_the_cache(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    def doubled(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", full)
    assert jit.compiled(numba.float64(numba.float64))(doubled)(2.0) == 4
    assert jit.compiled_on_demand(doubled)(3) == 6


def test_the_real_kernels_come_from_the_cache():
    code = (
        "from dasknys._blocks.omega.signs import _multiply as f; print(len(f.stats.cache_misses))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "0\n"
