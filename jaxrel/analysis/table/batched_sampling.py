"""pf of many cases by sampling around their design points. A case that fails a check of `analyze` gets no answer."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.analysis.table import batched_audit
from jaxrel.analysis.table.batched_form import DesignPoints
from jaxrel.analysis.table.evaluation import CaseEvaluator
from jaxrel.design_point.form.method import SIGN_HINT
from jaxrel.design_point.reporting import select_distinct
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.chains import CHAIN_LENGTH, MAX_CHAINS
from jaxrel.sampling.mixture import (
    Component,
    GaussianMixture,
    add_defensive_component,
    build_centered_proposal,
    scale_shares,
)
from jaxrel.sampling.mixture_fitting import fit_clusters
from jaxrel.sampling.moments import Interval, Moments, compare_estimates, compute_binomial_limits
from jaxrel.sampling.search import discovery
from jaxrel.sampling.search.refinement import FittedProposal
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    scan_samples: int = 8192  # times the search multiplier: more find smaller regions, and cost every case calls
    min_beta: float = 1.0  # for importance sampling: below it crude sampling takes about as many calls
    max_variance: float = 50.0  # of one sample, relative to pf squared: above it `analyze` fits a better proposal
    first_round: int = 4096  # more estimate the variance better, and overshoot a coarse target
    max_round: int = 2**15  # bounds the memory
    minor_share: float = 0.15  # for the design points: more serve one that the audit misses, and waste calls otherwise
    max_extensions: int = 3  # of a proposal, to the scan's failures: more send fewer cases to be analysed alone
    max_centres: int = 4  # of one extension: more cover more separate regions, and slow every weight
    centre_share: float = 0.03  # of the samples, for each: more serve a large region, and waste calls otherwise
    merge_tolerance: float = 0.4  # relative, between centres: smaller spends them on one region
    max_squared_excess: float = 18.0  # over beta squared: a region beyond has under 1e-4 of pf
    max_scan_numbers: int = 2**20  # values of g in a batch's scan: more spread its steps' overhead, and take memory
    max_numbers: int = 2**18  # in the chains' states of a group: more spread the overhead, and leave the cache


_SETTINGS = _Settings()


class CaseEstimate(NamedTuple):
    interval: Interval
    warnings: tuple[str, ...]


class _Plan(NamedTuple):
    proposal: list[Component]
    mixture: GaussianMixture  # with a defensive component
    audit: batched_audit.SubsetResult
    scanned: np.ndarray  # the scan's failed points that lie behind no design point, and are near enough to matter


class BatchSampler:
    """`sim` holds the target, the seed and the budget of each case."""

    def __init__(self, sim: Simulation) -> None:
        multiplier, dimension = discovery.get_search_multiplier(sim), sim.problem.dimension
        self._sim, self._chain_count = sim, MAX_CHAINS * max(multiplier // 2, 1)
        self._scan = batched_audit.draw_scan(_SETTINGS.scan_samples * multiplier, dimension, sim.create_generator())
        self._normals = sim.create_generator().standard_normal((dimension, 8 * self._chain_count * CHAIN_LENGTH))
        self._crude = GaussianMixture([Component.isotropic(1.0, np.zeros(dimension))])
        self.batch_size = _SETTINGS.max_scan_numbers // len(self._scan.points)
        self._group_size = max(_SETTINGS.max_numbers // (self._chain_count * CHAIN_LENGTH * dimension), 1)
        self.expected_calls = 5 * self._chain_count * CHAIN_LENGTH + int(2 / sim.target_cov**2)  # of one case

    def estimate_cases(
        self, evaluator: CaseEvaluator, cases: np.ndarray, found: Sequence[DesignPoints], seeds: Sequence[int]
    ) -> list[CaseEstimate | None]:
        generators = [np.random.default_rng(seed) for seed in seeds]
        is_rare = np.array([each.beta >= _SETTINGS.min_beta for each in found])
        results: list[CaseEstimate | None] = [None] * len(cases)
        for estimate, is_selected in ((self._estimate_common, ~is_rare), (self._estimate_rare, is_rare)):
            if indices := np.flatnonzero(is_selected).tolist():
                own = ([each[index] for index in indices] for each in (found, generators))
                for index, result in zip(indices, estimate(evaluator, cases[indices], *own), strict=True):
                    results[index] = result
        return results

    def _estimate_common(
        self, evaluator: CaseEvaluator, cases: np.ndarray, found: list[Any], generators: list[Any]
    ) -> Iterator[CaseEstimate | None]:
        for case, generator in zip(cases[:, None], generators, strict=True):
            (moments,) = self._sample(evaluator, case, [self._crude], [generator])
            if moments and (failures := round(moments.mean * moments.count)) < moments.count:
                low, high = map(float, compute_binomial_limits(failures, failures, moments.count))
                yield CaseEstimate(Interval(failures / moments.count, low, high), (SIGN_HINT,) * (low > 0.5))
            else:
                yield None

    def _estimate_rare(
        self, evaluator: CaseEvaluator, cases: np.ndarray, found: list[Any], generators: list[Any]
    ) -> Iterator[CaseEstimate | None]:
        scanned = batched_audit.find_unexplained_failures(evaluator, cases, [each.u for each in found], self._scan)
        for first in range(0, len(cases), self._group_size):
            own = slice(first, first + self._group_size)
            audits = batched_audit.run_subset_simulation(
                evaluator, cases[own], generators[own], self._normals, self._chain_count
            )
            plans = [
                None if audit is None or points is None else _plan_case(self._sim, each, audit, points)
                for each, audit, points in zip(found[own], audits, scanned[own], strict=True)
            ]
            sums = self._sample(evaluator, cases[own], [plan and plan.mixture for plan in plans], generators[own])
            for plan, moments, each in zip(plans, sums, found[own], strict=True):
                yield self._check_estimate(plan, moments, len(each.u)) if plan and moments else None

    def _check_estimate(self, plan: _Plan, moments: Moments, point_count: int) -> CaseEstimate | None:
        """Return None if the proposal undersamples the failures that the searches met, or the audit disagrees."""
        interval = Interval(*map(float, moments.interval))
        fitted = FittedProposal(plan.proposal, interval.value, float(moments.cov) ** 2 * moments.count)
        points = np.concatenate([plan.scanned, plan.audit.points])
        in_scan, in_audit = np.split(discovery.is_undersampled(self._sim, fitted, points), [len(plan.scanned)])
        sign = compare_estimates(plan.audit.interval, interval)
        if in_scan.any() or in_audit.mean() > self._sim.target_cov / 2 or sign > 0 or (sign and point_count == 1):
            return None
        text = (
            f"The methods disagree: subset_simulation gives {plan.audit.interval.value:.3e}. Being the lower, it has "
            "probably missed a failure region that importance_sampling covers."
        )
        return CaseEstimate(interval, (Diagnostic("lower_cross_check", text),) * (sign < 0))

    def _sample(
        self,
        evaluator: CaseEvaluator,
        cases: np.ndarray,
        mixtures: Sequence[GaussianMixture | None],
        generators: Sequence[np.random.Generator],
    ) -> list[Moments | None]:
        """Sample each case to the target. None where g is undefined at a sample, or the variance is too large."""
        target_cov, results = self._sim.target_cov, list[Moments | None]([None] * len(cases))
        max_count = min(max(_SETTINGS.max_variance / target_cov**2, _SETTINGS.max_round), self._sim.max_calls / 2)
        pending = [(index, each, Moments(), _SETTINGS.first_round) for index, each in enumerate(mixtures) if each]
        while pending:
            points = [mixture.draw_points(size, generators[index]) for index, mixture, _, size in pending]
            sizes = [len(each) for each in points]
            owners = np.repeat([cases[index] for index, *_ in pending], sizes)
            values = np.split(evaluator.evaluate(owners, np.hstack([each.T for each in points]).T), np.cumsum(sizes))
            unfinished = []
            for (index, mixture, moments, size), u, g in zip(pending, points, values, strict=False):
                weights = mixture.compute_weights(u.T.compress(g <= 0, axis=1).T)
                moments = moments.merge(Moments.from_terms(size, weights))
                needed = moments.count * (float(moments.cov) / target_cov) ** 2
                needed = max(needed, target_cov**-2, 0 if moments.is_reliable else 2 * moments.count)
                if np.isnan(g).any() or needed > max_count:
                    continue
                if needed <= moments.count:
                    results[index] = moments
                else:
                    size = min(math.ceil(1.05 * needed) - moments.count, 3 * moments.count, _SETTINGS.max_round)
                    unfinished.append((index, mixture, moments, size))
            pending = unfinished
        return results


def _plan_case(sim: Simulation, found: DesignPoints, audit: batched_audit.SubsetResult, scanned: np.ndarray) -> _Plan:
    """The proposal has the clusters of the audit's last states, the design points, and the scan's other failures."""
    max_square = found.beta**2 + _SETTINGS.max_squared_excess + 2 * scanned.shape[1]
    scanned, pf = scanned[(scanned * scanned).sum(axis=1) < max_square], audit.interval.value
    proposal = scale_shares(fit_clusters(audit.points[-2 * len(audit.points) // CHAIN_LENGTH :]))
    proposal += scale_shares(build_centered_proposal(found.u), _SETTINGS.minor_share)
    missed = scanned
    for _ in range(_SETTINGS.max_extensions):
        rough = FittedProposal(scale_shares(proposal), pf / 2, 1.0)  # stricter than the closing check
        if not len(missed) or not len(missed := missed[discovery.is_undersampled(sim, rough, missed)]):
            break
        centres = missed[select_distinct(missed, _SETTINGS.merge_tolerance)[: _SETTINGS.max_centres]]
        proposal += [Component.isotropic(_SETTINGS.centre_share, each) for each in centres]
    proposal = scale_shares(proposal)
    return _Plan(proposal, GaussianMixture(add_defensive_component(proposal, pf)), audit, scanned)
