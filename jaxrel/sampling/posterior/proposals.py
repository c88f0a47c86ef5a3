"""Proposals for a problem with observations: for its posterior, and for the part of that which fails.

Space is cut into cells at the jumps of the likelihood and of g. In each, the measurements are made standard normal by
charts. In each chart a pilot shows whether the posterior, or failure, is
rare there. If so it becomes an ordinary rare event, whose audited proposal is then refitted with the true weights.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp

from jaxrel.design_point.form.method import run_budgeted_form
from jaxrel.design_point.systems.planes import Planes
from jaxrel.design_point.systems.scenario_planes import to_standard_planes
from jaxrel.design_point.systems.scenarios import Scenarios
from jaxrel.model.likelihood import Likelihood
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.mixture import (
    Component,
    GaussianMixture,
    Proposal,
    add_defensive_component,
    balance_shares,
    build_centered_proposal,
)
from jaxrel.sampling.mixture_fitting import refit_proposal
from jaxrel.sampling.moments import UNSEEN_EVENTS, Moments
from jaxrel.sampling.posterior.atlas import Atlas
from jaxrel.sampling.posterior.cells import find_partition
from jaxrel.sampling.posterior.chart_sampler import ChartSampler, WeightedPoints
from jaxrel.sampling.posterior.event import (
    Event,
    EventSampler,
    build_chart_problem,
    drop_last_coordinate,
    estimate_unit,
)
from jaxrel.sampling.posterior.half_spaces import find_chart_planes, find_chart_scenarios, fit_half_spaces, refine_guide
from jaxrel.sampling.sampler import Sampler
from jaxrel.sampling.search.audit import Audit, run_audit
from jaxrel.sampling.search.design_points import stack_design_points
from jaxrel.sampling.search.selection import fit_audited_proposal
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS, Simulation
from jaxrel.sampling.subsets import SubsetSampler


class _Settings(NamedTuple):
    pilot_samples: int = 4096  # in each chart: more choose better, and cost calls
    even: float = 0.25  # the effective share of a pilot, above which it needs no fitting: higher fits more often
    reachable: float = 0.03  # that share, above which it is fitted without a search: higher searches more often
    common: float = 0.05  # the same for its failures, above which they need no proposal of their own
    min_failures: int = 15  # effective ones in a pilot, to do without that proposal: fewer trust a rougher forecast
    cheap_calls: int = 3 * 10**5  # that doing without it may take, since that assumes less: more is safer, and slower
    screening_calls: int = 20_000  # that judge whether one of several charts matters: more judge better
    negligible: float = 1e-2  # of the target c.o.v., as a chart's share of pf: lower searches more charts
    max_target: float = 0.1  # the c.o.v. for which a minor chart is searched: finer costs calls
    max_planes: int = 256  # whose design points start a mixture: more cover more modes, and slow every weight
    max_uncovered: float = 1e-6  # of the posterior, without a chart, for a result to converge
    form_calls: tuple[int, int] = (20, 10_000)  # with fewer FORM could not finish; more find more modes
    posterior_target: float = 0.02  # the c.o.v. for which the posterior's proposal is audited: finer costs calls
    posterior_calls: int = 10**6  # of the observations, for that audit: more reach a less likely posterior
    max_refits: int = 4  # with the true weights: more may lower the variance further, and cost calls
    min_gain: float = 1.3  # in effective samples, for another refit to follow: lower buys small gains
    trial_samples: int = 8192  # that judge half-spaces: more judge better, and cost calls
    min_share: float = 0.003  # of them that must be effective: lower keeps to worse half-spaces
    audit_calls: int = 82_000  # of the half-spaces' audit: more find smaller regions
    usual_weights: float = 100.0  # times their mean square over their mean: lower takes more failures for missed ones


_SETTINGS = _Settings()
_UNCOVERED = Diagnostic("missed_region", "The posterior has more modes, or is more curved, than could be followed.")
_NOT_SEARCHED = Diagnostic("search_incomplete", "max_calls is too small to search for failure regions.")


class Check(NamedTuple):
    """An audit of a chart's sampler of failure. The mass is an estimate that is independent of the final one."""

    log_mass: float
    cov: float
    missed_share: float  # of subset simulation's failures, which the sampler undersamples
    by_levels: EventSampler | None  # if more such runs would do better than the sampler


class PosteriorProposals:
    """Fits them when they are first asked for. Each is a list of samplers, one for each chart, whose means add up.

    Attributes:
        posterior: For the evidence, and for draws of the posterior. Without `calls_g`, fitting it makes no call of g.
        failure: For the numerator. Where failure is common in a chart, its sampler serves the evidence too.
        checks: The audits of `failure`, by chart.
        warnings: Why a region may be missing.
        design_points: By chart, those of g alone that were found, as rows of the v of its frame; the likeliest first.
    """

    def __init__(self, sim: Simulation, *, only_mixtures: bool = False, calls_g: bool = True) -> None:
        """`only_mixtures` is for a caller that needs each sampler's `proposal`. `failure` needs `calls_g`."""
        self.sim, self.likelihood, self._only_mixtures = sim, Likelihood(sim.problem.model), only_mixtures
        self.partition = find_partition(self.likelihood, sim.scenarios if calls_g and not only_mixtures else None)
        self.atlas = Atlas(self.likelihood, sim.create_generator(), self.partition.cells)
        self.checks, self.design_points = dict[int, Check](), dict[int, np.ndarray]()
        self._planes, self._scenarios = dict[int, Planes | None](), dict[tuple[int, bool], Scenarios | None]()
        self.warnings = [_UNCOVERED] * (self.atlas.uncovered_share > _SETTINGS.max_uncovered)
        self._size = sim.limit_point_count(_SETTINGS.pilot_samples)
        self._standard = [Component.isotropic(1.0, np.zeros(sim.problem.dimension))]

    def _create_sampler(self, chart: int, proposal: Proposal, is_evidence: bool = False) -> ChartSampler:
        return ChartSampler(self.sim, self.atlas, chart, GaussianMixture(proposal), is_evidence=is_evidence)

    @functools.cached_property
    def _pilots(self) -> list[WeightedPoints]:
        samplers = (self._create_sampler(chart, self._standard, True) for chart in range(len(self.atlas.charts)))
        return [each.draw_weighted_points(self._size) for each in samplers]

    @functools.cached_property
    def _log_bounds(self) -> np.ndarray:
        """On each chart's mass. A pilot in which nothing survives may have missed a few samples' worth."""
        unseen = [np.max(each.log_weights - each.readings.misfit) + math.log(UNSEEN_EVENTS) for each in self._pilots]
        return np.logaddexp([logsumexp(each.log_posterior) for each in self._pilots], unseen) - math.log(self._size)

    @functools.cached_property
    def posterior(self) -> list[ChartSampler]:
        log_mass = max(Moments.from_log_terms(each.log_posterior).log_mean for each in self._pilots)
        return [
            self._create_sampler(chart, self._standard if is_minor else self._fit_posterior(chart), True)
            for chart, is_minor in enumerate(self._log_bounds < log_mass + math.log(self.sim.target_cov))
        ]

    def _fit_posterior(self, chart: int) -> Proposal:
        share = Moments.from_log_terms(self._pilots[chart].log_posterior).effective_size / self._size
        if share >= _SETTINGS.even:
            return self._standard
        if share >= _SETTINGS.reachable:  # the chart's own samples stay among them, so nothing that those reach is lost
            proposal, _ = self._refit_proposal(chart, self._standard, is_evidence=True)
            return [*proposal, self._standard[0]._replace(share=_SETTINGS.even)]
        problem = Event(self.atlas, chart, self._pilots[chart], self.sim.evaluator, None).build_problem()
        sim = self.sim.derive_simulation(problem, _SETTINGS.posterior_calls, _SETTINGS.posterior_target)
        fitted = fit_audited_proposal(sim, np.empty((0, 0)), np.empty((0, sim.problem.dimension))).fitted
        if not fitted.pf:
            return self._standard
        proposal, _ = self._refit_proposal(chart, [*map(drop_last_coordinate, fitted.proposal)], is_evidence=True)
        return add_defensive_component(proposal, fitted.pf)

    def create_failure_event(self, chart: int, g: np.ndarray | None = None) -> Event:
        """`g` holds values at samples of the chart, which give its unit. By default a few are drawn."""
        if g is None:
            g = self.sim.evaluator.evaluate_uncached(
                self._pilots[chart].u[: min(64, self.sim.remaining_calls // 100 + 2)]
            )
        return Event(self.atlas, chart, self._pilots[chart], self.sim.evaluator, estimate_unit(g))

    def select_failure_samplers(self) -> list[Sampler]:
        """Return `failure`, with subset simulation in the charts where it does better and is affordable."""
        samplers: list[Sampler] = list(self.failure)
        for chart, (*_, by_levels) in self.checks.items():
            if by_levels and self.sim.remaining_calls >= 2 * len(self.checks) * by_levels.calls_per_sample:
                samplers[chart] = by_levels
        return samplers

    @functools.cached_property
    def failure(self) -> list[ChartSampler]:
        """The charts are searched in the order of their largest possible mass, until the rest are negligible.

        A rough mass can be far too high, as where the observations rule a design point out. So a chart is negligible
        only beside a mass that has been sampled.
        """
        sim, samplers = self.sim, [each.include_failure() for each in self.posterior]
        if not (size := min(self._size, sim.remaining_calls // (10 * len(samplers)))):
            return samplers
        pilots = [each.draw_weighted_points(size) for each in samplers]
        failed = Moments.from_log_terms(np.array([each.log_failed for each in pilots]))
        enough = size / sim.target_cov**2 / min(_SETTINGS.cheap_calls, sim.remaining_calls)
        is_common = failed.effective_size >= min(max(_SETTINGS.min_failures, enough), _SETTINGS.common * self._size)
        # Early times are rare events, however common failure is by the end.
        is_rare = ~is_common | bool(sim.timeline and not self._only_mixtures)
        pending = {int(chart): self._log_bounds[chart] for chart in np.flatnonzero(is_rare)}
        log_sampled, log_negligible = failed.log_mean.max(), math.log(_SETTINGS.negligible * sim.target_cov)
        starts: dict[int, np.ndarray] = {}
        events = {chart: self.create_failure_event(chart, pilots[chart].g) for chart in pending}
        while pending and pending[chart := max(pending, key=pending.__getitem__)] >= log_sampled + log_negligible:
            event, log_rough = events[chart], pending.pop(chart)
            if len(samplers) > 1 and not (chart in starts or is_common[chart]):
                with sim.reserve_calls((1 - 1 / len(samplers)) * sim.remaining_calls):
                    starts[chart] = self._find_starts(chart, event)
                    log_screened = min(self._screen_chart(chart, event, starts[chart]), log_rough)
                pending[chart] = max(failed.log_mean[chart], log_screened)
                continue
            # A chart that holds a small share of pf need not be searched as closely.
            share = math.exp(log_rough - log_sampled) if log_rough < log_sampled else 1.0
            target_cov = max(sim.target_cov, min(sim.target_cov / max(10 * share, 1e-9), _SETTINGS.max_target))
            rival_count = sum(each >= max(log_rough, log_sampled) + log_negligible for each in pending.values())
            with sim.reserve_calls((1 - 2 / (rival_count + 2)) * sim.remaining_calls):
                found = self._fit_half_spaces(chart, event, target_cov, is_common[chart])
                if not (found or is_common[chart]):
                    points = starts[chart] if chart in starts else self._find_starts(chart, event)
                    found = self._fit_mixture(chart, event, points, failed.effective_size[chart] / size, target_cov)
            samplers[chart] = found or samplers[chart]
            log_sampled = max(log_sampled, self.checks[chart].log_mass if chart in self.checks else -np.inf)
        return samplers

    def _get_scenarios(self, chart: int, in_frame: bool) -> Scenarios | None:
        if (key := (chart, in_frame and bool(self.atlas.guides[chart]))) not in self._scenarios:
            own = self.atlas.get_frame(chart) if in_frame else self.atlas.charts[chart]
            self._scenarios[key] = find_chart_scenarios(self.sim, self.atlas, own)
        return self._scenarios[key]

    def _get_planes(self, chart: int) -> Planes | None:
        def find_planes() -> Planes | None:
            return find_chart_planes(
                self.sim, self.atlas, chart, self._get_scenarios(chart, True), self.sim.draw_seed()
            )

        if chart not in self._planes:
            if (planes := find_planes()) and refine_guide(self.sim, self.atlas, chart, planes):
                self._scenarios.pop((chart, True), None)
                planes = find_planes()
            self._planes[chart] = planes
        return self._planes[chart]

    def _simulate_event(self, chart: int, event: Event, target_cov: float) -> Simulation:
        sim = self.sim.derive_simulation(event.build_problem(), self.sim.remaining_calls // 2, target_cov)
        scenarios = self._get_scenarios(chart, in_frame=False)
        sim.scenarios = scenarios and scenarios.append_coordinate()
        return sim

    def _fit_half_spaces(self, chart: int, event: Event, target_cov: float, is_common: bool) -> ChartSampler | None:
        """Return a sampler of the chart's failures by half-spaces, if there are any and they pass their audit."""
        sim, planes = self.sim, None if self._only_mixtures else self._get_planes(chart)
        if not (planes and (fitted := fit_half_spaces(sim, self.atlas, chart, planes, sim.draw_seed()))):
            return None
        sampler = ChartSampler(sim, self.atlas, chart, fitted[0])
        check = self._audit_half_spaces(sampler, event, self._simulate_event(chart, event, target_cov))
        # Subset simulation follows the least margin. That leads to every mode only if they are alike, as over time.
        if not check or (check.by_levels and (is_common or not sim.timeline)):
            return None
        self.checks[chart], self.design_points[chart] = check, _get_nearest_points(planes, np.argsort(-fitted[1])[:1])
        return sampler

    def _audit_half_spaces(self, sampler: ChartSampler, event: Event, own: Simulation) -> Check | None:
        """By a trial, and the audit of the event in its `own` simulation. None if either meets no failure."""
        sim, size = self.sim, self.sim.limit_point_count(_SETTINGS.trial_samples)
        if sim.remaining_calls < 4 * _SETTINGS.trial_samples:
            return None
        if not (trial := Moments.from_log_terms(sampler.draw_weighted_points(size).log_failed)).effective_size:
            return None
        share = max(trial.effective_size / size, _SETTINGS.min_share)
        event_pf = math.exp(min(trial.log_mean - event.log_cap, 0))
        if not (audit := run_audit(own, 1, min(_SETTINGS.audit_calls, sim.remaining_calls // 3), event_pf)).pf:
            return None
        max_log_weight = trial.log_mean + math.log(_SETTINGS.usual_weights / share)
        missed = float(np.mean(sampler.weigh_points(audit.points[:, :-1]).log_posterior > max_log_weight))
        missed *= audit.pf / event_pf if audit.pf < event_pf else 1  # a share of only the part that the audit met
        is_poor = missed > own.target_cov / 2 or share == _SETTINGS.min_share
        if is_poor and own.scenarios:  # into which no level leads
            return None
        by_levels = self._create_subset_sampler(event, own, audit) if is_poor else None
        return Check(trial.log_mean, trial.effective_size**-0.5, missed, by_levels)

    def _create_subset_sampler(self, event: Event, own: Simulation, audit: Audit) -> EventSampler:
        return EventSampler(self.sim, event, SubsetSampler(own).follow_levels(audit.first_run))

    def _find_starts(self, chart: int, event: Event) -> np.ndarray:
        """Return the design points of g alone, as points of the event."""
        if planes := self._get_planes(chart):
            points = _get_nearest_points(planes, np.argsort(-planes.probabilities)[: _SETTINGS.max_planes])
        else:
            points = self._find_design_points(chart)
        guide, self.design_points[chart] = self.atlas.guides[chart], points
        return event.lift_points(guide.map_linearly(points) if guide else points)

    def _find_design_points(self, chart: int) -> np.ndarray:
        evaluator, problem, frame = self.sim.evaluator, self.sim.problem.prior, self.atlas.get_frame(chart)
        if (calls := min(self.sim.remaining_calls // 3, _SETTINGS.form_calls[1])) < _SETTINGS.form_calls[0]:
            return np.empty((0, problem.dimension))
        if is_mapped := bool(len(frame.axes) or frame.guide or self.atlas.cells[frame.cell_index].slabs):
            problem = build_chart_problem(evaluator, self.atlas, frame)
        found = run_budgeted_form(problem, calls, self.sim.draw_seed())
        evaluator.add_calls(0 if is_mapped else found.calls)
        return stack_design_points(self.sim, found)

    def _screen_chart(self, chart: int, event: Event, points: np.ndarray) -> float:
        """Return the logarithm of the event's mass, roughly: the higher of FORM's and of one short audit."""
        log_pfs = log_ndtr(-np.linalg.norm(points, axis=1))
        if self.sim.remaining_calls < MIN_AUDIT_CALLS:
            return event.log_cap + log_pfs.max(initial=-np.inf)
        sim, is_possible = self._simulate_event(chart, event, _SETTINGS.max_target), event.is_survivor(points)
        if self._planes[chart] and is_possible.all():  # whose points stand for the scenarios
            sim.scenarios = None
        log_pf = log_pfs[is_possible].max(initial=-np.inf)
        audit = run_audit(sim, 1, min(_SETTINGS.screening_calls, sim.remaining_calls), math.exp(log_pf))
        # A design point that was not survived gives only a bound, which serves if the audit knows no better.
        log_pf = log_pf if audit.pf else log_pfs.max(initial=-np.inf)
        return max(event.log_cap + log_pf, _compute_log_mass(event, audit))

    def _fit_mixture(
        self, chart: int, event: Event, points: np.ndarray, share_to_beat: float, target_cov: float
    ) -> ChartSampler | None:
        """Return a sampler of the chart's failures, if one is found whose effective share of samples is higher."""
        if self.sim.remaining_calls < MIN_AUDIT_CALLS:
            self.warnings.append(_NOT_SEARCHED)
            if not len(points):
                return None
            proposal, _ = self._refit_proposal(chart, build_centered_proposal(points[:, :-1]))
            return self._create_sampler(chart, add_defensive_component(proposal, math.exp(-(points[0] ** 2).sum() / 2)))
        sim = self._simulate_event(chart, event, target_cov)
        fitted, audit, missed = audited = fit_audited_proposal(sim, points, np.empty((0, sim.problem.dimension)))
        start = [*map(drop_last_coordinate, fitted.proposal)] if fitted.pf else []
        proposal, share = self._refit_proposal(chart, start) if start else ([], 0.0)
        if audit.pf:
            is_complete = audited.is_complete(target_cov)
            is_best = max(share * is_complete, share_to_beat) * audit.estimate_variance(fitted.pf) < 1
            is_best &= audit.scenario_share <= target_cov / 2
            if not is_complete and share_to_beat and not is_best:
                return None
            by_levels = self._create_subset_sampler(event, sim, audit) if is_best else None
            self.checks[chart] = Check(_compute_log_mass(event, audit), audit.cov, missed if start else 1.0, by_levels)
        is_better = proposal and share >= share_to_beat
        return self._create_sampler(chart, add_defensive_component(proposal, fitted.pf)) if is_better else None

    def _refit_proposal(self, chart: int, proposal: Proposal, is_evidence: bool = False) -> tuple[Proposal, float]:
        """Return the best of some steps of expectation-maximisation with the true weights, and its effective share."""
        best, best_size = balance_shares(proposal), 0.0
        size = self._size if is_evidence else min(self._size, self.sim.remaining_calls // 20)
        for _ in range(_SETTINGS.max_refits * bool(size)):
            drawn = self._create_sampler(chart, proposal, is_evidence).draw_weighted_points(size)
            log_weights = drawn.log_posterior if is_evidence else drawn.log_failed
            effective_size = Moments.from_log_terms(log_weights).effective_size
            has_stalled = effective_size <= _SETTINGS.min_gain * best_size
            best, best_size = (list(proposal), effective_size) if effective_size > best_size else (best, best_size)
            if has_stalled or effective_size > _SETTINGS.even * size:
                break
            kept = log_weights > -np.inf
            proposal = refit_proposal(proposal, drawn.v[kept], np.exp(log_weights[kept] - log_weights.max()))
        return best, best_size / max(size, 1)


def _get_nearest_points(planes: Planes, indices: np.ndarray) -> np.ndarray:
    planes = to_standard_planes(planes.take(indices))
    return (planes.betas[:, None] * planes.normals)[planes.betas > 0]


def _compute_log_mass(event: Event, audit: Audit) -> float:
    if not audit.pf:
        return -np.inf
    return math.log(audit.pf) + Moments.from_log_terms(event.map_points(audit.points)[1]).log_mean
