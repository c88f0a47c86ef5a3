"""The charts of all the cells of a posterior, as one list."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.model.likelihood import Likelihood, Readings
from jaxrel.sampling.posterior.cells import Cell, CellLikelihood
from jaxrel.sampling.posterior.charts import CellAtlas, Chart


class Atlas:
    """Each chart's `log_mass` includes the probability of its cell.

    Attributes:
        uncovered_share: Of the posterior, in modes that got no chart; about 1 if a search kept finding new modes.
        cell_shares: Of the posterior of the measurements, roughly, over the largest.
        guides: For each chart, None or a straight one in its v that fits the posterior better where failure lies.
        log_volume: By which the measurements shrink the prior, at the likeliest mode.
    """

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator, cells: list[Cell] | None = None) -> None:
        self.likelihood, self.cells = likelihood, cells or [Cell()]
        self._parts = [CellAtlas(CellLikelihood(likelihood, cell), rng) for cell in self.cells]
        self._indices = [(cell, index) for cell, part in enumerate(self._parts) for index in range(len(part.charts))]
        self.charts = [self._adopt_chart(cell, self._parts[cell].charts[index]) for cell, index in self._indices]
        self.guides = [self._parts[cell].guide for cell, _ in self._indices]
        pairs = zip(self._parts, self.cells, strict=True)
        log_masses = [part.likeliest.log_mass + cell.log_probability for part, cell in pairs]
        self.log_volume = self._parts[int(np.argmax(log_masses))].log_volume
        self.cell_shares = shares = np.exp(np.array(log_masses) - max(log_masses))
        self.uncovered_share = min(float(shares @ [part.uncovered_share for part in self._parts]), 1.0)

    def _adopt_chart(self, cell_index: int, chart: Chart) -> Chart:
        return chart._replace(cell_index=cell_index, log_mass=chart.log_mass + self.cells[cell_index].log_probability)

    @property
    def calls_per_sample(self) -> int:
        return max(part.calls_per_sample for part in self._parts)

    def get_frame(self, index: int) -> Chart:
        """The chart with its guide. Design points and planes are sought in this."""
        return self.charts[index]._replace(guide=self.guides[index])

    def get_measured_axes(self, index: int) -> np.ndarray:
        return (self.guides[index] or self.charts[index]).axes

    def weigh_frame(self, index: int, v: np.ndarray, with_margins: bool = False) -> np.ndarray:
        """The logarithm of the chart's part of the posterior over phi(v), up to a constant, at rows v of its frame.

        What was survived counts only `with_margins`.
        """
        own = guide.map_linearly(v) if (guide := self.guides[index]) else v
        _, log_weights, readings = self.map_and_weigh(index, own)
        log_fit = readings.log_fit if with_margins else -readings.misfit
        return log_weights + log_fit + (((v**2).sum(axis=1) - (own**2).sum(axis=1)) / 2 if guide else 0)

    def refine_guide(self, index: int, mean: np.ndarray, scales: np.ndarray) -> None:
        """Make standard the normal distribution that has this mean in the frame, and these scales along its axes."""
        if guide := self.guides[index]:
            mean, scales = guide.map_linearly(mean), guide.scales * scales
        self.guides[index] = Chart(mean, self.get_measured_axes(index), scales, 0.0, mean)

    def get_log_peak(self, index: int) -> float | None:
        """A sure bound on the chart's log weights with L over its peak, if the chart is its cell's prior."""
        cell_index = self.charts[index].cell_index
        is_prior = not any(len(each.axes) for each in self._parts[cell_index].charts)
        return self.cells[cell_index].log_probability if is_prior else None

    def map_and_weigh(self, index: int, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, Readings]:
        """The points u of a chart's rows v, their log weights, and their readings.

        For a standard normal v, the mean of weight times f(u), summed over the charts, is the prior's mean of f.
        """
        cell_index, own = self._indices[index]
        points, log_weights = self._parts[cell_index].map_and_weigh(own, v)
        u = self.cells[cell_index].to_standard(points)
        return u, log_weights + self.cells[cell_index].log_probability, self.likelihood.read(u)

    def map_points(self, chart: Chart, v: np.ndarray) -> np.ndarray:
        v = chart.guide.map_linearly(v) if chart.guide else v
        return self.cells[chart.cell_index].to_standard(self._parts[chart.cell_index].map_points(chart, v))

    def differentiate(self, chart: Chart, function: Callable[[np.ndarray], Any], v: np.ndarray) -> tuple[Any, Any]:
        """`function` gives values and gradients at rows u. This gives them at rows v, with the gradients in v."""
        cell = self.cells[chart.cell_index]

        def evaluate_in_cell(points: np.ndarray) -> tuple[Any, Any]:
            values, gradients = function(cell.to_standard(points))
            return values, cell.pull_back(points, gradients)

        part, guide = self._parts[chart.cell_index], chart.guide
        values, gradients = part.differentiate(chart, evaluate_in_cell, guide.map_linearly(v) if guide else v)
        return values, guide.scale_axes(gradients) if guide else gradients
