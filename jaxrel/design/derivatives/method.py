"""The derivatives of beta and pf: exact ones of FORM's, or sampled ones of the true values."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.design.derivatives import result as results
from jaxrel.design.derivatives.parameter_kinks import perturb_parameters
from jaxrel.design.derivatives.result import Derivatives, Key, Sensitivity, format_keys
from jaxrel.design.derivatives.sampled import compute_sampled_sensitivity
from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.learned.sensitivities import differentiate_on_surrogate
from jaxrel.design.learned.study import SurrogateStudy, uses_surrogate
from jaxrel.design.partial_factors import (
    check_characteristic_values,
    get_characteristic_values,
)
from jaxrel.design.quantity import check_method, reject_unused_options
from jaxrel.design_point.form.envelope import compute_beta_gradient
from jaxrel.design_point.form.method import form
from jaxrel.design_point.form.tangent import linearise_black_box
from jaxrel.design_point.reporting import copy_result_fields
from jaxrel.engine.options import check_max_calls
from jaxrel.inputs import moments
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.design_point import DesignPoint

_TIE_TOLERANCE = 1e-5  # in beta: the accuracy of a search
_ITERATIONS, _TARGET = 200, 0.01  # the defaults of `form` and `analyze`


@public_method
@takes_observations
def sensitivity(
    problem: Problem,
    *,
    method: str = "form",
    quantiles: Mapping[str, float] | None = None,
    characteristic: Mapping[str, Any] | None = None,
    starts: int | None = None,
    max_iterations: int = _ITERATIONS,
    target_cov: float = _TARGET,
    max_calls: float | None = None,
    seed: int = 0,
) -> Sensitivity:
    """The derivatives of beta and pf in every mean, standard deviation and parameter; and partial factors.

    With FORM, the design point u* need not be found again, because its movement does not count to first order:

        d beta / d theta = (dg / d theta) / |grad g|  at u*,    d pf / d theta = -phi(beta) d beta / d theta

    `method="analyze"` differentiates the true pf, by sampling the whole surface g = 0 with all its modes and corners:

        d pf / d theta = -integral over g = 0 of phi(u) (dg / d theta) / |grad g|

    A moment moves with the other one held, however the distribution was given, and with the correlation held as it
    was given. A derivative that does not exist is NaN, with a warning. With a solver, "analyze" works on its
    surrogate, and the intervals include an estimate of that surrogate's error.

    Args:
        problem: What to analyse.
        method: "form", or "analyze" for sampled derivatives with 95 % intervals.
        quantiles: Characteristic values as probabilities, such as `{"R": 0.05, "S": 0.98}`. The default is the mean.
        characteristic: Characteristic values as numbers in the variables' units, such as `{"R": 355}`.
        starts: As in `form`.
        max_iterations: As in `form`.
        target_cov: For "analyze": the precision of pf, and of the derivatives relative to the largest.
        max_calls: The most evaluations of g. With "analyze", pf may take half.
        seed: Decides the result.

    Returns:
        FORM's result with `dbeta_dmean`, `dbeta_dstd`, `dbeta_dparameter`, the same for pf, and `partial_factors`.
        With "analyze", `pf` and `beta` are sampled, and each derivative has an interval, such as `dpf_dmean_ci`.

    Raises:
        ConvergenceError: If `form` does, with method "form".

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> problem = rel.Problem(lambda R, S: R - S, variables)
        >>> print(f"{rel.sensitivity(problem).dbeta_dmean['R']:.3f}")
        0.200
    """
    check_method(method, ("form", "analyze"))
    check_problem(problem, may_be_observed=method == "analyze")
    values = get_characteristic_values(problem, quantiles, characteristic)
    if method == "form":
        reject_unused_options(method, target_cov=(target_cov, _TARGET))
        result = _compute_form_sensitivity(problem, values, starts, max_iterations, max_calls, seed)
    else:
        reject_unused_options(method, starts=(starts, None), max_iterations=(max_iterations, _ITERATIONS))
        if uses_surrogate(problem, None):  # the solver itself has no derivatives, however many runs are allowed
            study = SurrogateStudy(problem, target_cov, max_calls, seed)
            result = differentiate_on_surrogate(
                study, lambda x: compute_sampled_sensitivity(x, values, **study.options)
            )
        else:
            result = compute_sampled_sensitivity(problem, values, target_cov, max_calls, seed)
    return dataclasses.replace(
        result, warnings=(*result.warnings, *check_characteristic_values(problem, characteristic))
    )


def _compute_form_sensitivity(
    problem: Problem, characteristic: Mapping[str, Any], starts: int | None, max_iterations: int,
    max_calls: float | None, seed: int,
) -> Sensitivity:  # fmt: skip
    result = form(problem, starts=starts, max_iterations=max_iterations, max_calls=max_calls, seed=seed)
    tied = [
        each
        for each in result.design_points
        if abs(each.beta - result.beta) <= _TIE_TOLERANCE * max(1, abs(result.beta))
    ]
    calls_per_point = (check_max_calls(max_calls) - result.calls) / len(tied)
    found = [_differentiate_beta(problem, point, calls_per_point) for point in tied]
    if problem.model.limit_state.is_traceable:  # a black box's differences are far wider than the perturbation
        slopes = {name: found[0][0]["parameter", name] for name in problem.parameters}
        found += [_differentiate_beta(perturbed, result) for perturbed in perturb_parameters(problem, slopes)]
    candidates, calls = zip(*found, strict=True)
    derivatives, kinked = _mask_kinks(problem, candidates)
    fields = results.build_derivative_fields(derivatives, result.beta)
    fields |= results.build_factor_fields(problem, result, characteristic)
    warnings = (*result.warnings, *_list_warnings(problem, candidates[0], kinked, len(tied)))
    return Sensitivity(**copy_result_fields(result, "sensitivity", result.calls + sum(calls), warnings), **fields)


def _differentiate_beta(problem: Problem, point: DesignPoint, max_calls: float = math.inf) -> tuple[Derivatives, int]:
    calls = None
    if not problem.model.limit_state.is_traceable:
        problem, calls = linearise_black_box(problem, point.u, is_design_point=True, max_calls=max_calls)
    model = dataclasses.replace(problem.model, joint=moments.broadcast_parameters(problem.model.joint))
    problem = Problem.tree_unflatten(None, (model,))
    moving = set(map(id, [*moments.get_moment_leaves(model.joint), *model.parameters.values()]))
    leaves, structure = jax.tree.flatten(model)
    leaf_indices = tuple(i for i, leaf in enumerate(leaves) if id(leaf) in moving)
    found = compute_beta_gradient(problem, point.u, point.beta, leaf_indices)
    by_position = dict(zip(leaf_indices, found.leaves, strict=True))
    slopes = jax.tree.unflatten(structure, [by_position.get(i, np.zeros(())) for i in range(len(leaves))])
    derivatives = {("parameter", name): value for name, value in slopes.parameters.items()}
    for name, (in_mean, in_std) in moments.compute_moment_derivatives(model.joint, slopes.joint).items():
        derivatives |= {("mean", name): in_mean, ("std", name): in_std}
    finite = {key: np.where(np.isfinite(value), value, np.nan) for key, value in derivatives.items()}
    return finite, found.calls if calls is None else calls


def _mask_kinks(problem: Problem, candidates: tuple[Derivatives, ...]) -> tuple[Derivatives, list[Key]]:
    """Return the first candidate, with NaN wherever another differs from it; and the keys at which one does."""
    agreed, kinked, marginals = {}, [], problem.model.joint.marginals
    for (kind, name), first in candidates[0].items():
        unit = problem.parameters[name] if kind == "parameter" else moments.get_base_distribution(marginals[name]).std
        negligible = 1e-4 * abs(first) + 1e-5 / np.where(unit == 0, 1, abs(unit))
        differs = ~np.all([abs(other[kind, name] - first) <= negligible for other in candidates], axis=0)
        agreed[kind, name] = np.where(differs, np.nan, first)
        if (differs & ~np.isnan(first)).any():
            kinked.append((kind, name))
    return agreed, kinked


def _list_warnings(problem: Problem, first: Derivatives, kinked: list[Key], tie_count: int) -> list[str]:
    heavy_tailed = results.list_heavy_tailed(problem)
    missing = [key for key, value in first.items() if np.isnan(value).any() and key[1] not in heavy_tailed]
    return select_warnings(
        tied_design_points=(tie_count > 1, f"{tie_count} design points are equally near. The partial factors are those "
            "of one of them."),
        derivative_at_kink=(kinked, f"beta has a kink in {format_keys(kinked)}: it changes at different rates up and "
            "down, so these are NaN. Analyse each failure mode alone, or use sweep."),
        derivative_undefined=(missing, f"No derivative was found in {format_keys(missing)}, so these are NaN: at the "
            "design point g jumps, has more pieces than dimensions, or has a NaN gradient (as from an unused branch of "
            "jnp.where). Use sweep."),
    ) + results.list_moment_warnings(problem)  # fmt: skip
