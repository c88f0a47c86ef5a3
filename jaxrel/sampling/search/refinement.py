"""Refitting a proposal to its own failed samples."""

import math
from typing import NamedTuple

from jaxrel.sampling.mixture import Proposal
from jaxrel.sampling.mixture_fitting import refit_proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    max_refits: int = 10  # more may lower the variance further, and cost calls
    min_samples: int = 4096  # for one fit: more are steadier, and cost calls
    samples_per_unknown: int = 40  # the same trade, for each coordinate of each mean
    max_numbers: int = 2**23  # held for one fit: more serve larger problems, and take memory
    max_undersampling: int = 4  # a proposal that needs more than so many times the samples that fit is not refitted
    fit_cost: int = 4  # a proposal that needs fewer samples than so many fits is kept: lower fits for small gains
    trial_samples: int = 2048  # more judge the variance better, and cost calls
    trial_effective_size: int = 30  # that the trial needs: fewer trust it sooner
    min_gain: float = 0.7  # of the variance, left by a refit for another to follow: higher buys small gains


_SETTINGS = _Settings()


class FittedProposal(NamedTuple):
    """A proposal, and its results on a trial sample."""

    proposal: Proposal = ()
    pf: float = 0.0  # rough; 0 if no sample failed
    variance: float = math.inf  # of one sample, relative to pf squared


def get_fit_size(sim: Simulation, proposal: Proposal) -> int:
    size = max(_SETTINGS.min_samples, _SETTINGS.samples_per_unknown * sim.problem.dimension * len(proposal))
    return min(size, _SETTINGS.max_numbers // sim.problem.dimension)


def refine_proposal(sim: Simulation, proposal: Proposal, max_noisy_refits: int = 4) -> FittedProposal:
    """Refit for as long as that saves more calls than it takes.

    It also ends after `max_noisy_refits` from too few effective samples to tell.
    """
    dimension, best, size = sim.problem.dimension, FittedProposal(proposal), get_fit_size(sim, proposal)
    if _SETTINGS.samples_per_unknown * dimension * len(proposal) > _SETTINGS.max_undersampling * size:
        max_noisy_refits = 0
    if sim.is_high_dimensional:  # a fit takes so many samples that a short trial first shows whether one is needed
        count = sim.limit_point_count(min(_SETTINGS.trial_samples, max(sim.remaining_calls // 8, 1)))
        _, g, weights = MixtureSampler(sim, proposal).draw_all_points(count)
        trial = Moments.from_terms(count, weights[g <= 0])
        is_cheap = count * (trial.cov / sim.target_cov) ** 2 < _SETTINGS.fit_cost * size
        if trial.effective_size > _SETTINGS.trial_effective_size and (is_cheap or not max_noisy_refits):
            return FittedProposal(proposal, min(trial.mean, 1.0), count * trial.cov**2)
    for _ in range(_SETTINGS.max_refits):
        size = min(max(size, get_fit_size(sim, proposal)), sim.remaining_calls // 8, _SETTINGS.max_numbers // dimension)
        if size < 1:
            break
        points, g, weights = MixtureSampler(sim, proposal).draw_all_points(size)
        if not (trial := Moments.from_terms(size, weights[g <= 0])).mean:
            break
        variance, is_reliable = size * trial.cov**2, trial.effective_size > 10 * dimension
        has_stalled = is_reliable and variance > _SETTINGS.min_gain * best.variance
        if variance < best.variance or not has_stalled:
            best = FittedProposal(proposal, min(trial.mean, 1.0), variance)
        max_noisy_refits -= not is_reliable
        is_cheap = is_reliable and variance / sim.target_cov**2 < _SETTINGS.fit_cost * size
        if has_stalled or max_noisy_refits < 0 or is_cheap:
            break
        proposal, size = refit_proposal(proposal, points[g <= 0], weights[g <= 0]), size if is_reliable else 2 * size
    return best
