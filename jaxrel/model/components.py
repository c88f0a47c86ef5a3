"""A problem's components as one vector of margins, for the methods that treat thousands of them at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.model import margins
from jaxrel.model.model import Model
from jaxrel.model.one_element import compute_element
from jaxrel.model.systems import MAX_COMPONENTS, MAX_UNBATCHED_COMPONENTS, System

_MAX_SINGLE_ELEMENTS = 64  # of arrays, to be analysed one at a time: each takes a whole run of FORM


class Components:
    """Those of a system, or the operands of the min or max in which a plain g ends. Calls go to the evaluator's count.

    Attributes:
        system: None for a plain g, whose margins a method must compare with g before it relies on them.
        shapes: What each of the system's functions returns.
        count: The number of margins.
    """

    def __init__(self, evaluator: Evaluator, system: System | None, shapes: list[tuple[int, ...]]) -> None:
        self.evaluator, self.system, self.shapes = evaluator, system, shapes
        self.count = int(sum(map(np.prod, shapes)))

    @classmethod
    def from_evaluator(cls, evaluator: Evaluator, few: int = MAX_UNBATCHED_COMPONENTS) -> "Components | None":
        """Return None for a plain g that is not the minimum or maximum of more than `few` values."""
        limit_state: Any = evaluator.model.limit_state  # type: ignore[attr-defined]
        if not hasattr(limit_state, "program"):
            return None
        if isinstance(system := limit_state.function, System):
            shapes = margins.get_marked_shapes(limit_state.program.original)
            return cls(evaluator, system, shapes or [()] * len(system.components))
        if not limit_state.is_traceable:
            return None
        count = margins.count_candidates(evaluator.pipelines.chain("values")[1].program)
        return cls(evaluator, None, [(count,)]) if few < count <= MAX_COMPONENTS else None

    @property
    def is_large(self) -> bool:
        return self.count > MAX_UNBATCHED_COMPONENTS

    @property
    def is_analysed_singly(self) -> bool:
        """Whether each of a system's components can be given a run of FORM."""
        return self.system is not None and self.count <= max(_MAX_SINGLE_ELEMENTS, len(self.shapes))

    @functools.cached_property
    def is_in_series(self) -> bool:
        return self.system is None or self.system.is_series(self.shapes)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return a row of margins for each row of `points`."""
        return self.evaluator.map_rows(_MARGIN_FUNCTIONS[self.system is None], points).reshape(len(points), self.count)

    def is_minimum(self, values: np.ndarray, points: np.ndarray) -> bool:
        """Return whether g is the minimum of the margins `values` at each of `points`."""
        g = self.evaluator.evaluate(points)
        size = np.median(abs(np.nan_to_num(g)))
        return np.allclose(values.min(axis=1), g, rtol=1e-6, atol=1e-6 * size, equal_nan=True)

    def evaluate_with_gradients(self, points: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the margin and the gradient of component `chosen[i]` at `points[i]`."""
        rows = self.evaluator.map_rows(_GRADIENT_FUNCTIONS[self.system is None], np.column_stack([chosen, points]))
        return rows[:, 0], rows[:, 1:]


def _compute_margins(read: Callable[..., jax.Array], model: Model, u: jax.Array) -> jax.Array:
    return read(model.g, u)


def _compute_gradient(read: Callable[..., jax.Array], model: Model, row: jax.Array) -> jax.Array:
    def compute_margin(u: jax.Array) -> jax.Array:
        return compute_element(lambda: read(model.g, u), row[0].astype("int32"))

    value, gradient = build_value_and_gradient(compute_margin)(row[1:])
    return jnp.concatenate([value[None], gradient])


# Built once, since compiled code is cached by the function's identity.
_READERS = margins.compute_marked_margins, margins.compute_candidate_margins
_MARGIN_FUNCTIONS, _GRADIENT_FUNCTIONS = (
    [functools.partial(each, read) for read in _READERS] for each in (_compute_margins, _compute_gradient)
)
