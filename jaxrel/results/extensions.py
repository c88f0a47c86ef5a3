"""Functions that a higher layer provides to a lower one, such as the figure behind `result.plot()`.

`jaxrel/__init__.py` names the providers, so no package refers to a layer above its own.
"""

import pkgutil
from collections.abc import Callable
from typing import Any

_providers: dict[str, str] = {}


def register_providers(**module_by_function: str) -> None:
    _providers.update(module_by_function)


def load_extension(name: str) -> Callable[..., Any]:
    """Return the function `name`, importing its provider on first use."""
    return pkgutil.resolve_name(f"{_providers[name]}:{name}")
