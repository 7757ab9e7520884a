"""How a result reaches files and displays without importing the layer above it.

`dasknys/__init__.py` names a provider for each hook, and the provider is imported on first use.
"""

import pkgutil
from typing import Any

providers: dict[str, str] = {}


def call(hook: str, *args: Any, **kwargs: Any) -> Any:
    return pkgutil.resolve_name(providers[hook])(*args, **kwargs)
