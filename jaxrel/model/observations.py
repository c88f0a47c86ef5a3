"""What has been observed of a structure: measurements, and margins that are known to have been positive."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import as_float, cast, is_traced
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.named_function import NamedFunction, Shapes
from jaxrel.external.black_box import BlackBox
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import format_value
from jaxrel.inputs.distributions.labels import align_labels, get_axes
from jaxrel.model.solver import Solver, call_with_outputs


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """The base of `Measured` and `Survived`."""

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if isinstance(self.function, BlackBox):
            raise TypeError(
                f"{kind} cannot take a BlackBox, since fitting the posterior takes many thousands of calls. Let it "
                "return named outputs, pass it as Problem(..., solver=), and take them by name in a function."
            )
        if not callable(self.function):
            raise TypeError(f"{kind} takes a function of the variables, such as `lambda R: R`, not {self.function!r}.")

    @property
    def _name(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return "lambda" if name == "<lambda>" else name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._name})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measured(Observation):
    """A measurement of `function`, with an independent normal error in each of its numbers. For `Problem.given`.

        L = product of phi((function(x) - value) / std) / std,  with phi the standard normal density

    Args:
        function: What was measured. It takes variables, parameters and a solver's outputs by name, and returns a
            number or an array.
        value: What was read, in the shape that `function` returns. More axes in front hold repeated readings.
        std: The standard deviation of the error: one number, or one for each value.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(lambda R: R - 6, {"R": rel.Normal(mean=10, std=2)})
        >>> tested = problem.given(rel.Measured(lambda R: R, value=9.0, std=2.0))
        >>> round(rel.analyze(tested).beta, 1)  # exactly (9.5 - 6) / sqrt(2)
        2.5
    """

    _: dataclasses.KW_ONLY
    value: Any
    std: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        std = align_labels("Measured: std", self.std, axes)[0] if (axes := get_axes(self.value)) else self.std
        value, std = check_number("Measured: value", self.value), check_number("Measured: std", std)
        if not is_traced(std) and np.any(std <= 0):
            raise ValueError(
                f"Measured: std must be positive, not {format_value(std)}. Make a quantity that is known exactly a "
                "parameter, or give a small std."
            )
        if not _spreads_to(std.shape, value.shape):
            raise ValueError(f"Measured: std has shape {std.shape}, which does not fit value's {value.shape}.")
        object.__setattr__(self, "value", value[()])
        object.__setattr__(self, "std", std[()])

    def __repr__(self) -> str:
        return f"Measured({self._name}, value={format_value(self.value)}, std={format_value(self.std)})"


class Survived(Observation):
    """The fact that a margin was positive, as after a proof load or an inspection that found nothing.

        L = 1 where function(x) > 0, and 0 elsewhere

    Args:
        function: The margin, written as a limit state is. If it returns an array, every element was positive. It may
            be a system, or made by `over_time`.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(lambda R: R - 8, {"R": rel.Normal(mean=10, std=2)})
        >>> proved = problem.given(rel.Survived(lambda R: R - 7))
        >>> round(rel.analyze(proved).pf, 2)  # exactly (Phi(-1) - Phi(-1.5)) / Phi(1.5)
        0.1
    """


class CapturedObservation(NamedFunction):
    """An observation, traced for one problem's names. `data` is a measurement's value and std, and else empty."""

    solver: Solver | None = None  # if it takes one of its outputs

    def __init__(
        self, given: Observation, index: int, shapes: Shapes, parameters: Mapping[str, Any], points: CheckPoints | None
    ) -> None:
        label = f"observation {index} ({type(given).__name__})"
        super().__init__(given.function, shapes, parameters, label, functools.partial(_as_array, label), points)
        self.data = (as_float(given.value), as_float(given.std)) if isinstance(given, Measured) else ()
        if all(name in parameters for name in self.names):
            raise ValueError(f"The function of {label} takes no random variable, so it says nothing about them.")
        if self.data and not _spreads_to(shape := self.program.result.shape, self.data[0].shape):
            raise ValueError(
                f"The function of {label} returns shape {shape}, but value has shape {self.data[0].shape}. Give one "
                "value for each number that it returns."
            )

    @property
    def given(self) -> Observation:
        return Measured(self.function, value=self.data[0], std=self.data[1]) if self.data else Survived(self.function)

    def with_solver(self, solver: Solver | None) -> Self:
        other = copy.copy(self)
        other.solver = solver if solver and any(name in solver.example for name in self.names) else None
        other.cost = self.program.cost + other.solver.cost if other.solver else self.program.cost
        return other

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        return call_with_outputs(super().__call__, self.names, self.solver, dtype, values)

    def reading(self, dtype: Any, values: Mapping[str, Any]) -> jax.Array:
        """A vector: a measurement's errors in standard deviations, or the one least margin that was survived."""
        result = self(dtype, values)
        if self.data:
            value, std = cast(self.data, dtype)
            return jnp.ravel((result - value) / std)
        least = jnp.min(jnp.where(jnp.isnan(result), jnp.inf, result))  # a margin that failed outweighs a NaN
        return jnp.where((least > 0) & jnp.isnan(result).any(), jnp.nan, least)[None]

    @property
    def numbers(self) -> Any:
        return self.program.numbers, self.data, self.solver and self.solver.weights

    def with_numbers(self, numbers: Any) -> Self:
        other = super().with_numbers(numbers[0])
        other.data, other.solver = numbers[1], self.solver and self.solver.with_weights(numbers[2])
        return other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CapturedObservation) and super().__eq__(other) and self.solver == other.solver

    __hash__ = NamedFunction.__hash__


def _spreads_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether it is the end of `whole`, or one number. NumPy's rule would also pair a column with a row."""
    return np.prod(shape) == 1 or whole[max(len(whole) - len(shape), 0) :] == shape


def _as_array(label: str, result: Any) -> jax.Array:
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        array = None
    if array is not None and array.dtype.kind == "b":
        raise TypeError(
            f"The function of {label} returned a boolean. Return the margin that was positive: `R - S`, not `R > S`."
        )
    if array is None or array.dtype.kind not in "fiu" or not array.size:
        got = "None. Is `return` missing?" if result is None else f"a {type(result).__name__} that is not one."
        raise TypeError(f"The function of {label} must return a number or an array of numbers, but returned {got}")
    return array.astype(float)


def capture(
    observations: Sequence[Any], shapes: Shapes, parameters: Mapping[str, Any], points: CheckPoints | None
) -> tuple[Any, ...]:
    """Each is the user's, or else was captured for an earlier problem, and then serves again if the shapes allow."""
    captured = []
    for index, each in enumerate(observations, 1):
        if isinstance(each, CapturedObservation):
            each = each if each.is_reusable(each.function, shapes, points) else each.given
        elif not isinstance(each, Observation):
            mend = " Unpack a list with *." * isinstance(each, list | tuple)
            raise TypeError(f"given takes Measured(...) and Survived(...), not {each!r}.{mend}")
        is_new = isinstance(each, Observation)
        captured.append(CapturedObservation(each, index, shapes, parameters, points) if is_new else each)
    return tuple(captured)
