"""The integral of a curve of pf over a distribution of the swept value."""

import math
from typing import Any, NoReturn

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.design.confirmation import describe_basis
from jaxrel.design.curves.interpolation import find_limits, interpolate_curve
from jaxrel.design.diagnostics import select_warnings
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.base import format_value
from jaxrel.inputs.distributions.stepped import get_atoms
from jaxrel.inputs.distributions.tabulated import find_tables
from jaxrel.inputs.fitting.record import find_fits
from jaxrel.results.base import record
from jaxrel.results.diagnostics import Diagnostic, exclude_codes
from jaxrel.results.display import Table
from jaxrel.results.estimate import Estimate, MissingResultError

_TOLERANCE = 0.05  # of pf, or about 0.01 in beta: a cause of error that may exceed it gets a warning
_SCORES = np.linspace(-16, 16, 2**13 + 1)  # the edges in u of the cells of the midpoint rule
_MAX_ROWS = 50  # that are printed


@record
class HazardEstimate(Estimate):
    """The result of `integrate_hazard`. `ci` spans the errors of sampling, of interpolation and of the curve's range.

    Attributes:
        curve: The result of `sweep` that was integrated.
        share_below: For each of the curve's `values`, the share of pf that comes from hazard values up to it.
    """

    curve: Any
    share_below: np.ndarray
    _hazard: Distribution

    @property
    def hazard(self) -> Distribution:
        """The distribution of the swept value."""
        return self._hazard

    @property
    def has_modes(self) -> bool:
        """False, since a curve does not keep its failure modes."""
        return False

    def failures(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available, since a curve does not keep its samples."""
        name = self.curve.parameter
        raise MissingResultError(
            f"A hazard integral has no failures or modes. Make {name!r} a variable, and use analyze."
        )

    compute_modes = failures

    def facts(self) -> list[tuple[str, str]]:
        hazard = ("hazard", f"{self.curve.parameter} follows {self.hazard!r}")
        facts = [fact for fact in super().facts() if self.samples or fact[0] not in ("c.o.v.", "samples")]
        return [*facts, hazard, *[("held", self.curve.held)] * bool(self.curve.held), describe_basis(self.curve.basis)]

    def tables(self) -> list[Table]:
        values, order = np.unique(self.curve.values, return_index=True)
        order = order[np.unique(np.linspace(0, len(values) - 1, _MAX_ROWS).round().astype(int))]
        values = self.curve.values[order]
        rows = zip(values, self.hazard.sf(values), self.curve.pf[order], self.share_below[order], strict=True)
        header = (self.curve.parameter, "exceedance", "pf given this value", "share of pf up to here")
        return [[header, *((format_value(x), f"{sf:.4e}", f"{pf:.4e}", f"{share:.1%}") for x, sf, pf, share in rows)]]


def integrate_hazard(curve: Any, hazard: Distribution) -> HazardEstimate:
    """`curve` is a `Swept`."""
    rows = _select_rows(curve, hazard)
    values, pf, is_converged = curve.values[rows], curve.pf[rows], curve.converged_at[rows]
    low, high = (getattr(curve, name, curve.pf)[rows] for name in ("low", "high"))
    x, weights = _build_quadrature(hazard, values)
    limits = find_limits(low, high)
    central = interpolate_curve(values, pf, limits, x)
    # Neighbouring values share their samples and err together, so their limits are integrated as if fully correlated.
    lower = np.minimum(interpolate_curve(values, low, limits, x).low, central.low)
    upper = np.maximum(interpolate_curve(values, high, limits, x).high, central.high)
    total, ci = min(weights @ central.value, 1.0), (min(weights @ lower, 1.0), min(weights @ upper, 1.0))
    shares = weights * central.value / (total or 1)

    errors = weights * np.maximum(central.high - central.value, central.value - central.low)
    sampling_errors = weights * (upper - central.high + central.low - lower) / 2
    # Where no sample failed, the interval is valid. Elsewhere a value that has not converged may miss a failure region.
    doubt = sampling_errors @ (np.interp(x, values, ~is_converged) > 0)
    doubt += total * shares @ np.interp(x, values, ~is_converged & (pf > 0) & (low < 1 - _TOLERANCE))
    doubts = [
        *_list_grid_warnings(curve.parameter, values, x, errors, total),
        *select_warnings(
            curve_not_converged=(
                doubt > _TOLERANCE * total,
                "The curve did not converge at values that matter to pf. See its warnings, and raise its max_calls.",
            )
        ),
    ]
    unchecked = "The curve is FORM's, and the interval does not include FORM's error. Use sweep's default method."
    warnings = [
        *doubts,
        *select_warnings(form_not_checked=(curve.basis == "form", unchecked)),
        *_list_extrapolation_warnings(curve.parameter, hazard, x, central.value, shares),
        *exclude_codes(curve.warnings, "no_failure"),
    ]
    covs = np.nan_to_num(getattr(curve, "cov", 0 * curve.pf)[rows], posinf=0)
    samples = getattr(curve, "samples", 0)
    return HazardEstimate(
        method="integrate_hazard",
        pf=float(total),
        beta=float(-ndtri(total)),
        ci=(float(ci[0]), float(ci[1])),
        cov=float(shares @ np.interp(x, values, covs)) if total else math.inf,
        samples=samples,
        undefined=int(np.max(getattr(curve, "undefined", 0))),
        history={
            key: np.array([each])
            for key, each in zip(("samples", "pf", "low", "high"), (samples, total, *ci), strict=True)
        },
        calls=curve.calls,
        converged=not doubts,
        warnings=tuple(warnings),
        notes=curve.notes,
        variance_kept=curve.variance_kept,
        curve=curve,
        share_below=np.append(0, shares.cumsum())[np.searchsorted(x, curve.values, "right")],
        _hazard=hazard,
    )


def _select_rows(curve: Any, hazard: Any) -> np.ndarray:
    """Return the indices of the distinct values that have a pf, in ascending order."""
    if not isinstance(hazard, Distribution):
        raise TypeError(
            f"hazard must be a distribution of {curve.parameter}, such as Tabulated(values, return_periods=...), not "
            f"{hazard!r}. Wrap a SciPy one in from_scipy."
        )
    if curve.values.ndim > 1 or np.ndim(hazard.ppf(0.5)):
        raise ValueError(f"integrate_hazard needs {curve.parameter} and its hazard to be single numbers, not arrays.")
    _, rows = np.unique(curve.values, return_index=True)
    if len(rows := rows[~np.isnan(curve.pf[rows])]) < 2:
        raise ValueError(f"integrate_hazard needs a pf at two or more values, but this curve has {len(rows)}.")
    return rows


def _build_quadrature(hazard: Distribution, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending values of the hazard and their probabilities. No cell straddles one of `values`, or a step."""
    breaks = hazard.to_standard(np.concatenate([values, *map(np.ravel, get_atoms(hazard))]))
    edges = np.union1d(_SCORES, breaks[abs(breaks) < _SCORES[-1]])
    middles = (edges[:-1] + edges[1:]) / 2
    weights = np.where(middles < 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))
    return np.clip(hazard.to_physical(middles), -1e100, 1e100), weights


def _format_share(error: float, total: float) -> str:
    return f"{error / total:.0%} of pf" if error < 2 * total else f"{error:.2g}, which is more than pf"


def _list_grid_warnings(name: str, values: np.ndarray, x: np.ndarray, errors: np.ndarray, total: float) -> list[str]:
    """`errors` are the bounds of what each cell of the quadrature may add or take away."""
    below, *between, above = np.bincount(np.searchsorted(values, x), errors, len(values) + 1)
    warnings: list[str] = [
        Diagnostic(
            "curve_range_too_short",
            f"The curve ends at {name} = {end:.4g}, which cuts off part of the integral. The part {side} it is "
            f"extrapolated, and may be off by {_format_share(error, total)}. Sweep {advice} values too.",
        )
        for error, end, side, advice in ((below, values[0], "below", "smaller"), (above, values[-1], "above", "larger"))
        if error > _TOLERANCE * total
    ]
    if sum(between) > 2 * _TOLERANCE * total:  # the bound is several times the usual error of the interpolation
        worst = np.argmax(between)
        text = (
            f"The curve is so coarse that its interpolation may be off by {_format_share(sum(between), total)}. "
            f"Sweep more values, above all from {name} = {values[worst]:.4g} to {values[worst + 1]:.4g}."
        )
        warnings.append(Diagnostic("curve_too_coarse", text))
    return warnings


def _list_extrapolation_warnings(
    name: str, hazard: Distribution, x: np.ndarray, pf: np.ndarray, shares: np.ndarray
) -> list[str]:
    """Return the warnings for a hazard whose table or data end short of the values that cause failure."""
    median = x[min(np.searchsorted(shares.cumsum(), 0.5), len(x) - 1)]
    warnings = [text for fit in find_fits(hazard) for text in fit.extrapolation(name, median) if shares.any()]
    for first, last in (table.get_range() for table in find_tables(hazard)):
        for is_beyond, side, end in ((x < first, "below", first), (x > last, "above", last)):
            # The table gives the probability beyond its end, so only the change of pf there rests on extrapolation.
            changes = np.minimum(abs(pf - np.interp(end, x, pf)) / np.maximum(pf, 1e-300), 1)
            share = (shares * changes)[is_beyond].sum()
            text = (
                f"{share:.0%} of pf rests on the extrapolation of the hazard's table to {name} {side} {end:.4g}. The "
                "interval does not include the error of that. Extend the table."
            )
            warnings += select_warnings(hazard_extrapolated=(share > _TOLERANCE, text))
    return warnings
