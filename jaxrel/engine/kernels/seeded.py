"""A CPU's kernels that draw a seed's numbered samples and evaluate them. `spans` has an accelerator's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware import platform
from jaxrel.engine.hardware.precision import cast
from jaxrel.engine.kernels.probabilities import Draws, RandomDraw
from jaxrel.engine.kernels.threefry import draw_at_indices, draw_consecutive
from jaxrel.engine.kernels.vectorize import map_samples

if TYPE_CHECKING:
    from jaxrel.engine.evaluation import Model

# Each lane of a block keeps its three tallies in one uint32, which avoids a reduction per block.
_TALLY_BITS = 10
_FAILED, _UNDEFINED, _EXTREME = (np.uint32(1 << field * _TALLY_BITS) for field in range(3))
MAX_BLOCKS_PER_CALL = 2**_TALLY_BITS - 4
_TILES, _TILE = 64, 512  # in a call of the generator alone: more spread its overhead, and waste more on a small batch


def _evaluate_draws(model: "Model", block: jax.Array, dtype: str) -> jax.Array:
    return map_samples(lambda model, sample: model.evaluate_draws(sample, dtype), model, block)


@platform.kernel("dtype")
def evaluate_indices(model: "Model", keys: jax.Array, indices: jax.Array, blocks: jax.Array, dtype: str) -> jax.Array:
    model = cast(model, dtype)

    def fill_block(row: jax.Array, values: jax.Array) -> jax.Array:
        return values.at[row].set(_evaluate_draws(model, draw_at_indices(keys, indices[row]), dtype))

    return lax.fori_loop(0, blocks, fill_block, jnp.zeros(indices.shape, dtype))


@platform.kernel("block", "span", "dtype")
def evaluate_range(model: "Model", keys: jax.Array, bounds: jax.Array, block: int, span: int, dtype: str) -> jax.Array:
    """g of up to `span` samples from `bounds[0]`, which is a multiple of `block`."""
    model, blocks = cast(model, dtype), -(-(bounds[1] - bounds[0]) // block)

    def fill_block(row: jax.Array, values: jax.Array) -> jax.Array:
        draws = draw_consecutive(keys, (bounds[0] + row * block) // 2, block // 2)
        g = lax.optimization_barrier(_evaluate_draws(model, draws, dtype))
        return lax.dynamic_update_index_in_dim(values, g, row, 0)

    return lax.fori_loop(0, blocks, fill_block, jnp.zeros((span // block, block), dtype)).ravel()


@platform.kernel("block", "dtype")
def count_outcomes(
    model: "Model", keys: jax.Array, bounds: jax.Array, level: jax.Array, block: int, dtype: str
) -> jax.Array:
    """Failed, undefined and extreme samples among those numbered from `bounds[0]` up to `bounds[1]`.

    Failure is g <= `level`, which is 0 except when kernel validation reads g through the counts.
    """
    model, level = cast((model, level), dtype)
    start, stop = bounds
    position, zero = jnp.arange(block, dtype=jnp.int32), np.uint32(0)

    def add_block(index: jax.Array, lanes: jax.Array) -> jax.Array:
        g = _evaluate_draws(model, draw_consecutive(keys, index * (block // 2), block // 2), dtype)
        code = jnp.where(g <= level, _FAILED, jnp.where(g > level, zero, _UNDEFINED))
        code |= jnp.where((g == 0) | (jnp.abs(g) == jnp.inf), _EXTREME, zero)
        low, high = jnp.clip(bounds - block * index, 0, block).astype(jnp.int32)
        return lanes + jnp.where((position < low) | (position >= high), zero, code)

    lanes = lax.fori_loop(start // block, -(-stop // block), add_block, jnp.zeros(block, "uint32"))
    shifts = _TALLY_BITS * jnp.arange(3, dtype=jnp.uint32)[:, None]
    return jnp.sum((lanes >> shifts) & (2**_TALLY_BITS - 1), axis=1, dtype=jnp.int64)


@platform.kernel(waits=False)
def _draw_tiles(keys: jax.Array, first_pairs: jax.Array) -> Draws:
    """Runs of draws, each of its own row and start. One shape serves every problem, so it compiles once."""
    draw = draw_consecutive(keys, first_pairs[:, None], _TILE // 2)
    probability = RandomDraw(draw, jnp.float32)
    return Draws(draw, probability.u, probability.log_cdf, probability.log_sf)


def draw_range_on_host(
    keys: np.ndarray, start: int, stop: int, forms: Sequence[str] = Draws._fields
) -> list[np.ndarray]:
    """These forms of the draws from `start` up to `stop`, each of shape (rows, samples)."""
    starts, rows = np.arange(start // _TILE, -(-stop // _TILE)) * (_TILE // 2), keys.shape[1]
    tiles = np.arange(rows * len(starts) + -(rows * len(starts)) % _TILES).reshape(-1, _TILES)
    calls = [_draw_tiles(keys[:, each // len(starts) % rows], starts[each % len(starts)]) for each in tiles]
    joined = (np.concatenate([getattr(call, form) for call in calls])[: rows * len(starts)] for form in forms)
    return [each.reshape(rows, -1)[:, start % _TILE :][:, : stop - start] for each in joined]


def draw_indices_on_host(keys: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    """`draw_range_on_host` for any samples."""
    runs = np.split(order := np.sort(indices), np.flatnonzero(np.diff(order) > _TILE) + 1)
    pieces = [[form[:, run - run[0]] for form in draw_range_on_host(keys, run[0], run[-1] + 1)] for run in runs]
    return [np.concatenate(forms, axis=1)[:, np.searchsorted(order, indices)] for forms in zip(*pieces, strict=True)]
