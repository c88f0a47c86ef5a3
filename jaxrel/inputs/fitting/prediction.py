"""Predictive distributions of the families that have only a location and a scale, in x or in log x.

The family is averaged over its parameters, weighted by the likelihood and the prior 1 / scale. Over many samples, the
next value then falls below the predictive p-quantile with probability p exactly. For normal data this is Student's t.
With a known c.o.v. only the location is uncertain. A family in x then holds its scale at that of the plain fit, as
EN 1990 Annex D does, so p is exact only for the families in log x.
"""

import numpy as np
import scipy

from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.posterior import Posterior
from jaxrel.inputs.distributions.predictive import LogPredictive, Predictive
from jaxrel.inputs.distributions.scipy_bridge import from_scipy
from jaxrel.inputs.fitting.known_cov import compute_location_scale
from jaxrel.inputs.fitting.likelihood import FIT_SPECS

_SKEWS = {"norm": 0, "gumbel_r": 1, "gumbel_l": -1}
FAMILIES = tuple(family for family, spec in FIT_SPECS.items() if spec.scipy_name in _SKEWS)


def predict(plain_fit: Distribution, values: np.ndarray, is_cov_known: bool) -> Distribution:
    family = type(plain_fit)
    spec, size = FIT_SPECS[family], len(values)
    x = np.log(values) if spec.axis == "log" else values
    loc, scale = compute_location_scale(plain_fit) if is_cov_known else (x.mean(), x.std(ddof=1))
    posterior = Posterior((x - loc) / scale, _SKEWS[spec.scipy_name], is_cov_known)
    if posterior.skew or is_cov_known:
        fields = {"_low": 0.0, "_high": 1.0, "_table": posterior.tabulate()}
    else:
        student, stretch = vars(from_scipy(scipy.stats.t(size - 1))), np.sqrt(1 + 1 / size)
        fields = {"_low": student["_low"] * stretch, "_high": student["_high"] * stretch, "_table": student["_table"]}
    fields = {name: np.asarray(value) for name, value in (fields | {"loc": loc, "scale": scale}).items()}
    kind = LogPredictive if spec.axis == "log" else Predictive
    return kind(**fields, _name=family.__name__, _bounded="neither", _posterior=posterior)
