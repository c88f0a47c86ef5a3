"""The analysis that sampled derivatives and Sobol' indices of failure start from, and the proposal that it gives."""

import numpy as np

from jaxrel.analysis.analyze import analyze
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.mixture import Component, Proposal, add_defensive_component, build_centered_proposal
from jaxrel.sampling.reuse import find_proposal
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS, Simulation

_COMMON_PF = 0.02  # above it, crude samples reach every mode: lower saves a search, and detects less
_CRUDE_SHARE = 0.25  # for each sample at a design point: more detect a mode that FORM missed, and add variance


def run_initial_analysis(sim: Simulation, share: float | None) -> Estimate:
    """Run `analyze` within a `share` of the budget of `sim`, or with None on a default budget of its own."""
    estimate = analyze(
        sim.problem, target_cov=sim.target_cov, max_calls=share and int(share * sim.max_calls), seed=sim.seed
    )
    sim.max_calls += 0 if share else estimate.calls
    sim.evaluator.add_calls(estimate.calls)
    return estimate


def choose_proposal(sim: Simulation, estimate: Estimate) -> Proposal:
    """Return one that covers the failure region and its surface. A costly black box gets only its design points."""
    points = np.array([point.u for point in estimate.design_points if point.beta > 0 or estimate.pf > 0.5])
    budget = sim.problem.model.limit_state.budget
    can_search = (budget.has_spare_calls or budget.is_batched) and sim.remaining_calls >= MIN_AUDIT_CALLS
    if estimate.pf < _COMMON_PF and (can_search or getattr(estimate.get_sampler(), "fitted", None)):
        fitted = find_proposal(sim, estimate)
        if fitted.pf:
            return add_defensive_component(fitted.proposal, fitted.pf)
    parts = [Component.isotropic(_CRUDE_SHARE, np.zeros(sim.problem.dimension)), *build_centered_proposal(points)]
    return add_defensive_component(parts, min(estimate.pf, 1 - estimate.pf))
