"""`solve_for` by sampling: secant steps on sampled betas, and an interval from the slopes at the last one."""

import contextlib
import dataclasses
import math
import statistics
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from jaxrel.design.budget import BudgetExhaustedError, CallBudget, limit_share
from jaxrel.design.confirmation import get_located_fields
from jaxrel.design.curves.result import SampledDesign
from jaxrel.design.curves.sampled_sweep import build_sampled_sweep
from jaxrel.design.curves.shared_samples import Curve, CurvePoint
from jaxrel.design.diagnostics import deduplicate_warnings, select_warnings
from jaxrel.design.quantity import Quantity
from jaxrel.design.roots import MAX_BETA, Bounds, RootSearch, compute_beta, get_scale
from jaxrel.model.problem import Problem
from jaxrel.results.base import ConvergenceError, Result
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import integrate
from jaxrel.sampling.mixture import add_defensive_component
from jaxrel.sampling.mixture_sampler import MixtureSampler

_TOLERANCE, _COSTLY_TOLERANCE = 0.01, 0.02  # in beta; the slope covers the rest, so more saves analyses
_FIRST_STEP = 0.05  # relative to the start, where FORM gives no slope: shorter is dominated by the sampling error
_SEARCH_SHARE = 0.9  # of the calls; the rest find the design point at the solution
_SIDE_STEP = 0.1  # in beta, to each side of the solution, for the slopes: shorter is noisier, and longer less local
_SIDE_COV = 0.02  # the finest target c.o.v. that those two trials need
_MAX_REUSE_DISTANCE = 0.3  # in beta, from an audit: a mode that was negligible there may govern farther out
_USUAL_CALLS = 100  # over the target c.o.v. squared: the limit of an analysis, until one that finds failure needs more


def compute_value_interval(
    estimate: Estimate, value: float, target: float, slopes: Sequence[float], bounds: Bounds
) -> tuple[float, Bounds]:
    """Return the value that meets `target`, and its interval, from the `estimate` at `value`.

    `slopes` are the secants of beta below and above `value`. Their harmonic mean stands for the tangent, and each
    limit holds both for that and for the secant on its side. A secant of 0 leaves its side open.
    """
    if not (known := [slope for slope in slopes if slope]):
        return value, bounds
    tangent = math.copysign(statistics.harmonic_mean(map(abs, known)), sum(known))
    steps = [(target - compute_beta(pf)) / tangent for pf in (estimate.pf, *estimate.ci)]
    steps += [step * tangent / (slopes[step > 0] or tangent) for step in steps]
    steps += [limit for limit, slope in zip((-math.inf, math.inf), slopes, strict=True) if not slope]
    values = np.clip(value + np.array(steps), *bounds).tolist()
    return values[0], (min(values), max(values))


class _SampledSearch(RootSearch):
    """Each trial is an analysis, or near an earlier one just fresh samples of its validated sampler."""

    def __init__(
        self, quantity: Quantity, target: float, bounds: Bounds, budget: CallBudget, form_slope: float
    ) -> None:
        super().__init__(self._sample_beta, target, _TOLERANCE if budget.has_spare_calls else _COSTLY_TOLERANCE, bounds)
        self._quantity, self._budget, self._form_slope, self.target_cov = (
            quantity,
            budget,
            form_slope,
            budget.target_cov,
        )
        self._max_calls = max(_USUAL_CALLS / budget.target_cov**2, 4e5) if budget.has_spare_calls else math.inf
        self.estimates: dict[float, Estimate] = {}

    def get_slope(self) -> float:
        """Return the slope of beta near the best trial, or 0 if it is unknown."""
        if not self.residuals:
            return 0.0
        return self.estimate_slope(3 * self.tolerance) or self._form_slope

    def _sample_beta(self, value: float) -> float:
        if (problem := self._quantity.try_build_problem(value)) is None:
            return math.nan
        self.estimates[value] = (
            self.estimates.get(value) or self._reuse_sampler(problem, value) or self._run_analysis(problem)
        )
        return compute_beta(self.estimates[value].pf)

    def _run_analysis(self, problem: Problem) -> Estimate:
        """`_max_calls` keeps a trial without failures from spending the whole default budget on a bound."""
        is_limited = self._budget.remaining > 2 * self._max_calls
        with self._budget.limit_calls(2 * self._max_calls):
            estimate = self._budget.run_analysis(problem, target_cov=self.target_cov)
        if is_limited and estimate.pf and estimate.cov > self.target_cov:
            self._max_calls *= 16
            return self._run_analysis(problem)
        return estimate

    def _reuse_sampler(self, problem: Problem, value: float) -> Estimate | None:
        samplers = {at: each.get_sampler() for at, each in self.estimates.items() if each.converged}
        mixtures = {at: each.fitted for at, each in samplers.items() if each and each.fitted}
        at = min(mixtures, key=lambda at: abs(at - value), default=value)
        if not 0 < abs(self.get_slope() * (value - at)) <= _MAX_REUSE_DISTANCE:
            return None
        audited, seed = self.estimates[at], (self._budget.seed + len(self.estimates)) % 2**64
        with self._budget.open_simulation(problem, seed, 0.5, self.target_cov) as sim:
            sampler = MixtureSampler(sim, add_defensive_component(mixtures[at].proposal, mixtures[at].pf))
            estimate = integrate("importance_sampling", sampler, 4 * audited.samples)
        if not (estimate.converged and abs(estimate.beta - audited.beta) <= 2 * _MAX_REUSE_DISTANCE):
            return None
        warnings = deduplicate_warnings([estimate.warnings, audited.warnings])
        return dataclasses.replace(estimate, reason=audited.reason, warnings=tuple(warnings))

    def measure_side_slopes(self, value: float, error: float) -> list[float]:
        """Return the slopes of beta below and above `value`; 0 where its change is within 3 times its `error`."""
        slope, slopes = self.get_slope(), []
        self.target_cov = max(self.target_cov, _SIDE_COV)
        step = max(_SIDE_STEP, 10 * error) / abs(slope) if slope else _FIRST_STEP * get_scale(value, self.bounds)
        for other in np.clip([value - step, value + step], *self.bounds).tolist():
            change = self.compute_residual(other) - self.residuals[value]
            if math.isnan(change) or abs(other - value) < step / 2:  # invalid, or at a bound
                slopes.append(slope)
            else:
                slopes.append(
                    change / (other - value)
                    if abs(change) > 3 * error * self.target_cov / self._budget.target_cov
                    else 0.0
                )
        return slopes

    def build_error(self, message: str = "") -> ConvergenceError:
        beta = self.betas[self.best_value] if self.residuals else math.nan
        warnings = (Diagnostic("nearest_trial", "This is the trial that came nearest to the target."),)
        pf, name = float(ndtr(-beta)), self._quantity.name
        nearest = Result(
            method="solve_for", pf=pf, beta=beta, calls=self._budget.calls, converged=False, warnings=warnings
        )
        return ConvergenceError(
            message or f"max_calls ran out before a value of {name!r} was found. Raise it.", nearest
        )


def solve_by_sampling(
    quantity: Quantity, target: float, bounds: Bounds, budget: CallBudget, start: float, slope: float,
    check: Estimate | None = None,
) -> SampledDesign:  # fmt: skip
    """`slope` is FORM's at `start`, or 0 if it is unknown. `check` is an estimate at `start`, if there is one."""
    search, best, slopes = _SampledSearch(quantity, target, bounds, budget, slope), None, None
    search.estimates |= {start: check} if check else {}
    with budget.limit_calls(budget.get_curve_limit()), limit_share([budget], _SEARCH_SHARE):
        step, cov = _FIRST_STEP * get_scale(start, bounds), budget.target_cov
        if abs((residual := search.compute_residual(start)) + target) < MAX_BETA:
            cov = cov if search.estimates[start].converged else max(cov, search.estimates[start].cov)
            step = float(np.clip(start - residual / slope, *bounds)) - start or step if slope else step
        error = cov / max(abs(target), 1)  # of beta, roughly
        search.tolerance = max(search.tolerance, 2 * error)
        if not search.find_root(start, search.tolerance, step):
            raise search.build_error(search.describe_failure(quantity.name, "sampling", 3))
        best, slope = search.best_value, search.get_slope()
        slopes = search.measure_side_slopes(best, error) if budget.has_spare_calls or not slope else None
    if not (is_found := best is not None) and search.residuals:
        best, slope = search.best_value, search.get_slope()
    if best is None or abs(search.betas[best]) == MAX_BETA or not (slope or is_found):
        raise search.build_error()

    (below, above), nearest = slopes or (slope, slope), search.estimates[best]
    value, (low, high) = compute_value_interval(nearest, best, target, (below, above), bounds)
    if quantity.try_build_problem(value) is None:
        raise search.build_error()
    warnings = select_warnings(
        value_extrapolated=(not is_found, "max_calls ran out before sampling met the target, so the value is "
            f"extrapolated from beta = {nearest.beta:.3f} at {best:.6g}. Raise max_calls."),
        interval_open=(below * above <= 0, f"beta turns or levels off near {quantity.name} = {best:.6g}, so sampling "
            "cannot locate the value closely. Lower target_cov, or inspect it with sweep."),
    )  # fmt: skip

    pf, values, first_order = float(ndtr(-target)), sorted(search.estimates), None
    with contextlib.suppress(BudgetExhaustedError):
        first_order = budget.run_form(quantity.build_problem(value), share=1)
    estimate = dataclasses.replace(
        nearest,
        method="solve_for",
        pf=pf,
        beta=target,
        ci=(nearest.ci[0] * pf / nearest.pf, min(nearest.ci[1] * pf / nearest.pf, 1.0)),
        calls=budget.calls,
        converged=nearest.converged and not warnings,
        warnings=(*quantity.warnings, *nearest.warnings, *warnings),
    )
    points = [CurvePoint.from_estimate(search.estimates[each]) for each in values]
    curve = Curve(
        points, sum(each.samples for each in search.estimates.values()), "each value is a trial of the search"
    )
    return SampledDesign(
        **get_located_fields(estimate.with_sampler(None), quantity.build_problem(value), first_order),
        parameter=quantity.name,
        value=value,
        held=quantity.held,
        interval=(low, high) if is_found else (min(low, best), max(high, best)),
        curve=build_sampled_sweep(quantity, np.array(values), curve, budget.calls),
    )
