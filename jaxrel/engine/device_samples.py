"""`SeededSamples` where there is an accelerator: the same samples, on the device for a job that repays it."""

import bisect
import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.engine import kernel_validation, routes
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.kernels import spans
from jaxrel.engine.kernels.threefry import draw_reference_normals
from jaxrel.engine.kernels.unrolled import is_worth_unrolling
from jaxrel.engine.seeded_samples import SeededSamples, Tally

_MAX_QUEUED_SPANS = 256  # on a device: `Workers` queues fewer where they would take more than 0.2 s
_SCREENING_KERNELS = 2  # the predictions and the selection among them compile as slowly as so many kernels
_MIN_UNROLLED_SAMPLES = 2**32  # in a job: an unrolled kernel is faster, and takes several times as long to compile


class _Shape(NamedTuple):
    """The static arguments of `spans.count_outcomes` that follow from the job."""

    span: int
    is_unrolled: bool


class DeviceSamples(SeededSamples):
    def _get_span(self, sample_count: int) -> int:
        span = min(platform.get_span_size(self._evaluator.model.cost, sample_count), self._evaluator.block)
        return max(span, 2)  # draws come in pairs

    def evaluate_indices(self, indices: np.ndarray) -> np.ndarray:
        with self._evaluator.select_device(len(indices)):
            if platform.on_cpu():
                return super().evaluate_indices(indices)
            return self._evaluator.run_within_memory(functools.partial(self._compute_indices, indices))

    def _compute_indices(self, indices: np.ndarray) -> np.ndarray:
        span = min(self._get_span(max(len(indices), int(self._evaluator.expected_calls))), self.MAX_CHUNK_SIZE)

        def evaluate_piece(start: int, stop: int) -> np.ndarray:
            padded = np.pad(indices[start:stop], (0, span - (stop - start)), mode="edge")
            g = spans.evaluate_indices(self._evaluator.model_on_device, self._keys, padded, dtype=self._dtype)
            return np.asarray(g)[: stop - start]

        return self._collect_values(
            (spans.evaluate_indices, span), self._create_workers(evaluate_piece, span, span), 0, indices
        )

    def evaluate_pieces(self, start: int, stop: int, job: int) -> list[tuple[int, int, Any]]:
        """The arrays stay on the device. One may reach past its last sample, so that all have the same shape."""
        evaluator = self._evaluator
        with evaluator.select_device(job, kernel_count=_SCREENING_KERNELS):
            if platform.on_cpu():
                return super().evaluate_pieces(start, stop, job)
            pieces = evaluator.run_within_memory(functools.partial(self._compute_pieces, start, stop, job))
        return pieces or super().evaluate_pieces(start, stop, job)

    def _compute_pieces(self, start: int, stop: int, job: int) -> list[tuple[int, int, Any]]:
        """Empty on a fault."""
        evaluator, span = self._evaluator, min(self._get_span(job), self.MAX_CHUNK_SIZE)

        def evaluate_piece(first: int, last: int) -> tuple[int, int, jax.Array]:
            g = spans.evaluate_span(
                evaluator.model_on_device, self._keys, np.int64(first), span=span, dtype=self._dtype
            )
            return first, last, g.block_until_ready()

        def validate_kernel() -> bool:
            count = min(kernel_validation.get_check_point_count(evaluator.model.cost), pieces[0][1] - start)
            points = draw_reference_normals(self._row_keys, np.arange(start, start + count))
            return evaluator.matches_reference(points, np.asarray(pieces[0][2])[:count], self._dtype)

        if not evaluator.is_fused:
            return []
        with self._create_workers(evaluate_piece, span, span) as workers:
            pieces = [piece for _, piece in workers.run(start, [stop])]
        if not evaluator.validate_kernel((spans.evaluate_span, span, self._dtype), validate_kernel):
            return []
        evaluator.add_calls(stop - start)
        return pieces

    def tallies(self, stops: Iterable[int], *, look_ahead: bool, start: Tally | None = None) -> Iterator[Tally]:
        """Without `look_ahead`, the run may end at any stop: it moves to the device at the first stop that repays it,
        and draws no further than the span that holds a stop.
        """
        total, stops = start or Tally(), list(stops)
        goals = stops[-1:] if look_ahead else stops
        host_totals = super().tallies(stops, look_ahead=look_ahead, start=total)
        with contextlib.closing(_iterate_within(placement.host_by_default, host_totals)) as on_host:
            for goal in goals:
                with self._evaluator.select_device(goal - total.samples, total.samples):
                    enter_placement, is_on_device = placement.capture_placement(), not platform.on_cpu()
                if is_on_device:
                    break
                while total.samples < goal:
                    yield (total := next(on_host))
        if total.samples < stops[-1]:
            yield from _iterate_within(enter_placement, self._count_on_device(total, stops, goals))

    def _count_on_device(self, total: Tally, stops: list[int], goals: list[int]) -> Generator[Tally]:
        """Running totals from `total`. A goal's total is taken before any later span is drawn."""
        evaluator, job = self._evaluator, stops[-1] - total.samples
        if evaluator.expected_calls:  # of a run that ends at a target; the forecast errs low
            job = min(job, int(max(evaluator.expected_calls, total.samples)))

        def evaluate_piece(first: int, last: int) -> list[tuple[int, Any]]:
            return evaluator.run_within_memory(lambda: self._count_piece(stops, first, last, job))

        if shape := evaluator.run_within_memory(lambda: self._get_checked_shape(job)):
            span = shape.span
            with self._create_workers(evaluate_piece, span, span * _MAX_QUEUED_SPANS) as workers:
                for goal in goals:
                    pieces = workers.run(total.samples, [min(goal + -goal % span, stops[-1])])
                    for end, counts in itertools.chain.from_iterable(itertools.takewhile(bool, (c for _, c in pieces))):
                        evaluator.add_calls(end - total.samples)
                        yield (total := total.add_counts(end, counts))
        if total.samples < stops[-1]:  # a kernel has failed validation
            ahead = [stop for stop in stops if stop > total.samples]
            yield from super().tallies(ahead, look_ahead=len(goals) == 1, start=total)

    def _get_checked_shape(self, job: int) -> _Shape | None:
        """For a job of `job` samples; None if its kernel fails validation."""
        cost = self._evaluator.model.cost
        beats_host = routes.estimate_host_seconds(cost, job) >= routes.SETTINGS.unrolled_compilation
        shape = _Shape(self._get_span(job), is_worth_unrolling(cost) and job >= _MIN_UNROLLED_SAMPLES and beats_host)

        def count_first(count: int, level: float) -> np.ndarray:
            edges = [*range(0, count, shape.span), count]
            return sum(np.asarray(self._queue_tally(shape, list(pair), level))[0] for pair in itertools.pairwise(edges))

        check = functools.partial(self._validate_counts, count_first)
        return shape if self._evaluator.validate_kernel((spans.count_outcomes, shape, self._dtype), check) else None

    def _count_piece(self, stops: list[int], first: int, last: int, job: int) -> list[tuple[int, Any]]:
        """Each stop within the piece, and its end, with the counts since the one before; nothing on a fault.

        All the calls are queued before the first is read, so the device never waits for the host.
        """
        if not (shape := self._get_checked_shape(job)):
            return []
        ends, queued = [*(stop for stop in stops if first < stop < last), last], []
        while first < last:
            span_end, later = first - first % shape.span + shape.span, bisect.bisect_right(ends, first)
            edges = [first, *(end for end in ends[later:-1] if end < span_end), min(span_end, last)][: spans.MAX_EDGES]
            queued.append((edges[1:], self._queue_tally(shape, edges)))
            first = edges[-1]
        counts = np.zeros((len(ends), 3), np.int64)
        for edges, result in queued:
            np.add.at(counts, np.searchsorted(ends, edges), np.asarray(result)[: len(edges)])
        return list(zip(ends, counts, strict=True))

    def _queue_tally(self, shape: _Shape, edges: list[int], level: float = 0.0) -> jax.Array:
        padded = np.array(edges + edges[-1:] * (spans.MAX_EDGES - len(edges)), np.int64)
        model = self._evaluator.model_on_device
        result = spans.count_outcomes(
            model, self._keys, padded, np.float64(level), dtype=self._dtype, **shape._asdict()
        )
        result.copy_to_host_async()
        return result


def _iterate_within(enter: Callable[[], Any], totals: Any) -> Generator[Tally]:
    """Each step of the generator `totals` runs in the block `enter()`, which does not extend to the consumer."""
    with contextlib.closing(totals):
        while True:
            with enter():
                total = next(totals, None)
            if total is None:
                return
            yield total
