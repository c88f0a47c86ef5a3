"""What a sample says of a family's location and scale, under the prior 1 / scale; and the tables that follow from it.

In units of the sample's mean and standard deviation, a new value is X = S (C(S) + L + W). S is the scale, L the error
of the location, which is independent of S, and W the family's standard variable. Repetitions share S and L, so they
change only W. The distribution of X takes two quadratures: over L, and then over S.
If the scale is known, the units are the fitted location and that scale, and X = L + W.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy
from scipy import special

from jaxrel.inputs.distributions import table

Repetitions = tuple[tuple[int, float], ...]  # (1 for the largest or -1 for the smallest, n), innermost first
_Tails = tuple[np.ndarray, np.ndarray, np.ndarray]  # cdf, sf and density

_STEP = 0.3  # of each trapezoidal rule, in widths of its integrand: smaller is more exact, and slower
_DEPTH = 170.0  # a log density falls this far at a rule's ends, which are past the ends of the table
_COARSE_KNOTS = np.linspace(-table.REACH, table.REACH, 81)  # in u
_KNOTS = np.linspace(-table.REACH, table.REACH, 481)


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    values: np.ndarray  # with mean 0 and sample standard deviation 1, unless the scale is known
    skew: int  # 0 for a normal family, 1 for Gumbel's of largest values, and -1 for Gumbel's of smallest values
    is_scale_known: bool = False

    @functools.lru_cache(maxsize=128)  # noqa: B019
    def tabulate(self, repetitions: Repetitions = ()) -> np.ndarray:
        """The `table` of asinh(X)."""
        if self.skew > 0:
            mirrored = Posterior(-self.values, -1, self.is_scale_known)
            return mirrored.tabulate(tuple((-side, n) for side, n in repetitions))[:, ::-1] * [[-1], [1]]
        with np.errstate(all="ignore"):
            curve = _fit_quantile(self._mix_over_locations(repetitions))
            curve = curve if self.is_scale_known else _fit_quantile(self._mix_over_scales(curve))
        return np.stack([curve(table.grid()), curve(table.grid(), 1)])

    def _compute_standard_tails(self, w: np.ndarray, repetitions: Repetitions) -> _Tails:
        if self.skew:
            log_sf = -np.exp(np.minimum(w, 300))
            log_tails, log_density = [np.where(w < -40, w, _log_complement(log_sf)), log_sf], w + log_sf
        else:
            log_tails, log_density = [special.log_ndtr(w), special.log_ndtr(-w)], table.log_normal_density(w)
        for side, n in repetitions:
            powered = log_tails[side < 0]
            log_density = np.log(n) + (n - 1) * powered + log_density
            log_tails = [n * powered, _log_complement(n * powered)][::side]
        return np.exp(log_tails[0]), np.exp(log_tails[1]), np.nan_to_num(np.exp(log_density), posinf=0)

    def _mix_over_locations(self, repetitions: Repetitions) -> Callable[[np.ndarray], _Tails]:
        """The distribution of L + W. L is normal, or for Gumbel's family -log(G / size) with G ~ Gamma(size)."""
        size, w = len(self.values), np.sinh(np.linspace(-12, 12, 4001))
        quartiles = np.interp([0.25, 0.75], self._compute_standard_tails(w, repetitions)[0], w)
        errors = _build_nodes(size, _STEP * min(size**-0.5, np.ptp(quartiles) / 1.5))
        errors, weights = _normalise(errors, -size * (errors + np.exp(-errors) if self.skew else errors**2 / 2))

        def mix(v: np.ndarray) -> _Tails:
            cdf, sf, density = self._compute_standard_tails(v[:, None] - errors, repetitions)
            return cdf @ weights, sf @ weights, density @ weights

        return mix

    def _mix_over_scales(self, quantile: Callable[..., np.ndarray]) -> Callable[[np.ndarray], _Tails]:
        """The distribution of X, from asinh(L + W) as a function of u."""
        size, (low, median, high) = len(self.values), np.sinh(quantile([-0.5, 0, 0.5]))
        log_scales = _build_nodes(size, _STEP * min(size**-0.5, 2 * (high - low) / (1 + abs(median))))
        if self.skew:
            log_scales += np.log(scipy.stats.gumbel_l.fit(self.values)[1])
            centres = np.array([special.logsumexp(self.values / scale) for scale in np.exp(log_scales)]) - np.log(size)
            log_weights = -(size - 1) * log_scales - size * centres
        else:
            centres, log_weights = 0 * log_scales, -(size - 1) * (log_scales + np.exp(-2 * log_scales) / 2)
        (rates, centres), weights = _normalise(np.stack([np.exp(-log_scales), centres]), log_weights)
        linked, is_distinct = quantile(_KNOTS), np.diff(quantile(_KNOTS), prepend=-np.inf) > 0
        score = scipy.interpolate.CubicHermiteSpline(
            linked[is_distinct], _KNOTS[is_distinct], 1 / quantile(_KNOTS, 1)[is_distinct]
        )

        def mix(x: np.ndarray) -> _Tails:
            v = x[:, None] * rates - centres
            y = np.arcsinh(v)
            inside = np.clip(y, linked[0], linked[-1])
            slope = score(inside, 1)
            u = score(inside) + slope * (y - inside)
            density = np.exp(table.log_normal_density(u)) * slope / np.hypot(1, v)
            return special.ndtr(u) @ weights, special.ndtr(-u) @ weights, density @ (weights * rates)

        return mix


def _log_complement(log_p: np.ndarray) -> np.ndarray:
    return np.where(log_p > -1, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def _build_nodes(size: int, step: float) -> np.ndarray:
    """For a density of width 1 / sqrt(size), whose upper tail may fall as slowly as exp(-(size - 1) t)."""
    return np.arange(-20 / np.sqrt(size), 20 / np.sqrt(size) + _DEPTH / max(size - 1, 1), step)


def _normalise(nodes: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that have any weight, and their weights."""
    is_used = log_weights > log_weights.max() - _DEPTH
    return nodes[..., is_used], special.softmax(log_weights[is_used])


def _fit_quantile(compute_tails: Callable[[np.ndarray], _Tails]) -> Callable[..., np.ndarray]:
    """asinh of a variable as a spline in u."""

    def compute_scores(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cdf, sf, density = compute_tails(np.sinh(linked))
        u = np.where(cdf < sf, special.ndtri(cdf), -special.ndtri(sf))
        return u, np.exp(table.log_normal_density(u)) / (density * np.cosh(linked))

    linked = np.sinh(np.linspace(-5.4, 5.4, 101))
    for knots in (_COARSE_KNOTS, _COARSE_KNOTS, _KNOTS):  # each pass spreads the knots more evenly in u
        u = np.maximum.accumulate(np.clip(compute_scores(linked)[0], -40, 40))
        linked = np.interp(knots * 1.02, u, linked)
    u, slopes = compute_scores(linked)
    is_usable = np.isfinite(u * slopes) & (u > np.maximum.accumulate(np.append(-np.inf, u[:-1])))
    return scipy.interpolate.CubicHermiteSpline(u[is_usable], linked[is_usable], slopes[is_usable])
