"""What all distributions share: pytree registration, the two maps, and moments by quadrature."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine import continuity, routes
from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.engine.options import check_integer
from jaxrel.inputs.distributions import queries
from jaxrel.inputs.distributions.keywords import check_keywords
from jaxrel.inputs.distributions.labels import Axes, align_labels, match_labels, reorder_array
from jaxrel.inputs.distributions.quadrature import QUADRATURE_NODES, build_fine_nodes, integrate_moments
from jaxrel.results.extensions import load_extension

_value_format: contextvars.ContextVar[Callable[[Any], str] | None] = contextvars.ContextVar("format", default=None)


class Distribution:
    """A random variable, or with array parameters an array of independent ones. Immutable.

    Every method sees it as the map x = F^-1(Phi(u)) from a standard normal u.

    To add a family, write a subclass in a new file of this folder and add one line to `jaxrel/_public.py`.
    `normal.py` is the shortest model. The subclass becomes a pytree by itself, and must define:

    - `_parameters`: the names of the numbers that it stores.
    - `__init__`, with keywords only. Check them with `Arguments`, and keep the parameters with `self._store(...)`.
      They may be arrays, or traced. `sensitivity` calls it with `mean=` and `std=`.
    - `_quantile(p)`: x for a `Probability`, in `jax.numpy`. Use whichever of `p.u`, `p.cdf`, `p.sf`, `p.log_cdf` and
      `p.log_sf` keeps both tails exact; `1 - p.cdf` does not.
    - `_probability(x)`: its inverse, as `NormalScore(u)` or `TailPair(cdf, sf)`, also for x outside the support.

    It may define:

    - `_moments()`: the mean and the standard deviation. The default integrates the quantile.
    - `_density(x)`: the default differentiates `_probability`.
    - `_with_moments(mean, std)`: if the constructor does not take these two, or needs more.
    - `_example`: the arguments that an error message suggests, if not `mean` and `std`.
    - `_extra_leaves` and `_static`: other stored fields, which are traced and fixed at compilation respectively.
    - `_has_fixed_shape`: true if the moments only shift and stretch it, which `quantile=` needs to know.
    - `_usual_cov`: the c.o.v. above which a user is asked whether a percentage was meant.
    """

    _parameters: ClassVar[tuple[str, ...]] = ()  # the native parameters
    _extra_leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _example: ClassVar[str | None] = "mean=100, std=20"  # None where positional arguments are allowed
    # A larger cov is taken for a percentage, with a warning. Loads that are mostly absent reach about 1.5.
    _usual_cov: ClassVar[float] = 1.9
    _continuity: ClassVar[str] = continuity.CONTINUOUS  # whether the comparisons in its maps can make them jump
    _has_fixed_shape: ClassVar[bool] = False  # whether mean and std only shift and stretch it
    fit: Any = None
    """How `fit_distribution` found this distribution, or None."""
    _axes: Axes = ()  # the labels of pandas arguments; no part of the pytree, so that they never cause a compilation
    _keywords: Any = None  # those of the constructor; no part of the pytree, and stale in a copy with other numbers

    def __init_subclass__(cls) -> None:
        continuity.mark_methods(cls, cls._continuity, {"_quantile", "_probability", "_density", "_moments"})
        names = cls._parameters + cls._extra_leaves

        def flatten(self: Distribution) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, name) for name in names], tuple(getattr(self, name) for name in cls._static)

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Distribution:
            self = object.__new__(cls)
            vars(self).update(zip(names + cls._static, (*leaves, *static), strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __new__(cls, *positional: Any, **keywords: Any) -> Any:
        check_keywords(cls, positional, keywords)
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A distribution cannot be changed: build a new one, and use problem.replace().")

    def _store(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _copy_with(self, **fields: Any) -> "Distribution":
        """A copy with other stored fields, which are not checked."""
        copy = object.__new__(type(self))
        copy._store(**vars(self) | fields)
        return copy

    def _store_axes(self, axes: Axes) -> None:
        if any(axes):
            self._store(_axes=axes)

    def _align_to(self, name: str, axes: Axes) -> "Distribution":
        """The same variables, with their elements in the order of these labels."""
        orders, joint = match_labels(name, self._axes, axes)
        return self if joint == self._axes else self._reorder(orders)._copy_with(_axes=joint if any(joint) else ())

    def _reorder(self, orders: dict[int, list[int]]) -> "Distribution":
        fields = {name: reorder_array(getattr(self, name), orders) for name in self._parameters}
        for name in self._extra_leaves:  # an inner distribution, or a table with two axes of its own
            leaf = getattr(self, name)
            fields[name] = leaf._reorder(orders) if isinstance(leaf, Distribution) else reorder_array(leaf, orders, 2)
        return self._copy_with(**fields, _axes=())

    @continuity.mark_continuous
    def _evaluate(self, function: Any, name: str, value: Any, **static: Any) -> Any:
        return routes.evaluate(function, self, self._check_argument(name, value), **static)

    def _check_argument(self, name: str, value: Any) -> Any:
        value, _ = align_labels(name, value, self._axes)
        value = value if is_traced(value) else np.asarray(value, float)
        try:
            np.broadcast_shapes(np.shape(value), self._shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, which does not match the variable's shape {self._shape}. "
                f"For many points, put them on the first axis, as {name}[:, None] does."
            ) from None
        return value

    def to_physical(self, u: Any) -> Any:
        """The value x with F(x) = Phi(u)."""
        return self._evaluate(queries.to_physical, "u", u)

    def to_standard(self, x: Any) -> Any:
        """The value u with Phi(u) = F(x); infinite outside the support."""
        return self._evaluate(queries.to_standard, "x", x)

    def cdf(self, x: Any) -> Any:
        """The probability of x or less."""
        return self._evaluate(queries.probability, "x", x, above=False)

    def sf(self, x: Any) -> Any:
        """The probability of more than x. Unlike 1 - cdf(x), it stays exact in the upper tail."""
        return self._evaluate(queries.probability, "x", x, above=True)

    def pdf(self, x: Any) -> Any:
        """The probability density at x; infinite at a value that has a probability of its own."""
        values = routes.evaluate(queries.density, self, x := self._check_argument("x", x))
        values = values if is_traced(values) else queries.fill_limits_at_bounds(self, x, values)
        return get_namespace(values).where(self.pmf(x) > 0, np.inf, values)[()] if self._discrete_parts else values

    def pmf(self, x: Any) -> Any:
        """The probability of exactly x. It is 0 but at the single values of a `Discrete` or a `Mixture`."""
        return self._evaluate(queries.mass, "x", x)

    def ppf(self, q: Any) -> Any:
        """The quantile: the least x with cdf(x) >= q. NaN unless q lies between 0 and 1."""
        return self._evaluate(queries.quantile, "q", q, above=False)

    def isf(self, q: Any) -> Any:
        """The value that is exceeded with probability q. NaN unless q lies between 0 and 1."""
        return self._evaluate(queries.quantile, "q", q, above=True)

    def sample(self, n: int, seed: int = 0) -> Any:
        """n random values, along the first axis.

        Samples of two distributions with one seed rise and fall together. For independent ones, give each its own.
        """
        return queries.sample(self, check_integer("n", n), seed)

    def plot(self, **options: Any) -> Any:
        """Draw the distribution and return the axes. The options are those of `jaxrel.plot.distribution`."""
        return load_extension("draw_default_plot")(self, **options)

    @property
    def mean(self) -> Any:
        """The mean, however the distribution was given; infinite if there is none."""
        return self._moment(0)

    @property
    def std(self) -> Any:
        """The standard deviation; infinite if there is none."""
        return self._moment(1)

    def _moment(self, index: int) -> Any:
        with np.errstate(all="ignore"):
            value = self._moments()[index]
        return get_namespace(value).broadcast_to(value, self._shape)[()]

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(getattr(self, name)) for name in self._parameters))

    @property
    def _inner(self) -> list["Distribution"]:
        return [each for name in self._extra_leaves if isinstance(each := getattr(self, name), Distribution)]

    @property
    def _has_steps(self) -> bool:
        return any(each._has_steps for each in self._inner)

    @property
    def _discrete_parts(self) -> list[Any]:
        return [part for each in self._inner for part in each._discrete_parts]

    def _with_moments(self, mean: Any, std: Any) -> "Distribution":
        """The member of the family with these moments, to be differentiated at its own.

        A family with more than two parameters holds the others.
        """
        return type(self)(mean=mean, std=std)  # type: ignore[call-arg]

    @classmethod
    def _quantile_at(cls, p: Any, mean: Any, std: Any, **held: Any) -> Any:
        """The quantile of the member with these moments, by which `quantile=` finds the mean."""
        return cls(mean=mean, std=std, **held).ppf(p)  # type: ignore[call-arg]

    @property
    def _log_exact_tails(self) -> tuple[float, float]:
        """The log probabilities of the lower and the upper tail in which the quantile is only extrapolated."""
        return -np.inf, -np.inf

    def _quantile(self, p: Probability) -> jax.Array:
        """The x below which lies the probability p."""
        raise NotImplementedError

    def _probability(self, x: jax.Array) -> Probability:
        """The probability below x."""
        raise NotImplementedError

    def _density(self, x: jax.Array) -> jax.Array:
        def tails(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            p = self._probability(x)
            return p.cdf, p.tail

        (_, tail), (slope, _) = jax.jvp(tails, (x,), (jnp.ones_like(x),))
        return jnp.where(tail == 0, 0, slope)

    def _tabulate_quantiles(self, nodes: np.ndarray = QUADRATURE_NODES) -> Any:
        """The quantiles at u = `nodes`, with shape (*shape, nodes)."""
        values = self.to_physical(nodes.reshape(-1, *[1] * len(self._shape)))
        return get_namespace(values).moveaxis(values, 0, -1)

    def _moments(self) -> tuple[Any, Any]:
        nodes = build_fine_nodes(math.prod(self._shape)) if self._has_steps else QUADRATURE_NODES
        return integrate_moments(self._tabulate_quantiles(nodes), nodes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe(self._parameters)})"

    def __str__(self) -> str:
        return repr(self.fit or self)

    def _repr_html_(self) -> str | None:
        return self.fit and self.fit._repr_html_()

    def _describe(self, names: tuple[str, ...]) -> str:
        return ", ".join(f"{name}={format_value(getattr(self, name))}" for name in names)


class Derived(Distribution):
    """One that is made from another `distribution`, whose moments are those that the user gave."""

    _extra_leaves = ("distribution",)
    _example = None
    distribution: Distribution

    def _check_inner(self, distribution: Any) -> None:
        if not isinstance(distribution, Distribution):
            name = type(self).__name__
            raise TypeError(
                f"{name} needs a jaxrel distribution, not {distribution!r}. Wrap a SciPy one in from_scipy; "
                f"for a Conditional, use {name} inside its function."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(super()._shape, self.distribution._shape)

    @property
    def _log_exact_tails(self) -> tuple[float, float]:
        return self.distribution._log_exact_tails

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.distribution!r}, {self._describe(self._parameters)})"


class LocationScale(Distribution):
    """A fixed standard form, whose location and scale are the first two of `_parameters`."""

    def __init__(self, **fields: Any) -> None:
        self._store(**fields)

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        (loc, scale, *_), ratio = self._parameters, std / self.std
        return self._copy_with(
            **{loc: mean + (getattr(self, loc) - self.mean) * ratio, scale: getattr(self, scale) * ratio}
        )


class Movable(LocationScale):
    """`_shift` + `_stretch` * (the variable as given). They are 0 and 1, and are there for `sensitivity` to vary."""

    _parameters = ("_shift", "_stretch")
    _example = None
    _shift: Any
    _stretch: Any

    def _store_standard_form(self, shape: tuple[int, ...], **fields: Any) -> None:
        self._store(_shift=np.zeros(shape), _stretch=np.ones(shape), **fields)

    def _from_standard_form(self, x: Any) -> Any:
        return self._shift + self._stretch * x

    def _to_standard_form(self, x: Any) -> Any:
        return (x - self._shift) / self._stretch

    def get_move(self) -> tuple[Any, ...]:
        """Return the shift and the stretch, or nothing if the variable is as it was given."""
        is_moved = not is_traced(self) and (np.any(self._shift != 0) or np.any(self._stretch != 1))
        return (np.asarray(self._shift), np.asarray(self._stretch)) if is_moved else ()

    def move(self, shift: Any, stretch: Any) -> Distribution:
        return self._copy_with(_shift=shift, _stretch=stretch)

    def _describe_move(self, text: str) -> str:
        return "{} + {} * {}".format(*map(format_value, move), text) if (move := self.get_move()) else text


class Shiftable(Distribution):
    """A family on the positive axis, moved to start at `low`."""

    _usual_cov = 3.0  # a positive variable can scatter this much, as permeability and fatigue life do
    low: Any

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        return type(self)(mean=mean, std=std, low=self.low)  # type: ignore[call-arg]

    def __repr__(self) -> str:
        is_shifted = is_traced(self.low) or np.ndim(self.low) > 0 or self.low != 0
        names = tuple(name for name in self._parameters if name != "low" or is_shifted)
        return f"{type(self).__name__}({self._describe(names)})"


@contextlib.contextmanager
def use_value_format(format_array: Callable[[Any], str]) -> Iterator[None]:
    """Within this, each `repr` gives its numbers by `format_array`, and not rounded and abridged."""
    token = _value_format.set(format_array)
    try:
        yield
    finally:
        _value_format.reset(token)


def format_value(value: Any) -> str:
    if not isinstance(value, np.ndarray | np.floating | float):
        return repr(value)
    if format_array := _value_format.get():
        return format_array(value)
    return np.array2string(
        np.asarray(value), separator=", ", threshold=6, edgeitems=2, formatter={"float": "{:.6g}".format}
    )
