"""Threefry-2x32 (Salmon et al., SC 2011) as straight-line array arithmetic, so that XLA fuses it.

A draw is addressed, never advanced: (seed, stream, row, sample index) decides it. Each row (a
variable) has a key of its own, and the counter holds the sample index in 64 bits.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxrel.engine.hardware.platform import on_cpu
from jaxrel.engine.kernels.probabilities import RandomDraw

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_DRAW_SCALE = np.float32((1 - 2.0**-24) * 2.0**-64)  # just short, so that no normal draw is exactly 0


def threefry(key: Any, counter: Any) -> tuple[Any, Any]:
    """Encrypt a pair of `uint32` counter arrays under a pair of key arrays, NumPy or JAX."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def check_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be a whole number, not {seed!r}.")
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must lie between 0 and 2**64 - 1, not {seed}.")
    return int(seed)


def derive_row_keys(seed: int, rows: int, stream: int = 0) -> np.ndarray:
    """One key for each row, shape (2, rows). Different streams of a seed are independent."""
    seed_words = np.array(divmod(check_seed(seed), 2**32), dtype=np.uint32)[:, None]
    counter = np.arange(rows, dtype=np.uint32), np.full(rows, stream, dtype=np.uint32)
    return np.stack(threefry(seed_words, counter))


def _list_counters(first_pair: jax.Array, pairs: int) -> tuple[jax.Array, jax.Array]:
    """The high and low words of `pairs` consecutive counters. Counter c serves samples 2c and 2c + 1.

    `pairs` is a power of two that divides `first_pair`, so the high word is the same throughout.
    """
    return (first_pair >> 32).astype(jnp.uint32), first_pair.astype(jnp.uint32) + jnp.arange(pairs, dtype=jnp.uint32)


def generate_word_pairs(keys: jax.Array, first_pair: jax.Array, pairs: int) -> jax.Array:
    """Both output words for `pairs` consecutive counters, packed as `uint64`, shape (rows, pairs).

    XLA's fused loops have one output, so two separate arrays would each repeat all 20 rounds.
    """
    return encrypt_counters(keys, *_list_counters(first_pair, pairs))


def draw_consecutive(keys: jax.Array, first_pair: jax.Array, pairs: int) -> jax.Array:
    """The draws of 2 * `pairs` consecutive samples from sample 2 * `first_pair`, shape (rows, samples).

    On a CPU this is one loop without a 64-bit value, which would halve its vector width. LLVM unrolls the last axis,
    of length 2, and so runs the 20 rounds once for both samples.
    """
    if on_cpu():
        left, right = threefry(keys[:, :, None], _list_counters(first_pair, pairs))
        even, odd = convert_halves(left, right), convert_halves(right, left)
        draws = jnp.where(np.array([True, False]), even[..., None], odd[..., None])
    else:
        words = jax.lax.optimization_barrier(generate_word_pairs(keys, first_pair, pairs))
        draws = jnp.stack([convert_words(words, 0), convert_words(words, 1)], axis=-1)
    return jax.lax.optimization_barrier(draws).reshape(-1, 2 * pairs)


def draw_at_indices(keys: jax.Array, indices: jax.Array) -> jax.Array:
    """The draws of the samples with these numbers, shape (rows, samples)."""
    words = encrypt_counters(keys, (indices >> 33).astype(jnp.uint32), (indices >> 1).astype(jnp.uint32))
    return convert_words(words, indices & 1)


def draw_at_offsets(keys: jax.Array, first: jax.Array, offsets: jax.Array) -> jax.Array:
    """`draws_at(keys, first + offsets)` with 32-bit counters, where a power of two above `offsets` divides `first`."""
    low = (first >> 1).astype(jnp.uint32) + (offsets >> 1)
    return convert_words(encrypt_counters(keys, (first >> 33).astype(jnp.uint32), low), offsets & 1)


def draw_reference_normals(keys: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The standard normal values of `draw_at_indices` by NumPy and SciPy alone, shape (samples, rows)."""
    indices = indices.astype(np.uint64)[:, None]
    left, right = threefry(keys, ((indices >> 33).astype(np.uint32), (indices >> 1).astype(np.uint32)))
    own, other = (np.where(indices & 1, *pair).astype(np.uint64) for pair in ((right, left), (left, right)))
    tails = ((own << 32) | other | 1).view(np.int64).astype(np.float32) * _DRAW_SCALE
    return -np.sign(tails) * ndtri(abs(tails).astype(float))


def encrypt_counters(keys: jax.Array, high: jax.Array, low: jax.Array) -> jax.Array:
    """Both output words for the counters with these `high` and `low` words, packed as `uint64`, a row for each key."""
    left, right = threefry(keys[:, :, None], (high, low))
    return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)


def convert_words(words: jax.Array, parity: Any) -> jax.Array:
    """A uniform draw for the even (0) or odd (1) sample of each pair, as a signed float32 tail probability.

    Its size lies in (0, 1/2), and it is negative below the median. It is the 64-bit integer whose high
    half is the sample's own word. The other word matters only below 2^-32, where it carries the tail on
    from 6.2 standard deviations to 9.08.
    """
    shift = jnp.asarray(32 * parity, jnp.uint64)
    bits = (words << shift) | (words >> ((64 - shift) & 63)) | 1
    return jax.lax.optimization_barrier(bits.astype(jnp.int64).astype(jnp.float32) * _DRAW_SCALE)


def convert_halves(high: jax.Array, low: jax.Array) -> jax.Array:
    """`convert_words`, bit for bit, from two `uint32` arrays. AVX2 has no vector conversion of 64-bit integers.

    48 bits convert exactly, as two parts of 24, and their sum rounds once. They are the lowest 48 for a small integer.
    For any other they are the highest, with the last set: the dropped bits are never all 0, and can only break a tie.
    """
    middle, is_small = (high << 16) | (low >> 16), high + np.uint32(2**12) < np.uint32(2**13)
    upper = jnp.where(is_small, middle, high).astype(jnp.int32) >> 8
    lower = (jnp.where(is_small, low, middle).astype(jnp.int32) & 2**24 - 1) | 1
    scale = jnp.where(is_small, _DRAW_SCALE, _DRAW_SCALE * np.float32(2**16))
    return (upper.astype(jnp.float32) * 2.0**24 + lower.astype(jnp.float32)) * scale


def draw_normals(keys: jax.Array, first: jax.Array, count: int) -> jax.Array:
    """Standard normal draws in float64 for `count` samples from `first`, shape (rows, count).

    `count` is a power of two that divides `first`.
    """
    if on_cpu():
        return RandomDraw(draw_consecutive(keys, first // 2, count // 2), float).u
    words = jax.lax.optimization_barrier(generate_word_pairs(keys, first // 2, count // 2))
    halves = [RandomDraw(convert_words(words, parity), jnp.float32).u for parity in (0, 1)]
    return jax.lax.optimization_barrier(jnp.stack(halves, axis=-1).reshape(-1, count)).astype(float)
