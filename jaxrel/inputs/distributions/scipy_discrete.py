"""A discrete SciPy distribution as a list of its values and their probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_NEGLIGIBLE = 1e-40  # a rarer value at either end is left out; its u is beyond 13
_MAX_VALUES = 2**22  # of all elements together, which bounds the memory and the wait


def is_discrete(distribution: Any) -> bool:
    """Of a classic family, or of a new-style distribution."""
    if not hasattr(distribution, "iccdf"):
        return isinstance(distribution, scipy.stats.rv_discrete)
    # By the distribution function, since `pmf` recurses without end on SciPy's transformed distributions.
    return any(np.any(distribution.cdf(distribution.icdf(q)) > q + 1e-6) for q in (1 / np.pi, 2 / np.pi)) or any(
        each.__name__ == "DiscreteDistribution" for each in type(distribution).__mro__
    )


def list_values(family: Any, arguments: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The values and their probabilities, before any shift by `loc`."""
    if hasattr(family, "iccdf"):
        return _enumerate(family.pmf, family.icdf(0.5), *family.support())
    if hasattr(family, "xk"):
        return family.xk, family.pk
    frozen = family(**arguments)
    return _enumerate(frozen.pmf, frozen.ppf(0.5), *frozen.support())


def _enumerate(pmf: Callable[..., Any], median: Any, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers around the median, as far as they have any probability. SciPy's far quantiles are unsound."""
    if np.isnan([median, low + 0 * median, high + 0 * median]).any():
        raise ValueError("its parameters are not valid")
    reach = 16
    while True:
        first, last = np.maximum(median - reach, low), np.minimum(median + reach, high)
        count = int(np.max(last - first)) + 1
        if count * np.size(median) > _MAX_VALUES:
            raise ValueError(
                f"it has more than {_MAX_VALUES:,} values that matter. Use a continuous distribution, or list the "
                "values that can occur in a Discrete"
            )
        if np.all(((first == low) | (pmf(first) < _NEGLIGIBLE)) & ((last == high) | (pmf(last) < _NEGLIGIBLE))):
            values = first + np.arange(count).reshape(-1, *[1] * np.ndim(median))
            probabilities = np.where(values <= last, pmf(values), 0)
            if np.all(abs(probabilities.sum(axis=0) - 1) < 1e-7):
                break
            if np.all((first == low) & (last == high)):
                raise ValueError("the probabilities of its whole-number values do not sum to 1")
        reach *= 2
    (kept,) = np.nonzero((probabilities >= _NEGLIGIBLE).reshape(count, -1).any(axis=1))
    return np.moveaxis(np.minimum(values, last)[kept], 0, -1), np.moveaxis(probabilities[kept], 0, -1)
