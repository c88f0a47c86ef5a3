"""The mean at which a family, with a given scatter, has a given quantile."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.inputs.distributions import links

# Trial means, as log distances from the bound relative to the quantile's. More tell close roots apart, and cost time.
_TRIALS = np.linspace(-9, 9, 145)
_BISECTIONS = 50


def solve_mean(family: Any, given: Any) -> Any:
    """From the `Arguments` p and value, std or cov, and those that the family holds besides."""
    p, value = given.level(), given["value"]
    held = {name: given[name] for name in ("low", "high", "shape") if name in given}
    scatter = given.positive("std" if "std" in given else "cov")
    xp = get_namespace(p, value, held, scatter)
    if family._has_fixed_shape:
        k = family._quantile_at(p, 0.0, 1.0, **held)
        if "std" in given:
            return value - k * scatter
        ratio = 1 + xp.sign(value) * k * scatter
        return value / given.require(ratio, (ratio > 0) & (value != 0), "no mean has this quantile and cov; give std")
    low, high = held.get("low", 0.0), held.get("high", np.inf)
    value = given.require(value, (low < value) & (value < high), "the quantile must lie within the bounds")
    if not held and "cov" in given:
        return value / family._quantile_at(p, 1.0, scatter)
    bounded = "both" if "high" in held else "below"
    # Cantelli's inequality: no distribution's mean is further above its quantile.
    highest = value + scatter / xp.sqrt(p) if "std" in given else np.inf

    def mean_at(y: Any) -> Any:
        return xp.minimum(links.from_linked(xp, bounded, y, low, high), highest)

    def residual(y: Any) -> Any:
        mean = mean_at(y)
        std = scatter if "std" in given else scatter * xp.maximum(abs(mean), 1e-12 * (value - low))
        return family._quantile_at(p, mean, std, **held) - value

    shape = np.broadcast_shapes(*map(np.shape, (p, value, scatter, *held.values())))
    with np.errstate(all="ignore"):
        y = _find_nearest_root(xp, residual, xp.broadcast_to(links.to_linked(xp, bounded, value, low, high), shape))
    return mean_at(given.require(y, ~xp.isnan(y), "no member of the family has this quantile with so much scatter"))


def _find_nearest_root(xp: Any, residual: Callable[[Any], Any], start: Any) -> Any:
    """NaN if there is none. A wide scatter can allow several, and the nearest has the least skew."""
    residuals = residual(start + _TRIALS.reshape(-1, *[1] * start.ndim))
    crosses = xp.sign(residuals[:-1]) * xp.sign(residuals[1:]) <= 0
    middles = (_TRIALS[:-1] + _TRIALS[1:]) / 2
    best = xp.argmin(xp.where(crosses, abs(middles).reshape(-1, *[1] * start.ndim), np.inf), axis=0)
    rises = xp.sign(xp.take_along_axis(residuals[1:] - residuals[:-1], best[None], axis=0)[0])
    y = xp.where(crosses.any(axis=0), start + xp.asarray(middles)[best], np.nan)

    def halve(count: Any, y: Any) -> Any:
        return y - rises * xp.sign(residual(y)) * (_TRIALS[1] - _TRIALS[0]) * 0.5 ** (count + 2)

    if xp is np:
        for count in range(_BISECTIONS):
            y = halve(count, y)
        return y
    y = lax.stop_gradient(lax.fori_loop(0, _BISECTIONS // 2, lambda *state: lax.stop_gradient(halve(*state)), y))
    for _ in range(2):  # Newton's steps carry the derivatives
        value, slope = jax.jvp(residual, (y,), (jnp.ones_like(y),))
        y = y - value / slope
    return y
