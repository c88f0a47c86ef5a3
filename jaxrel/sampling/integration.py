"""From samplers to an `Estimate`: the allocation of samples, the interval and the warnings.

pf is the sum of the samplers' mean failed weights. After observations the weights include the likelihood L, and
pf = E[L 1(g <= 0)] / E[L] is a ratio, whose variance follows by the delta method.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from jaxrel.engine.running import set_partial_estimate, set_stage
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.moments import (
    MIN_DEGREES_OF_FREEDOM,
    UNSEEN_EVENTS,
    Interval,
    Moments,
    compute_interval,
    sum_means,
)
from jaxrel.sampling.passages import Passages
from jaxrel.sampling.rounds import run_rounds
from jaxrel.sampling.sampler import CERTAINLY_FAILED, FAILED, Sampler, Sums
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    round_calls: int = 2**22  # the most in one round: more report progress less often
    round_operations: int = 10**11  # the same for a costly g, of which Ctrl-C loses the round in hand
    min_round: int = 4  # samples that a round may always have, so that threads have one each
    max_calls_without_failure: int = 10**6  # more tighten the upper bound, and take longer
    evidence_cost: float = 0.01  # of a sample that makes no call, beside one call of a costly g


_SETTINGS = _Settings()


class Ratio(NamedTuple):
    """The estimate so far."""

    interval: Interval
    failed: Moments  # the numerator
    evidence: Moments | None
    variances: np.ndarray  # each sampler's part of the squared c.o.v.
    degrees_of_freedom: float

    @property
    def cov(self) -> float:
        return math.sqrt(self.variances.sum())

    def compute_shortfall(self, target_cov: float) -> float:
        """Return the sample size that the target needs over the present one; infinity if that is unknown."""
        shortfall = (self.cov / target_cov) ** 2
        return shortfall if shortfall > 1 or self.degrees_of_freedom >= MIN_DEGREES_OF_FREEDOM else math.inf


def _compute_ratio(samplers: Sequence[Sampler], sums: Sequence[Sums], outcome: int) -> Ratio:
    """`outcome` is the quantity that counts as failure. The one before it is the rest of the weight."""
    parts = [(each.moments.select(outcome - 1), each.moments.select(outcome)) for each in sums]
    pairs = list(zip(samplers, parts, strict=True))
    failed = sum_means([own for sampler, (_, own) in pairs if sampler.in_numerator])
    evidence_parts = [each for sampler, both in pairs if sampler.in_evidence for each in both]
    evidence = sum_means(evidence_parts) if evidence_parts else None
    shared = [each for sampler, both in pairs if sampler.in_evidence and sampler.in_numerator for each in both]
    shared_size = sum_means(shared).effective_size if shared else 0.0
    unseen = min(UNSEEN_EVENTS / shared_size, 1.0) if shared_size else 1.0  # the pf, or 1 - pf, that may have no sample
    log_failed, log_evidence = failed.log_mean, evidence.log_mean if evidence else 0.0
    if log_evidence == -np.inf or not (pf := math.exp(min(log_failed - log_evidence, 0))):
        return Ratio(Interval(0.0, 0.0, unseen), failed, evidence, np.full(len(sums), np.inf), 0.0)

    # The powers of (failed weight - pf * evidence weight), in units of the numerator so that none underflows.
    powers = np.zeros((3, len(sums)))
    for index, (sampler, both) in enumerate(pairs):
        factors = -pf * sampler.in_evidence, sampler.in_numerator - pf * sampler.in_evidence
        for moments, factor in zip(both, factors, strict=True):
            if factor and moments.count:
                log_scale = moments.log_unit + math.log(abs(factor) / moments.count) - log_failed
                scale = math.copysign(math.exp(min(log_scale, 100)), factor)
                powers[:, index] += scale * moments.first, scale**2 * moments.second, scale**4 * moments.fourth
    variances = np.maximum(powers[1] - powers[0] ** 2 / [max(each.moments.count, 1) for each in sums], 0)
    freedom = powers[1].sum() ** 2 / powers[2].sum() if powers[2].any() else (evidence or failed).effective_size
    interval = compute_interval(pf, math.sqrt(variances.sum()), freedom)
    if evidence:  # a ratio's scatter shrinks towards 1 as well, so its interval is that of the log odds
        half_width, low, high = math.log(pf / max(interval.low, 1e-300)), interval.low - unseen * (shared_size > 0), 1.0
        if variances.any() and pf < 1:
            low, high = expit(logit(pf) + np.array([-1, 1]) * half_width / (1 - pf))
            low = max(low, interval.low - unseen)  # the log odds of a pf near 1 are all but unknown
        interval = Interval(pf, max(low, 0.0), high)
    return Ratio(Interval(*map(float, interval)), failed, evidence, variances, freedom)


class _Round(NamedTuple):
    sums: tuple[Sums, ...]
    ratio: Ratio
    certain: Interval  # with undefined g counted as safe


class Integral:
    """The running sums of some samplers, each of which is a stratum.

    Attributes:
        counts: The samples that each sampler has drawn.
        log_peak: The logarithm of the factor by which the likelihood in the weights was divided.
    """

    def __init__(self, method: str, sim: Simulation, samplers: Sequence[Sampler], log_peak: float = 0.0) -> None:
        self.method, self.sim, self.samplers, self.log_peak = method, sim, samplers, log_peak
        assert any(each.in_evidence for each in samplers) or not sim.problem.model.observations
        self.counts, self._first_call, self._size = np.zeros(len(samplers), int), sim.evaluator.calls, 0.0
        self._calls_g = np.array([each.in_numerator for each in samplers])
        self._rounds: list[_Round] = []
        self.sums = (Sums(),) * len(samplers)

    @property
    def ratio(self) -> Ratio:
        return self._rounds[-1].ratio

    def add_round(self, counts: Any) -> Ratio:
        """Draw so many more samples of each sampler, and leave the estimate so far where Ctrl-C finds it."""
        ranges = zip(self.samplers, self.sums, self.counts.tolist(), (self.counts + counts).tolist(), strict=True)
        self.sums = tuple(
            functools.reduce(Sums.merge, sampler.sum_batches(start, stop) if stop > start else [], own)
            for sampler, own, start, stop in ranges
        )
        self.counts = self.counts + counts
        ratio = certain = _compute_ratio(self.samplers, self.sums, FAILED)
        if any(each.undefined for each in self.sums):
            certain = _compute_ratio(self.samplers, self.sums, CERTAINLY_FAILED)
        self._rounds = [*self._rounds, _Round(self.sums, ratio, certain.interval)]
        if ratio.interval.value:
            set_partial_estimate(self.sim.problem, functools.partial(self.build_estimate, rounds=self._rounds))
        return ratio

    def sample_to_target(self, max_samples: float = math.inf, get_shortfall: Callable[[], float] | None = None) -> None:
        """`max_samples` is counted as if the first sampler were the only one. The default shortfall is that of pf."""
        set_stage(self.method.replace("_", " "))
        # A sample that the observations rule out makes no call, so the budget alone need not end the run.
        max_samples = min(max_samples, 2 * max(self.sim.max_calls, _SETTINGS.max_calls_without_failure))
        get_shortfall = get_shortfall or (lambda: self.ratio.compute_shortfall(self.sim.target_cov))
        run_rounds(self._draw_round, get_shortfall, self.samplers[0].first_round, max_samples)
        if not self._rounds:
            self.add_round(0 * self.counts)

    def _draw_round(self, size: int) -> float:
        sim, spent = self.sim, self.sim.evaluator.calls - self._first_call
        calls = np.array([each.calls_per_sample for each in self.samplers])
        max_round = min(_SETTINGS.round_calls, _SETTINGS.round_operations // sim.problem.model.cost.operations)
        allowed = min(sim.remaining_calls, max(max_round, _SETTINGS.min_round * calls.max()))
        if self._rounds and self.ratio.interval.value:
            predicted = (spent or self.counts @ calls) * (self.ratio.compute_shortfall(sim.target_cov) - 1)
            sim.evaluator.expected_calls = min(predicted, sim.remaining_calls) if predicted < math.inf else 0
        else:
            sample_count = sum(each.moments.count for each in itertools.compress(self.sums, self._calls_g))
            if max(spent, sample_count) > min(_SETTINGS.max_calls_without_failure, sim.remaining_calls):
                return 0
            allowed = min(allowed, -(-sim.remaining_calls // 2))  # the rest is for a bound, or for a later round
        planned = self._allocate_samples(size, calls)
        share = min(allowed / max(planned @ (calls * self._calls_g), 1), 1)
        counts = np.floor(planned * share + 1e-9).astype(int)
        if not self._rounds:  # every sampler starts, and one that makes no call needs no budget
            counts = np.where(self._calls_g, np.maximum(counts, 1), planned)
        if not 0 < counts @ (calls * self._calls_g) <= sim.remaining_calls:
            return 0
        self.add_round(counts)
        self._size += (added := max(round(size * share), 1))
        return added

    def _allocate_samples(self, size: int, calls: np.ndarray) -> np.ndarray:
        """Neyman's allocation of a round that is `size` over `_size` of all the rounds before."""
        if not self._rounds:
            return np.array([each.first_round for each in self.samplers])
        counts, growth, variances = np.maximum(self.counts, 1), size / self._size, self.ratio.variances
        if len(counts) == 1 or self.ratio.compute_shortfall(self.sim.target_cov) == math.inf:
            return np.maximum(np.round(counts * growth), 1)
        costs = calls * np.where(self._calls_g | self.sim.evaluator.has_spare_calls, 1, _SETTINGS.evidence_cost)
        deviations, goal = np.sqrt(variances * counts), variances.sum() / (1 + growth)
        needed = deviations / np.sqrt(costs) * (deviations @ np.sqrt(costs)) / goal
        # Every stratum grows, so that one whose weights have not yet shown their scatter still can.
        return np.ceil(np.clip(needed - counts, counts / 20, max(3, growth) * counts))

    def build_estimate(self, has_target: bool = True, rounds: list[_Round] | None = None) -> Estimate:
        """Return the estimate after the last of `rounds`, which are all the rounds by default."""
        rounds, target_cov = rounds or self._rounds, self.sim.target_cov if has_target else math.inf
        (sums, ratio, certain), counts = rounds[-1], [sum(own.moments.count for own in each.sums) for each in rounds]
        pf, _, high = np.array([each.ratio.interval for each in rounds]).T
        low = np.minimum([each.certain.low for each in rounds], [each.ratio.interval.low for each in rounds])
        if ratio.evidence and not ratio.evidence.effective_size:
            raise ValueError(
                f"None of {counts[-1]:,} samples agrees with the observations, so there is no posterior. Check their "
                "units, that each Survived margin is positive when the structure survives, and that they can all hold "
                "at once." + " If they are only unlikely, use analyze." * (self.method == "monte_carlo")
            )
        log_evidence = float(ratio.evidence.log_mean) + self.log_peak if ratio.evidence else None
        is_precise = bool(certain.value) and ratio.compute_shortfall(target_cov) <= 1
        warnings = _list_warnings(rounds[-1], counts[-1], target_cov)
        return Estimate(
            method=self.method,
            pf=float(pf[-1]),
            beta=float(-ndtri(pf[-1])),
            calls=self.sim.evaluator.calls,
            converged=is_precise and all(each.moments.count for each in sums),
            warnings=(*self.sim.problem.model.list_warnings(), *warnings),
            ci=(float(low[-1]), float(high[-1])),
            cov=ratio.cov,
            samples=counts[-1],
            undefined=sum(each.undefined for each in sums),
            history={"samples": np.array(counts), "pf": pf, "low": low, "high": high},
            effective_samples=float(ratio.failed.effective_size),
            evidence=None if log_evidence is None else math.exp(log_evidence) if log_evidence < 709 else math.inf,
            log_evidence=log_evidence,
        ).with_passages(self._combine_passages(sums))

    def _combine_passages(self, sums: Sequence[Sums]) -> Passages | None:
        if not (strata := [each.passages for each in sums if each.passages]):
            return None
        unseen = [each.unseen_probabilities for each in self.samplers if each.in_numerator]
        return Passages.combine_strata(strata, None if any(each is None for each in unseen) else sum(unseen))


def _list_warnings(last: _Round, sample_count: int, target_cov: float) -> list[Diagnostic]:
    ratio, texts = last.ratio, {}
    if undefined := sum(each.undefined for each in last.sums):
        texts["undefined_samples"] = (
            f"g was undefined (NaN) in {undefined:,} samples. pf counts them as failures; counted as safe it is "
            f"{last.certain.value:.3e}. The interval spans both."
        )
    if not ratio.interval.value:
        texts["no_failure"] = (
            f"None of {sample_count:,} samples both fails and agrees with the observations. This shows only an upper "
            f"bound: pf is below {ratio.interval.high:.2e}."
        )
    elif ratio.degrees_of_freedom < MIN_DEGREES_OF_FREEDOM or not all(each.moments.count for each in last.sums):
        texts["collapsed_weights"] = (
            f"The effective sample size has collapsed: a few of the {sample_count:,} samples decide the result, so pf "
            "and even its interval may be far off. Raise max_calls, or compare with another method."
        )
    elif ratio.cov > target_cov:
        texts["target_not_reached"] = (
            f"The target c.o.v. of {target_cov:.2%} was not reached; it needs about "
            f"{(ratio.cov / target_cov) ** 2:.3g} times the calls. Rely on the interval."
        )
    return [Diagnostic(code, text) for code, text in texts.items()]


def integrate(method: str, sampler: Sampler, max_samples: float = math.inf) -> Estimate:
    """Sample a problem without observations until the target, the budget or `max_samples`."""
    sim, integral = sampler.sim, Integral(method, sampler.sim, [sampler])
    integral.sample_to_target(max_samples)
    if integral.ratio.interval.value:
        return integral.build_estimate()
    # Weights that met no failure bound nothing.
    estimate = sim.run_monte_carlo(min(sim.remaining_calls, _SETTINGS.max_calls_without_failure))
    return add_warning(estimate, "crude_bound", f"{method} met no failure, so this result is from crude Monte Carlo.")


def add_warning(estimate: Estimate, code: str, text: str, **changes: Any) -> Estimate:
    return dataclasses.replace(estimate, warnings=(*estimate.warnings, Diagnostic(code, text)), **changes)


def widen_interval(estimate: Estimate, high: float, text: str) -> Estimate:
    """Return the estimate as not converged, with an interval that reaches `high` for a region that it may lack."""
    ci = estimate.ci[0], float(min(max(high, estimate.ci[1]), 1.0))
    return add_warning(estimate, "missed_region", text, ci=ci, converged=False)


def get_interval(estimate: Estimate) -> Interval:
    return Interval(estimate.pf, *estimate.ci)
