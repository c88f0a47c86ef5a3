"""The generalised extreme-value distribution. Series carry it, and its derivatives, smoothly through shape 0."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels.fastmath import evaluate_polynomial
from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.inputs.distributions.arguments import MOMENTS, Arguments
from jaxrel.inputs.distributions.base import Distribution
from jaxrel.inputs.distributions.log_probabilities import Hazard, log_hazard

_SMALL = 0.05  # below this a series is used: larger needs more terms, and smaller loses digits to cancellation
_EXPM1 = [1 / math.factorial(k) for k in range(1, 10)]  # (exp(z) - 1) / z
_LOG1P = [(-1) ** k / (k + 1) for k in range(13)]  # log(1 + z) / z
_ZETA = {k: float(scipy.special.zeta(k)) for k in range(2, 18)}
_FIRST = [np.euler_gamma, *(zeta / k for k, zeta in _ZETA.items())]  # log Gamma(1 - z) / z
_SECOND = [zeta * (2**k - 2) / k for k, zeta in _ZETA.items()]  # (log Gamma(1 - 2z) - 2 log Gamma(1 - z)) / z^2


def _divide_by_shape(function: Any, series: list[float], y: Any, shape: Any) -> Any:
    """function(shape y) / shape, where `series` is that of function(z) / z."""
    xp = get_namespace(y, shape)
    z = shape * xp.where(xp.isinf(y) & (shape == 0), 0, y)
    is_small = abs(z) < _SMALL
    direct = function(xp.where(is_small, _SMALL, z)) / xp.where(is_small, 1, shape)
    return xp.where(is_small, y * evaluate_polynomial(xp.where(is_small, z, 0), series), direct)


def _apply_shape(y: Any, shape: Any) -> Any:
    return _divide_by_shape(lambda z: get_namespace(z).exp(z) - 1, _EXPM1, y, shape)


def _compute_standard_moments(shape: Any) -> tuple[Any, Any]:
    xp = get_namespace(shape)
    gammaln = (scipy.special if xp is np else jax.scipy.special).gammaln
    is_small = abs(shape) < _SMALL
    small, large = xp.where(is_small, shape, 0), xp.where(is_small, _SMALL, shape)
    first = xp.where(is_small, evaluate_polynomial(small, _FIRST), gammaln(1 - large) / large)
    second = xp.where(
        is_small, evaluate_polynomial(small, _SECOND), (gammaln(1 - 2 * large) - 2 * large * first) / large**2
    )
    with np.errstate(all="ignore"):
        mean, std = _apply_shape(first, shape), xp.exp(first * shape) * xp.sqrt(_apply_shape(second, shape**2))
    return xp.where(shape >= 1, np.inf, mean), xp.where(shape >= 0.5, np.inf, std)


class GEV(Distribution):
    """The generalised extreme-value distribution of largest values.

        F(x) = exp(-(1 + shape (x - loc) / scale)^(-1 / shape))

    Give `shape`, and with it `loc` and `scale`, or `mean` with `std` or `cov`. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        loc: The location.
        scale: The scale, above zero.
        shape: Above zero the upper tail is heavy, at zero it is Gumbel's, and below zero it ends. SciPy's `c` has the
            opposite sign. The variance is finite only below 0.5.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> print(f"{rel.GEV(loc=20, scale=3, shape=0.1).isf(1 / 50):.2f}")
        34.32
    """

    _parameters = ("loc", "scale", "shape")
    _example = "loc=20, scale=3, shape=0.1"
    _has_fixed_shape = True
    loc: Any
    scale: Any
    shape: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        loc: Any = None,
        scale: Any = None,
        shape: Any = None,
    ) -> None:
        forms = tuple(f"{form} shape" for form in ("loc scale", *MOMENTS))
        given = Arguments(
            self, forms, mean=mean, quantile=quantile, std=std, cov=cov, loc=loc, scale=scale, shape=shape
        )
        shape = given["shape"]
        if "mean" in given:
            shape = given.require(shape, shape < 0.5, "with a shape of 0.5 or more there is no std; give loc and scale")
            offset, spread = _compute_standard_moments(shape)
            scale = given.std() / spread
            self._store(loc=given["mean"] - scale * offset, scale=scale, shape=shape)
        else:
            self._store(loc=given["loc"], scale=given.positive("scale"), shape=shape)

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        return GEV(mean=mean, std=std, shape=self.shape)

    def _quantile(self, p: Probability) -> jax.Array:
        return self.loc + self.scale * _apply_shape(-log_hazard(p, 1), self.shape)

    def _probability(self, x: jax.Array) -> Probability:
        y = _divide_by_shape(lambda z: jnp.log1p(jnp.maximum(z, -1)), _LOG1P, (x - self.loc) / self.scale, self.shape)
        return Hazard(-y, 1)

    def _moments(self) -> tuple[Any, Any]:
        offset, spread = _compute_standard_moments(self.shape)
        return self.loc + self.scale * offset, self.scale * spread
