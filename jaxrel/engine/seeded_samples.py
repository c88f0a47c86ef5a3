"""g of a seed's numbered samples, for crude Monte Carlo. Every route sees the same draws, bit for bit."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel.engine import kernel_validation, routes
from jaxrel.engine.hardware import placement
from jaxrel.engine.hardware.workers import Workers
from jaxrel.engine.kernels import seeded
from jaxrel.engine.kernels.threefry import derive_row_keys, draw_reference_normals

if TYPE_CHECKING:
    from jaxrel.engine.evaluation import Evaluator

# For one compiled call: more spreads its overhead, and takes more memory.
_BLOCKS_PER_LIST, _SAMPLES_PER_RANGE = 256, 2**17


class Tally(NamedTuple):
    samples: int = 0
    failed: int = 0  # g <= 0
    undefined: int = 0  # g is NaN
    extreme: int = 0  # g is exactly 0 or infinite, as it is when float32 runs out of digits or range

    def add_counts(self, samples: int, counts: Iterable[int]) -> "Tally":
        """The total at `samples`, given the counts among those since this one."""
        return Tally(samples, *(old + int(new) for old, new in zip(self[1:], counts, strict=True)))


class SeededSamples:
    MAX_CHUNK_SIZE = 2**22  # samples whose g is asked for at once: more need fewer passes, and more memory

    def __init__(self, evaluator: "Evaluator", seed: int, dtype: str) -> None:
        self._evaluator, self._dtype = evaluator, dtype
        with placement.host_by_default():
            self.block = max(evaluator.host_block, 2)  # two samples share a counter
        self._row_keys = derive_row_keys(seed, evaluator.model.dimension)
        self._keys = self._row_keys[:, evaluator.model.draw_order]
        self._overhead = 0.0  # seconds, by the model of `routes`
        self._cached_block, self._last_stop = (0, np.empty(0)), 0

    def evaluate_indices(self, indices: np.ndarray) -> np.ndarray:
        """g of the samples with these numbers."""
        max_count = self.block * _BLOCKS_PER_LIST

        def evaluate_piece(start: int, stop: int) -> np.ndarray:
            padded = np.pad(indices[start:stop], (0, max_count - (stop - start))).reshape(-1, self.block)
            blocks, model = -(-(stop - start) // self.block), self._evaluator.model_on_device
            return seeded.evaluate_indices(model, self._keys, padded, blocks, dtype=self._dtype).ravel()[: stop - start]

        return self._collect_values(
            seeded.evaluate_indices, self._create_workers(evaluate_piece, self.block, max_count), 0, indices
        )

    def evaluate_range(self, start: int, stop: int) -> np.ndarray:
        """g of the samples from `start` up to `stop`."""
        span = max(_SAMPLES_PER_RANGE, self.block)

        def evaluate_piece(first: int, last: int) -> np.ndarray:
            bounds, model = np.array([first // span * span, last], np.int64), self._evaluator.model_on_device
            g = seeded.evaluate_range(model, self._keys, bounds, block=self.block, span=span, dtype=self._dtype)
            return g[first % span : first % span + last - first]

        workers = self._create_workers(evaluate_piece, span, span)
        return self._collect_values(seeded.evaluate_range, workers, start, range(start, stop))

    def evaluate_pieces(self, start: int, stop: int, job: int) -> list[tuple[int, int, Any]]:
        """`evaluate_range` for part of a `job` of that many samples, as (start, stop, g) for each piece."""
        return [(start, stop, self.evaluate_range(start, stop))]

    def _create_workers(self, task: Callable[[int, int], Any], min_piece: int, max_piece: int) -> Workers[Any]:
        return Workers(task, self._evaluator.threads, min_piece, max_piece, self._evaluator.devices)

    def _collect_values(self, kernel: Any, workers: Workers[np.ndarray], start: int, indices: Any) -> np.ndarray:
        evaluator = self._evaluator

        def validate_values(g: np.ndarray) -> bool:
            first = np.asarray(indices[: kernel_validation.get_check_point_count(evaluator.model.cost)])
            return evaluator.matches_reference(draw_reference_normals(self._row_keys, first), g, self._dtype)

        g = None
        if evaluator.is_fused and len(indices):
            with workers:
                g = np.concatenate([piece for _, piece in workers.run(start, [start + len(indices)])])
            evaluator.validate_kernel((kernel, self._dtype), functools.partial(validate_values, g))
        evaluator.add_calls(len(indices))  # only now, since a call that runs out of device memory is repeated
        if g is not None and evaluator.is_fused:
            return g
        return evaluator.evaluate_samples(self._row_keys, np.asarray(indices, np.int64), self._dtype)

    def tallies(self, stops: Iterable[int], *, look_ahead: bool, start: Tally | None = None) -> Iterator[Tally]:
        """Draw the samples in order from `start`, yielding running totals that include one at each stop.

        Without `look_ahead` no sample past a stop is drawn until the total at that stop has been taken.
        """
        total, stops = start or Tally(), list(stops)
        self._last_stop = stops[-1]
        with contextlib.ExitStack() as stack:
            workers = functools.cache(lambda route: stack.enter_context(self._create_counters(route)))
            for group in [stops] if look_ahead else ([stop] for stop in stops):
                for end, counts in workers(self._select_route(group[-1] - total.samples)).run(total.samples, group):
                    self._evaluator.add_calls(end - total.samples)
                    total = total.add_counts(end, counts)
                    yield total

    def _select_route(self, samples: int) -> str:
        """For `samples` more samples. All routes give equal counts, so a compiled kernel is always reused."""
        evaluator, kernel = self._evaluator, (seeded.count_outcomes, self.block, self._dtype)
        if not evaluator.is_fused:
            return "plain"
        if self._dtype == "float64" and not evaluator.is_checked(kernel):
            to_physical, g = evaluator.pipelines.chain("draws")
            drawing = samples * evaluator.model.dimension * routes.SETTINGS.draw
            overhead = drawing + routes.estimate_interpreter_overhead(to_physical.cost, samples)
            # A costly g is compiled alone, with little overhead. A cheap one is better fused than compiled twice.
            is_costly = g.will_compile(0) or g.cost.operations > 10 * to_physical.cost.operations
            overhead += 0 if is_costly else routes.estimate_interpreter_overhead(g.cost, samples)
            self._overhead += overhead
            evaluator.code.lost_in_counting += overhead
            overhead = max(self._overhead, evaluator.code.lost_in_counting / routes.SETTINGS.reuses)
            if overhead < routes.estimate_compile_budget(to_physical.cost + g.cost) and evaluator.validate_generator():
                return "compiled alone" if is_costly and evaluator.should_compile_g(samples) else "interpreted"
        return "fused" if evaluator.validate_kernel(kernel, self._validate_fused_count) else "plain"

    def _create_counters(self, route: str) -> Workers[Any]:
        plain, count = self._evaluator.pipelines, functools.partial(self._count_range, route)
        max_piece = self.block * seeded.MAX_BLOCKS_PER_CALL
        if route == "fused":
            return self._create_workers(count, self.block, max_piece)
        if route == "compiled alone":
            return self._create_workers(count, plain.span, plain.span)
        if route == "plain":  # as many at once as a black box's workers can take
            return Workers(count, 1, 2 * self.block, max_piece)
        return Workers(count, 1, plain.interpreted_block, plain.interpreted_block)

    def _count_range(self, route: str, start: int, stop: int) -> Iterable[int]:
        if route == "fused":
            return self._count_fused(start, stop)
        if route == "plain":
            g = self._evaluator.evaluate_samples(self._row_keys, np.arange(start, stop), self._dtype)
        elif route == "compiled alone":
            g = self._evaluator.pipelines.evaluate_draws(
                seeded.draw_range_on_host(self._keys, start, stop), (False, True)
            )
        else:  # a run's first stops lie close together, so one block serves several
            first, g = self._cached_block
            if not first <= start <= stop <= first + len(g):
                block = self._evaluator.pipelines.interpreted_block
                end = max(min((start // block + 1) * block, self._last_stop), stop)
                g = self._evaluator.pipelines.evaluate_draws(seeded.draw_range_on_host(self._keys, start, end))
                first, _ = self._cached_block = start, g
            g = g[start - first : stop - first]
        return (g <= 0).sum(), np.isnan(g).sum(), ((g == 0) | np.isinf(g)).sum()

    def _count_fused(self, start: int, stop: int, level: float = 0.0) -> np.ndarray:
        bounds, model = np.array([start, stop], np.int64), self._evaluator.model_on_device
        return seeded.count_outcomes(model, self._keys, bounds, np.float64(level), block=self.block, dtype=self._dtype)

    def _validate_fused_count(self) -> bool:
        return self._validate_counts(functools.partial(self._count_fused, 0))

    def _validate_counts(self, tally: Callable[[int, float], np.ndarray]) -> bool:
        """`tally(count, level)` counts among the first samples."""
        count = kernel_validation.get_check_point_count(self._evaluator.model.cost)
        points = draw_reference_normals(self._row_keys, np.arange(count))
        expected = kernel_validation.ExpectedValues(self._evaluator.pipelines.evaluate, points, self._dtype)
        return expected.admits_counts(lambda level: tuple(tally(count, level)[:2]))
