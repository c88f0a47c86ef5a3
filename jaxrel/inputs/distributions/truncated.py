"""Bounds on any distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine import routes
from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.probabilities import NormalScore, Probability, TailPair
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import Derived, Distribution
from jaxrel.inputs.distributions.labels import align_arguments
from jaxrel.inputs.distributions.log_probabilities import LogTail, to_log_tail
from jaxrel.inputs.distributions.queries import get_previous_float
from jaxrel.inputs.distributions.table import log_normal_density

_PAST_A_STEP = 1e-11  # in u, beyond the slack that a step has


class _Bound(NamedTuple):
    x: jax.Array
    cdf: jax.Array
    sf: jax.Array
    density: jax.Array
    # Within this much probability of the bound a straight line beats a difference of probabilities.
    linear_reach: jax.Array


class Truncated(Derived):
    """`distribution`, given that it lies between `low` and `high`. Either bound may be left out.

    The arguments of `distribution` describe it before truncation; `mean` and `std` describe the result.

        F(x) = (G(x) - G(low)) / (G(high) - G(low)),  where G is that of `distribution`

    Args:
        distribution: Any jaxrel distribution.
        low: The lower bound, or None.
        high: The upper bound, or None.

    Raises:
        ValueError: If the distribution has no probability between the bounds.

    Example:
        >>> import jaxrel as rel
        >>> print(f"{rel.Truncated(rel.Normal(mean=0, std=1), low=0).mean:.3f}")
        0.798
    """

    _parameters = ("low", "high")
    low: Any
    high: Any

    def __init__(self, distribution: Distribution, *, low: Any = None, high: Any = None) -> None:
        self._check_inner(distribution)
        if low is None and high is None:
            raise TypeError("Truncated needs low, high or both.")
        bounds, axes = align_arguments("Truncated", {"low": low, "high": high}, distribution._axes)
        self._store_axes(axes)
        low, high = bounds.values()
        low = check_number("Truncated: low", -np.inf if low is None else low, infinite=True)
        high = check_number("Truncated: high", np.inf if high is None else high, infinite=True)
        self._store(distribution=distribution, low=low, high=high)
        if not is_traced(self):
            if not np.all(low < high):
                raise ValueError(f"{self!r}: low must be below high.")
            if not np.all(routes.evaluate(_compute_enclosed_probability, self) > 1e-35):
                raise ValueError(f"{self!r}: the distribution has no probability between these bounds (under 1e-35).")

    @property
    def _log_exact_tails(self) -> tuple[float, float]:
        below, above = self.distribution._log_exact_tails
        is_open = [not is_traced(bound) and np.isinf(bound).any() for bound in (self.low, self.high)]
        return below if is_open[0] else -np.inf, above if is_open[1] else -np.inf

    def _bound(self, x: jax.Array) -> _Bound:
        outside = self.distribution._probability(x).u
        cuts = jnp.abs(outside) < 37  # false where the bound lies past the distribution's own
        x = jnp.where(cuts, x, self.distribution._quantile(NormalScore(jnp.zeros_like(outside))))
        u, slope = jax.jvp(lambda x: self.distribution._probability(x).u, (x,), (jnp.ones_like(x),))
        p = NormalScore(u)
        is_smooth = cuts & (not self._has_steps)
        return _Bound(
            x,
            jnp.where(cuts, p.cdf, outside > 0),
            jnp.where(cuts, p.sf, outside < 0),
            jnp.exp(log_normal_density(u)) * slope,
            jnp.where(is_smooth, jnp.sqrt(jnp.finfo(u.dtype).eps) * p.tail, -1),
        )

    def _bounds(self) -> tuple[_Bound, _Bound, jax.Array]:
        low, high = self._bound(get_previous_float(self.low) if self._has_steps else self.low), self._bound(self.high)
        mass = jnp.where(low.cdf < 0.5, high.cdf - low.cdf, low.sf - high.sf)
        # Without the barrier XLA repeats this work for every sample.
        return jax.lax.optimization_barrier((low, high, jnp.where(mass > 0, mass, jnp.nan)))

    def _quantile(self, p: Probability) -> jax.Array:
        low, high, mass = self._bounds()
        below, above = mass * p.cdf, mass * p.sf
        inner: Probability = TailPair(low.cdf + below, high.sf + above)
        if isinstance(p, LogTail):  # on an open side it may lie below the smallest float
            is_far = _is_far(inner, low, high)
            inner = LogTail(inner.lower, jnp.where(is_far, p.log_tail + jnp.log(mass), _log_unless(is_far, inner.tail)))
        x = self.distribution._quantile(inner)
        if self._has_steps:  # rounding must not reach the value before the bound, nor the bound if it is no value
            past = max(_PAST_A_STEP, 16 * float(jnp.finfo(x.dtype).eps))
            first, last = (
                self.distribution._quantile(NormalScore(TailPair(each.cdf, each.sf).u + inwards))
                for each, inwards in ((low, past), (high, -past))
            )
            return jnp.where(x < self.low, first, jnp.where(x > self.high, last, x))
        x = jnp.where(below < low.linear_reach, low.x + below / low.density, x)
        x = jnp.where(above < high.linear_reach, high.x - above / high.density, x)
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def _probability(self, x: jax.Array) -> Probability:
        low, high, mass = self._bounds()
        least = get_previous_float(self.low) if self._has_steps else self.low
        x = jnp.where(x < least, least, jnp.where(x > self.high, self.high, x))
        p = self.distribution._probability(x)
        below = jnp.where(low.cdf < 0.5, p.cdf - low.cdf, low.sf - p.sf)
        above = jnp.where(high.sf < 0.5, p.sf - high.sf, high.cdf - p.cdf)
        below = jnp.where(below < low.linear_reach, (x - low.x) * low.density, below)
        above = jnp.where(above < high.linear_reach, (high.x - x) * high.density, above)
        own = TailPair(jnp.maximum(below, 0) / mass, jnp.maximum(above, 0) / mass)
        is_far = _is_far(p, low, high)
        return LogTail(
            own.lower, jnp.where(is_far, to_log_tail(p).log_tail - jnp.log(mass), _log_unless(is_far, own.tail))
        )


def _is_far(inner: Probability, low: _Bound, high: _Bound) -> jax.Array:
    """Whether this lies near underflow, in a tail that is not cut off."""
    return (jnp.where(inner.lower, low.cdf, high.sf) == 0) & (inner.tail < 1e3 * jnp.finfo(inner.tail.dtype).tiny)


def _log_unless(is_far: jax.Array, tail: jax.Array) -> jax.Array:
    return jnp.log(jnp.where(is_far, 1, tail))


def _compute_enclosed_probability(truncated: Truncated) -> jax.Array:
    return truncated._bounds()[2]
