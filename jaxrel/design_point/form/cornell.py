"""Cornell's mean-value index."""

import jax
import numpy as np
from scipy.special import ndtr

from jaxrel.design_point.form.tangent import linearise_black_box
from jaxrel.engine import routes
from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.engine.options import check_max_calls
from jaxrel.inputs.copulas.pearson import compute_pearson_matrix
from jaxrel.inputs.correlation import to_pearson
from jaxrel.inputs.fields.pearson import compute_sum_variance
from jaxrel.inputs.joint import JointDistribution
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.base import ConvergenceError, Result
from jaxrel.results.diagnostics import Diagnostic


@public_method
def cornell(problem: Problem, *, max_calls: float | None = None, strict: bool = True) -> Result:
    """beta = g / std(g), with g linearised at the means.

        beta = g(mean) / sqrt(grad g . C grad g),    with C the covariance of the variables

    It uses only means, standard deviations and correlations, and changes when g is rewritten in an
    equivalent form. It is exact for a linear g of normal variables. Otherwise prefer `form`.

    Args:
        problem: What to analyse.
        max_calls: The most evaluations of g. A gradient by differences takes two or more for each variable.
        strict: Raise if the index does not exist. If false, return NaN, flagged.

    Returns:
        `beta`, and `pf` = Phi(-beta).

    Raises:
        ValueError: If a variable has no known, finite mean and standard deviation.
        ConvergenceError: If `strict` and g is undefined or has no slope at the means; or if `max_calls` is too few.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> problem = rel.Problem(lambda R, S: R - S, variables)
        >>> print(f"{rel.cornell(problem).beta:.3f}")
        3.000
    """
    check_problem(problem)
    layout, marginals = problem.model.layout, problem.model.joint.marginals
    for name in layout.names:
        if name not in marginals or not np.isfinite(marginals[name].std).all():
            raise ValueError(f"cornell needs a known, finite mean and std, and {name!r} has none. Use form.")
    variables, smooth, calls, limit = problem.variables, problem, 1, check_max_calls(max_calls)
    if not problem.model.limit_state.is_traceable:
        means = problem.to_standard({name: each.mean for name, each in variables.items()})
        smooth, calls = linearise_black_box(problem, means, is_design_point=False, max_calls=limit)
    flat_means = np.concatenate([np.ravel(each.mean) for each in variables.values()])
    value, gradient = routes.evaluate(_linearise_at_means, smooth, flat_means)
    spread = gradient * np.concatenate([np.ravel(each.std) for each in variables.values()])
    scale, beta, failure = abs(spread).max(), np.nan, None
    if np.isfinite(value) and 0 < scale < np.inf:
        beta = float(value / scale / np.sqrt(_compute_sum_variance(problem.model.joint, spread / scale)))
    else:
        failure = Diagnostic(
            "no_cornell_index",
            "g is undefined or has no slope at the means, so Cornell's index does not exist. Use form.",
        )
    warnings = problem.model.list_warnings() + ((failure,) if failure else ())
    result = Result(
        method="cornell", pf=float(ndtr(-beta)), beta=beta, calls=calls, converged=not failure, warnings=warnings
    )
    if failure and strict:
        raise ConvergenceError(failure, result)
    return result


def _compute_sum_variance(joint: JointDistribution, weights: np.ndarray) -> float:
    """Of the standardised values, each times its weight."""
    layout, places = joint.layout.without_fields, joint.layout.value_indices
    variance = sum(compute_sum_variance(name, joint.variables[name], weights[places[name]]) for name in joint.fields)
    correlated = weights = weights[[i for name in layout.names for i in places[name].flat]]
    if joint.cholesky is not None:
        correlated = to_pearson(joint.normal_correlation, layout, joint.marginals) @ weights
    for copula in joint.copulas:
        own = weights[list(copula.at)]
        variance += own @ compute_pearson_matrix(copula, layout, joint.marginals) @ own - own @ own
    return variance + weights @ correlated


def _linearise_at_means(problem: Problem, means: jax.Array) -> tuple[jax.Array, jax.Array]:
    return build_value_and_gradient(problem.model.evaluate_flat_values)(means)
