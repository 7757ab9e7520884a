"""Measurements that write their figures into docs/. Run them all with `make bench`."""

import os
from pathlib import Path

HAS_AVX512 = Path("/proc/cpuinfo").exists() and "avx512vl" in Path("/proc/cpuinfo").read_text()

# OpenBLAS falls back to its AVX2 kernels on a processor that it does not know, which flatters our
# own loops. This has to come before NumPy is imported.
if HAS_AVX512:
    os.environ.setdefault("OPENBLAS_CORETYPE", "SkylakeX")
