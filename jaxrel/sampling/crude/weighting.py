"""Crude Monte Carlo for a problem with observations: the prior's samples, each weighed by its likelihood."""

from collections.abc import Sequence

import numpy as np

from jaxrel.engine.kernels.threefry import derive_row_keys
from jaxrel.engine.progress import show_progress
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import Integral, add_warning
from jaxrel.sampling.posterior.atlas import Atlas
from jaxrel.sampling.posterior.cells import find_partition
from jaxrel.sampling.posterior.chart_sampler import BATCH_NUMBERS, WeightedPoints
from jaxrel.sampling.posterior.diagnostics import add_observation_warnings, widen_for_undefined
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation

_MAX_SEARCHED_BATCHES = 1000  # for undefined observations: more see a smaller region
_MIN_EFFECTIVE_SIZE = 100  # of the posterior: with fewer samples, its tails are too thin to trust the interval


class _PriorSampler(Sampler):
    """The samples are those of `monte_carlo` on the prior. g is called only where the likelihood is not 0."""

    is_sequential = in_evidence = True

    def __init__(self, sim: Simulation, likelihood: Likelihood) -> None:
        super().__init__(sim)
        self._likelihood, self._keys = likelihood, derive_row_keys(sim.seed, sim.problem.dimension)
        self.batch_size = max(BATCH_NUMBERS // sim.problem.dimension, 1)
        self.undefined_points, self.searched_count = list[np.ndarray](), 0

    def draw_batch(self, start: int, stop: int) -> Batch:
        u = self.sim.evaluator.draw_normals(self._keys, start, stop).T
        readings, kept = self._likelihood.read(u), self.undefined_points
        if len(kept) < _MAX_SEARCHED_BATCHES and sum(each.size for each in kept) < BATCH_NUMBERS:
            kept.append(u[readings.is_undefined])
            self.searched_count += len(u)
        points = WeightedPoints(u, u, np.zeros(len(u)), readings, readings.log_fit, np.full(len(u), np.inf))
        return points.evaluate_g(self.sim).build_batch(has_safe_points=True)


def weigh_prior_samples(problem: Problem, stops: Sequence[int], seed: int, target_cov: float | None) -> Estimate:
    sim = Simulation(problem, target_cov or 0.5, stops[-1], seed, min_calls=1, may_be_observed=True)
    sampler = _PriorSampler(sim, likelihood := Likelihood(problem.model))
    integral = Integral("monte_carlo", sim, [sampler], likelihood.log_peak)
    with show_progress(stops[-1], "samples") as report:
        for stop in stops:
            ratio = integral.add_round(stop - integral.counts)
            assert ratio.evidence
            report(stop)
            agreeing = ratio.evidence.effective_size
            is_precise = target_cov and ratio.compute_shortfall(target_cov) <= 1 and agreeing >= target_cov**-2
            if is_precise and agreeing >= _MIN_EFFECTIVE_SIZE:
                break
    estimate = integral.build_estimate(has_target=target_cov is not None)
    undefined = [(u, np.full(len(u), 1 / sampler.searched_count)) for u in sampler.undefined_points]
    estimate = widen_for_undefined(estimate, sim.evaluator, undefined, stop - sim.evaluator.calls)
    if agreeing >= _MIN_EFFECTIVE_SIZE:
        atlas = Atlas(likelihood, sim.create_generator(), find_partition(likelihood, None).cells)
        # The weights cannot show that the measurements point to a discrete value that was seldom or never drawn.
        counts = stop * np.exp([each.log_probability for each in atlas.cells])
        if (agreeing := atlas.cell_shares.sum() ** 2 / (atlas.cell_shares**2 / counts).sum()) >= _MIN_EFFECTIVE_SIZE:
            return add_observation_warnings(estimate, likelihood, atlas.log_volume)
    warning = (
        f"Only about {agreeing:.0f} of the samples agree with the observations, which are too precise or too unlikely "
        "for so few. pf and the evidence may be far off. Use analyze."
    )
    return add_warning(estimate, "collapsed_weights", warning, ci=(0.0, 1.0), converged=False)
