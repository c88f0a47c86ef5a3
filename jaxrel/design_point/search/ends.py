"""The end points of a search's runs: moving them onto g = 0, judging them, and polishing them."""

from typing import NamedTuple

import numpy as np

from jaxrel.design_point import local_search
from jaxrel.design_point.form import corner
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.engine.evaluation import Evaluator

TOLERANCE = 1e-3  # in beta: on the gap to g = 0, and on what a step along the surface would still gain
_ROOT_STEPS = 100  # every third bisects, so these close any bracket
_PROBE_MULTIPLES = (2, 16, 128)  # of the tolerance: a ray that meets g = 0 at a shallow angle crosses it farther out


class Ends(NamedTuple):
    """Where each run ended. `gain` estimates how much nearer a design point lies; NaN without a gradient."""

    u: np.ndarray
    on_surface: np.ndarray
    gain: np.ndarray


def move_onto_surface(evaluator: Evaluator, u: np.ndarray, g: np.ndarray, at_origin: float) -> np.ndarray:
    """Draw each point, which lies beyond g = 0, back along its ray to the crossing. It uses values only."""
    inner, outer = np.isnan(g).astype(float), np.ones(len(g))
    at_inner, at_outer = outer.copy(), g / at_origin
    for step in range(_ROOT_STEPS):
        (open_,) = np.nonzero(outer - inner > 1e-9)
        if not len(open_):
            break
        with np.errstate(all="ignore"):
            share = np.nan_to_num((at_outer / (at_outer - at_inner))[open_], nan=0.5)
        # Overshooting the secant's root, seen from the nearer end, moves the farther end; every third step bisects.
        width = (outer - inner)[open_]
        offset = np.minimum(1.01 * np.minimum(share, 1 - share) * width + 5e-10, 0.99 * width)
        back = width / 2 if step % 3 == 2 else np.where(share < 0.5, offset, width - offset)
        value = evaluator.evaluate((outer[open_] - back)[:, None] * u[open_]) / at_origin
        crossed, trial = value <= 0, outer[open_] - back
        outer[open_[crossed]], at_outer[open_[crossed]] = trial[crossed], value[crossed]
        inner[open_[~crossed]], at_inner[open_[~crossed]] = trial[~crossed], value[~crossed]
    return outer[:, None] * u


def check_ends(evaluator: Evaluator, u: np.ndarray, side: float, proven: bool) -> Ends:
    """`proven` says that g changes sign at each point, which holds at a jump too."""
    exists = np.isfinite(u).all(axis=1)
    gap, gain = np.full((2, len(u)), np.nan)
    if exists.any():
        normal, gap[exists], _ = normalise_gradients(*local_search.evaluate_with_gradients(evaluator, u[exists]))
        gain[exists] = np.linalg.norm(u[exists], axis=1) + side * (u[exists] * normal).sum(axis=1)
    on_surface = abs(gap) <= max(TOLERANCE, evaluator.resolution)
    return Ends(u, exists if proven else on_surface, np.where(on_surface, gain, np.nan))


def snap_to_surface(evaluator: Evaluator, ends: Ends, g: np.ndarray, at_origin: float) -> Ends:
    """Move the ends that are within the tolerance of g = 0 along their rays onto it. It uses values only.

    A penalty leaves an end short of the surface, where its distance can be less than the design point's. An end whose
    ray does not cross g = 0 nearby is not on the surface.
    """
    u, g = ends.u.copy(), g.copy()
    for multiple in _PROBE_MULTIPLES:
        (short,) = np.nonzero(ends.on_surface & ~(g / at_origin <= 0))
        if not len(short):
            break
        lengths = np.maximum(np.linalg.norm(ends.u[short], axis=1, keepdims=True), 1e-300)
        u[short] = ends.u[short] * (1 + multiple * max(TOLERANCE, evaluator.resolution) / lengths)
        g[short] = evaluator.evaluate(u[short])
    crossed = ends.on_surface & (g / at_origin <= 0)
    u[~crossed], u[crossed] = ends.u[~crossed], move_onto_surface(evaluator, u[crossed], g[crossed], at_origin)
    return Ends(u, crossed, np.where(crossed, ends.gain, np.nan))


def polish_ends(evaluator: Evaluator, ends: Ends, side: float, rng: np.random.Generator) -> Ends:
    (runs,) = np.nonzero(np.isfinite(ends.u).all(axis=1))
    if not len(runs):
        return ends
    u, _, _, arrived = local_search.run_descent(evaluator, ends.u[runs], side)
    arrived &= local_search.crosses_zero(evaluator, u, side)
    # Polishing must not trade a proven crossing for a farther point.
    slack = max(TOLERANCE, evaluator.resolution)
    limit = np.where(ends.on_surface[runs], np.linalg.norm(ends.u[runs], axis=1) + slack, np.inf)
    for index in np.flatnonzero(~arrived | (np.linalg.norm(u, axis=1) > limit)):
        settled = corner.search_corner(evaluator, ends.u[runs[index]], side, local_search.MAX_STEPS, rng)
        if settled and (settled[1] or local_search.crosses_zero(evaluator, settled[0][None], side)[0]):
            u[index], arrived[index] = settled[0], True
    arrived &= np.linalg.norm(u, axis=1) <= limit
    polished = Ends(ends.u.copy(), ends.on_surface.copy(), np.maximum(ends.gain, 2 * TOLERANCE))
    polished.u[runs[arrived]], polished.on_surface[runs[arrived]], polished.gain[runs[arrived]] = u[arrived], True, 0
    return polished
