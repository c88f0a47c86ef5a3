"""The points at which a function is compared with its trace: typical values, tails, and rare discrete values."""

import functools
from collections.abc import Callable, Collection, Mapping

import numpy as np

Rows = dict[str, np.ndarray]  # values by name, with the points on the first axis

_MIN_POINTS, _MAX_POINTS, _MAX_NUMBERS = 16, 256, 2**16
_MAX_DISTANCE = 8.0  # in standard deviations; the probability beyond is 6e-16
_MAX_DISCRETE_ROWS = 64


class CheckPoints:
    """`to_physical(u)` gives the variables at rows of u. `discrete_values` has each variable's on its last axis.

    Row 0 is a typical point that is not the median, where a zero would hide a coefficient. Row 1 lies in the tails.
    """

    def __init__(
        self,
        to_physical: Callable[[np.ndarray], Rows],
        dimension: int,
        parameters: Mapping[str, np.ndarray],
        discrete_values: Mapping[str, list[np.ndarray]],
    ) -> None:
        self._to_physical, self.u, self.parameters = to_physical, _draw_points(dimension), parameters
        self._discrete_values = discrete_values

    @functools.cached_property
    def _rows(self) -> Rows:
        """The rows of `u`, followed by rows in which each discrete variable takes each of its values."""
        rows = self.compute_rows(self.u)
        if not self._discrete_values:
            return rows
        generator = np.random.default_rng(1)
        extra = {name: np.array(each[np.arange(_MAX_DISCRETE_ROWS) % len(self.u)]) for name, each in rows.items()}
        for name, parts in self._discrete_values.items():
            shape = rows[name].shape[1:]
            values = np.concatenate([np.broadcast_to(each, (*shape, each.shape[-1])) for each in parts], axis=-1)
            indices = np.linspace(0, values.shape[-1] - 1, _MAX_DISCRETE_ROWS).round().astype(int)
            extra[name] = np.moveaxis(values[..., generator.permutation(indices)], -1, 0)
        return {name: np.concatenate([rows[name], extra[name]]) for name in rows}

    def get_rows(self, names: Collection[str]) -> Rows:
        return {name: self._rows[name] for name in names}

    def compute_rows(self, u: np.ndarray) -> Rows:
        fixed = {name: np.broadcast_to(each, (len(u), *np.shape(each))) for name, each in self.parameters.items()}
        return self._to_physical(u) | fixed

    @property
    def count(self) -> int:
        return len(self.u) + _MAX_DISCRETE_ROWS * bool(self._discrete_values)

    def is_discrete(self, name: str) -> bool:
        return name in self._discrete_values

    def get_scale(self, name: str) -> np.ndarray:
        """Return the size of a typical change of each element: its scatter, or else its magnitude, or else 1."""
        values = np.nan_to_num(self._rows[name][: len(self.u) : 5], posinf=0, neginf=0)  # the rows with unit scatter
        candidates = np.ptp(values, axis=0) / 4, abs(values).max(axis=0), 1.0
        return np.asarray(functools.reduce(lambda first, second: np.where(first > 0, first, second), candidates))

    def list_typical_points(self, names: Collection[str], count: int = 8) -> list[dict[str, np.ndarray]]:
        """Return points with unit scatter and finite values, starting with row 0."""
        points = (get_point(self.get_rows(names), index) for index in (0, 2, *range(5, len(self.u), 5)[: count - 2]))
        return [point for point in points if all(np.isfinite(each).all() for each in point.values())]


@functools.lru_cache(maxsize=8)
def _draw_points(dimension: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    count = int(np.clip(_MAX_NUMBERS // dimension, _MIN_POINTS, _MAX_POINTS))
    u = generator.standard_normal((count, dimension)) * np.resize([1, 3, 1, 5, 2], count)[:, None]
    u[4::8] += generator.uniform(-_MAX_DISTANCE, _MAX_DISTANCE, (len(u[4::8]), 1))  # a whole vector at once
    u[2] = 0
    return np.clip(u, -_MAX_DISTANCE, _MAX_DISTANCE)


def get_point(rows: Rows, index: int) -> dict[str, np.ndarray]:
    return {name: each[index] for name, each in rows.items()}
