"""The evaluator of a model that cannot be traced: it maps u to the variables, and calls g on them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrel.engine.differences import MAX_DIGITS, Differences
from jaxrel.engine.evaluation import CallLimitError, Evaluator
from jaxrel.engine.kernels import seeded

_MAX_CACHED_BATCH = 2**12  # points in a batch; larger batches are random samples, which do not repeat
_MAX_BATCH = 2**16  # more keeps more workers busy, and takes more memory
_RESOLUTION_PER_STEP, _MIN_RESOLUTION = 0.2, 1e-4  # in beta: per unit of the difference step, and the minimum


class BlackBoxEvaluator(Evaluator):
    """Unless `has_spare_calls`, values are cached, so that a repeated point costs no call."""

    model: Any
    is_fused = False

    def __init__(
        self,
        model: Any,
        g: Callable[..., np.ndarray],
        is_active: np.ndarray,
        workers: int,
        has_spare_calls: bool = False,
        count_digits: Callable[[], Any] = lambda: MAX_DIGITS,
    ) -> None:
        """`g` takes the variables by name, with the samples first. `is_active` marks the coordinates that affect it.

        `count_digits` is as for `Differences`.
        """
        super().__init__(model)
        self._g, self.workers, self.has_spare_calls = g, workers, has_spare_calls
        self.derivative = "differences"
        self.differences = Differences(self.evaluate, is_active, count_digits)
        self.rough = self.differences.rough
        self._cache: dict[bytes, float] = {}
        self._transform: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def threads(self) -> int:
        return 1

    @contextlib.contextmanager
    def use_transform(self, to_flat_values: Callable[[np.ndarray], np.ndarray]) -> Iterator[None]:
        """Within this block, `to_flat_values` maps points to the concatenated values of the variables."""
        self._transform = to_flat_values
        try:
            yield
        finally:
            self._transform = None

    @contextlib.contextmanager
    def limit_calls(self, max_calls: float) -> Iterator[None]:
        previous, self.max_calls = self.max_calls, min(max_calls, self.max_calls)
        try:
            with contextlib.suppress(CallLimitError):
                yield
        finally:
            self.max_calls = previous

    @property
    def resolution(self) -> float:  # type: ignore[override]
        return max(_RESOLUTION_PER_STEP * self.differences.step, _MIN_RESOLUTION)

    @property
    def difference_step(self) -> float:  # type: ignore[override]
        return self.differences.step

    @property
    def calls_per_gradient(self) -> int:
        return self.differences.calls_per_gradient

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        if self.has_spare_calls or len(points) > _MAX_CACHED_BATCH:
            return self.evaluate_uncached(points)
        if self._transform and len(points):  # keyed by x, since different points u can share one
            keys = [b"x" + row.tobytes() for row in self._transform(points)]
        else:
            keys = [point.tobytes() for point in np.asarray(points, float)]
        new_indices = {key: index for index, key in enumerate(keys) if key not in self._cache}
        new_values = dict(zip(new_indices, self.evaluate_uncached(points[list(new_indices.values())]), strict=True))
        values = np.array([new_values[key] if key in new_values else self._cache[key] for key in keys], float)
        if len(self._cache) < 64 * _MAX_CACHED_BATCH:
            self._cache |= new_values
        return values

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.differences(points)

    def evaluate_uncached(self, points: np.ndarray) -> np.ndarray:
        self.add_calls(len(points))
        return self._map_chunks(lambda u: self._g(self._to_physical(u)), points, _MAX_BATCH)

    def _to_physical(self, points: np.ndarray) -> dict[str, np.ndarray]:
        if self._transform is None:
            return self.model.layout.split(self.pipelines.groups(points))
        flat = self._transform(points)
        return {name: flat[:, at] for name, at in self.model.layout.value_indices.items()}

    def evaluate_samples(self, keys: np.ndarray, indices: np.ndarray, dtype: str) -> np.ndarray:
        if dtype != "float64":
            raise ValueError("A limit state that is not compiled is always given float64. Leave dtype out.")

        def evaluate(indices: np.ndarray) -> np.ndarray:
            draws = seeded.draw_indices_on_host(keys[:, self.model.draw_order], indices)
            return self._g(self.model.layout.split(self.pipelines.transform_draws(draws)))

        return self._map_chunks(evaluate, indices, _MAX_BATCH)
