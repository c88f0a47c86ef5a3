"""What `calibrate` returns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrel.design.confirmation import Basis, describe_basis
from jaxrel.results.base import Result, record
from jaxrel.results.display import Table


@record
class Calibration(Result):
    """Partial factors for a target beta. Its `beta` and `pf` are those of the governing case.

    A case is named after its leading load. With no `companions` there is one case, named "all".

    Attributes:
        parameter: The name of what was solved for.
        target: The beta that it was solved for.
        basis: Where the betas come from: "form", "confirmed" or "unconfirmed" for FORM, or "sampled".
        values: Its value in each case.
        intervals: The 95 % interval of each value by sampling, (low, high). None with method "form".
        value: That of the governing case, which is the design. `float(result)` is this too.
        betas: Each case's beta at `value`.
        characteristic: The values that the factors refer to, by variable.
        design_values: For each case, the variables at its design point.
        is_load: Whether a variable does harm by growing in magnitude; if not, it is a resistance.
        partial_factors: gamma, by variable. A load is multiplied by it, and a resistance is DIVIDED by it.
        resistance_factors: phi = 1 / gamma, for each resistance: the factor that multiplies it.
        combination_factors: psi, for each variable load. It multiplies the factored load while another one leads.
        factored_values: The parameter's value in each case, if it is designed with these factors.
        results: For each case, the whole result of `solve_for`.
    """

    parameter: str
    target: float
    basis: Basis
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]] | None
    value: float
    betas: dict[str, float]
    characteristic: dict[str, Any]
    design_values: dict[str, dict[str, Any]]
    is_load: dict[str, Any]
    partial_factors: dict[str, Any]
    resistance_factors: dict[str, Any]
    combination_factors: dict[str, Any]
    factored_values: dict[str, float]
    results: dict[str, Any]

    def __float__(self) -> float:
        return self.value

    def list_elements(self) -> Iterator[tuple[str, str, tuple[int, ...]]]:
        """The label, name and index of each variable with a factor, or element of one.

        A field is shown by the one point where its factor is greatest.
        """
        fields = next(iter(self.results.values())).problem.model.joint.fields
        for name, value in self.partial_factors.items():
            indices = list(np.ndindex(np.shape(value)))
            for index in [indices[np.nan_to_num(value).argmax()]] if name in fields else indices:
                yield f"{name}{list(index)}" if index else name, name, index

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        return [(self.parameter, f"{self.value:.6g}"), ("target beta", f"{self.target:g}"), describe_basis(self.basis)]

    def tables(self) -> list[Table]:
        """The cases, the factors, and the design values."""
        name, extra = self.parameter, ["95 % interval"] * bool(self.intervals)
        cases = [("leading load", name, *extra, f"{name} by the factors", f"beta at {name} = {self.value:.6g}")]
        for case, value in self.values.items():
            interval = ["{:.6g} to {:.6g}".format(*self.intervals[case])] if self.intervals else []
            others = f"{self.factored_values[case]:.6g}", f"{self.betas[case]:z.4f}"
            cases.append((case, f"{value:.6g}", *interval, *others))
        factors = [("variable", "role", "characteristic", "gamma", "phi", "psi")]
        values = [("design value of", *(f"in case {case}" for case in self.values))]
        for label, name, at in self.list_elements():
            gamma, is_load = np.asarray(self.partial_factors[name])[at], np.asarray(self.is_load[name])[at]
            phi = "" if is_load else f"{1 / gamma:.4f}"
            psi = f"{np.asarray(self.combination_factors[name])[at]:.4f}" if name in self.combination_factors else ""
            role, given = "load" if is_load else "resistance", f"{np.asarray(self.characteristic[name])[at]:.6g}"
            factors.append((label, role, given, f"{gamma:.4f}", phi, psi))
            values.append((label, *(f"{np.asarray(x[name])[at]:.6g}" for x in self.design_values.values())))
        return [cases, factors, values]
