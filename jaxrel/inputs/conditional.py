"""A distribution that depends on earlier variables: one step of the Rosenblatt transformation."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.named_function import NamedFunction, Shapes
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.fields.base import RandomFunction

_QUANTILE_TOLERANCE = 5e-4  # of the range over six standard deviations: the error of an interpolated table


@dataclasses.dataclass(frozen=True)
class Conditional:
    """A variable whose distribution depends on earlier ones: a step of Rosenblatt's transformation.

        x_k = F^-1(Phi(u_k) | x_1, ..., x_(k-1))

    A sample for which the function gives invalid arguments, such as a negative `std`, is undefined.

    Attributes:
        function: Returns a distribution, or a `Field`. It names any parameters, and any variables that stand before
            this one in `variables`.

    Example:
        >>> import jaxrel as rel
        >>> period = rel.Conditional(lambda Hs: rel.Normal(mean=4 + Hs, std=1))
        >>> problem = rel.Problem(lambda Hs, T: 12 - T, {"Hs": rel.Normal(mean=3, std=1), "T": period})
        >>> print(f"{problem.to_physical([1.0, 0.0])['T']:.1f}")
        8.0
    """

    function: Callable[..., Distribution | RandomFunction]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "Conditional needs a function that returns a distribution, such as "
                f"`lambda x: Normal(mean=x, std=1)`, not {self.function!r}."
            )

    def __getattr__(self, name: str) -> Any:
        if name in ("cdf", "sf", "pdf", "ppf", "isf", "sample", "plot", "mean", "std"):
            raise AttributeError(
                f"A Conditional has no {name} of its own, since it depends on other variables. Call its function with "
                f"their values, as in conditional.function(3.0).{name}, or draw them all with problem.sample(n)."
            )
        raise AttributeError(f"'Conditional' object has no attribute {name!r}")


class CapturedConditional(NamedFunction):
    field: RandomFunction | None = None  # if the function returns one, of which only the distribution is captured

    def __init__(
        self,
        name: str,
        conditional: Conditional,
        earlier: Shapes,
        parameters: Mapping[str, Any],
        points: CheckPoints | None,
    ) -> None:
        def check(result: Any) -> Distribution:
            if isinstance(result, RandomFunction):
                self.field, result = result.with_distribution(None), result.distribution
            if not isinstance(result, Distribution):
                raise TypeError(f"The Conditional of {name!r} must return a jaxrel distribution, not {result!r}.")
            self._axes = result._axes
            return result

        label = f"the Conditional of {name!r} (which sees only parameters and earlier variables)"
        super().__init__(conditional.function, earlier, parameters, label, check, points)

    def _unwrap_result(self, result: Any) -> Any:
        return result.distribution if isinstance(result, RandomFunction) else result

    def _is_equivalent(self, result: Any, traced: np.ndarray) -> bool:
        """Compare quantiles: a family may store traced arguments in another form than plain ones."""
        types, structure = jax.tree.flatten(self.program.result)
        parts = np.split(traced, np.cumsum([each.size for each in types])[:-1])
        leaves = [part.reshape(each.shape).astype(each.dtype) for part, each in zip(parts, types, strict=True)]
        plain, rebuilt = self._unwrap_result(result), jax.tree.unflatten(structure, leaves)
        if not isinstance(plain, Distribution):
            return False
        expected, actual = (np.array([each.to_physical(u) for u in (-3.0, 0.0, 3.0)]) for each in (plain, rebuilt))
        tolerance = _QUANTILE_TOLERANCE * (expected[-1] - expected[0])
        return expected.shape == actual.shape and bool(np.all(abs(actual - expected) <= tolerance))

    def _check_uncompiled(self, result: Any, reason: str) -> None:
        if isinstance(result, RandomFunction):
            raise TypeError(f"A Conditional that returns a Field must be compiled, but is not: {reason}.")
