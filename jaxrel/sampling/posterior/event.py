"""A chart's part of the posterior as an ordinary failure region, after Straub (2011).

With one more standard normal variable p, the event Phi(p) <= w(v) / c has the probability E[w] / c, and v is
distributed in it as the weights w say, if none passes the cap c. So the searches, audits and samplers for a rare event
serve as they are. A weight above the cap only misguides them: each point of the event counts with max(w, c).
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy.special import ndtri_exp

from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.problem import Problem
from jaxrel.sampling.host_problem import build_host_problem
from jaxrel.sampling.mixture import Component
from jaxrel.sampling.posterior.atlas import Atlas
from jaxrel.sampling.posterior.chart_sampler import WeightedPoints
from jaxrel.sampling.posterior.charts import Chart
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation

_MIN_LOG_CAP = 3.0  # of the chart's mass over it, for a pilot that met no weight: lower adds levels
_DIFFERENCE_STEP = 1e-5  # in v: about where rounding and truncation balance


class Event:
    """A chart's part of the posterior as a problem in (v, p); with a `g_unit`, only the part that fails."""

    def __init__(
        self, atlas: Atlas, chart_index: int, pilot: WeightedPoints, evaluator: Evaluator, g_unit: float | None
    ) -> None:
        self._atlas, self._chart_index, self.evaluator, self._g_unit = atlas, chart_index, evaluator, g_unit
        self._margin_units = np.array([estimate_unit(each) for each in pilot.readings.margins.T])
        # In the prior's own chart the peak of L is a sure cap. A pilot may have missed it by far.
        seen, peak = (pilot.log_weights - pilot.readings.misfit).max(), atlas.get_log_peak(chart_index)
        if peak is not None and np.isfinite(seen) and np.all(pilot.readings.misfit == pilot.readings.misfit[0]):
            peak = seen  # L is constant in this cell
        self.log_cap = max(seen, atlas.charts[chart_index].log_mass - _MIN_LOG_CAP) if peak is None else peak

    def build_problem(self, is_for_form: bool = False) -> Problem:
        """Unless `is_for_form`, its gradients are those of g alone: they tell g's modes apart, and meet no corner."""
        model, gradients = self.evaluator.model, self._differentiate_event if is_for_form else self._differentiate_g
        has_gradients = self.evaluator.has_spare_calls or not is_for_form
        return build_host_problem(
            model, model.dimension + 1, self._evaluate_event, gradients if has_gradients else None
        )

    def lift_points(self, v: np.ndarray) -> np.ndarray:
        """Return the points with the likeliest p that accepts them. The cap is raised to their weights."""
        _, log_weights, readings = self._atlas.map_and_weigh(self._chart_index, v)
        self.log_cap = (log_weights - readings.misfit).max(initial=self.log_cap)
        p = np.minimum(ndtri_exp(log_weights - readings.misfit - self.log_cap), 0)
        return np.column_stack([v, p])[np.isfinite(p)]

    def map_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For points of the event, return u, and the logarithms of the factors that turn its probability into mass."""
        u, log_weights, readings = self._atlas.map_and_weigh(self._chart_index, points[:, :-1])
        return u, np.fmax(log_weights - readings.misfit, self.log_cap)

    def is_survivor(self, points: np.ndarray) -> np.ndarray:
        """Return which points meet every `Survived` margin."""
        return (self._atlas.map_and_weigh(self._chart_index, points[:, :-1])[2].margins > 0).all(axis=1)

    def _compute_margins(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u, and the largest margin of the observations, which accept a point where it is not positive."""
        u, log_weights, readings = self._atlas.map_and_weigh(self._chart_index, points[:, :-1])
        lost = np.nan_to_num(np.nextafter(-readings.margins / self._margin_units, np.inf), nan=1e300)
        max_p = ndtri_exp(np.clip(log_weights - readings.misfit - self.log_cap, -1e300, 0))
        return u, np.max([points[:, -1] - max_p, *lost.T], axis=0)

    def _evaluate_event(self, points: np.ndarray) -> np.ndarray:
        u, margins = self._compute_margins(points)
        if not self._g_unit:
            return margins
        g = self.evaluator.evaluate_uncached(u) / self._g_unit
        return np.where(np.isnan(g) & (margins > 0), margins, np.maximum(g, margins))

    def _differentiate_g(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (self._g_unit and self.evaluator.has_spare_calls):
            return np.full(len(points), np.nan), np.zeros(points.shape)
        chart = self._atlas.charts[self._chart_index]
        g, slopes = self._atlas.differentiate(chart, self.evaluator.evaluate_with_gradients, points[:, :-1])
        return g / self._g_unit, np.pad(np.nan_to_num(slopes), ((0, 0), (0, 1))) / self._g_unit

    def _differentiate_event(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (g, slopes), margins = self._differentiate_g(points), self._compute_margins(points)[1]
        steps = _DIFFERENCE_STEP * np.eye(points.shape[1])
        for row in np.flatnonzero(margins > g):
            ahead, behind = (self._compute_margins(points[row] + each)[1] for each in (steps, -steps))
            with np.errstate(invalid="ignore"):
                slopes[row] = np.nan_to_num((ahead - behind) / (2 * _DIFFERENCE_STEP), posinf=0, neginf=0)
        return np.maximum(g, margins), slopes


class EventSampler(Sampler):
    """Turns the batches of `inner`, which samples an event, into the chart's part of the numerator."""

    def __init__(self, sim: Simulation, event: Event, inner: Sampler) -> None:
        super().__init__(sim)
        self.event, self.inner, self.first_round, self.batch_size = event, inner, inner.first_round, inner.batch_size

    @property
    def calls_per_sample(self) -> int:  # type: ignore[override]
        return self.inner.calls_per_sample

    def bind_simulation(self, sim: Simulation) -> Self:
        event = copy.copy(self.event)
        event.evaluator = sim.evaluator
        own = sim.derive_simulation(event.build_problem(), sim.remaining_calls)
        return type(self)(sim, event, self.inner.bind_simulation(own))

    def map_batches[T](self, function: Callable[[Batch], T], start: int, stop: int) -> list[T]:
        def map_batch(batch: Batch) -> T:
            u, log_factors = self.event.map_points(batch.u)
            log_unit = log_factors.max(initial=self.event.log_cap)
            weights = batch.weights * np.exp(log_factors - log_unit)
            return function(batch._replace(u=u, weights=weights, log_unit=batch.log_unit + log_unit))

        return self.inner.map_batches(map_batch, start, stop)


def build_chart_problem(evaluator: Evaluator, atlas: Atlas, chart: Chart) -> Problem:
    """Return the evaluator's g in the chart's v."""

    def evaluate_points(v: np.ndarray) -> np.ndarray:
        return evaluator.evaluate(atlas.map_points(chart, v))

    gradients = functools.partial(atlas.differentiate, chart, evaluator.evaluate_with_gradients)
    has_gradients = evaluator.has_spare_calls
    return build_host_problem(evaluator.model, len(chart.mean), evaluate_points, gradients if has_gradients else None)


def estimate_unit(values: np.ndarray) -> float:
    """Return a scale for a margin, so that margins of different kinds can be compared."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 1.0
    return float(np.ptp(np.quantile(finite, [0.16, 0.84])) / 2 or abs(finite).max() or 1.0)


def drop_last_coordinate(part: Component) -> Component:
    """Return the marginal distribution of a Gaussian's other coordinates."""
    basis, triangle = np.linalg.qr(part.axes[:, :-1].T)
    extra, rotation = np.linalg.eigh((triangle * (part.scales**2 - part.rest**2)) @ triangle.T)
    scales = np.sqrt(np.maximum(extra + part.rest**2, math.ulp(1.0)))
    return Component(part.share, part.mean[:-1], (basis @ rotation).T, scales, part.rest)
