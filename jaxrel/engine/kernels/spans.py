"""An accelerator's kernels. Drawing, the map and g are one stage, and a call returns before its result is ready."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware import platform
from jaxrel.engine.hardware.precision import cast
from jaxrel.engine.kernels.threefry import convert_words, draw_at_indices, draw_at_offsets, encrypt_counters
from jaxrel.engine.kernels.unrolled import Elements, is_worth_unrolling
from jaxrel.engine.kernels.vectorize import map_samples

if TYPE_CHECKING:
    from jaxrel.engine.evaluation import Model

MAX_EDGES = 64  # in one call: enough for every stop of a history in the longest span
_TILE = 4096  # samples that are counted together: more leave fewer sums to add, and more samples at each edge
_FAILED, _UNDEFINED, _EXTREME = _OUTCOMES = np.array([1, 2, 4], np.uint8)


def _map_numbers(function: Any, model: "Model", numbers: jax.Array, dtype: str, is_unrolled: bool = False) -> Any:
    """`function(model, number)` for each of `numbers`."""
    block = Elements([numbers], (), len(numbers)) if is_unrolled else numbers
    # Without the barrier, every thread would convert the model's numbers again.
    return map_samples(function, lax.optimization_barrier(cast(model, dtype)), block)


def _classify(g: jax.Array, level: jax.Array) -> jax.Array:
    limit, zero = level.astype(g.dtype), np.uint8(0)
    outcomes = jnp.where(g <= limit, _FAILED, jnp.where(g > limit, zero, _UNDEFINED))
    return outcomes | jnp.where((g == 0) | (jnp.abs(g) == jnp.inf), _EXTREME, zero)


def _classify_span(
    model: "Model", keys: jax.Array, first: jax.Array, level: jax.Array, span: int, dtype: str, is_unrolled: bool
) -> jax.Array:
    """One byte for each sample, which is all that an unrolled model leaves in memory."""
    if not is_worth_unrolling(model.cost):  # a pair would double a large g's code, and save a small share of its work

        def compute_g(model: "Model", offset: jax.Array) -> jax.Array:
            return model.evaluate_draws(draw_at_offsets(keys, first, offset[None])[:, 0], dtype)

        return _classify(_map_numbers(compute_g, model, jnp.arange(span, dtype=jnp.uint32), dtype), level)
    high, low = lax.optimization_barrier(((first >> 33).astype(jnp.uint32), (first >> 1).astype(jnp.uint32)))

    def compute_pair(model: "Model", counter: jax.Array) -> list[jax.Array]:
        words = encrypt_counters(keys, high, counter[None])[:, 0]
        return [model.evaluate_draws(convert_words(words, parity), dtype) for parity in (0, 1)]

    pair = _map_numbers(compute_pair, model, low + jnp.arange(span // 2, dtype=jnp.uint32), dtype, is_unrolled)
    even, odd = (_classify(g, level).astype(jnp.uint16) for g in pair)
    return lax.bitcast_convert_type(lax.optimization_barrier(even | (odd << 8)), jnp.uint8).ravel()


@platform.kernel("span", "dtype", "is_unrolled", waits=False)
def count_outcomes(
    model: "Model", keys: jax.Array, edges: jax.Array, level: jax.Array, *, span: int, dtype: str, is_unrolled: bool
) -> jax.Array:
    """Failed, undefined and extreme samples between each two `edges`, which lie within one span.

    Failure is g <= `level`, which is 0 except when kernel validation reads g through the counts.
    """
    first = edges[0] // span * span
    outcomes = lax.optimization_barrier(_classify_span(model, keys, first, level, span, dtype, is_unrolled))
    return jnp.diff(_count_before(outcomes, edges - first)).T


def _count_before(outcomes: jax.Array, edges: jax.Array) -> jax.Array:
    """Shape (3, edges): from the sums of the whole tiles before an edge, and the samples of the tile that it cuts."""
    tiles = outcomes.reshape(-1, min(_TILE, len(outcomes)))
    whole, rest = jnp.divmod(edges.astype(jnp.int32)[:, None], tiles.shape[1])
    cut = jnp.where(jnp.arange(tiles.shape[1]) < rest, tiles.at[whole[:, 0]].get(mode="clip"), 0)
    in_tiles, in_cut = (jnp.stack([jnp.sum(part & each != 0, axis=1, dtype=jnp.int32) for each in _OUTCOMES])
                        for part in (tiles, cut))  # fmt: skip
    return in_cut + jnp.sum(jnp.where(jnp.arange(len(tiles)) < whole, in_tiles[:, None], 0), axis=2, dtype=jnp.int32)


@platform.kernel("span", "dtype", waits=False)
def evaluate_span(model: "Model", keys: jax.Array, first: jax.Array, *, span: int, dtype: str) -> jax.Array:
    """g of the samples from `first`."""
    return _compute_values(model, keys, first + jnp.arange(span), dtype)


@platform.kernel("dtype", waits=False)
def evaluate_indices(model: "Model", keys: jax.Array, indices: jax.Array, *, dtype: str) -> jax.Array:
    """g of one block of samples, by their numbers."""
    return _compute_values(model, keys, indices, dtype)


def _compute_values(model: "Model", keys: jax.Array, indices: jax.Array, dtype: str) -> jax.Array:
    def compute_g(model: "Model", index: jax.Array) -> jax.Array:
        return model.evaluate_draws(draw_at_indices(keys, index[None])[:, 0], dtype)

    return _map_numbers(compute_g, model, indices, dtype)


@platform.kernel(waits=False)
def evaluate_rows(model: "Model", points: jax.Array) -> jax.Array:
    """g at each row of `points`."""
    return map_samples(type(model).g, model, points.T)
