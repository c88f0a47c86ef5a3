"""A limit state over a series of times, and when a sample first fails."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model import margins
from jaxrel.model.limit_state import DerivedLimitState, LimitState
from jaxrel.model.model import Model
from jaxrel.model.systems import MAX_COMPONENTS, System


def over_time(function: Callable[..., Any], times: Any, *, continuous: bool = True) -> "OverTime":
    """A limit state that fails at the first time whose margin is <= 0.

        g = min(g(t_1), ..., g(t_n)),    pf(t) = P(g(t_i) <= 0 for some t_i <= t)

    An estimate's `pf` is for the whole period. Its `cumulative` is pf(t), `failure_rate()` the rate of failure,
    and `compute_remaining_life(beta=...)` the time at which the yearly beta falls to a target.

    Args:
        function: Takes variables and parameters by name, and returns one margin for each time. For several
            failure modes, a system of such functions with `elementwise=True`.
        times: Increasing numbers, in any unit.
        continuous: Whether failure can also happen between the times. If so, an estimate warns when they are too far
            apart. Give False if each time stands for a whole period, as with yearly maxima of a load.

    Returns:
        A limit state to give to `Problem`.

    Raises:
        ValueError: If `times` are not finite and increasing, or are more than 100,000.

    Example:
        >>> import numpy as np
        >>> import jaxrel as rel
        >>> years = np.array([0.0, 10, 20])
        >>> ageing = rel.over_time(lambda R: R - 0.1 * years, years)
        >>> estimate = rel.monte_carlo(rel.Problem(ageing, {"R": rel.Normal(mean=2, std=1)}), 1e5)
        >>> estimate.cumulative["pf"].round(2).tolist()
        [0.02, 0.16, 0.5]
    """
    return OverTime(function, times, continuous)


class OverTime(System):
    """A series system with one component for each of its `times`. Built by `over_time`."""

    def __init__(self, function: Callable[..., Any], times: Any, continuous: bool) -> None:
        if not callable(function) and callable(times):
            raise TypeError("The function comes first: over_time(function, times).")
        super().__init__(1, [function], {})
        if isinstance(function, System) and not function.elementwise:
            raise TypeError(
                "over_time needs a margin for each time, and this system gives only one. Give it elementwise=True, or "
                "write one function that returns np.minimum (any mode fails) or np.maximum (all fail) of the arrays."
            )
        self.times, self.continuous = _check_times(times), bool(continuous)
        self._margin_count = len(self.times)  # that the function returns

    def _is_gate(self, part: Any) -> TypeGuard[System]:
        return False  # an elementwise system counts as one function, so that component i is time i

    def list_time_names(self) -> list[str]:
        spellings = ([f"t = {time:.{digits}g}" for time in self.times] for digits in (6, 12, 17))
        return next(names for names in spellings if len(set(names)) == len(names))

    def truncate(self, time_count: int) -> Self:
        """Return the limit state of only the first so many times."""
        other = copy.copy(self)
        other.times = self.times[:time_count]
        return other

    def _compute_margin(self, name: str, function: Callable[..., Any], values: Mapping[str, Any]) -> jax.Array:
        margin_array = super()._compute_margin(name, function, values)
        if margin_array.size != self._margin_count or max(margin_array.shape, default=1) != margin_array.size:
            returned = f"an array of shape {margin_array.shape}" if margin_array.ndim else "one number"
            raise ValueError(
                f"The function of over_time must return one margin for each of its {self._margin_count:,} times, but "
                f"returned {returned}. Take the least over failure modes or places, but not over time."
            )
        return margin_array if len(self.times) == self._margin_count else margin_array.ravel()[: len(self.times)]

    def format_tree(self, names: Mapping[int, str]) -> str:
        span = f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        (part,) = self.parts
        return f"over_time({part if isinstance(part, System) else names[id(part)]}, {span})"


def _check_times(times: Any) -> np.ndarray:
    given = np.asarray(times[: MAX_COMPONENTS + 1] if isinstance(times, range) else times)
    if given.dtype.kind not in "fiu":
        raise TypeError("times must be numbers, such as np.linspace(0, 50, 501). Turn dates into years or days first.")
    if given.ndim != 1 or not len(given):
        raise ValueError(f"times must be a list of times, such as np.linspace(0, 50, 501), not of shape {given.shape}.")
    if len(given) > MAX_COMPONENTS:
        raise ValueError(f"over_time takes up to {MAX_COMPONENTS:,} times, not {len(times):,}. Take longer steps.")
    given = given.astype(float)
    if not (is_valid := np.isfinite(given) & (np.diff(given, prepend=-np.inf) > 0)).all():
        index = int(np.argmin(is_valid))
        raise ValueError(f"times must be finite and increasing, but times[{index}] is {given[index]:g}.")
    given.flags.writeable = False
    return given


def get_over_time(model: Any) -> OverTime | None:
    """Return the model's limit state if `over_time` built it, and otherwise None."""
    function = getattr(model.limit_state, "function", None)
    return function if isinstance(function, OverTime) else None


def _encode_passages(margins: jax.Array) -> jax.Array:
    """From the margins of one sample, the number that `Passages.from_codes` takes; 0 for no failure.

    An undefined margin counts as a failure. The number is negative if only such margins fail.
    """
    steps, is_failed = np.arange(count := len(margins), dtype="float32"), ~(margins > 0)
    first = jnp.where(is_failed, steps, count).min()
    # The coarser grids keep both ends, where a margin that only rises or falls is least.
    fineness = np.sum([(count - 1 - steps) % stride * steps > 0 for stride in (2, 4)], axis=0, dtype="float32")
    code = 1 + first + count * jnp.where(is_failed, fineness, 2).min()
    return jnp.where(first < count, jnp.where((margins <= 0).any(), code, -code), 0)


def build_passage_model(model: Model) -> Model:
    """Return a model whose g is this one's passage code, so that one kernel draws a sample and times its failure."""
    return dataclasses.replace(model, limit_state=DerivedLimitState(model.limit_state, _compute_passage_code))


def _compute_passage_code(inner: LimitState, dtype: Any, values: Mapping[str, Any], constants: None) -> Any:
    return _encode_passages(margins.compute_marked_margins(inner, dtype, values)).astype(dtype)
