"""The cross-entropy method with Gaussian mixtures, after Kurtz and Song (2013) and Geyer et al. (2019)."""

import numpy as np

from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.methods.runner import run_sampler
from jaxrel.sampling.mixture import Component, Proposal, add_defensive_component
from jaxrel.sampling.mixture_fitting import refit_proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.search.refinement import get_fit_size, refine_proposal
from jaxrel.sampling.simulation import Simulation

_ELITE_SHARE = 0.1  # of the samples, which is fitted: less takes longer steps, on fewer points
_MAX_LEVELS = 60  # more reach a smaller pf, but a search that leads nowhere costs more


@public_method
@takes_observations
def cross_entropy(
    problem: Problem, *, target_cov: float = 0.01, max_calls: float | None = None, seed: int = 0
) -> Estimate:
    """Move a mixture from the origin to the failure region, through falling levels of g, then sample from it.

    1. Draw from the proposal q, at first the standard normal phi, and take the 10 % of samples with the lowest g.
    2. Refit q to them, weighted by phi / q. Repeat until those samples all fail.
    3. Fresh samples of q give pf = mean(1[g(u) <= 0] phi(u) / q(u)).

    It needs no gradient and no design point. It follows the slope of g, and can miss a region that the slope does not
    lead to.

    Args:
        problem: What to analyse.
        target_cov: The coefficient of variation of pf to reach. If the budget ends first, `converged` is false.
        max_calls: The most evaluations of g, at least 1,000. The default is that of `analyze`.
        seed: Decides the result.

    Returns:
        An `Estimate` of pf, with its 95 % interval.

    References:
        Kurtz and Song (2013); Geyer et al. (2019).

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.cross_entropy(rel.Problem(lambda R, S: R - S, variables), target_cov=0.03)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    return run_sampler("cross_entropy", _create_sampler, problem, target_cov, max_calls, seed)


def _create_sampler(sim: Simulation) -> MixtureSampler:
    proposal: Proposal = [Component.isotropic(1.0, np.zeros(sim.problem.dimension))]
    for _ in range(_MAX_LEVELS):
        if sim.remaining_calls < sim.max_calls / 3:
            break
        size = max(min(3 * get_fit_size(sim, proposal), sim.max_calls // 12), 1)
        points, g, weights = MixtureSampler(sim, proposal).draw_all_points(size)
        level = max(np.partition(g, elite_count := int(_ELITE_SHARE * size))[elite_count], 0.0)
        proposal = refit_proposal(proposal, points[g <= level], weights[g <= level])
        if level == 0:
            break
    fitted = refine_proposal(sim, proposal)
    sampler = MixtureSampler(sim, add_defensive_component(fitted.proposal, fitted.pf or 0.5))
    sampler.covered_regions = fitted.proposal
    return sampler
