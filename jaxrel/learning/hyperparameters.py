"""The hyperparameters of a Gaussian process, at the maximum of their posterior density."""

import math

import numpy as np
from scipy import optimize

from jaxrel.learning.gaussian_process import CENTER, KNEE, LENGTHS, NOISE, GaussianProcess
from jaxrel.learning.settings import SETTINGS


def fit_process(
    features: np.ndarray, y: np.ndarray, zero: float, previous: np.ndarray | None, *, restart_search: bool
) -> GaussianProcess:
    """Search from `previous`; with `restart_search`, also from other warps and with one ridge more or less.

    The columns of `y` have a spread of about 1, and `zero` is the value that stands for an output of 0.
    """
    search = _Search(features, y, zero)
    results = [] if previous is None else [search.minimize(previous)]
    if restart_search or previous is None:
        trials = [search.minimize(start, SETTINGS.tuning_steps // 3) for start in search.list_starts()]
        plain = search.minimize(min(trials, key=_get_value).x)
        results.append(plain)
        for base in {len(each.x): each.x for each in (plain, min(results, key=_get_value))}.values():
            results += map(search.minimize, search.list_ridge_starts(base))
    return GaussianProcess(features, y, min(results, key=_get_value).x)


def _get_value(result: optimize.OptimizeResult) -> float:
    return result.fun


class _Search:
    def __init__(self, features: np.ndarray, y: np.ndarray, zero: float) -> None:
        self._features, self._y, self._zero, self._size = features, y, zero, features.shape[1] // 2
        self._lengths, self._usual_length = slice(LENGTHS, LENGTHS + self._size), math.log(3 * math.sqrt(self._size))
        # The warp must be able to resolve an output that spans decades, or a margin that levels off just past 0.
        lowest, highest = y.min() - zero, y.max() - zero
        self._is_one_signed = lowest * highest > 0
        self._min_knee = SETTINGS.knee[0] * max(min(abs(lowest) or 1, abs(highest) or 1, 1), 1e-12)

    def list_starts(self) -> list[np.ndarray]:
        """For the logarithm of the output, or the output itself, and for the logarithms of its distance to a limit."""
        warps = [(self._zero, self._min_knee if self._is_one_signed else 3.0)]
        warps += [(self._y.max() + 2, 0.3), (self._y.min() - 2, 0.3)]
        rest = [math.log(1e-5), 0.7, *np.log([0.1, 0.1, 1e-3]), *[self._usual_length] * self._size]
        return [np.array([math.asinh(center), math.log(knee), *rest]) for center, knee in warps]

    def list_ridge_starts(self, theta: np.ndarray) -> list[np.ndarray]:
        """`theta` with one more ridge, if there are runs enough to tell its direction."""
        ridge_count = (len(theta) - LENGTHS) // self._size  # with the new one
        if ridge_count > min(SETTINGS.max_ridges, self._size - 1) or len(self._y) < (1 + ridge_count) * self._size + 10:
            return []
        process, longer = GaussianProcess(self._features, self._y, theta), theta.copy()
        longer[self._lengths] += 1
        rate = min(max(np.linalg.norm(process.kernel.rates), 0.3), 2)
        return [np.concatenate([longer, rate * direction]) for direction in process.propose_ridges()]

    def minimize(self, start: np.ndarray, steps: int = SETTINGS.tuning_steps) -> optimize.OptimizeResult:
        bounds = np.full((len(start), 2), [-30.0, 30.0])
        bounds[KNEE : LENGTHS + self._size] = [
            np.log([self._min_knee, SETTINGS.knee[1]]),
            np.log(SETTINGS.noise),
            (0, 1),
            *np.log([SETTINGS.trend] * 3 + [SETTINGS.lengths] * self._size),
        ]
        bounds[CENTER] = -SETTINGS.max_center, SETTINGS.max_center
        options = {"maxfun": steps, "ftol": 1e-5}
        return optimize.minimize(self._evaluate, np.clip(start, *bounds.T), jac=True, bounds=bounds, options=options)

    def _evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior, with a charge for each number of a ridge, and its gradient."""
        try:
            value, gradient = GaussianProcess(self._features, self._y, theta).compute_negative_log_likelihood()
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(theta))
        # The mean log length has a normal prior. Each one's offset has Student's, so that an input can drop out.
        shared = theta[self._lengths].mean() - self._usual_length
        own, ridges = theta[self._lengths] - theta[self._lengths].mean(), theta[self._lengths.stop :]
        by_own = 4 * own / (3 + own**2)
        value += shared**2 / 2 + 2 * np.log1p(own**2 / 3).sum() + SETTINGS.noise_penalty * theta[NOISE]
        gradient[self._lengths] += shared / self._size + by_own - by_own.mean()
        gradient[NOISE] += SETTINGS.noise_penalty
        gradient[self._lengths.stop :] += ridges / SETTINGS.ridge_variance
        return value + ridges @ ridges / (2 * SETTINGS.ridge_variance) + SETTINGS.ridge_penalty * len(ridges), gradient
