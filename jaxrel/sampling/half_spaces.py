"""Importance sampling of a union of nearly linear events, from their half-spaces (Au and Beck, 2001).

A sample is drawn given that it lies in one half-space, and weighed by all that hold it: q / phi = sum(share_i 1[u in
H_i] / P_i). True surfaces bend, so each plane also comes moved towards the origin and away from it, and a few samples
are crude. A plane in a scenario is sampled inside that scenario, as are half of the crude samples.

Failure is always judged by g, so pf is unbiased however the planes fit; a bad fit only costs samples.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr

from jaxrel.design_point.systems import union
from jaxrel.design_point.systems.planes import Planes
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    # How far the planes are moved in, in standard deviations: more steps fit a bend better, and slow the weights.
    depths: tuple[float, ...] = (-0.3, -0.1, 0.0, 0.06, 0.18, 0.4, 0.75, 1.25, 2.0)
    min_share: float = 0.012  # of each inward depth, and of crude samples: more bounds rare weights, and wastes calls
    taper: float = 0.4  # the least share of a depth over that of the one before: the same trade, on a curved surface
    early_share: float = 0.25  # of the samples, spread over the decades of pf(t): more sharpens early times, and not pf
    earliest: float = 1e-8  # of the whole pf, down to which they are spread: lower leaves fewer for each decade
    scenario_share: float = 0.25  # of the samples, spread by the root of each scenario's share: the same trade
    unweighted_share: float = 0.03  # of the samples, which ignore `plane_weights`: more allow for rougher weights
    focus_share: float = 0.75  # of the samples, for chosen components: the rest keep the whole pf known
    fitting_steps: int = 30  # more bring the depths' shares nearer those of the least variance
    batch_numbers: int = 2**19  # in a batch: more make faster products, and leave the cache


_SETTINGS = _Settings()
_DEPTHS = np.array([*_SETTINGS.depths, np.inf])


class HalfSpaceMixture:
    """The mixture, as a `Density`."""

    def __init__(self, planes: Planes, is_over_time: bool, plane_weights: np.ndarray | None = None) -> None:
        """`plane_weights` has the mean likelihood in each half-space of `planes.with_tangents()`, to any scale."""
        planes = planes.with_tangents()
        shares = _compute_plane_shares(planes, plane_weights, is_over_time)
        kept = union.select_significant_planes(shares)
        self.planes = planes.take(kept)
        self._depth_shares = np.full(len(_DEPTHS), 1 / len(_DEPTHS))
        self._heights = union.Heights(self.planes)
        self._levels = (self.planes.betas - _DEPTHS[:-1, None]).astype("float32")
        self.batch_size = int(np.clip(_SETTINGS.batch_numbers // max(planes.normals.shape), 128, 4096))
        self._set_shares(shares[kept])

    def _set_shares(self, shares: np.ndarray) -> None:
        self._shares = _normalize_shares(shares)
        self._crude_ratios = self._shares / self.planes.scenario_probabilities
        logs = np.log(self._crude_ratios) - log_ndtr(_DEPTHS[:-1, None] - self.planes.betas)
        self._scales = np.exp(logs.max(axis=1))
        self._ratios = np.exp(logs - logs.max(axis=1, keepdims=True)).astype("float32")

    def focus_on_components(self, groups: np.ndarray) -> Self | None:
        """See `Sampler.focus_on_components`. None if the planes are not those of these components."""
        if len(groups) != len(self.planes.unexplained) or not (own := groups[self.planes.owners] + 1).any():
            return None
        focus, other = (
            _normalize_shares((own > 0) * self._shares / np.bincount(own, self._shares)[own]),
            copy.copy(self),
        )
        other._set_shares(self._shares + _SETTINGS.focus_share * (focus - self._shares))
        return other

    def fit_depths(
        self, sim: Simulation, sample_count: int, failures: np.ndarray, compute_log_likelihood: Any = None
    ) -> tuple[float, float]:
        """Share the samples among the depths for the least variance. Return pf, and one sample's squared c.o.v.

        It is judged on a pilot of so many samples, and on `failures`, which are drawn given failure in some other way.
        With `compute_log_likelihood`, the variance is that of the weights times the likelihood.
        """
        pilot = HalfSpaceSampler(sim, self)
        drawn = sim.evaluator.map_batches(lambda *span: pilot.draw_failures(*span).u, 0, sample_count, self.batch_size)
        ratios = np.concatenate(list(map(self._compute_depth_ratios, drawn)), axis=1)
        if not ratios.size:
            return 0.0, np.inf
        weights = 1 / (self._depth_shares @ ratios)
        pf = weights.sum() / sample_count
        if compute_log_likelihood:
            logs = np.concatenate(list(map(compute_log_likelihood, drawn)))
            weights = weights * np.exp(2 * (logs - logs.max())) if np.isfinite(logs.max()) else weights
        masses = np.append(weights / weights.sum(), np.full(len(failures), 1 / max(len(failures), 1)))
        ratios, masses = pf * np.hstack([ratios, self._compute_depth_ratios(failures)]), masses / masses.sum()
        shares = self._depth_shares
        for _ in range(_SETTINGS.fitting_steps):
            shares = _apply_min_shares(shares * np.sqrt(ratios @ (masses / (shares @ ratios) ** 2)))
        self._depth_shares = shares
        return float(pf), float(np.sum(masses / (shares @ ratios)) - 1)

    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own, depths = (rng.choice(len(each), count, p=each) for each in (self._shares, self._depth_shares))
        u = union.draw_from_planes(self.planes, own, _DEPTHS[depths], rng)
        if self.planes.slabs:
            is_crude = (depths == len(_DEPTHS) - 1) & (rng.random(count) < 0.5)
            u[is_crude] = rng.standard_normal((is_crude.sum(), u.shape[1]))
        return u

    def compute_weights(self, points: np.ndarray) -> np.ndarray:
        pieces = np.array_split(points, len(points) // self.batch_size + 1)
        return 1 / (self._depth_shares @ np.concatenate(list(map(self._compute_depth_ratios, pieces)), axis=1))

    def _compute_depth_ratios(self, points: np.ndarray) -> np.ndarray:
        """q / phi of each depth alone, a row for each."""
        heights = self._heights(points)
        ratios, is_beyond = np.ones((len(_DEPTHS), len(points))), np.empty_like(heights)
        for depth, level in enumerate(self._levels):
            np.greater_equal(heights, level[:, None], out=is_beyond)
            ratios[depth] = (self._ratios[depth] @ is_beyond).astype(float) * self._scales[depth]
        if self.planes.slabs:
            ratios[-1] = (1 + self._crude_ratios @ (heights > -np.inf)) / 2
        return ratios


class HalfSpaceSampler(Sampler):
    first_round = 2048

    def __init__(self, sim: Simulation, density: HalfSpaceMixture) -> None:
        super().__init__(sim)
        self._density, self.batch_size = density, density.batch_size
        self.unseen_probabilities = density.planes.unexplained
        # A passage code tells both whether and when a sample fails, unless an input can be undefined.
        self._reads_passages = bool(sim.timeline) and not sim.problem.model.layout.conditionals

    def bind_simulation(self, sim: Simulation) -> Self:
        return type(self)(sim, self._density)

    def focus_on_components(self, groups: np.ndarray) -> Self | None:
        density = self._density.focus_on_components(groups)
        return type(self)(self.sim, density) if density else None

    def draw_failures(self, start: int, stop: int) -> Batch:
        """Return the batch without its weights."""
        u = self._density.draw_points(stop - start, self.create_generator(start))
        if not self._reads_passages:
            return self.evaluate_points(u, np.ones(len(u)))
        self.sim.evaluator.add_calls(len(u))
        g = np.where((codes := self.sim.compute_passage_codes(u)) > 0, -1, np.nan)
        return Batch(len(u), u, g, np.ones(len(u)), passage_codes=codes).select_points(codes != 0)

    def draw_batch(self, start: int, stop: int) -> Batch:
        batch = self.draw_failures(start, stop)
        return batch._replace(weights=self._density.compute_weights(batch.u))


def _apply_min_shares(shares: np.ndarray) -> np.ndarray:
    """A pilot seldom meets the failures that lie deepest, though they weigh most."""
    shares, floor = shares / shares.sum(), _SETTINGS.min_share
    for depth in np.flatnonzero(_DEPTHS > 0):
        shares[depth] = max(shares[depth], floor)
        floor = max(_SETTINGS.taper * shares[depth], _SETTINGS.min_share)
    return shares / shares.sum()


def _compute_plane_shares(planes: Planes, plane_weights: np.ndarray | None, is_over_time: bool) -> np.ndarray:
    """By their probabilities; and over time also by their part in pf(t), so that early times are sampled too."""
    prior = _limit_to_scenarios(planes, planes.probabilities)
    shares = prior if plane_weights is None else _normalize_shares(prior * plane_weights)
    mixed = shares
    if planes.slabs:  # planes overlap more in some scenarios than in others, so their sums are only a rough guide
        groups = _group_by_scenario(planes)
        by_root = shares / np.sqrt(np.maximum(np.bincount(groups, shares), 1e-300))[groups]
        mixed = (1 - _SETTINGS.scenario_share) * shares + _SETTINGS.scenario_share * _normalize_shares(by_root)
    if is_over_time:
        uncapped = _normalize_shares(planes.probabilities * (1 if plane_weights is None else plane_weights))
        early = uncapped / (np.cumsum(np.bincount(planes.owners, uncapped))[planes.owners] + _SETTINGS.earliest)
        mixed = (1 - _SETTINGS.early_share) * mixed + _SETTINGS.early_share * _normalize_shares(early)
    return mixed if plane_weights is None else mixed + _SETTINGS.unweighted_share * (prior - mixed)


def _limit_to_scenarios(planes: Planes, probabilities: np.ndarray) -> np.ndarray:
    """Normalised, after scaling each scenario's planes to sum to no more than the scenario's probability."""
    if planes.slabs:
        groups = _group_by_scenario(planes)
        sums = np.maximum(np.bincount(groups, probabilities)[groups], planes.scenario_probabilities)
        probabilities = probabilities * (planes.scenario_probabilities / sums)
    return _normalize_shares(probabilities)


def _group_by_scenario(planes: Planes) -> np.ndarray:
    return np.unique(planes.slab_indices, axis=0, return_inverse=True)[1].ravel()


def _normalize_shares(shares: np.ndarray) -> np.ndarray:
    return shares / shares.sum()
