"""`solve_for` and `optimize` on surrogates: find the design, refine them there, and repeat until no run is added."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design.curves.result import Design
from jaxrel.design.learned.study import (
    Spans,
    SurrogateStudy,
    add_surrogate_error,
    get_beta_error,
    get_factors,
    widen_interval,
)
from jaxrel.design.quantity import Quantity
from jaxrel.design.roots import Bounds, RootSearch, compute_beta, get_scale
from jaxrel.model.problem import Problem
from jaxrel.results.base import ConvergenceError
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate

Values = Mapping[str, Any]

_SPAN = (
    0.35  # the half-width of a parameter's span, in its logarithm: wider moves it less often, and is harder to learn
)
_REACH = 2  # spans from their center, within which a search trusts the surrogate
_LINEAR_SHARE = 0.03  # of a parameter's first value: below it, steps are linear and can cross zero
_MAX_MOVES = 16  # of the spans
_MAX_ROUNDS = 8  # of refining and solving, within one span
_MAX_MISS = 0.2  # in beta: a rough design that misses its target by more is corrected by another rough search
_INACTIVE_MARGIN = 0.5  # in beta above its target, for a problem to need only a coarse surrogate
_GUIDE_TOLERANCE, _GUIDE_STEP = 0.01, 0.02  # of the rough search: in beta, and its first step relative to the value
_UNSETTLED = Diagnostic(
    "surrogate_not_settled", "The design was still moving as runs were added. Start from it, or raise target_cov."
)


class DesignTask(NamedTuple):
    """`guide` and `solve` get the surrogates, with the present values, and the bounds within which these hold."""

    studies: Sequence[SurrogateStudy]
    targets: Sequence[float]
    start: Values
    bounds: Spans
    build_problem: Callable[[Problem, Values], Problem]
    guide: Callable[[list[Problem], Spans, list[float], Values], Values]  # a rough design, for corrected targets
    solve: Callable[[list[Problem], Spans], tuple[Any, Values]]  # the result, and its design


class _TrustRegion:
    """Ranges about a design, in asinh(value / unit), for the parameters that a solver takes."""

    def __init__(self, task: DesignTask) -> None:
        self._bounds, self.center = task.bounds, task.start
        names = [name for name in task.bounds if any(name in each.solver_parameters for each in task.studies)]
        widths = {name: np.minimum(np.subtract(*task.bounds[name][::-1]), 1) for name in names}
        # A parameter that starts at zero has no size, so it moves in linear steps.
        self._units = {
            name: np.where(task.start[name] != 0, _LINEAR_SHARE * np.abs(task.start[name]), widths[name] + (width == 0))
            for name, width in widths.items()
        }

    def get_ranges(self, span_count: float) -> dict[str, Any]:
        ranges = dict(self._bounds)
        for name, unit in self._units.items():
            ends = (np.arcsinh(self.center[name] / unit) + side * span_count * _SPAN for side in (-1, 1))
            ranges[name] = tuple(np.clip(unit * np.sinh(end), *self._bounds[name])[()] for end in ends)
        return ranges

    def contains(self, values: Values, span_count: float) -> bool:
        ranges = self.get_ranges(span_count)
        return all(
            np.all((ranges[name][0] <= values[name]) & (values[name] <= ranges[name][1])) for name in self._units
        )


def find_design(task: DesignTask) -> tuple[Any, list[Estimate]]:
    """Return the result of `task.solve`, and what `refine` gives for each problem at its design."""
    region, values = _TrustRegion(task), task.start
    for _ in range(_MAX_MOVES):
        region.center = values
        for study in task.studies:
            study.set_spans(region.get_ranges(1))
            study.explore(task.build_problem(study.problem, values))
        values = task.guide(_emulate_all(task, values), region.get_ranges(_REACH), list(task.targets), values)
        if region.contains(values, 1):
            values, solution = _refine_design(task, region, values)
            if solution:
                return solution
    where = ", ".join(f"{name} = {np.round(value, 6)}" for name, value in values.items())
    raise ConvergenceError(f"No design that meets the target was found on the way to {where}. Give bounds.")


def _emulate_all(task: DesignTask, values: Values) -> list[Problem]:
    return [study.emulate(task.build_problem(study.problem, values)) for study in task.studies]


def _refine_design(task: DesignTask, region: _TrustRegion, values: Values) -> tuple[Values, Any]:
    """Return the last design, with the solution unless that design has left the spans."""
    result, limits = None, region.get_ranges(_REACH)
    for round_index in range(_MAX_ROUNDS):
        estimates = []
        for study, target in zip(task.studies, task.targets, strict=True):
            variant = task.build_problem(study.problem, values)
            is_inactive = len(task.studies) > 1 and study.estimate_beta(study.emulate(variant)) > target + 1
            estimates.append(study.refine(variant, is_coarse=is_inactive))
            if is_inactive and not compute_beta(estimates[-1].ci[1]) > target + _INACTIVE_MARGIN:
                estimates[-1] = dataclasses.replace(study.refine(variant), calls=1)
        has_changed = any(each.calls for each in estimates)
        if result and (not has_changed or not all(each.converged for each in estimates)):
            return values, (result, estimates)
        if round_index == _MAX_ROUNDS - 1:
            break
        surrogates = _emulate_all(task, values)
        miss = min(abs(each.beta - target) for each, target in zip(estimates, task.targets, strict=True))
        if round_index == 0 and miss > _MAX_MISS:
            cases = zip(task.studies, surrogates, estimates, task.targets, strict=True)
            targets = [target - (x.converged and x.beta - s.estimate_beta(p)) for s, p, x, target in cases]
            values = task.guide(surrogates, limits, targets, values)
        else:
            result, values = task.solve(surrogates, limits)
        if not region.contains(values, (1 + _REACH) / 2):
            return values, None
    unsettled = [dataclasses.replace(x, converged=False, warnings=(*x.warnings, _UNSETTLED)) for x in estimates]
    return values, (result, unsettled)


def solve_on_surrogate(
    study: SurrogateStudy,
    quantity: Quantity,
    target: float,
    bounds: Bounds,
    run_solve: Callable[[Problem, Bounds], Any],
) -> Any:
    """`run_solve(surrogate, bounds)` is `solve_for`."""
    name = quantity.name

    def guide(surrogates: list[Problem], limits: Spans, targets: list[float], values: Values) -> Values:
        def estimate_beta(value: float) -> float:
            problem = quantity.try_build_problem(value)
            return math.nan if problem is None else study.estimate_beta(study.emulate(problem))

        search, start = RootSearch(estimate_beta, targets[0], _GUIDE_TOLERANCE, limits[name]), float(values[name])
        search.follow_secants(start, _GUIDE_STEP * get_scale(start, bounds))
        return {name: search.best_value}

    def solve(surrogates: list[Problem], limits: Spans) -> tuple[Any, Values]:
        try:
            design = run_solve(surrogates[0], limits[name])
        except ConvergenceError as error:
            raise ConvergenceError(
                f"On a surrogate of the solver, after {study.calls} runs"
                f"{', which max_calls ended' * study.is_exhausted}: {error}",
                error.result and dataclasses.replace(error.result, calls=study.calls),
            ) from None
        return design, {name: design.value}

    start = {name: quantity.get_start(bounds)}
    task = DesignTask(
        [study], [target], start, {name: bounds}, lambda _, x: quantity.build_problem(x[name]), guide, solve
    )
    design, (estimate,) = find_design(task)
    changes = {"interval": _widen_value_interval(design, estimate, bounds)}
    if isinstance(design, Design):
        changes["check"] = design.check and add_surrogate_error(design.check, estimate, study.calls)
        changes["basis"] = design.basis if estimate.converged else "unconfirmed"
    else:
        curve = design.curve
        low, high, cov = widen_interval(curve.pf, curve.low, curve.high, curve.cov, get_factors(estimate))
        changes["curve"] = dataclasses.replace(curve, low=low, high=high, cov=cov, calls=study.calls)
    return add_surrogate_error(dataclasses.replace(design, **changes), estimate, study.calls)


def _widen_value_interval(design: Any, estimate: Estimate, bounds: Bounds) -> Any:
    """The interval by sampling alone gives the change of the value for a change of beta."""
    if not (design.interval and design.ci[0] > 0):
        return bounds
    (low, high), value = design.interval, design.value
    beta_width = compute_beta(design.ci[0]) - compute_beta(design.ci[1])
    error = get_beta_error(estimate) * (high - low) / beta_width
    below, above = math.hypot(value - low, error), math.hypot(high - value, error)
    return max(value - below, bounds[0]), min(value + above, bounds[1])
