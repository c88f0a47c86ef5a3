"""What a fitted distribution knows of its data."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.predictive import find_predictives
from jaxrel.inputs.distributions.tabulated import find_table_warnings
from jaxrel.inputs.fitting.goodness import PValues, compute_p_values
from jaxrel.inputs.fitting.measurements import Measurements
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.display import Summary, Tabular

if TYPE_CHECKING:
    import pandas

_CLOSE_BIC = 4.0  # a rival within this has at least a seventh of the best one's support
_POOR_FIT = 0.01  # a p-value: larger finds more misfits, and raises more false alarms
_SMALL_SAMPLE = 30  # values: with fewer, the parameters' uncertainty moves a normal 0.1 % quantile by a tenth or more
_FAR = 10  # a value is far beyond the data if so many times as many would be needed to expect one there
_TAIL = 1e-3  # the probability at which the families' tails are compared
_COLUMNS = ("family", "log likelihood", "BIC", "0.1 %", "99.9 %")


class Candidate(NamedTuple):
    distribution: Distribution
    log_likelihood: float
    bic: float
    is_regularised: bool = False


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DistributionFit(Tabular):
    """How a distribution was fitted. It is the `fit` of what `fit_distribution` returns.

    Attributes:
        distribution: The result.
        predictive: Whether it includes the uncertainty of its parameters.
        cov: The known coefficient of variation, or None if the scatter was estimated.
    """

    distribution: Distribution
    predictive: bool
    cov: float | None
    measurements: Measurements
    candidates: tuple[Candidate, ...]  # best first
    left_out: Mapping[str, str]  # the reason, by family
    small_sample_advice: str

    @property
    def ranking(self) -> "pandas.DataFrame":
        """A row for each family, best first: its log likelihood, its BIC, and its 0.1 % and 99.9 % quantiles."""
        import pandas

        return pandas.DataFrame(self._rows(), columns=list(_COLUMNS)).set_index("family")

    def _rows(self) -> list[tuple[Any, ...]]:
        return [
            (type(each).__name__, likelihood, bic, each.ppf(_TAIL), each.isf(_TAIL))
            for each, likelihood, bic, _ in self.candidates
        ]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before relying on the fit."""
        n, (best, *others) = len(self.measurements.values), self.candidates
        alternatives = [type(each.distribution).__name__ for each in others if each.bic - best.bic < _CLOSE_BIC]
        notes = {
            "tail_beyond_data": f"{n:,} values show probabilities down to about 1 in {n:,}. The tail beyond the data "
            "is that of the family, which they cannot confirm."
        }
        if alternatives:
            notes["rival_families"] = (
                f"The data do not rule out {format_names(alternatives)}. Compare the tails, and choose on physical "
                "grounds."
            )
        if best.is_regularised:
            notes["shape_regularised"] = "The data cannot fix the GEV's shape, so a prior draws it towards 0, Gumbel's."
        if len(self.measurements.exact) < _SMALL_SAMPLE and not self.predictive:
            notes["small_sample"] = (
                f"So few values leave the parameters uncertain, which this fit ignores. {self.small_sample_advice}"
            )
        return *self.list_fit_warnings(), *map(Diagnostic, notes, notes.values())

    @functools.cached_property
    def _p_values(self) -> PValues:
        return compute_p_values(self.candidates[0].distribution, self.measurements)

    @property
    def _p_value(self) -> float:
        """Test results from one batch often scatter less than a known cov, which is no misfit."""
        shape, narrow_data, wide_data = self._p_values
        return min(shape, wide_data) if self.cov else min(shape, 2 * narrow_data, 2 * wide_data)

    @property
    def is_poor(self) -> bool:
        """Whether a test of goodness of fit rejects the best family, at the 1 % level."""
        return self._p_value < _POOR_FIT

    def list_fit_warnings(self) -> list[str]:
        """The warnings that are also raised."""
        best: Any = self.candidates[0].distribution
        name, texts = type(best).__name__, {}
        if self.cov and self._p_values.wide_data < _POOR_FIT:
            texts["cov_contradicted"] = (
                f"The data scatter more than cov={self.cov:g} allows (p = {self._p_values.wide_data:.1g}), so this fit "
                "understates the tails. Check the data, or fit without cov."
            )
        elif self.is_poor:
            texts["poor_fit"] = f"{name} fits these data poorly (p = {self._p_value:.1g}). See its plot()."
        if name == "GEV" and best.shape >= 0.5:
            texts["infinite_variance"] = (
                f"This GEV has the shape {best.shape:.2f}, and so an infinite variance. Check the data."
            )
        if name == "GEV" and np.isfinite(end := best.ppf(1.0)):
            texts["bounded_tail"] = f"This GEV ends at {end:.6g}, so it takes any larger value to be impossible."
        return list(map(Diagnostic, texts, texts.values()))

    def extrapolation(self, name: str, x: float) -> list[str]:
        """A warning if a design value lies far beyond the data."""
        values = self.measurements.values
        tail = min(self.distribution.cdf(x), self.distribution.sf(x))
        if values.min() <= x <= values.max() or not 0 < tail * len(values) * _FAR < 1:
            return []
        return [
            Diagnostic(
                "design_value_beyond_data",
                f"The design value of {name!r}, {x:.4g}, lies far beyond the {len(values):,} data that it was fitted "
                f"to ({values.min():.4g} to {values.max():.4g}). There pf rests on the choice of family: try another.",
            )
        ]

    def summary(self) -> Summary:
        data = self.measurements
        facts = [
            ("distribution", repr(self.distribution)),
            ("data", f"{len(data.values):,} values from {data.values.min():.6g} to {data.values.max():.6g}"),
            *[("known c.o.v.", f"{self.cov or 0:g}")] * bool(self.cov),
            *[("censored", f"{data.censored:,}")] * bool(data.censored),
            *((f"not {name}", reason.split(". ")[0]) for name, reason in self.left_out.items()),
        ]
        rows = [
            (name, f"{fit:.2f}", f"{bic:.2f}", *(f"{x:.5g}" for x in tails)) for name, fit, bic, *tails in self._rows()
        ]
        title = "Predictive distribution; the table is of the plain fits" if self.predictive else "Fitted distribution"
        return Summary(title, facts, [[_COLUMNS, *rows]], self.warnings)


def find_fits(distribution: Distribution) -> list[DistributionFit]:
    """Of the distribution itself, or of those that it is made from."""
    parts = jax.tree.leaves(distribution, is_leaf=lambda each: getattr(each, "fit", None) is not None)
    repeated = [each.distribution for each in find_predictives(distribution) if each.distribution is not None]
    own = [each.fit for each in parts if isinstance(each, Distribution)]
    return own + [fit for each in repeated for fit in find_fits(each)]


def find_extrapolation_warnings(marginals: Mapping[str, Distribution], x: Mapping[str, Any]) -> list[str]:
    """The warnings for a design point at x, where it lies beyond the data of a fit or of a `Tabulated`."""
    return find_table_warnings(marginals, x) + [
        text
        for name, each in marginals.items()
        for fit in find_fits(each)
        for value in {np.min(x[name]), np.max(x[name])}
        for text in fit.extrapolation(name, value)
    ]
