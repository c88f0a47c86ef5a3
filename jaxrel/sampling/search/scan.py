"""A search for failure regions that sees only the sign of g: wide Gaussians, and then Markov chains."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form.rays import can_search_far
from jaxrel.sampling.chains import Chains
from jaxrel.sampling.mixture import Component, Proposal, build_wide_component
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    scales: tuple[float, ...] = (2.0, 3.5, 6.0)  # the widest meets a far corner; each added one thins the rest
    behind: float = 0.8  # of a component's distance: it is credited with all beyond; higher rechecks known regions
    still_falling: float = 0.95  # of |u|^2, kept by a walk: higher follows a slower drift, but also noise
    settled: float = 1.5  # variances that chains must have moved: nearer 2 forgets the start, but takes longer
    min_drift: float = 0.1  # added to that: more keeps a tight cluster walking for longer


_SETTINGS = _Settings()


def scan_for_failures(
    sim: Simulation, pf: float, sample_count: int, extra: Sequence[Component] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Return failed points and their g, the nearest first: a narrow region is rare among broad ones' far points."""
    model, origin = sim.problem.model, np.zeros(sim.problem.dimension)
    # Absurd values could crash a solver, or keep an iteration in an uncompiled g from ending.
    scales = _SETTINGS.scales * (model.limit_state.budget.has_spare_calls and can_search_far(model))
    scan = [build_wide_component(1.0, math.sqrt(-2 * math.log(pf)), len(origin))]
    scan += [*(Component.isotropic(1.0, origin, scale) for scale in scales), *extra]
    points, g, _ = MixtureSampler(sim, scan).draw_all_points(sample_count)
    order = np.argsort(np.linalg.norm(points[g <= 0], axis=1))
    return points[g <= 0][order], g[g <= 0][order]


def is_behind(proposal: Proposal, points: np.ndarray) -> np.ndarray:
    """Return which points lie behind a component, as seen from the origin."""
    means = np.reshape([part.mean for part in proposal], (-1, points.shape[1]))
    return (points @ means.T > _SETTINGS.behind * (means**2).sum(axis=1)).any(axis=1)


def settle_points(
    sim: Simulation,
    points: np.ndarray,
    g: np.ndarray,
    chain_count: int,
    max_walks: int,
    is_new: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Let chains from these failed points drift, inside the failure region, to where it is most likely.

    A chain ends, and is left out, when it reaches a point that is not `is_new`: it has led to a known region.
    """
    chosen = np.resize(sim.create_generator().permutation(len(points)), chain_count)
    chains, points, g = Chains(sim, sim.allocate_stream()), points[chosen], g[chosen]
    start = points
    for _ in range(max_walks):
        before, (points, g) = points, chains.move_points(points, g, 0.0)
        if is_new:
            kept = is_new(points)
            start, before, points, g = start[kept], before[kept], points[kept], g[kept]
        if not len(points):
            break
        # Two independent points differ by up to 2 in mean square along each direction.
        min_distance = _SETTINGS.settled * min(points.var(axis=0).mean(), 1) + _SETTINGS.min_drift
        if np.mean(points**2) < _SETTINGS.still_falling * np.mean(before**2):
            start = points
        elif np.mean((points - start) ** 2) > min_distance:
            break
    return points
