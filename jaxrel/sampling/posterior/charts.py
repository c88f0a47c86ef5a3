"""Coordinates v in which the posterior of the measurements is nearly standard normal, however precise they are.

A chart is Laplace's approximation: the exact posterior of the measurements, once they are linearised at an anchor. A
posterior with several modes, or with a tail that one chart lacks, gets more charts. They share each point u in
proportion to their densities, so the posterior is the sum of the charts' parts. Poor charts cost calls, and no bias.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point.form.posterior_search import fit_gaussian
from jaxrel.model.likelihood import Likelihood
from jaxrel.sampling.posterior.anchors import fit_measurements
from jaxrel.sampling.posterior.ridges import follow_ridges, pull_back, solve_upper


class _Settings(NamedTuple):
    pilot: int = 4096  # samples that judge the prior, or a chart: more judge better, and cost calls
    starts: tuple[int, int] = (8, 48)  # the fewest and the most of each kind: more find smaller modes, and cost calls
    slope_numbers: int = 2**18  # in the slopes of all the starts: more allow a large problem more starts
    reach: float = 6.0  # the reliability index out to which the starts go: farther serves a smaller pf
    min_slope: float = 1e-2  # of an error in u, for an axis: lower keeps axes that hardly narrow the prior
    uncovered: float = 3.0  # the logarithm of the weight at which a point gets a chart: lower adds more of them
    negligible: float = 30.0  # the logarithm of a chart's share of the posterior: more serves a smaller pf
    max_charts: int = 48  # more cover more modes, and each takes its own search for failure
    max_rounds: int = 12  # of further starts, while they find new modes: more complete a longer list of them
    distinct_mode: float = 5.0  # the distance between two modes, in widths of the posterior: less splits a flat one
    weak: float = 0.02  # the mean of L over its peak, above which the prior serves: lower spares charts, for calls
    widening: float = 1.6  # of the guide's narrow axes: more allows for a posterior that is less normal, for calls
    max_scatter: float = 3.0  # the scatter of a chart's log weights at which it is bent: lower bends sooner, for calls
    bending_slope: float = 3.0  # of an error in u, for its axis to bend: lower bends more axes, at the same cost each


_SETTINGS = _Settings()


class Chart(NamedTuple):
    """u = mean + v, narrowed to `scales` along `axes`. The first `bent` of those follow a curved ridge."""

    mean: np.ndarray
    axes: np.ndarray  # (rank, dimension), orthonormal rows, the narrowest first
    scales: np.ndarray
    log_mass: float  # of L over its peak, under the prior, if the measurements were linear
    anchor: np.ndarray
    bent: int = 0
    guide: "Chart | None" = None  # a straight chart in v, which `Atlas` applies first
    cell_index: int = 0  # of the cell whose coordinates stand for u here

    def map_linearly(self, v: np.ndarray) -> np.ndarray:
        """The points u of rows v, if the chart were not bent."""
        return self.mean + self.scale_axes(v)

    def scale_axes(self, v: np.ndarray) -> np.ndarray:
        """The linear part of the map, which is symmetric, and so also takes gradients from u to v."""
        return v + ((v @ self.axes.T) * (self.scales - 1)) @ self.axes


class CellAtlas:
    """The charts of the posterior in one cell, the heaviest first. Here u stands for the cell's own coordinates.

    Attributes:
        uncovered_share: Of the posterior, in modes that got no chart; 1 if the search kept finding new modes.
        guide: Where the prior is the only chart: a wide one at the likeliest mode, in which to look for failure.
        log_volume: By which the measurements shrink the prior, at the likeliest mode.
        likeliest: The chart at that mode.
    """

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator) -> None:
        self.likelihood, self.uncovered_share, self.log_volume = likelihood, 0.0, 0.0
        self.guide: Chart | None = None
        origin = np.zeros(likelihood.dimension)
        self.charts = [prior := Chart(origin, np.empty((0, len(origin))), np.empty(0), 0.0, origin)]
        self.likeliest = prior
        if not likelihood.measurements:
            return
        pilot = rng.standard_normal((min(_SETTINGS.pilot, 2**20 // len(origin) + 256), len(origin)))
        misfit = likelihood.read(pilot).misfit
        candidates, has_all_modes = _find_candidates(likelihood, pilot, misfit, rng)
        if not candidates:
            return
        self.log_volume, self.likeliest = float(np.log(candidates[0].scales).sum()), candidates[0]
        is_weak = np.exp(-misfit).mean() > _SETTINGS.weak
        self._select_charts(candidates, pilot[:0] if is_weak else pilot[: len(pilot) // 4])
        self.uncovered_share = self.uncovered_share if has_all_modes else 1.0
        if is_weak and len(self.charts) > 1:
            self.guide = self.charts[0]._replace(scales=np.minimum(_SETTINGS.widening * self.charts[0].scales, 1))
            self.charts, self.uncovered_share = [prior], 0.0

    @property
    def calls_per_sample(self) -> int:
        """Of the observations, roughly: every ridge is followed for every sample."""
        return 1 + sum(4 * (each.bent + 1) for each in self.charts if each.bent)

    def _select_charts(self, candidates: list[Chart], pilot: np.ndarray) -> None:
        """Add charts until no candidate's anchor is far likelier than they say."""
        anchors, self.charts = np.array([each.anchor for each in candidates]), []
        log_density = -self.likelihood.read(anchors).misfit - (anchors**2).sum(axis=1) / 2
        is_pending = np.array([each.log_mass > candidates[0].log_mass - _SETTINGS.negligible for each in candidates])

        def is_uncovered_by(chart: Chart) -> np.ndarray:
            return log_density - self._compute_log_covers([chart], anchors)[0] > _SETTINGS.uncovered

        # One bent chart is cheaper than several, each of which takes its own search for failure.
        if (is_pending & is_uncovered_by(candidates[0])).any() and not (
            is_pending & is_uncovered_by(bent := _bend_chart(candidates[0]))
        ).any():
            self.charts = [bent]
            return
        # Every bent chart's ridge is followed for every sample, so each counts as several.
        while is_pending.any() and sum(4 if each.bent else 1 for each in self.charts) < _SETTINGS.max_charts:
            self.charts.append(self._bend_if_better(candidates[first := int(is_pending.argmax())], pilot))
            is_pending &= is_uncovered_by(self.charts[-1])
            is_pending[first] = False
        log_masses = np.array([each.log_mass for each in candidates])
        self.uncovered_share = min(float(np.exp(log_masses[is_pending] - log_masses[0]).sum()), 1.0)

    def _bend_if_better(self, chart: Chart, pilot: np.ndarray) -> Chart:
        def compute_scatter(chart: Chart) -> float:
            """Of the bulk of the log weights: where a ridge ends, other charts take over."""
            u, own = self._map_with_cover(chart, pilot)
            log_weights = np.maximum(-self.likelihood.read(u).misfit - (u * u).sum(axis=1) / 2 - own, -1e300)
            return float(np.ptp(np.quantile(log_weights, [0.25, 0.9])))

        bent = _bend_chart(chart)
        if any(each.bent for each in self.charts):  # the ridge is curved, and each further chart lies on it
            return bent
        if not (bent.bent and len(pilot)) or (straight := compute_scatter(chart)) < _SETTINGS.max_scatter:
            return chart
        return bent if 2 * compute_scatter(bent) < straight else chart

    def map_and_weigh(self, index: int, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points u of a chart's rows v, and their log weights."""
        u, own = self._map_with_cover(self.charts[index], v)
        others = self._compute_log_covers(self.charts[:index] + self.charts[index + 1 :], u)
        cover = np.logaddexp.reduce([own, *others])
        return u, self.charts[index].log_mass - (u * u).sum(axis=1) / 2 - cover

    def map_points(self, chart: Chart, v: np.ndarray) -> np.ndarray:
        return self._map_with_cover(chart, v)[0]

    def differentiate(self, chart: Chart, function: Callable[[np.ndarray], Any], v: np.ndarray) -> tuple[Any, Any]:
        """`function` gives values and gradients at rows u. This gives them at rows v, with the gradients in v."""
        values, slopes = function(u := self.map_points(chart, v))
        if not chart.bent:
            return values, chart.scale_axes(slopes)
        across, along = pull_back(self.likelihood, chart.axes[: chart.bent], u, slopes)
        return values, chart.scale_axes(across) + along

    def _map_with_cover(self, chart: Chart, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u, and `_compute_log_cover` there."""
        u, log_volume = chart.map_linearly(v), np.log(chart.scales[chart.bent :]).sum()
        if chart.bent:
            axes = chart.axes[: chart.bent]
            (centre,), (root,) = follow_ridges(self.likelihood, axes[None], chart.anchor[None], u)
            u = u + (centre + solve_upper(root, v @ axes.T) - u @ axes.T) @ axes
            log_volume = log_volume - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return u, chart.log_mass - log_volume - (v * v).sum(axis=1) / 2

    def _compute_log_covers(self, charts: list[Chart], u: np.ndarray) -> list[np.ndarray]:
        """Each chart's mass times its density at u, without the constant of the normal density; in any order."""
        covers = [_compute_log_cover(each, u) for each in charts if not each.bent]
        for bent in {each.bent for each in charts} - {0}:  # together, since a step's overhead outweighs its work
            group = [each for each in charts if each.bent == bent]
            axes, anchors = np.array([each.axes[:bent] for each in group]), np.array([each.anchor for each in group])
            covers += map(
                _compute_log_cover, group, [u] * len(group), *follow_ridges(self.likelihood, axes, anchors, u)
            )
        return covers


def _bend_chart(chart: Chart) -> Chart:
    return chart._replace(bent=int((chart.scales < 1 / _SETTINGS.bending_slope).sum()))


def _compute_log_cover(chart: Chart, u: np.ndarray, centre: Any = None, root: Any = None) -> np.ndarray:
    offsets = u - chart.mean
    along = offsets @ chart.axes.T
    squares = ((offsets - along @ chart.axes) ** 2).sum(axis=1)
    whitened, log_volume = along / chart.scales, np.log(chart.scales[chart.bent :]).sum()
    if chart.bent:
        whitened[:, : chart.bent] = np.einsum("nij,nj->ni", root, u @ chart.axes[: chart.bent].T - centre)
        log_volume = log_volume - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return chart.log_mass - log_volume - (squares + (whitened**2).sum(axis=1)) / 2


def _find_candidates(
    likelihood: Likelihood, pilot: np.ndarray, misfit: np.ndarray, rng: np.random.Generator
) -> tuple[list[Chart], bool]:
    """Charts at the modes, the heaviest first, and then at the points that fit nearest to wide draws of the prior.

    Where there are several modes, rounds of further starts follow. The flag says whether the last found no new mode.
    """
    dimension = likelihood.dimension
    count = int(np.clip(_SETTINGS.slope_numbers // (dimension * likelihood.measurements), *_SETTINGS.starts))
    spread = np.sqrt(1 + np.linspace(0, _SETTINGS.reach, count)[:, None] ** 2 / dimension)
    wide = np.clip(spread * rng.standard_normal((count, dimension)), -_SETTINGS.reach, _SETTINGS.reach)
    starts = np.vstack([np.zeros(dimension), pilot[np.argsort(misfit)[: count // 4]], wide])
    modes = _select_distinct(_fit_charts(likelihood, starts, is_mode=True))
    others, known_count = _fit_charts(likelihood, wide, is_mode=False), 1
    for _ in range(_SETTINGS.max_rounds):
        if len(modes) <= known_count or len(modes) > 2 * _SETTINGS.max_charts:
            break
        # Modes differ along the measured axes, which wide draws in many dimensions hardly explore.
        axes = np.vstack([each.axes for each in modes] + [np.eye(1, dimension)])
        chosen, starts = axes[rng.integers(len(axes), size=4 * count)], rng.standard_normal((4 * count, dimension))
        starts += rng.uniform(-_SETTINGS.reach, _SETTINGS.reach, (4 * count, 1)) * chosen
        known_count, modes = len(modes), _select_distinct(modes + _fit_charts(likelihood, starts, is_mode=True))
    return modes + sorted(others, key=lambda each: each.anchor @ each.anchor), len(modes) <= known_count


def _fit_charts(likelihood: Likelihood, starts: np.ndarray, is_mode: bool) -> list[Chart]:
    """At the mode that each start leads to; or else at the point that fits nearest to it."""
    if not len(starts := starts[np.isfinite(likelihood.read(starts).misfit)]):
        return []
    anchors = fit_measurements(likelihood, starts, starts * (not is_mode))
    errors = likelihood.read(anchors).errors
    charts = map(_linearise_chart, anchors, errors, likelihood.slopes(anchors))
    # A search that has stalled far from the data has a linearisation that promises too much.
    energies = is_mode * (anchors**2).sum(axis=1) / 2 + (errors**2).sum(axis=1) / 2
    pairs = zip(charts, energies, strict=True)
    return [each._replace(log_mass=min(each.log_mass, np.log(each.scales).sum() - energy)) for each, energy in pairs]


def _select_distinct(charts: list[Chart]) -> list[Chart]:
    """One for each mode that is not negligible, the heaviest first."""
    kept, remaining = [], sorted(charts, key=lambda each: -each.log_mass)
    remaining = [each for each in remaining if not each.log_mass < remaining[0].log_mass - _SETTINGS.negligible]
    while remaining:
        kept.append(first := remaining[0])
        offsets = np.array([each.anchor for each in remaining]) - first.anchor
        distances = np.linalg.norm(first._replace(scales=1 / first.scales).scale_axes(offsets), axis=1)
        remaining = list(itertools.compress(remaining, distances > _SETTINGS.distinct_mode))
    return kept


def _linearise_chart(anchor: np.ndarray, errors: np.ndarray, slopes: np.ndarray) -> Chart:
    mean, axes, scales, log_mass = fit_gaussian(anchor, errors, slopes)
    kept = scales < min(1 / math.hypot(1, _SETTINGS.min_slope), 1e14 * scales[0])  # the rest are weak, or rounding
    return Chart(mean, axes[kept], scales[kept], log_mass, anchor)
