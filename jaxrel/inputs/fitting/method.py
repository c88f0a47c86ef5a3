"""`fit_distribution`: choose the families, fit each, and return the best."""

import warnings
from typing import Any

from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.gamma_beta import Beta
from jaxrel.inputs.distributions.gev import GEV
from jaxrel.inputs.fitting import known_cov, prediction
from jaxrel.inputs.fitting.likelihood import FIT_SPECS, fit_family
from jaxrel.inputs.fitting.measurements import Measurements, read_measurements
from jaxrel.inputs.fitting.outliers import UpperTail, refuse_outliers
from jaxrel.inputs.fitting.record import DistributionFit

_MIN_FOR_GEV = 25  # values, before it is tried unasked: with fewer its shape is mostly noise


def fit_distribution(
    data: Any,
    family: Any = None,
    *,
    cov: float | None = None,
    predictive: bool = False,
    censored: Any = None,
    keep_outliers: bool = False,
) -> Distribution:
    """A distribution fitted to measurements by maximum likelihood.

    Print the result to see how the families rank, and call its `plot()` for a probability plot. Families are ranked by

        BIC = (number of parameters) ln(n) - 2 ln(likelihood)

    Args:
        data: The values: a list, an array, a Series, or a column of `read_table`.
        family: A class, such as `rel.Gumbel`, or a list of them to choose from. The default tries all that suit.
        cov: The coefficient of variation, if it is known beforehand. Only the mean is then fitted, and one value is
            enough. With `predictive`, a `Normal` or `LogNormal` follows the row "V known" of EN 1990 Table D1.
        predictive: Include the uncertainty of the parameters, which matters for a small sample. For `Normal` this is
            mean + s sqrt(1 + 1/n) t(n - 1) with Student's t, and for `LogNormal` the same in ln x, as in EN 1990
            Annex D. `Gumbel`, `GumbelMin`, `Weibull` and `Frechet` get their counterparts.
        censored: A mark for each value: 0 or False if it is exact, 1 or True if the true value is larger, as for a
            specimen that did not break, and -1 if it is smaller.
        keep_outliers: Fit values that would be refused as missing-value codes or gross outliers.

    Returns:
        A distribution to use like any other. Its `fit` has the `ranking` and the `warnings`.

    Raises:
        ValueError: If there are too few data, if one is NaN, an outlier or outside the family's range, or if
            `predictive` or `cov` is given with another family, or `predictive` with censored data.

    Example:
        >>> import jaxrel as rel
        >>> cubes = [41.2, 38.5, 44.1, 36.9, 40.3, 42.8]
        >>> print(f"{rel.fit_distribution(cubes, rel.LogNormal, predictive=True).ppf(0.05):.1f}")
        35.1
    """
    for name, flag in (("predictive", predictive), ("keep_outliers", keep_outliers)):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} is True or False, not {flag!r}.")
    cov = None if cov is None else known_cov.check_cov(cov)
    measurements = read_measurements(data, censored, is_cov_known=bool(cov))
    if predictive and measurements.censored:
        raise ValueError("predictive=True cannot take censored values. Fit without it, and allow for the small sample.")
    families = _select_families(family, measurements, predictive, bool(cov))
    if not keep_outliers and measurements.has_shape:
        refuse_outliers(measurements.exact, "positive" if family is None else classify_upper_tail(families))
    candidates, left_out = [], {}
    for each in families:
        try:
            candidates.append(known_cov.fit_mean(each, measurements, cov) if cov else fit_family(each, measurements))
        except ValueError as error:
            left_out[each.__name__] = str(error)
    if not candidates:
        raise ValueError(" ".join(dict.fromkeys(left_out.values())))
    candidates.sort(key=lambda each: each.bic)
    best = candidates[0].distribution
    advice = _advise_on_small_sample(type(best), measurements)
    best = prediction.predict(best, measurements.exact, bool(cov)) if predictive else best
    fit = DistributionFit(best, predictive, cov, measurements, tuple(candidates), left_out, advice)
    for fault in fit.list_fit_warnings():
        warnings.warn(fault, stacklevel=2)
    return best._copy_with(fit=fit)


def classify_upper_tail(families: list[type]) -> UpperTail:
    if GEV in families:
        return "shifted"
    return "exponential" if all(FIT_SPECS[each].axis == "free" for each in families) else "positive"


def _advise_on_small_sample(family: type, measurements: Measurements) -> str:
    if measurements.censored:
        return "Allow for that, or add values that are not censored."
    if family in prediction.FAMILIES:
        return "predictive=True includes that."
    return f"predictive=True includes that with another family, such as {'Gumbel' if family is GEV else 'Weibull'}."


def _select_families(family: Any, measurements: Measurements, predictive: bool, is_cov_known: bool) -> list[type]:
    if predictive:
        what, allowed = "predictive=True works for", prediction.FAMILIES
    else:
        what, allowed = (
            ("cov= works for", known_cov.FAMILIES) if is_cov_known else ("fit_distribution fits", (*FIT_SPECS,))
        )
    if not measurements.has_shape and not isinstance(family, type):
        raise ValueError("So few different values cannot choose a family. Name one, such as rel.LogNormal.")
    if family is None:
        unasked = (Beta,) if len(measurements.exact) >= _MIN_FOR_GEV else (Beta, GEV)
        return [each for each in allowed if each not in unasked]
    families = list(family) if isinstance(family, list | tuple) else [family]
    if not families or not all(isinstance(each, type) and issubclass(each, Distribution) for each in families):
        raise TypeError(f"family is a class, such as rel.Gumbel, or a list of them, not {family!r}.")
    for each in families:
        if each not in allowed:
            raise ValueError(f"{what} {', '.join(kind.__name__ for kind in allowed)}, but not {each.__name__}.")
    return list(dict.fromkeys(families))
