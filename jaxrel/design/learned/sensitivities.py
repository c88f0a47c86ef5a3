"""Sampled derivatives on a surrogate, which is refined to each side of every parameter that the solver takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.design.derivatives.result import KINDS, compute_density, to_python
from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.learned.study import SurrogateStudy, add_surrogate_error, get_beta_error, get_factors
from jaxrel.engine.messages import format_names
from jaxrel.model.problem import Problem

_STEP = 0.05  # relative, to each side of a parameter: longer resolves its slope better, and needs more runs
_MAX_SPANNED = 8  # numbers among the parameters, each of which takes two analyses


def differentiate_on_surrogate(study: SurrogateStudy, run_sensitivity: Callable[[Problem], Any]) -> Any:
    """`run_sensitivity(surrogate)` returns a `SampledSensitivity`."""
    problem, steps = study.problem, dict[str, np.ndarray]()
    for name in sorted(study.solver_parameters, key=lambda name: np.size(problem.parameters[name])):
        value = np.asarray(problem.parameters[name])
        # A parameter that is 0 has no size from which a step could follow.
        if value.all() and sum(map(np.size, steps.values())) + value.size <= _MAX_SPANNED:
            steps[name] = _STEP * abs(value)
    study.set_spans({x: (problem.parameters[x] - step, problem.parameters[x] + step) for x, step in steps.items()})
    study.refine(problem)
    errors = {name: np.full(np.shape(problem.parameters[name]), np.nan) for name in study.solver_parameters}
    for name, step in steps.items():
        for index in np.ndindex(step.shape):
            change = np.zeros(step.shape)
            change[index] = step[index]
            values = (problem.parameters[name] + side * change for side in (1, -1))
            sides = [study.refine(problem.replace(parameters={name: each})) for each in values]
            if all(each.converged for each in sides):
                errors[name][index] = np.hypot(*map(get_beta_error, sides)) / (2 * step[index])
    estimate = study.refine(problem)
    result = run_sensitivity(study.emulate(problem))
    missing = [name for name, each in errors.items() if np.isnan(each).any()]
    warnings = select_warnings(
        parameter_not_learnt=(missing, f"The derivatives in {format_names(missing)} are NaN: a surrogate spans up to "
            f"{_MAX_SPANNED} numbers that the solver takes, none of them 0, and must converge to each side. Use "
            "sweep."),
    )  # fmt: skip
    sampled = add_surrogate_error(result.estimate, estimate, study.calls)
    result = dataclasses.replace(
        result,
        **_widen_derivatives(result, problem, errors, max(abs(1 - each) for each in get_factors(estimate))),
        ci=sampled.ci,
        cov=sampled.cov,
        estimate=sampled,
        warnings=(*result.warnings, *warnings),
    )
    return add_surrogate_error(result, estimate, study.calls)


def _widen_derivatives(result: Any, problem: Problem, errors: dict[str, Any], relative_error: float) -> dict[str, Any]:
    """`errors` are those of beta's slope in the solver's parameters, and `relative_error` is that of pf.

    An error of the surrogate turns the limit state as well as shifting it. So a derivative in a moment is uncertain by
    `relative_error` of the largest one, in units of the standard deviations.
    """
    stds = {name: problem.model.joint.marginals[name].std for name in result.dbeta_dmean}
    largest = max((np.nanmax(abs(result.dbeta_dmean[name] * std), initial=0) for name, std in stds.items()), default=0)
    fields: dict[str, Any] = {
        f"d{of}_d{kind}{end}": {} for of in ("beta", "pf") for kind in KINDS for end in ("", "_ci")
    }
    for kind in KINDS:
        for name, value in getattr(result, f"dbeta_d{kind}").items():
            error = relative_error * np.abs(value)
            if kind == "parameter":
                error = np.hypot(error, errors.get(name, 0))
            else:
                error = np.hypot(error, relative_error * largest / stds[name])
            for of, factor in (("beta", 1), ("pf", compute_density(result.beta))):
                center = np.where(np.isnan(error), np.nan, getattr(result, f"d{of}_d{kind}")[name])
                half_width = np.hypot(getattr(result, f"d{of}_d{kind}_ci")[name][1] - center, factor * error)
                fields[f"d{of}_d{kind}"][name] = to_python(center)
                fields[f"d{of}_d{kind}_ci"][name] = to_python(center - half_width), to_python(center + half_width)
    return fields
