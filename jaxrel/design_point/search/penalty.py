"""Turning "nearest point of g = 0" into a fitness for an optimiser that knows no constraints.

A formulation sees one run, with points as columns. `map_points` maps the optimiser's points to those of g, and
`score_points` gives their fitness and keeps the run's best point.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.engine.hardware.platform import on_cpu
from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels.blocked import sum_rows
from jaxrel.engine.options import check_integer, is_number
from jaxrel.optimizers.members import find_argmin, materialise_on_cpu, take_at_argmin, take_members


class Best(NamedTuple):
    u: jax.Array
    g: jax.Array
    merit: jax.Array  # what makes it the best; inf until there is one
    distance: jax.Array
    stride: jax.Array  # how far inside `distance` the next points are placed

    @classmethod
    def none(cls, dimension: int) -> "Best":
        nan, inf = jnp.array(jnp.nan, float), jnp.array(jnp.inf, float)
        return cls(jnp.full(dimension, nan), nan, inf, inf, jnp.zeros((), float))

    def keep_best(self, u: jax.Array, g: jax.Array, merit: jax.Array) -> "Best":
        if on_cpu():
            at = find_argmin(merit)
            point = take_members(u, at[None])[:, 0]
            new = Best(point, g[at], merit[at], jnp.sqrt(sum_rows(point * point)), self.stride)
        else:
            merit, point, g, distance = take_at_argmin(merit, u, g, compute_norms(u))
            new = Best(point, g[0], merit[0], distance[0], self.stride)
        return jax.tree.map(lambda a, b: jnp.where(new.merit < self.merit, a, b), new, self)


def compute_norms(x: jax.Array) -> jax.Array:
    return materialise_on_cpu(jnp.sqrt(sum_rows(x * x)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Directions:
    """The default: the optimiser chooses only a direction, and its fitness is the distance to g = 0 that way.

    There is no penalty and no narrow valley. Every point is evaluated, once, just inside the nearest crossing known
    so far. If it lies beyond g = 0, it is a proven improvement. If not, a secant from the origin estimates its
    distance, which is never allowed to beat a proven one. Until a first crossing, points are evaluated where they
    are, and g itself is minimised.
    """

    at_origin: Any

    def map_points(self, best: Best, x: jax.Array) -> jax.Array:
        radius = best.distance - best.stride
        return x * jnp.where(best.distance < jnp.inf, radius / jnp.maximum(compute_norms(x), 1e-300), 1)

    def score_points(self, best: Best, u: jax.Array, g: jax.Array) -> tuple[jax.Array, Best]:
        remaining, radius = g / self.at_origin, compute_norms(u)  # 1 at the origin, 0 on the surface
        crossed, known = remaining <= 0, best.distance < jnp.inf
        gain = radius * (1 - 1 / (1 - jnp.minimum(remaining, 0)))
        shortfall = radius * remaining / jnp.maximum(1 - remaining, 0.1)
        estimate = jnp.maximum(radius + shortfall, best.distance + 1e-3 * shortfall)
        missed = jnp.where(known, estimate, _BEFORE_CROSSING * (1 + remaining))
        # A crossing claims only a little of its secant gain: a claim that is too good could never be beaten.
        fitness = jnp.where(crossed, radius - 0.02 * gain, jnp.where(jnp.isnan(g) | (radius == 0), jnp.inf, missed))
        fitness = materialise_on_cpu(fitness)
        new = best.keep_best(u, g, jnp.where(crossed, fitness, jnp.inf))
        improved = new.merit < best.merit
        deepest = new.distance * (1 - 1 / (1 - new.g / self.at_origin))
        stride = jnp.where(improved, best.stride + deepest / 2, best.stride * 0.5 ** min(1, len(g) / 8))
        stride = jnp.minimum(stride, new.distance / 2)
        # Later crossings are judged by distance alone, which the stride makes smaller each time.
        distance = jnp.minimum(new.distance, best.distance)
        return fitness, new._replace(merit=distance, distance=distance, stride=stride)


_BEFORE_CROSSING = 1e4  # a fitness above any distance, so that the first crossing beats it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighted:
    """One stage of a `Penalty`: |u|^2 + weight |g / scale|^power."""

    weight: Any
    power: int = dataclasses.field(metadata={"static": True})
    scale: Any = 1.0

    def compute_fitness(self, squared_norm: Any, g: Any) -> Any:
        fitness = squared_norm + self.weight * abs(g / self.scale) ** self.power
        xp = get_namespace(fitness)
        return xp.where(xp.isnan(fitness), xp.inf, fitness)

    def map_points(self, best: Best, x: jax.Array) -> jax.Array:
        return x

    def score_points(self, best: Best, u: jax.Array, g: jax.Array) -> tuple[jax.Array, Best]:
        fitness = materialise_on_cpu(self.compute_fitness(sum_rows(u * u), g))
        return fitness, best.keep_best(u, g, fitness)


_POWERS = {"quadratic": 2, "absolute": 1}
_DEFAULTS = {
    "quadratic": {"weight": 0.05, "factor": 4.0, "tolerance": 1e-4},
    "absolute": {"weight": 0.1, "factor": 2.0, "tolerance": 1e-4},
}


@dataclasses.dataclass(frozen=True)
class Penalty:
    """The papers' fitness: |u|^2 + weight * h^2 ("quadratic") or weight * |h| ("absolute"), with h = g / scale.

    A stage is a whole run of the optimiser. The weight is multiplied by `factor` after each, until the best point is
    within `tolerance` of g = 0. The default weights are the papers': from 0.05 by 4 (Kazemi Elaki et al.), and from
    0.1 by 2 (Elegbede). The papers use g in its own units; by default nothing here depends on those units.

    Attributes:
        kind: "quadratic" or "absolute".
        weight: That of the first stage.
        factor: By which the weight grows from one stage to the next.
        tolerance: A distance in standard normal space, |g| / |grad g| at the best point. The default is 1e-4, the last
            digit of a published beta.
        stages: The maximum number of stages. 1 is a fixed weight.
        restart: If false, a stage continues from the population of the one before: it keeps the best point and half
            of the members, and draws the others afresh, since a collapsed population cannot move. If true, every stage
            starts afresh, as Elegbede's do.
        scale: The divisor of g; 1 leaves g in its own units. The default is |grad g| at the origin, which makes h about
            a distance, but at least a tenth of |g| there.

    Example:
        >>> import jaxrel as rel
        >>> penalty = rel.Penalty("absolute", weight=1.0)
        >>> penalty.weight, penalty.factor
        (1.0, 2.0)
    """

    kind: str
    _: dataclasses.KW_ONLY
    weight: float | None = None
    factor: float | None = None
    tolerance: float | None = None
    stages: int = 20
    restart: bool = False
    scale: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in _POWERS:
            raise ValueError(
                f"A penalty is 'quadratic' or 'absolute', not {self.kind!r}. Leave it out for the default."
            )
        if self.restart not in (True, False):
            raise ValueError(f"The penalty's restart must be True or False, not {self.restart!r}.")
        vars(self)["stages"] = check_integer("stages", self.stages, maximum=100)
        given = {name: value for name in (*_DEFAULTS[self.kind], "scale") if (value := getattr(self, name)) is not None}
        for name, value in (_DEFAULTS[self.kind] | given).items():
            if not is_number(value) or not 0 < float(value) < math.inf:
                raise ValueError(f"The penalty's {name} must be a positive number, not {value!r}.")
            vars(self)[name] = float(value)

    def build_stage(self, index: Any, scale: float = 1.0) -> Weighted:
        """Return the fitness of the stage `index`, counted from 0, for g divided by `scale`."""
        return Weighted(self.weight * self.factor**index, _POWERS[self.kind], scale)  # type: ignore[operator]
