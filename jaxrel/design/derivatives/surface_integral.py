"""The derivatives of the true pf: minus the integral, over the failure surface, of phi times its speed."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.design.derivatives.surface_points import Crossings, Ellipses, InteriorPoints
from jaxrel.design.derivatives.surface_speeds import Speeds
from jaxrel.engine.running import set_stage
from jaxrel.sampling.mixture import GaussianMixture, Proposal
from jaxrel.sampling.moments import Interval, Moments
from jaxrel.sampling.rounds import run_rounds
from jaxrel.sampling.simulation import Simulation

VOLUME, AREA, SLOPES = 0, 1, slice(2, None)  # the quantities of `SurfaceIntegral.moments`

_FIRST_ROUND = 1024  # ellipses
_MAX_ELLIPSES = 2**18  # at a target c.o.v. of 1 %: more serve a poorer proposal, and take longer
_ROUND_NUMBERS = 2**21  # coordinates of the ellipses that are held at once
_MIN_NODES, _MAX_NODES = 8, 512  # on an ellipse, doubled while short arcs are common
_MAX_SHORT_SHARE = 0.05  # of the crossings: lower costs calls, and higher adds variance and a bias of its square
_CLOSING_CALLS = 60  # reserved for the crossings of each ellipse


class SurfaceIntegral:
    """Sums over independent ellipses.

    Attributes:
        moments: Of the failure region's volume, which is pf; of its surface's area under phi; and of the slopes of -pf.
        first_crossings: Those of the first round.
    """

    def __init__(self, sim: Simulation, proposal: Proposal) -> None:
        self.sim, self._mixture, self._node_count = sim, GaussianMixture(proposal), _MIN_NODES
        self.speeds, self.moments = Speeds(sim.problem, sim.evaluator), Moments()
        self._squared_speeds = np.zeros(self.speeds.count)
        self._total_weight = self._undefined_weight = self._short_weight = 0.0
        self.first_crossings: Crossings | None = None

    def add_ellipses(self, count: int) -> int:
        """Return how many of them the budget and the memory allowed."""
        count = min(count, max(_ROUND_NUMBERS // max(self.sim.problem.dimension, self.speeds.count, 32), 256))
        while (affordable := self.sim.remaining_calls // (self._node_count + _CLOSING_CALLS)) > 0:
            ellipses = Ellipses(self.sim, self._mixture, min(count, affordable))
            crossings, interior = self._reweight_points(*ellipses.find_crossings(self._node_count))
            is_coarse = crossings.weights[crossings.is_short].sum() > _MAX_SHORT_SHARE * crossings.weights.sum()
            if is_coarse and not self._total_weight and self._node_count < _MAX_NODES and affordable > 4 * count:
                self._node_count *= 2
                continue
            terms = self._compute_terms(ellipses, crossings, interior)
            self.moments = self.moments.merge(Moments.from_terms(ellipses.count, terms))
            return ellipses.count
        return 0

    def _reweight_points(self, crossings: Crossings, interior: InteriorPoints) -> tuple[Crossings, InteriorPoints]:
        """A subclass may have another factor in its integrand than phi."""
        return crossings, interior

    def _compute_terms(self, ellipses: Ellipses, crossings: Crossings, interior: InteriorPoints) -> np.ndarray:
        """Return a row for each quantity, and a column for each ellipse."""
        terms = np.zeros((2 + self.speeds.count, ellipses.count))
        terms[VOLUME, interior.ellipse] = interior.weights
        if not len(indices := crossings.ellipse):
            return terms
        normals, speeds = self.speeds.compute_speeds(crossings.safe, crossings.failed)
        has_tangent, self.first_crossings = ~np.isnan(normals[:, 0]), self.first_crossings or crossings
        weights = crossings.weights / np.where(has_tangent, ellipses.compute_normal_scales(indices, normals), 1)
        speeds = np.where(has_tangent[:, None], np.where(np.isfinite(speeds), speeds, np.nan), 0)
        starts = np.flatnonzero(np.diff(indices, prepend=-1))
        terms[AREA:, indices[starts]] = np.add.reduceat(np.column_stack([weights, weights[:, None] * speeds]), starts).T
        self._squared_speeds += weights @ speeds**2
        self._total_weight += weights.sum()
        self._undefined_weight += weights[~has_tangent].sum()
        self._short_weight += weights[crossings.is_short].sum()
        return terms

    def get_interval(self) -> Interval:
        """Return the estimate of pf from the same ellipses, which shows whether they cover the failure region."""
        return self.moments.select(VOLUME).interval

    def compute_scales(self) -> np.ndarray:
        """Return what the slopes would be if all points moved at their r.m.s. speed."""
        return math.sqrt(self._total_weight) * np.sqrt(self._squared_speeds) / self.moments.count

    @property
    def undefined_share(self) -> float:
        """Of the area, where g has no tangent."""
        return self._undefined_weight / (self._total_weight or 1)

    @property
    def short_share(self) -> float:
        """Of the area, next to arcs that are shorter than the spacing of the nodes."""
        return self._short_weight / (self._total_weight or 1)

    @property
    def is_reliable(self) -> bool:
        return bool(self.moments.select(AREA).is_reliable)


class Slopes(NamedTuple):
    """The derivatives of -pf, as columns of `Speeds`."""

    integrals: list[SurfaceIntegral]
    values: np.ndarray
    half_widths: np.ndarray
    cov: float
    pf: Interval  # by the same samples
    warnings: Sequence[str] = ()


def compute_relative_error(errors: np.ndarray, scales: np.ndarray, units: np.ndarray) -> float:
    """Return the largest. Columns share the largest scale, each in its unit; one with a NaN unit has its own scale."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shared = np.nan_to_num(scales * units).max(initial=0) / units
        return float(np.nan_to_num(errors / np.where(np.isnan(units), scales, shared)).max(initial=0))


def sample_surfaces(integrals: Sequence[SurfaceIntegral], compute_cov: Callable[[], float], target_cov: float) -> None:
    """Add ellipses to each integral until `compute_cov()` meets the target, or the budget ends."""

    def get_shortfall() -> float:
        if any(each.undefined_share > target_cov for each in integrals):  # more samples would not help
            return 0.0
        return (compute_cov() / target_cov) ** 2 if all(each.is_reliable for each in integrals) else math.inf

    set_stage("sampling the failure surface")
    max_count = _MAX_ELLIPSES * max(0.01 / target_cov, 0.5) ** 2
    run_rounds(
        lambda count: min(each.add_ellipses(count) for each in integrals), get_shortfall, _FIRST_ROUND, max_count
    )
