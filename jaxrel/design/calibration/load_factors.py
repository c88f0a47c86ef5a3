"""One set of partial and combination factors, from the design points of several load cases."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.partial_factors import compute_partial_factors
from jaxrel.engine.messages import format_names
from jaxrel.model.problem import Problem
from jaxrel.results.design_point import DesignPoint

_MIN_IMPORTANCE = 1e-6  # a share of the variance, below which a variable has no role in a case


class Factors(NamedTuple):
    """By variable; and `design_values`, which the factors give, by case."""

    partial: dict[str, Any]
    combination: dict[str, Any]
    is_load: dict[str, Any]
    design_values: dict[str, dict[str, Any]]
    warnings: list[str]


def compute_common_factors(
    cases: Mapping[str, Problem],
    points: Mapping[str, DesignPoint],
    characteristic: Mapping[str, Any],
    loads: Collection[str],
    governing: str,
) -> Factors:
    """A variable load's gamma is that of the case which it leads. Every other factor is the most onerous of any case.

    Where a variable has no factor, its design value in each case stands as it is.
    """
    roles = {case: compute_partial_factors(cases[case], point, characteristic)[1] for case, point in points.items()}
    factors = Factors({}, {}, {}, {case: dict(point.x) for case, point in points.items()}, [])
    two_sided, inactive = [], []
    for name, value in characteristic.items():
        with np.errstate(all="ignore"):
            ratios = np.array([np.divide(point.x[name], value) for point in points.values()])
        is_active = np.array([_is_active(point, name) for point in points.values()])
        is_harmful = np.array([roles[case][name] for case in points])
        is_active = np.broadcast_to(is_active.T, is_harmful.T.shape).T  # a field has one importance for all its points
        home = list(points).index(name if name in loads else governing)
        is_load = np.where(is_active[home], is_harmful[home], (is_harmful & is_active).any(axis=0) | (name in loads))
        two_sided += [name] * bool((is_active & (is_harmful != is_load)).any())
        inactive += [name] * (not is_active.any())
        others = np.delete(ratios, home, axis=0) if name in loads and len(points) > 1 else ratios
        worst = np.where(is_load, others.max(axis=0), others.min(axis=0))
        ratio = ratios[home] if name in loads else worst
        exists = (ratio > 0) & np.isfinite(ratio)
        with np.errstate(all="ignore"):
            factors.partial[name] = np.where(exists, np.where(is_load, ratio, 1 / ratio), np.nan)
            if name in loads and len(points) > 1:
                factors.combination[name] = np.where(exists, worst / ratio, np.nan)
            for case, design in factors.design_values.items():
                design[name] = np.where(exists, (ratio if case == name else worst) * value, design[name])
        factors.is_load[name] = is_load
    factors.warnings.extend(_list_warnings(factors, cases[governing], two_sided, inactive))
    return factors


def _is_active(point: DesignPoint, name: str) -> np.ndarray:
    """For each element; a field has one share for all of them."""
    shares, shape = np.asarray(point.importance[name]), np.shape(point.x[name])
    return np.broadcast_to((shares if shares.shape == shape else shares.sum()) > _MIN_IMPORTANCE, shape)


def _list_warnings(factors: Factors, problem: Problem, two_sided: list[str], inactive: list[str]) -> Sequence[str]:
    undefined = [name for name, each in factors.partial.items() if np.isnan(each).any()]
    unnamed = [name for name in problem.variables if name not in factors.partial]
    favourable = [name for name in factors.combination if not np.all(factors.is_load[name])]
    above = [name for name, psi in factors.combination.items() if np.any((psi > 1) & factors.is_load[name])]
    return select_warnings(
        undefined_factor=(undefined, f"There is no factor for {format_names(undefined)}, whose characteristic value is "
            "0 or has the other sign than its design value. Use the design value itself."),
        no_characteristic_value=(unnamed, f"There is no factor for {format_names(unnamed)}, which has no mean of its "
            "own. Give it a characteristic value, or use the design value itself."),
        two_sided_variable=(two_sided, f"{format_names(two_sided)} is unfavourable in one case and favourable in "
            "another, so one factor cannot serve both. Use the design values of each case."),
        inactive_variable=(inactive, f"{format_names(inactive)} has no importance at any case's design point, so its "
            "factor gives it no safety. If it belongs to another failure mode, calibrate that mode alone."),
        favourable_companion=(favourable, f"{format_names(favourable)} is among the companions, but is favourable. A "
            "favourable load is usually left out, or taken at its minimum."),
        combination_factor_above_one=(above, f"psi is above 1 for {format_names(above)}: its design value is greater "
            "as a companion than when it leads. Check that the problem has its maximum and `companions` its everyday "
            "value."),
    )  # fmt: skip
