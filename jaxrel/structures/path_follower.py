"""A truss's nonlinear analyses as functions of one sample, with derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxrel.engine.kernels.blocked import wrap_block_kernel, wrap_single_sample
from jaxrel.structures.bars import Bars, Properties
from jaxrel.structures.incremental import Path


class PathFollower:
    """The analyses of one sample. `magnitudes` are the offsets and springs, or nothing if the bars have neither."""

    def __init__(self, bars: Bars) -> None:
        def build_analysis(analysis: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
            def run_block(*arrays: jax.Array) -> jax.Array:
                *properties, goal = arrays[: len(Properties._fields) + 1]
                magnitudes = arrays[len(properties) + 1 :]
                path = Path(bars.apply_adjustments(*magnitudes) if magnitudes else bars)
                return analysis(path, bars.expand_properties(Properties(*properties)), goal, arrays)

            return jax.jit(_make_differentiable(run_block))

        self.bars = bars
        self._ultimate_load = build_analysis(Path.ultimate_load)
        self._load_path = functools.cache(lambda each: build_analysis(functools.partial(Path.load_path, equation=each)))

    def ultimate_load(self, properties: Properties, limit: jax.Array, magnitudes: Any) -> jax.Array:
        return self._ultimate_load(*properties, limit, *magnitudes)

    def load_path(self, equation: int, properties: Properties, displacements: jax.Array, magnitudes: Any) -> jax.Array:
        return self._load_path(equation)(*properties, displacements, *magnitudes)


def _make_differentiable(kernel: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A loop of unknown length has only forward derivatives. Taking the whole Jacobian so gives reverse ones."""
    blocked = wrap_block_kernel(kernel)

    @jax.custom_jvp
    def run_analysis(*arrays: jax.Array) -> jax.Array:
        if arrays[0].dtype != jnp.float64:
            raise TypeError("a nonlinear analysis needs float64")
        return blocked(*arrays)

    def compute_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        differentiate = jax.jacfwd(lambda *arrays: (wrap_single_sample(kernel)(*arrays),) * 2, moving, has_aux=True)
        jacobians, value = differentiate(*primals)
        pairs = zip(jacobians, moving, strict=True)
        return value, sum(jnp.tensordot(jacobian, tangents[index], tangents[index].ndim) for jacobian, index in pairs)  # type: ignore[return-value]

    run_analysis.defjvp(compute_jvp, symbolic_zeros=True)
    return run_analysis
