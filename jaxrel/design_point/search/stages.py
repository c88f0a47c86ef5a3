"""The stages of a `Penalty`: runs at a rising weight, each of which continues from the one before."""

import functools

import numpy as np

from jaxrel.design_point import local_search
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.design_point.search.penalty import Penalty
from jaxrel.design_point.search.population import OptimizerBatch, Outcome
from jaxrel.design_point.search.resumable import Resumable
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.kernels.threefry import derive_row_keys
from jaxrel.optimizers import Optimizer

_MAX_LINEAR_BETA = 10.0  # |g| / scale at the origin; it bounds the scale from below where g is flat there


def wrap_optimizer(optimizer: Optimizer, penalty: Penalty | None) -> Optimizer:
    """Return the optimiser that `run_stages` needs for `penalty`."""
    return Resumable(optimizer=optimizer) if penalty and penalty.stages > 1 and not penalty.restart else optimizer


def compute_scale(evaluator: Evaluator, penalty: Penalty, at_origin: float) -> float:
    """Return the divisor of g: `penalty.scale`, or else the norm of the gradient at the origin."""
    if penalty.scale is not None:
        return penalty.scale
    gradient = local_search.evaluate_with_gradients(evaluator, np.zeros((1, evaluator.model.dimension)))[1][0]
    candidates = np.array([np.hypot.reduce(gradient, initial=0), abs(at_origin) / _MAX_LINEAR_BETA])
    return float(candidates.max(initial=0, where=np.isfinite(candidates))) or 1.0


def run_stages(
    batch: OptimizerBatch, evaluator: Evaluator, penalty: Penalty, at_origin: float, runs: int, seed: int
) -> Outcome:
    """Repeat each run until its best point is within `penalty.tolerance` of g = 0. Its history joins the stages."""
    keys, scale = functools.partial(derive_row_keys, seed, runs), compute_scale(evaluator, penalty, at_origin)
    latest = batch.run(penalty.build_stage(0, scale), keys(stream=1).T)
    active = np.arange(runs)
    stages = [(active, latest)]
    for stage in range(1, penalty.stages):
        gaps = _compute_gaps(evaluator, latest.u)
        (unmet,) = np.nonzero(~(gaps <= max(penalty.tolerance, evaluator.resolution)))  # type: ignore[type-var]
        if not len(unmet):
            break
        active, population = active[unmet], None
        if not penalty.restart:  # the best point replaces the first member
            population = np.concatenate([latest.u[unmet, :, None], latest.population[unmet, :, 1:]], axis=2)
        latest = batch.run(penalty.build_stage(stage, scale), keys(stream=1 + stage).T[active], population)
        stages.append((active, latest))
    return _join_stages(stages)


def _join_stages(stages: list[tuple[np.ndarray, Outcome]]) -> Outcome:
    """Join the outcomes of stages, each given with the indices of its runs. A history holds no skipped round."""
    first = stages[0][1]
    u, g, round_counts = first.u.copy(), first.g.copy(), np.zeros_like(first.round_counts)
    segments: list[tuple[int, int, np.ndarray]] = []
    for active, outcome in stages:
        segments += zip(active, round_counts[active], outcome.distances, strict=True)
        u[active], g[active] = outcome.u, outcome.g
        round_counts[active] += outcome.round_counts
    history = np.empty((len(u), max(round_counts.max(), 1)))
    for run, start, distances in segments:
        remainder = history[run, start:]
        remainder[: len(distances)], remainder[len(distances) :] = distances[: len(remainder)], distances[-1]
    return Outcome(u, g, history, round_counts)


def _compute_gaps(evaluator: Evaluator, u: np.ndarray) -> np.ndarray:
    """Return the first-order distance from each row of `u` to g = 0; NaN without a point or a gradient."""
    gaps, exists = np.full(len(u), np.nan), np.isfinite(u).all(axis=1)
    if exists.any():
        gaps[exists] = normalise_gradients(*local_search.evaluate_with_gradients(evaluator, u[exists]))[1]
    return abs(gaps)
