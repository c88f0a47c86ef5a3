"""Proposals for modes that fail in every direction of a few variables, as a limit on a sum of squares does.

Such a mode has no single design point, and in many dimensions failed points are too few to show its subspace.
The gradients show it exactly: they are 0 in the coordinates that the governing mode does not take.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxrel.sampling.mixture import Component, Proposal, balance_shares, compute_density_ratios, scale_shares
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.search.refinement import FittedProposal
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    min_points: int = 6  # design points, of which a shell has one for each search: fewer look for shells more often
    max_variance: float = 100.0  # of one sample: more keeps to shells where they fit worse
    gradients: int = 256  # at design points, and as many at random ones: more find a mode that seldom governs
    max_shells: int = 64  # more serve more modes, and slow every weight
    min_size: int = 3  # coordinates of a shell: with fewer, a handful of shifted Gaussians cover it
    max_size: int = 256  # more serve larger shells, and slow every weight
    rays: int = 8  # in each subspace, which must all fail
    distances: tuple[float, float, int] = (0.0, 12.0, 49)  # on each ray, beyond the typical radius
    trial_samples: int = 8192  # more judge the shares and the variance better, and cost calls
    negligible: float = 1e-4  # the share of pf below which a component is dropped


_SETTINGS = _Settings()


def fit_shell_proposal(sim: Simulation, centered: Proposal) -> FittedProposal:
    """Replace those of the unit Gaussians `centered` that lie on a shell by one wide Gaussian in its coordinates.

    The result's pf is 0 if there is no shell, or if they fit badly.
    """
    has_gradients = sim.evaluator.has_spare_calls and sim.evaluator.derivative == "autodiff"
    if len(centered) < _SETTINGS.min_points or not has_gradients or sim.remaining_calls < 16 * _SETTINGS.trial_samples:
        return FittedProposal()
    if not (shells := _find_shells(sim, means := np.array([part.mean for part in centered]))):
        return FittedProposal()
    inside = np.max([np.linalg.norm(means @ part.axes.T, axis=1) for part in shells], axis=0)
    others = list(itertools.compress(centered, inside < 0.999 * np.linalg.norm(means, axis=1)))
    proposal = balance_shares(scale_shares(shells) + scale_shares(others))
    size = sim.limit_point_count(_SETTINGS.trial_samples)
    points, g, weights = MixtureSampler(sim, proposal).draw_all_points(size)
    masses = compute_density_ratios(proposal, points[g <= 0]) @ weights[g <= 0] ** 2
    pairs = zip(proposal, masses, strict=True)
    kept = [part._replace(share=mass) for part, mass in pairs if mass > _SETTINGS.negligible * masses.sum()]
    if not kept:
        return FittedProposal()
    _, g, weights = MixtureSampler(sim, proposal := balance_shares(kept)).draw_all_points(size)
    trial = Moments.from_terms(size, weights[g <= 0])
    is_good = trial.is_reliable and size * trial.cov**2 < _SETTINGS.max_variance
    return FittedProposal(proposal, min(trial.mean, 1.0), size * trial.cov**2) if is_good else FittedProposal()


def _find_shells(sim: Simulation, design_points: np.ndarray) -> list[Component]:
    rng, dimension = np.random.default_rng([sim.seed, 4]), sim.problem.dimension
    points = np.vstack(
        [*rng.permutation(design_points)[: _SETTINGS.gradients], rng.normal(size=(_SETTINGS.gradients, dimension))]
    )
    is_taken = abs(sim.evaluator.evaluate_with_gradients(points)[1]) > 0
    supports, counts = np.unique(is_taken, axis=0, return_counts=True)
    shells = []
    for support in supports[np.argsort(-counts, kind="stable")[: _SETTINGS.max_shells]]:
        if not _SETTINGS.min_size <= (size := int(support.sum())) <= min(dimension - 1, _SETTINGS.max_size):
            continue
        axes = (np.flatnonzero(support)[:, None] == np.arange(dimension)).astype(float)
        directions = rng.normal(size=(_SETTINGS.rays // 2, size))
        directions = np.vstack([directions, -directions]) / np.tile(np.linalg.norm(directions, axis=1), 2)[:, None]
        radii = size**0.5 + np.linspace(*_SETTINGS.distances)
        if (sim.evaluator.evaluate(radii[-1] * directions @ axes) > 0).any():
            continue
        g = sim.evaluator.evaluate((radii[:, None, None] * directions).reshape(-1, size) @ axes)
        radius = np.median(radii[(~(g > 0)).reshape(len(radii), -1).argmax(axis=0)])
        shells.append(Component(1.0, np.zeros(dimension), axes, np.full(size, radius / size**0.5), 1.0))
    return shells
