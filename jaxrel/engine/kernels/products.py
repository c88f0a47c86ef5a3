"""The product of a fixed array and one that varies, with the samples on the last axis."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrel.engine.hardware.platform import on_cpu
from jaxrel.engine.kernels.blocked import sum_rows

# A larger product repays a call of the matrix library.
_MAX_FUSED_SUM = 16
_MAX_FUSED_PRODUCTS = 256  # on a CPU


def multiply_by_fixed(equation: Any, inputs: Sequence[tuple[Any, bool]]) -> jax.Array | None:
    """Return the output of a `dot_general`, or None if `vmap` should map it. An input comes with whether it varies."""
    summed, (batched, _) = equation.params["dimension_numbers"]
    fixed, output = int(inputs[0][1]), equation.outvars[0].aval
    (matrix, also_varies), (vectors, _) = inputs[fixed], inputs[1 - fixed]
    is_plain = len(summed[0]) == 1 and not batched and not also_varies and matrix.size > 0
    if not is_plain or not vectors.dtype == matrix.dtype == output.dtype != bool:
        return None
    matrix, size = jnp.moveaxis(matrix, summed[fixed][0], 0), vectors.shape[-1]
    if not on_cpu():
        return _multiply_on_accelerator(matrix, vectors, equation.params["precision"]) if vectors.ndim == 2 else None
    if math.prod(vectors.shape[:-1]) != len(matrix):
        return None
    product = _multiply_on_cpu(matrix.reshape(len(matrix), -1), vectors.reshape(-1, size))
    return product.reshape(*output.shape, size)


def _multiply_elementwise(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    vectors = lax.optimization_barrier(vectors)
    return sum_rows(matrix[..., None] * jnp.expand_dims(vectors, range(1, matrix.ndim)))


def _multiply_on_cpu(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    if matrix.size <= _MAX_FUSED_PRODUCTS and len(vectors) <= _MAX_FUSED_SUM:
        return _multiply_elementwise(matrix, vectors)
    return lax.optimization_barrier(matrix.T) @ vectors


def _multiply_on_accelerator(matrix: jax.Array, vectors: jax.Array, precision: Any) -> jax.Array:
    """A product with a short side is bound by memory, so it is fused with its neighbours. Any other is one matrix
    product with the samples as its columns, which needs no transposition.
    """
    if matrix.size == len(matrix):
        return (matrix.reshape(-1, 1) * vectors).sum(axis=0).reshape(*matrix.shape[1:], -1)
    if len(matrix) <= _MAX_FUSED_SUM:
        return _multiply_elementwise(matrix, vectors)
    return lax.dot_general(matrix, vectors, (((0,), (0,)), ((), ())), precision)
