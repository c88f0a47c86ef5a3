"""Limit states combined into a system that remembers its components."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.continuity import mark_continuous
from jaxrel.engine.options import check_integer
from jaxrel.engine.tracing.composite import Composite
from jaxrel.engine.tracing.failures import mark_margin
from jaxrel.engine.tracing.named_function import call_by_name
from jaxrel.engine.tracing.names import normalize_keys
from jaxrel.external.black_box import BlackBox
from jaxrel.external.calls import convert_g_values
from jaxrel.model.checks import convert_to_scalar
from jaxrel.model.gates import GateGraph
from jaxrel.model.margins import mark_margins

LimitState = Callable[..., Any]

MAX_COMPONENTS = 100_000  # bounds the memory of a block of samples, and the time of the searches
MAX_UNBATCHED_COMPONENTS = 16  # up to this count `form` searches each component alone; more are searched in one batch
_K_LABEL = "k, the number of failed components that fails the system,"


def series(*functions: LimitState, elementwise: bool = False, **named: LimitState) -> "System":
    """A system that fails when any one component fails.

        g = min(g_1, ..., g_n)

    Args:
        *functions: The components: limit states with arguments matched by name, or other systems. If a function returns
            an array, each element is a component.
        elementwise: If True, the gate repeats for each element of the components' arrays, such as the sections of a
            dike, and is itself an array of components. A component that is one number is shared by all elements.
        **named: More components, which results call by these names.

    Returns:
        A limit state to give to `Problem`.

    Raises:
        TypeError: If a component is not a function, or is a `BlackBox`.

    Example:
        >>> import jaxrel as rel
        >>> system = rel.series(bending=lambda R: R - 3, shear=lambda R: R - 6)
        >>> print(float(system(R=5.0)))
        -1.0
    """
    return System(1, functions, named, elementwise)


def parallel(*functions: LimitState, elementwise: bool = False, **named: LimitState) -> "System":
    """A system that fails only when all its components fail.

        g = max(g_1, ..., g_n)

    Args:
        *functions: The components: limit states with arguments matched by name, or other systems. If a function returns
            an array, each element is a component.
        elementwise: If True, the gate repeats for each element of the components' arrays, such as the sections of a
            dike, and is itself an array of components. A component that is one number is shared by all elements.
        **named: More components, which results call by these names.

    Returns:
        A limit state to give to `Problem`.

    Raises:
        TypeError: If a component is not a function, or is a `BlackBox`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxrel as rel
        >>> system = rel.parallel(left=lambda R: R - 3, right=lambda R: R - 6)
        >>> print(float(system(R=5.0)))
        2.0
        >>> sections = rel.parallel(lambda R: R - 3, lambda S: 1 - S, elementwise=True)
        >>> print(sections(R=jnp.array([5.0, 2.0]), S=2.0))
        [ 2. -1.]
    """
    return System(None, functions, named, elementwise)


def k_of_n(k: int, *functions: LimitState, elementwise: bool = False, **named: LimitState) -> "System":
    """A system that FAILS when at least k of its n components FAIL. Its g is the k-th least of theirs.

    k counts failures, not survivors: k = 1 is `series` and k = n is `parallel`. For a system that works
    while m components work, give k = n - m + 1.

    Args:
        k: From 1 to n. Unless `elementwise`, n counts every element of an array.
        *functions: The components: limit states with arguments matched by name, or other systems. If a function returns
            an array, each element is a component.
        elementwise: If True, the gate repeats for each element of the components' arrays, such as the sections of a
            dike, and is itself an array of components. A component that is one number is shared by all elements.
        **named: More components, which results call by these names.

    Returns:
        A limit state to give to `Problem`.

    Raises:
        TypeError: If a component is not a function, or is a `BlackBox`.

    Example:
        >>> import jaxrel as rel
        >>> system = rel.k_of_n(2, lambda R: R - 3, lambda R: R - 4, lambda R: R - 6)
        >>> print(float(system(R=5.0)))
        1.0
    """
    return System(k, functions, named, elementwise)


class Part(NamedTuple):
    """One occurrence of a function or a gate in a system."""

    part: Any
    path: str  # its keyword after those of the gates above it
    is_named: bool
    is_gate: bool
    depth: int  # 1 for a part of the system itself


class System(Composite):
    """A limit state that fails when at least `k` of its parts fail. Built by `series`, `parallel` or `k_of_n`.

    Each element of a part that returns an array counts as a part, unless the system is `elementwise`. A `k` of None
    stands for all of them.
    It takes every argument that a part takes, by keyword. It is NaN where the parts that are NaN could
    decide between failure and survival.
    """

    def __init__(
        self, k: int | None, functions: Sequence[LimitState], named: Mapping[str, LimitState], elementwise: bool = False
    ) -> None:
        if not isinstance(elementwise, bool | np.bool_):
            raise TypeError(f"elementwise must be True or False, not {elementwise!r}. No component can have that name.")
        self.elementwise = bool(elementwise)
        self.parts = (*functions, *named.values())
        self._keywords = (*[None] * len(functions), *named)
        if not self.parts:
            raise ValueError("A system needs at least one component, as in series(bending, shear).")
        for part in self.parts:
            if isinstance(part, BlackBox):
                raise TypeError(
                    "A component cannot be a BlackBox. Let the box return named outputs, pass it as "
                    "Problem(..., solver=), and take the outputs by name in each component."
                )
            if not callable(part):
                hint = " Unpack a list with * and a dictionary with **." * isinstance(part, list | tuple | dict)
                raise TypeError(f"A component must be a function, such as `lambda R, S: R - S`, not {part!r}.{hint}")
        max_k = len(self.parts) if elementwise else MAX_COMPONENTS
        self._k = k if k is None else check_integer(_K_LABEL, k, maximum=max_k)

    @property
    def k(self) -> int:
        """How many parts must fail for the system to fail. For a parallel system, an array counts as one here."""
        return self._k or len(self.parts)

    def count_required_failures(self, count: int) -> int:
        """Return the number of failures that fail the system, if its parts have `count` elements in all."""
        return check_integer(_K_LABEL, self._k or count, maximum=count)

    def is_series(self, shapes: Sequence[tuple[int, ...]]) -> bool:
        """Whether any one component fails it. `shapes` are those that its functions return."""
        return self.build_graph(shapes).is_series

    def build_graph(self, shapes: Sequence[tuple[int, ...]]) -> GateGraph:
        """Return its gates over the indices of its components. `shapes` are those that its functions return."""
        graph = GateGraph(dict(zip(map(id, self.components.values()), shapes, strict=True)))
        graph.root = self._add_gates(graph).item()
        return graph

    def _add_gates(self, graph: GateGraph) -> np.ndarray:
        if id(self) not in graph.nodes:
            nodes = [part._add_gates(graph) if self._is_gate(part) else graph.nodes[id(part)] for part in self.parts]
            if self.elementwise:
                inputs = np.stack(np.broadcast_arrays(*nodes), axis=-1)
            else:
                inputs = np.concatenate(nodes, axis=None)
            *shape, count = inputs.shape
            outputs = graph.add_gate(self.count_required_failures(count), inputs.reshape(-1, count))
            graph.nodes[id(self)] = outputs.reshape(shape)
        return graph.nodes[id(self)]

    @property
    def components(self) -> dict[str, LimitState]:
        """The functions at every depth, by name. One that appears in several places is one component."""
        leaves = [(each.part, each.path, each.is_named) for each in self.iterate_parts() if not each.is_gate]
        given = {id(function): path for function, path, is_named in reversed(leaves) if is_named}
        components: dict[str, LimitState] = {}
        seen, taken = set(), set(given.values())
        for function, path, _ in leaves:
            if id(function) in seen:
                continue
            seen.add(id(function))
            own, number = getattr(function, "__name__", ""), len(components) + 1
            name = given.get(id(function)) or path + (own if own.isidentifier() else f"g{number}")
            while name in components or (id(function) not in given and name in taken):
                name += f"_{number}"
            components[name] = function
        return components

    def _is_gate(self, part: LimitState) -> TypeGuard["System"]:
        return isinstance(part, System)

    def iterate_parts(self, prefix: str = "", depth: int = 1) -> Iterator[Part]:
        """Yield the functions and gates at every depth, each gate before its own parts."""
        for keyword, part in zip(self._keywords, self.parts, strict=True):
            yield Part(part, prefix + (keyword or ""), bool(keyword), self._is_gate(part), depth)
            if self._is_gate(part):
                yield from part.iterate_parts(f"{prefix}{keyword}." if keyword else prefix, depth + 1)

    @property
    def __signature__(self) -> inspect.Signature:
        arguments: dict[str, inspect.Parameter] = {}
        takes_all = False
        for part in self.parts:
            for each in inspect.signature(part).parameters.values():
                takes_all |= each.kind is each.VAR_KEYWORD
                is_named = each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
                # A default stands only if every part that takes the argument has one. Each then uses its own.
                if is_named and (each.name not in arguments or each.default is each.empty):
                    arguments[each.name] = inspect.Parameter(each.name, each.KEYWORD_ONLY, default=each.default)
        rest = "values"
        while rest in arguments:
            rest += "_"
        catch_all = [inspect.Parameter(rest, inspect.Parameter.VAR_KEYWORD)] * takes_all
        return inspect.Signature([*arguments.values(), *catch_all])

    def __call__(self, /, **values: Any) -> jax.Array:
        signature = self.__signature__
        signature.bind(**normalize_keys(values, signature.parameters))
        margin_by_id = {id(each): self._compute_margin(name, each, values) for name, each in self.components.items()}
        if (count := sum(each.size for each in margin_by_id.values())) > MAX_COMPONENTS:
            raise ValueError(
                f"A system can have up to {MAX_COMPONENTS:,} components, not {count:,}. Return the least (series) or "
                "the greatest (parallel) margin of each group of them."
            )
        for index, each in enumerate(margin_by_id.values()):
            mark_margins(index, each)
        return self._combine_margins(margin_by_id)

    def _compute_margin(self, name: str, function: LimitState, values: Mapping[str, Any]) -> jax.Array:
        return compute_margin(name, function, values)

    def _get_part_margins(self, margin_by_id: Mapping[int, jax.Array]) -> list[jax.Array]:
        return [
            part._combine_margins(margin_by_id) if self._is_gate(part) else margin_by_id[id(part)]
            for part in self.parts
        ]

    @mark_continuous
    def _combine_margins(self, margin_by_id: Mapping[int, jax.Array]) -> jax.Array:
        margins = self._get_part_margins(margin_by_id)
        k = self.count_required_failures(count := sum(1 if self.elementwise else each.size for each in margins))
        is_batched = count > MAX_UNBATCHED_COMPONENTS and not self.elementwise
        if self.elementwise:
            self._check_shapes([each.shape for each in margins])
        elif is_batched:
            margins = [jnp.hstack([each.ravel() if each.ndim else each for each in margins])]
        else:
            margins = [one for each in margins for one in (jnp.unstack(each.ravel()) if each.ndim else [each])]
        # Replace each NaN by the value that opposes the outcome of the others. If that changes it, g is undefined.
        counts = [(each <= 0).astype(each.dtype) for each in margins]
        failed = (counts[0].sum() if is_batched else sum(counts)) >= k
        replacement = jnp.where(failed, jnp.inf, -jnp.inf)
        margins = [jnp.where(jnp.isnan(each), replacement, each) for each in margins]
        g = _select_kth_element(margins[0], k) if is_batched else _select_kth_value(margins, k)
        return jnp.where(failed | (g > 0), g, jnp.nan)

    def _check_shapes(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """NumPy's broadcasting would also pair a column with a row."""
        if len(set(shapes) - {()}) > 1:
            raise ValueError(
                f"With elementwise=True, each part must return one number or an array of the same shape, but those of "
                f"{self!r} return the shapes {', '.join(map(str, shapes))}."
            )

    def __repr__(self) -> str:
        return self.format_tree({id(function): name for name, function in self.components.items()})

    def format_tree(self, names: Mapping[int, str]) -> str:
        """Return the call that builds it, with the functions' `names` by their ids."""
        parts = ", ".join(part.format_tree(names) if self._is_gate(part) else names[id(part)] for part in self.parts)
        opening = {None: "parallel(", 1: "series("}.get(self._k, f"k_of_n({self.k}, ")
        return f"{opening}{parts}{', elementwise=True' * self.elementwise})"


def compute_margin(name: str, component: LimitState, values: Mapping[str, Any]) -> jax.Array:
    """Return the margin, or the array of margins, of one component. It gets those of `values` that it takes."""
    value = call_by_name(component, values, f"the component {name!r}")
    try:
        return mark_margin(_convert_margins(value))
    except jax.errors.JAXTypeError:
        raise
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the component {name!r}: {error}") from error


def _convert_margins(value: Any) -> jax.Array:
    if isinstance(value, tuple) and len(value) > 1:
        raise TypeError("It returned a tuple. Return the margin alone, or several margins as a list or an array.")
    if isinstance(value, list) and value:
        value = jnp.asarray(value)
    shape = np.shape(value) if isinstance(value, list) else getattr(value, "shape", ())
    if math.prod(shape) == 0:
        raise ValueError("It returned an empty array. Return at least one margin.")
    if math.prod(shape) == 1:
        return convert_to_scalar(value)
    flat = value.ravel() if isinstance(value, jax.Array) else np.ravel(value)
    return jnp.asarray(convert_g_values(flat, len(flat)), float).reshape(shape)


def _select_kth_element(values: jax.Array, k: int) -> jax.Array:
    return values.min() if k == 1 else values.max() if k == len(values) else jnp.sort(values)[k - 1]


def _select_kth_value(values: list[jax.Array], k: int) -> jax.Array:
    from_top = len(values) - k + 1
    if k == 1 or from_top == 1:
        return functools.reduce(jnp.minimum if k == 1 else jnp.maximum, values)
    if from_top < k:
        return -_select_kth_value([-value for value in values], from_top)
    least: list[jax.Array] = []  # in order; min and max vectorise over samples, where a sort does not
    for value in values:
        for index, kept in enumerate(least):
            least[index], value = jnp.minimum(kept, value), jnp.maximum(kept, value)
        least = [*least, value][:k]
    return least[-1]
