"""float64 without changing the user's JAX settings."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    if len(trees) == 1 and type(trees[0]) is np.ndarray:  # the usual case in a loop on the host
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def get_namespace(*trees: Any) -> ModuleType:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy, which is float64 and compiles nothing."""
    return jnp if is_traced(*trees) else np


def materialise(arrays: Any) -> Any:
    """Make XLA store `arrays`. It would otherwise recompute them in each loop that reads them."""
    return jax.lax.optimization_barrier(arrays) if is_traced(arrays) else arrays


def as_float(value: Any) -> Any:
    """A float64 NumPy array, or a traced array in the floating type that is in force."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    return np.array(value, dtype=np.float64)


def cast(tree: Any, dtype: Any) -> Any:
    """Convert the floating leaves of a pytree."""

    def cast_leaf(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        # JAX remembers the type that it gave a NumPy array, across `enable_x64`: it must see only a copy.
        return jnp.asarray(leaf.copy() if isinstance(leaf, np.ndarray) else leaf, dtype)

    return jax.tree.map(cast_leaf, tree)
