"""The continuous share of a `Mixture`. Nothing here compares in order to jump, so FORM does not read this file."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri

from jaxrel.engine import routes
from jaxrel.engine.continuity import mark_continuous
from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.probabilities import NormalScore, Probability, TailPair
from jaxrel.inputs.distributions.base import Distribution
from jaxrel.inputs.distributions.labels import reorder_array
from jaxrel.inputs.distributions.sorted_rows import count_below, pick
from jaxrel.inputs.distributions.table import REACH, log_normal_density

# Each part's quantiles at these u are knots of the table. Its error falls with the fourth power of their spacing.
_KNOTS = np.unique(np.concatenate([np.arange(-10 * 96, 10 * 96) / 96, np.arange(-REACH * 16, REACH * 16 + 1) / 16]))
_MAX_TABLES = 512  # parts times elements, at 50 kB each; beyond this every quantile is solved for
_BISECTIONS = 64


class Blend(Distribution):
    """F = sum(weights[k] F_k) for continuous parts.

    Its quantile has no closed form. With plain numbers it is a cubic table on knots that follow every part, however
    rare or narrow. With traced ones it is found by bisection. Derivatives come from F in either case.
    """

    _extra_leaves = ("parts", "weights", "_table")
    _example = None
    parts: tuple[Distribution, ...]
    weights: Any  # (*shape, parts)
    _table: Any  # u, x and dx/du at the knots, each (*shape, knots); or None

    def __init__(self, parts: tuple[Distribution, ...], weights: Any) -> None:
        self._store(parts=parts, weights=weights, _table=None)
        if not is_traced(self) and math.prod(weights.shape) <= _MAX_TABLES:
            self._store(_table=self._tabulate())

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    def _tabulate(self) -> tuple[np.ndarray, ...]:
        knots = _KNOTS.reshape(-1, *[1] * len(self._shape)) + np.zeros(self._shape)
        x = np.sort(np.concatenate([part.to_physical(knots) for part in self.parts]), axis=0)
        x = np.clip(x, -1e300, 1e300)
        # Part by part, so that those of one family share a small program. One for all compiles for seconds.
        cdf, sf, density = sums = np.zeros((3, *x.shape))
        for k, part in enumerate(self.parts):
            sums += self.weights[..., k] * routes.evaluate(_compute_tails_and_density, part, x)
        with np.errstate(all="ignore"):
            u = np.where(cdf < sf, ndtri(cdf), -ndtri(sf))
            slopes = np.where(density > 0, np.exp(log_normal_density(u)) / density, np.inf)
        u = np.maximum.accumulate(np.clip(u, -40, 40), axis=0)
        return tuple(np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in (u, x, slopes))

    def _quantile(self, p: Probability) -> jax.Array:
        return _solve(self, p.u)

    def _probability(self, x: jax.Array) -> Probability:
        each = [(self.weights[..., k], part._probability(x)) for k, part in enumerate(self.parts)]
        return TailPair(sum(w * p.cdf for w, p in each), sum(w * p.sf for w, p in each))  # type: ignore[arg-type]

    def _moments(self) -> tuple[Any, Any]:
        return pool_moments([(self.weights[..., k], *part._moments()) for k, part in enumerate(self.parts)])

    def _reorder(self, orders: dict[int, list[int]]) -> Distribution:
        return Blend(tuple(part._reorder(orders) for part in self.parts), reorder_array(self.weights, orders, 1))


def pool_moments(parts: list[tuple[Any, Any, Any]]) -> tuple[Any, Any]:
    """From the weight, the mean and the standard deviation of each part."""
    mean = sum(weight * own for weight, own, _ in parts)
    std = sum(weight * (spread**2 + (own - mean) ** 2) for weight, own, spread in parts) ** 0.5
    return mean, std if is_traced(std) else np.where(np.isinf(mean), np.inf, std)


@mark_continuous
def compute_clipped_quantile(blend: Distribution, p: Probability, low: jax.Array, high: jax.Array) -> jax.Array:
    """The quantile, with u kept between two steps."""
    return blend._quantile(NormalScore(jnp.where(p.u < low, low, jnp.where(p.u > high, high, p.u))))


def rescale_to_continuous(
    p: Probability, under: jax.Array, over: jax.Array, share: jax.Array
) -> tuple[Probability, Any, Any]:
    """p within the continuous `share`, once the single values `under` and `over` it are taken out.

    Also whether p falls short of that share, or beyond it, as rounding can make it do.
    """
    cdf = jnp.where(p.lower, p.tail - under, (over + share) - p.tail)
    sf = jnp.where(p.lower, (under + share) - p.tail, p.tail - over)
    is_short, is_past = (cdf <= 0) & (under > 0), (sf <= 0) & (over > 0)
    is_out = is_short | is_past | (share == 0)  # then the quantile is not used, but its derivative must be finite
    share = jnp.where(is_out, 1, share)
    return TailPair(jnp.where(is_out, 0.5, cdf / share), jnp.where(is_out, 0.5, sf / share)), is_short, is_past


def clip_to_atoms(x: jax.Array, low: jax.Array, high: jax.Array, is_short: Any, is_past: Any) -> jax.Array:
    return jnp.where(is_short | (x < low), low, jnp.where(is_past | (x > high), high, x))


def _compute_tails_and_density(part: Distribution, x: jax.Array) -> jax.Array:
    p = part._probability(x)
    return jnp.stack([p.cdf, p.sf, jnp.where(p.tail > 0, part._density(x), 0)])


def _compute_score_and_slope(blend: Blend, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """u and du/dx. A part that x lies outside of adds nothing, whatever its formula gives there."""
    u = blend._probability(x).u
    density = jnp.zeros_like(u)
    for k, part in enumerate(blend.parts):
        own, rate = jax.jvp(lambda x, part=part: part._probability(x).u, (x,), (jnp.ones_like(x),))
        density += jnp.where(jnp.isfinite(own), blend.weights[..., k] * jnp.exp((u * u - own * own) / 2) * rate, 0)
    return u, density


@jax.custom_jvp
def _solve(blend: Blend, u: jax.Array) -> jax.Array:
    u = jnp.broadcast_to(u, jnp.broadcast_shapes(jnp.shape(u), blend._shape))
    return jnp.where(jnp.isnan(u), jnp.nan, _bisect(blend, u) if blend._table is None else _look_up(blend._table, u))


@_solve.defjvp
def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (blend, u), (moved, du) = primals, tangents
    x = _solve(blend, u)
    here, rate = _compute_score_and_slope(blend, x)
    shift = 0.0  # of F at x, over the normal density
    for k, (part, change) in enumerate(zip(blend.parts, moved.parts, strict=True)):
        own = part._probability(x)
        is_inside = jnp.isfinite(own.u)
        inside = jnp.where(is_inside, x, lax.stop_gradient(part._quantile(NormalScore(jnp.zeros_like(x)))))
        score, d_score = jax.jvp(lambda part, inside=inside: part._probability(inside).u, (part,), (change,))
        shift += jnp.where(is_inside, blend.weights[..., k] * jnp.exp((here * here - score * score) / 2), 0) * d_score
        tail = jnp.where(here < 0, own.cdf, -own.sf)
        shift += moved.weights[..., k] * (tail * jnp.exp(here * here / 2) * math.sqrt(2 * math.pi))
    is_steady = (rate > 0) & jnp.isfinite(here)
    return x, jnp.where(is_steady, (du - shift) / jnp.where(is_steady, rate, 1), 0)


def _look_up(table: tuple[jax.Array, ...], u: jax.Array) -> jax.Array:
    cell = lax.optimization_barrier(count_below(table[0][..., 1:-1], u))
    (u0, u1), (x0, x1), slopes = ((pick(row, cell), pick(row[..., 1:], cell)) for row in table)
    width, rise = jnp.where(u1 > u0, u1 - u0, 1), x1 - x0
    t = jnp.clip((u - u0) / width, 0, 1)
    d0, d1 = (jnp.minimum(slope * width, 3 * rise) for slope in slopes)  # steeper ends would make the cubic turn back
    return x0 + t * (d0 + t * ((3 * rise - 2 * d0 - d1) + t * (d0 + d1 - 2 * rise)))


def _bisect(blend: Blend, u: jax.Array) -> jax.Array:
    """The quantile lies between the least and the greatest of the parts' own."""
    own = [part._quantile(NormalScore(u)) + 0 * blend.weights[..., 0] for part in blend.parts]
    target = NormalScore(u)
    cdf, sf = target.cdf, target.sf

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        p = blend._probability(middle)
        is_low = jnp.where(u < 0, p.cdf < cdf, p.sf > sf)
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    bracket = functools.reduce(jnp.minimum, own), functools.reduce(jnp.maximum, own)
    return jnp.where(jnp.isinf(u), jnp.where(u < 0, *bracket), lax.fori_loop(0, _BISECTIONS, halve, bracket)[1])
