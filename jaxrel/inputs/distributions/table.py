"""A quantile with no closed form, as a cubic Hermite table of y(u) on an even grid.

y is the variable after a link (a logarithm, a logit) that makes it smooth and unbounded. A table has
shape (*shape, 2, nodes): values, then slopes. Past the grid it continues in a straight line.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import log_ndtr

from jaxrel.inputs.distributions.sorted_rows import count_below, pick

REACH = 16  # in u, where the tail holds 1e-57; a longer table costs memory
CELLS_PER_UNIT = 128  # the error falls with its fourth power, and the table must stay in the cache
_STRIDE = 16  # `build` solves at so many nodes apart, and interpolates the others
_FILL_TOLERANCE = 1e-10  # in u, of that interpolation at twice the stride; at the stride, its error is 64 times less
LOG_TAILS = (float(log_ndtr(-REACH)),) * 2


def grid(cells_per_unit: int = CELLS_PER_UNIT) -> np.ndarray:
    return np.arange(-REACH * cells_per_unit, REACH * cells_per_unit + 1) / cells_per_unit


def log_normal_density(u: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    return -0.5 * u * u - 0.5 * math.log(2 * math.pi)


def build(quantile: Callable[..., Any], log_density: Callable[..., Any], score: Callable[..., Any]) -> np.ndarray:
    """Return the table of a smooth y, from its costly quantile at ascending u, its log density and the latter's slope.

    Most nodes follow from the quintic through y, y' and y'' at two others. Where that is inexact, all are solved for.
    """

    def compute_slopes(u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(log_normal_density(u) - log_density(y))

    with np.errstate(all="ignore"):
        u, step = grid(), _STRIDE / CELLS_PER_UNIT
        slopes = compute_slopes(knots := u[::_STRIDE], values := quantile(knots))
        derivatives = np.stack([values, slopes * step, -slopes * (knots + slopes * score(values)) * step**2], axis=1)
        predicted = _interpolate_quintic(derivatives[::2] * [1, 2, 4], np.array([0.5]))
        is_exact = np.repeat(abs(predicted - values[1::2]) < _FILL_TOLERANCE * slopes[1::2], 2 * _STRIDE)
        y = np.append(_interpolate_quintic(derivatives, np.arange(_STRIDE) / _STRIDE), values[-1])
        y[:-1][~is_exact] = quantile(u[:-1][~is_exact])
        return np.stack([y, compute_slopes(u, y)])


def _interpolate_quintic(derivatives: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return y at the fractions t of each cell, from a row of y, y' and y'' for each knot, in units of a cell."""
    left, right = (np.stack([1 + 3 * s + 6 * s**2, s + 3 * s**2, s**2 / 2]) * (1 - s) ** 3 for s in (t, 1 - t))
    return (derivatives[:-1] @ left + derivatives[1:] * [1, -1, 1] @ right).ravel()


def look_up(table: jax.Array, u: jax.Array) -> jax.Array:
    """y(u). It is differentiable in the table too, which varies if an uncompiled `Conditional` returns it."""
    nodes = table.shape[-1]
    per_unit, middle = (nodes - 1) // (2 * REACH), nodes // 2
    inside = jnp.where(u < -REACH, -REACH, jnp.where(u > REACH, REACH, u))
    cell = jnp.minimum(jnp.floor(inside * per_unit), middle - 1)
    t = inside * per_unit - cell
    rows = 2 * nodes * np.arange(math.prod(table.shape[:-2]), dtype=np.int32).reshape(table.shape[:-2])
    index = jnp.clip(cell.astype(jnp.int32) + middle, 0, nodes - 2) + rows
    flat = jnp.ravel(table)
    # A loop with a gather in it is not vectorised, so the barriers keep the arithmetic out of it.
    index = lax.optimization_barrier(index)
    y0, y1, s0, s1 = (
        lax.optimization_barrier(flat[offset:].at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))
        for offset in (0, 1, nodes, nodes + 1)
    )
    rise, d0, d1 = y1 - y0, s0 / per_unit, s1 / per_unit
    cubic = y0 + t * (d0 + t * ((3 * rise - 2 * d0 - d1) + t * (d0 + d1 - 2 * rise)))
    return cubic + (u - inside) * jnp.where(u < 0, s0, s1)


def invert(table: jax.Array, y: jax.Array) -> jax.Array:
    """The u at which a smooth table gives y. It has no loop, so that a query needs no compilation."""
    values, cells_per_unit = lax.stop_gradient(table[..., 0, :]), (table.shape[-1] - 1) // (2 * REACH)
    target = lax.stop_gradient(jnp.where(jnp.isfinite(y), y, 0))
    cell = count_below(values[..., 1:-1], target)
    y0, y1 = pick(values, cell), pick(values, cell + 1)
    start = (cell.astype(y0.dtype) + (target - y0) / (y1 - y0)) / cells_per_unit - REACH
    return _refine_root(functools.partial(look_up, table), y, start)


def solve(function: Callable[[jax.Array], jax.Array], y: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The u at which an increasing function gives y. Bisection copes with kinks and jumps."""
    target = lax.stop_gradient(jnp.where(jnp.isfinite(y), y, 0))

    def bisect(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        u, step = bracket
        return u + jnp.where(function(u) < target, step, -step), step / 2

    start = jnp.zeros(jnp.broadcast_shapes(jnp.shape(y), shape), target.dtype)
    return _refine_root(function, y, lax.fori_loop(0, 44, bisect, (start, jnp.asarray(REACH / 2, target.dtype)))[0])


def _refine_root(function: Callable[[jax.Array], jax.Array], y: jax.Array, u: jax.Array) -> jax.Array:
    """Two Newton steps, which also carry the derivatives. An infinite or NaN y is returned as it is."""
    target = jnp.where(is_finite := jnp.isfinite(y), y, 0)
    for _ in range(2):
        value, slope = jax.jvp(function, (u,), (jnp.ones_like(u),))
        u = u - (value - target) / jnp.where(slope > 0, slope, jnp.inf)
    return jnp.where(is_finite, u, y)
