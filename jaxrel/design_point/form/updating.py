"""FORM for a problem with observations, by Madsen's ratio of two first-order parallel systems.

    pf = P(g <= 0, survived, measured) / P(survived, measured)

Each of the two is linearised at its own likeliest point: the design point, and the posterior's mode. The measurements
then give a Gaussian and its mass, and g and the margins give half-spaces. If all are linear in u, pf is exact.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, log_ndtr, ndtri_exp

from jaxrel.design_point import local_search, reporting
from jaxrel.design_point.constrained_search import project_point
from jaxrel.design_point.form import convergence, descent, input_steps, jumps, rays
from jaxrel.design_point.form.posterior_search import Gaussian, Solution, compute_distances, search_posterior
from jaxrel.design_point.importance import compute_importance_vector
from jaxrel.design_point.systems import half_spaces
from jaxrel.design_point.systems.fault_tree import build_gate
from jaxrel.design_point.systems.slab_search import ConditionReader, find_slabs
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.messages import format_names
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.problem import Problem
from jaxrel.results.design_point import DesignPoint, DesignPointResult
from jaxrel.results.diagnostics import Diagnostic


class Settings(NamedTuple):
    mode_starts: tuple[int, int] = (4, 32)  # the minimum and maximum: more find smaller modes, and take longer...
    jacobian_numbers: int = 2**18  # ...within so many numbers in all their Jacobians
    pilot_samples: int = 1024  # of the observations, to choose starts and to test the margins' planes
    pilot_radius: float = 6.0  # the reliability index out to which they go: farther finds remoter modes
    max_other_modes: float = 0.01  # their mass, over the largest mode's: more accepts a larger error of pf
    max_margin_misfit: float = 1.5  # the factor by which the margins' planes may misjudge what was survived
    jump_calls: int = 10**5  # of the observations, to look for their jumps: more serve more conditions
    margin_steps: int = 20  # of the search for a margin's nearest zero: more converge on more curved margins
    min_data_probability: float = 1e-3  # of data so unusual: higher finds more mistakes, and warns of more honest data


SETTINGS = Settings()
METHOD_NOTE = (
    "pf is Madsen's first-order ratio: g and the observations are linearised at the design point, and the observations "
    "again at the posterior's mode."
)


class _NotApplicable(Exception):
    """The first-order ratio cannot be trusted. The message says why."""


def run_updated_form(
    problem: Problem,
    run_prior_form: Callable[[], DesignPointResult],
    starts: int,
    max_steps: int,
    max_calls: float,
    strict: bool,
    seed: int,
) -> DesignPointResult:
    """`run_prior_form` gives further starts, from the searches of branches and components. It counts in `max_calls`."""
    prior, likelihood = problem.prior, Likelihood(problem.model)
    evaluator, rng, warnings, failure = prior.model.build_evaluator(), np.random.default_rng(seed), [], None
    try:
        if names := input_steps.list_stepped_variables(prior.model):
            raise _NotApplicable(f"the distribution of {format_names(names)} has steps")
        if jumps.has_and_gate(prior.model.limit_state):
            raise _NotApplicable("g has an AND gate")
        if likelihood.may_jump and _has_jump(likelihood):
            raise _NotApplicable("one of their functions jumps")
        modes, log_evidence = _find_modes(likelihood, rng)
        warnings += check_contradiction(likelihood, log_evidence, float(np.log(modes[0].gaussian.stds).sum()))
        known = [each.u for each in modes[1:]]
        if starts > 1 and evaluator.has_spare_calls:
            known += _get_smooth_points(evaluator, run_prior_form())[:starts]
        args = starts, max_steps, max_calls - 1, rng
        solutions, side, nearest_undefined = _find_solutions(evaluator, likelihood, modes[0], known, *args)
        solutions, log_masses = _rank_solutions(likelihood, solutions)
        if not -np.inf < log_masses[0] < log_evidence:
            raise _NotApplicable("the ratio of the two linearised probabilities is not between 0 and 1")
        indices = -ndtri_exp(np.minimum(log_masses - log_evidence, 0))
        points = [_build_point(prior, *pair, side) for pair in zip(solutions, indices, strict=True) if pair[1] < np.inf]
        warnings += problem.model.list_warnings_at(points[0].x)
        warnings += reporting.check_multiple_points(indices[: len(points)])
        warnings += reporting.check_undefined_region(indices[0], nearest_undefined)
        warnings += [jumps.UNFINISHED] * jumps.may_jump(evaluator)
        depth = convergence.compute_median_depth(abs(indices[0]))
        inwards = solutions[0].gaussian.scale(-solutions[0].normals[0])
        beyond = solutions[0].u + depth * solutions[0].gaussian.scale(inwards) / (np.linalg.norm(inwards) or 1)
        warnings += reporting.check_thin_region(evaluator, beyond, depth, side)
    except _NotApplicable as error:
        failure = Diagnostic("updating_not_applicable", f"FORM cannot apply the observations: {error}. Use analyze.")
        points = [reporting.build_nan_point(prior)]
    warnings += local_search.check_roughness(evaluator, problem.model.layout.labels)
    warnings = [*dict.fromkeys([*problem.model.list_warnings(), *likelihood.list_warnings()]), *warnings]
    build = functools.partial(DesignPointResult, notes=(METHOD_NOTE,))
    return reporting.build_result("form", points, evaluator.calls, warnings, failure, strict, build)


def check_contradiction(likelihood: Likelihood, log_mass: float, log_volume: float) -> list[str]:
    """A warning if the data are too unlikely. `log_mass` is of the evidence over the peak of the likelihood.

    For linear measurements, -2 log(mass / volume) is chi-squared, with a degree of freedom for each. The probability of
    what was survived joins that sum with two more, as in Fisher's method.
    """
    p_value = chdtrc(likelihood.measurements + 2 * bool(likelihood.margins), max(-2 * (log_mass - log_volume), 0))
    text = (
        "The observations contradict the prior, or each other: data so unusual have a probability of "
        f"{f'about {p_value:.0e}' if p_value > 1e-99 else 'nearly 0'}. The posterior then rests on the far tails of "
        "the distributions. Check the units, each std, the sign of each Survived margin, and the prior."
    )
    return [Diagnostic("observations_contradict_prior", text)] if p_value < SETTINGS.min_data_probability else []


def _has_jump(likelihood: Likelihood) -> bool:
    """A function that diverges, as a crack's length does, makes no jump of the likelihood."""

    def read_bounded(u: np.ndarray) -> np.ndarray:
        errors, margins = likelihood.read(u)
        return np.hstack([np.clip(errors, -1e6, 1e6), np.maximum(margins, 0)])

    return find_slabs(ConditionReader(likelihood.evaluator), read_bounded, SETTINGS.jump_calls) is not None


def _find_modes(likelihood: Likelihood, rng: np.random.Generator) -> tuple[list[Solution], float]:
    """The posterior's modes, the largest first, and the logarithm of its mass. It makes no call of g."""
    dimension, size = likelihood.dimension, likelihood.measurements + likelihood.margins
    count = int(np.clip(SETTINGS.jacobian_numbers // (dimension * size), *SETTINGS.mode_starts))
    radii = SETTINGS.pilot_radius * rng.random((SETTINGS.pilot_samples, 1))
    pilot = rng.standard_normal((SETTINGS.pilot_samples, dimension)) * np.sqrt(1 + radii**2 / dimension)
    pilot[0] *= 1e-3  # near the origin, but off a saddle there
    distances = compute_distances(likelihood, pilot)
    starts = pilot[np.union1d(np.arange(count), np.argsort(distances)[: count // 4])]
    modes, nearest, unconverged = search_posterior(likelihood, starts, local_search.MAX_STEPS)
    if not modes or convergence.misses_crossing(nearest, np.minimum(distances.min(), unconverged)):
        raise _NotApplicable("the search for the posterior's mode did not converge; they may be impossible, or jump")
    modes, log_masses = _rank_solutions(likelihood, modes)
    if np.exp(log_masses[1:] - log_masses[0]).sum() > SETTINGS.max_other_modes:
        raise _NotApplicable(f"the posterior has {len(modes)} modes")
    return modes, log_masses[0]


def _get_smooth_points(evaluator: Evaluator, prior_result: DesignPointResult) -> list[np.ndarray]:
    evaluator.add_calls(prior_result.calls)
    points = [each.u for each in prior_result.design_points]
    if jumps.detect_jumps(evaluator, np.array(points)).any():
        raise _NotApplicable("g has a design point on a jump")
    return points


def _find_solutions(
    evaluator: Evaluator,
    likelihood: Likelihood,
    mode: Solution,
    known: list[np.ndarray],
    starts: int,
    max_steps: int,
    max_calls: float,
    rng: np.random.Generator,
) -> tuple[list[Solution], float, float]:
    """The likeliest points beyond g = 0, the sign of g at the mode, and the distance of the nearest NaN of g."""
    if np.isnan(at_mode := evaluator.evaluate(mode.u[None])[0]):
        raise _NotApplicable("g is undefined (NaN) at the posterior's mode")
    side = 1.0 if at_mode >= 0 else -1.0

    def evaluate_survivors(v: np.ndarray) -> np.ndarray:
        u, values = mode.u + mode.gaussian.scale(v), np.full(len(v), side)
        is_survivor = (likelihood.read(u).margins > 0).all(axis=1)
        values[is_survivor] = evaluator.evaluate(u[is_survivor])
        return values

    probe = rays.probe_rays(evaluator, side, starts, rng, evaluate=evaluate_survivors)
    u = np.vstack([mode.u + mode.gaussian.scale(probe.starts), *known])
    solutions, nearest, unconverged = search_posterior(likelihood, u, max_steps, evaluator, side, max_calls)
    if probe.crossing < np.inf:
        crossing = mode.u + mode.gaussian.scale(probe.crossing * probe.direction)
        unconverged = min(unconverged, compute_distances(likelihood, crossing[None])[0])
    if convergence.misses_crossing(nearest, np.float64(unconverged), evaluator.resolution):
        raise _NotApplicable("the design point may be a corner or a jump, or max_iterations is too small")
    if not solutions:
        raise _NotApplicable(
            f"no design point was found. Given them, failure may be {'impossible' if side > 0 else 'certain'}"
        )
    return solutions, side, probe.undefined


def _rank_solutions(likelihood: Likelihood, solutions: list[Solution]) -> tuple[list[Solution], np.ndarray]:
    """By their first-order masses, the largest first; and the logarithms of those."""
    solutions = [_linearise_margins(likelihood, each) for each in solutions]
    log_masses = np.array([_integrate_half_spaces(each) for each in solutions])
    order = np.argsort(-log_masses, kind="stable")
    _check_margin_planes(likelihood, solutions[order[0]])
    return [solutions[index] for index in order], log_masses[order]


def _linearise_margins(likelihood: Likelihood, solution: Solution) -> Solution:
    """At each margin's nearest zero, so that its plane does not depend on how the margin is written."""
    if not likelihood.margins:
        return solution
    gaussian, own = solution.gaussian, (np.arange(likelihood.margins),) * 2
    state = descent.init_state(np.zeros((likelihood.margins, likelihood.dimension)))
    for _ in range(SETTINGS.margin_steps):
        u = solution.u + gaussian.scale(state.trial)
        gradients = gaussian.scale(likelihood.slopes(u, of_margins=True)[own])
        if not (state := descent.take_step(state, -likelihood.read(u).margins[own], -gradients)).running.any():
            break
    (found,) = np.nonzero(descent.has_converged(state))
    normals, gaps = solution.normals.copy(), solution.gaps.copy()
    at_solution = state.gap - (state.u * state.normal).sum(axis=1)
    gradients = gaussian.scale(state.normal[found], -1)
    normals[1 + found], gaps[1 + found], _ = descent.normalise_gradients(at_solution[found], gradients)
    return solution._replace(normals=normals, gaps=gaps)


def _transform_planes(solution: Solution, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    normals, gaps = solution.normals[rows], solution.gaps[rows]
    return solution.gaussian.transform_planes(solution.u, normals[gaps > -np.inf], gaps[gaps > -np.inf])


def _integrate_half_spaces(solution: Solution) -> float:
    normals, gaps = _transform_planes(solution)
    if len(gaps) < 2:
        return solution.gaussian.log_mass + log_ndtr(-gaps).sum()
    gate = build_gate(len(gaps), range(len(gaps)))
    return solution.gaussian.log_mass + log_ndtr(-half_spaces.compute_probability(gate, -normals, gaps, 0).beta)


def _check_margin_planes(likelihood: Likelihood, solution: Solution) -> None:
    """Compare the margins with their planes on samples around the solution."""
    if not likelihood.margins:
        return
    v = np.random.default_rng(0).standard_normal((SETTINGS.pilot_samples, likelihood.dimension))
    offsets = solution.gaussian.scale(v)
    actual = (likelihood.read(solution.u + offsets).margins > 0).all(axis=1).sum()
    expected = (solution.gaps[1:] + offsets @ solution.normals[1:].T < 0).all(axis=1).sum()
    if not actual / SETTINGS.max_margin_misfit <= expected <= actual * SETTINGS.max_margin_misfit:
        raise _NotApplicable(f"{actual} samples meet the Survived margins, and {expected} meet their tangent planes")


def _build_point(prior: Problem, solution: Solution, index: float, side: float) -> DesignPoint:
    """`index` is the generalised reliability index of the region beyond g = 0 there. alpha is a unit vector in v."""
    gaussian, origin = solution.gaussian, np.zeros(prior.dimension)
    direction = gaussian.scale(-solution.normals[0])
    if solution.has_active_margin:  # the point is a corner: take its direction from the mode
        point, mode = (project_point(origin, *_transform_planes(solution, slice(first, None))) for first in (0, 1))
        direction = point[0] - mode[0] if point and mode and (point[0] != mode[0]).any() else direction
    with np.errstate(invalid="ignore"):
        alpha = side * direction / np.linalg.norm(direction)
    gradient = compute_importance_vector(prior.model, solution.u, gaussian.scale(alpha, -1))
    weights = _scale_importances(prior, gaussian, gradient)
    return reporting.assemble_point(prior, solution.u, side * float(index), alpha, weights)


def _scale_importances(prior: Problem, gaussian: Gaussian, gradient: np.ndarray) -> np.ndarray:
    """A gradient in the normal scores, times their posterior standard deviations. A field's terms share one factor."""
    cholesky, axes, model = prior.model.joint.cholesky, gaussian.axes.copy(), prior.model
    if cholesky is not None:
        axes[:, : len(cholesky)] = axes[:, : len(cholesky)] @ np.asarray(cholesky).T
    weights = gradient * np.sqrt(np.maximum(1 - (axes**2).sum(axis=0), 0) + gaussian.stds**2 @ axes**2)
    for name in model.joint.fields:
        own, indices = np.zeros(len(gradient)), model.layout.coordinates[name]
        own[indices] = gradient[indices]
        weights[indices] = np.linalg.norm(gaussian.scale(own)) / math.sqrt(np.size(indices))
    return weights
