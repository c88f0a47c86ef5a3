"""Structural reliability on JAX: failure probabilities, design points, and how far to trust them.

The public names are those of `__all__`, and those of `jaxrel.examples`, `jaxrel.plot` and `jaxrel.structures`.
Other modules may change. The first use of a name loads its module, and JAX, so that a program waits for nothing else.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from jaxrel.results import extensions as _extensions

__version__ = "0.1.0"

# Methods of results, distributions and problems that a higher layer implements.
_extensions.register_providers(
    compute_mode_table="jaxrel.analysis.modes",
    compute_remaining_life="jaxrel.analysis.remaining_life",
    draw_default_plot="jaxrel.plot.default_plots",
    draw_failure_table="jaxrel.sampling.conditional_samples",
    draw_posterior_table="jaxrel.sampling.conditional_samples",
    write_report="jaxrel.plot.report.writers",
    has_cheap_modes="jaxrel.model.modes",
)

if TYPE_CHECKING:
    from jaxrel._public import *  # noqa: F403

    __all__: list[str]
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            names = dir(importlib.import_module("jaxrel._public"))
            return globals().setdefault(name, [each for each in names if not each.startswith("_")])
        if name.isidentifier() and not name.startswith("_"):
            if importlib.util.find_spec(f"jaxrel.{name}"):
                return importlib.import_module(f"jaxrel.{name}")
            if name in __getattr__("__all__"):
                return globals().setdefault(name, getattr(importlib.import_module("jaxrel._public"), name))
        raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list({*__getattr__("__all__"), *(name for name in globals() if name.startswith("__"))})
