"""The value of a parameter or a moment at which beta meets a target."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.design.budget import BudgetExhaustedError, CallBudget, limit_share, run_eagerly
from jaxrel.design.confirmation import confirm_form
from jaxrel.design.curves.result import Design, SampledDesign
from jaxrel.design.curves.sampled_design import compute_value_interval, solve_by_sampling
from jaxrel.design.learned.search import solve_on_surrogate
from jaxrel.design.learned.study import SurrogateStudy, uses_surrogate
from jaxrel.design.quantity import Quantity, check_method, find_quantity, reject_unused_options
from jaxrel.design.roots import Bounds, RootSearch, get_scale
from jaxrel.design_point.form.method import check_search_options
from jaxrel.design_point.reporting import copy_result_fields
from jaxrel.engine.options import check_fraction
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.results.base import ConvergenceError
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import has_code

_TOLERANCE = 1e-8  # in beta
_MAX_RESIDUAL = 2e-5  # accepted instead, since FORM is no more accurate at a corner or for a noisy g
_COARSE_TOLERANCES = 1e-4, 1e-3  # both of these under max_calls, by differences, and with observations
_NOISY_TOLERANCES = 2e-3, 2e-2  # both of these for a g that is rounded or noisy
_START_TOLERANCE = 0.15  # where FORM only gives sampling its start
_START_SHARE = 1 / 8  # of the calls, for that
_SLOPE_STEP = 1e-2  # relative; shorter is dominated by the noise of a black box


@public_method
@takes_observations
@run_eagerly
def solve_for(
    problem: Problem,
    name: str,
    *,
    beta: float | None = None,
    pf: float | None = None,
    method: str = "auto",
    bounds: tuple[float, float] | None = None,
    starts: int | None = None,
    max_iterations: int = 200,
    target_cov: float = 0.01,
    max_calls: float | None = None,
    seed: int = 0,
) -> Design | SampledDesign:
    """The value of `name` at which the problem has the target `beta`, or `pf`.

    Secant steps from the present value look for a bracket of beta(value) = target, and Brent's method narrows it. If
    they lead nowhere, a scan looks for one.

    By default every trial is a full `form`, and `analyze` checks the solution. If the two differ by more than four
    times `target_cov` in pf, the search goes on with sampled betas. The `interval` of the value follows from the 95 %
    interval of the last one, and from the slope of beta to each side. With observations the default is to sample.

    With a solver, "auto" and "analyze" work on its surrogate, which is refined at the solution. The `interval` includes
    the surrogate's error, and `calls` and `max_calls` count the solver's runs.

    Args:
        problem: What to analyse.
        name: A parameter that is one number, or a variable's moment, as "R.mean" or "R.std". The other moment is held.
        beta: The target.
        pf: The target as a probability, in place of `beta`.
        method: "auto" for FORM's answer if sampling confirms it, and otherwise the sampled one; "form" for the
            unchecked first-order beta; "analyze" for the sampled one.
        bounds: (low, high) for the value. If several values meet the target, these choose among them.
        starts: As in `form`. Not for "analyze".
        max_iterations: As in `form`. Not for "analyze".
        target_cov: The precision of the sampled pf at the solution. Not for "form".
        max_calls: The most evaluations of g in all. By default sampling gets five times the budget of `analyze`.
        seed: Decides the result.

    Returns:
        FORM's result or the sampled `Estimate` at the solution, with its `value` and the `problem` that has it.
        `basis` says which. `converged` is false if sampling could neither confirm nor correct FORM's answer.

    Raises:
        ConvergenceError: If no value is found. The message gives the nearest beta, and the error carries that trial.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> problem = rel.Problem(lambda R, S, a: a * R - S, variables, parameters={"a": 1.0})
        >>> print(f"{rel.solve_for(problem, 'a', beta=4.0).value:.3f}")
        1.301
        >>> print(f"{rel.solve_for(problem, 'R.mean', pf=1e-3, method='analyze').value:.0f}")
        30
    """
    quantity, target = find_quantity(problem, name), _check_target(beta, pf)
    check_method(method)
    if np.ndim(quantity.value):
        raise ValueError(
            f"{quantity.name!r} is an array, and one target fixes one number. Solve for a factor that scales it."
        )
    bounds = _check_bounds(bounds)
    if uses_surrogate(problem, max_calls, method):
        study = SurrogateStudy(problem, target_cov, max_calls, seed)
        given: Any = {"beta": target, "method": method, **check_search_options(starts, max_iterations), **study.options}
        return solve_on_surrogate(
            study,
            quantity,
            target,
            bounds,
            lambda surrogate, limits: solve_for(surrogate, name, bounds=limits, **given),
        )
    budget = CallBudget(problem, method, target_cov, max_calls, seed)
    if method == "analyze":
        reject_unused_options(method, starts=(starts, None), max_iterations=(max_iterations, 200))
        return solve_by_sampling(
            quantity, target, bounds, budget, *_find_start(problem, quantity, target, bounds, budget)
        )
    options = check_search_options(starts, max_iterations)
    if method == "auto":
        return _solve_and_confirm(problem, quantity, target, bounds, budget, options)
    reject_unused_options(method, target_cov=(target_cov, 0.01))
    try:
        return _solve_by_form(quantity, target, bounds, budget, options)[0]
    except BudgetExhaustedError:
        raise ConvergenceError(f"max_calls ran out before a value of {quantity.name!r} was found. Raise it.") from None


def _check_target(beta: Any, pf: Any) -> float:
    if (beta is None) == (pf is None):
        raise TypeError("Give the target as beta or as pf" + (", not both." if pf is not None else "."))
    if pf is not None:
        return -float(ndtri(check_fraction("pf", pf.item() if getattr(pf, "shape", None) == () else pf)))
    if (target := check_number("beta", beta)).ndim:
        raise ValueError(f"beta must be one number, not {beta!r}.")
    return float(target)


def _check_bounds(bounds: Any) -> Bounds:
    ends = check_number("bounds", (-math.inf, math.inf) if bounds is None else bounds, infinite=True)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"bounds must be (low, high) with low below high, not {bounds!r}.")
    return float(ends[0]), float(ends[1])


class _FormBeta:
    """FORM's beta as a function of the value; NaN where it does not converge. `results` has each trial."""

    def __init__(self, quantity: Quantity, budget: CallBudget, **options: Any) -> None:
        self._quantity, self._budget, self._options = quantity, budget, options
        self.results: dict[float, DesignPointResult] = {}

    def __call__(self, value: float) -> float:
        if (problem := self._quantity.try_build_problem(value)) is None:
            return math.nan
        result = self.results[value] = self._budget.run_form(problem, **self._options)
        return result.beta if result.converged else math.nan


def _find_start(
    problem: Problem, quantity: Quantity, target: float, bounds: Bounds, budget: CallBudget
) -> tuple[float, float]:
    """Return where FORM roughly meets the target, and the slope of its beta there; or else the present value, and 0."""
    starts = None if problem.model.limit_state.budget.has_spare_calls else 1
    search = RootSearch(_FormBeta(quantity, budget, starts=starts), target, _START_TOLERANCE, bounds)
    start = quantity.get_start(bounds)
    with limit_share([budget], 0 if problem.observations else _START_SHARE):
        search.follow_secants(start)
    return (search.best_value, search.estimate_slope()) if search.has_root(_START_TOLERANCE) else (start, 0.0)


def _solve_and_confirm(
    problem: Problem, quantity: Quantity, target: float, bounds: Bounds, budget: CallBudget, options: Any
) -> Design | SampledDesign:
    design, slope = None, 0.0
    if not problem.observations:  # with them, each run of FORM takes as long as an analysis
        with limit_share([budget]), contextlib.suppress(ConvergenceError):
            design, slope = _solve_by_form(quantity, target, bounds, budget, options, needs_slope=True)
    budget.begin_sampling()
    if design is None:
        return solve_by_sampling(quantity, target, bounds, budget, quantity.get_start(bounds), 0.0)
    value, verdict = design.value, confirm_form(design, quantity.build_problem(design.value), budget)
    if verdict.basis == "sampled":
        return solve_by_sampling(quantity, target, bounds, budget, value, slope, verdict.estimate)
    check, interval = verdict.estimate, None
    if check:
        _, (low, high) = compute_value_interval(check, value, target, (slope, slope), bounds)
        interval = min(low, value), max(high, value)
    changes = {"basis": verdict.basis, "check": check, "interval": interval}
    return dataclasses.replace(verdict.annotate_result(design), calls=budget.calls, **changes)


def _solve_by_form(
    quantity: Quantity, target: float, bounds: Bounds, budget: CallBudget, options: Any, needs_slope: bool = False
) -> tuple[Design, float]:
    """Return the design, and the slope of beta there."""
    function, start = _FormBeta(quantity, budget, **options), quantity.get_start(bounds)
    problem = quantity.build_problem(start)
    is_coarse = budget.remaining < math.inf or bool(problem.observations) or not problem.is_compiled
    tolerance, max_residual = _COARSE_TOLERANCES if is_coarse else (_TOLERANCE, _MAX_RESIDUAL)
    search = RootSearch(function, target, tolerance, bounds)
    search.compute_residual(start)
    if has_code(function.results[start].warnings, "noisy_limit_state"):
        search.tolerance, max_residual = _NOISY_TOLERANCES
    if not search.find_root(start, max_residual, is_coarse * _SLOPE_STEP * get_scale(start, bounds)):
        nearest = function.results[search.best_value if search.residuals else start]
        message = search.describe_failure(quantity.name, "FORM", 5)
        message += "" if search.residuals else f" {nearest.warnings[-1]}"
        message += " max_calls may have ended some searches." * (budget.remaining < math.inf)
        raise ConvergenceError(message, dataclasses.replace(nearest, converged=False))
    value, result = search.best_value, function.results[search.best_value]
    if needs_slope and not search.estimate_slope(10 * _MAX_RESIDUAL):  # the start met the target
        search.compute_residual(value + (1 if value < bounds[1] else -1) * _SLOPE_STEP * (abs(value) or 1))
    fields = copy_result_fields(result, "solve_for", budget.calls, result.warnings + quantity.warnings)
    design = Design(**fields, parameter=quantity.name, value=value, held=quantity.held, basis="form", interval=None)
    return design, search.estimate_slope(10 * _MAX_RESIDUAL)
