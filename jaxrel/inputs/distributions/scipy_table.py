"""Tabulate the quantile of a SciPy distribution, on the host, once.

Many of SciPy's distributions compute an upper quantile as `ppf(1 - q)`, which is noise past seven
standard deviations. So `ppf` is used only in the centre, and the tails are integrated from the density.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from jaxrel.inputs.distributions import links, table


class _Settings(NamedTuple):
    centre: int = 4  # in u: SciPy's ppf is trusted up to here, and the density is integrated beyond
    negligible_log_density: float = -160.0  # ends a tail: past the table's end, but lower spreads the panels thinner
    panels: int = 4000  # of the quadrature in each tail: accuracy against calls of logpdf
    panel_tolerance: float = 1e-7  # on a panel's error over the probability beyond it, above which it is halved
    max_halvings: int = 30  # which places a jump of the density to 1e-9 of a panel
    checked_reach: int = 9  # in u: a kink up to here asks for the fine grid
    fine_cells_per_unit: int = 1024  # for a density with kinks: accuracy against the size of the table


_SETTINGS = _Settings()


class ScipyFunctions(NamedTuple):
    """One scalar distribution."""

    ppf: Callable[[np.ndarray], np.ndarray]
    isf: Callable[[np.ndarray], np.ndarray]
    logpdf: Callable[[np.ndarray], np.ndarray]
    support: tuple[float, float]


@dataclasses.dataclass
class Tabulator:
    source: ScipyFunctions

    def __post_init__(self) -> None:
        self.low, self.high = map(float, self.source.support)
        self.bounded = ("neither", "above", "below", "both")[2 * (self.low > -np.inf) + (self.high < np.inf)]
        if self.bounded == "neither":
            first, self.low, third = self.source.ppf(np.array([0.25, 0.5, 0.75]))
            self.high = self.low + third - first
        elif self.bounded != "both":  # the unused one must still be a finite leaf
            self.low = self.high = self.low if self.bounded == "below" else self.high

    def build(self, fine: bool = False) -> np.ndarray:
        """The table; on a finer grid where the density has kinks, jumps or gaps."""
        per_unit = _SETTINGS.fine_cells_per_unit if fine else table.CELLS_PER_UNIT
        u = table.grid(per_unit)
        y, slope = np.full((2, len(u)), np.nan)
        below, above = (u >= -_SETTINGS.centre) & (u <= 0), (u > 0) & (u <= _SETTINGS.centre)
        x = np.concatenate([self.source.ppf(ndtr(u[below])), self.source.isf(ndtr(-u[above]))])
        y[below | above] = links.to_linked(np, self.bounded, x, self.low, self.high)
        (centre,) = np.nonzero((y > self._find_resolution_limit(-1)) & (y < self._find_resolution_limit(1)))
        if len(centre) < per_unit or not np.all(np.diff(y[centre]) >= 0):
            raise ValueError("its quantiles are not finite and increasing; check its parameters")
        slope[centre] = np.exp(table.log_normal_density(u[centre]) - self._log_density(y[centre]))

        for side, edge, outside in (
            (-1, centre[0], slice(centre[0])),
            (1, centre[-1], slice(centre[-1] + 1, None)),
        ):
            curve = self._tail(side, y[edge], u[edge], abs(y[edge] - y[edge - side]) * per_unit)
            y[outside], slope[outside] = side * curve(side * u[outside]), curve(side * u[outside], 1)

        secants, slope = np.diff(y) * per_unit, _limit_slopes(u, y, slope)
        if not np.isfinite(y).all():
            raise ValueError("its tails cannot be computed in float64")
        # How far a cubic over two cells misses the node between them, as a distance in u.
        middle = (y[:-2] + y[2:]) / 2 + (slope[:-2] - slope[2:]) / (4 * per_unit)
        residual = (abs(middle - y[1:-1]) / (secants[1:] + secants[:-1]))[abs(u[1:-1]) <= _SETTINGS.checked_reach]
        return self.build(fine=True) if not fine and np.nanmax(residual) > 1e-7 else np.stack([y, slope])

    def _find_resolution_limit(self, side: int) -> float:
        """The y beyond which x is too close to its bound, or too large, to be told from its neighbours."""
        if self.bounded not in ("both", "below" if side < 0 else "above"):
            return side * 600.0
        bound = self.low if side < 0 else self.high
        x = bound - side * max(abs(bound) * 1e-10, 1e-250)
        return float(links.to_linked(np, self.bounded, x, self.low, self.high))

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        """Of y. Past the last resolved value it continues as a power law."""

        def direct(y: np.ndarray) -> np.ndarray:
            x = links.from_linked(np, self.bounded, y, self.low, self.high)
            value = self.source.logpdf(x) + links.log_stretch(np, self.bounded, y, self.low, self.high)
            return np.where(np.isnan(value), -np.inf, value)

        resolved = np.clip(y, self._find_resolution_limit(-1), self._find_resolution_limit(1))
        value, beyond = direct(resolved), resolved != y
        if beyond.any():
            decay = (value[beyond] - direct(resolved[beyond] - 2 * np.sign((y - resolved)[beyond]))) / 2
            value[beyond] += np.nan_to_num(decay, nan=-1.0) * abs(y - resolved)[beyond]
        return value

    def _tail(self, side: int, y: float, u: float, slope: float) -> Callable[..., np.ndarray]:
        """side * y as a function of side * u, outwards from the given point."""
        lengths = slope * 1.1 ** np.arange(-20, 250)
        negligible = self._log_density(y + side * lengths) < _SETTINGS.negligible_log_density
        if not negligible.any():
            raise ValueError("its density does not die out in the tails")
        for end in dict.fromkeys(
            [negligible.argmax(), np.flatnonzero(negligible & ~np.roll(negligible, 1)).max(initial=0)]
        ):
            edges, beyond = self._integrate(y + side * np.linspace(0, lengths[end], _SETTINGS.panels + 1))
            if abs(beyond[0] / ndtr(-side * u) - 1) < 1e-6:  # or else the density may resume after a gap
                break
        if not abs(beyond[0] / ndtr(-side * u) - 1) < 1e-2:
            raise ValueError("its density and its quantiles disagree in the tails")
        outward = -ndtri(beyond)
        slopes = np.exp(table.log_normal_density(outward) - self._log_density(edges[:-1]))
        usable = np.isfinite(outward) & np.isfinite(slopes) & (np.diff(outward, prepend=-np.inf) > 0)
        outward, values, slopes = outward[usable], side * edges[:-1][usable], slopes[usable]
        if outward[-1] <= table.REACH:  # SciPy's density underflowed, or ended, before the table does
            values = np.append(values, values[-1] + slopes[-1] * (table.REACH + 1 - outward[-1]))
            outward, slopes = np.append(outward, table.REACH + 1), np.append(slopes, slopes[-1])
        return scipy.interpolate.CubicHermiteSpline(outward, values, _limit_slopes(outward, values, slopes))

    def _integrate(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `edges` of the panels, refined where the density jumps or falls fast; and the probability beyond each."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        masses, errors = np.full((2, len(edges) - 1), np.nan)
        for remaining in range(_SETTINGS.max_halvings, -1, -1):
            is_new = np.isnan(masses)
            start, half = edges[:-1][is_new, None], np.diff(edges)[is_new, None] / 2
            terms = np.exp(self._log_density(start + half * np.append(1 + nodes, [0, 1, 2]))) * abs(half)
            masses[is_new] = terms[:, :4] @ weights
            errors[is_new] = abs(masses[is_new] - terms[:, 4:] @ [1 / 3, 4 / 3, 1 / 3])  # against Simpson's rule
            beyond = np.cumsum(masses[::-1])[::-1]
            is_rough = (errors > _SETTINGS.panel_tolerance * beyond) | (masses > beyond / 8)
            (rough,) = np.nonzero(is_rough & (beyond > ndtr(-_SETTINGS.checked_reach - 1)))
            if not (remaining and len(rough) and len(edges) < 4 * _SETTINGS.panels):
                break
            edges = np.insert(edges, rough + 1, (edges[rough] + edges[rough + 1]) / 2)
            masses[rough] = np.nan
            masses, errors = np.insert(masses, rough, np.nan), np.insert(errors, rough, np.nan)
        return edges, beyond


def _limit_slopes(u: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Fritsch and Carlson's bound, which keeps each Hermite cubic monotone."""
    secants = np.diff(y) / np.diff(u)
    return np.fmax(np.fmin(slopes, 3 * np.minimum(np.append(secants, np.inf), np.insert(secants, 0, np.inf))), 0)
