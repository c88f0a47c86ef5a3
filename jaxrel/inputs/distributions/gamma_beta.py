"""The gamma and beta distributions.

Both work on a linked variable y (log x, logit x) whose density is log-concave. With plain shape
parameters y(u) is tabulated once. With traced ones (inside a `Conditional`, or under `grad`) it is
solved for by Newton's method, which is exact but far slower.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special as sp
from jax import lax
from jax.scipy import special as jsp

from jaxrel.engine.hardware.precision import cast, is_traced
from jaxrel.engine.kernels.probabilities import NormalScore, Probability, TailPair
from jaxrel.inputs.distributions import links, table
from jaxrel.inputs.distributions.arguments import MOMENTS, Arguments
from jaxrel.inputs.distributions.base import Distribution
from jaxrel.inputs.distributions.extreme import ShapeScaleFamily

_MAX_TABLES = 2000  # of 64 kB each: more admits longer vectors of different shapes, and costs memory and set-up
_POWER_LAW_BELOW = -40.0  # for y below this, F is its leading power of x to the last bit


class _Law(NamedTuple):
    """The distribution of y, as functions of (y or u, *shape parameters)."""

    tabulate: Callable[..., np.ndarray]
    log_density: Callable[..., jax.Array]
    probabilities: Callable[..., tuple[jax.Array, jax.Array]]
    guess: Callable[..., jax.Array]


def _invert_tails(invert_cdf: Any, invert_sf: Any, shapes: tuple[float, ...], u: np.ndarray) -> np.ndarray:
    """Return log x at each u, from SciPy's inverse for the smaller tail."""
    x, is_lower = np.empty(len(u)), u < 0
    x[is_lower], x[~is_lower] = invert_cdf(*shapes, sp.ndtr(u[is_lower])), invert_sf(*shapes, sp.ndtr(-u[~is_lower]))
    return np.log(x)


@functools.lru_cache(maxsize=256)
def _tabulate_gamma(a: float) -> np.ndarray:
    def compute_quantile(u: np.ndarray) -> np.ndarray:
        power_law = (sp.log_ndtr(u) + sp.gammaln(a + 1)) / a
        direct = _invert_tails(sp.gammaincinv, sp.gammainccinv, (a,), u)
        return np.where(power_law < _POWER_LAW_BELOW, power_law, direct)

    return table.build(compute_quantile, lambda y: a * y - np.exp(y) - sp.gammaln(a), lambda y: a - np.exp(y))


def _compute_beta_logit(a: float, b: float, u: np.ndarray) -> np.ndarray:
    """It is exact where x is below 1/2."""
    power_law = (sp.log_ndtr(u) + np.log(a) + sp.betaln(a, b)) / a
    direct = _invert_tails(sp.betaincinv, sp.betainccinv, (a, b), u)
    log_x = np.where(power_law + np.log1p(b) < _POWER_LAW_BELOW, power_law, direct)
    return log_x - np.log1p(-np.exp(log_x))


@functools.lru_cache(maxsize=256)
def _tabulate_beta(a: float, b: float) -> np.ndarray:
    def compute_quantile(u: np.ndarray) -> np.ndarray:
        is_small = np.where(u < 0, sp.ndtr(u) < sp.betainc(a, b, 0.5), sp.ndtr(-u) > sp.betainc(b, a, 0.5))
        return np.append(_compute_beta_logit(a, b, u[is_small]), -_compute_beta_logit(b, a, -u[~is_small]))

    def compute_log_density(y: np.ndarray) -> np.ndarray:
        return a * sp.log_expit(y) + b * sp.log_expit(-y) - sp.betaln(a, b)

    return table.build(compute_quantile, compute_log_density, lambda y: a - (a + b) * sp.expit(y))


def _guess_gamma_quantile(u: jax.Array, a: jax.Array) -> jax.Array:
    wilson_hilferty = jnp.log(a) + 3 * jnp.log(jnp.maximum(1 - 1 / (9 * a) + u / (3 * jnp.sqrt(a)), 0))
    return jnp.maximum(wilson_hilferty, (jsp.log_ndtr(u) + jsp.gammaln(a + 1)) / a)


def _beta_probabilities(y: jax.Array, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    cdf, sf = jsp.betainc(a, b, jax.nn.sigmoid(y)), jsp.betainc(b, a, jax.nn.sigmoid(-y))
    # Far out, one of the two arguments has rounded to 1 and says nothing.
    return jnp.where(y > 15, 1 - sf, cdf), jnp.where(y < -15, 1 - cdf, sf)


_GAMMA = _Law(
    _tabulate_gamma,
    lambda y, a: a * y - jnp.exp(y) - jsp.gammaln(a),
    lambda y, a: (jsp.gammainc(a, jnp.exp(y)), jsp.gammaincc(a, jnp.exp(y))),
    _guess_gamma_quantile,
)
_BETA = _Law(
    _tabulate_beta,
    lambda y, a, b: (
        (a * jax.nn.log_sigmoid(y) + b * jax.nn.log_sigmoid(-y))
        - (jsp.gammaln(a) + jsp.gammaln(b) - jsp.gammaln(a + b))
    ),
    _beta_probabilities,
    lambda u, a, b: jnp.log(a / b) + u * jnp.sqrt(1 / a + 1 / b),
)


def _tabulate(law: _Law, given: Arguments, *shapes: Any) -> np.ndarray | None:
    if is_traced(shapes):
        return None
    elements = np.broadcast(*shapes)
    given.require(None, elements.size <= _MAX_TABLES, f"at most {_MAX_TABLES} shape values fit one variable")
    tables = np.stack([law.tabulate(*map(float, np.atleast_1d(values))) for values in elements])
    given.require(None, np.isfinite(tables), "its quantiles cannot be computed in float64")
    return tables.reshape(*elements.shape, *tables.shape[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(law: _Law, u: jax.Array, shapes: tuple[jax.Array, ...]) -> jax.Array:
    """Newton's method on the log of the tail probability, which is concave in y. NaN if it fails."""
    p, side = NormalScore(u), jnp.where(u < 0, 1, -1).astype(u.dtype)
    tolerance = jnp.finfo(u.dtype).eps ** 0.6

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, _, count = state
        log_tail = jnp.log(jnp.where(p.lower, *law.probabilities(y, *shapes)))
        step = side * (jnp.log(p.tail) - log_tail) * jnp.exp(log_tail - law.log_density(y, *shapes))
        step = jnp.where(jnp.isneginf(log_tail), side, step)
        limit = 1 + jnp.abs(y) / 2
        return y + jnp.clip(step, -limit, limit), jnp.abs(step) > tolerance * limit, count + 1

    start = law.guess(u, *shapes)
    y, unsettled, _ = lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[2] < 100), improve, (start, jnp.ones(start.shape, bool), 0)
    )
    return jnp.where(unsettled, jnp.nan, y)


def _differentiate_in_shapes(law: _Law, y: jax.Array, u: jax.Array, shapes: Any, tangents: Any) -> jax.Array:
    """dy at fixed u. JAX cannot differentiate `betainc` in its shapes, so this uses central differences."""

    def signed_tail(index: int, factor: float) -> jax.Array:
        cdf, sf = law.probabilities(y, *(s * factor if i == index else s for i, s in enumerate(shapes)))
        return jnp.where(u < 0, cdf, -sf)

    step = float(jnp.finfo(y.dtype).eps) ** (1 / 3) / 4
    change = sum(
        (signed_tail(i, 1 + step) - signed_tail(i, 1 - step)) / (2 * step * shape) * tangent
        for i, (shape, tangent) in enumerate(zip(shapes, tangents, strict=True))
    )
    return -change * jnp.exp(-law.log_density(y, *shapes))


@_solve.defjvp
def _solve_jvp(law: _Law, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    u, shapes = primals
    y = _solve(law, u, shapes)
    slope = jnp.exp(table.log_normal_density(u) - law.log_density(y, *shapes))
    return y, slope * tangents[0] + _differentiate_in_shapes(law, y, u, shapes, tangents[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shape_derivative(law: _Law, y: jax.Array, u: jax.Array, shapes: tuple[jax.Array, ...]) -> jax.Array:
    """Zero, with the derivative in the shape parameters. It replaces that in the table, which callers must stop."""
    return jnp.zeros_like(y, shape=jnp.broadcast_shapes(y.shape, *map(jnp.shape, shapes)))


@_shape_derivative.defjvp
def _shape_derivative_jvp(law: _Law, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    y, u, shapes = primals
    shift = _differentiate_in_shapes(law, y, u, shapes, tangents[2])
    return jnp.zeros_like(shift), shift


def _linked_quantile(law: _Law, values: Any, u: jax.Array, *shapes: Any) -> jax.Array:
    if values is None:
        return _solve(law, u, cast(shapes, u.dtype))
    y = table.look_up(lax.stop_gradient(values), u)
    return y + _shape_derivative(law, lax.stop_gradient(y), lax.stop_gradient(u), cast(shapes, u.dtype))


def _linked_probability(law: _Law, values: Any, y: jax.Array, *shapes: Any) -> Probability:
    if values is None:
        return TailPair(*law.probabilities(y, *shapes))
    values = lax.stop_gradient(values)
    median, fixed = values[..., 0, values.shape[-1] // 2], lax.stop_gradient(y)
    fixed = jnp.where(jnp.isfinite(fixed), fixed, median)
    side = fixed - median  # has the sign of u, which is all that the shift needs
    return NormalScore(table.invert(values, y - _shape_derivative(law, fixed, side, cast(shapes, y.dtype))))


class Gamma(ShapeScaleFamily):
    """The gamma distribution, usual for a sustained live load.

        f(x) is proportional to x^(shape - 1) exp(-x / scale),  x > 0
        mean = shape scale,  cov = 1 / sqrt(shape)

    Give `mean` with `std` or `cov`, or `shape` and `scale`. Each argument may be an array.

    Args:
        mean: The mean, above `low`.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        shape: Above zero. A larger one gives less scatter.
        scale: The scale, above zero.
        low: The lower bound, if not zero. The moments are those of the shifted variable.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Gamma(shape=4, scale=2)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 7.34, std 4.00
    """

    _extra_leaves = ("_table",)
    _log_exact_tails = table.LOG_TAILS
    _table: Any

    def _convert_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        return cov**-2, mean * cov**2

    def _build_extra_leaves(self, given: Arguments, shape: Any) -> dict[str, Any]:
        return {"_table": _tabulate(_GAMMA, given, shape)}

    @classmethod
    def _quantile_at(cls, p: Any, mean: Any, std: Any, **held: Any) -> Any:
        if is_traced(p, mean, std, held):
            return super()._quantile_at(p, mean, std, **held)
        low = held.get("low", 0.0)  # by SciPy, which spares a table for each trial
        return low + sp.gammaincinv(((mean - low) / std) ** 2, p) * std**2 / (mean - low)

    def _quantile(self, p: Probability) -> jax.Array:
        return self.low + self.scale * jnp.exp(_linked_quantile(_GAMMA, self._table, p.u, self.shape))

    def _probability(self, x: jax.Array) -> Probability:
        y = jnp.log(jnp.maximum(x - self.low, 0) / self.scale)
        return _linked_probability(_GAMMA, self._table, y, self.shape)

    def _moments(self) -> tuple[Any, Any]:
        return self.low + self.shape * self.scale, self.shape**0.5 * self.scale


class Beta(Distribution):
    """The beta distribution, for a quantity between two bounds: 0 and 1 unless they are given.

        f(x) is proportional to (x - low)^(a - 1) (high - x)^(b - 1)
        mean = low + (high - low) a / (a + b)

    Give `mean` with `std` or `cov`, or `a` and `b`. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        a: The shape at the lower bound, above zero.
        b: The shape at the upper bound, above zero.
        low: The lower bound.
        high: The upper bound.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Beta(a=3, b=3, low=39, high=69)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 54.00, std 5.67
    """

    _parameters = ("a", "b", "low", "high")
    _extra_leaves = ("_table",)
    _log_exact_tails = table.LOG_TAILS
    _example = "a=3, b=3, low=39, high=69"
    a: Any
    b: Any
    low: Any
    high: Any
    _table: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        a: Any = None,
        b: Any = None,
        low: Any = 0.0,
        high: Any = 1.0,
    ) -> None:
        forms = tuple(f"{form} low high" for form in (*MOMENTS, "a b"))
        given = Arguments(self, forms, mean=mean, quantile=quantile, std=std, cov=cov, a=a, b=b, low=low, high=high)
        low, high = given.bounds()
        if "mean" in given:
            left, right = given["mean"] - low, high - given["mean"]
            left = given.require(left, (left > 0) & (right > 0), "the mean must lie between low and high")
            total = left * right / given.std() ** 2 - 1
            total = given.require(total, total > 0, "std must be below sqrt((mean - low) (high - mean))")
            a, b = total * left / (high - low), total * right / (high - low)
        else:
            a, b = given.positive("a"), given.positive("b")
        self._store(a=a, b=b, low=low, high=high, _table=_tabulate(_BETA, given, a, b))

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        return Beta(mean=mean, std=std, low=self.low, high=self.high)

    @classmethod
    def _quantile_at(cls, p: Any, mean: Any, std: Any, **held: Any) -> Any:
        if is_traced(p, mean, std, held):
            return super()._quantile_at(p, mean, std, **held)
        left, right = mean - held["low"], held["high"] - mean
        total = (left * right / std**2 - 1) / (left + right)
        return held["low"] + (left + right) * sp.betaincinv(total * left, total * right, p)

    def _quantile(self, p: Probability) -> jax.Array:
        y = _linked_quantile(_BETA, self._table, p.u, self.a, self.b)
        return links.from_linked(jnp, "both", y, self.low, self.high)

    def _probability(self, x: jax.Array) -> Probability:
        y = links.to_linked(jnp, "both", x, self.low, self.high)
        return _linked_probability(_BETA, self._table, y, self.a, self.b)

    def _moments(self) -> tuple[Any, Any]:
        total, width = self.a + self.b, self.high - self.low
        return self.low + width * self.a / total, width * (self.a * self.b / (total + 1)) ** 0.5 / total
