"""The check of FORM's answer by sampling, which the default method of every design function makes."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxrel.design.budget import BudgetExhaustedError, CallBudget
from jaxrel.design_point.reporting import build_design_point
from jaxrel.model.problem import Problem
from jaxrel.results.base import Result, record
from jaxrel.results.design_point import DesignPoint, DesignPointResult
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate

Basis = Literal["form", "confirmed", "unconfirmed", "sampled"]
_BASIS_TEXTS = {
    "form": "FORM, not checked by sampling",
    "confirmed": "FORM, confirmed by sampling",
    "unconfirmed": "FORM, NOT confirmed by sampling",
    "sampled": "sampling",
}
# Standard errors by which FORM's pf may differ from the sampled one: 4 % at the default target_cov, or 0.01 in a beta
# of 3.8. Fewer reject an exact FORM by chance more often; more keep a worse one.
_TOLERANCE = 4.0
UNCONFIRMED = Diagnostic(
    "form_not_confirmed",
    "Sampling did not reach target_cov, so FORM's result is not confirmed. Raise max_calls or target_cov.",
)


def describe_basis(basis: Basis) -> tuple[str, str]:
    """Return the printed line that says where beta comes from."""
    return "beta by", _BASIS_TEXTS[basis]


def combine_bases(bases: Any) -> Basis:
    """Return the basis of a result that consists of several."""
    present = set(bases)
    return next(each for each in ("form", "unconfirmed", "sampled", "confirmed") if each in present)  # type: ignore[return-value]


def compare_with_form(form_pf: Any, sampled: Any, is_converged: Any, target_cov: float) -> np.ndarray:
    """Return the `Basis` at each value. `sampled` has `pf`, `cov` and `ci`; `form_pf` is NaN where FORM failed."""
    pf, (low, high) = np.asarray(sampled.pf), sampled.ci
    with np.errstate(all="ignore"):
        standard_error = np.maximum(sampled.cov, target_cov * np.minimum(1, (1 - pf) / pf))  # of log pf
        is_near = abs(np.log(form_pf / pf)) <= _TOLERANCE * standard_error
    is_consistent = np.where((pf > 0) & (pf < 1), is_near, (low <= form_pf) & (form_pf <= high))
    is_confirmed = is_converged | (form_pf == pf)  # equal where failure is impossible, which sampling can only bound
    return np.where(is_consistent, np.where(is_confirmed, "confirmed", "unconfirmed"), "sampled")


class Verdict(NamedTuple):
    """A `basis` of "sampled" means that sampling contradicts FORM. `estimate` is None if no calls were left for it."""

    basis: Basis
    estimate: Estimate | None

    def annotate_result(self, first_order: Result) -> Any:
        """Return FORM's result with the warnings of the check. It has converged only if it is confirmed."""
        added = (*(self.estimate.warnings if self.estimate else ()), *[UNCONFIRMED] * (self.basis != "confirmed"))
        warnings = tuple(dict.fromkeys((*first_order.warnings, *added)))
        return dataclasses.replace(first_order, converged=self.basis == "confirmed", warnings=warnings)


def confirm_form(first_order: Result, problem: Problem, budget: CallBudget) -> Verdict:
    """Compare FORM's result for `problem` with one `analyze` of it."""
    try:
        estimate = budget.run_analysis(problem)
    except BudgetExhaustedError:
        return Verdict("unconfirmed", None)
    form_pf = first_order.pf if first_order.converged or np.isinf(first_order.beta) else np.nan
    return Verdict(compare_with_form(form_pf, estimate, estimate.converged, budget.target_cov).item(), estimate)


@record
class LocatedEstimate(Estimate, DesignPoint):
    """A sampled pf and beta. `u`, `x`, `alpha` and `importance` are FORM's, and NaN without a design point."""


def get_point_fields(result: Estimate | DesignPointResult, problem: Problem) -> dict[str, Any]:
    """Return the fields of the first design point of `result`, which are NaN if it has none."""
    point = next(iter(result.design_points), None) or build_design_point(problem, np.full(problem.dimension, np.nan), 1)
    return {field.name: getattr(point, field.name) for field in dataclasses.fields(DesignPoint)}


def get_located_fields(estimate: Estimate, problem: Problem, first_order: DesignPointResult | None = None) -> Any:
    """Return the fields of a `LocatedEstimate`. A converged `first_order` replaces the estimate's design points."""
    if first_order and first_order.converged:
        estimate = dataclasses.replace(estimate, form=first_order, design_points=first_order.design_points)
    return get_point_fields(estimate, problem) | vars(estimate)
