"""When the beta of one period falls to a target, from samples that go to the periods that decide it.

An estimate is precise, and audited, only at its last time. If it sampled each time's half-spaces, the samples are
shifted to those of the deciding periods. Otherwise the problem is analysed again with its times ending there.
"""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.analysis.analyze import analyze
from jaxrel.engine.hardware import blas, placement
from jaxrel.engine.hardware.forks import check_not_forked
from jaxrel.model.modes import replace_limit_state
from jaxrel.results.diagnostics import Diagnostic, exclude_codes, has_code
from jaxrel.results.estimate import Estimate
from jaxrel.results.remaining_life import Rates, RemainingLife
from jaxrel.sampling.integration import Integral
from jaxrel.sampling.posterior.survived_times import count_survived_times
from jaxrel.sampling.sampler import CrudeSampler, Sampler
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS, Simulation


class _Settings(NamedTuple):
    default_calls: int = 3 * 10**6  # more settle a curve that runs along the target, after a longer wait
    stages: tuple[float, ...] = (3, 1, 1, 1)  # their c.o.v. over the target: a rough one finds where to sample
    survey_cov: float = 0.15  # a period that is rougher is surveyed: lower spreads the samples over more periods
    survey_samples: int = 300  # for each period: more smooth the curve far from the target, and cost calls
    max_survey: int = 16_384  # samples in all: the same trade
    min_share: float = 0.3  # of pf by the last deciding time, below which the times are cut: higher cuts more often
    max_beta: float = 8.0  # at which a period without failures is interpolated


_SETTINGS = _Settings()
_HALF_WIDTH = 1.96  # of a 95 % interval, in standard deviations
_INCOMPLETE = ("missed_region", "collapsed_weights", "search_incomplete")  # a sampler with these is not used again
_FROM_SURROGATE = Diagnostic(
    "surrogate_extrapolation",
    "The remaining life comes from the surrogate, which was checked only where it decides pf by the last time. Confirm "
    "it with an analysis whose times end just after it.",
)


def compute_remaining_life(
    estimate: Estimate, beta: float, step: float, start: float | None, target_cov: float, max_calls: Any, seed: int
) -> RemainingLife:
    check_not_forked()
    if not _is_finite_number(beta) or not 0 < beta < _SETTINGS.max_beta:
        raise ValueError(f"beta must be a reliability index between 0 and {_SETTINGS.max_beta:g}, not {beta!r}.")
    problem, passages = estimate.get_sampled_problem(), estimate.get_passages()
    sim = Simulation(problem, target_cov, max_calls, seed, min_calls=0, may_be_observed=True)
    if max_calls is None:
        sim.max_calls = min(sim.max_calls, _SETTINGS.default_calls) * sim.evaluator.has_spare_calls
    with blas.limit_to_one_thread(), placement.host_by_default():
        first_index = _find_first_index(sim, passages, start)
        curve = _Curve(sim, estimate, beta, step, first_index)
        curve.refine()
    return curve.build_result()


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _find_first_index(sim: Simulation, passages: Any, start: float | None) -> int:
    """Return the index of the first time whose failures count."""
    times = passages.times
    if start is not None and not (_is_finite_number(start) and start < times[-1]):
        raise ValueError(f"start must be a time before the last one, {times[-1]:g}, not {start!r}.")
    survived = count_survived_times(sim, passages.first_failure_index)
    if survived == len(times):
        raise ValueError(
            f"The observations say that all the times, up to {times[-1]:g}, were survived. Add later ones."
        )
    return survived if start is None else max(survived, int(np.searchsorted(times, start + 1e-9 * abs(start), "right")))


class _Curve:
    """The narrowest rates so far of each period, and `source`, the estimate whose sampler is used to narrow them."""

    def __init__(self, sim: Simulation, estimate: Estimate, beta: float, step: float, first_index: int) -> None:
        self._sim, self._estimate, self._source = sim, estimate, estimate
        self._beta, self._step, self._first_index = float(beta), step, first_index
        self._times, self._rates = estimate.get_passages().times, self._compute_rates(estimate)

    def _compute_rates(self, estimate: Estimate) -> Rates:
        return estimate.get_passages().compute_rates(estimate, self._step, self._first_index)

    def _merge_rates(self, estimate: Estimate) -> Rates:
        """Where the two disagree, the later estimate is the one that was aimed at these periods."""
        new = self._compute_rates(estimate)
        old = Rates(*(each[: len(new.time)] for each in self._rates))
        is_narrower = np.where(old.low > 0, new.high * old.low < old.high * new.low, new.high < old.high)
        is_taken = np.flatnonzero(is_narrower | (new.low > np.where(old.low > 0, old.high, 0)) | (new.high < old.low))
        merged = np.array(self._rates)
        merged[:, is_taken] = np.array(new)[:, is_taken]
        return Rates(*merged)

    def _find_deciding_periods(self, rates: Rates) -> np.ndarray:
        """Those that may be the first to miss the target, and the two between which the crossing is interpolated."""
        is_missed, may_be_missed, is_surely_missed = rates.compute_betas(self._step) <= self._beta
        is_deciding = may_be_missed & ~np.logical_or.accumulate(is_surely_missed)
        if index := int(is_missed.argmax()):
            is_deciding[index] = True
            is_deciding[index - 1] |= rates.rate[index - 1] > 0
        return is_deciding

    def refine(self) -> None:
        self._survey_periods()
        for target_cov in self._sim.target_cov * np.array(_SETTINGS.stages):
            is_deciding = self._find_deciding_periods(self._rates)
            # The upper limit also holds what the sampler may lack, which only a new audit can lessen.
            is_bounded = self._rates.high <= self._rates.rate * math.exp(3 * _HALF_WIDTH * target_cov)
            is_done = is_bounded & (_compute_shortfalls(self._rates, target_cov) <= 1)
            if is_done[is_deciding].all() or self._sim.remaining_calls <= 0:
                continue
            samplers = self._focus_samplers(is_deciding)
            if not samplers and self._analyze_if_needed(int(np.flatnonzero(is_deciding)[-1])):
                samplers = self._focus_samplers(self._find_deciding_periods(self._rates))
            if samplers := samplers or self._bind_samplers():
                self._sample_periods(samplers, target_cov)

    def _survey_periods(self) -> None:
        """Spread a few samples evenly over the periods, which shows the whole curve and where to look closer."""
        count = min(
            _SETTINGS.survey_samples * len(self._rates.time), _SETTINGS.max_survey, self._sim.remaining_calls // 4
        )
        is_rough = _compute_shortfalls(self._rates, _SETTINGS.survey_cov) > 1
        if count and (samplers := self._focus_samplers(is_rough, max_unseen=math.inf)):
            integral = self._create_integral(samplers)
            integral.add_round(np.full(len(integral.samplers), -(-count // len(samplers))))
            self._merge_integral(integral)

    def _bind_samplers(self) -> list[Sampler]:
        """Return samplers that go on as the source did; none if it has none that can be relied on."""
        sim, source, kept = self._sim, self._source, self._source.get_sampler()
        is_crude = source.method == "monte_carlo" and not sim.problem.model.observations
        if not (source.pf and (kept or is_crude)) or has_code(source.warnings, *_INCOMPLETE):
            return []
        calls, problem = max(sim.remaining_calls, 0), source.get_sampled_problem()
        own = Simulation(problem, sim.target_cov, calls, sim.draw_seed(), min_calls=0, may_be_observed=True)
        return kept.bind_simulation(own) if kept else [CrudeSampler(own)]

    def _focus_samplers(self, is_deciding: np.ndarray, max_unseen: float | None = None) -> list[Sampler]:
        """Return the source's samplers aimed at these periods; none unless they have half-spaces that explain them."""
        rates, times = self._rates, self._source.get_passages().times
        if not is_deciding.any() or rates.time[is_deciding][-1] > times[-1]:
            return []
        periods = np.searchsorted(rates.time, times)
        groups = np.where(is_deciding[periods] & (np.arange(len(times)) >= self._first_index), periods, -1)
        focused: list[Any] = [each.focus_on_components(groups) for each in self._bind_samplers()]
        unseen = sum(np.sum((groups >= 0) * each.unseen_probabilities) for each in focused if each)
        return focused if all(focused) and unseen <= (max_unseen or self._sim.target_cov * ndtr(-self._beta)) else []

    def _analyze_if_needed(self, last_period: int) -> bool:
        """Analyse the problem up to just after this period, unless the source has a sampler that serves it."""
        sim, source, so_far = self._sim, self._source, self._source.cumulative["pf"].to_numpy()
        needed, *_ = counts = np.searchsorted(self._times, self._rates.time[last_period:][:2], "right")
        count = max(int(counts[-1]), 2)
        is_served = needed <= len(so_far) and so_far[min(count, len(so_far)) - 1] >= _SETTINGS.min_share * source.pf
        is_audited = (
            source.provenance.function == "analyze" and source.pf and not has_code(source.warnings, *_INCOMPLETE)
        )
        if (is_served and (is_audited or source is not self._estimate)) or sim.remaining_calls < 2 * MIN_AUDIT_CALLS:
            return False
        assert sim.timeline
        problem, calls = replace_limit_state(sim.problem, sim.timeline.truncate(count)), sim.remaining_calls // 2
        self._source = analyze(problem, target_cov=sim.target_cov, max_calls=calls, seed=sim.draw_seed())
        sim.evaluator.add_calls(self._source.calls)
        self._rates = self._merge_rates(self._source)
        return True

    def _create_integral(self, samplers: list[Sampler]) -> Integral:
        own = samplers[0].sim
        if posterior := getattr(self._source.get_sampler(), "posterior", None):
            pairs = zip(samplers, posterior.posterior, strict=True)
            samplers = [*samplers, *(evidence.bind_simulation(own) for each, evidence in pairs if not each.in_evidence)]
        return Integral("importance_sampling", own, samplers)

    def _merge_integral(self, integral: Integral) -> None:
        self._sim.evaluator.add_calls(integral.sim.evaluator.calls)
        if integral.ratio.interval.value:
            self._rates = self._merge_rates(integral.build_estimate(has_target=False))

    def _sample_periods(self, samplers: list[Sampler], target_cov: float) -> None:
        is_aimed = self._find_deciding_periods(self._rates)
        is_aimed &= self._rates.time <= self._source.get_passages().times[-1]
        if not (_compute_shortfalls(self._rates, target_cov)[is_aimed] > 1).any():
            return
        integral = self._create_integral(samplers)

        def get_shortfall() -> float:
            if not integral.ratio.interval.value:
                return math.inf
            merged = self._merge_rates(estimate := integral.build_estimate(has_target=False))
            is_open = is_aimed & self._find_deciding_periods(merged) & (_compute_shortfalls(merged, target_cov) > 1)
            shortfalls = _compute_shortfalls(self._compute_rates(estimate), target_cov)
            return shortfalls[is_open[: len(shortfalls)]].max(initial=0)

        integral.sample_to_target(get_shortfall=get_shortfall)
        self._merge_integral(integral)

    def build_result(self) -> RemainingLife:
        rates, is_deciding, learning = self._rates, self._find_deciding_periods(self._rates), self._estimate.learning
        is_precise = bool((_compute_shortfalls(rates, self._sim.target_cov)[is_deciding] <= 1).all())
        if learning:
            rates = rates._replace(
                low=rates.low * learning.factors[0], high=np.fmin(rates.high * learning.factors[1], 1e300)
            )
        # Of many periods near the target one may seem surely missed by chance, so Bonferroni's rule widens that limit.
        widening = ndtri(0.025 / max(is_deciding.sum() - 1, 1)) / ndtri(0.025)
        low = rates.rate * (rates.low / np.maximum(rates.rate, 1e-300)) ** widening
        betas = np.clip(rates._replace(low=low).compute_betas(self._step), -_SETTINGS.max_beta, _SETTINGS.max_beta)
        value, earliest, latest = (
            _find_crossing(rates.compute_beta_times(self._step), each, self._beta) for each in betas
        )
        warnings = exclude_codes((*self._estimate.warnings, *self._source.warnings), "target_not_reached", "no_failure")
        warnings += (_FROM_SURROGATE,) * bool(learning)
        if not is_precise:
            text = (
                f"The periods that decide the remaining life fall short of the c.o.v. of {self._sim.target_cov:.1%}. "
                "Rely on the interval, or give compute_remaining_life a larger max_calls."
            )
            warnings += (Diagnostic("target_not_reached", text),)
        return RemainingLife(
            value=value if math.isfinite(value) else None,
            ci=(earliest, latest),
            status="reached" if math.isfinite(value) else "not_reached" if value > 0 else "missed_at_start",
            beta=self._beta,
            step=float(self._step),
            start=float(rates.start[0]),
            calls=0 if learning else self._sim.evaluator.calls,
            converged=is_precise and not has_code(self._source.warnings, *_INCOMPLETE),
            warnings=tuple(dict.fromkeys(warnings)),
            periods=rates,
            units=dict(self._estimate.get_units()),
        )


def _compute_shortfalls(rates: Rates, target_cov: float) -> np.ndarray:
    """Return each period's need of samples over its present ones, from the lower limit, which shows only scatter."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rates.low > 0, (np.log(rates.rate / rates.low) / (_HALF_WIDTH * target_cov)) ** 2, np.inf)


def _find_crossing(times: np.ndarray, betas: np.ndarray, target: float) -> float:
    """Return when `betas` first fall to the target: -inf if they start there, and inf if they never do."""
    if not (is_missed := betas <= target).any() or is_missed[0]:
        return -math.inf if is_missed[0] else math.inf
    pair = [index := int(is_missed.argmax()), index - 1]
    return float(np.interp(target, betas[pair], times[pair]))
