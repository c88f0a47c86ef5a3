"""Helpers for populations held as (dimension, members), so that a CPU vectorises across the members."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.engine.hardware.platform import on_cpu
from jaxrel.engine.kernels.blocked import reduce_rows
from jaxrel.engine.kernels.threefry import threefry

_MAX_LANES = 16  # 32-bit words in a CPU's widest vector
_MAX_RANKED_BY_COUNTING = 512  # keys: up to here, comparing all pairs is faster than XLA's sort
_MAX_INLINE_COMPARISONS = 8  # on an accelerator: more save a launch, and repeat the comparisons in every thread


class Box(NamedTuple):
    low: Array  # (dimension, 1)
    high: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> "Box":
        return cls(jnp.asarray(low, float)[:, None], jnp.asarray(high, float)[:, None])

    def at(self, shares: Array | float) -> Array:
        return self.low + shares * (self.high - self.low)

    def draw_points(self, key: Array, members: int) -> Array:
        return self.at(draw_uniforms(key, 1, (len(self.low), members))[0])

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.low, self.high)

    def improvise(self, memory: Array, draws: Sequence[Array], hmcr: Any, par: Any, bandwidth: Any) -> Array:
        """Harmony search's new components, from four uniform numbers for each."""
        recall, which, adjust, amount = draws
        recalled = take_members(memory, convert_to_index(which, memory.shape[1]))
        recalled = self.clip(recalled + jnp.where(adjust < par, bandwidth * (2 * amount - 1), 0))
        return jnp.where(recall < hmcr, recalled, self.at(amount))

    def excludes(self, x: Array) -> Array:
        return (x < self.low) | (x > self.high)


def draw_uniforms(key: Array, count: int, shape: tuple[int, ...]) -> list[Array]:
    """`count` arrays of uniform numbers in (0, 1) from a JAX key, several times faster than `jax.random.uniform`."""
    pairs, size = -(-count // 2), math.prod(shape)
    padding = -(pairs * size) % _MAX_LANES if on_cpu() else 0  # or the remainder is computed in scalar code
    counters = jnp.arange(pairs * size + padding, dtype=jnp.uint32)
    words = threefry(jax.random.key_data(key), (np.uint32(0), counters[:, None] if on_cpu() else counters))
    if on_cpu():
        # A fused loop has one output. Interleaved words keep its lanes 32 bits wide, where a uint64 would halve them.
        interleaved = lax.optimization_barrier(jnp.where(jnp.arange(2) == 0, *words))
        words = interleaved[: pairs * size, 0], interleaved[: pairs * size, 1]
    elif jax.dtypes.canonicalize_dtype(float) == np.float64 and pairs > 1:
        # An accelerator keeps one pair in registers. XLA is slow to fuse more.
        packed = lax.optimization_barrier((words[0].astype(jnp.uint64) << 32) | words[1].astype(jnp.uint64))
        words = (packed >> 32, packed & 0xFFFFFFFF)
    # 23 bits, which float32 holds too, so that a key gives the same numbers in either precision.
    halves = [(((word >> 9).astype(int) + 0.5) * 2.0**-23).reshape(pairs, *shape) for word in words]
    return [halves[index % 2][index // 2].astype(float) for index in range(count)]


def materialise_on_cpu(arrays: Any) -> Any:
    """Computed in a loop of their own, which helps a CPU to vectorise. On an accelerator that would cost a launch."""
    return lax.optimization_barrier(arrays) if on_cpu() else arrays


def init_fitness(members: int) -> Array:
    """The fitness of members that have not been evaluated."""
    return jnp.full(members, jnp.inf, float)


def convert_to_index(share: Array, count: Array | int) -> Array:
    """A uniform index below `count` from a uniform number."""
    return jnp.minimum((share * count).astype(jnp.int32), count - 1)


def find_argmin(values: Array) -> Array:
    """`argmin` as two plain reductions, which XLA runs much faster on a CPU."""
    if not on_cpu() and len(values) > _MAX_INLINE_COMPARISONS:
        return lax.argmin(values, 0, jnp.int32)
    if not on_cpu():
        least = reduce_rows(jnp.minimum, values)
        return reduce_rows(
            jnp.minimum, jnp.where(values <= least, jnp.arange(len(values), dtype=jnp.int32), len(values) - 1)
        )
    values = materialise_on_cpu(values)
    positions = jnp.where(values <= values.min(), jnp.arange(len(values), dtype=jnp.int32), len(values) - 1)
    return materialise_on_cpu(positions).min()


def take_at_argmin(values: Array, *others: Array) -> list[Array]:
    """The least value, and what the other arrays hold there on their last axis. An accelerator needs one launch."""
    arrays = jnp.broadcast_arrays(jnp.arange(values.shape[-1], dtype=jnp.int32), values, *others)

    def keep_less(one: Any, other: Any) -> Any:
        is_less = (one[1] < other[1]) | ((one[1] == other[1]) & (one[0] < other[0]))
        return [lax.select(is_less, *pair) for pair in zip(one, other, strict=True)]

    last = [np.int32(values.shape[-1]), np.array(np.inf, values.dtype), *(np.zeros((), each.dtype) for each in others)]
    return lax.reduce(list(arrays), last, keep_less, (arrays[0].ndim - 1,))[1:]


def compute_ranks(keys: Array) -> Array:
    """The position of each key in a stable sort of the last axis. Integer keys must be distinct."""
    keys, size = materialise_on_cpu(keys), keys.shape[-1]
    if size > _MAX_RANKED_BY_COUNTING:
        return jnp.argsort(jnp.argsort(keys)).astype(jnp.int32)
    indices, has_ties = jnp.arange(size, dtype=jnp.int32), keys.dtype.kind != "i"
    if not on_cpu():
        other, key = keys[..., None, :], keys[..., None]
        precedes = jnp.where(indices < indices[:, None], other <= key, other < key) if has_ties else other < key
        # One window is a loop in each thread. `sum` would give each rank a whole warp.
        window = (*[1] * keys.ndim, size)
        return lax.reduce_window(precedes.astype(jnp.int32), np.int32(0), lax.add, window, window, "VALID")[..., 0]
    if has_ties:  # to integers of the same order, so that one comparison in one lane width decides each pair
        bits = keys.view(f"i{keys.dtype.itemsize}")
        keys = materialise_on_cpu(jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits))

    def count_successors(index: Array, ranks: Array) -> Array:
        other = _slice_last_axis(keys, index)
        return ranks + ((other - (index < indices.astype(keys.dtype)) if has_ties else other) < keys)

    return lax.fori_loop(0, size, count_successors, jnp.zeros_like(keys), unroll=4).astype(jnp.int32)


def _slice_last_axis(array: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, index, 1, axis=-1, allow_negative_indices=False)


def sort_indices(fitness: Array) -> Array:
    """A stable `argsort`, from the ranks."""
    indices, ranks = jnp.arange(len(fitness), dtype=jnp.int32), materialise_on_cpu(compute_ranks(fitness))
    if not on_cpu() or len(fitness) > _MAX_RANKED_BY_COUNTING:
        return indices.at[ranks].set(indices, unique_indices=True, mode="promise_in_bounds")

    def insert_index(index: Array, order: Array) -> Array:
        return jnp.where(_slice_last_axis(ranks, index) == indices, jnp.int32(index), order)

    # XLA compiles a CPU's loop of rounds into one function only if it holds no scatter.
    return lax.fori_loop(0, len(fitness), insert_index, indices, unroll=4)


def take_members(x: Array, indices: Array) -> Array:
    """Columns of x: whole ones for indices of shape (members,), one for each entry for (dimension, members)."""
    indices = materialise_on_cpu(jnp.broadcast_to(indices, (len(x), indices.shape[-1])))
    return materialise_on_cpu(jnp.take_along_axis(x, indices, 1, mode="promise_in_bounds"))


def take_best_member(x: Array, fitness: Array) -> Array:
    """The first column of least fitness, of shape (dimension, 1)."""
    return take_members(x, find_argmin(fitness)[None]) if on_cpu() else take_at_argmin(fitness, x)[1][:, None]


def keep_better(kept: Array, kept_fitness: Array, x: Array, fitness: Array) -> tuple[Array, Array]:
    """Each member's best point. One that has had no finite fitness follows its member."""
    better = (fitness < kept_fitness) | (kept_fitness == jnp.inf)
    return jnp.where(better, x, kept), jnp.where(fitness < kept_fitness, fitness, kept_fitness)
