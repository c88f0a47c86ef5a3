"""Fits with a known coefficient of variation: X = mean * Y, where Y is the family's member with mean 1."""

from typing import Any

import numpy as np
import scipy

from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.extreme import Frechet, Gumbel, GumbelMin, Weibull
from jaxrel.inputs.distributions.gamma_beta import Gamma
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.inputs.fitting.likelihood import FIT_SPECS, check_range
from jaxrel.inputs.fitting.measurements import Measurements
from jaxrel.inputs.fitting.record import Candidate

FAMILIES = (Normal, LogNormal, Gumbel, GumbelMin, Weibull, Frechet, Gamma)


def check_cov(cov: Any) -> float:
    value = check_number("cov", cov)
    if value.ndim or not value > 0:
        raise ValueError(f"cov must be one positive number, such as 0.1 for 10 %, not {cov!r}.")
    return float(value)


def compute_location_scale(distribution: Distribution) -> tuple[float, float]:
    """Return SciPy's `loc` and `scale` of x, or of log x if the family is fitted on that axis."""
    spec = FIT_SPECS[type(distribution)]
    x = distribution.ppf(getattr(scipy.stats, spec.scipy_name).cdf([0, 1]))
    at_zero, at_one = np.log(x) if spec.axis == "log" else x
    return at_zero, at_one - at_zero


def fit_mean(family: type, data: Measurements, cov: float) -> Candidate:
    """Maximise the likelihood over the mean. An uncensored `Normal` takes the sample mean, as EN 1990 Annex D does."""
    spec, start = FIT_SPECS[family], data.values.mean()
    check_range(family.__name__, spec, data)
    if not start > 0:
        raise ValueError(f"cov needs data with a positive mean, but theirs is {start:g}.")
    parameters = (cov**-2, 0, cov**2) if family is Gamma else compute_location_scale(family(mean=1, cov=cov))
    law, is_log = getattr(scipy.stats, spec.scipy_name)(*parameters), spec.axis == "log"

    def compute_log_likelihood(mean: float) -> float:
        own = data.mapped(lambda x: np.log(x / mean) if is_log else x / mean)
        log_jacobian = np.log(data.exact).sum() if is_log else len(data.exact) * np.log(mean)
        return np.concatenate([law.logpdf(own.exact), law.logsf(own.above), law.logcdf(own.below)]).sum() - log_jacobian

    mean = start
    with np.errstate(all="ignore"):
        if family is not Normal or data.censored:
            found = scipy.optimize.minimize_scalar(lambda t: -compute_log_likelihood(start * np.exp(t)), (0, cov / 2))
            mean = start * np.exp(found.x) if found.success else np.nan
        log_likelihood = float(compute_log_likelihood(mean))
    if not np.isfinite(log_likelihood):
        raise ValueError(f"No {family.__name__} with cov={cov:g} can have produced these data. Check cov.")
    return Candidate(family(mean=mean, cov=cov), log_likelihood, np.log(len(data.values)) - 2 * log_likelihood)
