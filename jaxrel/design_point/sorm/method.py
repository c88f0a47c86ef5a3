"""The second-order reliability method: a paraboloid at each design point, and a check that it serves."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from jaxrel.design_point import local_search
from jaxrel.design_point.form.jumps import detect_jumps
from jaxrel.design_point.form.method import form
from jaxrel.design_point.form.rays import bisect_rays
from jaxrel.design_point.reporting import copy_result_fields, flatten_alpha
from jaxrel.design_point.sorm import paraboloid
from jaxrel.design_point.sorm.curvature import Curvatures, compute_curvatures
from jaxrel.design_point.sorm.paraboloid import FORMULAS
from jaxrel.design_point.systems import half_spaces
from jaxrel.design_point.systems.fault_tree import build_gate
from jaxrel.engine.evaluation import CallLimitError, Evaluator
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.options import check_max_calls
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem
from jaxrel.results.base import ConvergenceError, record
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic, exclude_codes


class Settings(NamedTuple):
    refused_ratio: float = 2.0  # a formula this far off on its own paraboloid is refused; lower refuses usable ones
    warning_ratio: float = 1.1  # and this far off is warned of; lower warns more often
    negligible: float = 5e-3  # a design point with less of the probability cannot cause a refusal
    max_shift: float = 8.0  # e-foldings from the paraboloid within which g = 0 is sought; longer is coarser
    bisections: int = 11  # each halves the error of that search, for one more batch
    max_with_fields: int = 3000  # coordinates; the time grows as their cube, from about half a minute


SETTINGS = Settings()
_CHECK_OFFSETS = np.array([-2.6, -1.3, 1.3, 2.6])  # standard deviations to the side, at which the paraboloid is checked
_PARABOLOID_MISFIT = Diagnostic(
    "paraboloid_misfit", "g = 0 leaves the paraboloid where failure is still likely, so pf may be far off. Use analyze."
)
_FROM_DIFFERENCES = Diagnostic(
    "hessian_from_differences",
    "The second derivatives of g by autodiff disagree with differences of its gradient. The curvatures are from the "
    "differences.",
)


@record
class SormResult(DesignPointResult):
    """A second-order pf over all design points, with `beta` = -ndtri(pf). `u`, `x` and `alpha` are the nearest's.

    Attributes:
        formula: The one that gave pf.
        curvatures: The principal curvatures at the nearest design point, ascending; positive where g = 0 bends
            away from the origin. NaN at a corner.
        breitung, hohenbichler, tvedt: pf by each formula; NaN where it does not hold.
    """

    formula: str
    curvatures: np.ndarray
    breitung: float
    hohenbichler: float
    tvedt: float

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        facts = super().facts()
        for name in FORMULAS:
            value = getattr(self, name)
            text = "does not hold" if math.isnan(value) else f"{value:.4e}"
            facts.append((name.capitalize(), text + " (chosen)" * (name == self.formula)))
        for point in self.design_points[:1]:
            facts.append(("FORM", f"beta {point.beta:z.4f}, pf {ndtr(-point.beta):.4e}"))
        if len(self.curvatures) and np.isfinite(self.curvatures).all():
            facts.append(("curvatures", f"{self.curvatures[0]:z.4f} to {self.curvatures[-1]:z.4f}"))
        return facts


class _Paraboloid(NamedTuple):
    """g = 0 around one design point."""

    distance: float
    outwards: np.ndarray
    curvatures: Curvatures | None
    beyond: float  # the probability beyond the paraboloid, or beyond the plane if there is none


class _Probability(NamedTuple):
    pf: float = math.nan
    beta: float = math.nan
    refusal: str | None = None
    ratio: float = 1.0  # to the paraboloids' own probability


@public_method
def sorm(
    problem: Problem,
    *,
    formula: str = "tvedt",
    starts: int | None = None,
    max_iterations: int = local_search.MAX_STEPS,
    max_calls: float | None = None,
    strict: bool = True,
    seed: int = 0,
) -> SormResult:
    """Correct FORM's pf for the curvature of g = 0 at each design point, and combine the points.

    With principal curvatures k_i at a design point, Breitung's formula is

        pf = Phi(-beta) * prod(1 + beta * k_i) ** -0.5

    Hohenbichler's puts phi(beta) / Phi(-beta) for beta in the product, and Tvedt's adds two further terms. Each is
    checked against the exact probability beyond the paraboloid. Several design points are joined as a series system.

    Args:
        problem: What to analyse.
        formula: Which gives `pf`: "tvedt", "hohenbichler" or "breitung". The result holds all three.
        starts: As in `form`.
        max_iterations: As in `form`.
        max_calls: The most evaluations of g, for FORM and the curvatures together.
        strict: Raise `ConvergenceError` if there is no design point or the formula does not hold there.
            If false, return the result flagged, with NaN for pf.
        seed: As in `form`.

    Returns:
        FORM's result with the second-order `pf`, `beta` = -ndtri(pf), the `curvatures`, and pf by each formula.

    Raises:
        ConvergenceError: See `strict`.

    Example:
        >>> import jaxrel as rel
        >>> unit = rel.Normal(mean=0, std=1)
        >>> problem = rel.Problem(lambda x, y: 3 - x + 0.1 * y**2, {"x": unit, "y": unit})
        >>> result = rel.sorm(problem, formula="breitung")
        >>> print(f"{result.pf:.2e} {result.curvatures[0]:.2f}")
        1.07e-03 0.20
    """
    if not isinstance(formula, str) or formula not in FORMULAS:
        raise ValueError(
            f"formula must be one of {format_names(FORMULAS)}, not {formula!r}.{suggest_name(formula, FORMULAS)}"
        )
    if isinstance(problem, Problem) and problem.model.joint.fields and problem.dimension > SETTINGS.max_with_fields:
        raise ValueError(
            f"sorm forms the matrix of all curvatures, so with fields it takes up to {SETTINGS.max_with_fields:,} "
            f"coordinates, and here are {problem.dimension:,}. Use analyze, or give the field `terms`."
        )
    first = form(problem, starts=starts, max_iterations=max_iterations, max_calls=max_calls, strict=False, seed=seed)
    evaluator, side = problem.model.build_evaluator(), 1.0 if first.beta >= 0 else -1.0
    evaluator.max_calls = check_max_calls(max_calls) - first.calls
    fits, answers, warnings = [], dict.fromkeys(FORMULAS, _Probability()), list(first.warnings)
    failure = None if first.converged else first.warnings[-1]
    try:
        fits = [_fit_paraboloid(evaluator, x.u, side * flatten_alpha(problem, x)) for x in first.design_points]
        if first.converged:
            answers = {name: _combine_probabilities(name, fits, side, seed) for name in FORMULAS}
            failure = _diagnose_failure(formula, answers)
            warnings = list(exclude_codes(first.warnings, "multiple_design_points"))
            warnings += [failure] if failure else _list_warnings(evaluator, fits, side, formula, answers[formula])
    except CallLimitError as error:
        warnings.append(failure := Diagnostic("max_calls_reached", f"The curvatures are not finished. {error}"))
    nearest = fits[0].curvatures if fits else None
    curvatures = np.full(problem.dimension - 1, np.nan) if nearest is None else nearest.values
    chosen, calls = answers[formula], first.calls + evaluator.calls
    shared = copy_result_fields(first, "sorm", calls, warnings, pf=chosen.pf, beta=chosen.beta, converged=not failure)
    shared |= {name: each.pf for name, each in answers.items()}
    result = SormResult(**shared, formula=formula, curvatures=curvatures)
    if failure and strict:
        raise ConvergenceError(failure, result)
    return result


def _fit_paraboloid(evaluator: Evaluator, u: np.ndarray, outwards: np.ndarray) -> _Paraboloid:
    distance, is_jump = float(np.linalg.norm(u)), detect_jumps(evaluator, u[None])[0]
    curvatures = None if is_jump else compute_curvatures(evaluator, u, outwards)
    beyond = paraboloid.integrate_paraboloid(distance, curvatures.values) if curvatures else float(ndtr(-distance))
    return _Paraboloid(distance, outwards, curvatures, beyond)


def _is_significant(fit: _Paraboloid, fits: list[_Paraboloid]) -> bool:
    return fit is fits[0] or not fit.beyond <= SETTINGS.negligible * sum(each.beyond for each in fits)


def _combine_probabilities(formula: str, fits: list[_Paraboloid], side: float, seed: int) -> _Probability:
    values = []
    for fit in fits:
        value, refusal = _apply_formula(formula, fit)
        if refusal and _is_significant(fit, fits):
            return _Probability(refusal=f"At the design point with beta {side * fit.distance:z.4f}, {refusal}")
        values.append(fit.beyond if refusal else value)
    if not any(values):  # so far out that the probability underflows
        return _Probability(float(side < 0), side * fits[0].distance)
    # Each paraboloid becomes the plane that holds the same probability, and their union counts an overlap once.
    normals, betas = np.array([each.outwards for each in fits]), -ndtri(np.clip(values, 1e-320, None))
    beyond = half_spaces.compute_probability(build_gate(1, range(len(betas))), normals, betas, seed)
    pf = beyond.value if side > 0 else float(ndtr(beyond.beta))
    return _Probability(pf, side * beyond.beta + 0.0, None, sum(values) / sum(each.beyond for each in fits))


def _apply_formula(formula: str, fit: _Paraboloid) -> tuple[float, str | None]:
    """The probability beyond one design point, and why it is not to be used, if so."""
    if fit.curvatures is None:
        return math.nan, (
            "g = 0 has a corner or a kink, or g jumps or is noisy or undefined close by, so it has no curvature."
        )
    min_curvature = fit.curvatures.values.min(initial=0)
    if 1 + fit.distance * min_curvature < paraboloid.MIN_FACTOR:
        return math.nan, (
            f"g = 0 bends round the origin almost as a sphere does, or more: 1 + |beta| * curvature is "
            f"{1 + fit.distance * min_curvature:z.3f}, and must be at least {paraboloid.MIN_FACTOR}."
        )
    value = FORMULAS[formula](fit.distance, fit.curvatures.values)
    if math.isnan(value):
        return value, f"the curvature {min_curvature:.3g} towards the origin makes the formula singular."
    if not 0 <= value <= 1:
        return value, f"it gives {value:.3g}, which is no probability: the curvatures are too large for this beta."
    # In the rarer of the two outcomes, since a small beta can put most of the probability beyond the surface.
    approximate, exact = (value, fit.beyond) if fit.beyond < 0.5 else (1 - value, 1 - fit.beyond)
    if (
        not exact / SETTINGS.refused_ratio <= approximate <= exact * SETTINGS.refused_ratio
        and max(approximate, exact) > 1e-300
    ):
        return value, (
            f"it gives {value:.3g} for a paraboloid that holds {fit.beyond:.3g}: "
            "the curvatures are too large for this beta."
        )
    return value, None


def _diagnose_failure(formula: str, answers: dict[str, _Probability]) -> str | None:
    if answers[formula].refusal is None:
        return None
    others = "".join(f" or formula={name!r}" for name, each in answers.items() if each.refusal is None)
    text = f"{formula.capitalize()}'s formula does not hold. {answers[formula].refusal} Use analyze{others}."
    return Diagnostic("sorm_formula_invalid", text)


def _list_warnings(
    evaluator: Evaluator, fits: list[_Paraboloid], side: float, formula: str, answer: _Probability
) -> list[str]:
    main, limit = [each for each in fits if _is_significant(each, fits)], SETTINGS.warning_ratio
    sizes = np.array([max(each.beyond, 1e-300) for each in main])
    misfit = np.average([_estimate_misfit(evaluator, each, fits, side) for each in main], weights=sizes)
    text = (
        f"The curvatures are large for this beta: {formula.capitalize()}'s formula gives {answer.ratio:.2f} times the "
        "probability beyond the paraboloid that it stands for. Check pf with analyze."
    )
    warnings: list[str] = [] if 1 / limit <= answer.ratio <= limit else [Diagnostic("large_curvatures", text)]
    warnings += [] if 1 / limit <= misfit <= limit else [_PARABOLOID_MISFIT]
    return warnings + [_FROM_DIFFERENCES] * any(each.curvatures and each.curvatures.overruled_autodiff for each in main)


def _estimate_misfit(evaluator: Evaluator, fit: _Paraboloid, fits: list[_Paraboloid], side: float) -> float:
    """Roughly, the probability beyond g = 0 over that beyond the paraboloid, from their principal sections."""
    if fit.curvatures is None or not len(fit.curvatures.values):
        return 1.0
    curvatures, rate = fit.curvatures.values, paraboloid.compute_hazard(fit.distance)
    offsets = _CHECK_OFFSETS[:, None] / np.sqrt(1 + fit.distance * curvatures)
    height = (fit.distance + curvatures * offsets**2 / 2).ravel()
    bases = (offsets[..., None] * fit.curvatures.directions).reshape(len(height), -1)
    limit = np.full_like(height, SETTINGS.max_shift / rate)

    def is_crossed(shift: np.ndarray) -> np.ndarray:
        return ~(side * evaluator.evaluate(bases + (height + shift)[:, None] * fit.outwards) > 0)

    low, high = bisect_rays(is_crossed, -limit, limit, SETTINGS.bisections)
    shift = np.where(low * high > 0, (low + high) / 2, 0)  # or rounding would add up over many variables
    reached = bases + (height + shift)[:, None] * fit.outwards
    for other in fits:  # what lies towards another design point is counted there
        if other is not fit:
            shift[reached @ other.outwards - other.distance > height + shift - fit.distance] = 0
    changes = np.exp(log_ndtr(-height - shift) - log_ndtr(-height)).reshape(offsets.shape) - 1
    weights = np.exp(-(_CHECK_OFFSETS**2) / 2)
    return float(np.prod(1 + weights @ changes / (1 + weights.sum())))
