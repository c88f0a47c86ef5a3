"""The quantity that a study varies: a parameter, or a variable's mean or standard deviation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_names
from jaxrel.inputs import moments
from jaxrel.inputs.distributions.base import format_value
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.replacement import list_moment_warnings
from jaxrel.model.problem import Problem, check_problem

METHODS = ("auto", "form", "analyze")
_MOMENT_NAMES = {"mean": "mean", "std": "standard deviation"}


class Quantity(NamedTuple):
    """What is varied.

    Attributes:
        name: As the problem spells it, such as "area" or "R.mean".
        value: Its value in the problem.
        build_problem: Returns the problem with another value, or raises `ValueError` if the variable cannot have it.
        held: For a moment, the text that names the other moment and its fixed value.
        warnings: Those that every result must carry.
    """

    name: str
    value: Any
    build_problem: Callable[[Any], Problem]
    held: str = ""
    warnings: tuple[str, ...] = ()

    def try_build_problem(self, value: float) -> Problem | None:
        """Return None for an invalid moment, such as a negative standard deviation, which a search may try."""
        try:
            return self.build_problem(value)
        except ValueError:
            if not self.held:
                raise
            return None

    def get_start(self, bounds: tuple[float, float]) -> float:
        """Return the present value, clipped to `bounds`."""
        start = float(np.clip(self.value, *bounds))
        self.build_problem(start)  # raises if the bounds contain no valid value
        return start


def check_method(method: Any, methods: Sequence[str] = METHODS) -> None:
    if not isinstance(method, str) or method not in methods:
        raise ValueError(f"method must be {', '.join(map(repr, methods[:-1]))} or {methods[-1]!r}, not {method!r}.")


def reject_unused_options(method: str, **options: tuple[Any, Any]) -> None:
    """Each option is (given, default), and has no effect with `method`, which is "form" or "analyze"."""
    for name, (given, default) in options.items():
        if given != default:
            other = "analyze" if method == "form" else "form"
            raise ValueError(
                f"{name} is only for method={other!r}, and has no effect with method={method!r}. Leave one of them out."
            )


def find_parameter(problem: Problem, name: str) -> tuple[str, Any]:
    """Return its name as the problem spells it, and its value."""
    check_problem(problem, may_be_observed=True)
    if not isinstance(name, str):
        raise TypeError(f"Name one parameter with a string, not {name!r}.")
    (name,) = normalize_names([name], [*problem.variables, *problem.parameters])
    if name in problem.variables:
        raise ValueError(
            f"{name!r} is a random variable, not a parameter. sweep and solve_for can vary '{name}.mean' or "
            f"'{name}.std'. For anything else, make it a parameter: Conditional(lambda m: Normal(mean=m, cov=0.1)) "
            "with parameters={'m': ...}."
        )
    if name not in problem.parameters:
        known = problem.parameters
        raise ValueError(
            f"This problem has no parameter {name!r}.{suggest_name(name, known)} It has {format_names(known)}."
        )
    return name, problem.parameters[name]


def find_quantity(problem: Problem, name: str) -> Quantity:
    check_problem(problem, may_be_observed=True)
    if (
        isinstance(name, str)
        and "." in name
        and normalize_names([name], problem.parameters)[0] not in problem.parameters
    ):
        return _find_moment(problem, *name.rsplit(".", 1))
    name, present = find_parameter(problem, name)
    return Quantity(name, present, lambda value: problem.replace(parameters={name: value}))


def _find_moment(problem: Problem, variable: str, moment: str) -> Quantity:
    (variable,), known = normalize_names([variable], problem.variables), problem.variables
    if variable not in known:
        raise ValueError(
            f"This problem has no variable {variable!r}.{suggest_name(variable, known)} It has {format_names(known)}."
        )
    if moment not in _MOMENT_NAMES:
        raise ValueError(
            f"Vary '{variable}.mean' or '{variable}.std'. To vary its {moment}, make that a parameter of a Conditional."
        )
    if variable not in problem.model.joint.marginals:
        raise ValueError(f"{variable!r} is a Conditional, which has no moments of its own. Vary its parameters.")
    given: Any = known[variable]
    marginal = problem.model.joint.marginals[variable]  # of a field, at each of its points
    family = moments.get_base_distribution(marginal)
    moment_values = {"mean": family.mean, "std": family.std}
    if not np.isfinite(list(moment_values.values())).all():
        raise ValueError(f"{variable!r} has no finite variance, so its moments cannot be varied.")
    name, (other,) = f"{variable}.{moment}", moment_values.keys() - {moment}

    def build_problem(value: Any) -> Problem:
        try:
            moved = moments.with_moments(marginal, **moment_values | {moment: value})
            is_field = isinstance(given, RandomFunction)
            return problem.replace(variables={variable: given.with_distribution(moved) if is_field else moved})
        except ValueError as error:
            raise ValueError(f"{name} cannot be {format_value(np.asarray(value, float))}. {error}") from None

    present = np.asarray(moment_values[moment], float)
    if np.ptp(present) == 0:  # the elements of a vector that share a moment move together
        present = present.ravel()[0]
    held = f"the {_MOMENT_NAMES[other]} of {variable}, {format_value(np.asarray(moment_values[other], float))}"
    return Quantity(name, present, build_problem, held, list_moment_warnings(name, marginal))
