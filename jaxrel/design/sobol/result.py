"""What `sobol` returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.results.base import Result, record
from jaxrel.results.display import Table


class Indices(NamedTuple):
    """`values` has shape (3, 2, groups): estimates, lower and upper limits; of first-order and of total indices."""

    values: np.ndarray
    samples: int
    warnings: Sequence[str] = ()  # why even the intervals are unreliable

    @property
    def half_width(self) -> float:
        return float(np.max(self.values[2] - self.values[1]) / 2)


@record
class Sobol(Result):
    """Sobol' indices. `pf` and `beta` are those of `analyze` for the indices of failure, and NaN for those of g.

    Attributes:
        of: "g" or "failure".
        first: By name, the share of the variance that would go, on average, if the input were known.
        total: By name, the share that would be left, on average, if all the other inputs were known.
        first_ci, total_ci: Their 95 % intervals, (low, high) by name.
        groups: The variables behind each name. Those that depend on each other share one, such as "R+S".
        samples: How many samples the indices rest on. Each takes a call of g, and one or two more for each name.
    """

    of: str
    first: dict[str, float]
    total: dict[str, float]
    first_ci: dict[str, tuple[float, float]]
    total_ci: dict[str, tuple[float, float]]
    groups: dict[str, tuple[str, ...]]
    samples: int

    def facts(self) -> list[tuple[str, str]]:
        facts = [("indices of", self.of), *(super().facts() if self.of == "failure" else ())]
        return [*facts, ("sum of first-order", f"{sum(self.first.values()):.3f}"), ("samples", f"{self.samples:,}")]

    def tables(self) -> list[Table]:
        """The inputs, with the largest total index first."""

        def format_cells(value: float, interval: tuple[float, float]) -> tuple[str, str]:
            style = ".1e" if 0 < interval[1] < 1e-3 else ".4f"  # a rare failure has tiny first-order indices
            return f"{value:{style}}", f"{interval[0]:{style}} to {interval[1]:{style}}"

        rows = [
            (
                name,
                *format_cells(self.first[name], self.first_ci[name]),
                *format_cells(self.total[name], self.total_ci[name]),
            )
            for name in sorted(self.total, key=lambda name: -self.total[name])
        ]
        return [[("variable", "first", "95 % interval", "total", "95 % interval"), *rows]]
