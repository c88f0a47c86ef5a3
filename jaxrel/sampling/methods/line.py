"""Line sampling (Koutsourelakis, Pradlwarter and Schueller, 2004), along the directions of all design points."""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.lines import Lines, LineSampler
from jaxrel.sampling.methods.runner import run_sampler
from jaxrel.sampling.mixture import build_centered_proposal
from jaxrel.sampling.search.design_points import check_search_completeness, find_design_points
from jaxrel.sampling.simulation import Simulation

_SCAN_MARGIN = 3.0  # beyond the farthest design point: more costs calls, for ever less probability
_NO_DIRECTION = Diagnostic(
    "no_design_point", "The lines follow no design point, so they may pass a failure region by. Use analyze."
)


@public_method
@takes_observations
def line_sampling(
    problem: Problem, *, target_cov: float = 0.01, max_calls: float | None = None, seed: int = 0
) -> Estimate:
    """Integrate exactly along random lines that are parallel to the direction of a design point.

        pf = mean(P(g(z + t a) <= 0)),  with a that direction, z drawn across it, and t standard normal

    A line that fails beyond t = b contributes Phi(-b).
    With several design points, each one's lines count the part of space that is nearest its direction. It is very
    efficient where g = 0 is nearly flat, in any dimension. `samples` counts lines.

    Args:
        problem: What to analyse.
        target_cov: The coefficient of variation of pf to reach. If the budget ends first, `converged` is false.
        max_calls: The most evaluations of g, at least 1,000. The default is that of `analyze`.
        seed: Decides the result.

    Returns:
        An `Estimate` of pf, with its 95 % interval.

    References:
        Koutsourelakis, Pradlwarter and Schueller (2004).

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.line_sampling(rel.Problem(lambda R, S: R - S, variables), target_cov=0.03)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    return run_sampler("line_sampling", _ParallelLineSampler, problem, target_cov, max_calls, seed)


class _NormalMeasure:
    """It works in the nearer tail, which keeps its digits."""

    def integrate_density(self, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.where(begin > 0, ndtr(-begin) - ndtr(-end), ndtr(end) - ndtr(begin))

    def compute_density(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)

    def find_quantiles(self, begin: np.ndarray, end: np.ndarray, shares: np.ndarray) -> np.ndarray:
        sign = np.where(begin > 0, -1, 1)
        return sign * ndtri(shares * ndtr(sign * begin) + (1 - shares) * ndtr(sign * end))


class _ParallelLineSampler(LineSampler):
    first_round = 256

    def __init__(self, sim: Simulation) -> None:
        self.first_order = found = find_design_points(sim, is_exhaustive=True)
        self.warnings = (_NO_DIRECTION,) * (not found.converged) + check_search_completeness(sim, found)
        points = [point.u for point in found.design_points if point.beta] or [found.u]
        if not np.linalg.norm(points[0]) > 0:  # any direction is unbiased
            points = [sim.create_generator().standard_normal(sim.problem.dimension)]
        self.covered_regions = proposal = build_centered_proposal(np.array(points))
        self._shares, distances = np.array([(part.share, np.linalg.norm(part.mean)) for part in proposal]).T
        self._directions = np.array([part.mean for part in proposal]) / distances[:, None]
        reach = np.clip(distances.max(), 3, 34) + _SCAN_MARGIN
        super().__init__(sim, _NormalMeasure(), (-reach, reach))

    def draw_lines(self, count: int, rng: np.random.Generator) -> Lines:
        """Each counts from where it enters the cone of points that are nearer its own direction than any other."""
        chosen = rng.choice(len(self._shares), count, p=self._shares)
        along, z = self._directions[chosen], rng.standard_normal((count, self.sim.problem.dimension))
        origins, apart = z - along * (z * along).sum(axis=1, keepdims=True), 1 - along @ self._directions.T
        # Of two design points in one direction, the first takes all.
        tie = np.where(np.arange(len(self._shares)) < chosen[:, None], np.inf, -np.inf)
        entries = np.where(apart > 1e-9, origins @ self._directions.T / np.maximum(apart, 1e-9), tie).max(axis=1)
        return Lines(origins, along, entries, 1 / self._shares[chosen])
