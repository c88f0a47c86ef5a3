"""A variable with some of its numbers replaced by name, such as `mean`, `cov` or `loc`."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.arguments import Arguments
from jaxrel.inputs.distributions.base import Derived
from jaxrel.inputs.distributions.stepped import Stepped
from jaxrel.inputs.distributions.truncated import Truncated
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.moments import with_moments
from jaxrel.results.diagnostics import Diagnostic

MOMENT_NAMES = ("mean", "std", "cov")
_ALTERNATIVES = ({"mean", "quantile", "rate"}, {"std", "cov"})  # a new keyword displaces the others of its set


def list_number_names(variable: Any) -> list[str]:
    """Return the names that `replace_numbers` accepts. A `Conditional` has none."""
    if isinstance(variable, RandomFunction):
        return list_number_names(variable.distribution)
    if isinstance(variable, Derived):
        return list(dict.fromkeys([*list_number_names(variable.distribution), *variable._parameters]))
    return [*MOMENT_NAMES, *_list_native_names(variable)] if isinstance(variable, Distribution) else []


def _list_native_names(distribution: Distribution) -> list[str]:
    keywords = inspect.getfullargspec(type(distribution).__init__).kwonlyargs
    return [name for name in distribution._parameters if name in keywords]


def replace_numbers(variable: Any, numbers: Mapping[str, Any]) -> Any:
    """Return the variable with `numbers` in place of the same keywords of its constructor, and the others held.

    If the constructor was given another form, a moment holds the other of mean and std, and a native parameter holds
    the other native parameters. Arrays broadcast against the variable's shape.

    Raises:
        TypeError: If these names cannot be given together.
        ValueError: If a value is out of range.
    """
    if not numbers:
        return variable
    if isinstance(variable, RandomFunction):
        return variable.with_distribution(replace_numbers(variable.distribution, numbers))
    if isinstance(variable, Derived):
        own = {name: numbers.get(name, getattr(variable, name)) for name in variable._parameters}
        inner = replace_numbers(variable.distribution, {name: numbers[name] for name in numbers if name not in own})
        return type(variable)(inner, **own)  # type: ignore[call-arg]
    shape = np.broadcast_shapes(variable._shape, *map(np.shape, numbers.values()))
    if variable._shape:  # one number for all elements must not turn a vector into a scalar
        numbers = {
            name: each if np.shape(each) == shape else np.broadcast_to(each, shape) for name, each in numbers.items()
        }
    if given := _get_current_keywords(variable):
        displaced = set().union(*(names for names in _ALTERNATIVES if names & numbers.keys()))
        try:
            return type(variable)(**{name: given[name] for name in given if name not in displaced} | dict(numbers))
        except TypeError:  # not a form that the constructor takes
            pass
    natives = _list_native_names(variable)
    if numbers.keys() <= {*natives}:
        return type(variable)(**{name: getattr(variable, name) for name in natives} | dict(numbers))
    if not numbers.keys() <= {*MOMENT_NAMES} or {"std", "cov"} <= numbers.keys():
        raise TypeError(
            f"{format_names(numbers)} cannot all be set for {variable!r}. Give either the mean with std or cov, or "
            "native parameters."
        )
    return _replace_moments(variable, numbers, shape)


def _get_current_keywords(distribution: Distribution) -> Mapping[str, Any]:
    """Return the constructor's keywords, or none if the distribution's numbers no longer follow from them."""
    if not (keywords := distribution._keywords):
        return {}
    with warnings.catch_warnings(action="ignore"):  # they were raised when it was built
        rebuilt = type(distribution)(**keywords)
    is_same = all(np.array_equal(getattr(rebuilt, name), getattr(distribution, name)) for name in rebuilt._parameters)
    return keywords if is_same else {}


def _replace_moments(distribution: Distribution, numbers: Mapping[str, Any], shape: tuple[int, ...]) -> Distribution:
    held = {"mean": distribution.mean} | ({} if "cov" in numbers else {"std": distribution.std})
    given = Arguments(copy.copy(distribution), ("mean std", "mean cov"), **held | dict(numbers))
    spread = {name: np.broadcast_to(getattr(distribution, name), shape) for name in distribution._parameters}
    return with_moments(distribution._copy_with(**spread), given["mean"], given.std())


def is_scalar_variable(variable: Any) -> bool:
    """Return whether an array in `replace_numbers` gives one independent copy of the variable for each element."""
    return isinstance(variable, Distribution) and not variable._shape


def list_moment_warnings(name: str, marginal: Any) -> tuple[str, ...]:
    """Return what a moment called `name`, such as "R.mean", means where that is not the variable's own moment."""
    if isinstance(marginal, Derived):
        meaning = "before truncation" if isinstance(marginal, Truncated) else "of one repetition"
        return (Diagnostic("moment_of_base_distribution", f"{name} is that {meaning}."),)
    if isinstance(marginal, Stepped):
        text = f"{name} shifts or stretches all values together, with their probabilities held."
        return (Diagnostic("moment_of_discrete_values", text),)
    return ()
