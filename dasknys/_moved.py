"""Keep pickles loading. They name the module that each class had when they were written."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each released module that a pickle can name, and where the classes that have left it are now.
_MOVED = {
    "dasknys._algorithms.components.survey": "dasknys._algorithms.components.column_stats",
    "dasknys._blocks.core": "dasknys._algorithms.approximation.core",
    "dasknys._blocks.kernels": "dasknys._blocks.kernels.functions",
    "dasknys._blocks.omega": "dasknys._blocks.omega.generator",
    "dasknys._graphs.krylov": "dasknys._algorithms.decompositions.settings",
    "dasknys._graphs.packed": "dasknys._algorithms.packed",
    "dasknys._readers.on_disk": "dasknys._readers.binary.on_disk",
    "dasknys._readers.packing": "dasknys._readers.binary.packing",
    "dasknys._results.decompositions": "dasknys._results.ordination",
}


def class_of(module: str, name: str) -> type:
    """As the `__getattr__` of an old module, or of one that still has that name."""
    if not name.lstrip("_")[:1].isupper():
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MOVED[module]), name)


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: class_of(module.__name__, name)


def install() -> None:
    # Last, so that it is asked only for what does not exist.
    sys.meta_path.append(_OldModules())
