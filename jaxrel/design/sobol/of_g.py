"""The indices of g, from pairs of samples a and b, and from a with one group's values taken from b:

    first = mean((g(b) - mean g) (g(a, with b's) - g(a))) / var g     (Saltelli et al., 2010)
    total = mean((g(a, with b's) - g(a))^2) / (2 var g)               (Jansen, 1999)

Each sample is the b of its neighbour in a ring, so it is drawn and mapped only once. The rings are independent, and
their scatter gives the intervals.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.sobol.groups import Groups, get_coordinates
from jaxrel.design.sobol.result import Indices
from jaxrel.engine.hardware.workers import Workers
from jaxrel.engine.progress import show_progress
from jaxrel.sampling.moments import Moments, compute_half_width
from jaxrel.sampling.rounds import run_rounds
from jaxrel.sampling.simulation import Simulation

RING_COUNT = 32  # more give a surer interval, and a coarser choice of the number of samples


_TAIL_COUNT = 50  # largest values that estimate the tail's exponent: more are steadier, and less far out
_MIN_TAIL_EXPONENT = 2.5  # with a margin above the 2 at which the variance becomes infinite
_ROUNDING = 1e-14  # relative to g: a smaller standard deviation is rounding error


def _map_draws(variables: Any, draws: jax.Array) -> Any:
    return variables.transform_draws(draws, float)


class _SwapEvaluator:
    """Samples as a list of arrays, with the samples last, in which a group is some rows."""

    def __init__(self, sim: Simulation, groups: Groups, calls: int) -> None:
        self._evaluator, model = sim.evaluator, sim.problem.model
        self._is_mapped = model.limit_state.is_traceable
        self._rows: list[list[tuple[int, Any]]] = [
            [(0, get_coordinates(model.joint, each))] for each in groups.values()
        ]
        if self._is_mapped:  # then values are swapped, and not mapped from u again for each group
            plain, draw = sim.evaluator.pipelines, jax.ShapeDtypeStruct((model.dimension,), "float32")
            self._map, self._g = plain.stage(_map_draws, model.variables, [draw]), plain.chain("values")[1]
            is_costly = self._g.will_compile(0) or self._g.cost.operations > 10 * self._map.cost.operations
            self._is_compiled = is_costly and sim.evaluator.should_compile_g(calls)
            locations = {
                name: (part, row if len(names) > 1 else ...)
                for part, names in enumerate(model.layout.groups)
                for row, name in enumerate(names)
            }
            self._rows = [[locations[name] for name in each] for each in groups.values()]

    def draw_samples(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        shape = self._evaluator.model.dimension, count
        if not self._is_mapped:
            return [rng.standard_normal(shape)]
        bits = rng.bit_generator.random_raw(shape).view(np.int64) | 1
        return [np.array(each) for each in self._map(False, bits.astype(np.float32) * np.float32(2.0**-64))]

    def evaluate_g(self, parts: list[np.ndarray]) -> np.ndarray:
        if not self._is_mapped:
            return self._evaluator.evaluate_uncached(parts[0].T.copy())
        self._evaluator.add_calls(parts[0].shape[-1])
        return np.array(self._g(self._is_compiled, *parts)[0])

    def evaluate_swaps(self, parts: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield, for each group, g with that group's values from the next sample in the ring."""
        for locations in self._rows:
            originals = [parts[part][row].copy() for part, row in locations]
            for (part, row), values in zip(locations, originals, strict=True):
                parts[part][row] = np.roll(values, RING_COUNT, axis=-1)
            yield self.evaluate_g(parts)
            for (part, row), values in zip(locations, originals, strict=True):
                parts[part][row] = values


class _RingSums:
    """For each ring: of g, of its square, and for each group of the two products and of the change in g."""

    def __init__(self, sim: Simulation, groups: Groups, calls: int) -> None:
        self._swaps, self._sim, self._stream = _SwapEvaluator(sim, groups, calls), sim, sim.allocate_stream()
        self._piece = max(sim.evaluator.pipelines.interpreted_block // RING_COUNT, 4)
        self._sums, self._largest = np.zeros((2 + 3 * len(groups), RING_COUNT)), np.empty(0)
        self._centre, self._unit, self.length = 0.0, 0.0, 0

    def extend_rings(self, length: int) -> None:
        """The pieces follow from the lengths alone, so the number of threads changes no result."""
        edges = np.linspace(self.length, length, math.ceil((length - self.length) / self._piece) + 1).astype(int)
        done, evaluator = int(not self.length), self._sim.evaluator
        pieces = [self._sum_piece(*edges[:2])] if done else []  # alone, since it sets the units

        def sum_task(index: int, _: int) -> tuple[np.ndarray, np.ndarray]:
            return self._sum_piece(*edges[index : index + 2])

        with (
            Workers(sum_task, evaluator.threads, 1, 1, evaluator.devices) as workers,
            show_progress(len(edges), "") as report,
        ):
            for end, piece in workers.run(done, [len(edges) - 1]):
                pieces.append(piece)
                report(end)
        self._sums += sum(sums for sums, _ in pieces)
        self._largest = np.sort(np.concatenate([self._largest, *(top for _, top in pieces)]))[-_TAIL_COUNT - 1 :]
        self.length = length

    def _sum_piece(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        parts = self._swaps.draw_samples(
            np.random.default_rng([self._sim.seed, self._stream, start]), (stop - start) * RING_COUNT
        )
        g = _check_finite(self._swaps.evaluate_g(parts))
        if not start:
            self._centre = float(np.median(g))
            self._unit = float(abs(g - self._centre).max() or abs(self._centre) or 1)
        centred = ((g - self._centre) / self._unit).reshape(-1, RING_COUNT)
        other, sums = np.roll(centred, 1, axis=0), [centred.sum(axis=0), _sum_products(centred, centred)]
        for swapped in self._swaps.evaluate_swaps(parts):
            change = ((_check_finite(swapped) - g) / self._unit).reshape(-1, RING_COUNT)
            sums += [_sum_products(other, change), _sum_products(change, change) / 2, change.sum(axis=0)]
        sizes, kept = abs(centred).ravel(), _TAIL_COUNT + 1
        return np.array(sums), np.partition(sizes, -kept)[-kept:]

    def compute_indices(self) -> Indices:
        means = self._sums / self.length
        mean = means[0].mean()
        variances = means[1] - 2 * mean * means[0] + mean**2
        if not math.sqrt(max(variances.mean(), 0)) * self._unit > _ROUNDING * abs(self._centre):
            raise ValueError(
                f"g is {self._centre:g} in all {self.length * RING_COUNT:,} samples, so it has no variance to share. "
                "If it changes only in a rare event, use of='failure'."
            )
        terms = np.vstack([variances, means[2::3] - mean * means[4::3], means[3::3]])
        moments = Moments.from_terms(RING_COUNT, terms)
        values, errors = moments.compute_ratios()
        half_widths = compute_half_width(0, errors, moments.degrees_of_freedom)
        limits = np.clip([values, values - half_widths, values + half_widths], 0, 1)[:, 1:]
        return Indices(limits.reshape(3, 2, -1), self.length * RING_COUNT, self._check_tail())

    def _check_tail(self) -> list[str]:
        """Use Hill's estimate of the exponent of the tail, from the values that lie farthest from the median."""
        top = self._largest[-min(_TAIL_COUNT, self.length * RING_COUNT // 16) - 1 :]
        is_light = top[0] > 0 and np.log(top[1:] / top[0]).mean() < 1 / _MIN_TAIL_EXPONENT
        text = (
            "A few extreme values decide the variance of g, which may be infinite. The indices and their intervals "
            "then mean little, and change with the number of samples. Bound the input behind those values, take the "
            "logarithm or the arctangent of g, or use of='failure'."
        )
        return select_warnings(infinite_variance_of_g=(not is_light, text))


def _sum_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _check_finite(g: np.ndarray) -> np.ndarray:
    if not np.isfinite(g).all():
        raise ValueError(
            f"g is undefined (NaN) or infinite in {np.sum(~np.isfinite(g)):,} of {len(g):,} samples of a batch, so it "
            "has no variance. Correct g or bound its inputs, or use of='failure', which counts an undefined g as "
            "failure."
        )
    return g


def estimate_g_indices(
    sim: Simulation, groups: Groups, min_samples: int, max_samples: int, tolerance: float
) -> Indices:
    """Sample until every interval is within `tolerance`."""
    calls_per_sample = len(groups) + 1
    sums = _RingSums(sim, groups, min_samples * calls_per_sample)
    max_length = min(max_samples, sim.remaining_calls // calls_per_sample) // RING_COUNT

    def draw_round(length: int) -> int:
        if (length := min(length, max_length - sums.length)) < 2:
            return 0
        sums.extend_rings(sums.length + length)
        return length

    def get_shortfall() -> float:
        indices = sums.compute_indices()
        return 0.0 if indices.warnings else (indices.half_width / tolerance) ** 2

    run_rounds(draw_round, get_shortfall, min_samples // RING_COUNT, max_length)
    return sums.compute_indices()
