"""The likeliest point of failure given the observations, and the variables' importances there."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrel.design_point import local_search
from jaxrel.design_point.form.method import run_budgeted_form
from jaxrel.design_point.reporting import build_design_point
from jaxrel.results.design_point import DesignPoint, DesignPointResult
from jaxrel.sampling.host_problem import build_host_problem
from jaxrel.sampling.posterior.charts import Chart
from jaxrel.sampling.posterior.event import estimate_unit
from jaxrel.sampling.posterior.likeliest_points import move_to_posterior
from jaxrel.sampling.posterior.proposals import PosteriorProposals


class _Settings(NamedTuple):
    calls: tuple[int, int] = (100, 2500)  # the fewest and the most for FORM: more settle on a harder corner
    unit_samples: int = 64  # that give g and the survived margins comparable units


_SETTINGS = _Settings()


def find_posterior_design_point(fitted: PosteriorProposals, chart: int, cell_share: float) -> DesignPoint | None:
    """In `chart`, whose cell holds `cell_share` of the posterior. None if no search arrives.

    Its beta, alpha and importance are in coordinates in which the posterior of the measurements is standard normal.
    """
    atlas, problem, evaluator = fitted.atlas, fitted.sim.problem.prior, fitted.sim.evaluator
    frame, normal, side = atlas.get_frame(chart), None, 1.0

    def is_survivor(v: np.ndarray) -> bool:
        return bool(len(v) and (fitted.likelihood.read(atlas.map_points(frame, v)).margins > 0).all())

    def linearise(v: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return atlas.differentiate(frame, functools.partial(local_search.evaluate_with_gradients, evaluator), v)

    if not is_survivor(v := fitted.design_points.get(chart, np.empty((0, problem.dimension)))[:1]):
        if (found := _search_survivors(fitted, frame)) is None:
            return None
        v, normal, side = found.u[None], -found.alpha["v"], math.copysign(1, found.beta)
    standardised = v
    if (
        len(axes := atlas.get_measured_axes(chart))
        and fitted.sim.remaining_calls > _SETTINGS.calls[0] * evaluator.calls_per_gradient
    ):
        moved = move_to_posterior(v, axes, linearise, functools.partial(atlas.weigh_frame, chart))
        if moved.has_converged[0] and is_survivor(moved.points):
            v, log_weights = moved.points, atlas.weigh_frame(chart, np.vstack([moved.points, 0 * v]))
            distance = math.sqrt(max((v**2).sum() + 2 * (log_weights[1] - log_weights[0]), 0))
            standardised, normal = side * distance * moved.alphas, -moved.alphas[0]
    u, cell = atlas.map_points(frame, v)[0], atlas.cells[frame.cell_index]
    if cell.slabs and cell_share < 0.5:  # reaching an unlikely cell is a part of the distance
        indices = cell.slab_indices[~cell.slabs.holds_origin[cell.slab_indices]]
        indices = indices if len(indices) else cell.slab_indices
        direction = np.where(cell.slabs.lows[indices] > 0, 1, -1) @ cell.slabs.normals[indices] / len(indices) ** 0.5
        standardised, side = standardised * (side > 0) - ndtri(cell_share) * direction, 1.0
    point, in_v = (
        build_design_point(problem, u, side, normal),
        build_design_point(problem, standardised[0], side, normal),
    )
    return dataclasses.replace(point, beta=in_v.beta, alpha=in_v.alpha, importance=in_v.importance)


def _search_survivors(fitted: PosteriorProposals, frame: Chart) -> DesignPointResult | None:
    """FORM in the frame's v, on the intersection of failure with what was survived."""
    sim, atlas, likelihood = fitted.sim, fitted.atlas, fitted.likelihood
    calls, evaluator = min(sim.remaining_calls - _SETTINGS.unit_samples, _SETTINGS.calls[1]), sim.evaluator
    if calls < _SETTINGS.calls[0] or not evaluator.has_spare_calls:
        return None

    def read_margins(u: np.ndarray, g: np.ndarray) -> np.ndarray:
        return np.column_stack([g, -likelihood.read(u).margins])

    u = atlas.map_points(frame, sim.create_generator().standard_normal((_SETTINGS.unit_samples, sim.problem.dimension)))
    units = np.array([estimate_unit(each) for each in read_margins(u, evaluator.evaluate(u)).T])

    def compute_values(v: np.ndarray) -> np.ndarray:
        return (read_margins(u := atlas.map_points(frame, v), evaluator.evaluate(u)) / units).max(axis=1)

    def linearise(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g, slopes = local_search.evaluate_with_gradients(evaluator, u)
        margins = read_margins(u, g) / units
        others = -likelihood.slopes(u, of_margins=True) if likelihood.margins else np.empty((len(u), 0, u.shape[1]))
        rows = np.concatenate([slopes[:, None], others], axis=1) / units[:, None]
        return margins.max(axis=1), rows[np.arange(len(u)), margins.argmax(axis=1)]

    model = sim.problem.model
    problem = build_host_problem(
        model, model.dimension, compute_values, lambda v: atlas.differentiate(frame, linearise, v)
    )
    found = run_budgeted_form(problem, calls // evaluator.calls_per_gradient + 4, sim.seed)
    return found if found.converged else None
