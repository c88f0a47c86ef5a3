"""The route of `analyze` for a rare event: fit and audit a proposal, sample, and cross-check the result.

With many variables a mixture can cost more to build than it saves. There subset simulation goes first, which shows both
its own price and how much the design points leave uncovered.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import Integral, add_warning, get_interval, integrate, widen_interval
from jaxrel.sampling.mixture import Proposal, add_defensive_component, build_centered_proposal, is_undersampled
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import compare_estimates
from jaxrel.sampling.reuse import keep_sampler
from jaxrel.sampling.search.audit import Audit
from jaxrel.sampling.search.discovery import extend_to_points
from jaxrel.sampling.search.missed_regions import check_missed_regions, reserve_check_calls
from jaxrel.sampling.search.refinement import FittedProposal
from jaxrel.sampling.search.selection import fit_audited_proposal, run_scaled_audit, select_sampler
from jaxrel.sampling.simulation import Simulation
from jaxrel.sampling.subsets import SubsetSampler


class _Settings(NamedTuple):
    max_restarts: int = 2  # of the final sampling: each adds a region, and discards the samples so far
    overrun: int = 10  # times the planned samples, to restart: lower reacts sooner, but also to chance
    check_samples: int = 8192  # to cross-check subset simulation: more show a smaller error, and cost calls
    min_coverage: float = 0.9  # of failure, by the design points alone, for a mixture to pay: lower tries more often
    mixture_cost: int = 30  # audits' worth of calls that subset simulation must need: lower tries a mixture more often


_SETTINGS = _Settings()


def estimate_rare_event(sim: Simulation, design_points: np.ndarray, hints: np.ndarray) -> Estimate:
    """`hints` are points near which failure may lie, the nearest first."""
    first_audit = run_scaled_audit(sim, 1) if sim.is_high_dimensional else None
    if first_audit and not _may_mixture_pay(sim, proposal := build_centered_proposal(design_points), first_audit):
        return _continue_subsets(sim, proposal, first_audit)
    fitted, audit, missed_share = audited = fit_audited_proposal(sim, design_points, hints, first_audit)
    sampler = select_sampler(sim, audited)
    if isinstance(sampler, SubsetSampler):
        reason = "no mixture fitted the failure region well enough for importance sampling"
        estimate = dataclasses.replace(integrate("subset_simulation", sampler), reason=reason)
        estimate = _check_by_proposal(estimate, sim, fitted.proposal if fitted.pf else [], _SETTINGS.check_samples)
        return keep_sampler(estimate, [sampler])
    if not isinstance(sampler, MixtureSampler):
        no_failure = "no search met a failure, so only a bound is possible"
        reason = "no rare-event method needed fewer calls" if fitted.pf or audit.pf else no_failure
        return sim.run_monte_carlo(sim.remaining_calls, reason=reason)

    estimate = _sample_adaptively(sampler, fitted)
    if not audited.is_complete(sim.target_cov):
        warning = f"About {missed_share:.1%} of pf lies where the samples seldom go. The interval is widened for it."
        estimate = widen_interval(estimate, estimate.ci[1] / max(1 - 2 * missed_share, 1e-300), warning)
    if audit.pf:
        return _cross_check(estimate, audit.build_estimate(), sim)
    warning = "Subset simulation, which follows the slope of g, met no failure, so nothing confirms this pf."
    return add_warning(estimate, "unconfirmed", warning)


def _may_mixture_pay(sim: Simulation, proposal: Proposal, audit: Audit) -> bool:
    """Whether the proposal beats subset simulation over most of the failure region, or there is time to extend it."""
    variance = audit.estimate_variance()
    if not audit.pf or audit.scenario_share > sim.target_cov / 2:  # which subset simulation alone would miss
        return True
    if min(variance / sim.target_cov**2, sim.remaining_calls) > _SETTINGS.mixture_cost * audit.calls:
        return True
    return bool(np.mean(~is_undersampled(proposal, audit.points, audit.pf * variance)) >= _SETTINGS.min_coverage)


def _continue_subsets(sim: Simulation, proposal: Proposal, audit: Audit) -> Estimate:
    with reserve_check_calls(sim):
        estimate = integrate("subset_simulation", sampler := SubsetSampler(sim, audit.first_run))
        # Known to cover only a part of pf, the design points say something only if they give more.
        checked = _check_by_proposal(estimate, sim, proposal, sim.limit_point_count(_SETTINGS.check_samples // 4))
        estimate = checked if checked.ci != estimate.ci else dataclasses.replace(estimate, calls=checked.calls)
    if sampler.template:
        estimate = check_missed_regions(estimate, sampler, get_interval(estimate), extra=proposal)
    reason = "the design points cover too little of the failure region, and more would cost more than they save"
    return keep_sampler(dataclasses.replace(estimate, reason=reason), [sampler])


def _sample_adaptively(sampler: MixtureSampler, fitted: FittedProposal) -> Estimate:
    """A run that takes far longer than planned has met a new region, which is added before it starts afresh."""
    sim = sampler.sim
    for restart in range(_SETTINGS.max_restarts + 1):
        max_samples = _SETTINGS.overrun * max(fitted.variance / sim.target_cov**2, sampler.first_round)
        estimate = keep_sampler(integrate("importance_sampling", sampler, max_samples), [sampler], fitted)
        has_overrun = estimate.method == "importance_sampling" and estimate.cov > sim.target_cov
        if not has_overrun or sim.remaining_calls < estimate.samples or restart == _SETTINGS.max_restarts:
            break
        if not (fitted := extend_to_points(sim, fitted, *sampler.get_heaviest_points(), share=0.5)).pf:
            break
        sampler = MixtureSampler(sim, add_defensive_component(fitted.proposal, fitted.pf))
    reason = "failure is rare, and sampling from a mixture of Gaussians needed the fewest calls"
    return dataclasses.replace(estimate, reason=reason)


def _check_by_proposal(estimate: Estimate, sim: Simulation, proposal: Proposal, sample_count: int) -> Estimate:
    if not proposal or sim.remaining_calls < sample_count:
        return estimate
    integral = Integral("importance_sampling", sim, [MixtureSampler(sim, proposal)])
    integral.add_round(np.array([sample_count]))
    return _cross_check(estimate, dataclasses.replace(integral.build_estimate(), calls=sample_count, warnings=()), sim)


def _cross_check(estimate: Estimate, check: Estimate, sim: Simulation) -> Estimate:
    """Either method errs by missing a region, so only a higher cross-check counts against the estimate."""
    estimate = dataclasses.replace(estimate, cross_check=check, calls=sim.evaluator.calls)
    sign = compare_estimates(get_interval(check), get_interval(estimate))
    opening = f"The methods disagree: {check.method} gives {check.pf:.3e}."
    if sign > 0:
        return widen_interval(estimate, check.ci[1], f"{opening} The interval is widened to hold both.")
    if not sign or (check.method == "subset_simulation" and sim.scenarios):  # of which the audit follows only a few
        return estimate
    warning = f"{opening} Being the lower, it has probably missed a failure region that {estimate.method} covers."
    return add_warning(estimate, "lower_cross_check", warning)
