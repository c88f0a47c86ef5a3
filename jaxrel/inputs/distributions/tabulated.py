"""A distribution through the points of a hazard curve."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import Distribution, Movable, format_value
from jaxrel.inputs.distributions.discrete import broadcast_rows, stack_entries
from jaxrel.inputs.distributions.labels import align_arguments, reorder_array
from jaxrel.inputs.distributions.log_probabilities import Hazard
from jaxrel.inputs.distributions.sorted_rows import count_below, pick
from jaxrel.results.diagnostics import Diagnostic

_MIN_SCORE = 0.1  # in u: the least distance from the median at which a design value outside the table matters


class Tabulated(Movable):
    """A distribution through the points of a hazard curve, such as the yearly maximum of a ground acceleration.

        P(X > x) = exceedance[i] (x / values[i])^-k[i],  from values[i] to values[i + 1]
        The last segment continues without end, and the first one until P is 1.

    That is a straight line on logarithmic scales. An analysis warns if its design value lies outside the table.

    Args:
        values: Two or more positive values, in any order. If an argument has more than one axis, the last runs over
            the points and the others make an array of independent variables.
        return_periods: One for each value. A return period T means a yearly exceedance of 1 / T.
        exceedance: In place of `return_periods`: the probability of exceeding each value.

    Raises:
        TypeError: Unless exactly one of `return_periods` and `exceedance` is given.
        ValueError: If the lengths differ, a number is out of range, or the exceedance does not fall as the value rises.

    Example:
        >>> import jaxrel as rel
        >>> pga = rel.Tabulated([0.1, 0.2, 0.4], return_periods=[100, 475, 2475])
        >>> print(f"{pga.isf(1 / 1000):.3f}")
        0.273
    """

    # `_depths` is -log(exceedance). In each segment, log(x) = intercept + slope * depth.
    _extra_leaves = ("values", "exceedance", "_depths", "_intercepts", "_slopes")
    values: Any
    exceedance: Any
    _depths: Any
    _intercepts: Any
    _slopes: Any

    def __init__(self, values: Any, *, return_periods: Any = None, exceedance: Any = None) -> None:
        if (return_periods is None) == (exceedance is None):
            raise TypeError("Tabulated takes either return_periods or exceedance, with one number for each value.")
        name, levels = ("exceedance", exceedance) if return_periods is None else ("return_periods", return_periods)
        given, axes = align_arguments("Tabulated", {"values": values, name: levels})
        self._store_axes(axes[:-1])
        values, levels = (check_number(f"Tabulated: {key}", stack_entries(each)) for key, each in given.items())
        values, exceedance = _check_table(values, levels, name)
        xp = get_namespace(values, exceedance)
        log_values, depths = xp.log(values), -xp.log(exceedance)
        slopes = xp.diff(log_values) / xp.diff(depths)
        self._store_standard_form(
            values.shape[:-1],
            values=values,
            exceedance=exceedance,
            _intercepts=log_values[..., :-1] - slopes * depths[..., :-1],
            _depths=depths,
            _slopes=slopes,
        )

    def _select_segment(self, knots: Any, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        index = count_below(knots[..., 1:-1], position)
        return pick(self._intercepts, index), pick(self._slopes, index)

    def _quantile(self, p: Probability) -> jax.Array:
        intercept, slope = self._select_segment(self._depths, -p.log_sf)
        return self._from_standard_form(jnp.exp(intercept - slope * p.log_sf))

    def _probability(self, x: jax.Array) -> Probability:
        x = jnp.maximum(self._to_standard_form(x), 0)
        intercept, slope = self._select_segment(self.values, x)
        return Hazard(jnp.log(jnp.maximum((jnp.log(x) - intercept) / slope, 0)), -1)

    def _moments(self) -> tuple[Any, Any]:
        mean, square = self._integrate_power(1), self._integrate_power(2)
        xp = get_namespace(self)
        return self._from_standard_form(mean), self._stretch * xp.where(
            xp.isinf(square), np.inf, square - mean**2
        ) ** 0.5

    def _integrate_power(self, power: int) -> Any:
        """Return the mean of X^power. In each segment, the integrand is an exponential function of the depth."""
        xp, slopes = get_namespace(self), self._slopes
        starts = xp.where(np.arange(slopes.shape[-1]) > 0, self._depths[..., :-1], 0)
        heights = xp.exp(power * (self._intercepts + slopes * starts) - starts)
        rates = xp.where(power * slopes == 1, 1e-30, power * slopes - 1)
        inner = heights[..., :-1] * xp.expm1(rates[..., :-1] * xp.diff(starts)) / rates[..., :-1]
        return inner.sum(-1) + xp.where(rates < 0, -heights / rates, np.inf)[..., -1]

    def get_range(self) -> tuple[Any, Any]:
        """Return the least and the largest value of the table, outside which it is extrapolated."""
        return self._from_standard_form(self.values[..., 0]), self._from_standard_form(self.values[..., -1])

    def _reorder(self, orders: dict[int, list[int]]) -> Distribution:
        rows = {name: reorder_array(getattr(self, name), orders, 1) for name in self._extra_leaves}
        return self._copy_with(
            **rows, **{name: reorder_array(getattr(self, name), orders) for name in self._parameters}, _axes=()
        )

    def __repr__(self) -> str:
        return self._describe_move(
            f"Tabulated({format_value(self.values)}, exceedance={format_value(self.exceedance)})"
        )


def _check_table(values: Any, levels: Any, name: str) -> tuple[Any, Any]:
    """Return the values in ascending order, and their exceedance. Traced ones that are invalid become NaN."""
    mismatch = ValueError(
        f"Tabulated needs two or more values, and {name} with one number for each, but their shapes are {values.shape} "
        f"and {levels.shape}."
    )
    values, levels = broadcast_rows(values, levels, mismatch)
    if values.shape[-1] < 2:
        raise mismatch
    xp = get_namespace(values, levels)
    order = xp.argsort(values, axis=-1)
    values, levels = (xp.take_along_axis(each, order, axis=-1) for each in (values, levels))
    with np.errstate(all="ignore"):
        exceedance = levels if name == "exceedance" else 1 / levels
        rules = {
            "values must be positive, since they are interpolated on a logarithmic scale": values > 0,
            "an exceedance or a return period must be positive. Leave out the points where it is not": levels > 0,
            "a yearly exceedance cannot be above 1, nor a return period below 1. Convert a yearly rate with "
            "exceedance=1 - exp(-rate)": exceedance <= 1,
            "each value may appear only once": xp.diff(values) > 0,
            "a larger value must have a smaller exceedance, and a longer return period": xp.diff(exceedance) < 0,
        }
    for rule, holds in rules.items():
        if is_traced(holds):
            values = jnp.where(holds.all(-1, keepdims=True), values, jnp.nan)
        elif not holds.all():
            *row, column = np.argwhere(~holds)[0]
            at = (*row, slice(column, column + 1 + values.shape[-1] - holds.shape[-1]))
            raise ValueError(
                f"Tabulated has values={format_value(values[at])} at {name}={format_value(levels[at])}, but {rule}."
            )
    return values, exceedance


def find_tables(distribution: Any) -> list[Tabulated]:
    """The distribution itself if it is tabulated, or else those that it is made from."""
    parts = jax.tree.leaves(distribution, is_leaf=lambda each: isinstance(each, Tabulated))
    return [each for each in parts if isinstance(each, Tabulated)]


def find_table_warnings(marginals: Mapping[str, Distribution], x: Mapping[str, Any]) -> list[str]:
    """The warnings for a design point at x."""
    warnings: list[str] = []
    for name, marginal in marginals.items():
        for table in find_tables(marginal) if marginal._extra_leaves else ():
            value, first, last, score = np.broadcast_arrays(x[name], *table.get_range(), marginal.to_standard(x[name]))
            distance = np.where((value < first) | (value > last), abs(score), 0)
            if distance.max() > _MIN_SCORE:
                at = np.argmax(distance)
                text = (
                    f"The design value of {name!r}, {value.flat[at]:.4g}, lies outside its table ({first.flat[at]:.4g} "
                    f"to {last.flat[at]:.4g}), so pf rests on an extrapolation. Extend the table."
                )
                warnings.append(Diagnostic("hazard_extrapolated", text))
    return warnings
