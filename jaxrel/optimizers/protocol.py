"""The protocol that every optimiser follows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.options import check_integer, is_number

_MAX_POPULATION = 10**5  # more would exhaust the memory
_MAX_ITERATIONS = 10**7  # likewise, since a run records each round


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,))
class Optimizer:
    """Frozen settings, with pure `init`, `ask` and `tell` for one run. Lower fitness is better.

    A subclass becomes a frozen dataclass and a pytree. Its fields annotated `float` are traced, so changing them
    compiles nothing; all others are static. It needs `population` and `iterations`.

    A run is `state = init(key, low, high)`, and then in each round `points, state = ask(key, state)` and
    `state = tell(state, points, fitness)`.

    Attributes:
        population: The number of members.
        iterations: The length of a run.

    Example:
        >>> import jaxrel as rel
        >>> rel.PSO().replace(iterations=50).rounds
        50
    """

    population: Any
    iterations: Any

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        traced = [field.name for field in fields if field.type in (float, "float", Optimizer, "Optimizer")]
        static = [field.name for field in fields if field.name not in traced]

        def flatten(self: Optimizer) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, name) for name in traced], tuple(getattr(self, name) for name in static)

        def unflatten(sizes: tuple[Any, ...], leaves: Any) -> Optimizer:
            self = object.__new__(cls)
            vars(self).update(zip([*traced, *static], [*leaves, *sizes], strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        self._check_sizes(min_population=1)

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> Any:
        """The first state, any pytree, for a box whose corners have shape (dimension,)."""
        raise NotImplementedError

    def ask(self, key: jax.Array, state: Any) -> tuple[jax.Array, Any]:
        """Points to evaluate, of shape (batch, dimension), and the new state. The batch never changes size."""
        raise NotImplementedError

    def tell(self, state: Any, points: jax.Array, fitness: jax.Array) -> Any:
        """The state after seeing these points' fitness, which may be +inf. A wrapper may have moved the points."""
        raise NotImplementedError

    def finished(self, state: Any) -> Any:
        """Whether this run wants to stop early."""
        return False

    @property
    def rounds(self) -> int:
        """How many times a run asks and tells."""
        return self.iterations

    def replace(self, **settings: Any) -> Self:
        """A copy with some settings changed."""
        return dataclasses.replace(self, **settings)  # type: ignore[type-var]

    def _check_sizes(self, min_population: int) -> None:
        self._check_count("population", min_population, _MAX_POPULATION)
        self._check_count("iterations", 1)

    def _check_count(self, name: str, low: int, high: int = _MAX_ITERATIONS) -> None:
        vars(self)[name] = check_integer(f"{type(self).__name__}: {name}", getattr(self, name), low, high)

    def _check_range(self, names: str, low: float, high: float = math.inf) -> None:
        for name in names.split():
            value = getattr(self, name)
            if is_traced(value):
                continue
            if not is_number(value) or not low <= float(value) <= high:
                raise ValueError(f"{type(self).__name__}: {name} must lie from {low:g} to {high:g}, not {value!r}.")
            vars(self)[name] = float(value)  # an int would compile apart

    def _check_choice(self, name: str, choices: tuple[str, ...]) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(f"{type(self).__name__}: {name} must be one of {choices}, not {getattr(self, name)!r}.")


class _Adapter(Optimizer):
    """An object with the protocol's methods. It may be mutable, so no compiled code is reused for it."""

    population: int
    iterations: int
    source: Callable[[], Any]  # a new function at each wrapping, which makes it a new key in JAX's caches
    sizes_read: tuple[Any, Any]

    @classmethod
    def of(cls, source: Any) -> "_Adapter":
        sizes = (source.population, source.iterations)
        return cls(population=sizes[0], iterations=sizes[1], source=lambda: source, sizes_read=sizes)

    def refresh(self) -> "_Adapter":
        """The object as it is now, keeping any size that `replace` has set."""
        sizes = zip(("population", "iterations"), self.sizes_read, strict=True)
        replaced = {name: getattr(self, name) for name, read in sizes if getattr(self, name) != read}
        return self.of(self.source()).replace(**replaced)

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> Any:
        return self.source().init(key, low, high)

    def ask(self, key: jax.Array, state: Any) -> tuple[jax.Array, Any]:
        return self.source().ask(key, state)

    def tell(self, state: Any, points: jax.Array, fitness: jax.Array) -> Any:
        return self.source().tell(state, points, fitness)


def as_optimizer(candidate: Any) -> Optimizer:
    if isinstance(candidate, Optimizer):
        # A wrapper such as MDM may hold a plain object, which may have been edited since.
        if not any(map(_is_adapter, jax.tree.leaves(candidate, _is_adapter))):
            return candidate
        return jax.tree.map(lambda part: part.refresh() if _is_adapter(part) else part, candidate, is_leaf=_is_adapter)
    needed = ("population", "iterations", "init", "ask", "tell")
    if isinstance(candidate, type) or not all(hasattr(candidate, name) for name in needed):
        raise TypeError(
            f"Expected an optimiser such as PSO(), or an object with {', '.join(needed)}, not {candidate!r}."
        )
    return _Adapter.of(candidate)


def _is_adapter(part: Any) -> bool:
    return isinstance(part, _Adapter)
