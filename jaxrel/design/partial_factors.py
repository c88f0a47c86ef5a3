"""Partial safety factors: the ratios of the design point to the characteristic values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.design_point.importance import compute_importance_vector
from jaxrel.design_point.reporting import flatten_alpha
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.options import check_fraction
from jaxrel.engine.tracing.names import normalize_keys
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.labels import align_labels
from jaxrel.model.problem import Problem
from jaxrel.results.design_point import DesignPoint
from jaxrel.results.diagnostics import Diagnostic

_UNLIKELY_TAIL = 1e-6  # higher detects more probabilities given as values, but also flags valid nominal values


def get_characteristic_values(
    problem: Problem, quantiles: Mapping[str, float] | None = None, characteristic: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return each marginal's mean, unless `quantiles` gives it a probability or `characteristic` a value."""
    levels = _index_by_variable(problem, "quantiles", quantiles, "{'R': 0.05, 'S': 0.98}")
    given = _index_by_variable(problem, "characteristic", characteristic, "{'R': 355, 'S': 210}")
    marginals = problem.model.joint.marginals
    values = {name: each.mean for name, each in marginals.items()}
    for name, level in levels.items():
        if name in given:
            raise ValueError(f"{name!r} is in both quantiles and characteristic. Give its probability or its value.")
        if name not in marginals:
            raise ValueError(f"{name!r} is Conditional, so it has no quantile of its own. Leave it out of quantiles.")
        values[name] = marginals[name].to_physical(ndtri(check_fraction(f"The quantile of {name!r}", level)))
    values |= {name: _check_value(problem, name, value) for name, value in given.items()}
    for name in values.keys() & problem.model.joint.fields.keys():
        values[name] = np.broadcast_to(values[name], problem.model.joint.fields[name].shape)
    return {name: values[name] for name in problem.variables if name in values}


def _index_by_variable(problem: Problem, keyword: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "keys"):
        raise TypeError(f"{keyword} is a dictionary, such as {example}, not {given!r}.")
    named = normalize_keys({} if given is None else given, problem.variables)
    for name in named:
        if name not in problem.variables:
            raise ValueError(f"{keyword} names {name!r}, which is no variable.{suggest_name(name, problem.variables)}")
    return named


def _check_value(problem: Problem, name: str, value: Any) -> Any:
    label, shape = f"The characteristic value of {name!r}", problem.model.layout.shape_by_name[name]
    value = check_number(label, align_labels(label, value, problem.model.joint.axes.get(name, ()))[0])
    if value.shape not in ((), shape):
        raise ValueError(f"{label} has shape {value.shape}, but the variable has shape {shape}.")
    return np.broadcast_to(value, shape)[()]


def check_characteristic_values(problem: Problem, characteristic: Mapping[str, Any] | None) -> list[Diagnostic]:
    """Warn of values that look like probabilities: between 0 and 1, and far in the variable's tail."""
    marginals, suspects = problem.model.joint.marginals, []
    for name, value in normalize_keys({} if characteristic is None else characteristic, problem.variables).items():
        if name in marginals and np.ndim(value) == 0 and 0 < value < 1:
            tail = np.minimum(marginals[name].cdf(value), marginals[name].sf(value))
            suspects += [name] * bool(np.all(tail < _UNLIKELY_TAIL))
    text = (
        f"The characteristic value of {format_names(suspects)} lies far outside the variable's range. `characteristic` "
        "takes values, not probabilities: the value at a probability p is distribution.ppf(p)."
    )
    return [Diagnostic("unlikely_characteristic_value", text)] if suspects else []


def compute_partial_factors(
    problem: Problem, point: DesignPoint, characteristic: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the factors, and which variables are loads: those that lower g as their magnitude grows."""
    direction = compute_importance_vector(problem.model, point.u, flatten_alpha(problem, point))
    by_name, factors, is_load = problem.model.layout.split_by_name(direction), {}, {}
    by_name |= {name: field.scores * np.sign(point.beta) for name, field in point.fields.items()}
    for name, value in characteristic.items():
        is_load[name] = np.asarray(by_name[name] * np.where(value < 0, -1, 1) > 0)[()]
        with np.errstate(all="ignore"):
            ratio = np.divide(point.x[name], value)
            factor = np.where(is_load[name], ratio, 1 / ratio)
        factors[name] = np.where((ratio > 0) & np.isfinite(ratio), factor, np.nan)[()]
    return factors, is_load
