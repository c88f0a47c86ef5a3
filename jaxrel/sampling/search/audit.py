"""The audit that every route of `analyze` shares: subset simulation, overall and inside rare scenarios.

It knows no plane and no proposal, and yields samples of the distribution given failure. The share of them that a route
would seldom draw measures what that route misses. Levels of g do not lead into a rare scenario, so each of the most
important ones gets a run of its own.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrel.engine.running import set_stage
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.chains import encode_undefined
from jaxrel.sampling.host_problem import build_host_problem
from jaxrel.sampling.integration import Integral
from jaxrel.sampling.resampling import resample_systematically
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation
from jaxrel.sampling.subsets import SubsetRun, run_levels


class _Settings(NamedTuple):
    rare: float = 0.03  # the probability below which a scenario gets its own run: higher gives more of them one
    max_scenarios: int = 6  # with a run of their own: more audit more of an array's elements, and cost calls
    scenario_calls: int = 10_240  # the most for each, which give 64 chains: more see a smaller region
    negligible: float = 0.1  # of the target c.o.v., as a share of pf: lower follows remoter scenarios


_SETTINGS = _Settings()


class Audit(NamedTuple):
    """Subset simulation's independent estimate, and its failed points, which are equally likely."""

    integral: Integral
    points: np.ndarray
    g: np.ndarray  # -inf where undefined
    calls: int
    first_run: SubsetRun
    scenario_share: float  # of the estimate, which plain subset simulation would lack

    @property
    def pf(self) -> float:
        return self.integral.ratio.interval.value

    @property
    def cov(self) -> float:
        return self.integral.ratio.cov

    def estimate_variance(self, known_pf: float = 0.0) -> float:
        """Return that of one call of subset simulation, relative to pf squared.

        One run cannot show a c.o.v. above 1, but falling far short of a `known_pf` does.
        """
        return self.calls * max(self.cov**2, known_pf / self.pf - 1) if self.pf else math.inf

    def build_estimate(self) -> Estimate:
        return dataclasses.replace(self.integral.build_estimate(), calls=self.calls, warnings=())


def run_audit(sim: Simulation, run_count: int, calls_per_run: int, rough_pf: float = 0.0) -> Audit:
    """`rough_pf` is a value that pf is known to reach, and spares the scenarios that cannot matter beside it."""
    set_stage("checking by subset simulation")
    first_call, stream = sim.evaluator.calls, sim.allocate_stream()
    runs = sim.evaluator.map_batches(lambda index, _: run_levels(sim, (stream, index), calls_per_run), 0, run_count, 1)
    parts = [run.batch._replace(weights=run.batch.weights / run.batch.size / run_count) for run in runs]
    overall_pf = sum(part.weights.sum() for part in parts)
    audited, scenario_parts = _run_scenarios(sim, max(rough_pf, overall_pf))
    # A point counts only in the run of the first audited scenario that holds it, or else in an overall run.
    for position, part in enumerate(parts := scenario_parts + parts):
        for slab_indices in audited[:position] if sim.scenarios else ():
            part.weights[sim.scenarios.slabs.contains(slab_indices, part.u)] = 0  # type: ignore[union-attr]
    offsets = np.cumsum([0, *(part.size for part in parts)])
    indices = np.concatenate([part.sample_indices + offset for part, offset in zip(parts, offsets, strict=False)])
    u, g, weights = (np.concatenate(each) for each in list(zip(*parts, strict=True))[1:4])
    integral = Integral(
        "subset_simulation", sim, [_Replay(sim, Batch(offsets[-1], u, g, weights * offsets[-1], indices))]
    )
    integral.add_round(np.ones(1, int))
    share = sum(part.weights.sum() for part in scenario_parts) / (weights.sum() or 1)
    chosen = resample_systematically(weights, len(u), sim.create_generator()) if audited else slice(None)
    return Audit(integral, u[chosen], encode_undefined(g[chosen]), sim.evaluator.calls - first_call, runs[0], share)


class _Replay(Sampler):
    """Its one sample is a batch that has been drawn."""

    def __init__(self, sim: Simulation, batch: Batch) -> None:
        super().__init__(sim)
        self._batch, self.has_passages = batch, False

    def draw_batch(self, start: int, stop: int) -> Batch:
        return self._batch


def _run_scenarios(sim: Simulation, rough_pf: float) -> tuple[list[np.ndarray], list[Batch]]:
    """Return the slab indices of each audited scenario that has failures, and those, with weights that sum to pf."""
    audited, parts, run_count = list[np.ndarray](), list[Batch](), 0
    if not (scenarios := sim.scenarios):
        return audited, parts
    probabilities, ties = scenarios.probabilities, sim.create_generator().random(len(scenarios.slab_indices))
    # A scenario that lowers many components comes before the many that lower one each.
    for row in np.lexsort((ties, -probabilities, -scenarios.is_lowered.sum(axis=1))):
        indices, probability = scenarios.slab_indices[row], probabilities[row]
        min_pf = _SETTINGS.negligible * sim.target_cov * rough_pf / probability
        if run_count == _SETTINGS.max_scenarios or sim.remaining_calls < 4 * _SETTINGS.scenario_calls:
            break
        if probability > _SETTINGS.rare or min_pf > 1:
            continue

        def compute_g(v: np.ndarray, indices: np.ndarray = indices) -> np.ndarray:
            return sim.evaluator.evaluate_uncached(scenarios.slabs.to_standard(indices, v))

        problem, run_count = build_host_problem(sim.problem.model, sim.problem.dimension, compute_g), run_count + 1
        own = sim.derive_simulation(problem, _SETTINGS.scenario_calls)
        batch = run_levels(own, (0, 0), _SETTINGS.scenario_calls, min_pf=min_pf).batch
        if len(batch.g):
            weights = probability * batch.weights / batch.size
            audited.append(indices)
            parts.append(batch._replace(u=scenarios.slabs.to_standard(indices, batch.u), weights=weights))
            rough_pf = max(rough_pf, weights.sum())
    return audited, parts
