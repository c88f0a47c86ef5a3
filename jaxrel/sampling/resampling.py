"""Equally likely draws from the weighted points of samplers.

A point of weight w gets the priority w / uniform, and the n highest are kept (Duffield, Lund and Thorup, 2007). They
are exact and independent once no weight passes the highest priority left out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.sampling.moments import Moments, sum_means
from jaxrel.sampling.rounds import run_rounds
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    max_excess: float = 0.002  # of the mass, in weights too heavy to be kept once: less is more exact, and costs calls
    calls_per_row: int = 500  # after which heavy points are repeated: more repeat fewer, and take longer
    min_calls: int = 10**6  # that are allowed however few the rows
    first_round: int = 512  # calls: fewer can stop sooner, on a less certain c.o.v.
    min_growth: float = 1.2  # of the sample in a round: less stops nearer the fewest calls, after more rounds
    even_share: float = 0.1  # of a round, which goes to all the samplers alike, whatever weights they have shown


_SETTINGS = _Settings()


def resample_systematically(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` indices in proportion to the weights, evenly spaced."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (np.arange(count) + rng.random()) * (edges[-1] / count)).clip(max=len(edges) - 1)


def allocate_samples(masses: Sequence[Moments], counts: np.ndarray, calls: np.ndarray, call_count: int) -> np.ndarray:
    """Return the samples of each stratum in a round, from its weights and `counts` so far and its `calls` a sample."""
    log_masses = np.array([each.log_mean - math.log(each.effective_size or 1) / 2 for each in masses])
    log_masses += np.log(np.maximum(counts, 1) * calls) / 2  # the root mean square weight, by its cost
    shares = np.exp(log_masses - log_masses.max()) if log_masses.max() > -np.inf else np.ones(len(calls))
    shares = (1 - _SETTINGS.even_share) * shares / shares.sum() + _SETTINGS.even_share / len(calls)
    return np.ceil(call_count * shares / calls).astype(int)


class _Points(NamedTuple):
    u: np.ndarray
    g: np.ndarray
    log_weights: np.ndarray
    log_priorities: np.ndarray


def _keep_highest(parts: Sequence[_Points], count: int) -> _Points:
    joined = [np.concatenate(each) for each in zip(*parts, strict=True)]
    order = np.argsort(-joined[-1], kind="stable")[:count]
    return _Points(*(each[order] for each in joined))


class PointPool:
    """The points of the highest priority so far: the failed ones, or all those of samplers of the evidence alone."""

    def __init__(self, sim: Simulation, samplers: Sequence[Sampler], row_count: int) -> None:
        self._sim, self._samplers, self._row_count, self._rng = sim, samplers, row_count, sim.create_generator()
        # For each sampler: its highest points at the last merge, and then the batches since.
        self._points = [[_Points(np.empty((0, sim.problem.dimension)), *np.empty((3, 0)))] for _ in samplers]
        self._moments, self._counts = [Moments()] * len(samplers), np.zeros(len(samplers), int)

    @property
    def mass(self) -> Moments:
        """Of all the points drawn."""
        return sum_means(self._moments)

    @property
    def cov(self) -> float:
        """Of `mass`."""
        if (log_mass := self.mass.log_mean) == -np.inf:
            return math.inf
        return math.hypot(*(each.scale(-log_mass).standard_error for each in self._moments))

    def draw_to_target(self, target_cov: float, max_excess: float = 0.0, reserved_calls: int = 0) -> None:
        """Draw until the mass has this c.o.v. and at most `max_excess` of the rows must repeat, or the calls end."""

        def get_shortfall() -> float:
            if (cov := self.cov) == math.inf:
                return math.inf
            is_short = self._select_rows()[2] > max(max_excess, _SETTINGS.max_excess)
            missing = max(self._row_count / self.mass.effective_size, _SETTINGS.min_growth) * is_short
            return max((cov / target_cov) ** 2, missing)

        max_calls = max(_SETTINGS.min_calls, _SETTINGS.calls_per_row * self._row_count)
        with self._sim.reserve_calls(reserved_calls):
            run_rounds(self._draw_round, get_shortfall, _SETTINGS.first_round, max_calls)

    def _draw_round(self, call_count: int) -> int:
        calls_g, calls = np.array([(each.in_numerator, each.calls_per_sample) for each in self._samplers]).T
        counts, drawn = allocate_samples(self._moments, self._counts, calls, call_count), 0
        for index, (sampler, count) in enumerate(zip(self._samplers, counts, strict=True)):
            count = int(min(count, self._sim.remaining_calls // calls[index]) if calls_g[index] else count)
            step, start = 16 * sampler.batch_size, int(self._counts[index])  # which bounds the points in memory
            for first in range(start, start + count, step):
                for batch in sampler.map_batches(lambda each: each, first, min(first + step, start + count)):
                    self._add_batch(index, batch.select_points(~(batch.g > 0)) if calls_g[index] else batch)
            self._counts[index] += max(count, 0)
            drawn += max(count, 0) * int(calls[index])
        return drawn

    def _add_batch(self, index: int, batch: Batch) -> None:
        batch = batch.select_points(batch.weights > 0)
        terms = batch.weights if batch.sample_indices is None else np.bincount(batch.sample_indices, batch.weights)
        self._moments[index] = self._moments[index].merge(Moments.from_terms(batch.size, terms, batch.log_unit))
        log_weights = np.log(batch.weights) + batch.log_unit
        new = _Points(batch.u, batch.g, log_weights, log_weights + self._rng.standard_exponential(len(log_weights)))
        parts = self._points[index]
        parts.append(new)
        if sum(len(each.g) for each in parts[1:]) > self._row_count:  # a merge after each batch takes quadratic time
            parts[:] = [_keep_highest(parts, self._row_count + 1)]

    def _select_rows(self) -> tuple[_Points, np.ndarray, float]:
        """Return the kept points, what each stands for, and the share of the mass that they lack if none repeats."""
        parts: list[_Points] = []
        for points, moments in zip(self._points, self._moments, strict=True):
            log_count = math.log(max(moments.count, 1))
            parts += [_Points(u, g, weight - log_count, priority - log_count) for u, g, weight, priority in points]
        highest = _keep_highest(parts, self._row_count + 1)
        kept = _Points(*(each[: self._row_count] for each in highest))
        weights = np.exp(kept.log_weights - highest.log_priorities.max(initial=-1e300))
        if len(highest.g) <= self._row_count:
            return kept, weights, float(len(weights) < self._row_count or np.ptp(weights) > 0)
        threshold = math.exp(highest.log_priorities[-1] - highest.log_priorities[0])
        masses = np.maximum(weights, threshold)
        return kept, masses, float((masses - threshold).sum() / masses.sum())

    @property
    def is_exact(self) -> bool:
        return self._select_rows()[2] <= _SETTINGS.max_excess

    def draw_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return u and g in random order, with the heavy points repeated if their excess matters."""
        kept, masses, _ = self._select_rows()
        chosen = (
            np.arange(len(masses)) if self.is_exact else resample_systematically(masses, self._row_count, self._rng)
        )
        chosen = self._rng.permutation(chosen)
        return kept.u[chosen], kept.g[chosen]
