"""A probability: one point of (0, 1), offered in whichever form keeps its tail exact.

A distribution writes its quantile once, in terms of `u`, `cdf`, `sf`, `log_cdf` or `log_sf`. It
may come from a standard normal value, from random bits or from a pair of probabilities. Only the forms
that are used get computed, so sampling an exponential never passes through the normal quantile.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, ndtri

from jaxrel.engine.continuity import CONTINUOUS, mark_methods
from jaxrel.engine.kernels.fastmath import combine_log_parts, evaluate_polynomial, split_exponent

# |u| = (1 - 2p) P(w) / Q(w) with w = -log(4p(1 - p)) in [0, 43.1]: the change of variable is that of
# Giles (2010), the coefficients a minimax fit with relative error 3.0e-7.
_NUMERATOR = (
    1.253314513, 0.4717919942, 0.09816051336, 0.01370617528, 0.001272371012, 4.832463265e-05, 1.257964319e-07,
)  # fmt: skip
_DENOMINATOR = (1.0, 0.114642887, 0.03525192798, 0.002877397872, 0.000231408218, 2.720437211e-06)


class Probability:
    """`lower` is true below the median; `tail` is the probability beyond the point on that side."""

    lower: jax.Array
    tail: jax.Array

    def __init_subclass__(cls) -> None:
        mark_methods(cls, CONTINUOUS, list(vars(cls)))

    @cached_property
    def u(self) -> jax.Array:
        quantile = lax.optimization_barrier(ndtri(lax.optimization_barrier(self.tail)))  # a loop of its own
        return jnp.where(self.lower, quantile, -quantile)

    @cached_property
    def cdf(self) -> jax.Array:
        return jnp.where(self.lower, self.tail, 1 - self.tail)

    @cached_property
    def sf(self) -> jax.Array:
        return jnp.where(self.lower, 1 - self.tail, self.tail)

    @cached_property
    def log_cdf(self) -> jax.Array:
        return self._log(~self.lower)

    @cached_property
    def log_sf(self) -> jax.Array:
        return self._log(self.lower)

    def _log(self, complement: jax.Array) -> jax.Array:
        """log(1 - tail) where `complement` holds, log(tail) elsewhere."""
        return jnp.where(complement, jnp.log1p(-self.tail), jnp.log(jnp.where(complement, 1, self.tail)))


class NormalScore(Probability):
    """The probability of a standard normal value."""

    def __init__(self, u: jax.Array) -> None:
        self.u = u
        self.lower = u < 0

    @cached_property
    def tail(self) -> jax.Array:  # type: ignore[override]
        return 0.5 * erfc(jnp.where(self.lower, -self.u, self.u) * math.sqrt(0.5))


class TailPair(Probability):
    """From lower and upper probabilities, of which only the smaller need be exact."""

    def __init__(self, cdf: jax.Array, sf: jax.Array) -> None:
        self.lower = cdf < sf
        self.tail = jnp.where(self.lower, cdf, sf)


class RandomDraw(Probability):
    """The probability of a draw from `threefry.convert_words`, computed in float32 and then widened.

    Each barrier ends a fused loop. A loop that holds 64-bit numbers runs its 32-bit ones at half width.
    """

    def __init__(self, draw: jax.Array, dtype: Any) -> None:
        self._dtype, self._tail = dtype, jnp.abs(draw)
        self.lower = draw < 0
        self.tail = self._tail.astype(dtype)

    @cached_property
    def u(self) -> jax.Array:
        centre = 1 - 2 * self._tail
        w = -combine_log_parts(*split_exponent(self._tail * (4 - 4 * self._tail)))
        u = (
            jnp.where(self.lower, -centre, centre)
            * evaluate_polynomial(w, _NUMERATOR)
            / evaluate_polynomial(w, _DENOMINATOR)
        )
        return lax.optimization_barrier(u).astype(self._dtype)

    def _log(self, complement: jax.Array) -> jax.Array:
        exponent, m = split_exponent(jnp.where(complement, 1 - self._tail, self._tail))
        m = jnp.where(complement & (exponent == 0), -self._tail, m)  # undo the rounding of 1 - tail
        return lax.optimization_barrier(combine_log_parts(exponent, m)).astype(self._dtype)


class Draws(NamedTuple):
    """Draws with all their float32 forms, as compiled code gives them, so that NumPy need not round them otherwise."""

    draw: Any
    u: Any
    log_cdf: Any
    log_sf: Any


def wrap_draws(draws: Any, dtype: Any) -> Probability:
    """Of an array of draws, or of `Draws`."""
    if not isinstance(draws, Draws):
        return RandomDraw(draws, dtype)
    probability = RandomDraw(draws.draw, dtype)
    probability.u, probability.log_cdf, probability.log_sf = (form.astype(dtype) for form in draws[1:])
    return probability
