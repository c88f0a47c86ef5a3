"""Partial and combination factors for a target beta, from load cases by Turkstra's rule."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.design.budget import BudgetExhaustedError, CallBudget, run_eagerly
from jaxrel.design.calibration.load_factors import compute_common_factors
from jaxrel.design.calibration.result import Calibration
from jaxrel.design.confirmation import combine_bases, confirm_form
from jaxrel.design.curves.solve_for import solve_for
from jaxrel.design.derivatives.result import to_python
from jaxrel.design.diagnostics import merge_warnings_by_case, select_warnings
from jaxrel.design.partial_factors import check_characteristic_values, get_characteristic_values
from jaxrel.design.quantity import check_method, find_parameter
from jaxrel.design.roots import RootSearch
from jaxrel.engine import routes
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_keys
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.base import ConvergenceError, Result
from jaxrel.results.diagnostics import Diagnostic

_ONLY_CASE = "all"
_TOLERANCE, _MAX_RESIDUAL = 1e-9, 1e-3  # of g, relative to its value at the medians; the second is for a rounded g
_SOLVE_SHARE = 0.7  # of a case's max_calls; the rest checks it at the governing value and applies the factors
_MAX_DEFICIT = 0.01  # in beta: a case that is further below its target gets a warning


@public_method
@takes_observations
@run_eagerly
def calibrate(
    problem: Problem,
    name: str,
    *,
    beta: float,
    characteristic: Mapping[str, Any],
    companions: Mapping[str, Distribution | Conditional] | None = None,
    method: str = "auto",
    bounds: tuple[float, float] | None = None,
    target_cov: float = 0.01,
    max_calls: float | None = None,
    seed: int = 0,
) -> Calibration:
    """The partial and combination factors that give a design the target `beta`.

    Each variable load leads one case, in which it has its distribution in `problem` and the others have their
    `companions`. Each case is solved for the parameter `name`, and its design point gives the design values x*:

        gamma = x* / x_k for a load, and x_k / x* for a resistance;    psi = x* as a companion / x* when leading

    Where the cases differ on a factor, the most onerous one is taken.

    Args:
        problem: The design, with each variable load as its maximum over the reference period.
        name: The parameter that sizes it, which is one number.
        beta: The target.
        characteristic: Each variable's characteristic value x_k, as a number. One that is left out gets its mean.
        companions: For each variable load, its distribution while another load is at its maximum.
        method: As in `solve_for`. By default each case keeps FORM's value only if sampling confirms it.
        bounds: As in `solve_for`.
        target_cov: As in `solve_for`.
        max_calls: As in `solve_for`, for each case.
        seed: Decides the result.

    Returns:
        The parameter's `values` by case, the governing `value`, `partial_factors` and `combination_factors`.

    Raises:
        ConvergenceError: If a case cannot be solved, or has no design point.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=3), "S": rel.Normal(mean=15, std=4)}
        >>> problem = rel.Problem(lambda R, S, a: a * R - S, variables, parameters={"a": 2.0})
        >>> result = rel.calibrate(problem, "a", beta=3.0, characteristic={"R": 25, "S": 20})
        >>> print(f"{result.value:.2f} {result.partial_factors['S']:.2f}")
        1.00 1.23
    """
    check_problem(problem, may_be_observed=True)
    if problem.observations:
        raise ValueError(
            "calibrate does not take observations: partial factors refer to the prior's characteristic values. "
            "Calibrate `problem.prior`, or size this one with solve_for or optimize."
        )
    name, _ = find_parameter(problem, name)
    check_method(method)
    check_number("beta", beta)
    values = get_characteristic_values(problem, None, characteristic)
    loads = _check_companions(problem, companions)
    cases = {lead: _build_load_case(problem, lead, loads) for lead in loads} or {_ONLY_CASE: problem}
    settings = method, target_cov, max_calls, seed, method == "analyze"
    budgets = {case: CallBudget(each, *settings) for case, each in cases.items()}
    if method == "auto" and max_calls is not None:
        max_calls = math.ceil(_SOLVE_SHARE * max_calls)
    options = {"beta": beta, "method": method, "bounds": bounds, "target_cov": target_cov, "max_calls": max_calls}
    try:
        solved = {case: _solve_case(case, each, name, options, budgets[case]) for case, each in cases.items()}
        governing = _find_governing(cases, name, solved, budgets)
        value, target = solved[governing].value, float(beta)
        checks = {case: _check_case(each, value, method, budgets[case]) for case, each in solved.items()}
    except BudgetExhaustedError:
        raise ConvergenceError("max_calls ran out before every case had a design point and a beta. Raise it.") from None
    points = {case: each.design_points[0] for case, each in solved.items()}
    factors = compute_common_factors(
        {case: each.problem for case, each in solved.items()}, points, values, loads, governing
    )
    factored = {
        case: _solve_design_equation(each.problem, name, factors.design_values[case], budgets[case])
        for case, each in solved.items()
    }
    warnings = [
        *merge_warnings_by_case(solved, "In case"),
        *factors.warnings,
        *check_characteristic_values(problem, characteristic),
    ]
    deficient, intervals = _find_deficient_cases(checks, target), {case: each.interval for case, each in solved.items()}
    warnings += [
        Diagnostic("case_not_converged", f"In case {case!r} at {name} = {value:.6g}: {check.warnings[-1]}")
        for case, check in checks.items()
        if solved[case].converged and not check.converged
    ]
    warnings += _list_warnings(name, loads, factored, deficient)
    return Calibration(
        method="calibrate",
        pf=checks[governing].pf,
        beta=checks[governing].beta,
        calls=sum(each.calls for each in budgets.values()),
        converged=all(each.converged for each in (*solved.values(), *checks.values())) and not deficient,
        warnings=tuple(warnings),
        parameter=name,
        target=target,
        basis=combine_bases(each.basis for each in solved.values()),
        values={case: each.value for case, each in solved.items()},
        intervals=intervals if all(intervals.values()) else None,
        value=value,
        betas={case: each.beta for case, each in checks.items()},
        characteristic=_convert_values(values),
        design_values={case: point.x for case, point in points.items()},
        is_load=_convert_values(factors.is_load),
        partial_factors=_convert_values(factors.partial),
        resistance_factors=_convert_values(
            {k: 1 / v for k, v in factors.partial.items() if not np.any(factors.is_load[k])}
        ),
        combination_factors=_convert_values(factors.combination),
        factored_values=factored,
        results=solved,
    )


def _convert_values(by_name: Mapping[str, Any]) -> dict[str, Any]:
    return {name: to_python(value) for name, value in by_name.items()}


def _check_companions(problem: Problem, companions: Any) -> dict[str, Any]:
    if not isinstance(companions, Mapping | None):
        raise TypeError(f"companions is a dictionary, such as {{'Q': Gumbel(mean=0.9, std=0.2)}}, not {companions!r}.")
    loads = normalize_keys(companions or {}, problem.variables)
    for name, each in loads.items():
        if name not in problem.variables:
            raise ValueError(f"companions names {name!r}, which is no variable.{suggest_name(name, problem.variables)}")
        if isinstance(each, int | float | np.ndarray | np.generic):
            raise TypeError(
                f"The companion of {name!r} must be a distribution, not {each!r}. For a load that is often absent, "
                "use Mixture([0, Q], weights)."
            )
        old, new = (p.model.layout.shape_by_name[name] for p in (problem, problem.replace(variables={name: each})))
        if old != new:
            raise ValueError(f"The companion of {name!r} has shape {new}, but the variable has shape {old}.")
    return loads


def _build_load_case(problem: Problem, lead: str, companions: Mapping[str, Any]) -> Problem:
    """Dependence is kept as it was given, so Pearson's correlation is adjusted afresh for the new distributions."""
    return problem.replace(variables={name: each for name, each in companions.items() if name != lead})


def _solve_case(case: str, problem: Problem, name: str, options: Mapping[str, Any], budget: CallBudget) -> Any:
    prefix = "" if case == _ONLY_CASE else f"In the case that {case!r} leads: "
    try:
        solved = solve_for(problem, name, seed=budget.seed, **options)
    except ConvergenceError as error:
        raise ConvergenceError(f"{prefix}{error}", error.result) from None
    budget.calls += solved.calls
    budget.begin_sampling()
    if solved.design_points:
        return solved
    point = budget.run_form(solved.problem)  # sampling a black box leaves no design point
    if not point.converged:
        message = f"{prefix}{name} = {solved.value:.6g} meets the target, but factors need a design point."
        raise ConvergenceError(f"{message} {point.warnings[-1]}", solved)
    return dataclasses.replace(solved, design_points=point.design_points)


def _check_case(solved: Any, value: float, method: str, budget: CallBudget) -> Result:
    """Return a solved case's result at the governing `value`."""
    problem = solved.problem.replace(parameters={solved.parameter: value})
    if method == "analyze":
        return budget.run_analysis(problem, ~budget.seed % 2**32)
    if value == solved.value:
        return solved
    first_order = budget.run_form(problem)
    if method == "form":
        return first_order
    verdict = confirm_form(first_order, problem, budget)
    is_contradicted = verdict.basis == "sampled"
    return verdict.estimate if verdict.estimate and is_contradicted else verdict.annotate_result(first_order)


def _find_governing(
    cases: Mapping[str, Problem], name: str, solved: Mapping[str, Any], budgets: Mapping[str, CallBudget]
) -> str:
    """Return the case with the greatest value if more is safer, as for a size, and otherwise that with the least."""
    lowest, highest = (choose(solved, key=lambda case: solved[case].value) for choose in (min, max))
    if lowest == highest:
        return lowest
    moved = budgets[lowest].run_form(cases[lowest].replace(parameters={name: solved[highest].value}))
    return lowest if moved.beta < solved[lowest].design_points[0].beta else highest


def _solve_design_equation(problem: Problem, name: str, design_values: Mapping[str, Any], budget: CallBudget) -> float:
    """Return the parameter's value at which g is 0 with the variables at these values; NaN if none is found."""
    model, start = problem.model, float(problem.parameters[name])

    def evaluate_g(value: float, x: Mapping[str, Any] = design_values) -> float:
        budget.require_calls(1)
        budget.calls += 1
        parameters = {**model.parameters, name: np.array(value)}
        limit_state: Any = model.limit_state
        if limit_state.is_traceable:
            return float(routes.evaluate(_evaluate_limit_state, model, {**parameters, **x}))
        return float(limit_state.evaluate({key: np.asarray(each)[None] for key, each in x.items()}, parameters)[0])

    if name not in model.limit_state.names:
        return math.nan
    with contextlib.suppress(BudgetExhaustedError):
        scale = abs(evaluate_g(start, problem.to_physical(np.zeros(problem.dimension)))) or 1.0
        search = RootSearch(lambda value: evaluate_g(value) / scale, 0.0, _TOLERANCE, (-math.inf, math.inf))
        if search.find_root(start, _MAX_RESIDUAL):
            return search.best_value
    return math.nan


def _evaluate_limit_state(model: Any, values: Mapping[str, Any]) -> Any:
    return model.limit_state(float, values)


def _find_deficient_cases(checks: Mapping[str, Any], target: float) -> list[str]:
    """Return the cases that the governing value leaves below the target, by more than sampling can explain."""
    spare = {case: _MAX_DEFICIT + 3 * getattr(each, "cov", 0) / max(target, 1) for case, each in checks.items()}
    return [case for case, each in checks.items() if each.beta < target - spare[case]]


def _list_warnings(name: str, loads: Mapping[str, Any], factored: Mapping[str, float], deficient: list[str]) -> Any:
    unsolved = [case for case, value in factored.items() if math.isnan(value)]
    return select_warnings(
        unused_companion=(len(loads) == 1, f"Only {format_names(loads)} has a companion, so no other load leads and "
            "it is never used. Give every variable load a companion."),
        case_below_target=(deficient, f"No one value of {name!r} was found that meets the target in every case: case "
            f"{format_names(deficient)} is below it. Inspect each case with sweep."),
        no_factored_value=(unsolved, f"No value of {name!r} makes g zero at the factored values of case "
            f"{format_names(unsolved)}, so the factors alone do not fix the design. That is so if it acts only "
            "through a Conditional."),
    )  # fmt: skip
