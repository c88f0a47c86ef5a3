"""What `sweep` and `solve_for` return."""

import contextlib
from typing import Self

import numpy as np

from jaxrel.design.confirmation import Basis, LocatedEstimate, describe_basis
from jaxrel.design.curves.hazard import HazardEstimate, integrate_hazard
from jaxrel.design.quantity import find_quantity
from jaxrel.inputs.distributions.base import Distribution, format_value
from jaxrel.model.problem import Problem
from jaxrel.results.base import Provenance, Reported, Result, record
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.display import Summary
from jaxrel.results.estimate import Estimate


@record
class Swept(Reported):
    """A result at each of some values. Arrays have one row for each.

    Attributes:
        parameter: The name of what was varied.
        held: For a moment, what was held fixed.
        basis: Where beta comes from: "form", "confirmed" or "unconfirmed" for FORM, or "sampled".
        converged_at: Whether the method reached what it was asked for, at each value.
        converged: Whether it did at all of them.
    """

    parameter: str
    held: str
    basis: Basis
    values: np.ndarray
    beta: np.ndarray
    pf: np.ndarray
    converged_at: np.ndarray
    calls: int
    converged: bool
    warnings: tuple[str, ...]

    def integrate_hazard(self, hazard: Distribution) -> HazardEstimate:
        """pf if the swept value is random, with the distribution `hazard`. It takes no call of g.

            pf = integral of pf(x) dF(x),  where F is that of `hazard`

        With a yearly hazard curve, such as a `Tabulated`, this is the yearly pf. The interval spans the curve's errors
        of sampling and of interpolation, and all that a monotone curve may do beyond its ends. If the curve is too
        short or too coarse, the result has a warning and has not `converged`.
        """
        estimate = integrate_hazard(self, hazard)
        with contextlib.suppress(ValueError):  # a curve that was pickled has no provenance
            estimate = estimate.with_provenance(self.provenance)
        return estimate

    def facts(self) -> list[tuple[str, str]]:
        """The printed lines, as pairs of a label and its text."""
        facts = [*[("held", self.held)] * bool(self.held), describe_basis(self.basis)]
        return [*facts, ("calls", f"{self.calls:,}"), ("converged", "yes" if self.converged else "NO")]

    def summary(self) -> Summary:
        """What is printed: a row for each value."""
        columns = {
            self.parameter: map(format_value, self.values),
            "beta": map("{:z.4f}".format, self.beta),
            "pf": map("{:.4e}".format, self.pf),
            **self._format_extra_columns(),
            "converged": ("yes" if each else "NO" for each in self.converged_at),
        }
        table = [tuple(columns), *zip(*columns.values(), strict=True)]
        return Summary("Result of sweep", self.facts(), [table], self.warnings)

    def _format_extra_columns(self) -> dict[str, list[str]]:
        return {}


@record
class Sweep(Swept):
    """FORM at each value. `beta`, `pf` and the design point `u` are NaN where the search did not converge."""

    u: np.ndarray


@record
class SampledSweep(Swept):
    """A sampled pf at each value.

    Attributes:
        low, high: The 95 % interval of pf. It holds for each value alone, and not for all at once.
        cov: The coefficient of variation of pf; infinite if no sample failed.
        undefined: Samples where g was NaN. pf counts them as failures, and the interval spans both readings.
        samples: How many samples the curve rests on.
        reason: How it was sampled.
    """

    low: np.ndarray
    high: np.ndarray
    cov: np.ndarray
    undefined: np.ndarray
    samples: int
    reason: str

    @property
    def ci(self) -> tuple[np.ndarray, np.ndarray]:
        """(low, high), as for an `Estimate`."""
        return self.low, self.high

    def facts(self) -> list[tuple[str, str]]:
        """The printed lines, as pairs of a label and its text."""
        return [("samples", f"{self.samples:,}"), ("sampling", self.reason), *super().facts()]

    def _format_extra_columns(self) -> dict[str, list[str]]:
        low, high = ([f"{each:.4e}" for each in ends] for ends in self.ci)
        return {"95 % low": low, "95 % high": high, "c.o.v.": [f"{each:.2%}" for each in self.cov]}


@record
class CheckedSweep(SampledSweep, Sweep):
    """FORM's curve if sampling confirms it at every value, and otherwise the sampled one. `basis` says which.

    Attributes:
        form_beta: FORM's beta, like the design points `u`; NaN where it has none.
    """

    form_beta: np.ndarray


@record
class Solved(Result):
    """A result at the `value` of `parameter` that meets a target. `float(result)` is that value.

    Attributes:
        held: For a moment, what was held fixed.
        basis: Where beta comes from: "form", "confirmed" or "unconfirmed" for FORM, or "sampled".
        interval: The 95 % interval of the value by sampling, (low, high). None if nothing was sampled.
    """

    parameter: str
    value: float
    held: str
    basis: Basis
    interval: tuple[float, float] | None

    def __float__(self) -> float:
        return self.value

    @property
    def problem(self) -> Problem:
        """The problem with this value."""
        return self.provenance.problem

    def with_provenance(self, provenance: Provenance) -> Self:
        """A copy that remembers its call, with the solved value in the problem."""
        solved = find_quantity(provenance.problem, self.parameter).build_problem(self.value)
        return super().with_provenance(provenance._replace(problem=solved))

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        interval = ", with a 95 % interval of {:.6g} to {:.6g}".format(*self.interval) if self.interval else ""
        held = [("held", self.held)] if self.held else []
        return [(self.parameter, f"{self.value:.6g}{interval}"), *held, describe_basis(self.basis), *super().facts()]


@record
class Design(Solved, DesignPointResult):
    """FORM's result at the `value` of `parameter` that meets the target.

    Attributes:
        check: The result of `analyze` at that value. None if nothing was sampled.
    """

    check: Estimate | None = None

    @property
    def ci(self) -> tuple[float, float] | None:
        """The 95 % interval of the sampled pf at the value. None if nothing was sampled."""
        return self.check.ci if self.check else None

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        check = self.check
        sampled = [("sampled pf", f"{check.pf:.4e} ({check.ci[0]:.4e} to {check.ci[1]:.4e})")] if check else []
        return [*super().facts(), *sampled]


@record
class SampledDesign(Solved, LocatedEstimate):
    """The sampled estimate at the `value` that meets the target.

    Attributes:
        curve: The sampled pf at the values around it.
    """

    basis: Basis = "sampled"
    interval: tuple[float, float]
    curve: SampledSweep
