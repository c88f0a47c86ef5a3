"""A limit state and its uncertain inputs, as one function on standard normal space."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine import routes
from jaxrel.engine.hardware import placement
from jaxrel.engine.hardware.precision import as_float, cast, is_traced
from jaxrel.external.black_box import BlackBox
from jaxrel.inputs.alignment import align_replacements, order_values
from jaxrel.inputs.cholesky import is_singular
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.copulas.copula import Copula
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.labels import Axes, align_labels, check_label_order, get_axes, is_shuffled
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.joint import JointDistribution
from jaxrel.model import samples
from jaxrel.model.annotations import Annotations
from jaxrel.model.box_solver import BoxSolver, match_solver
from jaxrel.model.checks import call_at_medians, check_names, check_unused_names
from jaxrel.model.external_limit_state import ExternalLimitState, SolverLimitState
from jaxrel.model.function_limit_state import FunctionLimitState
from jaxrel.model.model import Model, build_check_points, vmap_axes
from jaxrel.model.observations import Observation, capture
from jaxrel.model.solver import LimitStateSolver
from jaxrel.model.summary import build_summary
from jaxrel.results.display import Summary, Tabular
from jaxrel.results.extensions import load_extension

if TYPE_CHECKING:
    import pandas

Variable = Distribution | Conditional | RandomFunction

# The first class that accepts the user's function handles it. Any other function is a `FunctionLimitState`.
LIMIT_STATE_KINDS: list[Any] = [ExternalLimitState]

_UNCHANGED: Any = object()
_MAX_SCORE = 40  # standard deviations, past which a probability is 0 in float64


@jax.tree_util.register_pytree_node_class
class Problem(Tabular):
    """Failure is `limit_state(...) <= 0`.

    Args:
        limit_state: Any Python function of one sample. It gets the variables and parameters that it names, or all
            of them with `**kwargs`. A `BlackBox` adds a journal or parallel calls, and a `Command` runs a program.
        variables: Distributions by name. Their order is the order of the coordinates of u, except that the
            terms of a `Field` or a `Process` come last.
        correlation: Pearson's correlation, as `{("R", "S"): 0.3}` or a matrix; adjusted after Nataf.
            A vector's name as a key, as in `{"q": 0.5}`, takes a number or a matrix for that vector alone.
        normal_correlation: The same forms, used unadjusted as the correlation of the normal scores.
        rank_correlation: The same forms, as Spearman's correlation.
        copulas: A list of `Copula`, for variables that have no correlation.
        parameters: Fixed numbers or arrays by name. Changing one does not recompile.
        solver: A `BlackBox` or a `Command` that returns a dictionary of numbers or arrays. g, components, `over_time`
            and observations take those outputs by name. Unless it holds a run already, it is run once, at the medians.
        compile: By default g is compiled if its trace agrees with plain calls, and is otherwise called as it is.
            True refuses such a g with a `TypeError`, and False never traces g.
        units: Texts by name, such as `{"R": "kN"}`, for tables, figures and the report. They convert nothing. The key
            "time" is for the times of `over_time`.
        sources: Texts by name that say where each input comes from, such as a test series or a clause of a code.

    A problem is an immutable pytree whose leaves are its numbers.
    """

    model: Model  # what the methods use; internal
    _axes: Mapping[str, Axes] = MappingProxyType({})  # the labels of what was given as pandas data

    def __init__(
        self,
        limit_state: Callable[..., Any] | BlackBox,
        variables: Mapping[str, Variable],
        *,
        correlation: Any = None,
        normal_correlation: Any = None,
        rank_correlation: Any = None,
        copulas: Sequence[Copula] | None = None,
        parameters: Mapping[str, Any] | None = None,
        solver: BlackBox | None = None,
        compile: bool | None = None,
        units: Mapping[str, str] | None = None,
        sources: Mapping[str, str] | None = None,
    ) -> None:
        dependence = dict(
            correlation=correlation, normal_correlation=normal_correlation, rank_correlation=rank_correlation
        )
        dependence["copulas"] = copulas
        self._build_model(limit_state, variables, dependence, parameters, solver, compile, previous=None)
        self._set_annotations(Annotations(), units, sources)

    def _set_annotations(self, inherited: Annotations, units: Any, sources: Any) -> None:
        arguments = (name for function in self.model.functions for name in function.names)
        names = dict.fromkeys([*self.variables, *self.model.parameters, *arguments, *self.model.output_shapes, "time"])
        if (annotations := inherited.merge(units, sources, names)) != self.model.annotations:
            self.model = dataclasses.replace(self.model, annotations=annotations)

    @placement.host_by_default()
    def _build_model(
        self,
        limit_state: Any,
        variables: Any,
        dependence: dict[str, Any],
        parameters: Any,
        solver: Any,
        compile: Any,
        previous: Model | None,
        observations: Sequence[Any] = (),
    ) -> None:
        """The captured functions of `previous` are reused where they are the same, and valid at the new points."""
        if not isinstance(compile, bool | np.bool_ | None):
            raise TypeError(f"compile must be True, False or None, not {compile!r}.")
        compile = None if compile is None else bool(compile)
        check_names(variables, {} if parameters is None else parameters)
        numbers = {name: check_number(f"Parameter {name!r}", value) for name, value in (parameters or {}).items()}
        build_points = functools.partial(build_check_points, parameters=numbers)
        joint = JointDistribution(variables, numbers, previous.joint if previous else None, build_points)
        own_axes = {name: self._axes.get(name) or get_axes(value) for name, value in (parameters or {}).items()}
        self._axes = {**joint.axes, **own_axes}
        check_label_order(self._axes)
        shapes = joint.layout.shape_by_name | {name: np.shape(value) for name, value in numbers.items()}
        joint.correlate(**dependence)
        points = build_points(joint)
        if solver is not None:
            if isinstance(limit_state, BlackBox):
                raise TypeError("With solver=, the limit state is a function of the solver's outputs, not a BlackBox.")
            solver = match_solver(solver, previous.solver if previous else None, shapes, numbers, points)
            shapes, points = shapes | solver.output_shapes, build_points(joint, outputs=solver.example)
        captured: Any = previous and (previous.limit_state.outer if previous.solver else previous.limit_state)  # type: ignore[attr-defined]
        if not (captured and captured.compile is compile and captured.is_reusable(limit_state, shapes, points)):
            kind = next((kind for kind in LIMIT_STATE_KINDS if kind.accepts(limit_state)), None)
            arguments = limit_state, shapes, numbers
            captured = kind(*arguments) if kind else FunctionLimitState(*arguments, points, compile)
        if compile and not captured.is_traceable:
            raise TypeError(f"{limit_state!r} is never compiled. Leave out compile=True.")
        if solver is not None:
            is_same = previous and previous.solver is solver and previous.limit_state.outer is captured  # type: ignore[attr-defined]
            captured = previous.limit_state if previous and is_same else SolverLimitState(captured, solver)
        observed = tuple(each.with_solver(solver) for each in capture(observations, shapes, numbers, points))
        self.model = Model(joint, captured, numbers, observed)
        check_unused_names(self.model.functions, variables, numbers)
        if isinstance(box_solver := getattr(captured, "margin_solver", solver), BoxSolver):
            box_solver.unused = [x for x in box_solver.unused if all(x not in f.names for f in self.model.functions)]
        call_at_medians(self.model)

    @property
    def limit_state(self) -> Any:
        """The function that was given."""
        return self.model.limit_state.function

    @property
    def solver(self) -> Any:
        """The `BlackBox` or `Command` whose outputs g takes, or None."""
        return self.model.solver and self.model.solver.box

    @property
    def is_compiled(self) -> bool:
        """Whether g runs as a traced program, with exact gradients. If not, it is called once for each sample."""
        return self.model.limit_state.is_traceable

    @property
    def variables(self) -> Mapping[str, Any]:
        """The distributions by name."""
        return MappingProxyType(self.model.joint.variables)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The fixed numbers by name."""
        return MappingProxyType({name: value[()] for name, value in self.model.parameters.items()})

    @property
    def units(self) -> Mapping[str, str]:
        """The units that were given, by name."""
        return MappingProxyType(dict(self.model.annotations.units))

    @property
    def sources(self) -> Mapping[str, str]:
        """The sources that were given, by name."""
        return MappingProxyType(dict(self.model.annotations.sources))

    @property
    def axes(self) -> Mapping[str, Axes]:
        """The labels of the variables and parameters that were given as pandas data; internal."""
        return self._axes

    @property
    def dimension(self) -> int:
        """The length of u."""
        return self.model.dimension

    @property
    def normal_correlation(self) -> Any:
        """The correlation matrix in normal space, after any adjustment; None for independent variables."""
        return self.model.joint.normal_correlation

    @property
    def copulas(self) -> tuple[Copula, ...]:
        """The copulas that were given."""
        return tuple(each.given for each in self.model.joint.copulas)

    @property
    def observations(self) -> tuple[Observation, ...]:
        """All that `given` has added."""
        return tuple(each.given for each in self.model.observations)

    @property
    def prior(self) -> "Problem":
        """The problem without its observations, and without the parameters that only they take."""
        if not self.model.observations:
            return self
        copy, model = object.__new__(Problem), dataclasses.replace(self.model, observations=())
        used = {
            name: value for name, value in model.parameters.items() if any(name in f.names for f in model.functions)
        }
        copy.model, copy._axes = dataclasses.replace(model, parameters=used), self._axes
        return copy

    def given(
        self,
        *observations: Observation,
        parameters: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        sources: Mapping[str, str] | None = None,
    ) -> "Problem":
        """The same problem, conditioned on each `Measured` and `Survived`, and on any that it has already.

            pf = E[L 1(g <= 0)] / E[L],  with L the product of their likelihoods, and E the mean under the prior

        `parameters` adds new ones for the observations to take, such as the size of a proof load. `units` and
        `sources` describe them.
        """
        check_names(self.variables, {} if parameters is None else parameters)
        for name in set(parameters or ()) & set(self.parameters):
            raise ValueError(f"The problem has the parameter {name!r} already. Change it with replace.")
        copy = object.__new__(Problem)
        copy._axes, numbers = self._axes, {**self.model.parameters, **(parameters or {})}
        observed = [*self.model.observations, *observations]
        dependence, compile = self.model.joint.dependence, self.model.limit_state.compile
        copy._build_model(
            self.limit_state, self.variables, dependence, numbers, self.model.solver, compile, self.model, observed
        )
        copy._set_annotations(self.model.annotations, units, sources)
        copy._keep_matrix_warnings(self)
        return copy

    def g(self, u: Any) -> Any:
        """The limit state at u, of shape (dimension,) or (..., dimension). Works under jit, vmap and grad."""
        u = self._check_point(u)
        if is_traced(self, u):
            return self._call_in_trace(_evaluate_batch, u)
        with jax.core.eval_context():
            values = self.model.build_evaluator().evaluate(u.reshape(-1, self.dimension)).reshape(u.shape[:-1])[()]
        if self.model.code.fault:
            warnings.warn(self.model.code.fault, stacklevel=2)
        return values

    def to_physical(self, u: Any) -> dict[str, Any]:
        """The variables by name at u, of shape (dimension,) or (..., dimension)."""
        u = self._check_point(u)
        if is_traced(self.model.variables, u):
            return dict(zip(self.model.layout.names, self._call_in_trace(_to_physical, u), strict=True))
        with jax.core.eval_context():
            return self.model.to_physical(u)

    def to_standard(self, x: Mapping[str, Any]) -> Any:
        """The point u of variables given by name, which may share leading batch axes."""
        u = routes.evaluate(
            _to_standard,
            dataclasses.replace(self.model, limit_state=None),  # type: ignore[arg-type]
            order_values(x, self.model.layout, self._axes),
        )
        if (is_traced(u) or np.any(np.isfinite(u) & (abs(u) > _MAX_SCORE))) and is_singular(self.model.joint.cholesky):
            raise ValueError(
                "The correlation matrix is singular, so some variables are fixed by the others. to_standard then takes "
                "only values that can occur together, and has no derivative, which sensitivity and cornell need for a "
                "BlackBox. Use fewer variables, or weaken the correlation."
            )
        for name in () if is_traced(u) else self.model.joint.fields:
            if np.isnan(u[..., self.model.layout.coordinates[name]]).any():
                raise ValueError(
                    f"No u gives these values of {name!r}: they are outside its distribution's range, or rougher than "
                    "its terms can be. to_standard takes only values that can occur."
                )
        return u

    def sample(self, n: int, seed: int = 0) -> "pandas.DataFrame":
        """n draws, with a column for each variable, or element of a vector, and one for `g`. It takes n calls of g.

        They are the first n samples of `monte_carlo` with this seed. After `given` they are of the posterior.
        """
        if self.model.observations:
            return load_extension("draw_posterior_table")(self, n, seed)
        return samples.draw_table(self.model, n, seed)

    def replace(
        self,
        limit_state: Callable[..., Any] | BlackBox | None = None,
        variables: Mapping[str, Variable] | None = None,
        *,
        correlation: Any = _UNCHANGED,
        normal_correlation: Any = _UNCHANGED,
        rank_correlation: Any = _UNCHANGED,
        copulas: Any = _UNCHANGED,
        parameters: Mapping[str, Any] | None = None,
        solver: Any = _UNCHANGED,
        compile: Any = _UNCHANGED,
        units: Mapping[str, str] | None = None,
        sources: Mapping[str, str] | None = None,
    ) -> "Problem":
        """A copy with some parts changed. Each dictionary by name needs to list only the entries that change."""
        variables, _ = align_replacements("variable", variables, self.variables, self._axes)
        parameters, axes = align_replacements("parameter", parameters, self.parameters, self._axes)
        keyword, matrix = self.model.joint.given_correlation
        given = dict(correlation=correlation, normal_correlation=normal_correlation, rank_correlation=rank_correlation)
        dependence = {key: value for key, value in given.items() if value is not _UNCHANGED}
        is_kept = keyword not in dependence and all(value is None for value in dependence.values())
        dependence |= {keyword: matrix} if is_kept else {}
        dependence["copulas"] = self.copulas if copulas is _UNCHANGED else copulas
        copy = object.__new__(Problem)
        copy._axes = {**self._axes, **axes}  # the stored parameters are plain arrays
        copy._build_model(
            self.limit_state if limit_state is None else limit_state,
            {**self.variables, **variables},
            dependence,
            {**self.model.parameters, **parameters},
            self.model.solver if solver is _UNCHANGED else solver,
            self.model.limit_state.compile if compile is _UNCHANGED else compile,
            previous=self.model if limit_state is None else None,
            observations=self.model.observations,
        )
        copy._set_annotations(self.model.annotations, units, sources)
        if is_kept and keyword == "normal_correlation" and matrix is not None:  # it is stored as it was repaired
            copy._keep_matrix_warnings(self)
        return copy

    def split_solver(self) -> "Problem":
        """The same problem with a solver: its own, or else all of g as one with a single output. Internal."""
        if self.model.solver:
            return self
        shapes = self.model.layout.shape_by_name | {name: np.shape(each) for name, each in self.parameters.items()}
        limit_state = self.model.limit_state
        solver = getattr(limit_state, "margin_solver", None) or LimitStateSolver(limit_state, shapes, self.parameters)
        return self.replace(_get_margin, solver=solver, compile=None)

    def _keep_matrix_warnings(self, original: "Problem") -> None:
        joint = self.model.joint
        joint.matrix_warnings = tuple(dict.fromkeys(joint.matrix_warnings + original.model.joint.matrix_warnings))

    def _call_in_trace(self, function: Callable[..., Any], u: Any) -> Any:
        """In the caller's precision: a backward pass runs after any scope opened here has closed."""
        kernel = self.model.code.kernels.setdefault(function, jax.jit(functools.partial(function)))
        return kernel(*cast((self.model, u), float))

    def _check_point(self, u: Any) -> Any:
        if (axes := get_axes(u)) and is_shuffled(axes[-1], labels := tuple(self.model.layout.labels)):
            u, _ = align_labels("u", u, (labels,))
        u = as_float(u)
        if u.shape[-1:] != (self.dimension,):
            raise ValueError(f"u must have {self.dimension} coordinates on its last axis, but has shape {u.shape}.")
        return u

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self  # it is immutable

    def __reduce__(self) -> tuple[Any, ...]:
        """For process pools: a traced program cannot be sent, so the receiver builds the problem again."""
        if self.model.observations:
            own = {name: value for name, value in self.model.parameters.items() if name not in self.prior.parameters}
            build = functools.partial(Problem.given, parameters=own)
            return build, (self.prior, *self.observations), self.model.annotations
        keywords: Any = {**self.model.joint.dependence, "parameters": self.model.parameters}
        keywords |= {"solver": self.solver, "compile": self.model.limit_state.compile}
        return functools.partial(Problem, **keywords), (self.limit_state, dict(self.variables)), self.model.annotations

    def __setstate__(self, annotations: Annotations) -> None:
        self._set_annotations(annotations, None, None)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Annotations | None]:
        annotations: Any = getattr(self.model, "annotations", ())  # JAX may put a placeholder in place of the model
        return (self.model,), annotations if any(annotations) else None

    @classmethod
    def tree_unflatten(cls, annotations: Annotations | None, numbers: tuple[Any, ...]) -> "Problem":
        self = object.__new__(cls)
        (self.model,) = numbers
        if annotations and isinstance(self.model, Model):
            self.model = dataclasses.replace(self.model, annotations=annotations)
        return self

    def summary(self) -> Summary:
        return build_summary(self.model)


def check_problem(problem: Any, *, may_be_observed: bool = False) -> None:
    """A method that takes observations into account says so. All others refuse them, so that none ignores them."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem(limit_state, variables), not {problem!r}.")
    if not may_be_observed:
        check_no_observations(problem, "This method")


def check_no_observations(problem: Problem, who: str) -> None:
    if problem.model.observations:
        raise ValueError(
            f"{who} cannot take this problem's observations into account. Use analyze or monte_carlo (method="
            '"analyze" where there is a choice), or pass `problem.prior` for the answer without the observations.'
        )


def _get_margin(_margin: Any) -> Any:
    return _margin


def _evaluate_batch(model: Model, u: jax.Array) -> jax.Array:
    return vmap_axes(model.g, u.ndim - 1)(u)


def _to_physical(model: Model, u: jax.Array) -> list[jax.Array]:
    return vmap_axes(model.compute_inputs, u.ndim - 1)(u)


def _to_standard(model: Model, x: list[jax.Array]) -> jax.Array:
    pairs = list(zip(x, model.layout.shapes, strict=True))
    batch = jnp.broadcast_shapes(*(value.shape[: value.ndim - len(shape)] for value, shape in pairs))

    def transform_point(*point: jax.Array) -> jax.Array:
        values = model.parameters | dict(zip(model.layout.names, point, strict=True))
        return model.joint.to_standard(values, point[0].dtype)

    return vmap_axes(transform_point, len(batch))(*(jnp.broadcast_to(value, batch + shape) for value, shape in pairs))
