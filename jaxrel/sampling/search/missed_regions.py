"""The check that ends a single sampler's run: does g fail where the sampler did not go, and does that matter?

A sampler that has missed a failure region seldom holds a trace of it, so a short scan looks for failures away from the
known regions. Such points are common and mostly harmless. Only a second estimate that covers them, and is
significantly higher, raises the alarm.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrel.engine.running import set_stage
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.chains import CHAIN_LENGTH, MIN_CHAINS
from jaxrel.sampling.integration import widen_interval
from jaxrel.sampling.mixture import Proposal, balance_shares, is_undersampled
from jaxrel.sampling.mixture_fitting import fit_clusters
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import Interval, Moments, compare_estimates
from jaxrel.sampling.sampler import Sampler
from jaxrel.sampling.search.scan import is_behind, scan_for_failures, settle_points
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    samples: int = 4096  # of the scan, and of the second estimate: more find smaller regions, and cost every run calls
    max_walks: int = 20  # more bring a chain in from farther out, and cost calls
    max_share: float = 0.2  # of the budget: more lets a smaller budget be checked, but starves its sampler
    usual_weight: int = 25  # times pf: a point that weighs less is sampled enough; lower tries more harmless ones
    clipped: int = 10  # of the heaviest weights, so that one of them neither raises the alarm nor drowns it


_SETTINGS = _Settings()
_MAX_CALLS = 2 * _SETTINGS.samples + MIN_CHAINS * _SETTINGS.max_walks * (CHAIN_LENGTH - 1)


def reserve_check_calls(sim: Simulation, check_count: int = 1) -> contextlib.AbstractContextManager[None]:
    """Withhold the calls of so many checks from a sampler, if the budget can spare them."""
    calls = check_count * _MAX_CALLS
    return sim.reserve_calls(calls * (min(_SETTINGS.max_share * sim.max_calls, sim.remaining_calls / 2) >= calls))


def check_missed_regions(
    estimate: Estimate, sampler: Sampler, own: Interval, unit: float = 1.0, extra: Proposal = ()
) -> Estimate:
    """Return the estimate, widened if the sampler's `own` probability is too low. That times `unit` is a part of pf."""
    sim, first_call = sampler.sim, sampler.sim.evaluator.calls
    if sim.remaining_calls < _MAX_CALLS or (known := sampler.covered_regions) is None:
        return estimate
    set_stage("looking for missed regions")
    second = _estimate_with_missed_regions(sim, balance_shares([*extra, *known]), own)
    estimate = dataclasses.replace(estimate, calls=estimate.calls + sim.evaluator.calls - first_call)
    if not second:
        return estimate
    warning = (
        f"g also fails in a region that {estimate.method} seldom or never reached. With it, pf is about "
        f"{estimate.pf + unit * (second.value - own.value):.1e}. The interval is widened for it, but more may be "
        "missing. Use analyze."
    )
    return widen_interval(estimate, estimate.ci[1] + unit * (second.high - own.high), warning)


def _estimate_with_missed_regions(sim: Simulation, known: Proposal, own: Interval) -> Interval | None:
    """Return None unless it is significantly higher than `own`."""
    points, g = scan_for_failures(sim, own.value, size := sim.limit_point_count(_SETTINGS.samples))
    if not len(new := np.flatnonzero(~is_behind(known, points))[:MIN_CHAINS]):
        return None
    points = settle_points(sim, points[new], g[new], MIN_CHAINS, _SETTINGS.max_walks, lambda u: ~is_behind(known, u))
    if not len(points := points[is_undersampled(known, points, _SETTINGS.usual_weight * own.value)]):
        return None
    _, g, weights = MixtureSampler(sim, balance_shares([*known, *fit_clusters(points)])).draw_all_points(size)
    weights = np.where(g <= 0, weights, 0)
    clipped = Moments.from_terms(size, np.minimum(weights, np.sort(weights)[-_SETTINGS.clipped]))
    return Moments.from_terms(size, weights).interval if compare_estimates(clipped.interval, own) > 0 else None
