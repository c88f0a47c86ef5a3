"""The largest and the smallest of independent repetitions, which change a reference period or a size."""

import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import Derived, Distribution, format_value
from jaxrel.inputs.distributions.labels import Axes, align_arguments
from jaxrel.inputs.distributions.log_probabilities import Hazard, log_hazard, to_log_tail
from jaxrel.inputs.distributions.predictive import Predictive, find_predictives
from jaxrel.results.diagnostics import Diagnostic

_NEGLIGIBLE_TAIL = 1e-19  # the probability beyond |u| = 9, which no method reaches


class _Extreme(Derived):
    """n repetitions multiply the cumulative hazard by n."""

    _parameters = ("n",)
    _side: ClassVar[int]
    n: Any

    def __new__(cls, distribution: Any = None, n: Any = None) -> Any:
        """Repetitions of a predictive fit share its unknown parameters, so that they are not independent."""
        if isinstance(distribution, Predictive) and distribution._posterior:
            n, axes = cls._check_count(distribution, n)
            return distribution.repeat(cls._side, n)._copy_with(_axes=axes if any(axes) else ())
        return super().__new__(cls)

    @classmethod
    def _check_count(cls, distribution: Distribution, n: Any) -> tuple[Any, Axes]:
        name = cls.__name__
        given, axes = align_arguments(name, {"n": n}, distribution._axes)
        n = check_number(f"{name}: n", given["n"])
        if is_traced(n):
            n = jnp.where(n > 0, n, jnp.nan)
        elif not np.all(n > 0):
            raise ValueError(
                f"{name}: n must be positive, not {format_value(n)}. For a fiftieth of the period, give 1/50."
            )
        try:
            np.broadcast_shapes(np.shape(n), distribution._shape)
        except ValueError:
            raise ValueError(
                f"{name}: n has shape {n.shape}, but the distribution has {distribution._shape}."
            ) from None
        return n, axes

    def __init__(self, distribution: Distribution, n: Any) -> None:
        name = type(self).__name__
        self._check_inner(distribution)
        n, axes = self._check_count(distribution, n)
        self._store_axes(axes)
        self._store(distribution=distribution, n=n)
        predictives = find_predictives(distribution)
        if any(each._posterior for each in predictives):
            raise ValueError(
                f"{name} must be applied directly to a predictive fit, since the repetitions share its unknown "
                f"parameters. Write Truncated({name}(fit, n), ...), or for a load that occurs with probability p, "
                f"{name}(fit, n * p)."
            )
        if predictives:
            text = (
                f"This predictive fit has lost its data, as in a saved surrogate, so {name} cannot let its repetitions "
                f"share the unknown parameters. Apply {name} to the result of fit_distribution."
            )
            warnings.warn(Diagnostic("predictive_data_missing", text), stacklevel=2)
        if (share := np.exp(self._log_exact_tails[self._side < 0])) > _NEGLIGIBLE_TAIL:
            text = (
                f"{self!r}: its {'lowest' if self._side > 0 else 'highest'} values, of probability {share:.2g}, are "
                "approximate, since they lie past the end of the inner distribution's table. The other tail is exact."
            )
            warnings.warn(Diagnostic("extrapolated_tail", text), stacklevel=2)

    @property
    def _log_exact_tails(self) -> tuple[float, float]:
        n = 1.0 if is_traced(self.n) else float(np.min(self.n))
        powered, other = self.distribution._log_exact_tails[:: self._side]
        return (n * powered, other) if self._side > 0 else (other, n * powered)

    def _quantile(self, p: Probability) -> jax.Array:
        return self.distribution._quantile(Hazard(log_hazard(p, self._side) - jnp.log(self.n), self._side))

    def _probability(self, x: jax.Array) -> Probability:
        p = to_log_tail(self.distribution._probability(x))
        return Hazard(log_hazard(p, self._side) + jnp.log(self.n), self._side)


class Maximum(_Extreme):
    """The largest of n independent repetitions, such as the 50-year maximum of a yearly load.

        F(x) = G(x)^n,  where G is that of `distribution`

    It is one variable, and costs the same for any n. Repetitions of a predictive fit share its unknown parameters.

    Args:
        distribution: Any jaxrel distribution.
        n: Any positive number, or an array. 1/50 turns a 50-year maximum into a yearly one.

    Raises:
        ValueError: If n is not positive.

    Example:
        >>> import jaxrel as rel
        >>> print(f"{rel.Maximum(rel.Gumbel(mean=100, std=20), 50).mean:.1f}")
        161.0
    """

    _side = 1


class Minimum(_Extreme):
    """The smallest of n independent repetitions, such as the strength of a chain of n links.

        F(x) = 1 - (1 - G(x))^n,  where G is that of `distribution`

    It is one variable, and costs the same for any n. Repetitions of a predictive fit share its unknown parameters.

    Args:
        distribution: Any jaxrel distribution.
        n: Any positive number, or an array.

    Raises:
        ValueError: If n is not positive.

    Example:
        >>> import jaxrel as rel
        >>> print(f"{rel.Minimum(rel.Exponential(mean=10), 4).mean:.2f}")
        2.50
    """

    _side = -1
