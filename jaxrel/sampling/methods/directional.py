"""Directional sampling (Bjerager, 1988)."""

import numpy as np
from scipy.special import chdtrc, chdtri, gammaincinv, gammaln, xlogy

from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.lines import Lines, LineSampler
from jaxrel.sampling.methods.runner import run_sampler
from jaxrel.sampling.simulation import Simulation

_NEGLECTED = 1e-25  # the probability of a radius outside the scanned span: less costs calls on every ray


@public_method
@takes_observations
def directional_sampling(
    problem: Problem, *, target_cov: float = 0.01, max_calls: float | None = None, seed: int = 0
) -> Estimate:
    """Integrate exactly along rays from the origin in random directions.

        pf = mean(P(g(r a) <= 0)),  with a drawn on the unit sphere, and r^2 chi-squared

    It uses neither the slope of g nor a design point, so it finds every failure region, but its cost grows fast beyond
    about ten variables. `samples` counts rays.

    Args:
        problem: What to analyse.
        target_cov: The coefficient of variation of pf to reach. If the budget ends first, `converged` is false.
        max_calls: The most evaluations of g, at least 1,000. The default is that of `analyze`.
        seed: Decides the result.

    Returns:
        An `Estimate` of pf, with its 95 % interval.

    References:
        Bjerager (1988).

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.directional_sampling(rel.Problem(lambda R, S: R - S, variables), target_cov=0.03)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    return run_sampler("directional_sampling", _RaySampler, problem, target_cov, max_calls, seed)


class _RadiusMeasure:
    def __init__(self, dimension: int) -> None:
        self._dimension = dimension

    def integrate_density(self, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        return chdtrc(self._dimension, begin**2) - chdtrc(self._dimension, end**2)

    def compute_density(self, t: np.ndarray) -> np.ndarray:
        return np.exp(xlogy((self._dimension - 1) / 2, t**2 / 2) - t**2 / 2 - gammaln(self._dimension / 2)) * 2**0.5

    def find_quantiles(self, begin: np.ndarray, end: np.ndarray, shares: np.ndarray) -> np.ndarray:
        tails = shares * chdtrc(self._dimension, begin**2) + (1 - shares) * chdtrc(self._dimension, end**2)
        return np.sqrt(chdtri(self._dimension, tails))


class _RaySampler(LineSampler):
    first_round, covered_regions = 1024, None

    def __init__(self, sim: Simulation) -> None:
        dimension = sim.problem.dimension
        span = (2 * gammaincinv(dimension / 2, _NEGLECTED)) ** 0.5, chdtri(dimension, _NEGLECTED) ** 0.5
        super().__init__(sim, _RadiusMeasure(dimension), span)

    def draw_lines(self, count: int, rng: np.random.Generator) -> Lines:
        z = rng.standard_normal((count, self.sim.problem.dimension))
        return Lines(np.zeros_like(z), z / np.linalg.norm(z, axis=1, keepdims=True), np.zeros(count), np.ones(count))
