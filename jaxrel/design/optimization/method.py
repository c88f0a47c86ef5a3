"""The parameters of least cost at which every problem meets its target beta."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel.design.budget import FORM_SHARE, BudgetExhaustedError, CallBudget, limit_share, run_eagerly
from jaxrel.design.confirmation import Basis, LocatedEstimate, combine_bases, confirm_form, get_located_fields
from jaxrel.design.diagnostics import merge_warnings_by_case
from jaxrel.design.learned.search import DesignTask, find_design
from jaxrel.design.learned.study import (
    SurrogateStudy,
    add_surrogate_error,
    create_study,
    uses_surrogate,
    widen_beta_interval,
)
from jaxrel.design.optimization.cost import CostFunction
from jaxrel.design.optimization.modes import FailureModes
from jaxrel.design.optimization.refinement import Refinement
from jaxrel.design.optimization.result import Optimum, get_beta_interval, label_by_problem
from jaxrel.design.optimization.sampled import SampledBeta
from jaxrel.design.optimization.solver import NOT_SMOOTH, Outcome, Solver
from jaxrel.design.optimization.space import DesignSpace
from jaxrel.design.quantity import check_method, reject_unused_options
from jaxrel.design.roots import MAX_BETA
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import format_value
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem, check_no_observations, check_problem
from jaxrel.results.base import ConvergenceError, Result
from jaxrel.results.diagnostics import Diagnostic, has_code
from jaxrel.results.estimate import Estimate

_RANDOM_STARTS = 2  # beside the present values: each may find a cheaper local optimum, and takes as long again
_INACTIVE_MARGIN = 1e-3  # in beta above its target, for a constraint to be inactive: above FORM's own error
_MIN_SAVING = 1e-4  # in units of the cost's gradient, for another start's design to win: less lets rounding choose
_FORM_ONLY_SHARE = 0.8  # of max_calls, for the search if nothing is sampled; the rest analyse where it ends
_GUIDE_COV = 0.05  # of a search on surrogates that only decides where they are refined
_WIDEN = "Widen the bounds, vary another parameter, or lower the target."


@public_method
@run_eagerly
def optimize(
    cost: Callable[..., Any],
    problems: Problem | Sequence[Problem] | Mapping[Any, Problem],
    bounds: Mapping[str, Any],
    *,
    beta: Any,
    method: str = "auto",
    target_cov: float = 0.01,
    max_calls: float | None = None,
    strict: bool = True,
    seed: int = 0,
) -> Optimum:
    """The parameters named in `bounds` that minimise `cost`, with each problem at its `beta` or above.

        minimise cost(x)    subject to    beta_i(x) >= target_i,    low <= x <= high

    SciPy's SLSQP runs on exact gradients, with a constraint for each failure mode. It starts from the parameters'
    present values and from two random designs, and a full `form` checks where it ends. `analyze` then checks each
    problem there. If one differs from FORM by more than four times `target_cov` in pf, sampled betas and their sampled
    derivatives lead on to the true optimum, which is checked on fresh samples.

    With a solver, "auto" and "analyze" work on its surrogate, which is refined at the optimum. The search then stays
    near the present values, the `intervals` include the surrogate's error, and `calls` counts the solver's runs.

    Args:
        cost: A function of the parameters by name, in plain Python, NumPy or `jax.numpy`.
        problems: One problem, or a list or a dictionary of them. Each may have only some of the parameters.
        bounds: (low, high) for each parameter to vary. For an array, each is a number or an array.
        beta: One target for all the problems, or a list or a dictionary with one for each.
        method: "auto" for FORM's optimum if sampling confirms it, and otherwise the sampled one; "form" for the
            unchecked first-order betas; "analyze" for the sampled ones.
        target_cov: The precision of each sampled pf. Not for "form".
        max_calls: The most calls of each problem's g: in all, or for "analyze" in each analysis.
        strict: Raise `ConvergenceError` on failure. If false, return the best design that was reached, flagged.
        seed: Decides the result.

    Returns:
        The design's `values`, `cost` and `betas`; their `basis`; and, unless by "form", the sampled `intervals`.

    Raises:
        ConvergenceError: If `strict` and no design meets the targets. It gives the best beta that was reached, and
            carries that design.

    Example:
        >>> import jaxrel as rel
        >>> column = rel.examples.load("short-column")
        >>> best = rel.optimize(lambda b, h: b * h, column, {"b": (5, 15), "h": (15, 25)}, beta=2.5)
        >>> print(f"{best.values['b']:.1f} {best.values['h']:.0f} {best.beta:.1f}")
        8.7 25 2.5
    """
    check_method(method)
    if method == "form":
        reject_unused_options(method, target_cov=(target_cov, 0.01))
    by_key, seed = _index_problems(problems, method), check_seed(seed)
    targets, space = _check_targets(beta, by_key, isinstance(problems, Mapping)), DesignSpace(by_key, bounds)
    function = CostFunction(cost, by_key, space)
    if all(uses_surrogate(each, max_calls, method) or each.is_compiled for each in by_key.values()) and not all(
        each.is_compiled for each in by_key.values()
    ):
        studies = [create_study(each, target_cov, max_calls, seed) for each in by_key.values()]
        return _optimize_on_surrogates(cost, problems, studies, [*targets.values()], space, method, strict)
    budgets = [CallBudget(each, method, target_cov, max_calls, seed, method == "analyze") for each in by_key.values()]
    cases = zip(by_key.values(), targets.values(), budgets, strict=True)
    modes = [FailureModes(problem.prior, target, space, budget) for problem, target, budget in cases]
    try:
        outcome, basis, results, estimates, notes = _find_design(function, [*by_key.values()], modes, space, method)
    except BudgetExhaustedError:
        raise ConvergenceError("max_calls ran out before any design could be analysed. Raise it.") from None

    arrange_results = functools.partial(_arrange_like, problems)
    tightest = min(zip(results, modes, strict=True), key=lambda pair: pair[0].beta - pair[1].target)[0]
    optimum = Optimum(
        method="optimize",
        pf=tightest.pf,
        beta=tightest.beta,
        calls=sum(each.calls for each in budgets),
        converged=True,
        basis=basis,
        warnings=(*notes, *merge_warnings_by_case(label_by_problem(arrange_results(results)), "For")),
        values=space.get_values(outcome.y),
        bounds={name: tuple(np.array(end)[()] for end in pair) for name, pair in space.bounds.items()},
        cost=function(outcome.y),
        betas=arrange_results(each.beta for each in results),
        targets=arrange_results(targets.values()),
        intervals=arrange_results(map(get_beta_interval, estimates)) if estimates else None,
        results=arrange_results(results),
    )
    return _check_optimum(optimum, outcome, strict)


def _arrange_like(problems: Any, values: Any) -> Any:
    return dict(zip(problems, values, strict=True)) if isinstance(problems, Mapping) else list(values)


def _optimize_on_surrogates(
    cost: Any, problems: Any, studies: list[SurrogateStudy], targets: list[float], space: DesignSpace, method: str,
    strict: bool,
) -> Optimum:  # fmt: skip
    arrange, options = functools.partial(_arrange_like, problems), studies[0].options | {"strict": False}

    def build_problem(problem: Problem, values: Mapping[str, Any]) -> Problem:
        return problem.replace(parameters={name: x for name, x in values.items() if name in problem.parameters})

    def guide(surrogates: list[Problem], limits: Any, targets: list[float], values: Any) -> Any:
        has_observations = any(each.observations for each in surrogates)
        rough: Any = {"target_cov": _GUIDE_COV} if has_observations else {"method": "form"}
        return optimize(cost, surrogates, limits, beta=targets, strict=False, seed=options["seed"], **rough).values

    def solve(surrogates: list[Problem], limits: Any) -> tuple[Optimum, Any]:
        optimum = optimize(cost, arrange(surrogates), limits, beta=arrange(targets), method=method, **options)
        return optimum, optimum.values

    task = DesignTask(studies, targets, space.get_values(space.start), space.bounds, build_problem, guide, solve)
    optimum, estimates = find_design(task)
    cases = zip(label_by_problem(optimum.results).values(), estimates, studies, strict=True)
    results = [add_surrogate_error(result, estimate, study.calls) for result, estimate, study in cases]
    intervals = map(widen_beta_interval, label_by_problem(optimum.intervals).values(), estimates)
    is_learnt = all(each.converged for each in estimates)
    learnt_warnings = merge_warnings_by_case(label_by_problem(arrange(estimates)), "For")
    optimum = dataclasses.replace(
        optimum,
        calls=sum(each.calls for each in studies),
        converged=optimum.converged and is_learnt,
        basis="unconfirmed" if optimum.basis == "confirmed" and not is_learnt else optimum.basis,
        warnings=tuple(dict.fromkeys([*optimum.warnings, *learnt_warnings])),
        bounds={name: tuple(np.array(end)[()] for end in pair) for name, pair in space.bounds.items()},
        intervals=arrange(intervals),
        results=arrange(results),
    )
    if strict and has_code(optimum.warnings, "no_optimum"):
        raise ConvergenceError(optimum.warnings[0], optimum)
    return optimum


class _Design(NamedTuple):
    outcome: Outcome
    basis: Basis
    results: list[Result]
    estimates: list[Estimate]
    notes: list[str]


def _find_design(
    cost: CostFunction, problems: list[Problem], modes: list[FailureModes], space: DesignSpace, method: str
) -> _Design:
    budgets = [each.budget for each in modes]
    outcome, notes = _search_by_form(
        cost, modes, space, budgets[0].seed, _FORM_ONLY_SHARE if method == "form" else FORM_SHARE
    )
    if method == "form":
        return _Design(outcome, "form", [_get_form_result(each, outcome.y) for each in modes], [], notes)
    for budget in budgets:
        budget.begin_sampling()
    may_confirm = method == "auto" and outcome.is_feasible and not any(each.observations for each in problems)
    models = [SampledBeta(*pair, space) for pair in zip(problems, modes, strict=True)]
    if may_confirm and outcome.is_finished and (design := _confirm_optimum(outcome, modes, models, notes)):
        return design
    refinement = Refinement(cost, models, space, budgets[0].seed)
    outcome = refinement.refine_design(outcome.y, budgets)
    results: list[Result] = list(map(_locate_estimate, refinement.checks))
    return _Design(outcome, "sampled", results, refinement.checks, [*refinement.warnings] * outcome.is_feasible)


def _confirm_optimum(
    outcome: Outcome, modes: list[FailureModes], models: list[SampledBeta], notes: list[str]
) -> _Design | None:
    """Return FORM's optimum, unless sampling contradicts an active constraint or finds one violated."""
    results, estimates, bases = list[Result](), list[Estimate](), list[Basis]()
    for each, model in zip(modes, models, strict=True):
        first_order = _get_form_result(each, outcome.y)
        verdict = confirm_form(first_order, first_order.provenance.problem, each.budget)
        if verdict.estimate is None:
            raise BudgetExhaustedError
        model.add_estimate(outcome.y, verdict.estimate)
        min_beta = min(first_order.beta, get_beta_interval(verdict.estimate)[0])
        if verdict.basis == "sampled" and not min_beta > each.target + _INACTIVE_MARGIN:
            return None
        is_sampled = verdict.basis == "sampled"
        results.append(_locate_estimate(verdict.estimate) if is_sampled else verdict.annotate_result(first_order))
        estimates.append(verdict.estimate)
        bases.append(verdict.basis)
    return _Design(outcome, combine_bases(bases), results, estimates, notes)


def _locate_estimate(estimate: Estimate) -> LocatedEstimate:
    return LocatedEstimate(**get_located_fields(estimate, estimate.provenance.problem))


def _index_problems(problems: Any, method: str) -> dict[Any, Problem]:
    listed = problems if isinstance(problems, list | tuple) else [problems]
    by_key = dict(problems if isinstance(problems, Mapping) else enumerate(listed))
    if not by_key:
        raise ValueError("problems is empty. Give a Problem, or a list or a dictionary of them.")
    for each in by_key.values():
        check_problem(each, may_be_observed=True)
        if method == "form":
            check_no_observations(each, "FORM")
    return by_key


def _check_targets(beta: Any, problems: Mapping[Any, Problem], is_named: bool) -> dict[Any, float]:
    if hasattr(beta, "keys"):
        if set(beta.keys()) != set(problems):
            expected = (
                f"the problems' keys, {format_names(problems)}" if is_named else "problems to be a dictionary too"
            )
            raise ValueError(f"beta has the keys {format_names(list(beta.keys()))}, but needs {expected}.")
        beta = [beta[key] for key in problems]
    values = check_number("beta", beta)
    if values.shape not in ((), (len(problems),)):
        raise ValueError(f"beta is one number, or one for each of the {len(problems)} problems, not {beta!r}.")
    if (abs(values) >= 20).any():
        raise ValueError(f"beta is a reliability index, such as 3.8, and cannot be {format_value(values)}.")
    return dict(zip(problems, np.broadcast_to(values, len(problems)).tolist(), strict=True))


def _search_by_form(
    cost: CostFunction, modes: list[FailureModes], space: DesignSpace, seed: int, share: float
) -> tuple[Outcome, list[str]]:
    """Return the best optimum of several starts. A black box gets more than one only while it is infeasible."""
    solver, rng = Solver(cost, modes, (space.low, space.high)), np.random.default_rng(seed)
    has_spare_calls = all(each.problem.model.limit_state.budget.has_spare_calls for each in modes)
    # Each parameter starts once in each part of its range.
    parts = rng.permuted(np.tile(np.arange(_RANDOM_STARTS), (space.size, 1)), axis=1).T
    spread = list(space.low + (space.high - space.low) * (parts + rng.uniform(size=parts.shape)) / len(parts))

    def minimise_from(start: np.ndarray) -> Outcome:
        for each in modes:
            each.reset_modes()
        return solver.find_optimum(start)

    best = None
    with limit_share((each.budget for each in modes), share):
        best = last = minimise_from(space.start)
        for count, start in enumerate([*spread, space.high, space.low]):
            if best.is_feasible and (count >= len(spread) or not has_spare_calls):
                break
            last = minimise_from(start)
            best = last if _is_better(last, best, cost) else best
        if best is not last:  # later starts may have met more modes
            best = minimise_from(best.y)
        return best, [NOT_SMOOTH] * (best.is_feasible and not solver.satisfies_kkt(best.y))
    return best or Outcome(modes[0].latest, -math.inf, is_feasible=False, is_finished=False), []


def _is_better(new: Outcome, old: Outcome, cost: CostFunction) -> bool:
    if not (new.is_feasible and old.is_feasible):
        return new.is_feasible or (not old.is_feasible and new.margin > old.margin)
    return cost(new.y) < cost(old.y) - _MIN_SAVING * float(np.linalg.norm(cost.compute_gradient(old.y)))


def _get_form_result(modes: FailureModes, y: np.ndarray) -> Result:
    """Where FORM met no failure, or no safe point, beta is infinite."""
    result, beta = modes.run_form(y), modes.compute_beta(y)
    if abs(beta) == MAX_BETA and not np.isfinite(result.beta):
        return dataclasses.replace(result, beta=math.copysign(math.inf, beta), pf=float(ndtr(-beta)))
    return result


def _check_optimum(optimum: Optimum, outcome: Outcome, strict: bool) -> Optimum:
    betas, targets, results = map(label_by_problem, (optimum.betas, optimum.targets, optimum.results))
    where = ", ".join(f"{name} = {format_value(value)}" for name, value in optimum.values.items())
    unconverged = [name for name, each in results.items() if not each.converged and each.beta < math.inf]
    if not outcome.is_feasible:
        short = [name for name in betas if not betas[name] >= targets[name]]
        misses = (f"{betas[name]:.4g} for {name}, against a target of {targets[name]:g}" for name in short)
        prefix = "The target appears to be infeasible: no design was found within the bounds that meets it."
        prefix = prefix if outcome.is_finished else "The search did not converge on a design that meets the target."
        failure = f"{prefix} The best beta reached was {'; and '.join(misses)}, at {where}. "
        reasons = [results[name].warnings[-1] for name in short if name in unconverged and results[name].warnings]
        failure += reasons[0] if reasons else _WIDEN if outcome.is_finished else "Raise max_calls, or start elsewhere."
    elif not outcome.is_finished:
        failure = f"The design at {where} meets the targets, but the search ran out of steps or calls. Start from it."
    elif unconverged and optimum.basis == "form":
        failure = f"At {where}, FORM did not converge for {format_names(unconverged)}. Leave method out."
    else:
        return dataclasses.replace(optimum, converged=not unconverged and optimum.basis != "unconfirmed")
    warnings = Diagnostic("no_optimum", failure), *optimum.warnings
    optimum = dataclasses.replace(optimum, converged=False, warnings=warnings)
    if strict:
        raise ConvergenceError(failure, optimum)
    return optimum
