"""The normal and lognormal distributions."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels.probabilities import NormalScore, Probability
from jaxrel.inputs.distributions.arguments import MOMENTS, Arguments
from jaxrel.inputs.distributions.base import Distribution, Shiftable


class Normal(Distribution):
    """The normal distribution.

        F(x) = Phi((x - mean) / std)

    Give `mean` with `std` or `cov`. Each argument may be an array.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.Normal(mean=100, cov=0.2)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 100.00, std 20.00
    """

    _parameters = ("_mean", "_std")
    _has_fixed_shape = True
    _mean: Any
    _std: Any

    def __init__(self, *, mean: Any = None, std: Any = None, cov: Any = None, quantile: Any = None) -> None:
        given = Arguments(self, MOMENTS, mean=mean, quantile=quantile, std=std, cov=cov)
        self._store(_mean=given["mean"], _std=given.std())

    def _quantile(self, p: Probability) -> jax.Array:
        return self._mean + self._std * p.u

    def _probability(self, x: jax.Array) -> Probability:
        return NormalScore((x - self._mean) / self._std)

    def _moments(self) -> tuple[Any, Any]:
        return self._mean, self._std

    def __repr__(self) -> str:
        return f"Normal({self._describe(self._parameters).replace('_', '')})"


class LogNormal(Shiftable):
    """The lognormal distribution, usual for a strength or a stiffness.

        F(x) = Phi((ln x - log_mean) / log_std)
        log_std^2 = ln(1 + cov^2),  log_mean = ln(mean) - log_std^2 / 2

    Give `mean` with `std` or `cov`, or `log_mean` and `log_std`. Each argument may be an array.

    Args:
        mean: The mean, above `low`.
        std: The standard deviation.
        cov: std / |mean|, as a fraction: 0.1 is 10 %.
        quantile: `(p, value)` in place of `mean`: the variable is below `value` with probability p.
        log_mean: The mean of ln X.
        log_std: The standard deviation of ln X.
        low: The lower bound, if not zero. The moments are those of the shifted variable.

    Raises:
        TypeError: If the keywords are not one of these sets.
        ValueError: If a value is out of range.

    Example:
        >>> import jaxrel as rel
        >>> x = rel.LogNormal(mean=300, cov=0.1)
        >>> print(f"median {x.to_physical(0):.2f}, std {x.std:.2f}")
        median 298.51, std 30.00
    """

    _parameters = ("log_mean", "log_std", "low")
    log_mean: Any
    log_std: Any

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        quantile: Any = None,
        log_mean: Any = None,
        log_std: Any = None,
        low: Any = None,
    ) -> None:
        forms = (*MOMENTS, "log_mean log_std")
        given = Arguments(
            self, forms, mean=mean, quantile=quantile, std=std, cov=cov, log_mean=log_mean, log_std=log_std, low=low
        )
        self._store(low=given.low())
        if "mean" in given:
            mean, cov = given.above_low()
            variance = get_namespace(cov).log1p(cov**2)
            self._store(log_mean=get_namespace(mean).log(mean) - variance / 2, log_std=variance**0.5)
        else:
            self._store(log_mean=given["log_mean"], log_std=given.positive("log_std"))

    def _quantile(self, p: Probability) -> jax.Array:
        return self.low + jnp.exp(self.log_mean + self.log_std * p.u)

    def _probability(self, x: jax.Array) -> Probability:
        return NormalScore((jnp.log(jnp.maximum(x - self.low, 0)) - self.log_mean) / self.log_std)

    def _moments(self) -> tuple[Any, Any]:
        xp = get_namespace(self)
        mean = xp.exp(self.log_mean + self.log_std**2 / 2)
        return self.low + mean, mean * xp.sqrt(xp.expm1(self.log_std**2))
