"""Probabilities that are held as logarithms, since a power such as F^50 leaves the range of a float."""

import math
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxrel.engine.kernels.probabilities import NormalScore, Probability

_NEGLIGIBLE = -40.0  # the log of a probability p for which -log(1 - p) is p to the last bit
_LOG_2PI = math.log(2 * math.pi)


def _get_asymptotic_threshold(like: jax.Array) -> float:
    """The u^2 beyond which a normal tail comes near underflow, and its asymptotic series is exact."""
    return -1.8 * math.log(jnp.finfo(like.dtype).tiny)


def _compute_log_correction(square: jax.Array) -> jax.Array:
    """-2 log Phi(-u) - u^2 for a large u, from u^2."""
    r = 1 / square
    return _LOG_2PI + jnp.log(square) + r * (2 - r * (5 - r * (74 / 3)))


class LogTail(Probability):
    """From the side of the median and the logarithm of the tail on that side."""

    def __init__(self, lower: jax.Array, log_tail: jax.Array) -> None:
        self.lower, self.log_tail = lower, log_tail

    @cached_property
    def tail(self) -> jax.Array:  # type: ignore[override]
        return jnp.exp(self.log_tail)

    @cached_property
    def u(self) -> jax.Array:
        total = -2 * self.log_tail
        is_far = (total > _get_asymptotic_threshold(total)) & (total < jnp.inf)
        square = total = jnp.where(is_far, total, _get_asymptotic_threshold(total))
        for _ in range(3):
            square = total - _compute_log_correction(square)
        near = lax.optimization_barrier(ndtri(lax.optimization_barrier(jnp.where(is_far, 0.5, self.tail))))
        size = jnp.where(is_far, jnp.sqrt(square), -near)
        return jnp.where(self.lower, -size, size)

    def _log(self, complement: jax.Array) -> jax.Array:
        return jnp.where(complement, jnp.log1p(-self.tail), self.log_tail)


class Hazard(LogTail):
    """From log H, where F = exp(-H) for maxima (side 1), and 1 - F = exp(-H) for minima (side -1)."""

    def __init__(self, log_hazard: jax.Array, side: int) -> None:
        self.log_hazard, self.side, self._hazard = log_hazard, side, jnp.exp(log_hazard)
        self._is_large = self._hazard > math.log(2)
        self.lower = self._is_large if side > 0 else ~self._is_large
        setattr(self, "log_cdf" if side > 0 else "log_sf", -self._hazard)

    @cached_property
    def tail(self) -> jax.Array:  # type: ignore[override]
        return jnp.where(self._is_large, jnp.exp(-self._hazard), -jnp.expm1(-self._hazard))

    @cached_property
    def log_tail(self) -> jax.Array:  # type: ignore[override]
        is_tiny = self.log_hazard < _NEGLIGIBLE
        small = jnp.where(is_tiny, self.log_hazard, jnp.log(jnp.where(is_tiny | self._is_large, 1, self.tail)))
        return jnp.where(self._is_large, -self._hazard, small)


def to_log_tail(p: Probability) -> LogTail:
    if isinstance(p, LogTail):
        return p
    if not isinstance(p, NormalScore):
        return LogTail(p.lower, jnp.log(p.tail))
    is_far = p.u**2 > _get_asymptotic_threshold(p.u)
    square = jnp.where(is_far, p.u**2, _get_asymptotic_threshold(p.u))
    return LogTail(
        p.lower,
        jnp.where(is_far, -(square + _compute_log_correction(square)) / 2, jnp.log(jnp.where(is_far, 1, p.tail))),
    )


def log_hazard(p: Probability, side: int) -> jax.Array:
    """log(-log F) for maxima (side 1), and log(-log(1 - F)) for minima (side -1)."""
    if isinstance(p, Hazard) and p.side == side:
        return p.log_hazard
    hazard = -(p.log_cdf if side > 0 else p.log_sf)
    if not isinstance(p, LogTail):
        return jnp.log(hazard)
    is_tiny = (~p.lower if side > 0 else p.lower) & (p.log_tail < _NEGLIGIBLE)
    return jnp.where(is_tiny, p.log_tail, jnp.log(jnp.where(is_tiny, 1, hazard)))
