"""The JAX functions behind a distribution's `cdf`, `sf`, `pdf`, `pmf`, `ppf`, `isf` and `sample`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine import routes
from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels import threefry
from jaxrel.engine.kernels.probabilities import NormalScore, RandomDraw, TailPair

_BLOCK = 2**17  # numbers drawn at once: more spares calls, and fewer stay in the cache
_MAX_NUMBERS = 10**9  # in one sample, which is 8 GB
_NEAR_A_BOUND = (1e-50, 1e-40)  # probabilities: as small as the tables of quantiles reach


def to_physical(distribution: Any, u: jax.Array) -> jax.Array:
    return distribution._quantile(NormalScore(u))


def to_standard(distribution: Any, x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(x), jnp.nan, distribution._probability(x).u)


def probability(distribution: Any, x: jax.Array, above: bool) -> jax.Array:
    p = distribution._probability(x)
    return jnp.where(jnp.isnan(x), jnp.nan, p.sf if above else p.cdf)


def quantile(distribution: Any, q: jax.Array, above: bool) -> jax.Array:
    x = distribution._quantile(TailPair(1 - q, q) if above else TailPair(q, 1 - q))
    return jnp.where((q >= 0) & (q <= 1), x, jnp.nan)


def density(distribution: Any, x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(x), jnp.nan, distribution._density(x))


def get_previous_float(x: jax.Array) -> jax.Array:
    """Where the distribution function gives P(X < x). `nextafter(0)` is subnormal, which XLA flushes to zero."""
    limits = jnp.finfo(jnp.result_type(x))
    return x * (1 - limits.eps * jnp.sign(x)) - limits.tiny


def mass(distribution: Any, x: jax.Array) -> jax.Array:
    here, before = distribution._probability(x), distribution._probability(get_previous_float(x))
    is_listed = sum(each._has_atom_at(x) for each in distribution._discrete_parts) > 0
    rise = jnp.where(before.lower, here.cdf - before.cdf, before.sf - here.sf)
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(is_listed, rise, 0))


def compute_central_score(distribution: Any, x: jax.Array) -> jax.Array:
    """A u that maps to x. A single value has a range of them, and gets the finite one that halves its probability."""
    here = distribution._probability(x)
    if not distribution._discrete_parts:
        return here.u
    before = distribution._probability(get_previous_float(x))
    return jnp.where(jnp.isnan(x), jnp.nan, TailPair((before.cdf + here.cdf) / 2, (before.sf + here.sf) / 2).u)


def fill_limits_at_bounds(distribution: Any, x: np.ndarray, values: Any) -> Any:
    """The densities, with the limit from inside wherever x lies on a bound, where there is no derivative."""
    if np.all(values > 0):
        return values
    for side, quantile_of in ((1, distribution.ppf), (-1, distribution.isf)):
        bound = quantile_of(0.0)
        if np.any(on_bound := (x == bound) & np.isfinite(x)):
            with np.errstate(all="ignore"):
                least = np.maximum(np.spacing(abs(bound)), 1e-300)
                steps = (
                    np.maximum(abs(quantile_of(q) - bound), n * least)
                    for q, n in zip(_NEAR_A_BOUND, (4, 4096), strict=True)
                )
                near, far = (routes.evaluate(density, distribution, bound + side * step) for step in steps)
            limit = np.where(np.isclose(near, far, rtol=1e-3, atol=0), near, np.where(near > far, np.inf, 0.0))
            values = np.where(on_bound, limit, values)[()]
    return values


def sample(distribution: Any, n: int, seed: int) -> Any:
    """Block by block, from the generator that the sampling methods use."""
    size = math.prod(distribution._shape)
    if n * size > _MAX_NUMBERS:
        raise ValueError(f"A sample can hold {_MAX_NUMBERS:,} numbers, not {n * size:,}. Draw several, by seed.")
    keys = threefry.derive_row_keys(seed, size)
    pairs = 2 ** max(min(n - 1, _BLOCK // size), 1).bit_length() // 2
    blocks = [
        routes.evaluate(_block, distribution, keys, np.uint64(first), pairs=pairs)
        for first in range(0, (n + 1) // 2, pairs)
    ]
    return get_namespace(distribution).concatenate(blocks)[:n]


def _block(distribution: Any, keys: jax.Array, first_pair: jax.Array, pairs: int) -> jax.Array:
    words = jax.lax.optimization_barrier(threefry.generate_word_pairs(keys, first_pair, pairs))
    draws = jnp.stack([threefry.convert_words(words, parity).T for parity in (0, 1)], axis=1)
    draws = jax.lax.optimization_barrier(draws.reshape(2 * pairs, *distribution._shape))
    return distribution._quantile(RandomDraw(draws, float))
