"""A stationary Gaussian process, from its spectrum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads each of its parts when it is first used

from jaxrel.engine.options import check_integer
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.fields.expansions import Dense, Expansion, Harmonics
from jaxrel.inputs.fields.functions import evaluate_on_array
from jaxrel.inputs.fields.points import check_static_number, find_uniform_step, read_points
from jaxrel.inputs.fields.settings import SETTINGS

_FINE = 2**16  # frequencies at which the spectrum is integrated: more resolve a sharper peak, and call it more often
_MIN_REFINEMENT = 4  # of those, for each frequency of the expansion
_MIN_FREQUENCIES = 8
_NOTED_ERROR = 1e-2  # of the variance, in the covariance or above Nyquist's frequency: more, and results say so


class Process(RandomFunction):
    """A stationary Gaussian process of zero mean. g receives it as an array over the times `at`.

        x(t) = sum over k of sqrt(S(w_k) dw) (a_k cos(w_k t) + b_k sin(w_k t)),    w_k = (k - 1/2) dw

    The a and b are coordinates of u. By default there are enough frequencies that the covariance is right to 0.1 % of
    the variance between any two times, so the process does not repeat within `at`.

    Args:
        spectrum: S(w), one-sided and in rad/s, so that its integral from 0 to `cutoff` is the variance. A function in
            plain Python, NumPy or `jax.numpy`; or a number, for white noise. Double a two-sided spectrum.
        at: The times, in seconds.
        cutoff: The highest frequency, in rad/s.
        terms: The coordinates of u to take: two for each frequency.

    Raises:
        ValueError: If the spectrum is negative or has no finite integral, or the process is too large.

    Example:
        >>> import jaxrel as rel
        >>> noise = rel.Process(lambda w: 0.5, [0.0, 0.1, 0.2, 0.3], cutoff=8)
        >>> print(f"{noise.std[0]:.3f}")
        2.000
    """

    def __init__(
        self, spectrum: Callable[..., Any] | float, at: Any, *, cutoff: float, terms: int | None = None
    ) -> None:
        times, limit = read_points(at), check_static_number("cutoff", cutoff)
        if times.ndim > 1:
            raise ValueError(f"A Process needs times with shape (n,), not {times.shape}. For points, use Field.")
        if limit.ndim or limit <= 0:
            raise ValueError(f"cutoff must be one positive frequency, in rad/s, not {cutoff!r}.")
        if terms is not None and (terms := check_integer("terms", terms, 2, SETTINGS.max_points)) % 2:
            raise ValueError(f"terms must be even, for a cosine and a sine at each frequency, not {terms}.")
        density = _Spectrum(spectrum, float(limit), float(np.ptp(times)), terms and terms // 2)
        shares, error = density.discretise(refine=terms is None)
        gap = float(np.diff(np.sort(times)).max(initial=0))
        vars(self).update(
            distribution=Normal(mean=0, std=density.variance**0.5),
            at=times,
            expansion=_expand(np.sqrt(shares), density.cutoff / len(shares), times - times[0]),
            order=None,
            variance_kept=np.float64(1),
            neighbour_correlation=density.min_correlation(gap),
            settings=f"cutoff={density.cutoff:g}",
            definition=(("S(w_k) dw", shares * density.variance), ("dw", np.array(density.cutoff / len(shares)))),
            warnings=_list_warnings(density, len(shares), error, gap),
        )

    def __repr__(self) -> str:
        return self._describe(f"std={self.distribution.std:.6g}")


class _Spectrum:
    """A spectrum on a fine grid of frequencies, against which coarser ones are judged."""

    def __init__(self, spectrum: Any, cutoff: float, duration: float, frequencies: int | None) -> None:
        if not callable(spectrum):
            if (level := check_static_number("spectrum, if it is no function,", spectrum)).ndim:
                raise TypeError("spectrum is a function of w. For a table, give lambda w: np.interp(w, ws, values).")
            spectrum = lambda w: level  # noqa: E731
        self._function, self.cutoff, self.duration = spectrum, cutoff, duration
        needed = max(math.ceil(cutoff * duration / np.pi), _MIN_FREQUENCIES)  # for a period of twice the duration
        if 2 * needed > SETTINGS.max_points:
            raise ValueError(
                f"A cutoff of {cutoff:g} rad/s over {duration:g} s needs {2 * needed:,} terms, and the limit is "
                f"{SETTINGS.max_points:,}. Check the units, lower the cutoff, or shorten at."
            )
        self._fewest = frequencies or needed
        refinement = max(_FINE, _MIN_REFINEMENT * max(needed, self._fewest)) / self._fewest
        fine = self._evaluate_at_midpoints(self._fewest * 2 ** math.ceil(math.log2(refinement)))
        self.variance = fine.mean() * cutoff
        if self.variance == 0:
            raise ValueError(f"spectrum is 0 from 0 to the cutoff of {cutoff:g} rad/s. Check that it is in rad/s.")
        if abs(self._evaluate_at_midpoints(len(fine) // 2).mean() / fine.mean() - 1) > SETTINGS.covariance_error:
            raise ValueError(
                f"spectrum has no finite integral, or a peak too sharp for steps of {cutoff / len(fine):.2g} rad/s. "
                "Lower the cutoff, or widen the peak."
            )
        self._shares = fine / fine.sum()
        self._frequencies = (np.arange(len(fine)) + 0.5) * cutoff / len(fine)

    def _evaluate_at_midpoints(self, count: int) -> np.ndarray:
        w = (np.arange(count) + 0.5) * self.cutoff / count
        values = evaluate_on_array("spectrum", self._function, w)
        if values.min() < 0:
            raise ValueError(f"spectrum is {values.min():g} at w = {w[values.argmin()]:g}, but cannot be negative.")
        return values

    def _correlation(self, shares: np.ndarray) -> np.ndarray:
        """At four lags to the shortest period, over the whole duration."""
        lags, period = np.arange(int(2 * self.cutoff * self.duration / np.pi) + 2), 4 * len(shares)
        return (scipy.fft.fft(shares, period)[lags % period] * np.exp(-1j * np.pi * lags / period)).real

    def discretise(self, refine: bool) -> tuple[np.ndarray, float]:
        """Each frequency's share of the variance, and the largest error in the correlation that they give."""
        exact, count = self._correlation(self._shares), self._fewest
        while True:
            # The value at the middle of a band suits a smooth spectrum, and the band's integral one with steps.
            middles = self._evaluate_at_midpoints(count)
            choices = [self._shares.reshape(count, -1).sum(axis=1)]
            choices += [middles / middles.sum()] if middles.any() else []
            errors = [float(abs(self._correlation(each) - exact).max()) for each in choices]
            is_finest = 2 * count > min(len(self._shares), SETTINGS.max_points // 2)
            if not refine or is_finest or min(errors) <= SETTINGS.covariance_error:
                return choices[np.argmin(errors)], min(errors)
            count *= 2

    def min_correlation(self, gap: float) -> np.float64:
        """Up to this lag: a wave may be back in phase at the lag itself."""
        lags = np.arange(int(2 * self.cutoff * gap / np.pi) + 1)
        return min(self._shares @ np.cos(self._frequencies * gap), self._correlation(self._shares)[lags].min())

    def compute_share_above(self, frequency: float) -> float:
        return float(self._shares[self._frequencies > frequency].sum())


def _expand(amplitudes: np.ndarray, spacing: float, times: np.ndarray) -> Expansion:
    count, step, entries = len(amplitudes), find_uniform_step(times), 2 * len(amplitudes) * len(times)
    size = scipy.fft.next_fast_len(count + len(times) - 1)
    if step is not None and entries > SETTINGS.products_per_fft * size:
        # j k = (j^2 + k^2 - (j - k)^2) / 2 turns the sum over k into a convolution.
        angle, k, j = spacing * step / 2, np.arange(count), np.arange(len(times))
        lags = np.where(np.arange(size) < len(times), np.arange(size), np.arange(size) - size)
        parts = amplitudes * np.exp(1j * angle * k**2), scipy.fft.fft(np.exp(-1j * angle * lags**2))
        return Harmonics(*(np.stack([z.real, z.imag]) for z in (*parts, np.exp(1j * angle * j * (j + 1)))))
    if entries > SETTINGS.max_entries:
        raise ValueError(
            f"With uneven times a Process is limited to {SETTINGS.max_entries:,} times x terms, and this has "
            f"{len(times):,} x {2 * count:,}. Space the times evenly, as np.linspace does."
        )
    phases = np.outer(times, (np.arange(count) + 0.5) * spacing)
    return Dense(np.hstack([amplitudes * np.cos(phases), amplitudes * np.sin(phases)]), "any")


def _list_warnings(density: _Spectrum, frequencies: int, error: float, gap: float) -> tuple[str, ...]:
    warnings, period = [], 2 * np.pi * frequencies / density.cutoff
    if error > _NOTED_ERROR:
        fault = f"repeats, with its sign changed, after {period:.4g} s" if period <= density.duration else ""
        fault = fault or f"has a correlation that is off by up to {error:.2f}"
        warnings.append(f"{fault}, since it has only {2 * frequencies:,} terms. Leave `terms` out.")
    if gap and (share := density.compute_share_above(np.pi / gap)) > _NOTED_ERROR:
        warnings.append(
            f"has times {gap:.4g} apart, too coarse for its cutoff: {share:.0%} of its variance lies above "
            f"{np.pi / gap:.4g} rad/s, and shows as slower waves. Use a step of {np.pi / density.cutoff:.3g} or less."
        )
    return tuple(warnings)
