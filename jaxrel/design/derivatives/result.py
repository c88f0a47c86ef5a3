"""What `sensitivity` returns, by either method."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.design.confirmation import describe_basis
from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.partial_factors import compute_partial_factors
from jaxrel.design_point.form.input_steps import list_stepped_variables
from jaxrel.engine.messages import format_names
from jaxrel.inputs import moments
from jaxrel.inputs.distributions.base import Derived
from jaxrel.inputs.distributions.truncated import Truncated
from jaxrel.model.problem import Problem
from jaxrel.results.base import record
from jaxrel.results.design_point import DesignPoint, DesignPointResult
from jaxrel.results.display import Table
from jaxrel.results.estimate import Estimate

Key = tuple[str, str]  # one of KINDS, and a name
Derivatives = dict[Key, Any]
KINDS = ("mean", "std", "parameter")


@record
class Sensitivity(DesignPointResult):
    """FORM's result with its derivatives. Each field below maps names to numbers, or to arrays for vectors.

    Attributes:
        dbeta_dmean, dpf_dmean: In each variable's mean, with its standard deviation held.
        dbeta_dstd, dpf_dstd: In each variable's standard deviation, with its mean held.
        dbeta_dparameter, dpf_dparameter: In each parameter.
        characteristic: The values that the partial factors refer to.
        is_load: Whether the variable does harm by growing in magnitude; if not, it is a resistance.
        partial_factors: Design value over characteristic value for a load, and the inverse for a resistance.
            NaN unless the two values have one sign.
    """

    dbeta_dmean: dict[str, Any]
    dbeta_dstd: dict[str, Any]
    dbeta_dparameter: dict[str, Any]
    dpf_dmean: dict[str, Any]
    dpf_dstd: dict[str, Any]
    dpf_dparameter: dict[str, Any]
    characteristic: dict[str, Any]
    is_load: dict[str, Any]
    partial_factors: dict[str, Any]

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        hint = "of FORM's beta and pf; method='analyze' gives those of the true ones"
        return [describe_basis("form"), *super().facts(), ("derivatives", hint)]

    def tables(self) -> list[Table]:
        """The derivatives in the moments and in the parameters, and the partial factors."""
        roles = {name: np.where(each, "load", "resistance") for name, each in self.is_load.items()}
        factors = {"characteristic": self.characteristic, "FORM design point": self.x}
        factors |= {"partial factor": self.partial_factors, "role": roles}
        slopes = {f"d{of}/d{kind}": self._get_column(of, kind) for of in ("beta", "pf") for kind in ("mean", "std")}
        parameters = {f"d{of}/dvalue": self._get_column(of, "parameter") for of in ("beta", "pf")}
        peaks = {name: np.unravel_index(abs(f.scores).argmax(), f.scores.shape) for name, f in self.fields.items()}
        tables = [_build_table("variable", slopes), _build_table("parameter", parameters)]
        tables += [_build_table("variable", factors, peaks)] if self.design_points else []
        return [table for table in tables if len(table) > 1]

    def _get_column(self, of: str, kind: str) -> Mapping[str, Any]:
        return getattr(self, f"d{of}_d{kind}")


@record
class SampledSensitivity(Sensitivity):
    """The sampled pf and beta with their derivatives. `x`, `alpha` and the partial factors are FORM's.

    Attributes:
        ci: The 95 % interval of pf, (low, high).
        cov: The coefficient of variation of pf.
        estimate: The whole result of `analyze`.
        dbeta_dmean_ci, dbeta_dstd_ci, dbeta_dparameter_ci: The derivatives' 95 % intervals, (low, high) by name.
        dpf_dmean_ci, dpf_dstd_ci, dpf_dparameter_ci: Likewise.
    """

    ci: tuple[float, float]
    cov: float
    estimate: Estimate
    dbeta_dmean_ci: dict[str, Any]
    dbeta_dstd_ci: dict[str, Any]
    dbeta_dparameter_ci: dict[str, Any]
    dpf_dmean_ci: dict[str, Any]
    dpf_dstd_ci: dict[str, Any]
    dpf_dparameter_ci: dict[str, Any]

    def facts(self) -> list[tuple[str, str]]:
        return [*self.estimate.facts(), ("derivatives", "of the sampled pf and beta, +/- their 95 % intervals")]

    def _get_column(self, of: str, kind: str) -> Mapping[str, Any]:
        intervals, texts = getattr(self, f"d{of}_d{kind}_ci"), {}
        for name, values in super()._get_column(of, kind).items():
            pairs = zip(np.ravel(values), np.ravel(intervals[name][1]), strict=True)
            cells = ["nan" if np.isnan(value) else f"{value:z.4g} +/- {high - value:.2g}" for value, high in pairs]
            texts[name] = np.reshape(cells, np.shape(values))
        return texts


def _build_table(
    heading: str, columns: Mapping[str, Mapping[str, Any]], peaks: Mapping[str, Any] | None = None
) -> Table:
    """`peaks` holds, for a field, the one point to show."""
    rows = [(heading, *columns)]
    for name, value in next(iter(columns.values())).items():
        for index in [tuple(map(int, peaks[name]))] if peaks and name in peaks else np.ndindex(np.shape(value)):
            cells = (np.asarray(column[name])[index] for column in columns.values())
            label = f"{name}{list(index)}" if index else name
            rows.append((label, *(str(cell) if isinstance(cell, str) else f"{cell:z.5g}" for cell in cells)))
    return rows


def to_python(value: Any) -> Any:
    """Return a Python number, or an array of its own."""
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def compute_density(beta: float) -> float:
    """Return phi(beta), which is -d pf / d beta."""
    return math.exp(-beta * beta / 2) / math.sqrt(2 * math.pi)


def build_derivative_fields(derivatives: Derivatives, beta: float) -> dict[str, Any]:
    """Return the fields such as `dpf_dmean`, from the derivatives of beta."""
    fields: dict[str, Any] = {f"d{of}_d{kind}": {} for of in ("beta", "pf") for kind in KINDS}
    for (kind, name), value in derivatives.items():
        fields[f"dbeta_d{kind}"][name] = to_python(value)
        fields[f"dpf_d{kind}"][name] = to_python(0 - compute_density(beta) * value)
    return fields


def build_factor_fields(problem: Problem, point: DesignPoint, characteristic: Mapping[str, Any]) -> dict[str, Any]:
    factors, is_load = compute_partial_factors(problem, point, characteristic)
    fields = {"characteristic": characteristic, "partial_factors": factors, "is_load": is_load}
    return {field: {name: to_python(value) for name, value in values.items()} for field, values in fields.items()}


def format_keys(keys: list[Key]) -> str:
    return format_names([name if kind == "parameter" else f"{kind} of {name}" for kind, name in keys])


def list_heavy_tailed(problem: Problem) -> list[str]:
    """Return the variables that have no finite variance."""
    families = {name: moments.get_base_distribution(each) for name, each in problem.model.joint.marginals.items()}
    return [name for name, each in families.items() if not np.isfinite([each.mean, each.std]).all()]


def list_moment_warnings(problem: Problem) -> list[str]:
    """Say what "mean" and "std" refer to, where that is not obvious."""
    marginals, heavy = problem.model.joint.marginals, list_heavy_tailed(problem)
    truncated = [name for name, each in marginals.items() if isinstance(each, Truncated)]
    repeated = [name for name, each in marginals.items() if isinstance(each, Derived) and name not in truncated]
    conditional = [name for name in problem.variables if name not in marginals]
    stepped = [name for name in list_stepped_variables(problem.model) if name in marginals]
    return select_warnings(
        moment_of_one_repetition=(repeated, f"The derivatives for {format_names(repeated)} are in the moments of one "
            "repetition."),
        infinite_variance=(heavy, "With no finite variance, there are no derivatives in the moments of "
            f"{format_names(heavy)}."),
        moment_before_truncation=(truncated, f"The derivatives for {format_names(truncated)} are in the moments before "
            "truncation."),
        moment_of_discrete_values=(stepped, f"The derivatives for {format_names(stepped)} shift or stretch all values "
            "together, with their probabilities held. To vary a weight or one part, make it a parameter of a "
            "Conditional."),
        conditional_without_moments=(conditional, "A Conditional has no moments of its own to vary, so the tables "
            f"leave out {format_names(conditional)}. Put the numbers of its function in `parameters`."),
    )  # fmt: skip
