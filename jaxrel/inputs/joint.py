"""The joint distribution of the variables: the map between u and named values."""

import copy
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import cast, get_namespace
from jaxrel.engine.kernels.probabilities import NormalScore, wrap_draws
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.cost import Cost
from jaxrel.inputs.cholesky import cholesky, make_invertible, rebuild_matrix
from jaxrel.inputs.conditional import CapturedConditional, Conditional
from jaxrel.inputs.copulas.copula import JoinedCopula, join
from jaxrel.inputs.correlation import from_ranks, read_matrix, to_normal_space
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.labels import Axes
from jaxrel.inputs.distributions.predictive import describe_shared_fits
from jaxrel.inputs.distributions.queries import compute_central_score
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.layout import Layout, get_shape, pick
from jaxrel.results.diagnostics import Diagnostic

Values = Mapping[str, Any]  # arrays by name

_OPERATIONS_PER_VARIABLE = 100  # to draw it and map it


@jax.tree_util.register_pytree_node_class
class JointDistribution:
    """Marginals and conditionals, joined by copulas. A pytree whose leaves are its numbers.

    `cholesky` and `copulas`, each on coordinates of its own, turn u into the normal scores, and each score goes through
    its variable's quantile. A conditional may depend on parameters, so the maps take those too.

    A field's coordinates are its terms, which its expansion turns into a score for each point. Its distribution is
    among the `marginals` or the `conditionals`, in the shape of its own parameters.
    """

    layout: Layout
    conditionals: dict[str, CapturedConditional]
    fields: dict[str, RandomFunction]  # without their distributions
    pearson: Any = None  # the correlation as given, if it was Pearson's
    cholesky: Any = None  # of the correlation of the normal scores; None for independent variables. It covers no field.
    copulas: Sequence[JoinedCopula] = ()
    # No part of the pytree, so that they never cause a compilation:
    spearman: Any = None  # the correlation as given, if it was of ranks
    axes: Mapping[str, Axes] = {}  # the labels of variables that were given as pandas data
    matrix_warnings: tuple[str, ...] = ()

    def __init__(
        self,
        variables: Values,
        parameters: Values,
        like: "JointDistribution | None" = None,
        build_points: Callable[["JointDistribution"], CheckPoints | None] = lambda joint: None,
    ) -> None:
        """Independent, until `correlate`. `like` lends the conditionals that it has captured.

        A conditional is checked at the points that `build_points` gives for the variables before it.
        """
        shapes, self.fields = {name: np.shape(value) for name, value in parameters.items()}, {}
        captured: dict[str, Any] = {}
        for name, each in variables.items():
            field, each = (each, each.distribution) if isinstance(each, RandomFunction) else (None, each)
            if isinstance(each, Conditional):
                old = like.conditionals.get(name) if like else None
                self._set_variables(captured)
                points = build_points(copy.copy(self))
                reused = old if old and old.is_reusable(each.function, shapes, points) else None
                each = reused or CapturedConditional(name, each, shapes, parameters, points)
                if field and each.field:
                    raise TypeError(f"The Conditional inside the Field {name!r} must return a plain distribution.")
                field = field or each.field
            captured[name], shapes[name] = each, get_shape(each)
            if field:
                field.check_fit(shapes[name])
                self.fields, shapes[name] = self.fields | {name: field.with_distribution(None)}, field.shape
        self._set_variables(captured)

    def _set_variables(self, captured: Values) -> None:
        self.marginals = {name: each for name, each in captured.items() if isinstance(each, Distribution)}
        self.conditionals = {name: each for name, each in captured.items() if name not in self.marginals}
        self.layout = Layout.of(captured, self.fields)
        self.axes = {name: each._axes for name, each in captured.items()}

    def correlate(
        self, correlation: Any = None, normal_correlation: Any = None, rank_correlation: Any = None, copulas: Any = None
    ) -> None:
        """From the keywords of `Problem`."""
        given = dict(correlation=correlation, normal_correlation=normal_correlation, rank_correlation=rank_correlation)
        keywords, matrix = [keyword for keyword, value in given.items() if value is not None], None
        if len(keywords) > 1:
            raise ValueError(f"Give {keywords[0]} or {keywords[1]}, not both.")
        for keyword in keywords:
            self._refuse_fields(keyword, given[keyword])
            matrix = read_matrix(given[keyword], self.layout.without_fields, self.axes, keyword)
            self.matrix_warnings = tuple(self._factorise(matrix, keyword))
        for copula in copulas if isinstance(copulas, list | tuple) else [copulas]:
            self._refuse_fields("A copula", dict.fromkeys(getattr(copula, "names", ())))
        self.copulas, matrix_warnings = join(copulas, self.layout.without_fields, matrix)
        self.matrix_warnings += tuple(matrix_warnings)
        if self.copulas and isinstance(matrix, jax.core.Tracer):  # `join` could not refuse a variable that has both
            rows = jnp.asarray(matrix)[np.concatenate([each.at for each in self.copulas])]
            self.cholesky = jnp.where(jnp.count_nonzero(rows) > len(rows), jnp.nan, self.cholesky)

    def _refuse_fields(self, keyword: str, given: Any) -> None:
        keys = given if isinstance(given, Mapping) else self.fields if not self.layout.without_fields.names else ()
        for name in (name for key in keys for name in (key if isinstance(key, tuple) else [key])):
            own = name if name in self.layout.names else re.split(r"\[| term ", str(name))[0]
            if own in self.fields:
                raise ValueError(
                    f"{keyword} cannot join {own!r}, whose correlation is that of its kernel or spectrum. To link it "
                    "with another variable, make one a Conditional of the other."
                )

    def _factorise(self, matrix: Any, keyword: str) -> list[str]:
        layout = self.layout.without_fields
        marginals = {name: each for name, each in self.marginals.items() if name not in self.fields}
        self.cholesky, rounded = cholesky(matrix, layout.labels, keyword)
        if keyword == "normal_correlation":
            return rounded
        if keyword == "correlation":
            self.pearson, description = matrix, "After Nataf's adjustment, correlation"
            normal, unreached = to_normal_space(matrix, layout, marginals)
        else:
            self.spearman, description = matrix, "In normal space, rank_correlation"
            normal, unreached = from_ranks(matrix, layout, marginals), []
        self.cholesky, matrix_warnings = cholesky(normal, layout.labels, description, adjusted=True)
        return [*unreached, *(matrix_warnings or rounded)]

    @property
    def variables(self) -> dict[str, Any]:
        known: Any = self.marginals | {name: Conditional(each.function) for name, each in self.conditionals.items()}
        for name, field in self.fields.items():
            if name in self.marginals or not self.conditionals[name].field:
                known[name] = field.with_distribution(known[name])
        return {name: known[name] for name in self.layout.names}

    @property
    def input_warnings(self) -> list[str]:
        """With those of predictive fits that serve several values."""
        warnings = [
            Diagnostic("field_approximation", f"{name!r} {text}")
            for name, field in self.fields.items()
            for text in field.warnings
        ]
        return warnings + describe_shared_fits(self.marginals, self.layout.shape_by_name)

    @property
    def normal_correlation(self) -> Any:
        return None if self.cholesky is None else rebuild_matrix(self.cholesky)

    @property
    def given_correlation(self) -> tuple[str, Any]:
        """The keyword of `Problem` that gave the correlation, and its matrix, which is None if there is none."""
        if self.pearson is not None:
            return "correlation", self.pearson
        if self.spearman is not None:
            return "rank_correlation", self.spearman
        return "normal_correlation", self.normal_correlation

    @property
    def dependence(self) -> dict[str, Any]:
        """The keywords of `Problem` that give this dependence."""
        return dict([self.given_correlation], copulas=[each.given for each in self.copulas])

    @property
    def is_independent(self) -> bool:
        """Whether u is the normal scores."""
        return self.cholesky is None and not self.copulas

    @property
    def cost(self) -> Cost:
        dimension = len(self.layout.draw_order)
        operations = dimension * _OPERATIONS_PER_VARIABLE + (0 if self.cholesky is None else self.cholesky.size // 4)
        operations += sum(len(each.at) * (_OPERATIONS_PER_VARIABLE + len(each.at) // 2) for each in self.copulas)
        parts = [each.cost for each in self.conditionals.values()] + [each.cost for each in self.fields.values()]
        return sum(parts, Cost(operations, dimension))

    @property
    def draw_order(self) -> np.ndarray:
        """The coordinates, in the order in which `transform_draws` wants their draws."""
        return self.layout.draw_order if self.is_independent else np.sort(self.layout.draw_order)

    def pack_groups(self) -> "JointDistribution":
        """With each group's distributions stacked under its first name: few leaves, however many the variables."""
        other = copy.copy(self)
        other.marginals = {
            group[0]: self._stack_group(group) for group in self.layout.groups if group[0] in self.marginals
        }
        return other

    def _stack_group(self, group: tuple[str, ...]) -> Distribution:
        if len(group) == 1 or group[1] not in self.marginals:
            return self.marginals[group[0]]
        return jax.tree.map(lambda *leaves: get_namespace(leaves).stack(leaves), *map(self.marginals.get, group))

    def groups(self, u: jax.Array, parameters: Values) -> list[jax.Array]:
        """The variables at one point, as an array for each group. `layout.split` names them."""
        own = cast(self, u.dtype)
        return own.transform_scores(own.scores(u), parameters)

    def scores(self, u: jax.Array) -> jax.Array:
        """The normal scores at one point; for a field, its terms."""
        return self._with_copulas(self._apply_cholesky(u), [each.to_scores(pick(u, each.at)) for each in self.copulas])

    def transform_scores(self, scores: jax.Array, parameters: Values) -> list[jax.Array]:
        own, parameters = cast((self, dict(parameters)), scores.dtype)
        return own._quantiles(NormalScore, own.layout.in_draw_order(scores), parameters, scores.dtype)

    def transform_draws(self, draws: Any, parameters: Values, dtype: Any) -> list[jax.Array]:
        """`groups` from the generator's draws, which spares many distributions the normal quantile."""
        if self.is_independent:
            return self._quantiles(functools.partial(wrap_draws, dtype=dtype), draws, parameters, dtype)
        own = cast(self, dtype)
        joined = [
            each.draws_to_scores(jax.tree.map(functools.partial(pick, at=each.at), draws), dtype)
            for each in own.copulas
        ]
        scores = own._with_copulas(own._apply_cholesky(wrap_draws(draws, dtype).u), joined)
        return own.transform_scores(scores, parameters)

    def _apply_cholesky(self, u: jax.Array) -> jax.Array:
        if self.cholesky is None:
            return u
        return self._apply_except_to_fields(functools.partial(jnp.matmul, self.cholesky, precision="highest"), u)

    def _apply_except_to_fields(self, function: Any, vector: jax.Array) -> jax.Array:
        size = len(self.cholesky)
        return jnp.concatenate([function(vector[:size]), vector[size:]]) if self.fields else function(vector)

    def _with_copulas(self, vector: jax.Array, pieces: list[jax.Array]) -> jax.Array:
        """The vector, with each copula's coordinates replaced by its piece."""
        if not pieces:
            return vector
        indices, replaced = np.arange(len(vector)), np.concatenate([each.at for each in self.copulas])
        indices[replaced] = len(vector) + np.arange(len(replaced))
        return pick(jnp.concatenate([vector, *pieces]), indices)

    def _quantiles(self, probability: Any, source: Any, parameters: Values, dtype: Any) -> list[jax.Array]:
        groups: list[jax.Array] = []
        start = 0
        for group, shape in zip(self.layout.groups, self.layout.group_shapes, strict=True):
            if conditional := self.conditionals.get(group[0]):
                distribution = conditional(dtype, {**parameters, **self.layout.split(groups)})
            else:
                distribution = self._stack_group(group)
            span, start = slice(start, start + math.prod(shape)), start + math.prod(shape)
            own = jax.tree.map(lambda each, span=span, shape=shape: each[span].reshape(shape), source)
            field, p = self.fields.get(group[0]), probability(own)
            groups.append(distribution._quantile(NormalScore(field.scores(p.u)) if field else p))
        return groups

    def to_standard(self, values: Values, dtype: Any) -> jax.Array:
        """u, from the parameters and the variables by name."""
        known = self.marginals | {name: function(dtype, values) for name, function in self.conditionals.items()}
        scores = {name: compute_central_score(known[name], values[name]) for name in self.layout.coordinates}
        scores |= {name: field.solve_terms(name, scores[name]) for name, field in cast(self.fields, dtype).items()}
        return self.from_scores(jnp.concatenate([each.ravel() for each in scores.values()]))

    def from_scores(self, scores: jax.Array) -> jax.Array:
        """The inverse of `scores`."""
        own, u = cast(self, scores.dtype), scores
        if own.cholesky is not None:
            solve = functools.partial(jax.scipy.linalg.solve_triangular, make_invertible(own.cholesky), lower=True)
            u = own._apply_except_to_fields(solve, scores)
        return own._with_copulas(u, [each.to_standard(pick(scores, each.at)) for each in own.copulas])

    def find_dependent_coordinates(self, names: set[str]) -> np.ndarray:
        """Which coordinates of u can change the named variables."""
        used = names | {name for function in self.conditionals.values() for name in function.names}
        direct = np.concatenate([np.full(at.size, name in used) for name, at in self.layout.coordinates.items()])
        for at in (list(reversed(each.at)) for each in self.copulas):  # each depends on those named before it
            direct[at] = np.logical_or.accumulate(direct[at])
        if self.cholesky is not None:
            size = len(self.cholesky)
            direct[:size] = (np.asarray(self.cholesky)[direct[:size]] != 0).any(axis=0)
        return direct

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        # Lists, because a dictionary would come back sorted.
        functions = tuple(self.conditionals.values())
        numbers = list(self.marginals.values()), [each.numbers for each in functions], self.pearson, self.cholesky
        static = self.layout, tuple(self.marginals), functions
        return (*numbers, list(self.copulas), list(self.fields.values())), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], numbers: tuple[Any, ...]) -> "JointDistribution":
        self = object.__new__(cls)
        self.layout, names, functions = static
        marginals, own, self.pearson, self.cholesky, self.copulas, fields = numbers
        self.fields = dict(zip(dict(self.layout.terms), fields, strict=True))
        self.marginals = dict(zip(names, marginals, strict=True))
        functions = map(CapturedConditional.with_numbers, functions, own)
        self.conditionals = dict(zip(self.layout.conditionals, functions, strict=True))
        return self
