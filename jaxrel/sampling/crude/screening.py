"""Monte Carlo in which a cheap model classifies every sample and the true one decides those near g = 0.

The true model evaluates a band of samples around the cheap model's g = 0, and an audit of the others. Any
misclassified sample, in the band or in the audit, pushes the band's edge well past itself. When that has died out,
the audit has found no error outside the band, which bounds how many can be left there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.seeded_samples import SeededSamples, Tally
from jaxrel.sampling.crude.selection import Band, Predictions


class _Settings(NamedTuple):
    chunk: int = SeededSamples.MAX_CHUNK_SIZE  # samples classified at once
    cached_chunks: int = 4  # more save classifying again when the band widens, and take memory
    pilot: int = 256  # more set the first edge better, and cost true calls
    audit_interval: int = 100  # a denser audit narrows the interval, and costs true calls
    min_audited: int = 2000  # the same trade, for a short run
    margin: float = 1.3  # the edge must lie this many times beyond the deepest error: more is safer, and costs calls
    widening: float = 1.8  # and moves to this many when it does not: more needs fewer passes, but overshoots


_SETTINGS = _Settings()


class ScreenedCounts(NamedTuple):
    history: list[Tally]
    # Failures that the screen may have predicted wrongly, and missed, as shares of the samples (97.5 % each).
    false_failures: float
    missed_failures: float


class Screening:
    def __init__(self, evaluator: Evaluator, screen: Evaluator, seed: int, stops: list[int], dtype: str) -> None:
        self._evaluator, self._screen, self._seed, self._dtype = evaluator, screen, seed, dtype
        self._stops, self._samples = np.array(stops), stops[-1]
        # The samples are independent, so every n-th is a random audit.
        self._audit_interval = int(np.clip(self._samples // _SETTINGS.min_audited, 1, _SETTINGS.audit_interval))
        evaluator.expected_calls = self._samples // self._audit_interval
        self._cache: dict[int, Predictions] = {}
        self._failed, self._undefined = np.zeros((2, len(stops)), np.int64)
        self._edge, self._trusts_failures = 0.0, True

    def run(self, report: Callable[[int], None]) -> ScreenedCounts:
        self._run_pilot()
        # The first chunk of each stretch that was settled at one edge.
        settled: dict[int, float] = {}
        for start in range(0, self._samples, _SETTINGS.chunk):
            edge = self._screen_chunk(start)
            if edge not in settled.values():
                settled[start] = edge
            report(min(start + _SETTINGS.chunk, self._samples))
        while behind := [first for first, edge in settled.items() if edge < self._edge]:
            first = behind[0]
            last = min((other for other in settled if other > first), default=self._samples)
            edge = self._edge
            for start in range(first, last, _SETTINGS.chunk):
                self._verify_band(self._get_predictions(start), settled[first], edge)
            settled[first] = edge

        totals = np.column_stack([self._stops, self._failed.cumsum(), self._undefined.cumsum()]).tolist()
        unchecked = 1 - self._evaluator.calls / self._samples
        # With k errors left, the audit would have met none of them with probability (1 - 1 / n)^k.
        bound = math.log(0.025) / math.log1p(-1 / self._audit_interval) / self._samples if unchecked > 0 else 0.0
        bound = min(bound, unchecked)
        return ScreenedCounts([Tally(*each) for each in totals], bound * self._trusts_failures, bound)

    def _get_predictions(self, start: int) -> Predictions:
        if start in self._cache:
            return self._cache[start]
        stop = min(start + _SETTINGS.chunk, self._samples)
        samples = self._screen.create_samples(self._seed, "float32")
        predictions = Predictions(samples.evaluate_pieces(start, stop, self._samples))
        if len(self._cache) < _SETTINGS.cached_chunks:
            self._cache[start] = predictions
        return predictions

    def _run_pilot(self) -> None:
        """Set the first edge at the largest error among the samples nearest g = 0."""
        predictions = self._get_predictions(0)
        # Failures that are rarer than audits are all checked: a bound on false ones would swamp them.
        failing = predictions.count_failures(self._stops).sum() / predictions.samples
        self._trusts_failures = bool(failing > 1 / self._audit_interval)
        self._piloted, predicted = predictions.find_nearest(_SETTINGS.pilot)
        errors = abs(self._verify_samples(self._piloted, predicted) - predicted)
        self._edge = max(self._edge, float(errors[np.isfinite(errors)].max(initial=0)))

    def _screen_chunk(self, start: int) -> float:
        predictions, checked = self._get_predictions(start), -math.inf
        self._failed += predictions.count_failures(self._stops)
        while checked != self._edge:
            edge = self._edge
            self._verify_band(predictions, checked, edge)
            checked = edge
        return self._edge

    def _verify_band(self, predictions: Predictions, checked: float, edge: float) -> None:
        """Verify the chunk's samples out to `edge`, given that those out to `checked` are done."""
        due, predicted = predictions.select_band(Band(checked, edge, self._audit_interval, self._trusts_failures))
        is_new = ~np.isin(due, self._piloted)
        self._verify_samples(due[is_new], predicted[is_new])

    def _verify_samples(self, chosen: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Replace the cheap verdict on these samples by the true one, and widen the band past any that differ."""
        g = self._evaluator.create_samples(self._seed, self._dtype).evaluate_indices(chosen)
        self._add_counts(self._failed, chosen[predicted <= 0], -1)
        self._add_counts(self._failed, chosen[g <= 0], 1)
        self._add_counts(self._undefined, chosen[np.isnan(g)], 1)
        wrong = ((g <= 0) != (predicted <= 0)) | np.isnan(g)
        deepest = float(abs(predicted[wrong & ~np.isnan(predicted)]).max(initial=0))
        if _SETTINGS.margin * deepest > self._edge:
            self._edge = _SETTINGS.widening * deepest
        return g

    def _add_counts(self, counts: np.ndarray, indices: np.ndarray, sign: int) -> None:
        counts += sign * np.bincount(np.searchsorted(self._stops, indices, side="right"), minlength=len(counts))
