"""Importance sampling around the design points."""

import numpy as np

from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.methods.runner import run_sampler
from jaxrel.sampling.mixture import Component, add_defensive_component, build_centered_proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.search.design_points import check_search_completeness, find_design_points
from jaxrel.sampling.simulation import Simulation


@public_method
@takes_observations
def importance_sampling(
    problem: Problem, *, target_cov: float = 0.01, max_calls: float | None = None, seed: int = 0
) -> Estimate:
    """Sample from unit Gaussians at all the design points, with a wide one as a defence, and weigh by phi / q.

        pf = mean(1[g(u) <= 0] phi(u) / q(u)),  with u drawn from the proposal q, and phi the standard normal density

    It suits any dimension, as long as `form` finds every important design point and g = 0 is not strongly curved.

    Args:
        problem: What to analyse.
        target_cov: The coefficient of variation of pf to reach. If the budget ends first, `converged` is false.
        max_calls: The most evaluations of g, at least 1,000. The default is that of `analyze`.
        seed: Decides the result.

    Returns:
        An `Estimate` of pf, with its 95 % interval.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.importance_sampling(rel.Problem(lambda R, S: R - S, variables), target_cov=0.03)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    return run_sampler("importance_sampling", _create_sampler, problem, target_cov, max_calls, seed)


def _create_sampler(sim: Simulation) -> MixtureSampler:
    first_order = find_design_points(sim, is_exhaustive=True)
    proposal = build_centered_proposal(np.array([point.u for point in first_order.design_points]))
    if not first_order.converged or first_order.beta < 1:
        proposal.append(Component.isotropic(1.0, np.zeros(sim.problem.dimension)))
    rough_pf = first_order.pf if np.isfinite(first_order.beta) else 1e-6
    sampler = MixtureSampler(sim, add_defensive_component(proposal, rough_pf))
    sampler.covered_regions, sampler.first_order = proposal, first_order
    sampler.warnings = check_search_completeness(sim, first_order)
    return sampler
