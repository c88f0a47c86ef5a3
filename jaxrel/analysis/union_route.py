"""The route of `analyze` for a rare union of many nearly linear events: sample their half-spaces, if checks allow.

The search for planes has already looked for failures that they leave out. Here a pilot shows how well they fit, and
the audit, which knows nothing of them, looks again. A failed check hands the problem to the general route.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel.design_point.systems.planes import Planes
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.half_spaces import HalfSpaceMixture, HalfSpaceSampler
from jaxrel.sampling.integration import get_interval, integrate
from jaxrel.sampling.moments import compare_estimates
from jaxrel.sampling.reuse import keep_sampler
from jaxrel.sampling.search.audit import run_audit
from jaxrel.sampling.simulation import Simulation
from jaxrel.sampling.subsets import MAX_RUN_CALLS


class _Settings(NamedTuple):
    pilot_samples: int = 2048  # samples: more fit the mixture better, and cost every run calls
    max_variance: float = 100.0  # the squared c.o.v. of one sample: more keeps to the planes where they fit worse
    audit_numbers: int = 3 * 10**7  # the audit's most calls times the dimension: more find smaller regions, slowly
    min_audit_calls: int = 20_000  # calls that it may always take, which reach a pf of 1e-16
    usual_weights: float = 100.0  # times the mean weight: lower takes more of the audit's failures for a missed region
    overrun: float = 10.0  # times the planned samples, to give up: lower reacts sooner, but also to chance


_SETTINGS = _Settings()


def estimate_union(sim: Simulation, planes: Planes, design_points: np.ndarray) -> Estimate | None:
    """None if the half-spaces do not cover the failures well, or leave out one of the `design_points` that matters."""
    if sim.remaining_calls < 6 * _SETTINGS.pilot_samples:
        return None
    density = HalfSpaceMixture(planes, sim.timeline is not None)
    calls = np.clip(_SETTINGS.audit_numbers // sim.problem.dimension, _SETTINGS.min_audit_calls, MAX_RUN_CALLS)
    audit = run_audit(sim, 1, min(int(calls), sim.remaining_calls // 2), planes.probabilities.max() / 10)
    check, (pf, variance) = audit.build_estimate(), density.fit_depths(sim, _SETTINGS.pilot_samples, audit.points)
    if variance > _SETTINGS.max_variance:
        return None
    max_weight = pf * _SETTINGS.usual_weights * (1 + variance)
    if np.sum(density.compute_weights(audit.points) > max_weight) > sim.target_cov / 2 * len(audit.points):
        return None
    uncovered = design_points[density.compute_weights(design_points) > max_weight]
    if ndtr(-np.linalg.norm(uncovered, axis=1)).sum() > sim.target_cov * pf:
        return None
    sampler = HalfSpaceSampler(sim, density)
    max_samples = _SETTINGS.overrun * max(variance / sim.target_cov**2, sampler.first_round)
    estimate = integrate("importance_sampling", sampler, max_samples)
    sign = compare_estimates(get_interval(check), get_interval(estimate))
    if (not estimate.converged and sim.remaining_calls > estimate.samples) or sign > 0:
        return None
    reason = f"failure is rare, and close to a union of {len(planes.betas):,} half-spaces, which were sampled"
    is_complete = check.pf and not (sim.scenarios and sign)  # the audit follows only a few scenarios
    estimate = dataclasses.replace(estimate, reason=reason, cross_check=check if is_complete else None)
    return keep_sampler(estimate, [sampler])
