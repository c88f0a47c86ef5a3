"""Beta and pf over a grid of one parameter or moment."""

from typing import Any

import numpy as np

from jaxrel.design.budget import FORM_SHARE, CallBudget, limit_share, run_eagerly
from jaxrel.design.confirmation import UNCONFIRMED, combine_bases, compare_with_form
from jaxrel.design.curves.anchors import SCANNED_VALUES
from jaxrel.design.curves.form_sweep import sweep_by_form
from jaxrel.design.curves.result import CheckedSweep, SampledSweep, Sweep
from jaxrel.design.curves.sampled_sweep import MAX_VALUES, sweep_by_sampling
from jaxrel.design.learned.curve import sweep_on_surrogate
from jaxrel.design.learned.study import SurrogateStudy, uses_surrogate
from jaxrel.design.quantity import Quantity, check_method, find_quantity, reject_unused_options
from jaxrel.design_point.form.method import check_search_options
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem

_FORM_ERROR = 1e-3  # in beta: a smaller step between neighbouring values has no reliable sign


@public_method
@takes_observations
@run_eagerly
def sweep(
    problem: Problem,
    name: str,
    values: Any,
    *,
    method: str = "auto",
    starts: int | None = None,
    max_iterations: int = 200,
    target_cov: float = 0.01,
    max_calls: float | None = None,
    seed: int = 0,
) -> Sweep | SampledSweep:
    """Beta and pf at each of `values` of `name`.

    By default FORM's curve is returned if the sampled pf is within four times `target_cov` of it at every value.
    Otherwise, and with observations, the sampled curve is returned.

    For FORM, each value gets its own rays and starts, so the nearest failure mode may change along the grid. For
    sampling, all values share the samples u of one proposal q, which is audited at a few of them:

        pf(value) = mean(1[g(u, value) <= 0] phi(u) / q(u))

    With a solver, "auto" and "analyze" work on its surrogate, which is refined at a few of the values. The intervals
    include the surrogate's error, and `calls` and `max_calls` count the solver's runs.

    Args:
        problem: What to analyse.
        name: A parameter, or a variable's moment, as "R.mean" or "R.std". The other moment is held.
        values: A list of its values, or a table with a row for each.
        method: "auto" for FORM's answer if sampling confirms it, and otherwise the sampled one; "form" for the
            unchecked first-order beta; "analyze" for the sampled one.
        starts: As in `form`. Not for "analyze".
        max_iterations: As in `form`. Not for "analyze".
        target_cov: The precision of the sampled pf at each value. Not for "form".
        max_calls: The most evaluations of g in all. By default sampling gets five times the budget of `analyze`.
        seed: Decides the result.

    Returns:
        `beta`, `pf` and `converged_at`, with a row for each value. FORM adds the design points `u`, and sampling adds
        `cov` and the 95 % interval of pf, `low` and `high`. The default has both, and `basis` says whose beta it is.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> problem = rel.Problem(lambda R, S, a: a * R - S, variables, parameters={"a": 1.0})
        >>> rel.sweep(problem, "a", [1.0, 2.0]).beta.round(2).tolist()
        [3.0, 5.27]
        >>> rel.sweep(problem, "R.mean", [20, 25, 30], method="analyze").beta.round(1).tolist()
        [1.0, 2.0, 3.0]
    """
    quantity = find_quantity(problem, name)
    check_method(method)
    values = _check_values(problem, quantity, values)
    if uses_surrogate(problem, max_calls, method):
        study = SurrogateStudy(problem, target_cov, max_calls, seed)
        given: Any = {"method": method, **check_search_options(starts, max_iterations), **study.options}
        return sweep_on_surrogate(study, quantity, values, lambda surrogate: sweep(surrogate, name, values, **given))
    budget = CallBudget(problem, method, target_cov, max_calls, seed)
    if method == "analyze":
        reject_unused_options(method, starts=(starts, None), max_iterations=(max_iterations, 200))
        if len(np.unique(values, axis=0)) > MAX_VALUES:
            raise ValueError(f"A sampled sweep takes at most {MAX_VALUES:,} values. Give fewer, and interpolate beta.")
        return sweep_by_sampling(quantity, values, budget)
    options = check_search_options(starts, max_iterations)
    if method == "auto":
        return _sweep_and_confirm(problem, quantity, values, budget, options)
    reject_unused_options(method, target_cov=(target_cov, 0.01))
    return sweep_by_form(problem, quantity, values, budget, **options)


def _check_values(problem: Problem, quantity: Quantity, values: Any) -> np.ndarray:
    name, shape = quantity.name, np.shape(quantity.value)
    if hasattr(values, "columns"):  # a row for each value, which `replace` pairs with the parameter by label
        if quantity.held:
            raise ValueError(f"Give the values of {name} as a list or an array, not as a table with labels.")
        values = [problem.replace(parameters={name: row}).parameters[name] for _, row in values.iterrows()]
    values = check_number("values", values)
    if values.ndim == 0 or values.shape[1:] != shape:
        each = f"arrays of shape {shape}" if shape else "numbers"
        raise ValueError(f"values must be a list of {each}, as {name!r} is one, but has shape {values.shape}.")
    return values


def _sweep_and_confirm(
    problem: Problem, quantity: Quantity, values: np.ndarray, budget: CallBudget, options: Any
) -> CheckedSweep:
    with limit_share([budget], 0 if problem.observations else FORM_SHARE):  # with them, FORM takes as long as `analyze`
        first_order = sweep_by_form(problem, quantity, values, budget, **options)
    budget.begin_sampling()
    # The scan for modes between anchors covers only so many values, so a curve that may have one is sampled in parts.
    part_size = MAX_VALUES if _is_monotone(values, first_order.beta) else SCANNED_VALUES
    sampled = sweep_by_sampling(quantity, values, budget, part_size)
    bases = compare_with_form(first_order.pf, sampled, sampled.converged_at, budget.target_cov)
    # A curve that alternated between the two would have steps, so FORM's is used only where sampling has no beta.
    is_kept = (bases != "sampled") & (("sampled" not in bases) | ~np.isfinite(sampled.beta))
    beta, pf = (np.where(is_kept, getattr(first_order, name), getattr(sampled, name)) for name in ("beta", "pf"))
    converged_at = np.where(is_kept, bases == "confirmed", sampled.converged_at)
    warnings = (*first_order.warnings * bool(is_kept.all()), *sampled.warnings)
    fields: dict[str, Any] = vars(sampled) | {
        "basis": combine_bases(bases) if is_kept.all() else "sampled",
        "beta": beta,
        "pf": pf,
        "low": np.fmin(sampled.low, pf),
        "high": np.fmax(sampled.high, pf),
        "converged_at": converged_at,
        "converged": bool(converged_at.all()),
        "warnings": tuple(dict.fromkeys([*warnings, *[UNCONFIRMED] * bool((is_kept & ~converged_at).any())])),
    }
    return CheckedSweep(**fields, u=first_order.u, form_beta=first_order.beta)


def _is_monotone(values: np.ndarray, beta: np.ndarray) -> bool:
    """Whether beta never turns, where it is known, by more than FORM's own error."""
    ordered = beta[np.argsort(values)] if values.ndim == 1 else beta
    steps = np.diff(ordered[np.isfinite(ordered)])
    return not ((steps > _FORM_ERROR).any() and (steps < -_FORM_ERROR).any())
