"""One family's maximum-likelihood fit, by SciPy, on data that are scaled so that units do not matter."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.extreme import Exponential, Frechet, Gumbel, GumbelMin, Weibull
from jaxrel.inputs.distributions.gamma_beta import Beta, Gamma
from jaxrel.inputs.distributions.gev import GEV
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.inputs.fitting.measurements import Measurements
from jaxrel.inputs.fitting.record import Candidate


class FitSpec(NamedTuple):
    scipy_name: str
    axis: str  # on which SciPy fits: "free", "log", "positive" or "unit"
    build: Callable[..., Distribution]  # from SciPy's shapes, location and scale
    size: int = 2  # the number of parameters


FIT_SPECS: dict[type, FitSpec] = {
    Normal: FitSpec("norm", "free", lambda loc, scale: Normal(mean=loc, std=scale)),
    LogNormal: FitSpec("norm", "log", lambda loc, scale: LogNormal(log_mean=loc, log_std=scale)),
    Gumbel: FitSpec("gumbel_r", "free", lambda loc, scale: Gumbel(loc=loc, scale=scale)),
    GumbelMin: FitSpec("gumbel_l", "free", lambda loc, scale: GumbelMin(loc=loc, scale=scale)),
    Weibull: FitSpec("gumbel_l", "log", lambda loc, scale: Weibull(shape=1 / scale, scale=np.exp(loc))),
    Frechet: FitSpec("gumbel_r", "log", lambda loc, scale: Frechet(shape=1 / scale, scale=np.exp(loc))),
    Gamma: FitSpec("gamma", "positive", lambda a, _, scale: Gamma(shape=a, scale=scale)),
    Exponential: FitSpec("expon", "positive", lambda _, scale: Exponential(mean=scale), 1),
    GEV: FitSpec("genextreme", "free", lambda c, loc, scale: GEV(loc=loc, scale=scale, shape=-c), 3),
    Beta: FitSpec("beta", "unit", lambda a, b, *_: Beta(a=a, b=b)),
}
_MIN_SIZE_FOR_SHAPE = 50  # values: with fewer, the likelihood's estimate of a GEV's shape is erratic
_SHAPE_PRIOR_STD = 0.15  # of the normal prior around 0 that regularises it; most measured extremes lie within two
_HELD: dict[str, dict[str, float]] = {"positive": {"floc": 0}, "unit": {"floc": 0, "fscale": 1}}


def fit_family(family: type, data: Measurements) -> Candidate:
    """Raises a ValueError that says why, if the family cannot describe these data."""
    spec, name = FIT_SPECS[family], family.__name__
    check_range(name, spec, data)
    own = data.mapped(np.log) if spec.axis == "log" else data
    centre, spread = {"positive": (0, own.values.mean()), "unit": (0, 1)}.get(
        spec.axis, (own.values.mean(), own.values.std())
    )
    own, law = own.mapped(lambda x: (x - centre) / spread), getattr(scipy.stats, spec.scipy_name)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the search strays outside the support
            if family is GEV:
                found, is_regularised = _maximise_gev(law, own)
            else:
                found, is_regularised = _maximise(law, own, _HELD.get(spec.axis, {})), False
            *shapes, loc, scale = found
            terms = law.logpdf(own.exact, *found), law.logsf(own.above, *found), law.logcdf(own.below, *found)
    except RuntimeError as error:
        raise ValueError(f"The likelihood of {name} has no maximum that SciPy can find for these data.") from error
    stretch = len(own.exact) * np.log(spread) + (np.log(data.exact).sum() if spec.axis == "log" else 0)
    log_likelihood = float(np.concatenate(terms).sum() - stretch)
    # Past these shapes the likelihood grows without limit as a bound nears a value.
    if not np.isfinite(log_likelihood) or (family is GEV and not -min(len(own.exact) / 2, 5) < shapes[0] < 1):
        raise ValueError(f"The likelihood of {name} has no maximum for these data. Choose a family with less freedom.")
    distribution = spec.build(*shapes, centre + spread * loc, spread * scale)
    bic = spec.size * np.log(len(own.values)) - 2 * log_likelihood
    return Candidate(distribution, log_likelihood, bic, is_regularised)


def check_range(name: str, spec: FitSpec, data: Measurements) -> None:
    least, most = data.values.min(), data.values.max()
    if spec.axis == "unit" and not 0 < least <= most < 1:
        raise ValueError(f"{name} is fitted between 0 and 1, but the data run from {least:g} to {most:g}. Scale them.")
    if spec.axis != "free" and (least < 0 or (least == 0 and spec.size > 1)):
        raise ValueError(
            f"{name} needs positive data, but the least value is {least:g}. Choose a family such as Normal or Gumbel. "
            "For a load that is often zero, fit the other values and use Mixture."
        )
    if len(np.unique(data.exact)) <= spec.size > 2:
        raise ValueError(f"Too few data: {name} has {spec.size} parameters, and needs more different values than that.")


def _maximise_gev(law: Any, data: Measurements) -> tuple[tuple[float, ...], bool]:
    """SciPy's parameters, and whether the shape was regularised: for few data, or in place of an extreme shape."""
    if len(data.values) >= _MIN_SIZE_FOR_SHAPE:
        with contextlib.suppress(RuntimeError):
            if abs((found := _maximise(law, data, {}))[0]) < 0.5:
                return found, False
    return _maximise(law, data, {}, _SHAPE_PRIOR_STD), True


def _maximise(law: Any, data: Measurements, held: dict[str, float], prior_std: float = np.inf) -> tuple[float, ...]:
    """`prior_std` is that of a normal prior around 0 on the first parameter."""
    if law.name == "genextreme":
        start = (0.0, *scipy.stats.gumbel_r.fit(data.values))
    else:
        start = law.fit(data.values, **held)
        if not data.censored:
            return start
    sample = scipy.stats.CensoredData(data.exact, left=data.below, right=data.above)
    guesses = {name: value for name, value in zip(("loc", "scale"), start[-2:], strict=True) if f"f{name}" not in held}
    optimizer = functools.partial(_run_nelder_mead, len(data.values), prior_std)
    return law.fit(sample, *start[:-2], **guesses, **held, optimizer=optimizer)


def _run_nelder_mead(
    count: int, prior_std: float, function: Any, start: Any, args: Any = (), disp: int = 0
) -> np.ndarray:
    """SciPy's own optimiser, but tighter, with first steps that are not tiny near zero, and failure not passed over."""
    start = np.asarray(start, float)
    corners = start + np.vstack([np.zeros(len(start)), np.diag(0.01 + abs(start) / 10)])
    options = {"initial_simplex": corners, "xatol": 1e-8 * abs(corners).max(), "fatol": 1e-9 * count, "maxfev": 4000}
    found = scipy.optimize.minimize(
        lambda x: function(x, *args) + (x[0] / prior_std) ** 2 / 2, start, method="Nelder-Mead", options=options
    )
    if not found.success:
        raise RuntimeError(found.message)
    return found.x
