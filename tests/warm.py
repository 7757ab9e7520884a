"""What the process that forks the tests' workers imports, so that no worker has to."""

import gc
import importlib

import dasknys as dn

for name in dn.__all__:
    getattr(dn, name)
for name in ("omega.philox", "omega.signs", "omega.sparse_product", "kernels.exponential"):
    importlib.import_module(f"dasknys._blocks.{name}")
for name in ("dasknys.estimators", "scipy.linalg", "zarr", "pytest", "tests.helpers"):
    importlib.import_module(name)
# Or each worker's collector would go through all of that, again and again.
gc.freeze()
gc.set_threshold(20_000)
