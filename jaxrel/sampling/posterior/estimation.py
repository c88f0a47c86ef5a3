"""The estimate for a problem with observations: fresh samples of its samplers, and what casts doubt on them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import Integral, add_warning, widen_interval
from jaxrel.sampling.moments import compare_logarithms
from jaxrel.sampling.posterior.chart_sampler import ChartSampler
from jaxrel.sampling.posterior.design_point import find_posterior_design_point
from jaxrel.sampling.posterior.diagnostics import add_observation_warnings, widen_for_undefined
from jaxrel.sampling.posterior.proposals import PosteriorProposals
from jaxrel.sampling.sampler import FAILED, SAFE, Sampler
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    max_samples: int = 3 * 10**7  # by default: more reach the target with a poorer proposal, after a longer wait
    min_calls: int = 3 * 10**5  # by default, however costly the observations: the same trade
    black_box_calls: int = 10**4  # its default budget: precision against solver time
    prior_samples: int = 16384  # that are searched for undefined observations: more see a smaller region


_SETTINGS = _Settings()


def create_proposals(sim: Simulation, has_budget: bool) -> PosteriorProposals:
    """Unless `has_budget`, this also lowers the default budget for the cost of the observations."""
    if not (has_budget or sim.evaluator.has_spare_calls):
        sim.max_calls = _SETTINGS.black_box_calls
    proposals = PosteriorProposals(sim)
    if not has_budget and sim.evaluator.has_spare_calls:
        relative_cost = max(proposals.likelihood.cost.operations / sim.problem.model.cost.operations, 1)
        affordable = min(sim.max_calls, _SETTINGS.max_samples) / proposals.atlas.calls_per_sample / relative_cost
        sim.max_calls = max(int(affordable), _SETTINGS.min_calls)
    return proposals


class PosteriorIntegral(Integral):
    """`failure` has a sampler for each chart. Where it does not serve the evidence too, the chart's own one does."""

    def __init__(self, method: str, proposals: PosteriorProposals, failure: Sequence[Sampler]) -> None:
        self._proposals, self._chart_count = proposals, len(failure)
        self._separate = [index for index, each in enumerate(failure) if not each.in_evidence]
        samplers = [*failure, *(proposals.posterior[index] for index in self._separate)]
        super().__init__(method, proposals.sim, samplers, proposals.likelihood.log_peak)

    @property
    def log_evidence(self) -> float:
        """Of L over its peak."""
        assert self.ratio.evidence
        return float(self.ratio.evidence.log_mean)

    def _compute_log_masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each chart's part of the numerator, and of the evidence."""
        failed, safe = (np.array([own.moments.select(at).log_mean for own in self.sums]) for at in (FAILED, SAFE))
        evidence = np.logaddexp(failed, safe)
        evidence[self._separate] = evidence[self._chart_count :]
        return failed[: self._chart_count], evidence[: self._chart_count]

    def estimate_to_target(self) -> Estimate:
        self.sample_to_target()
        estimate, proposals = self.build_estimate(), self._proposals
        for cause in dict.fromkeys(proposals.warnings):
            estimate = add_warning(estimate, cause.code, f"{cause} A region may be missing from pf.", converged=False)
        excess = math.exp(min(self.ratio.failed.log_mean - self.log_evidence, 700))
        if excess > 1.001 and compare_logarithms(math.log(excess), 2 * min(self.ratio.cov, 1)):
            warning = f"The failures outweigh the evidence {excess:.3g} times, so it lacks a region."
            estimate = add_warning(estimate, "missed_region", warning, ci=(0.0, 1.0), converged=False)
        # All or none of the posterior that no chart or cell covers may fail.
        share = min(proposals.atlas.uncovered_share + math.exp(proposals.partition.log_unresolved), 1.0)
        if share > self.sim.target_cov / 2 * estimate.pf:
            warning = (
                f"Up to {share:.1e} of the posterior lies in more modes, or more combinations of discrete values, than "
                "could be followed. The interval is widened for it."
            )
            estimate = dataclasses.replace(estimate, ci=(estimate.ci[0] * (1 - share), estimate.ci[1]))
            estimate = widen_interval(estimate, estimate.ci[1] + share, warning)
        return self._apply_audits(estimate)

    def _apply_audits(self, estimate: Estimate) -> Estimate:
        """Either method errs by missing a region, so only what the audits found beyond the estimate counts."""
        checks, log_masses, beyond = self._proposals.checks, self._compute_log_masses()[0], 0.0
        for index, check in checks.items():
            audited = math.exp(min(check.log_mass - self.log_evidence, 0))
            half_widths = 2 * check.cov, 2 * min(self.ratio.cov, 1)
            is_higher = compare_logarithms(check.log_mass - log_masses[index], *half_widths) > 0
            is_missed = check.missed_share > self.sim.target_cov / 2 and isinstance(self.samplers[index], ChartSampler)
            share = 1.0 if is_higher else check.missed_share / max(1 - check.missed_share, 0.01) * is_missed
            beyond += share * (1 + 2 * check.cov) * audited
        if beyond <= self.sim.target_cov / 2 * estimate.pf:
            return estimate
        audited = math.exp(min(logsumexp([each.log_mass for each in checks.values()]) - self.log_evidence, 0))
        warning = (
            f"An independent check, which gives about {audited:.1e}, met failures where the samples seldom go. The "
            "interval is widened for them."
        )
        return widen_interval(estimate, estimate.ci[1] + beyond, warning)

    def review_observations(self, estimate: Estimate) -> Estimate:
        """Add the design point, and what the observations themselves give cause to warn of."""
        sim, likelihood = self.sim, self._proposals.likelihood
        estimate = self._attach_design_point(estimate) if estimate.pf else estimate
        # From samples of the prior; or, for a region too small for those to meet, from the run's own.
        size = sim.limit_point_count(_SETTINGS.prior_samples)
        u = sim.create_generator().standard_normal((size, sim.problem.dimension))
        u = u[likelihood.read(u).is_undefined]
        undefined = [(u, np.full(len(u), 1 / size))]
        for sampler, count in zip(self.samplers, self.counts, strict=True) if not len(u) else ():
            undefined += [(own, np.exp(logs) / count) for own, logs in getattr(sampler, "undefined_points", ())]
        estimate = widen_for_undefined(estimate, sim.evaluator, undefined, min(sim.remaining_calls, 4096))
        return add_observation_warnings(estimate, likelihood, self._proposals.atlas.log_volume)

    def _attach_design_point(self, estimate: Estimate) -> Estimate:
        """With the warnings that hold there, such as that it lies beyond the data of a fitted distribution."""
        (failed, evidence), charts = self._compute_log_masses(), self._proposals.atlas.charts
        index, cells = int(failed.argmax()), np.array([each.cell_index for each in charts])
        cell_share = math.exp(logsumexp(evidence[cells == cells[index]]) - logsumexp(evidence))
        point = find_posterior_design_point(self._proposals, index, cell_share)
        warnings = (*estimate.warnings, *(self.sim.problem.model.list_warnings_at(point.x) if point else ()))
        points = (point,) if point else ()
        return dataclasses.replace(estimate, design_points=points, warnings=warnings, calls=self.sim.evaluator.calls)
