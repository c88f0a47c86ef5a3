"""The likelihood of a model's observations, at points of standard normal space.

Example:
    >>> import numpy as np
    >>> import jaxrel as rel
    >>> problem = rel.Problem(lambda R: R + 3, {"R": rel.Normal(mean=0, std=1)})
    >>> likelihood = Likelihood(problem.given(rel.Survived(lambda R: R + 1)).model)
    >>> likelihood.log(np.array([[-2.0], [0.0]]))
    array([-inf,   0.])
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.tracing import conditions
from jaxrel.engine.tracing.cost import Cost
from jaxrel.model.limit_state import LimitState
from jaxrel.model.model import Model
from jaxrel.model.observations import CapturedObservation

_DIFFERENCE_STEP = 1e-5  # in standard normal space: about where rounding and truncation balance


class Readings(NamedTuple):
    """What the observations' functions give, with a row for each point."""

    errors: np.ndarray  # of the measurements, in standard deviations
    margins: np.ndarray  # the least of each `Survived`

    @property
    def misfit(self) -> np.ndarray:
        """Half the sum of the squared errors; infinite where one is undefined."""
        with np.errstate(over="ignore"):
            return np.nan_to_num(np.einsum("ij,ij->i", self.errors, self.errors) / 2, nan=np.inf, posinf=np.inf)

    @property
    def log_fit(self) -> np.ndarray:
        """The logarithm of L over its highest possible value; -inf where L is 0 or undefined."""
        return np.where((self.margins > 0).all(axis=1), -self.misfit, -np.inf)

    @property
    def is_undefined(self) -> np.ndarray:
        """Where an observation is NaN, and no other rules the point out."""
        is_possible = ~(self.margins <= 0).any(axis=1) & ~np.isinf(self.errors).any(axis=1)
        return is_possible & (np.isnan(self.errors).any(axis=1) | np.isnan(self.margins).any(axis=1))


class Likelihood:
    """Evaluates the observations for one analysis. Each method takes rows of u, and none calls g.

    Attributes:
        measurements: How many numbers were measured.
        margins: How many observations are `Survived`.
        log_peak: The logarithm of the highest value that L can have.
        evaluator: Has the observations in the place of g.
    """

    def __init__(self, model: Model) -> None:
        measured = [each.data for each in model.observations if each.data]
        self.measurements = sum(value.size for value, _ in measured)
        self.margins = len(model.observations) - len(measured)
        self.log_peak = -sum(float(np.log(math.sqrt(math.tau) * std + 0 * value).sum()) for value, std in measured)
        ordered = tuple(sorted(model.observations, key=lambda each: not each.data))
        self._model = dataclasses.replace(model, limit_state=_Readings(ordered), observations=())
        self._functions = [*ordered, *model.joint.conditionals.values()]
        self.evaluator, self.dimension, self.cost = self._model.build_evaluator(), model.dimension, self._model.cost

    @property
    def may_jump(self) -> bool:
        """Whether an observation, or the map from u, has a condition that can be read."""
        return bool(self.measurements + self.margins) and conditions.may_jump(
            self._functions, self.evaluator.pipelines.chain("values")[0]
        )

    def read(self, u: np.ndarray) -> Readings:
        shape = len(u), self.measurements + self.margins
        rows = self.evaluator.map_rows(_read, u, True) if all(shape) else np.empty(shape)
        return Readings(rows[:, : self.measurements], rows[:, self.measurements :])

    def log(self, u: np.ndarray) -> np.ndarray:
        """log L, whose mean under the prior is the evidence."""
        return self.log_peak + self.read(u).log_fit

    def slopes(self, u: np.ndarray, of_margins: bool = False) -> np.ndarray:
        """Of the errors, or else of the margins, with shape (points, values, dimension); 0 where there is none."""
        slopes = np.split(self.evaluator.map_rows(_slopes, u), [self.measurements], axis=1)[of_margins]
        steps = _DIFFERENCE_STEP * np.eye(self.dimension)
        for at in np.flatnonzero(np.isnan(slopes).any(axis=(1, 2))):  # as an unused branch of `jnp.where` gives
            with np.errstate(invalid="ignore"):
                change = self.read(u[at] + steps)[of_margins] - self.read(u[at] - steps)[of_margins]
            slopes[at] = change.T / (2 * _DIFFERENCE_STEP)
        return np.where(np.isfinite(slopes), slopes, 0)

    def list_warnings(self) -> tuple[str, ...]:
        return tuple(filter(None, [self._model.code.fault]))


@dataclasses.dataclass(frozen=True)
class _Readings(LimitState):
    """The observations in the place of g, so that the evaluation layer runs them. It gives a vector."""

    parts: tuple[CapturedObservation, ...]

    @staticmethod
    def accepts(function: Any) -> bool:
        return False

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        return jnp.concatenate([each.reading(dtype, values) for each in self.parts])

    @property
    def cost(self) -> Cost:  # type: ignore[override]
        return sum((each.cost for each in self.parts), Cost())

    @property
    def numbers(self) -> Any:
        return [each.numbers for each in self.parts]

    def with_numbers(self, numbers: Any) -> Self:
        return type(self)(tuple(map(CapturedObservation.with_numbers, self.parts, numbers)))


def _read(model: Model, u: jax.Array) -> jax.Array:
    return model.g(u)


def _slopes(model: Model, u: jax.Array) -> jax.Array:
    if jax.eval_shape(model.g, u).size < len(u):
        try:
            return jax.jacrev(model.g)(u)
        except ValueError:  # a loop of unknown length has only forward derivatives
            pass
    return jax.jacfwd(model.g)(u)
