"""What the single samplers share: the arguments, observations, the sampling loop and the closing search."""

import dataclasses
import math
from collections.abc import Callable

from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import get_interval, integrate
from jaxrel.sampling.moments import Interval
from jaxrel.sampling.posterior.estimation import PosteriorIntegral, create_proposals
from jaxrel.sampling.posterior.event import EventSampler
from jaxrel.sampling.sampler import FAILED, Sampler
from jaxrel.sampling.search.design_points import attach_design_points
from jaxrel.sampling.search.missed_regions import check_missed_regions, reserve_check_calls
from jaxrel.sampling.simulation import Simulation


def run_sampler(
    method: str,
    create_sampler: Callable[[Simulation], Sampler],
    problem: Problem,
    target_cov: float,
    max_calls: float | None,
    seed: int,
) -> Estimate:
    """`create_sampler` gets a simulation without observations: the problem's own, or one for each posterior event."""
    sim = Simulation(problem, target_cov, max_calls, seed, may_be_observed=True)
    if problem.model.observations:
        return _run_on_posterior(method, create_sampler, sim, has_budget=max_calls is not None)
    sampler = create_sampler(sim)
    with reserve_check_calls(sim, int(sampler.covered_regions is not None)):
        estimate = integrate(method, sampler)
    if estimate.method == method:
        estimate = _add_sampler_warnings(check_missed_regions(estimate, sampler, get_interval(estimate)), sampler)
    return attach_design_points(estimate, sampler.first_order) if sampler.first_order else estimate


def _add_sampler_warnings(estimate: Estimate, sampler: Sampler) -> Estimate:
    warnings = tuple(dict.fromkeys(estimate.warnings + sampler.warnings))
    return dataclasses.replace(estimate, warnings=warnings, converged=estimate.converged and not sampler.warnings)


def _run_on_posterior(
    method: str, create_sampler: Callable[[Simulation], Sampler], sim: Simulation, has_budget: bool
) -> Estimate:
    """In each chart, failure under the posterior is an ordinary rare event, which any sampler can serve."""
    proposals, samplers = create_proposals(sim, has_budget), []
    own_calls = sim.remaining_calls // len(proposals.posterior)
    for index in range(len(proposals.posterior)):
        event = proposals.create_failure_event(index)
        own = sim.derive_simulation(event.build_problem(is_for_form=True), own_calls)
        samplers.append(EventSampler(sim, event, create_sampler(own)))
    integral = PosteriorIntegral(method, proposals, samplers)
    with reserve_check_calls(sim, sum(each.inner.covered_regions is not None for each in samplers)):
        estimate = integral.estimate_to_target()
    for sampler, sums in zip(samplers, integral.sums, strict=False) if estimate.pf else ():
        log_unit = sampler.event.log_cap - integral.log_evidence  # of the event's probability, in pf
        interval = sums.moments.select(FAILED).scale(-sampler.event.log_cap).interval
        if interval.value < (floor := math.exp(min(math.log(sim.target_cov * estimate.pf) - log_unit, 0))):
            interval = Interval(floor, floor, floor)  # a missed region matters only beside the whole pf
        else:
            estimate = _add_sampler_warnings(estimate, sampler.inner)
        sampler.inner.sim.max_calls = sampler.inner.sim.evaluator.calls + sim.remaining_calls
        estimate = check_missed_regions(estimate, sampler.inner, interval, math.exp(min(log_unit, 700)))
    return integral.review_observations(estimate)
