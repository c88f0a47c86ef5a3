"""`sensitivity(method="analyze")`: one analysis for pf, and one integral over g = 0 for all its derivatives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrel.design.confirmation import get_point_fields
from jaxrel.design.derivatives import result
from jaxrel.design.derivatives.parameter_kinks import perturb_parameters
from jaxrel.design.derivatives.posterior_slopes import estimate_posterior_slopes
from jaxrel.design.derivatives.result import Key, SampledSensitivity, compute_density, format_keys
from jaxrel.design.derivatives.surface_integral import (
    AREA,
    SLOPES,
    Slopes,
    SurfaceIntegral,
    compute_relative_error,
    sample_surfaces,
)
from jaxrel.design.derivatives.surface_speeds import Speeds
from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.failure_proposal import choose_proposal, run_initial_analysis
from jaxrel.inputs import moments
from jaxrel.model.problem import Problem
from jaxrel.results.design_point import DesignPoint
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import get_interval
from jaxrel.sampling.moments import compare_estimates, compute_half_width
from jaxrel.sampling.simulation import MIN_CALLS, Simulation

_KINK_POINTS = 64  # at which a kink is sought: more find one in a minor mode, and cost gradients
_KINK_TOLERANCE = 1e-3  # relative; above the change of a smooth slope under `perturb_parameters`
_MAX_UNDEFINED_SHARE = 0.25  # times the target c.o.v.: the share of the surface that may be left out, with a warning
_MAX_SHORT_SHARE = 0.3  # of the surface, for a warning of thin parts: lower also warns of a corner


class BetaSlopes(NamedTuple):
    """The derivatives of beta by (kind, name), NaN where there is none, with the half-widths of their intervals."""

    values: dict[Key, np.ndarray]
    half_widths: dict[Key, np.ndarray]
    converged: bool
    warnings: list[str]


def compute_sampled_sensitivity(
    problem: Problem, characteristic: Mapping[str, Any], target_cov: float, max_calls: float | None, seed: int
) -> SampledSensitivity:
    sim = Simulation(problem, target_cov, max_calls, seed, 2 * MIN_CALLS, may_be_observed=True)
    if not problem.model.limit_state.is_traceable:
        raise ValueError(
            "Sampled derivatives need exact gradients, which an uncompiled g cannot give. Use "
            "method='form', or sweep with method='analyze', or fit_surrogate and take the sensitivity of its problem."
        )
    estimate = run_initial_analysis(sim, max_calls and 0.5)
    slopes, point = differentiate_estimate(sim, estimate), DesignPoint(**get_point_fields(estimate, problem))
    return SampledSensitivity(
        **vars(point) | {field: getattr(estimate, field) for field in ("pf", "beta", "ci", "cov", "design_points")},
        **result.build_derivative_fields(slopes.values, estimate.beta),
        **_build_interval_fields(slopes, estimate),
        **result.build_factor_fields(problem, point, characteristic),
        method="sensitivity",
        calls=sim.evaluator.calls,
        converged=estimate.converged and slopes.converged,
        warnings=(*estimate.warnings, *slopes.warnings, *result.list_moment_warnings(problem)),
        estimate=estimate,
    )


def differentiate_estimate(sim: Simulation, estimate: Estimate) -> BetaSlopes:
    """Sample the derivatives of the beta of `estimate`, which is one of `sim.problem`."""
    problem, density = sim.problem, compute_density(estimate.beta)
    speeds = Speeds(problem, sim.evaluator)
    units = np.full(speeds.count, np.nan)  # in which the precision of the columns is compared
    for (kind, name), columns in speeds.columns.items():
        if kind != "parameter":
            units[columns] = moments.get_base_distribution(problem.model.joint.marginals[name]).std
    estimate_slopes = estimate_posterior_slopes if problem.observations else _estimate_prior_slopes
    slopes = estimate_slopes(sim, estimate, units) if density else None

    values = half_widths = np.full(speeds.count, np.nan)
    faults, notes = _check_existence(estimate, slopes, sim.target_cov), []
    if slopes and not faults:
        is_kinked = _find_kinks(slopes.integrals[0])
        values, half_widths = np.where(is_kinked, np.nan, slopes.values / density), slopes.half_widths / density
        faults, notes = _check_convergence(estimate, slopes, sim.target_cov), _list_notes(problem, slopes, is_kinked)
    by_key = ({key: each[columns] for key, columns in speeds.columns.items()} for each in (values, half_widths))
    return BetaSlopes(next(by_key), next(by_key), not faults, faults + notes)


def _estimate_prior_slopes(sim: Simulation, estimate: Estimate, units: np.ndarray) -> Slopes | None:
    integral = SurfaceIntegral(sim, choose_proposal(sim, estimate))

    def compute_cov() -> float:
        return compute_relative_error(integral.moments.select(SLOPES).standard_error, integral.compute_scales(), units)

    sample_surfaces([integral], compute_cov, sim.target_cov)
    if not integral.moments.select(AREA).mean:
        return None
    sums = integral.moments.select(SLOPES)
    half_widths = compute_half_width(sums.mean, sums.standard_error, sums.degrees_of_freedom)
    return Slopes([integral], sums.mean, half_widths, compute_cov(), integral.get_interval())


def _build_interval_fields(slopes: BetaSlopes, estimate: Estimate) -> dict[str, Any]:
    """The derivatives of beta have the factor 1 / phi(beta), whose error comes from pf and is independent."""
    fields: dict[str, Any] = {f"d{of}_d{kind}_ci": {} for of in ("beta", "pf") for kind in result.KINDS}
    with np.errstate(all="ignore"):
        density_error = np.expm1(abs(ndtri(np.array(estimate.ci)) ** 2 - estimate.beta**2).max() / 2)
        for (kind, name), value in slopes.values.items():
            width, density = slopes.half_widths[kind, name], compute_density(estimate.beta)
            beta_width = np.hypot(width, np.where(value == 0, 0, density_error * value))
            for of, centre, half in (("beta", value, beta_width), ("pf", 0 - density * value, density * width)):
                fields[f"d{of}_d{kind}_ci"][name] = result.to_python(centre - half), result.to_python(centre + half)
    return fields


def _find_kinks(integral: SurfaceIntegral) -> np.ndarray:
    """Return the columns whose speeds differ between the two sides of the parameters' values."""
    speeds, crossings, sim = integral.speeds, integral.first_crossings, integral.sim
    if crossings is None or not sim.problem.parameters or sim.remaining_calls < 6 * _KINK_POINTS:
        return np.zeros(speeds.count, bool)
    slopes = {
        name: integral.moments.first[SLOPES][speeds.columns["parameter", name]] for name in sim.problem.parameters
    }
    sides = [Speeds(perturbed, sim.evaluator) for perturbed in perturb_parameters(sim.problem, slopes)]
    up, down = (
        side.compute_speeds(crossings.safe[:_KINK_POINTS], crossings.failed[:_KINK_POINTS])[1] for side in sides
    )
    # One point may lie on a corner by chance.
    return (abs(up - down) > _KINK_TOLERANCE * np.nan_to_num(abs(up) + abs(down)).max(axis=0)).sum(axis=0) > 1


def _check_existence(estimate: Estimate, slopes: Slopes | None, target_cov: float) -> list[str]:
    """Return why there are no derivatives, if so."""
    if slopes is None:
        lacking = "failure" if not estimate.pf else "safe sample" if estimate.pf == 1 else "point of g = 0"
        return [Diagnostic("no_failure_surface", f"No {lacking} was found, so the derivatives are NaN.")]
    share = max(each.undefined_share for each in slopes.integrals)
    text = (
        f"g has no usable slope on {share:.1%} of the failure surface, so the derivatives are NaN. There it turns "
        "undefined, jumps inside a loop, or has a NaN gradient (as from an unused branch of jnp.where). Let g pass "
        "through 0 there, or use sweep with method='analyze'."
    )
    return select_warnings(surface_not_differentiable=(share > _MAX_UNDEFINED_SHARE * target_cov, text))


def _check_convergence(estimate: Estimate, slopes: Slopes, target_cov: float) -> list[str]:
    return select_warnings(
        derivative_weights_collapsed=(
            not all(each.is_reliable for each in slopes.integrals),
            "A few points decide the derivatives, so they and even their intervals may be far off. Raise max_calls, or "
            "use sweep with method='analyze'.",
        ),
        derivative_target_not_reached=(
            slopes.cov > target_cov,
            f"The derivatives reached a c.o.v. of {slopes.cov:.2%}, not {target_cov:.2%}. Rely on their intervals.",
        ),
        surface_too_thin=(
            any(each.short_share > _MAX_SHORT_SHARE for each in slopes.integrals),
            "The failure region has parts too thin to be resolved, so the derivatives may lie outside their intervals.",
        ),
        derivative_samples_disagree=(
            compare_estimates(slopes.pf, get_interval(estimate)),
            f"The samples of the derivatives give pf {slopes.pf.value:.3e}, so they or pf lack a failure region.",
        ),
    )


def _list_notes(problem: Problem, slopes: Slopes, is_kinked: np.ndarray) -> list[str]:
    def select_keys(flags: np.ndarray, reduce: Any = np.any) -> list[Key]:
        return [key for key, columns in slopes.integrals[0].speeds.columns.items() if reduce(flags[columns])]

    kinked, heavy_tailed = select_keys(is_kinked), result.list_heavy_tailed(problem)
    missing = [key for key in select_keys(np.isnan(slopes.values)) if key[1] not in heavy_tailed]
    is_zero = np.all([each.moments.second[SLOPES] == 0 for each in slopes.integrals], axis=0)
    zero = list(dict.fromkeys(("parameter", name) for _, name in select_keys(is_zero & ~is_kinked, np.all)))
    share = max(each.undefined_share for each in slopes.integrals)
    return [*select_warnings(
        derivative_at_kink=(kinked, f"pf has a kink in {format_keys(kinked)}: it changes at different rates up and "
            "down, so these are NaN. Use sweep."),
        derivative_undefined=(missing, f"g has a NaN gradient in {format_keys(missing)} on the failure surface (as "
            "from an unused branch of jnp.where), so these are NaN. Use sweep."),
        derivative_zero=(zero, f"The derivatives for {format_keys(zero)} are 0, since no sampled point of the failure "
            "surface moves with them. pf may still change in steps, or through a mode too rare to be sampled: check "
            "with sweep."),
        surface_partly_omitted=(share, f"g has no usable slope on {share:.2%} of the failure surface, which the "
            "derivatives leave out."),
    ), *slopes.warnings]  # fmt: skip
