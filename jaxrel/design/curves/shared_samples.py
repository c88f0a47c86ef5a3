"""One set of samples for all the values of a curve.

1. At a few anchors, proposals are fitted and audited as in `analyze`.
2. Their mixture is refitted to all values at once. A value that it covers badly becomes an anchor.
3. Fresh samples of the mixture are classified at every value, and give the whole curve.
"""

import contextlib
import copy
import math
from typing import NamedTuple

import numpy as np

from jaxrel.design.budget import BudgetExhaustedError
from jaxrel.design.curves.anchors import Anchors
from jaxrel.design.curves.crossings import FAILED, SAFE, UNDEFINED, Classifier
from jaxrel.design.curves.grid import Grid
from jaxrel.design.curves.spaces import COMMON_BETA, Space
from jaxrel.design.curves.stratified import CurveSums, draw_replicates
from jaxrel.design.diagnostics import select_warnings
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.mixture import Component, GaussianMixture, Proposal, add_defensive_component, scale_shares
from jaxrel.sampling.mixture_fitting import refit_proposal
from jaxrel.sampling.moments import Interval, compare_estimates
from jaxrel.sampling.rounds import run_rounds

_PILOT_SIZE = 4096  # samples to judge and refit the mixture
_MIN_REPLICATES = 20  # that estimate the variance; they have about 0.1 / target_cov^2 samples each
_COMMON_SHARE, _EVIDENCE_SHARE = 0.1, 0.25  # of the samples, for values at which failure is common, or for a posterior
_CRUDE_SHARE = (
    0.02  # of the samples, at least: more tightens the bound where nothing fails, and wastes samples elsewhere
)
_MIN_PILOT_FAILURES = 5  # effective ones at each value: more add anchors where a refit would do
_MAX_REFITS = 2
_REFIT_COST = 20  # in pilots: a mixture that needs fewer independent samples is kept, since the strata save most
_AUDITED_SHARE = 0.15  # of a refitted mixture: more is safer, and less efficient
_MAX_AUDITED_COMPONENTS = 32  # that are kept: more are hardly moved by a refit, and would slow every weight
_OVERRUN = 8  # times the planned samples, after which a new region is assumed: lower also reacts to chance
_MAX_RESTARTS = 2  # each adds an anchor, and discards the samples so far
_BOUND_SAMPLES = 10**6  # where nothing fails: more tighten the bound
_BATCH_NUMBERS = 2**22  # values times samples in one batch


class CurvePoint(NamedTuple):
    """The estimate at one value. By default there is none yet."""

    pf: float = math.nan
    low: float = 0.0
    high: float = 1.0
    cov: float = math.inf
    undefined: int = 0
    converged: bool = False
    warnings: tuple[str, ...] = ()
    needs_analysis: bool = True

    @classmethod
    def from_estimate(cls, result: Estimate) -> "CurvePoint":
        return cls(result.pf, *result.ci, result.cov, result.undefined, result.converged, result.warnings, False)


class Curve(NamedTuple):
    points: list[CurvePoint]
    samples: int
    reason: str


class _Run:
    """The samples of one mixture, with undefined g counted both as failure and as safe."""

    def __init__(self, proposal: Proposal, space: Space, classifier: Classifier, replicate_size: int) -> None:
        crude = Component.isotropic(_CRUDE_SHARE, np.zeros(len(proposal[0].mean)))
        self._mixture = GaussianMixture([*scale_shares(proposal, 1 - _CRUDE_SHARE), crude])
        self._space, self._classifier, self._replicate_size = space, classifier, replicate_size
        crude_share = sum(part.share for part in self._mixture.components if _is_crude(part))
        self.failed = CurveSums(classifier.value_count, replicate_size, None if space.is_posterior else crude_share)
        self._defined = self.failed
        self.undefined = np.zeros(classifier.value_count, int)

    def add_samples(self, count: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the new points, their weights, and where they fail."""
        points = draw_replicates(self._mixture, math.ceil(count / self._replicate_size), self._replicate_size, rng)
        u, factors = self._space.transform_points(points)
        states = self._classifier.classify_points(u, weights := self._mixture.compute_weights(points) * factors)
        if states.max() == UNDEFINED:
            self._defined = copy.copy(self._defined)
            self.undefined += np.sum(states == UNDEFINED, axis=1)
        if self._defined is not self.failed:
            self._defined.add_samples(states == FAILED, weights)
        self.failed.add_samples(is_failed := states > SAFE, weights)
        return points, weights, is_failed

    def compute_band(self) -> tuple[Interval, np.ndarray, np.ndarray]:
        interval, cov, is_reliable = self.failed.compute_band()
        if self.undefined.any():
            interval = interval._replace(low=self._defined.compute_band()[0].low)
        return interval, cov, is_reliable

    def compute_covs(self) -> np.ndarray:
        """Return the c.o.v. at each value; infinite where it is not reliable."""
        _, cov, is_reliable = self.compute_band()
        return np.where(is_reliable, cov, np.inf)


class SharedSamples:
    def __init__(self, grid: Grid, space: Space) -> None:
        self._grid, self._space, self._rng = grid, space, np.random.default_rng([grid.budget.seed, len(grid)])
        self._target_cov, self._dimension = grid.budget.target_cov, grid.problems[0].dimension
        self._anchors, self._classifier = Anchors(grid, space, self._rng), Classifier(grid, self._rng)
        self._replicate_size = int(np.clip(min(0.1 / self._target_cov**2, grid.budget.remaining / 1000), 128, 1024))
        self._is_rejected = np.zeros(len(grid), bool)  # the values at which a failure region may be missing

    def compute_curve(self) -> Curve:
        run = None
        with contextlib.suppress(BudgetExhaustedError):
            self._is_rejected |= self._anchors.cover_grid()
            index = min(self._anchors, key=lambda index: abs(self._anchors[index].beta - COMMON_BETA), default=0)
            self._is_rejected |= not self._space.validate_problem(self._grid.problems[index], self._grid.budget)
            for restart in range(_MAX_RESTARTS + 1):
                run = self._sample_to_target(*self._fit_proposal())
                if restart == _MAX_RESTARTS or not run.failed.count or not self._grid.can_afford_repeat:
                    break
                covs = np.where(self._find_served(), run.compute_covs(), 0)
                if covs.max() <= self._target_cov or not self._anchors.add_anchor(int(covs.argmax())):
                    break
        if not (run and run.failed.count):
            return Curve([CurvePoint()] * len(self._grid), 0, "no shared samples could serve")
        return self._build_curve(run)

    def _find_failure_free(self) -> np.ndarray:
        """Return the values whose anchors found no failure."""
        is_free = np.ones(len(self._grid), bool)
        for index, anchor in self._anchors.items():
            is_free[self._anchors.get_neighbourhood(index)] &= not anchor.pf
        return is_free

    def _find_served(self) -> np.ndarray:
        """Return the values that the shared samples should bring to the target c.o.v."""
        for index, anchor in self._anchors.items():
            self._is_rejected[self._anchors.get_neighbourhood(index)] |= not anchor.is_valid
        return ~self._is_rejected & ~self._find_failure_free()

    def _combine_anchors(self) -> Proposal:
        anchors = self._anchors.values()
        parts = [part for anchor in anchors if not anchor.is_common for part in scale_shares(anchor.proposal, 1)]
        parts = list(map(_stretch_component, parts))
        is_common = not parts or any(anchor.is_common for anchor in anchors)
        return scale_shares([*parts, *scale_shares(self._space.bulk, 1.0)] if is_common else parts, 1.0)

    def _start_run(self, proposal: Proposal) -> _Run:
        space, anchors = self._space, self._anchors.values()
        share = _EVIDENCE_SHARE if space.is_posterior else _COMMON_SHARE * any(anchor.is_common for anchor in anchors)
        parts = [*scale_shares(proposal, 1 - share), *scale_shares(space.bulk, share)]
        if rarest := min((anchor.pf for anchor in anchors if anchor.pf), default=0):
            parts = add_defensive_component(parts, rarest)
        return _Run([part for part in parts if part.share], space, self._classifier, self._replicate_size)

    def _get_batch_size(self) -> int:
        calls_per_sample = len(self._classifier.knots) + 8 + len(self._grid) // 8
        max_size = _BATCH_NUMBERS // max(len(self._grid), self._dimension, 64)
        return int(max(min(max_size, self._grid.budget.remaining // calls_per_sample), 1))

    def _fit_proposal(self) -> tuple[Proposal, float]:
        """Return the proposal, and the largest squared c.o.v. of one of its samples."""
        fitted = proposal = audited = self._combine_anchors()
        best, refits = (proposal, math.inf), 0
        while (is_served := self._find_served()).any():
            run, size = self._start_run(proposal), min(max(_PILOT_SIZE, 40 * self._dimension), self._get_batch_size())
            points, weights, is_failed = run.add_samples(size, self._rng)
            variances, pf = np.where(is_served, run.failed.compute_variances(), 0), run.compute_band()[0].value
            (worst,) = np.nonzero(variances == (variance := variances.max()))
            if (
                not refits
                and variance * _MIN_PILOT_FAILURES > size
                and self._anchors.add_anchor(worst[len(worst) // 2])
            ):
                fitted = proposal = audited = self._combine_anchors()
                continue
            best = min(best, (proposal, variance), key=lambda pair: pair[1])
            # The density that minimises the sum of the relative variances, with the worst values counted most.
            rows = np.flatnonzero(is_served & (pf > 0) & (pf < 0.5))
            density = weights * np.sqrt((variances[rows] * (pf[rows].min(initial=1) / pf[rows]) ** 2) @ is_failed[rows])
            if refits == _MAX_REFITS or variance / self._target_cov**2 < _REFIT_COST * size or not density.any():
                break
            fitted, refits = refit_proposal(fitted, points[density > 0], density[density > 0]), refits + 1
            kept = scale_shares(audited, _AUDITED_SHARE) if len(audited) <= _MAX_AUDITED_COMPONENTS else []
            proposal = [*scale_shares(fitted, 1 - _AUDITED_SHARE), *kept]
        return best

    def _sample_to_target(self, proposal: Proposal, variance: float) -> _Run:
        run, is_served = self._start_run(proposal), self._find_served()

        def draw_round(count: int) -> int:
            size, count = self._get_batch_size(), max(count, _MIN_REPLICATES * self._replicate_size - run.failed.count)
            return len(run.add_samples(min(count, size), self._rng)[1]) if size > 256 else 0

        def get_shortfall() -> float:
            if not is_served.any() or run.failed.count < _MIN_REPLICATES * self._replicate_size:
                return math.inf
            return (run.compute_covs()[is_served].max() / self._target_cov) ** 2

        # What the anchors would need one by one limits what a poor mixture may spend.
        variance = min(variance, 2 * sum(anchor.variance + 4 for anchor in self._anchors.values() if anchor.proposal))
        max_count = _OVERRUN * max(variance / self._target_cov**2, _PILOT_SIZE)
        max_count = max_count if is_served.any() else _BOUND_SAMPLES * (not self._is_rejected.all())
        with contextlib.suppress(BudgetExhaustedError):
            run_rounds(draw_round, get_shortfall, _PILOT_SIZE, max_count)
        return run

    def _build_curve(self, run: _Run) -> Curve:
        ((pf, low, high), cov, is_reliable), anchors = run.compute_band(), self._anchors
        for index, anchor in anchors.items():  # either method errs by missing a region, so only a higher audit counts
            sampled = Interval(pf[index], low[index], high[index] if pf[index] else 0)
            if anchor.audit and compare_estimates(anchor.audit, sampled) > 0:
                self._is_rejected[anchors.get_neighbourhood(index)] = True
        if direction := self._classifier.direction:  # along a monotone curve, a neighbour's pf is an upper bound
            bounds = np.minimum.accumulate(np.where(is_reliable & ~self._is_rejected, high, 1)[::direction])
            high = np.where(pf > 0, high, np.minimum(bounds[::direction], high))
        is_precise = is_reliable & (cov <= self._target_cov)
        converged = is_precise & ~self._is_rejected & (low > 0)
        may_improve = ~is_precise & ~(self._find_failure_free() & (pf == 0)) & self._grid.can_afford_repeat
        points = []
        for index, row in enumerate(zip(pf, low, high, cov, run.undefined, converged, strict=True)):
            warnings = self._list_warnings(CurvePoint(*row), is_reliable[index])
            warnings += anchors[index].warnings if index in anchors else ()
            needs_analysis = self._is_rejected[index] or may_improve[index]
            points.append(CurvePoint(*row)._replace(warnings=warnings, needs_analysis=needs_analysis))
        audit_count = sum(not anchor.is_common for anchor in anchors.values())
        reason = (
            f"the values share their samples, audited at {audit_count} of them; {self._classifier.describe_method()}"
        )
        return Curve(points, run.failed.count, reason)

    def _list_warnings(self, point: CurvePoint, is_reliable: bool) -> tuple[str, ...]:
        return tuple(select_warnings(
            undefined_samples=(point.undefined, f"g was undefined (NaN) in {point.undefined:,} samples. pf counts them "
                "as failures, and the interval spans both readings."),
            no_failure=(not point.pf, "No failure was found, so there is only an upper bound of pf."),
            collapsed_weights=(point.pf and not is_reliable, "A few samples decide the result, so pf and even its "
                "interval may be far too low. Raise max_calls."),
            target_not_reached=(is_reliable and point.cov > self._target_cov, "The target c.o.v. of "
                f"{self._target_cov:.2%} was not reached. Rely on the interval, or raise max_calls."),
        ))  # fmt: skip


def _is_crude(part: Component) -> bool:
    return not part.mean.any() and not len(part.axes) and part.rest == 1


def _stretch_component(part: Component) -> Component:
    """Return it about as wide as the standard normal along its mean, in which the failure region mostly moves."""
    along = abs(part.axes @ part.mean) / (np.linalg.norm(part.mean) or 1)
    return part._replace(scales=np.maximum(part.scales, along))
