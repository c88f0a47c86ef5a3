"""The statistics of every sampled mean: mergeable power sums, Student's interval, and the test of disagreement."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import betaincinv, stdtrit

from jaxrel.engine.hardware.precision import get_namespace

MIN_DEGREES_OF_FREEDOM = 10  # of a variance that may stop a run: fewer stop sooner, on a less certain c.o.v.
UNSEEN_EVENTS = 3.69  # the upper 97.5 % limit of the mean of a count that came out 0
_ROUNDING = 1e-5  # the relative error that float32 draws and root finding may leave, even with zero variance
_DISAGREEMENT = 1.7  # in 95 % half-widths, about 3.3 sigma: lower detects more, with more false alarms
_EMPTY_LOG_UNIT = -1e300  # finite, so that the difference of two is not NaN


class Interval(NamedTuple):
    """An estimate of a probability, with its 95 % limits."""

    value: Any
    low: Any
    high: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments:
    """Sums over `count` independent terms, for one quantity or for a vector of them. `Moments()` is empty.

    Each quantity has its own unit, exp(`log_unit`), so that neither a weight of 1e-400 nor its fourth power underflows.
    `first`, `second` and `fourth` are the sums of those powers, and `product` the sum of products with quantity 0.

    Example:
        >>> moments = Moments.from_terms(4, np.array([0.5, 0.5])).merge(Moments.from_terms(4, np.array([1.0])))
        >>> print(moments.count, f"{moments.mean:.2f} {moments.effective_size:.2f}")
        8 0.25 2.67
    """

    count: Any = 0
    log_unit: Any = _EMPTY_LOG_UNIT
    first: Any = 0.0
    second: Any = 0.0
    fourth: Any = 0.0
    product: Any = 0.0

    @classmethod
    def from_terms(cls, count: Any, terms: Any, log_unit: Any = 0.0) -> "Moments":
        """The values are `terms` times exp(`log_unit`), with shape (n,) or (quantities, n). Zeros may be left out.

        It is traceable, so a device can reduce a batch and return only the sums.
        """
        xp = get_namespace(terms)
        largest = abs(terms).max(axis=-1, initial=0)
        unit = xp.where(largest > 0, largest, 1)
        scaled = terms / unit[..., None]
        squares = scaled * scaled
        first, second, fourth = (each.sum(axis=-1) for each in (scaled, squares, squares * squares))
        product = (scaled * scaled[0]).sum(axis=-1) if terms.ndim > 1 else second
        return cls(
            count, xp.where(largest > 0, xp.log(unit) + log_unit, _EMPTY_LOG_UNIT), first, second, fourth, product
        )

    @classmethod
    def from_log_terms(cls, log_terms: np.ndarray) -> "Moments":
        """Of all these terms, given by their logarithms."""
        log_unit = log_terms.max(axis=-1, initial=_EMPTY_LOG_UNIT)
        return cls.from_terms(log_terms.shape[-1], np.exp(log_terms - log_unit[..., None]), log_unit)

    @classmethod
    def from_indicators(
        cls, count: int, indicators: np.ndarray, weights: np.ndarray, sample_indices: Any = None, log_unit: float = 0.0
    ) -> "Moments":
        """Of the weight in each event. `indicators` has a row for each point and a column for each event.

        Points with the same entry of `sample_indices` add up to one term.
        """
        unit = weights.max(initial=0)
        points, events = np.divmod(np.flatnonzero(indicators), size := indicators.shape[1])
        samples, terms = points if sample_indices is None else sample_indices[points], weights[points] / (unit or 1)
        if sample_indices is not None:
            pairs, inverse = np.unique(samples * size + events, return_inverse=True)
            (samples, events), terms = np.divmod(pairs, size), np.bincount(inverse, terms)
        squares, of_first = terms * terms, np.bincount(samples[events == 0], terms[events == 0], count)
        sums = (np.bincount(events, each, size) for each in (terms, squares, squares**2, terms * of_first[samples]))
        return cls(count, np.full(size, log_unit + math.log(unit) if unit else _EMPTY_LOG_UNIT), *sums)

    def merge(self, other: "Moments") -> "Moments":
        """Return the sums over the terms of both."""
        log_unit = np.maximum(self.log_unit, other.log_unit)
        own, new = np.exp(self.log_unit - log_unit), np.exp(other.log_unit - log_unit)
        return Moments(
            self.count + other.count,
            log_unit,
            self.first * own + other.first * new,
            self.second * own**2 + other.second * new**2,
            self.fourth * own**4 + other.fourth * new**4,
            self.product * own * own.flat[0] + other.product * new * new.flat[0],
        )

    def scale(self, log_factor: Any) -> "Moments":
        """Return the sums with every term multiplied by exp(`log_factor`)."""
        return dataclasses.replace(self, log_unit=self.log_unit + log_factor)

    def select(self, index: Any) -> "Moments":
        """Return the sums of the quantities at `index`. `product` stays valid only if quantity 0 stays first."""
        sums = self.log_unit, self.first, self.second, self.fourth, self.product
        return Moments(self.count, *(each[index] if np.ndim(each) else each for each in sums))

    @property
    def mean(self) -> Any:
        return np.exp(self.log_unit) * self.first / max(self.count, 1)

    @property
    def log_mean(self) -> Any:
        with np.errstate(divide="ignore"):
            return self.log_unit + np.log(np.maximum(self.first, 0) / max(self.count, 1))

    @property
    def standard_error(self) -> Any:
        """Of the mean."""
        count = max(self.count, 1)
        return np.exp(self.log_unit) * np.sqrt(np.maximum(self.second - self.first**2 / count, 0)) / count

    @property
    def effective_size(self) -> Any:
        """Kish's effective number of terms, (sum)^2 / sum of squares; 0 if the sum is not positive."""
        with np.errstate(over="ignore"):  # sums that are differences of others may be only their rounding errors
            return np.maximum(self.first, 0) ** 2 / np.maximum(self.second, 1e-300)

    @property
    def cov(self) -> Any:
        """The coefficient of variation of the mean; infinite if the mean is not positive."""
        with np.errstate(divide="ignore"):
            return np.sqrt(np.maximum(1 / self.effective_size - 1 / max(self.count, 1), 0))

    @property
    def degrees_of_freedom(self) -> Any:
        """The effective number of terms in the sum of squares, which is small if a few dominate the variance."""
        return self.second**2 / np.maximum(self.fourth, 1e-300)

    @property
    def is_reliable(self) -> Any:
        return self.degrees_of_freedom >= MIN_DEGREES_OF_FREEDOM

    @property
    def interval(self) -> Interval:
        """For a mean that is a probability."""
        return compute_interval(self.mean, self.cov, self.degrees_of_freedom)

    def compute_covariance(self) -> Any:
        """Return the covariance of each mean with that of quantity 0."""
        count, unit = max(self.count, 1), np.exp(self.log_unit + np.ravel(self.log_unit)[0])
        return unit * (self.product - self.first * np.ravel(self.first)[0] / count) / count**2

    def compute_ratios(self) -> tuple[Any, Any]:
        """Return each mean over that of quantity 0, and the standard error of that ratio by the delta method."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios, unit = self.first / self.first[0], np.exp(self.log_unit - self.log_unit[0])
            squares = self.second - 2 * ratios * self.product + ratios**2 * self.second[0]
            return unit * ratios, unit * np.sqrt(np.maximum(squares, 0)) / abs(self.first[0])


def sum_means(strata: Iterable[Moments]) -> Moments:
    """Return moments whose `mean` is the sum of the strata's means, and whose `effective_size` is that of the sum."""
    scaled = [each.scale(-math.log(each.count)) for each in strata if each.count]
    return dataclasses.replace(functools.reduce(Moments.merge, scaled) if scaled else Moments(), count=1)


def compute_half_width(value: Any, standard_error: Any, degrees_of_freedom: Any) -> Any:
    """Return the half-width of Student's 95 % interval."""
    return stdtrit(np.maximum(degrees_of_freedom, 1), 0.975) * standard_error + _ROUNDING * abs(value)


def compute_interval(probability: Any, cov: Any, degrees_of_freedom: Any) -> Interval:
    """Return Student's interval of the logarithm, since a mean of weights is skewed. That of 0 is from 0 to 1."""
    value = np.clip(probability, 0, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(compute_half_width(1, np.sqrt(np.log1p(np.square(cov))), degrees_of_freedom))
        return Interval(value, np.nan_to_num(value / factor), np.where(value > 0, np.fmin(value * factor, 1), 1)[()])


def compare_estimates(check: Interval, estimate: Interval) -> int:
    """Return 1 if `check` is significantly the higher, -1 if it is significantly the lower, and else 0."""
    if not (estimate.value and check.value):
        return int(check.value > estimate.high) - int(estimate.value > check.high)
    # A limit of 1 may have been clipped, and then the lower limit shows the scatter.
    ratios = (
        each.high / each.value if each.high < 1 else each.value / (each.low or 1e-300) for each in (estimate, check)
    )
    return compare_logarithms(math.log(check.value / estimate.value), *map(math.log, ratios))


def compare_logarithms(difference: float, *half_widths: float) -> int:
    """Return the sign of a difference of logarithms if it is significant beside their 95 % half-widths, and else 0."""
    return int(np.sign(difference)) if abs(difference) > _DISAGREEMENT * math.hypot(*half_widths) else 0


def compute_binomial_limits(min_count: Any, max_count: Any, sample_count: Any) -> tuple[Any, Any]:
    """Return Clopper and Pearson's exact 95 % interval, for a count that is known to lie between these two."""
    low = np.where(min_count > 0, betaincinv(np.maximum(min_count, 1), sample_count - min_count + 1, 0.025), 0.0)
    high = betaincinv(max_count + 1, np.maximum(sample_count - max_count, 1), 0.975)
    return low, np.where(max_count < sample_count, high, 1.0)
