"""A curve of pf between and beyond its values, with bounds of what those values leave open.

The probit of pf is interpolated, since it is nearly straight for most fragility curves. Where it is convex or concave,
it lies between each chord and the extensions of the two neighbouring chords, also across a kink. Next to a pf of 0 or
1, and beyond the ends, the curve is only assumed to be monotone.
"""

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from jaxrel.sampling.moments import Interval


def interpolate_curve(values: np.ndarray, pf: np.ndarray, limits: np.ndarray, x: np.ndarray) -> Interval:
    """Return pf at x, and its bounds. `values` ascend.

    `limits` has a row for each end of the curve, with the range of what pf may tend to beyond that end.
    """
    index = np.searchsorted(values, x)  # of the interval, where 0 is below the first value
    pairs = np.stack([pf[:-1], pf[1:]], axis=1)
    low = np.concatenate([[min(pf[0], limits[0, 0])], pairs.min(axis=1), [min(pf[-1], limits[1, 0])]])[index]
    high = np.concatenate([[max(pf[0], limits[0, 1])], pairs.max(axis=1), [max(pf[-1], limits[1, 1])]])[index]
    estimate, is_finite = (low + high) / 2, (pf > 0) & (pf < 1)
    if is_finite.sum() > 1:
        probit = _interpolate_probit(values[is_finite], ndtri(pf[is_finite]), x)
        is_smooth = np.pad(is_finite[:-1] & is_finite[1:] & (is_finite.sum() > 2), 1)[index]
        is_monotone = (np.diff(pf) >= 0).all() or (np.diff(pf) <= 0).all()
        bounds = np.clip(ndtr(probit[1:]), low, high) if is_monotone else ndtr(probit[1:])
        low, high = np.where(is_smooth, bounds, [low, high])
        estimate = np.clip(ndtr(probit[0]), low, high)
    nearest = np.minimum(index, len(values) - 1)
    return Interval(*np.where(x == values[nearest], pf[nearest], [estimate, low, high]))


def _interpolate_probit(values: np.ndarray, probits: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return rows of the estimate and its two bounds, on the linear or logarithmic axis where it is straighter."""
    if values[0] > 0 and _measure_bending(np.log(values), probits) <= _measure_bending(values, probits):
        values, x = np.log(values), np.log(np.maximum(x, np.finfo(float).tiny))
    index = np.clip(np.searchsorted(values, x) - 1, 0, len(values) - 2)
    slopes, inside = np.diff(probits) / np.diff(values), np.clip(x, values[0], values[-1])
    estimate = scipy.interpolate.PchipInterpolator(values, probits)(inside) + slopes[index] * (x - inside)
    bends = np.pad(np.diff(slopes), 1)
    from_left, from_right = bends[index] * (values[index] - inside), bends[index + 1] * (inside - values[index + 1])
    nearer = np.where(abs(from_left) < abs(from_right), from_left, from_right)
    offsets = np.where(from_left * from_right > 0, nearer, [from_left, from_right])  # else an end, or an inflection
    chord = np.interp(x, values, probits)
    return np.stack([estimate, chord + offsets.min(axis=0, initial=0), chord + offsets.max(axis=0, initial=0)])


def _measure_bending(values: np.ndarray, probits: np.ndarray) -> float:
    """Return the total distance of the inner points from the chords between their neighbours."""
    steps = np.diff(values)
    return abs(np.diff(np.diff(probits) / steps)) @ (1 / (1 / steps[:-1] + 1 / steps[1:]))


def find_limits(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the `limits` of a curve with these intervals: 0 beyond an end towards which it falls, and 1 if it rises.

    The direction is that from the nearest value whose pf differs significantly. Without one, both are possible.
    """
    limits = []
    for lows, highs in ((low, high), (low[::-1], high[::-1])):
        is_higher, is_lower = lows > highs[0], highs < lows[0]
        first = np.argmax(is_higher | is_lower)
        limits.append([float(is_lower[first]), float(not is_higher[first])])
    return np.array(limits)
