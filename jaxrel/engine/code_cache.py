"""The traced, compiled and validated kernels that all models of one structure share, whatever their numbers.

A compiled kernel holds megabytes and about a hundred memory maps, of which Linux allows 65,530. So code is released
in least-recently-used order, and sooner if no model refers to it.
"""

import dataclasses
import sys
import threading
import weakref
from typing import Any

import jax
import numpy as np

# Larger limits save compilations when a study returns to a structure, and take more memory.
_MAX_UNUSED_ENTRIES, _MAX_ENTRIES = 16, 48


@dataclasses.dataclass(eq=False)
class CodeCache:
    kernels: dict[Any, Any] = dataclasses.field(default_factory=dict)  # traced, interpreted or compiled
    checked: set[Any] = dataclasses.field(default_factory=set)  # the kernels that have agreed with NumPy
    fault: str | None = None  # the warning, if a kernel has disagreed
    lost_in_counting: float = 0.0  # seconds lost by unfused Monte Carlo, as `routes` estimates them
    max_device_block: int = sys.maxsize  # lowered when an accelerator runs out of memory
    models: weakref.WeakSet[Any] = dataclasses.field(default_factory=weakref.WeakSet)


_BY_STRUCTURE: dict[Any, CodeCache] = {}  # in order of last use
_lock = threading.Lock()


def get_structure(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def get_code_cache(structure: Any, model: Any) -> CodeCache:
    with _lock:
        is_new = structure not in _BY_STRUCTURE
        code = _BY_STRUCTURE[structure] = CodeCache() if is_new else _BY_STRUCTURE.pop(structure)
        code.models.add(model)
        for age, (key, old) in enumerate(list(_BY_STRUCTURE.items())[::-1] if is_new else ()):
            if age >= (_MAX_ENTRIES if old.models else _MAX_UNUSED_ENTRIES):
                del _BY_STRUCTURE[key]
    return code


def clear_cache() -> None:
    _BY_STRUCTURE.clear()
