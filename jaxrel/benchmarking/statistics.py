"""The scores of an optimiser's runs, and the rank tests between optimisers."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrel.results.design_point import SearchResult


class Runs(NamedTuple):
    """The runs of one optimiser on one problem, with the reference beta and the tolerance that judge them."""

    result: SearchResult
    reference: float
    tolerance: float

    @property
    def errors(self) -> np.ndarray:
        """The error in beta of each run; inf if it did not end on g = 0."""
        return np.where(self.result.on_surface, abs(self.result.betas - self.reference), np.inf)

    def count_calls(self, tolerance: float | None = None) -> np.ndarray:
        """Return each run's calls until its best point stayed within `tolerance`; inf if it ended outside."""
        tolerance, calls = self.tolerance if tolerance is None else tolerance, self.result.history_calls
        is_outside = ~(abs(self.result.history - self.reference) <= tolerance)
        round_counts = np.logical_or.accumulate(is_outside[:, ::-1], axis=1).sum(axis=1)
        return np.where(self.errors <= tolerance, calls[np.minimum(round_counts, len(calls) - 1)], np.inf)

    def compute_expected_calls(self) -> float:
        """Return COCO's expected running time: all runs' calls, up to success or to the end, per successful run."""
        calls = self.count_calls()
        success_count = np.isfinite(calls).sum()
        return np.minimum(calls, self.result.run_calls).sum() / success_count if success_count else np.inf


class FriedmanTest(NamedTuple):
    """The result of `run_friedman_test`.

    Attributes:
        statistic: Friedman's chi-squared, corrected for ties.
        p_value: For the hypothesis that all optimisers are equivalent, by the chi-squared approximation.
        mean_ranks: Each optimiser's mean rank over the problems, best first.
        critical_difference: Two mean ranks that are farther apart differ at the level `alpha`, by Nemenyi's test.
    """

    statistic: float
    p_value: float
    mean_ranks: dict[Any, float]
    critical_difference: float


def score_runs(runs_by_optimizer: Mapping[Any, Runs]) -> np.ndarray:
    """Return the rank of each run among all on its problem, with shape (optimisers, runs). Lower is better.

    Successful runs are ordered by their calls, since errors below the tolerance mean nothing. The others follow by
    error, and those that did not end on g = 0 tie for last.
    """
    calls = np.array([each.count_calls() for each in runs_by_optimizer.values()])
    errors = np.array([each.errors for each in runs_by_optimizer.values()])
    succeeded, scores = np.isfinite(calls), np.empty(calls.shape)
    scores[succeeded] = scipy.stats.rankdata(calls[succeeded])
    scores[~succeeded] = succeeded.sum() + scipy.stats.rankdata(errors[~succeeded])
    return scores


def run_mann_whitney_test(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return the probability that a score of `first` is the lower, with ties as half, and the two-sided p-value."""
    if np.ptp(np.append(first, second)) == 0:
        return 0.5, 1.0
    test = scipy.stats.mannwhitneyu(second, first)
    return float(test.statistic / (len(first) * len(second))), float(test.pvalue)


def adjust_by_holm(p_values: Sequence[float]) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def compare_pairs(labels: Sequence[Any], scores: Sequence[np.ndarray], alpha: float) -> list[dict[str, Any]]:
    """Return a row for each pair of optimisers, from the `score_runs` of one problem or of several."""
    pairs, tests = list(itertools.combinations(range(len(labels)), 2)), []
    for first, second in pairs:
        effects, p_values = np.transpose([run_mann_whitney_test(each[first], each[second]) for each in scores])
        if len(scores) == 1:
            tests.append((effects[0], p_values[0]))
            continue
        differences = np.round(effects - 0.5, 12)  # so that equal effects of opposite sign tie
        tests.append((effects.mean(), scipy.stats.wilcoxon(differences).pvalue if differences.any() else 1.0))
    adjusted = adjust_by_holm([p_value for _, p_value in tests])
    return [
        {
            "first": labels[first],
            "second": labels[second],
            "effect_size": effect,
            "unadjusted_p_value": unadjusted,
            "p_value": p_value,
            "significant": bool(p_value < alpha),
        }
        for (first, second), (effect, unadjusted), p_value in zip(pairs, tests, adjusted, strict=True)
    ]


def run_friedman_test(labels: Sequence[Any], scores: Sequence[np.ndarray], alpha: float) -> FriedmanTest:
    """Test the optimisers' ranks, with the `score_runs` of each problem as one block."""
    if len(labels) < 3 or len(scores) < 2:
        raise ValueError(
            f"The Friedman test needs at least 3 optimisers and 2 problems, not {len(labels)} and {len(scores)}. "
            "Use compare_pairs()."
        )
    ranks = scipy.stats.rankdata([each.mean(axis=1) for each in scores], axis=1)
    statistic, p_value = scipy.stats.friedmanchisquare(*ranks.T) if np.ptp(ranks) else (0.0, 1.0)
    problem_count, optimizer_count = ranks.shape
    quantile = scipy.stats.studentized_range.ppf(1 - alpha, optimizer_count, np.inf)
    critical_difference = quantile * np.sqrt(optimizer_count * (optimizer_count + 1) / (12 * problem_count))
    mean_ranks = sorted(zip(labels, ranks.mean(axis=0).tolist(), strict=True), key=lambda pair: pair[1])
    return FriedmanTest(float(statistic), float(p_value), dict(mean_ranks), float(critical_difference))
