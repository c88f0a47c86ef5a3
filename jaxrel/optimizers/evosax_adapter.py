"""evosax's algorithms behind jaxrel's protocol."""

import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.optimizers.members import Box
from jaxrel.optimizers.protocol import Optimizer

_HALF_WIDTH = 3.0  # evosax works on the box mapped to this size, which suits its first step of 1
_SUBPOPULATION_COUNT = 2  # of a Stein variational algorithm
_WORST_FITNESS = 1e18  # before the first round, and for one without a finite fitness; its square fits in float32
_LOADS_PICKLE = ("CMAAnchoredLES", "EvoTF_ES", "LearnedES", "LearnedGA")


class State(NamedTuple):
    inner: Any
    box: Box
    key: jax.Array  # evosax's `tell` takes one too


def _import_algorithms() -> Any:
    try:
        import evosax.algorithms
    except ImportError:
        raise RuntimeError('Evosax needs the evosax package: install jaxrel with its extra, ".[evosax]".') from None
    return evosax.algorithms


def _find_constructor(name: str) -> Any:
    classes = {each.__name__: each for each in _import_algorithms().algorithms.values()}
    if name in _LOADS_PICKLE:
        raise ValueError(f"evosax's {name} reads its trained weights from a pickle, and jaxrel loads no pickle.")
    if name not in classes:
        raise ValueError(f"evosax has no algorithm {name!r}.{suggest_name(name, classes)}")
    return classes[name]


@functools.lru_cache(maxsize=256)
def _build_algorithm(
    algorithm: Any, overrides: Any, population: int, iterations: int, dimension: int
) -> tuple[Any, Any]:
    """Return evosax's object and its parameters."""
    constructor = _find_constructor(algorithm) if isinstance(algorithm, str) else algorithm
    parameters = inspect.signature(constructor).parameters
    required = {name for name, each in parameters.items() if each.default is each.empty}
    options: dict[str, Any] = {"population_size": population}
    if "sampling_fn" in required:
        options["sampling_fn"] = lambda key: _draw_points(key, (dimension,))
    if "num_populations" in required:
        options = {"population_size": population // _SUBPOPULATION_COUNT, "num_populations": _SUBPOPULATION_COUNT}
    if isinstance(algorithm, str) and "num_generations" in parameters:  # the length of a schedule
        options["num_generations"] = iterations + 1
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        try:
            built = constructor(solution=jnp.zeros(dimension), **options)
        except AssertionError as error:  # evosax's check of its arguments
            raise ValueError(f"evosax refuses population={population} in {dimension} dimensions: {error}") from None
        defaults = built.default_params
    if unknown := [name for name, _ in overrides if name not in vars(defaults)]:
        raise ValueError(f"params has {format_names(unknown)}, but the algorithm takes {format_names(vars(defaults))}.")
    return built, defaults.replace(**dict(overrides))


def _draw_points(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, minval=-_HALF_WIDTH, maxval=_HALF_WIDTH)


def _replace_infinities(fitness: jax.Array) -> jax.Array:
    """Keep the order, with finite values: a strategy that averages the fitness would otherwise get a mean of NaN."""
    is_finite = jnp.isfinite(fitness)
    low, high = fitness.min(), fitness.max(where=is_finite, initial=-jnp.inf)
    worst = jnp.where(is_finite.any(), jnp.nextafter(2 * high - low, jnp.inf), _WORST_FITNESS)
    return jnp.where(is_finite, fitness, worst)


class Evosax(Optimizer):
    """An algorithm of the evosax package, in the box. It needs the extra "evosax".

    evosax sees the box as [-3, 3] in each coordinate, so step sizes in `params` are on that scale.

    Attributes:
        algorithm: The name of a class in `evosax.algorithms`, but for the four learned ones, which load a pickle. Or
            any callable that builds an evosax algorithm from `population_size` and `solution`, such as your subclass.
        population: The points in each round; at least 6. Many algorithms need an even number, and LM_MA_ES needs
            fewer than half the dimension.
        iterations: The rounds of a run.
        params: Numbers that replace the algorithm's `default_params`, by name.

    Example:
        >>> import jaxrel as rel
        >>> rel.Evosax(algorithm="Sep_CMA_ES", params={"std_init": 0.5}).population
        32
    """

    algorithm: Any = "CMA_ES"
    population: int = 32
    iterations: int = 1000
    params: Any = ()

    def __post_init__(self) -> None:
        self._check_sizes(min_population=6)
        if isinstance(self.algorithm, str):
            _find_constructor(self.algorithm)
        elif not callable(self.algorithm):
            raise TypeError(f"Evosax: algorithm must be a name or a class of evosax, not {self.algorithm!r}.")
        vars(self)["params"] = tuple(dict(self.params).items())  # hashable, as a key of compiled code

    @property
    def name(self) -> str:
        """The algorithm's name, also inside a `functools.partial`."""
        algorithm = getattr(self.algorithm, "func", self.algorithm)
        return algorithm if isinstance(algorithm, str) else getattr(algorithm, "__name__", "Evosax")

    def _get_algorithm(self, box: Box) -> tuple[Any, Any]:
        return _build_algorithm(self.algorithm, self.params, self.population, self.iterations, len(box.low))

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> State:
        box = Box.of(low, high)
        (algorithm, params), (for_points, for_evosax) = self._get_algorithm(box), jax.random.split(key)
        points = _draw_points(for_points, (self.population, len(low)))
        if hasattr(algorithm, "get_population"):
            start: tuple[jax.Array, ...] = points, jnp.full(self.population, _WORST_FITNESS)
        elif hasattr(algorithm, "num_populations"):
            start = (points[: algorithm.num_populations] / _HALF_WIDTH,)
        else:
            start = (points[0] / _HALF_WIDTH,)
        return State(algorithm.init(for_evosax, *start, params), box, jax.random.key_data(key))

    def ask(self, key: jax.Array, state: State) -> tuple[jax.Array, State]:
        (algorithm, params), (for_ask, for_tell) = self._get_algorithm(state.box), jax.random.split(key)
        points, inner = algorithm.ask(for_ask, state.inner, params)
        shares = jnp.clip(jnp.nan_to_num(points.T) / (2 * _HALF_WIDTH) + 0.5, 0, 1)
        return state.box.at(shares).T, State(inner, state.box, jax.random.key_data(for_tell))

    def tell(self, state: State, points: jax.Array, fitness: jax.Array) -> State:
        (algorithm, params), box = self._get_algorithm(state.box), state.box
        mapped = _HALF_WIDTH * (2 * ((points.T - box.low) / (box.high - box.low)).T - 1)
        key = jax.random.wrap_key_data(state.key, impl="threefry2x32")
        return state._replace(inner=algorithm.tell(key, mapped, _replace_infinities(fitness), state.inner, params)[0])
