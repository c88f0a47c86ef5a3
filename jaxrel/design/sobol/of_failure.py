"""The indices of the event of failure, whose variance is pf (1 - pf), from weighted samples of failure alone.

Redraw some inputs of a failed sample, and see whether it still fails. That probability is not rare, even if pf is:

    first = (P(still fails, with all groups but one redrawn) - pf) / (1 - pf)
    total = P(no longer fails, with that one redrawn) / (1 - pf)

Survival has the same indices, and is used where it is the rarer event.
"""

import math

import numpy as np
from scipy.special import expit

from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.failure_proposal import choose_proposal
from jaxrel.design.sobol.groups import Groups, get_coordinates
from jaxrel.design.sobol.result import Indices
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.mixture import Proposal, compute_density_ratios
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import Interval, Moments, compare_estimates, compute_half_width
from jaxrel.sampling.rounds import run_rounds
from jaxrel.sampling.simulation import Simulation

_FIRST_ROUND = 1024
_BATCH_NUMBERS = 2**20  # coordinates that are held at once


def estimate_failure_indices(
    sim: Simulation, estimate: Estimate, groups: Groups, min_samples: int, max_samples: int, tolerance: float
) -> Indices:
    """Sample until every interval is within `tolerance`."""
    if estimate.pf in (0, 1):
        raise ValueError(
            f"{'Every' if estimate.pf else 'No'} sample failed in {estimate.calls:,} calls, so failure has no variance "
            "to share. Check the sign of g, or use of='g'."
        )
    proposal, is_failure, moments = choose_proposal(sim, estimate), estimate.pf <= 0.5, Moments()
    batch_size = max(_BATCH_NUMBERS // sim.problem.dimension, 256)

    def draw_round(count: int) -> int:
        nonlocal moments
        count = max(count, min_samples - moments.count)
        affordable = sim.remaining_calls // (2 * len(groups) + 1)
        if (size := min(count, batch_size, max_samples - moments.count, affordable)) < 2:
            return 0
        u, g, weights = MixtureSampler(sim, proposal).draw_all_points(size)
        in_event = (g <= 0) == is_failure
        terms = np.vstack([np.ones(in_event.sum()), *_redraw_groups(sim, groups, proposal, u[in_event], is_failure)])
        moments = moments.merge(Moments.from_terms(size, terms * weights[in_event]))
        return size

    def get_shortfall() -> float:
        if moments.count < min_samples or not moments.select(0).is_reliable:
            return math.inf
        return (_compute_indices(moments).half_width / tolerance) ** 2

    run_rounds(draw_round, get_shortfall, _FIRST_ROUND, max_samples)
    if not 0 < (event := moments.select(0)).mean < 1:
        raise ValueError(f"{moments.count:,} samples are too few for the indices. Raise max_calls or samples.")
    (low, high), pf = estimate.ci, estimate.pf
    expected = Interval(pf, low, high) if is_failure else Interval(1 - pf, 1 - high, 1 - low)
    warnings = select_warnings(
        index_weights_collapsed=(
            not event.is_reliable,
            "A few samples decide the indices, so they and even their intervals may be far off.",
        ),
        index_samples_disagree=(
            compare_estimates(event.interval, expected),
            "The samples of the indices give another pf than analyze does, so one of them lacks a failure region.",
        ),
    )
    return _compute_indices(moments)._replace(warnings=warnings)


def _redraw_groups(sim: Simulation, groups: Groups, proposal: Proposal, u: np.ndarray, is_failure: bool) -> np.ndarray:
    """Return unbiased estimates of the two probabilities, with shape (2, groups, samples).

    The first is small, so half its redraws come from around the nearest centre of the proposal, and are weighted.
    """
    rng, probabilities = sim.create_generator(), np.empty((2, len(groups), len(u)))
    centres = np.array([part.mean for part in proposal])[compute_density_ratios(proposal, u).argmax(axis=0)]
    fresh = rng.standard_normal(u.shape)
    shifted = fresh + centres * (rng.random((len(u), 1)) < 0.5)
    log_ratios = centres * (shifted - centres / 2)
    for index, group in enumerate(groups.values() if len(u) else ()):
        in_group = np.isin(np.arange(u.shape[1]), get_coordinates(sim.problem.model.joint, group))
        points = np.where(in_group, u, shifted), np.where(in_group, fresh, u)
        with_others, with_group = ((sim.evaluator.evaluate_uncached(each) > 0) != is_failure for each in points)
        probabilities[:, index] = with_others * 2 * expit(-log_ratios @ ~in_group), ~with_group
    return probabilities


def _compute_indices(moments: Moments) -> Indices:
    """Use Wilson's interval, which keeps a width where nothing was seen, for the effective number of samples."""
    event = moments.select(0)
    share, error, is_reliable = (each[1:].reshape(2, -1) for each in (*moments.compute_ratios(), moments.is_reliable))
    share, (pf, _, high) = np.minimum(share, 1), event.interval
    with np.errstate(invalid="ignore", divide="ignore"):
        # A weighted share can reach 1 by chance, and its complement is then about its standard error.
        count = share * np.maximum(1 - share, error) / error**2
    # Weights improve on counting only for a small probability, and only once its variance is reliable.
    count = np.fmin(count, np.where((share < 0.5) & is_reliable, np.inf, event.effective_size))
    prior = compute_half_width(0, 1, event.degrees_of_freedom) ** 2 / count.clip(1)
    centre = (share + prior / 2) / (1 + prior)
    half_width = np.sqrt(prior * share * (1 - share) + prior**2 / 4) / (1 + prior)
    half_width = np.hypot(half_width, np.array([1 - share[0], share[1]]) * (high - pf) / (1 - pf))
    values = (np.array([share, centre - half_width, centre + half_width]) - [[pf], [0]]) / (1 - pf)
    return Indices(np.clip(values, 0, 1), moments.count)
