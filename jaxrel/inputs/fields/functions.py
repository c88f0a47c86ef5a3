"""The correlation functions, and calling a user's kernel or spectrum."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.messages import suggest_name
from jaxrel.results.diagnostics import Diagnostic

Kernel = Callable[[np.ndarray], np.ndarray]  # of distances in correlation lengths

_MAX_SMOOTHNESS = 30  # Matérn's: beyond, its Bessel function overflows, and "gaussian" is as good
_SAME_LENGTH_RATIO = 1.25  # two lengths within this ratio are taken for one


def _matern(smoothness: float, d: np.ndarray) -> np.ndarray:
    s = np.maximum(np.sqrt(2 * smoothness) * d, 10 ** (-250 / max(smoothness, 1)))
    return np.minimum(2 * (s / 2) ** smoothness * scipy.special.kv(smoothness, s) / scipy.special.gamma(smoothness), 1)


KERNELS: dict[str, Kernel] = {
    "exponential": lambda d: np.exp(-d),
    "gaussian": lambda d: np.exp(-(d**2)),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 / 3 * d**2) * np.exp(-(5**0.5) * d),
}
_HALVES = {"": 1.5, "12": 0.5, "32": 1.5, "52": 2.5, "72": 3.5}


def read_kernel(kernel: Any) -> tuple[str, Kernel]:
    """Its name, which for a function is "function", and a function of an array."""
    if callable(kernel):
        return "function", _wrap_with_checks(kernel)
    if not isinstance(kernel, str):
        raise TypeError(f"kernel is a name, such as 'gaussian', or a function of the distance, not {kernel!r}.")
    name = kernel.lower()
    if match := re.fullmatch(r"mat[eé]rn[-_ ]?(\d+\.\d+|\d/2|\d2|\d|)", name):
        text = match[1]
        smoothness = int(text[0]) / 2 if "/" in text else _HALVES.get(text) or float(text)
        name = {0.5: "exponential", 1.5: "matern32", 2.5: "matern52"}.get(smoothness, f"matern{smoothness}")
        if name not in KERNELS and 0 < smoothness <= _MAX_SMOOTHNESS:
            return name, functools.partial(_matern, smoothness)
    if name not in KERNELS:
        raise ValueError(
            f"There is no kernel {kernel!r}.{suggest_name(name, KERNELS)} Give one of {', '.join(map(repr, KERNELS))}, "
            f"another Matérn smoothness up to {_MAX_SMOOTHNESS} as in 'matern1.0', or a function of the distance."
        )
    return name, KERNELS[name]


def _wrap_with_checks(function: Callable[..., Any]) -> Kernel:
    def kernel(d: np.ndarray) -> np.ndarray:
        values = evaluate_on_array("kernel", function, d)
        if abs(values).max() > 1 + 1e-6:
            at = abs(values).argmax()
            raise ValueError(f"kernel gives {values.flat[at]:g} at d = {d.flat[at]:g}, which is no correlation.")
        return values

    if abs((at_zero := evaluate_on_array("kernel", function, np.zeros(2))[0]) - 1) > 1e-6:
        raise ValueError(
            f"kernel gives {at_zero:g} at d = 0, where a correlation is 1. The variance belongs in the distribution."
        )
    return kernel


def warn_if_scaled_twice(kernel: Kernel, length: np.ndarray, reach: float) -> None:
    """A function that falls to 1/e at `length`, and not at 1, has probably been written for the plain distance."""
    for each in np.unique(length):
        if not 1 / _SAME_LENGTH_RATIO**2 < each < _SAME_LENGTH_RATIO**2 and each / _SAME_LENGTH_RATIO < reach:
            before, after = kernel(each * np.array([1 / _SAME_LENGTH_RATIO, _SAME_LENGTH_RATIO]))
            if before > np.exp(-1) > after:
                message = (
                    f"kernel is given the distance divided by length, but it seems to divide by {each:g} itself. "
                    "If it does, leave length out."
                )
                return warnings.warn(Diagnostic("kernel_scaled_twice", message), stacklevel=3)
    return None


def evaluate_on_array(label: str, function: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    """A user's function of one number at each x, whether it is plain Python, NumPy or `jax.numpy`."""

    def numbers(value: Any) -> np.ndarray:
        if is_traced(value):
            raise TypeError(
                f"{label} decides the expansion, so it cannot depend on a variable or a parameter. To vary the "
                "intensity, multiply by a factor in the limit state."
            )
        if np.asarray(value).dtype.kind not in "biuf":
            raise TypeError(f"{label} must return real numbers, not {np.asarray(value).ravel()[:1].tolist()[0]!r}.")
        return np.asarray(value, float)

    with jax.enable_x64(True), jax.core.eval_context(), np.errstate(all="ignore"):
        try:
            values = numbers(function(x.copy()))
        except (TypeError, ValueError):  # as from math.exp or an `if`
            values = None
        if values is not None and values.shape != x.shape:  # a constant, unless it has reduced the array
            some = x.ravel()[:: max(x.size // 16, 1)]
            is_constant = values.size == 1 and all(numbers(function(each)) == values for each in some)
            values = np.full(x.shape, values.item()) if is_constant else None
        if values is None:
            distinct, indices = np.unique(x, return_inverse=True)
            numbers(function(distinct[0]))  # so that a function that cannot serve is refused at once
            values = numbers([function(each) for each in distinct])
            if values.size != distinct.size:
                raise ValueError(f"{label} must return one number for one number, not {values[0].size}.")
            values = values.ravel()[indices].reshape(x.shape)
    if not np.isfinite(values).all():
        at = np.argmin(np.isfinite(values))
        raise ValueError(f"{label} gives {values.flat[at]} at {x.flat[at]:g}. It must be finite there.")
    return values
