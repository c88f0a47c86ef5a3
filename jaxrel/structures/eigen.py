"""Eigenvalues and eigenvectors of a symmetric positive semidefinite matrix.

LAPACK and cuSOLVER take one matrix at a time, which for a few modes costs more than the rest of an analysis, and a call
of LAPACK confines a job to one thread. A small matrix takes one-sided Jacobi rotations across a block of samples.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.engine.kernels.blocked import sum_rows, wrap_block_kernel

_MAX_JACOBI_SIZE = 8
_EXTRA_SWEEPS = 4  # beyond the size. Random matrices with eigenvalues over 20 decades need 1.
_RESIDUAL_TOLERANCE = 1000  # times the trace and the machine epsilon


def compute_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, the largest first, and the eigenvectors as columns. All are NaN unless `matrix` is finite."""
    if len(matrix) <= _MAX_JACOBI_SIZE:
        return _solve_by_jacobi((matrix + matrix.T) / 2)
    is_finite = jnp.isfinite(matrix).all()  # LAPACK's result for NaN is unspecified
    values, vectors = jnp.linalg.eigh(jnp.where(is_finite, matrix, jnp.diag(1 + jnp.arange(len(matrix), dtype=float))))
    return jnp.where(is_finite, values[::-1], jnp.nan), jnp.where(is_finite, vectors[:, ::-1], jnp.nan)


def _rotate_pairs(columns: Array) -> Array:
    """One round: makes column i orthogonal to column -1 - i, then rotates all but the first by one position.

    `columns` has shape (columns, 2 * size, samples): those of A V, each followed by that of V.
    """
    half, size = len(columns) // 2, columns.shape[1] // 2
    left, right = columns[:half], columns[: half - 1 : -1]
    first, second = (jnp.moveaxis(each[:, :size], 1, 0) for each in (left, right))
    difference, product = sum_rows(second**2 - first**2), 2 * sum_rows(first * second)
    denominator = jnp.abs(difference) + jnp.sqrt(difference**2 + product**2)
    tangent = jnp.where(difference < 0, -product, product) / jnp.maximum(denominator, jnp.finfo(columns.dtype).tiny)
    tangent = jnp.clip(tangent, -1, 1)  # if the squares underflow
    cos = 1 / jnp.sqrt(1 + tangent**2)
    cos, sin = (each[:, None] for each in lax.optimization_barrier((cos, cos * tangent)))
    rotated = jnp.concatenate([cos * left - sin * right, (sin * left + cos * right)[::-1]])
    return jnp.concatenate([rotated[:1], rotated[2:], rotated[1:2]])


def _solve_block(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    trace = sum_rows(jnp.stack([matrix[index, index] for index in range(size)]))
    identity = jnp.broadcast_to(np.eye(size, dtype=matrix.dtype)[..., None], matrix.shape)
    columns = jnp.pad(jnp.concatenate([matrix / trace, identity], axis=1), ((0, size % 2), (0, 0), (0, 0)))
    round_count = (size + _EXTRA_SWEEPS) * (len(columns) - 1)
    # After each sweep the columns are back in their order, so a column of padding is the last.
    columns = lax.fori_loop(0, round_count, lambda _, each: _rotate_pairs(each), columns)
    products, vectors = jnp.split(jnp.moveaxis(columns[:size], 0, 1), 2)
    values = sum_rows(products * vectors)
    residual = sum_rows(sum_rows(jnp.abs(products - values * vectors)))
    trace = jnp.where(residual <= _RESIDUAL_TOLERANCE * jnp.finfo(matrix.dtype).eps, trace, jnp.nan)

    is_earlier = np.triu(np.ones((size, size), bool), 1)[..., None]
    ranks = sum_rows(jnp.where(is_earlier, values[:, None] >= values, values[:, None] > values).astype(matrix.dtype))
    permutation = (ranks[:, None] == np.arange(size, dtype=matrix.dtype)[:, None]) + 0 * trace
    sorted_vectors = sum_rows(jnp.moveaxis(vectors, 1, 0)[:, :, None] * permutation[:, None])
    return trace * sum_rows(values[:, None] * permutation), sorted_vectors


@jax.custom_jvp
def _solve_by_jacobi(matrix: Array) -> tuple[Array, Array]:
    return wrap_block_kernel(_solve_block)(matrix)


@_solve_by_jacobi.defjvp
def _differentiate_eigenpairs(primals: Any, tangents: Any) -> Any:
    values, vectors = _solve_by_jacobi(*primals)
    projected = jnp.einsum("ki,kl,lj->ij", vectors, tangents[0], vectors, precision="highest")
    identity = np.eye(len(values), dtype=values.dtype)
    inverse_gaps = 1 / (values - values[:, None] + identity) - identity
    vector_tangents = jnp.matmul(vectors, inverse_gaps * projected, precision="highest")
    return (values, vectors), (jnp.diagonal(projected), vector_tangents)
