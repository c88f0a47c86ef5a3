"""A function's value and gradient together."""

from collections.abc import Callable
from typing import Any

import jax


def build_value_and_gradient(function: Callable[[Any], jax.Array]) -> Callable[[Any], tuple[jax.Array, Any]]:
    """Reverse mode, or forward mode for a function with a loop of unknown length."""

    def value_and_gradient(u: Any) -> tuple[jax.Array, Any]:
        try:
            return jax.value_and_grad(function)(u)
        except ValueError:
            gradient, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
            return value, gradient

    return value_and_gradient
