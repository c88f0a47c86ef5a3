"""The extreme-value families and the exponential, whose quantiles are functions of a log probability."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxrel.engine.continuity import mark_continuous
from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.inputs.distributions.arguments import MOMENTS, Arguments
from jaxrel.inputs.distributions.base import Distribution, Shiftable
from jaxrel.inputs.distributions.log_probabilities import Hazard, log_hazard

_GUMBEL_STD = math.pi / math.sqrt(6)
_ZETA = {n: float(scipy.special.zeta(n)) for n in (2, 3, 4)}  # of the series of log gamma(1 + x)


class _GumbelFamily(Distribution):
    _parameters = ("loc", "scale")
    _has_fixed_shape = True
    _side: ClassVar[int]
    loc: Any
    scale: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        loc: Any = None,
        scale: Any = None,
    ) -> None:
        given = Arguments(
            self, (*MOMENTS, "loc scale"), mean=mean, quantile=quantile, std=std, cov=cov, loc=loc, scale=scale
        )
        if "mean" in given:
            scale = given.std() / _GUMBEL_STD
            self._store(loc=given["mean"] - self._side * np.euler_gamma * scale, scale=scale)
        else:
            self._store(loc=given["loc"], scale=given.positive("scale"))

    def _quantile(self, p: Probability) -> jax.Array:
        return self.loc - self._side * self.scale * log_hazard(p, self._side)

    def _probability(self, x: jax.Array) -> Probability:
        return Hazard(self._side * (self.loc - x) / self.scale, self._side)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc + self._side * np.euler_gamma * self.scale, _GUMBEL_STD * self.scale


class Gumbel(_GumbelFamily):
    """The type I distribution of largest values, usual for the yearly maximum of a load.

        F(x) = exp(-exp(-(x - loc) / scale))
        mean = loc + 0.5772 scale,  std = pi scale / sqrt(6)

    Give `mean` with `std` or `cov`, or `loc` and `scale`. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        loc: The mode.
        scale: The scale, above zero.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Gumbel(mean=150, std=30)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 145.07, std 30.00
    """

    _side = 1


class GumbelMin(_GumbelFamily):
    """The type I distribution of smallest values.

        F(x) = 1 - exp(-exp((x - loc) / scale))
        mean = loc - 0.5772 scale,  std = pi scale / sqrt(6)

    Give `mean` with `std` or `cov`, or `loc` and `scale`. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        loc: The mode.
        scale: The scale, above zero.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.GumbelMin(mean=150, std=30)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 154.93, std 30.00
    """

    _side = -1


class ShapeScaleFamily(Shiftable):
    """x = low + scale * (a positive variable with one shape parameter)."""

    _parameters = ("shape", "scale", "low")
    shape: Any
    scale: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        shape: Any = None,
        scale: Any = None,
        low: Any = None,
    ) -> None:
        forms = (*MOMENTS, "shape scale")
        given = Arguments(
            self, forms, mean=mean, quantile=quantile, std=std, cov=cov, shape=shape, scale=scale, low=low
        )
        if "mean" in given:
            shape, scale = self._convert_moments(*given.above_low())
        else:
            shape, scale = given.positive("shape"), given.positive("scale")
        self._store(shape=shape, scale=scale, low=given.low(), **self._build_extra_leaves(given, shape))

    def _convert_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        """The shape and the scale, from the mean and the c.o.v. of x - low."""
        raise NotImplementedError

    def _build_extra_leaves(self, given: Arguments, shape: Any) -> dict[str, Any]:
        return {}


class _PowerFamily(ShapeScaleFamily):
    """x = low + scale * E^power for a unit exponential E, with power = -side / shape."""

    _side: ClassVar[int]

    def _convert_moments(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        power = _solve_power(cov, self._side)
        return -self._side / power, mean / _get_special_module(power).gamma(1 + power)

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        # From the root, one step has the exact derivative, and compiles far faster than the whole iteration.
        mean = mean - self.low
        power = _newton_step(-self._side / self.shape, jnp.log1p((std / mean) ** 2))
        return type(self)(shape=-self._side / power, scale=mean / jax.scipy.special.gamma(1 + power), low=self.low)

    def _quantile(self, p: Probability) -> jax.Array:
        return self.low + self.scale * jnp.exp(log_hazard(p, self._side) * (-self._side / self.shape))

    def _probability(self, x: jax.Array) -> Probability:
        return Hazard(jnp.log(jnp.maximum(x - self.low, 0) / self.scale) * (-self._side * self.shape), self._side)

    def _moments(self) -> tuple[Any, Any]:
        xp, power = get_namespace(self), -self._side / self.shape
        mean = xp.where(power > -1, self.scale * _get_special_module(power).gamma(1 + power), np.inf)
        return self.low + mean, xp.where(power > -0.5, mean * xp.sqrt(xp.expm1(_log_moment_ratio(power))), np.inf)


class Weibull(_PowerFamily):
    """The type III distribution of smallest values, usual for a brittle strength.

        F(x) = 1 - exp(-(x / scale)^shape),  x >= 0
        mean = scale Gamma(1 + 1 / shape)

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
        >>> x = rel.Weibull(shape=2, scale=10)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 8.33, std 4.63
    """

    _side = -1


class Frechet(_PowerFamily):
    """The type II distribution of largest values. Its variance is finite only if `shape` is above 2.

        F(x) = exp(-(x / scale)^-shape),  x > 0
        mean = scale Gamma(1 - 1 / shape)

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
        >>> x = rel.Frechet(shape=5, scale=10)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 10.76, std 3.66
    """

    _side = 1


def _get_special_module(value: Any) -> Any:
    return jax.scipy.special if is_traced(value) else scipy.special


@mark_continuous
def _log_moment_ratio(power: Any) -> Any:
    """log(1 + cov^2) of E^power; a series takes over where the two terms would cancel."""
    gammaln = _get_special_module(power).gammaln
    series = power**2 * (_ZETA[2] - power * (2 * _ZETA[3] - 3.5 * _ZETA[4] * power))
    return get_namespace(power).where(abs(power) < 1e-3, series, gammaln(1 + 2 * power) - 2 * gammaln(1 + power))


def _solve_power(cov: Any, side: int) -> Any:
    """Newton's method on a convex function. For maxima it starts between the root and the pole at -1/2."""
    xp = get_namespace(cov)
    target = xp.log1p(cov**2)
    power = xp.sqrt(target / _ZETA[2])
    if side > 0:
        power = -xp.minimum(power, -0.5 * xp.expm1(-target - 1.27))
    for _ in range(8):
        power = _newton_step(power, target)
    return power


def _newton_step(power: Any, target: Any) -> Any:
    digamma = _get_special_module(power).digamma
    return power - (_log_moment_ratio(power) - target) / (2 * (digamma(1 + 2 * power) - digamma(1 + power)))


class Exponential(Distribution):
    """The exponential distribution, which may be shifted.

        F(x) = 1 - exp(-rate (x - low)),  x >= low
        mean = low + 1 / rate,  std = 1 / rate

    Give `mean` or `rate`, with `low` if it is not zero. Or give `mean` with `std` or `cov`, which puts `low` at
    mean - std. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        rate: Above zero.
        low: The lower bound.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Exponential(mean=2)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 1.39, std 2.00
    """

    _parameters = ("rate", "low")
    _example = "mean=2"
    _has_fixed_shape = True
    rate: Any
    low: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        rate: Any = None,
        low: Any = None,
    ) -> None:
        forms = ("mean", "rate", "mean low", "rate low", *MOMENTS)
        given = Arguments(self, forms, mean=mean, quantile=quantile, std=std, cov=cov, rate=rate, low=low)
        low = given.low()
        if "rate" in given:
            self._store(rate=given.positive("rate"), low=low)
        elif "std" in given or "cov" in given:
            self._store(rate=1 / given.std(), low=given["mean"] - given.std())
        elif "p" in given:
            p, distance = given.level(), given["value"] - low
            distance = given.require(distance, distance > 0, "the quantile must be above the lower bound")
            self._store(rate=-get_namespace(p).log1p(-p) / distance, low=low)
        else:
            mean = given.require(given["mean"], given["mean"] > low, "the mean must be above the lower bound")
            self._store(rate=1 / (mean - low), low=low)

    def _quantile(self, p: Probability) -> jax.Array:
        return self.low - p.log_sf * (1 / self.rate)

    def _probability(self, x: jax.Array) -> Probability:
        return Hazard(jnp.log(self.rate * jnp.maximum(x - self.low, 0)), -1)

    def _moments(self) -> tuple[Any, Any]:
        return self.low + 1 / self.rate, 1 / self.rate
