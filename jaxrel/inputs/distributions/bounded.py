"""Uniform, triangular and histogram distributions. Each half is measured from its own bound, to stay exact there."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.engine.kernels.probabilities import Probability, TailPair
from jaxrel.inputs.distributions.arguments import MOMENTS, Arguments
from jaxrel.inputs.distributions.base import Distribution, LocationScale
from jaxrel.inputs.distributions.labels import reorder_array


class Uniform(Distribution):
    """The uniform distribution.

        F(x) = (x - low) / (high - low)
        std = (high - low) / sqrt(12)

    Give `mean` with `std` or `cov`, or `low` and `high`. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        low: The lower bound.
        high: The upper bound.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Uniform(low=2, high=8)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 5.00, std 1.73
    """

    _parameters = ("low", "high")
    _example = "low=0, high=1"
    _has_fixed_shape = True
    low: Any
    high: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        low: Any = None,
        high: Any = None,
    ) -> None:
        given = Arguments(
            self, (*MOMENTS, "low high"), mean=mean, quantile=quantile, std=std, cov=cov, low=low, high=high
        )
        if "mean" in given:
            low, high = (given["mean"] + side * math.sqrt(3) * given.std() for side in (-1, 1))
        else:
            low, high = given.bounds()
        self._store(low=low, high=high)

    def _quantile(self, p: Probability) -> jax.Array:
        distance = (self.high - self.low) * p.tail
        return jnp.where(p.lower, self.low + distance, self.high - distance)

    def _probability(self, x: jax.Array) -> Probability:
        x, width = jnp.clip(x, self.low, self.high), self.high - self.low
        return TailPair((x - self.low) / width, (self.high - x) / width)

    def _moments(self) -> tuple[Any, Any]:
        return (self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12)


class Triangular(Distribution):
    """The triangular distribution, whose density rises linearly from `low` to `mode` and falls to `high`.

        mean = (low + mode + high) / 3

    Give `low`, `mode` and `high`; or, for a symmetric one, `mean` with `std` or `cov`.
    The mode may lie at a bound. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        low: The lower bound.
        mode: The most likely value.
        high: The upper bound.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Triangular(low=0, mode=1, high=3)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 1.27, std 0.62
    """

    _parameters = ("low", "mode", "high")
    _example = "low=0, mode=1, high=3"
    _has_fixed_shape = True
    low: Any
    mode: Any
    high: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        low: Any = None,
        mode: Any = None,
        high: Any = None,
    ) -> None:
        forms = (*MOMENTS, "low mode high")
        given = Arguments(self, forms, mean=mean, quantile=quantile, std=std, cov=cov, low=low, mode=mode, high=high)
        if "mean" in given:
            low, mode, high = (given["mean"] + side * math.sqrt(6) * given.std() for side in (-1, 0, 1))
        else:
            (low, high), mode = given.bounds(), given["mode"]
            mode = given.require(mode, (low <= mode) & (mode <= high), "mode must lie between low and high")
        self._store(low=low, mode=mode, high=high)

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        moved = {name: mean + (getattr(self, name) - self.mean) * (std / self.std) for name in self._parameters}
        return self._copy_with(**moved)  # unchecked: rounding could push a mode at a bound past it

    def _quantile(self, p: Probability) -> jax.Array:
        width = self.high - self.low
        near = jnp.where(p.lower, self.mode - self.low, self.high - self.mode) / width
        before_mode = p.tail <= near
        root = jnp.sqrt(jnp.where(before_mode, p.tail * near, (1 - p.tail) * (1 - near)))
        past_mode = (near + p.tail * (1 - near)) / (1 + root)  # 1 - root, without the cancellation
        distance = width * jnp.where(before_mode, root, past_mode)
        return jnp.where(p.lower, self.low + distance, self.high - distance)

    def _probability(self, x: jax.Array) -> Probability:
        x, width = jnp.clip(x, self.low, self.high), self.high - self.low

        def within(distance: jax.Array, near: jax.Array, far: jax.Array) -> jax.Array:
            before_mode = distance < near
            beyond = distance - near
            rising = distance**2 / jnp.where(before_mode, near, 1)
            falling = near + beyond * (2 - beyond / jnp.where(far > 0, far, 1))
            return jnp.where(before_mode, rising, falling) / width

        left, right = self.mode - self.low, self.high - self.mode
        return TailPair(within(x - self.low, left, right), within(self.high - x, right, left))

    def _moments(self) -> tuple[Any, Any]:
        left, right = self.mode - self.low, self.high - self.mode
        return (self.low + self.mode + self.high) / 3, ((left**2 + left * right + right**2) / 18) ** 0.5


class Histogram(LocationScale):
    """loc + scale * (a variable that is uniform between neighbouring `_edges`, with the probabilities `_masses`)."""

    _parameters = ("loc", "scale")
    _extra_leaves = ("_edges", "_masses")
    loc: Any
    scale: Any
    _edges: Any
    _masses: Any

    def _reorder(self, orders: dict[int, list[int]]) -> Distribution:
        return self._copy_with(loc=reorder_array(self.loc, orders), scale=reorder_array(self.scale, orders), _axes=())

    def _sum_tails(self) -> tuple[jax.Array, jax.Array]:
        """The cdf at each edge, and the sf at each from the last to the first: summed from its own end, to be exact."""
        below, above = (jnp.append(0, jnp.cumsum(masses)) for masses in (self._masses, self._masses[::-1]))
        return below, above

    def _quantile(self, p: Probability) -> jax.Array:
        below, above = self._sum_tails()
        x = jnp.where(p.lower, jnp.interp(p.tail, below, self._edges), jnp.interp(p.tail, above, self._edges[::-1]))
        return self.loc + self.scale * x

    def _probability(self, x: jax.Array) -> Probability:
        (below, above), z = self._sum_tails(), (x - self.loc) / self.scale
        return TailPair(jnp.interp(z, self._edges, below), jnp.interp(-z, -self._edges[::-1], above))

    def _moments(self) -> tuple[Any, Any]:
        centres, widths = (self._edges[1:] + self._edges[:-1]) / 2, self._edges[1:] - self._edges[:-1]
        mean = (self._masses * centres).sum()
        variance = (self._masses * ((centres - mean) ** 2 + widths**2 / 12)).sum()
        return self.loc + self.scale * mean, self.scale * variance**0.5

    def __repr__(self) -> str:
        return f"from_scipy(histogram of {len(self._masses)} bins, {self._describe(('mean', 'std'))})"
