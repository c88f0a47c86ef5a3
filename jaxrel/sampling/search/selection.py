"""Choosing the sampler for a rare event: build a proposal, and let an independent method audit it.

Importance sampling errs in one way: it misses part of the failure region, and its error bar does not show that.
Three searches with different blind spots look for such parts: FORM's rays and gradients, a wide scan that sees only
the sign of g, and subset simulation. The last gives samples of the distribution given failure, so the share of them
that the proposal undersamples measures what it misses.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.engine.running import set_stage
from jaxrel.sampling.mixture import MAX_COMPONENTS, add_defensive_component, build_centered_proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.sampler import CrudeSampler, Sampler
from jaxrel.sampling.search import discovery
from jaxrel.sampling.search.audit import Audit, run_audit
from jaxrel.sampling.search.refinement import FittedProposal, refine_proposal
from jaxrel.sampling.search.shells import fit_shell_proposal
from jaxrel.sampling.simulation import Simulation
from jaxrel.sampling.subsets import MAX_RUN_CALLS, SubsetSampler


class _Settings(NamedTuple):
    max_audits: int = 6  # more can add more missed regions, and each costs more than the last
    max_rebuilds: int = 2  # of a wasteful proposal: more may cut its variance, or only spend calls
    wasteful: int = 10  # audits' worth of calls, above which it is rebuilt: lower rebuilds where little is gained
    wide_variance: float = 20.0  # of one sample, below which a fit in many variables only adds noise: lower fits more
    progress: float = 0.7  # of the missed share, left by an extension for another to follow: higher persists longer


_SETTINGS = _Settings()


class AuditedProposal(NamedTuple):
    fitted: FittedProposal
    audit: Audit  # the last
    missed_share: float  # of the audit's failures, which the proposal undersamples

    def is_complete(self, target_cov: float) -> bool:
        return bool(self.fitted.pf) and self.missed_share <= target_cov / 2


def fit_audited_proposal(
    sim: Simulation, design_points: np.ndarray, hints: np.ndarray, first_audit: Audit | None = None
) -> AuditedProposal:
    """`hints` are points near which failure may lie, the nearest first."""
    set_stage("fitting a proposal")
    proposal = build_centered_proposal(discovery.add_hints(sim, design_points, hints))
    fitted = fit_shell_proposal(sim, proposal)
    if may_rebuild := not fitted.pf:  # a refit would only add noise to shells
        fitted = refine_proposal(sim, proposal, max_noisy_refits=1) if proposal else FittedProposal()
    fitted, missed = discovery.extend_by_scan(sim, fitted, hints), math.inf
    for attempt in range(1, _SETTINGS.max_audits + 1):
        audit = first_audit if first_audit and attempt == 1 else run_scaled_audit(sim, attempt, fitted.pf)
        is_new = discovery.is_undersampled(sim, fitted, audit.points)
        missed_before, missed = missed, float(is_new.mean()) if len(is_new) else 0.0
        is_covered, needed = missed <= sim.target_cov / 2, fitted.variance / sim.target_cov**2
        is_wasteful = may_rebuild and attempt <= _SETTINGS.max_rebuilds and needed > _SETTINGS.wasteful * audit.calls
        is_wasteful &= not sim.is_high_dimensional or fitted.variance > _SETTINGS.wide_variance
        is_last = attempt == _SETTINGS.max_audits or sim.remaining_calls < 6 * audit.calls
        is_last |= sim.is_high_dimensional and missed > _SETTINGS.progress * missed_before
        if (is_covered and not is_wasteful) or is_last or len(fitted.proposal) == MAX_COMPONENTS:
            break
        previous = fitted
        if len(is_new):
            is_new |= is_wasteful
            fitted = discovery.extend_to_points(sim, fitted, audit.points[is_new], audit.g[is_new], is_new.mean())
        elif fitted.pf:
            fitted = refine_proposal(sim, fitted.proposal)
        if is_covered and previous.pf and not fitted.variance < previous.variance:
            return AuditedProposal(previous, audit, missed)  # it was rebuilt only to save calls
        if sim.is_high_dimensional and fitted.variance > audit.estimate_variance():
            break
    return AuditedProposal(fitted, audit, missed)


def run_scaled_audit(sim: Simulation, attempt: int, rough_pf: float = 0.0) -> Audit:
    """It has more runs for a finer target, and after each failed audit."""
    calls_per_run = min(sim.remaining_calls // 4, MAX_RUN_CALLS)
    run_count = min(attempt * discovery.get_search_multiplier(sim), sim.remaining_calls // max(4 * calls_per_run, 1))
    return run_audit(sim, max(run_count, 1), calls_per_run, rough_pf)


def select_sampler(sim: Simulation, audited: AuditedProposal) -> Sampler:
    """Return the sampler that needs the fewest calls, by the variances seen so far. It is crude if none met failure."""
    fitted, audit, missed = audited
    if not (pf := max(fitted.pf, audit.pf)):
        return CrudeSampler(sim)
    by_levels = audit.estimate_variance(pf) if audit.scenario_share <= sim.target_cov / 2 else math.inf
    best_other = min(by_levels, 1 / pf)
    if audited.is_complete(sim.target_cov):
        is_best = fitted.variance <= best_other
    else:  # its gap may still be smaller than the others' scatter
        is_best = bool(fitted.pf) and math.sqrt(best_other / max(sim.remaining_calls, 1)) > missed
    if is_best:
        return MixtureSampler(sim, add_defensive_component(fitted.proposal, fitted.pf))
    return SubsetSampler(sim) if by_levels == best_other else CrudeSampler(sim)
