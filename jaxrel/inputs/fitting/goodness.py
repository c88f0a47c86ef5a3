"""Goodness of fit, from the normal scores of the data under the fitted distribution.

Shapiro and Wilk's test weighs the tails, and allows for a fitted location and scale. On the scores it does nearly the
same for any family with two parameters (Chen and Balakrishnan). A rounded or censored value gets a score drawn from
its interval, with a fixed seed (Dunn and Smyth's randomised quantile residuals).
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.fitting.measurements import Measurements

_MAX_SHAPIRO_SIZE = 5000  # SciPy's limit
_MAX_SCORE = 38.0  # beyond which a probability underflows


class PValues(NamedTuple):
    shape: float
    narrow_data: float  # small if the data scatter less than the distribution does
    wide_data: float


def compute_p_values(distribution: Distribution, data: Measurements) -> PValues:
    steps = np.diff(data.exact)
    half = steps[steps > 0].min() / 2 if steps.any() and (steps.min() == 0 or data.exact[0] == 0) else 0.0
    low = np.concatenate([data.exact - half, data.above, np.full(len(data.below), -np.inf)])
    high = np.concatenate([data.exact + half, np.full(len(data.above), np.inf), data.below])
    bounds = np.stack([low, high])
    is_finite = np.isfinite(bounds)
    bounds = np.where(is_finite, distribution.to_standard(np.where(is_finite, bounds, data.exact[0])), bounds)
    scores, high = np.clip(bounds, -_MAX_SCORE, _MAX_SCORE)
    if (is_interval := scores < high).any():
        levels = np.random.default_rng(0).random(is_interval.sum())
        scores[is_interval] = scipy.stats.truncnorm.ppf(levels, scores[is_interval], high[is_interval])
    size = len(scores)
    shape_test = scipy.stats.shapiro if size <= _MAX_SHAPIRO_SIZE else scipy.stats.normaltest
    # That test is blind to the scores' variance, which a family with one parameter cannot adjust.
    variance, chi_square = size * scores.var(), scipy.stats.chi2(max(size - 1, 1))
    shape = shape_test(scores).pvalue if data.has_shape else 1.0
    return PValues(float(shape), float(chi_square.cdf(variance)), float(chi_square.sf(variance)))
