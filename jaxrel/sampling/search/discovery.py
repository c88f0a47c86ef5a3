"""Finding the failure regions that a proposal lacks, and extending it to them."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point import local_search
from jaxrel.design_point.reporting import select_distinct
from jaxrel.sampling import mixture
from jaxrel.sampling.chains import CHAIN_LENGTH, MAX_CHAINS, MIN_CHAINS
from jaxrel.sampling.mixture import Component, Proposal, balance_shares, scale_shares
from jaxrel.sampling.mixture_fitting import fit_clusters
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.search.refinement import FittedProposal, refine_proposal
from jaxrel.sampling.search.scan import is_behind, scan_for_failures, settle_points
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    scan_samples: int = 8192  # more find smaller regions, and cost every run calls
    trial_samples: int = 4096  # more judge a new region's probability better, and cost calls
    scan_rounds: int = 3  # more follow up farther points of the scan, and cost calls
    hint_distance: float = 1.2  # a hint is the tip of a cone: farther out the cone is wider, but may have bent away
    hint_scale: float = 0.05  # the scatter there: more allows for a rough hint, less stays in a narrow cone
    max_hints: int = 100  # more leave each of them fewer samples
    negligible: float = 1e-2  # of the target c.o.v., as a share of pf: lower keeps more, and slower, components
    starts: int = 64  # of gradient searches: more tell more modes apart, and cost calls
    steps: int = 60  # of each: more let it arrive on a curved surface, and cost calls
    merge_tolerance: float = 0.1  # a larger tolerance merges distinct design points, a smaller one keeps duplicates
    min_walks: int = 6  # that the budget must allow each chain: more leave fewer chains
    max_walks: int = 40  # more bring a chain in from farther out, and cost calls
    min_visits: int = 5  # expected, to a region that holds the target c.o.v. of pf: more add more components
    usual_weights: int = 25  # times the mean weight of failed points: lower takes more of them for a new region


_SETTINGS = _Settings()


def get_search_multiplier(sim: Simulation) -> int:
    """A finer target needs a closer search: by this factor."""
    return min(math.ceil(0.02 / sim.target_cov), 16)


def is_undersampled(sim: Simulation, fitted: FittedProposal, points: np.ndarray) -> np.ndarray:
    """Where the weights are so large that the final samples would seldom go there."""
    if not fitted.pf:
        return np.ones(len(points), bool)
    samples = min(fitted.variance / sim.target_cov**2, sim.remaining_calls)
    usual = min(_SETTINGS.usual_weights * (1 + fitted.variance), sim.remaining_calls * sim.target_cov)
    max_weight = fitted.pf * max(samples * sim.target_cov / _SETTINGS.min_visits, usual)
    return mixture.is_undersampled(fitted.proposal, points, max_weight)


def add_hints(sim: Simulation, points: np.ndarray, hints: np.ndarray) -> np.ndarray:
    """The design points, and the hints beyond which g does fail."""
    hints = hints[: sim.remaining_calls // 20]
    if not len(hints):
        return points
    both = np.vstack([*points, hints[~(sim.evaluator.evaluate(_SETTINGS.hint_distance * hints) > 0)]])
    return both[select_distinct(both, tolerance=_SETTINGS.merge_tolerance)]


def extend_by_scan(sim: Simulation, fitted: FittedProposal, hints: np.ndarray) -> FittedProposal:
    """The proposal, extended to the regions that wide Gaussians, and small ones at the `hints`, meet by g's sign."""
    hints = _SETTINGS.hint_distance * hints[: _SETTINGS.max_hints]
    at_hints = [Component.isotropic(1 / len(hints), each, _SETTINGS.hint_scale) for each in hints]
    size = min(_SETTINGS.scan_samples * get_search_multiplier(sim), sim.remaining_calls // 10)
    if sim.is_high_dimensional:  # nearly every sample of a wide Gaussian is alike there
        size = sim.limit_point_count(size // 2)
    points, g = scan_for_failures(sim, fitted.pf or 1e-6, max(size, 1), at_hints)

    def is_new(points: np.ndarray) -> np.ndarray:
        return ~is_behind(fitted.proposal if fitted.pf else [], points)

    for _ in range(_SETTINGS.scan_rounds):
        (new,) = np.nonzero(is_new(points))
        if not len(new) or not _count_affordable_chains(sim):
            break
        cloud = _settle_cloud(sim, points[new[:MAX_CHAINS]], g[new[:MAX_CHAINS]], is_new)
        cloud = cloud[is_undersampled(sim, fitted, cloud)]
        if added := _fit_significant_components(sim, fitted, cloud) if len(cloud) else []:
            fitted = _extend_proposal(sim, fitted, added, 0.0)
        points, g = points[new[MAX_CHAINS:]], g[new[MAX_CHAINS:]]
    return fitted


def extend_to_points(
    sim: Simulation, fitted: FittedProposal, points: np.ndarray, g: np.ndarray, share: float
) -> FittedProposal:
    """The proposal, extended to failed points that stand for about `share` of pf."""
    if not _count_affordable_chains(sim):
        return fitted
    return _extend_proposal(sim, fitted, _fit_components(sim, fitted, _settle_cloud(sim, points, g)), share)


def _count_affordable_chains(sim: Simulation) -> int:
    return min(
        sim.remaining_calls // (8 * _SETTINGS.min_walks * CHAIN_LENGTH),
        MIN_CHAINS if sim.is_high_dimensional else MAX_CHAINS,
    )


def _extend_proposal(sim: Simulation, fitted: FittedProposal, added: Proposal, share: float) -> FittedProposal:
    share = float(np.clip(share, 0.3, 0.9))
    known = scale_shares(fitted.proposal, 1 - share) if fitted.pf else []
    return refine_proposal(sim, balance_shares(known + scale_shares(balance_shares(added), share)))


def _fit_components(sim: Simulation, fitted: FittedProposal, cloud: np.ndarray) -> Proposal:
    return [*fit_clusters(cloud), *mixture.build_centered_proposal(_find_new_design_points(sim, cloud, fitted))]


def _fit_significant_components(sim: Simulation, fitted: FittedProposal, cloud: np.ndarray) -> Proposal:
    """The cloud's components, less those around which a trial finds hardly any probability."""
    added = _fit_components(sim, fitted, cloud)
    if not fitted.pf:
        return added
    trial = balance_shares([part._replace(share=1.0) for part in added])
    size = sim.limit_point_count(min(_SETTINGS.trial_samples, sim.remaining_calls // 10))
    points, g, weights = MixtureSampler(sim, trial).draw_all_points(size)
    counted = (g <= 0) & is_undersampled(sim, fitted, points)
    masses = mixture.compute_density_ratios(trial, points[counted]) @ weights[counted] ** 2 / size
    min_mass = _SETTINGS.negligible * sim.target_cov * fitted.pf
    return [part._replace(share=mass) for part, mass in zip(trial, masses, strict=True) if mass > min_mass]


def _settle_cloud(sim: Simulation, failed: np.ndarray, g: np.ndarray, is_new: Any = None) -> np.ndarray:
    chain_count = _count_affordable_chains(sim)
    max_walks = min(_SETTINGS.max_walks, sim.remaining_calls // (4 * CHAIN_LENGTH * chain_count))
    return settle_points(sim, failed, g, chain_count, max_walks, is_new)


def _find_new_design_points(sim: Simulation, cloud: np.ndarray, fitted: FittedProposal) -> np.ndarray:
    """Gradients tell many modes apart in many dimensions, where a cloud of points cannot."""
    allowed = sim.remaining_calls // 8
    starts = cloud[: min(_SETTINGS.starts, allowed // (_SETTINGS.steps * sim.evaluator.calls_per_gradient))]
    if not len(starts):
        return starts
    last_call = sim.evaluator.calls + allowed
    u, _, _, has_converged = local_search.run_descent(sim.evaluator, starts, 1.0, _SETTINGS.steps, last_call)
    u = u[has_converged][select_distinct(u[has_converged], tolerance=_SETTINGS.merge_tolerance)]
    return u[is_undersampled(sim, fitted, u)]
