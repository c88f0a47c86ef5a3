"""The derivatives of pf given observations, in the prior's moments and in the parameters.

pf is a ratio of two integrals of phi times the measurements' likelihood L: over the points that survived and then fail,
and over all that survived. Each changes as the boundary of its region moves, and as L changes inside it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from jaxrel.design.derivatives.surface_integral import (
    AREA,
    SLOPES,
    VOLUME,
    Slopes,
    SurfaceIntegral,
    compute_relative_error,
    sample_surfaces,
)
from jaxrel.design.derivatives.surface_points import Crossings, Ellipses, InteriorPoints
from jaxrel.design.derivatives.surface_speeds import Speeds
from jaxrel.engine.tracing import conditions
from jaxrel.engine.tracing.composite import InternalFunction
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.mixture import add_defensive_component
from jaxrel.sampling.mixture_fitting import fit_clusters
from jaxrel.sampling.moments import Interval, compute_half_width
from jaxrel.sampling.posterior.chart_sampler import ChartSampler
from jaxrel.sampling.posterior.proposals import PosteriorProposals
from jaxrel.sampling.simulation import Simulation

_PILOT_SIZE = 8192  # samples to which a region's proposal is fitted
_PARAMETER_UNIT = 0.1  # relative: the change of a parameter that counts like a standard deviation, for the precision
_JUMPS = Diagnostic(
    "likelihood_may_jump",
    "A Measured function has a condition, or an input with steps. If a moment or a parameter moves a jump of that "
    "function, the derivatives leave that out: check them with sweep.",
)


class _EmptyRegionError(Exception):
    """No sample lies in it."""


def _replace_limit_state(problem: Problem, function: Callable[..., Any]) -> Problem:
    """Return a problem without the observations, but with all the parameters."""
    prior = Problem.tree_unflatten(None, (dataclasses.replace(problem.model, observations=()),))
    return prior.replace(InternalFunction(function))


def _build_region(problem: Problem, must_fail: bool) -> Problem:
    """Return a problem whose g is negative where the points survived, and with `must_fail` also fail."""
    model = problem.model

    def compute_margin(**values: Any) -> Any:
        g = model.limit_state(float, values) if must_fail else jnp.array(-jnp.inf)
        survived = [each.reading(float, values) for each in model.observations if not each.data]
        smallest = jnp.min(jnp.concatenate(survived)) if survived else jnp.inf
        return jnp.where(smallest > 0, jnp.maximum(g, -smallest), jnp.where(smallest < 0, -smallest, 1.0))

    return _replace_limit_state(problem, compute_margin)


def _build_misfit(problem: Problem) -> Problem:
    """Return a problem whose g is -log L, up to a constant."""
    measured = [each for each in problem.model.observations if each.data]

    def compute_misfit(**values: Any) -> Any:
        return sum((jnp.sum(each.reading(float, values) ** 2) / 2 for each in measured), jnp.zeros(()))

    return _replace_limit_state(problem, compute_misfit)


class _RegionIntegral(SurfaceIntegral):
    """The integral of phi L over one region, in units of exp(`log_unit`)."""

    def __init__(self, sim: Simulation, misfit: Problem, samplers: Sequence[ChartSampler]) -> None:
        self._misfit = misfit.model.build_evaluator()
        self._misfit_speeds = Speeds(misfit, self._misfit)
        size = max(min(_PILOT_SIZE, sim.remaining_calls // 8) // len(samplers), 1)
        drawn = [each.bind_simulation(sim).draw_weighted_points(size, calls_g=False) for each in samplers]
        u = np.concatenate([each.u for each in drawn])
        log_weights = np.concatenate([each.log_weights for each in drawn]) - math.log(size)
        log_weights = np.where(sim.evaluator.evaluate(u) > 0, -np.inf, log_weights + self._compute_log_likelihood(u))
        self.log_unit = logsumexp(log_weights) + math.log(2**10)  # so that the volume stays below 1
        if not np.isfinite(self.log_unit):
            raise _EmptyRegionError
        chosen = u[sim.create_generator().choice(len(u), _PILOT_SIZE, p=softmax(log_weights))]
        super().__init__(sim, add_defensive_component(fit_clusters(chosen), math.exp(self.log_unit)))

    def _compute_log_likelihood(self, u: np.ndarray) -> np.ndarray:
        return -np.nan_to_num(self._misfit.evaluate(u), nan=np.inf, posinf=np.inf)

    def _reweight_points(self, crossings: Crossings, interior: InteriorPoints) -> tuple[Crossings, InteriorPoints]:
        """Points where L is 0 are dropped, since nothing need be defined there."""

        def apply_likelihood(points: Any, u: np.ndarray) -> Any:
            with np.errstate(divide="ignore"):
                weights = np.exp(np.log(points.weights) + self._compute_log_likelihood(u) - self.log_unit)
            return type(points)(*(each[weights > 0] for each in points._replace(weights=weights)))

        return apply_likelihood(crossings, crossings.failed), apply_likelihood(interior, interior.u)

    def _compute_terms(self, ellipses: Ellipses, crossings: Crossings, interior: InteriorPoints) -> np.ndarray:
        terms = super()._compute_terms(ellipses, crossings, interior)
        if len(interior.u):
            terms[SLOPES, interior.ellipse] += interior.weights * self._misfit_speeds.compute_g_slopes(interior.u).T
        return terms

    def compute_log_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of minus the logarithm of the integral, and their standard errors."""
        values, errors = self.moments.compute_ratios()
        return values[SLOPES], errors[SLOPES]

    @property
    def is_reliable(self) -> bool:
        """Without a `Survived`, the posterior's region has no surface."""
        return bool(self.moments.select(VOLUME).is_reliable) and (not self.moments.first[AREA] or super().is_reliable)


def estimate_posterior_slopes(sim: Simulation, estimate: Estimate, units: np.ndarray) -> Slopes | None:
    problem, kept, misfit = sim.problem, estimate.get_sampler(), _build_misfit(sim.problem)
    fitted = kept.posterior if kept and kept.posterior else PosteriorProposals(sim)
    integrals: list[Any] = []
    for must_fail, samplers in ((True, fitted.failure), (False, fitted.posterior)):
        region = sim.derive_simulation(_build_region(problem, must_fail), sim.remaining_calls)
        try:
            integrals.append(_RegionIntegral(region, misfit, samplers))
        except _EmptyRegionError:
            return None
    failed, whole = integrals
    for name, value in problem.parameters.items():
        units[failed.speeds.columns["parameter", name]] = _PARAMETER_UNIT * np.where(value == 0, np.nan, abs(value))

    def compute_cov() -> float:
        values, errors = zip(*(each.compute_log_slopes() for each in integrals), strict=True)
        return compute_relative_error(np.hypot(*errors), abs(np.subtract(*values)), units)

    sample_surfaces(integrals, compute_cov, sim.target_cov)
    sim.evaluator.add_calls(failed.sim.evaluator.calls)  # the other makes no call of g
    if not all(each.get_interval().value for each in integrals):
        return None
    values = estimate.pf * (failed.compute_log_slopes()[0] - whole.compute_log_slopes()[0])
    sums = [(each.compute_log_slopes(), each.moments.degrees_of_freedom[SLOPES]) for each in integrals]
    widths = [compute_half_width(slopes, errors, freedom) for (slopes, errors), freedom in sums]
    half_widths = np.hypot(estimate.pf * np.hypot(*widths), values * np.ptp(estimate.ci) / 2 / estimate.pf)
    value, low, high = whole.get_interval()
    pf = Interval(*np.exp(failed.log_unit - whole.log_unit) * np.divide(failed.get_interval(), (value, high, low)))
    measured = [each for each in problem.model.observations if each.data]
    may_jump = bool(measured) and conditions.may_jump(measured, sim.evaluator.pipelines.chain("values")[0])
    return Slopes(integrals, values, half_widths, compute_cov(), pf, (_JUMPS,) * may_jump)
