"""The `Estimate` of active learning: the analysis of the surrogate, widened by the surrogate's own error."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.engine.messages import format_names
from jaxrel.learning.audit import MissedMode
from jaxrel.learning.learning_function import Uncertainty
from jaxrel.learning.settings import SETTINGS
from jaxrel.learning.surrogate_sampling import NEGLIGIBLE
from jaxrel.learning.target import split_columns
from jaxrel.learning.training_data import TrainingData
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import Diagnostic, exclude_codes
from jaxrel.results.estimate import Estimate, Learning

_HALF_WIDTH = 1.96  # of a 95 % interval, in standard deviations
_ADVICE = (
    "If an output is the worst of several responses, let the solver return each by name, and combine them in g "
    "(`Problem(..., solver=)`)."
)


class Outcome(NamedTuple):
    """How the loop ended."""

    uncertainty: Uncertainty
    analysis: Estimate | None  # of the surrogate, unless only a bound is known
    has_both_sides: bool  # whether some run fails and some run is safe
    is_converged: bool
    is_exhausted: bool
    missed_mode: MissedMode | None  # its probability includes that of the known modes
    tolerance: float
    run_g: np.ndarray  # of each run, with the variables outside the solver at likely values given failure


def compute_interval(uncertainty: Uncertainty, has_both_sides: bool, run_count: int) -> tuple[float, float, float]:
    """pf and its interval for a surrogate that is still changing, whose errors are not trusted to cancel."""
    value, (low, high) = uncertainty.value, uncertainty.extremes
    sampling_error = _HALF_WIDTH * uncertainty.pool.standard_error
    low, high = max(low - sampling_error, 0), min(high + sampling_error, 1)
    if not has_both_sides or high < NEGLIGIBLE:
        # The surrogate only extrapolates, so the bound is no tighter than as many random runs would give.
        low, high = 0.0, max(high, NEGLIGIBLE if has_both_sides else 1 - 0.025 ** (1 / run_count))
        value *= uncertainty.high >= NEGLIGIBLE
    return (value, low, high) if uncertainty.side > 0 else (1 - value, 1 - high, 1 - low)


def build_estimate(
    problem: Problem, surrogate: Problem, data: TrainingData, outcome: Outcome, history: Sequence[tuple[float, ...]],
    calls: int,
) -> Estimate:  # fmt: skip
    """`history` has a row for each round: the number of runs, pf and its interval."""
    analysis, run_count = outcome.analysis, len(data.inputs)
    pf, low, high = _compute_final_interval(outcome, run_count)
    counts, pfs, lows, highs = np.array([*(row for row in history if row[0] < run_count), (run_count, pf, low, high)]).T
    failure = _check_convergence(outcome, problem, run_count)
    basis = Diagnostic(
        "surrogate_basis",
        f"pf rests on a surrogate fitted to {run_count} runs. A failure region of which none of them shows a trace is "
        "in neither pf nor its interval.",
    )
    inherited = exclude_codes(analysis.warnings, "undefined_samples") if analysis and not failure else ()
    warnings = *problem.model.list_warnings(), basis, *_list_undefined_warnings(data), *inherited, failure
    learning = Learning(
        surrogate=surrogate,
        factors=_compute_factors(outcome, pf, low, high),
        inputs=split_columns(data.inputs, data.input_shapes),
        outputs=split_columns(data.outputs, data.output_shapes),
        g=outcome.run_g,
        stored_count=run_count - calls,
    )
    spread = (high - max(low, pf * pf / high if high else 0)) / (2 * _HALF_WIDTH)
    fields = dict(
        method="active_learning",
        pf=pf,
        beta=float(-ndtri(pf)),
        calls=calls,
        converged=not failure and bool(analysis and analysis.converged),
        warnings=tuple(dict.fromkeys(filter(None, warnings))),
        ci=(low, high),
        cov=spread / pf if pf and not outcome.missed_mode else math.inf,
        samples=run_count,
        undefined=int(data.is_undefined.sum()),
        history={"samples": counts.astype(int), "pf": pfs, "low": lows, "high": highs},
        effective_samples=None,
        reason="",
        cross_check=None,
    )
    if failure:
        fields |= dict(design_points=(), form=None, system=None, notes=())
    estimate = dataclasses.replace(analysis, **fields) if analysis else Estimate(**fields)  # type: ignore[arg-type]
    return estimate.with_learning(learning)


def _compute_final_interval(outcome: Outcome, run_count: int) -> tuple[float, float, float]:
    uncertainty, analysis = outcome.uncertainty, outcome.analysis
    if analysis and outcome.is_converged:
        # The hyperparameters are fitted, and the loop stops at a low estimate of the error, so it gets a floor.
        floor = SETTINGS.min_error * outcome.tolerance * uncertainty.value
        below, above = (max(each, floor) for each in _compute_errors(uncertainty))
        add_errors = (lambda a, b: a + b) if analysis.undefined else math.hypot  # a bias, or an independent error
        pf, (low, high) = analysis.pf, analysis.ci
        return pf, max(pf - add_errors(pf - low, below), 0), min(pf + math.hypot(high - pf, above), 1)
    pf, low, high = compute_interval(uncertainty, outcome.has_both_sides, run_count)
    if analysis:
        pf, low, high = analysis.pf, min(low, analysis.ci[0]), max(high, analysis.ci[1])
    if mode := outcome.missed_mode:
        pf = min(mode.probability, 1)
        low, high = min(low, pf / 2), min(max(high, pf + ndtr(SETTINGS.overshoot - mode.beta)), 1)
    return float(pf), float(low), float(high)


def _compute_errors(uncertainty: Uncertainty) -> tuple[float, float]:
    """How far pf may lie below and above the surrogate's."""
    return (uncertainty.value - uncertainty.low, uncertainty.high - uncertainty.value)[:: uncertainty.side]  # type: ignore[return-value]


def _compute_factors(outcome: Outcome, pf: float, low: float, high: float) -> tuple[float, float]:
    if not pf:
        return 0.0, math.inf
    below, above = _compute_errors(outcome.uncertainty) if outcome.is_converged else (pf - low, high - pf)
    return max(1 - below / pf, 0), 1 + above / pf


def _list_undefined_warnings(data: TrainingData) -> Iterator[Diagnostic]:
    crash_count, other_count = data.is_crash.sum(), (data.is_undefined & ~data.is_crash).sum()
    if crash_count:
        yield Diagnostic(
            "solver_crashes",
            f"g was undefined (NaN) in {crash_count} calls that seem to be chance faults of the solver, since it "
            "works at points just beside such calls. They are left out, and do not count as failures.",
        )
    if other_count and data.solver.undefined == "unknown":
        yield Diagnostic(
            "undefined_interpolated",
            f'{other_count} runs gave no answer. With undefined="unknown", the outputs there are inferred from the '
            "other runs, so pf is too low if the solver stopped because the structure failed.",
        )
    elif other_count:
        yield Diagnostic(
            "undefined_region",
            f"g was undefined (NaN) in {other_count} calls that mark a region. pf counts that region as failure, and "
            "the interval also spans counting it as safe, as far as the runs have located it.",
        )


def _check_convergence(outcome: Outcome, problem: Problem, run_count: int) -> Diagnostic | None:
    """Why the result is not converged, or None if it is."""
    uncertainty, tolerance, pool = outcome.uncertainty, outcome.tolerance, outcome.uncertainty.pool
    if mode := outcome.missed_mode:
        labels = [problem.model.layout.labels[index] for index in np.argsort(-abs(mode.direction))[:3]]
        return Diagnostic(
            "surrogate_missed_mode",
            f"The surrogate lacks a failure mode with a beta of about {mode.beta:.2f}, which depends most on "
            f"{format_names(labels)}. pf includes it only to first order, and the interval is provisional. {_ADVICE}",
        )
    if not outcome.has_both_sides:
        opening, bound = ("No call failed", "an upper") if uncertainty.side > 0 else ("Every call failed", "a lower")
        advice = "Raise max_calls." if outcome.is_exhausted else "Check the sign and the units of g."
        return Diagnostic("bound_only", f"{opening}, so only {bound} bound of pf is known. {advice}")
    if uncertainty.high < NEGLIGIBLE:
        text = f"pf is within {NEGLIGIBLE:g} of {0 if uncertainty.side > 0 else 1}, so only a bound is given."
        return Diagnostic("bound_only", text)
    unexplained = (pool.weights * pool.rare) @ pool.is_unexplained
    if uncertainty.side > 0 and unexplained > tolerance * uncertainty.value and np.isnan(pool.g).any():
        return Diagnostic(
            "undefined_failures",
            f"{unexplained / uncertainty.value:.0%} of pf is a region in which g is undefined, although the values "
            "around it suggest safety. Make g return a negative number there if the structure fails. If such a run "
            'says nothing about failure, give the box undefined="unknown".',
        )
    if not outcome.is_converged:
        state = "the surrogate was not yet checked in all directions"
        if tolerance < uncertainty.error < math.inf:
            state = f"the uncertainty of pf was still {uncertainty.error:.1%}, against a tolerance of {tolerance:.1%}"
        return Diagnostic(
            "surrogate_not_converged",
            f"Learning ended after {run_count} runs, while {state}. Even the interval is provisional. "
            f"{'Raise max_calls. ' * outcome.is_exhausted}{_ADVICE}",
        )
    return None
