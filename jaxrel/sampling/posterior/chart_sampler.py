"""Samples of a density in one chart, weighted by the likelihood."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxrel.model.likelihood import Readings
from jaxrel.sampling.mixture import GaussianMixture, Proposal
from jaxrel.sampling.posterior.atlas import Atlas
from jaxrel.sampling.posterior.charts import Chart
from jaxrel.sampling.sampler import Batch, Density, Sampler
from jaxrel.sampling.simulation import Simulation

BATCH_NUMBERS = 2**20  # more spread the cost of a batch, and take memory
_MAX_UNDEFINED_BATCHES = 64  # whose undefined observations are kept


class WeightedPoints(NamedTuple):
    """Samples as rows."""

    v: np.ndarray
    u: np.ndarray
    log_weights: np.ndarray  # of the prior over the proposal, times the chart's share of the point
    readings: Readings
    log_posterior: np.ndarray  # the same, times L over its peak
    g: np.ndarray  # infinite where it was not asked for, or L is 0

    @property
    def log_failed(self) -> np.ndarray:
        return np.where(self.g > 0, -np.inf, self.log_posterior)

    def evaluate_g(self, sim: Simulation) -> "WeightedPoints":
        g, is_possible = self.g.copy(), self.log_posterior > -np.inf
        g[is_possible] = sim.evaluator.evaluate_uncached(self.u[is_possible])
        return self._replace(g=g)

    def build_batch(self, has_safe_points: bool) -> Batch:
        log_weights = self.log_posterior if has_safe_points else self.log_failed
        log_unit = max(log_weights.max(initial=-np.inf), -1e300)
        return Batch(len(self.u), self.u, self.g, np.exp(log_weights - log_unit), log_unit=log_unit)


class GuidedDensity:
    """A density in a straight chart's v, as a `Density` in the coordinates that it maps to."""

    def __init__(self, density: Density, guide: Chart) -> None:
        self._density, self._guide = density, guide

    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._guide.map_linearly(self._density.draw_points(count, rng))

    def focus_on_components(self, groups: np.ndarray) -> "GuidedDensity | None":
        density = _focus_density(self._density, groups)
        return GuidedDensity(density, self._guide) if density else None

    def compute_weights(self, points: np.ndarray) -> np.ndarray:
        v = self._guide._replace(scales=1 / self._guide.scales).scale_axes(points - self._guide.mean)
        log_ratios = ((v * v).sum(axis=1) - (points * points).sum(axis=1)) / 2 + np.log(self._guide.scales).sum()
        with np.errstate(over="ignore"):
            return self._density.compute_weights(v) * np.exp(log_ratios)


def _focus_density(density: Any, groups: np.ndarray) -> Density | None:
    return None if isinstance(density, GaussianMixture) else density.focus_on_components(groups)


class ChartSampler(Sampler):
    """It samples failure, unless it is `in_evidence` alone: then it makes no call of g.

    Attributes:
        undefined_points: Rows of u at which an observation was NaN, with their `log_weights`.
    """

    is_sequential = True

    def __init__(
        self, sim: Simulation, atlas: Atlas, chart_index: int, density: Density, *, is_evidence: bool = False
    ) -> None:
        super().__init__(sim)
        self._atlas, self._chart_index, self._density = atlas, chart_index, density
        self.in_numerator, self.in_evidence = not is_evidence, is_evidence
        self.undefined_points: list[tuple[np.ndarray, np.ndarray]] = []
        width = max(atlas.likelihood.dimension, atlas.likelihood.measurements * (1 + atlas.charts[chart_index].bent))
        self.batch_size = max(BATCH_NUMBERS // width, 256)
        self.unseen_probabilities = None if isinstance(density, GaussianMixture) else 0.0

    @property
    def proposal(self) -> Proposal:
        """The components, of a sampler whose density is a `GaussianMixture`."""
        assert isinstance(self._density, GaussianMixture)
        return self._density.components

    def bind_simulation(self, sim: Simulation) -> Self:
        other = super().bind_simulation(sim)
        other.undefined_points = []
        return other

    def focus_on_components(self, groups: np.ndarray) -> Self | None:
        density = _focus_density(self._density, groups)
        return type(self)(self.sim, self._atlas, self._chart_index, density) if density else None

    def include_failure(self) -> Self:
        """Return a copy of a sampler of the evidence, whose samples serve the numerator too."""
        other = self.bind_simulation(self.sim)
        other.in_numerator = True
        return other

    def draw_weighted_points(self, count: int, calls_g: bool = True, rng: Any = None) -> WeightedPoints:
        """Return fresh samples. Only a sampler of failure evaluates g, and only if `calls_g`."""
        points = self.weigh_points(self._density.draw_points(count, rng or self.sim.create_generator()))
        return points.evaluate_g(self.sim) if self.in_numerator and calls_g else points

    def draw_batch(self, start: int, stop: int) -> Batch:
        points = self.draw_weighted_points(stop - start, rng=self.create_generator(start))
        if (is_undefined := points.readings.is_undefined).any() and len(self.undefined_points) < _MAX_UNDEFINED_BATCHES:
            self.undefined_points.append((points.u[is_undefined], points.log_weights[is_undefined]))
        return points.build_batch(self.in_evidence)

    def weigh_points(self, v: np.ndarray) -> WeightedPoints:
        u, log_weights, readings = self._atlas.map_and_weigh(self._chart_index, v)
        with np.errstate(divide="ignore", over="ignore"):
            log_weights = log_weights + np.log(self._density.compute_weights(v))
        return WeightedPoints(v, u, log_weights, readings, log_weights + readings.log_fit, np.full(len(v), np.inf))
