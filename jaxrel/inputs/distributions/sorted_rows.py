"""Searching and indexing sorted rows of shape (*shape, length), one row for each element of a variable."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_LONGEST_SCANNED = 24  # comparing with every entry is vectorised; a longer row is faster by halving, which gathers


def count_below(rows: jax.Array, value: jax.Array) -> jax.Array:
    """How many entries lie below `value`. The search for design points takes these comparisons for walls."""
    length = rows.shape[-1]
    count = jnp.zeros(jnp.broadcast_shapes(jnp.shape(value), rows.shape[:-1]), jnp.int32)
    if length <= _LONGEST_SCANNED:
        return sum(((value > rows[..., i]).astype(jnp.int32) for i in range(length)), count)
    while length > 1:
        half = length // 2
        count += half * (value > _gather(rows, count + half - 1)).astype(jnp.int32)
        length -= half
    return count + (value > _gather(rows, count)).astype(jnp.int32)


def pick(rows: jax.Array, index: jax.Array) -> jax.Array:
    """The entry at `index` of each row."""
    if rows.shape[-1] > _LONGEST_SCANNED:
        return lax.optimization_barrier(_gather(rows, index))  # a loop with a gather in it is not vectorised
    entry = jnp.broadcast_to(rows[..., 0], jnp.broadcast_shapes(jnp.shape(index), rows.shape[:-1]))
    for i in range(1, rows.shape[-1]):
        entry = jnp.where(index >= i, rows[..., i], entry)
    return entry


def _gather(rows: jax.Array, index: jax.Array) -> jax.Array:
    starts = rows.shape[-1] * np.arange(math.prod(rows.shape[:-1]), dtype=np.int32).reshape(rows.shape[:-1])
    return jnp.ravel(rows).at[index + starts].get(mode="promise_in_bounds", wrap_negative_indices=False)
