"""A variable that takes only listed values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.kernels.probabilities import Probability, TailPair
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import Distribution, format_value
from jaxrel.inputs.distributions.labels import align_arguments, reorder_array
from jaxrel.inputs.distributions.sorted_rows import count_below, pick
from jaxrel.inputs.distributions.stepped import Stepped, check_probabilities, compute_step_score


class Discrete(Stepped):
    """A variable that takes only the listed values, such as a number of broken wires.

        F(x) = the sum of probabilities[i] over all i with values[i] <= x

    g receives the value as a float. For a binomial or Poisson count, use `from_scipy`.

    Args:
        values: The values, in any order.
        probabilities: One for each value. They sum to 1. If either argument has more than one axis, the last runs
            over the values and the others make an array of independent variables.

    Raises:
        ValueError: If the lengths differ, a number is not finite, or the probabilities are negative or do not sum to 1.

    Example:
        >>> import jaxrel as rel
        >>> lanes = rel.Discrete([1, 2, 3], [0.7, 0.2, 0.1])
        >>> print(f"median {lanes.to_physical(0):.0f}, mean {lanes.mean:.1f}")
        median 1, mean 1.4
    """

    # `_below` and `_above` hold the probability on each side of every gap between values, and of the two ends.
    _extra_leaves = ("values", "probabilities", "_below", "_above", "_steps")
    values: Any
    probabilities: Any
    _below: Any
    _above: Any
    _steps: Any  # the u at which each value gives way to the next

    def __init__(self, values: Any, probabilities: Any) -> None:
        given, axes = align_arguments("Discrete", {"values": values, "probabilities": probabilities})
        self._store_axes(axes[:-1])
        values, probabilities = (check_number(f"Discrete: {name}", stack_entries(each)) for name, each in given.items())
        mismatch = ValueError(
            "Discrete needs a list of values and one probability for each, as in Discrete([0, 1], [0.9, 0.1]), but "
            f"their shapes are {values.shape} and {probabilities.shape}."
        )
        values, probabilities = broadcast_rows(values, probabilities, mismatch)
        xp = get_namespace(values, probabilities)
        probabilities = check_probabilities("Discrete: probabilities", probabilities)
        order = xp.argsort(values, axis=-1)
        values, probabilities = (xp.take_along_axis(each, order, axis=-1) for each in (values, probabilities))
        if is_traced(probabilities):
            values = jnp.where(jnp.isnan(probabilities), jnp.nan, values)
        none = xp.zeros_like(values[..., :1])
        below = xp.concatenate([none, xp.cumsum(probabilities, axis=-1)], axis=-1)
        above = xp.concatenate([xp.cumsum(probabilities[..., ::-1], axis=-1)[..., ::-1], none], axis=-1)
        steps = compute_step_score(below[..., 1:-1], above[..., 1:-1])
        self._store_standard_form(
            values.shape[:-1], values=values, probabilities=probabilities, _below=below, _above=above, _steps=steps
        )

    def _quantile(self, p: Probability) -> jax.Array:
        x = self._from_standard_form(pick(self.values, count_below(self._steps, p.u)))
        return jnp.where(jnp.isnan(p.u), jnp.nan, x)

    def _probability(self, x: jax.Array) -> Probability:
        count = self._count_up_to(self._to_standard_form(x))
        return TailPair(pick(self._below, count), pick(self._above, count))

    def _count_up_to(self, x: jax.Array) -> jax.Array:
        return self.values.shape[-1] - count_below(-self.values[..., ::-1], -x)

    def _has_atom_at(self, x: jax.Array) -> jax.Array:
        return self._count_up_to(x) > count_below(self.values, x)

    @property
    def _discrete_parts(self) -> list[Any]:
        return [self]

    def _moments(self) -> tuple[Any, Any]:
        mean = (self.probabilities * self.values).sum(-1)
        variance = (self.probabilities * (self.values - mean[..., None]) ** 2).sum(-1)
        return self._from_standard_form(mean), self._stretch * variance**0.5

    def _reorder(self, orders: dict[int, list[int]]) -> Distribution:
        rows = {name: reorder_array(getattr(self, name), orders, 1) for name in self._extra_leaves}
        return self._copy_with(**rows, _axes=())

    def __repr__(self) -> str:
        return self._describe_move(f"Discrete({format_value(self.values)}, {format_value(self.probabilities)})")


def broadcast_rows(values: Any, weights: Any, mismatch: ValueError) -> tuple[Any, Any]:
    """Broadcast all axes but the last. Raise `mismatch` if that fails, or if the last axes differ in length."""
    if not values.ndim or values.shape[-1:] != weights.shape[-1:]:
        raise mismatch
    try:
        values, weights = get_namespace(values, weights).broadcast_arrays(values, weights)
    except ValueError:
        raise mismatch from None
    return values, weights


def stack_entries(entries: Any) -> Any:
    """A list may hold traced numbers, as in a `Conditional`."""
    if isinstance(entries, list | tuple) and is_traced(entries):
        return jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, entries)), axis=-1)
    return np.asarray(entries) if isinstance(entries, range) else entries
