"""Subset simulation (Au and Beck, 2001)."""

from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.methods.runner import run_sampler
from jaxrel.sampling.subsets import SubsetSampler


@public_method
@takes_observations
def subset_simulation(
    problem: Problem, *, target_cov: float = 0.01, max_calls: float | None = None, seed: int = 0
) -> Estimate:
    """Write pf as a product of probabilities near 0.1, each sampled by Markov chains below a lower level of g.

        pf = P(g <= b1) P(g <= b2 | g <= b1) ... P(g <= 0 | g <= bm),  with levels b1 > b2 > ... > bm > 0

    Independent runs of 5,120 samples a level are pooled until the target is met. It needs no gradient and suits any
    dimension, but it follows the slope of g, and can miss a region that the slope does not lead to.

    Args:
        problem: What to analyse.
        target_cov: The coefficient of variation of pf to reach. If the budget ends first, `converged` is false.
        max_calls: The most evaluations of g, at least 1,000. The default is that of `analyze`.
        seed: Decides the result.

    Returns:
        An `Estimate` of pf, with its 95 % interval.

    References:
        Au and Beck (2001); for the chains, Papaioannou, Betz, Zwirglmaier and Straub (2015).

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.subset_simulation(rel.Problem(lambda R, S: R - S, variables), target_cov=0.03)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    return run_sampler("subset_simulation", SubsetSampler, problem, target_cov, max_calls, seed)
