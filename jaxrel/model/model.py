"""A problem as the methods see it: g on standard normal space."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.code_cache import CodeCache, get_code_cache, get_structure
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.hardware import placement
from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.stages import Pipelines
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.cost import Cost
from jaxrel.engine.tracing.isolation import cache_scope
from jaxrel.inputs.cholesky import is_singular
from jaxrel.inputs.distributions.stepped import get_atoms
from jaxrel.inputs.fitting.record import find_extrapolation_warnings
from jaxrel.inputs.joint import JointDistribution
from jaxrel.inputs.layout import Layout
from jaxrel.model.annotations import Annotations
from jaxrel.model.limit_state import LimitState
from jaxrel.model.observations import CapturedObservation
from jaxrel.results.diagnostics import Diagnostic


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A limit state, the joint distribution of its variables, and its parameters. It is `problem.model`.

    A method evaluates g through `build_evaluator()` and appends `list_warnings()` to its own warnings. `limit_state`
    says whether g is traceable, and holds the budget. The functions of one point are for kernels, which take a model as
    a pytree. They ignore `observations`, which `model/likelihood.py` evaluates.
    """

    joint: JointDistribution
    limit_state: LimitState
    parameters: dict[str, Any]
    observations: tuple[CapturedObservation, ...] = ()
    annotations: Annotations = Annotations()  # noqa: RUF009  # no part of the pytree, so they cause no compilation

    @property
    def layout(self) -> Layout:
        return self.joint.layout

    @property
    def dimension(self) -> int:
        return len(self.layout.draw_order)

    @property
    def draw_order(self) -> np.ndarray:
        return self.joint.draw_order

    @functools.cached_property
    def cost(self) -> Cost:
        return sum((each.cost for each in self.functions[:1] if each), self.joint.cost)

    @property
    def code(self) -> CodeCache:
        return get_code_cache(self._structure, self)

    @functools.cached_property
    def _structure(self) -> Any:
        return get_structure(self._packed)

    @functools.cached_property
    def _packed(self) -> "Model":
        joint = self.joint.pack_groups()  # without the observations, so that the prior and the posterior share code
        is_same = len(joint.marginals) == len(self.joint.marginals) and not self.observations
        return self if is_same else dataclasses.replace(self, joint=joint, observations=())

    @functools.cached_property
    def variables(self) -> "Model":
        """The map from u alone, whose code every limit state on such variables shares."""
        return Model(self._packed.joint, None, self.parameters if self.layout.conditionals else {})  # type: ignore[arg-type]

    @property
    def functions(self) -> list[Any]:
        """The captured functions: the limit state, the conditionals, then the observations."""
        return [self.limit_state, *self.joint.conditionals.values(), *self.observations]

    @property
    def solver(self) -> Any:
        """The `Solver` whose outputs g and the observations take, or None."""
        return self.limit_state.solver

    @property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the solver's outputs that g or an observation takes."""
        if not self.solver:
            return {}
        taken = {name for each in (self.limit_state.outer, *self.observations) for name in each.names}  # type: ignore[attr-defined]
        return {name: shape for name, shape in self.solver.output_shapes.items() if name in taken}

    def build_evaluator(self) -> Evaluator:
        return self.limit_state.build_evaluator(self._packed)

    def list_warnings(self) -> tuple[str, ...]:
        """Return the warnings for every result of this model."""
        warnings = [warning for function in self.functions for warning in function.list_warnings()]
        return *warnings, *filter(None, [self.code.fault]), *self.joint.matrix_warnings, *self.joint.input_warnings

    def list_notes(self) -> tuple[str, ...]:
        """Return the notes for every result of this model, which do not affect its validity."""
        return tuple(note for function in self.functions for note in function.list_notes())

    def list_warnings_at(self, x: Mapping[str, Any]) -> tuple[str, ...]:
        """Return the warnings for a design point at x."""
        extrapolation_warnings = find_extrapolation_warnings(self.joint.marginals, x)
        if not self.limit_state.is_traceable and is_singular(self.joint.cholesky):
            text = (
                "The correlation matrix is singular, which magnifies the error of a BlackBox's finite differences in "
                "`importance`. Do not rely on it; beta and the design point are not affected."
            )
            return *extrapolation_warnings, Diagnostic("singular_correlation_importance", text)
        return *extrapolation_warnings, *self.limit_state.list_warnings_at({**self.parameters, **x})

    @placement.host_by_default()
    def to_physical(self, u: np.ndarray) -> dict[str, Any]:
        """The variables by name, at plain points of shape (..., dimension)."""
        groups = Pipelines(self._packed).groups(np.reshape(u, (-1, self.dimension)))
        named = self.layout.split([each.reshape(u.shape[:-1] + each.shape[1:]) for each in groups])
        return {name: value[()] for name, value in named.items()}

    @functools.cached_property
    def medians(self) -> dict[str, Any]:
        """The variables at the origin of u."""
        return self.to_physical(np.zeros(self.dimension))

    # Functions of one point.

    def groups(self, u: jax.Array) -> list[jax.Array]:
        return self.joint.groups(u, self.parameters)

    def transform_draws(self, draws: Any, dtype: Any) -> list[jax.Array]:
        return self.joint.transform_draws(draws, self.parameters, dtype)

    def evaluate_groups(self, groups: Sequence[jax.Array]) -> jax.Array:
        return self._evaluate_named_values(self.parameters | self.layout.split(groups), groups[0].dtype)

    def g(self, u: jax.Array) -> jax.Array:
        return self.evaluate_groups(self.groups(u))

    def evaluate_draws(self, draws: jax.Array, dtype: Any) -> jax.Array:
        return self.evaluate_groups(self.transform_draws(draws, dtype))

    def evaluate_flat_values(self, x: jax.Array) -> jax.Array:
        """Return g for the concatenated physical values of the variables."""
        spans = {name: (at.flat[0], at.size, at.shape) for name, at in self.layout.value_indices.items()}
        values = {name: x[first : first + size].reshape(shape) for name, (first, size, shape) in spans.items()}
        return self._evaluate_named_values(self.parameters | values, x.dtype)

    def compute_inputs(self, u: jax.Array) -> list[jax.Array]:
        """Return the values of the variables, in their order."""
        return list(self.layout.split(self.groups(u)).values())

    def _evaluate_named_values(self, values: Mapping[str, jax.Array], dtype: Any) -> jax.Array:
        g = self.limit_state(dtype, values)
        for name in self.layout.conditionals:  # a comparison inside g would hide an invalid input
            g = jnp.where(jnp.isnan(values[name]).any(), jnp.nan, g)
        return g

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        own = self.limit_state and self.limit_state.numbers
        numbers = self.joint, list(self.parameters.values()), own, [each.numbers for each in self.observations]
        return numbers, (self.limit_state, tuple(self.parameters), self.observations)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], numbers: tuple[Any, ...]) -> "Model":
        (limit_state, names, observations), (joint, parameters, own, observed) = static, numbers
        return cls(
            joint,
            limit_state and limit_state.with_numbers(own),
            dict(zip(names, parameters, strict=True)),
            tuple(map(CapturedObservation.with_numbers, observations, observed)),
        )


def build_check_points(
    joint: JointDistribution, parameters: dict[str, Any], outputs: Mapping[str, np.ndarray] | None = None
) -> CheckPoints | None:
    """Return the points at which functions of these inputs are checked; None under the user's own `jit` or `grad`.

    `outputs` are those of one run of a solver. They are scattered widely, since true values would cost a run each.
    """
    if is_traced(joint, parameters):
        return None
    model = Model(joint, None, parameters)  # type: ignore[arg-type]

    def to_physical(u: np.ndarray) -> dict[str, Any]:
        with jax.core.eval_context(), cache_scope(0):  # so that all captures share any compiled code
            values = model.to_physical(u) if joint.layout.names else {}
        generator = np.random.default_rng(2)
        for name, each in (outputs or {}).items():
            scores = u[:, generator.integers(u.shape[1], size=each.shape)] * generator.uniform(-1, 1, each.shape)
            values[name] = np.where(np.isfinite(each) & (each != 0), each, 1) * (1 + scores)
        return values

    discrete = {name: values for name, each in joint.marginals.items() if (values := get_atoms(each))}
    return CheckPoints(to_physical, model.dimension if joint.layout.names else 1, parameters, discrete)


def vmap_axes(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    return function if axes == 0 else jax.vmap(vmap_axes(function, axes - 1))
