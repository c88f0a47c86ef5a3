"""Response spectra in NumPy alone, so that the first call needs no compilation and no import.

Time is counted in steps of the record. With the angle w = 2 pi dt / period, the pseudo-acceleration y obeys

    y'' + 2 damping w y' + w^2 y = w^2 a

Where a is linear, y = a - 2 damping a' / w + Re(h exp(root t)): a line plus a free vibration. The complex amplitude h
jumps wherever a' does. It bounds y between the record's points, so only the steps that may hold the peak are bisected.
"""

import math

import numpy as np

_TOLERANCE = 1e-6  # relative, of each peak


def compute_peaks(accelerations: np.ndarray, angles: np.ndarray, damping: float) -> np.ndarray:
    """Return the largest |y| of each oscillator, which starts at rest."""
    roots = angles * complex(-damping, math.sqrt(1 - damping**2))
    peaks, (index, start, end, amplitude) = _screen_steps(accelerations, roots, damping)
    while len(index):  # intervals of one length, in which the line of oscillator `index` runs from `start` to `end`
        decayed = amplitude * np.exp(roots)[index]
        values = np.maximum(abs(start + amplitude.real), abs(end + decayed.real))
        np.fmax.at(peaks, index, values)
        bounds = _bound_response(values, np.maximum(abs(start), abs(end)), abs(amplitude), abs(roots)[index])
        may_hold_peak = bounds > peaks[index] * (1 + _TOLERANCE)
        index, start, end, amplitude = (each[may_hold_peak] for each in (index, start, end, amplitude))
        roots, middle = roots / 2, (start + end) / 2
        amplitude = np.append(amplitude, amplitude * np.exp(roots)[index])
        index, start, end = np.append(index, index), np.append(start, middle), np.append(middle, end)
    return peaks


def _bound_response(at_points: np.ndarray, line: np.ndarray, amplitude: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return a bound of |y| from those of |y| at points that are `angle` apart, of its line, and of its amplitude."""
    return np.minimum(at_points + amplitude * (angle**2 / 8), line + amplitude)


def _screen_steps(accelerations: np.ndarray, roots: np.ndarray, damping: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the peaks at the record's points, and the steps of those blocks that may hold a higher one.

    The record is cut into blocks that advance together, so that n steps take about sqrt(n) array operations.
    """
    slopes, angles, sine = np.diff(accelerations), abs(roots), math.sqrt(1 - damping**2)
    length = math.isqrt(len(slopes))
    ends, slopes, kinks = (  # with a row for each block, and NaN past the end of the record
        np.append(each, np.full(-len(each) % length, np.nan)).reshape(-1, length)
        for each in (accelerations[1:], slopes, np.diff(slopes, prepend=0))
    )
    jumps, lags = complex(2 * damping, (1 - 2 * damping**2) / sine) / angles, 2 * damping / angles
    decays = np.exp(np.arange(length, 0, -1)[:, None] * roots)

    # A state is h / jump, to which each kink is simply added. These are the states that the blocks inherit.
    inherited = np.vstack([accelerations[0] * complex(-1, damping / sine) / jumps, kinks[:-1] @ decays])
    for block in range(1, len(inherited)):
        inherited[block] += decays[0] * inherited[block - 1]

    states, at_points, line_factors = inherited.copy(), np.zeros(inherited.shape), np.stack([0 * lags + 1, -lags])
    for kink, line in zip(kinks.T[..., None], np.stack([ends.T, slopes.T], axis=-1), strict=True):
        states.real += kink
        states *= decays[-1]
        values = abs(line @ line_factors + (states * jumps).real)
        np.fmax(at_points, values, out=at_points)
    np.fmax(at_points[1:], values[:-1], out=at_points[1:])

    peaks, steepest = at_points.max(axis=0), np.nanmax(abs(slopes), axis=1, keepdims=True)
    lines = np.nanmax(abs(ends), axis=1, keepdims=True) + steepest * (1 + lags)
    sizes = (abs(inherited) + np.nansum(abs(kinks), axis=1, keepdims=True)) * abs(jumps)
    blocks, index = np.nonzero(_bound_response(at_points, lines, sizes, angles) > peaks)
    states, decay = kinks[blocks].T.astype(complex, order="C"), decays[-1, index]
    states[0] += inherited[blocks, index]
    for step in range(1, length):
        states[step] += decay * states[step - 1]
    end = ends[blocks].T - slopes[blocks].T * lags[index]
    steps = np.tile(index, length), end - slopes[blocks].T, end, states * jumps[index]
    return peaks, [each.ravel() for each in steps]
