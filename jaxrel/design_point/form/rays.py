"""The starts of FORM's searches: the first crossings of g = 0 along rays from the origin.

A gradient at the origin points to the failure mode with the smallest g, which need not be the nearest.
Rays see only the sign of g, so they find each mode however it is scaled.

Each ray steps outwards until g crosses zero or is NaN, and then bisects, since failure often lies just before a NaN.
The steps keep their shapes and serve NumPy and JAX alike. `probe_rays` loops over them on the host, and
`probe_in_trace` inside a compiled program. `probe_cases` serves many cases of one problem at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.design_point.systems.slabs import MAX_SCORE
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.hardware.precision import get_namespace


class Settings(NamedTuple):
    rays_per_start: int = 8  # more find narrower modes, for more calls
    radius_ratio: float = 1.5  # larger takes fewer calls, but steps over thicker failure bands
    bisections: int = 3  # each halves a start's distance from g = 0, for one more batch
    max_axes: int = 128  # rays along axes find modes of one variable, and leave fewer for the others
    max_numbers: int = 2**22  # in one batch of points: more make fewer batches, and a large field fills the memory
    neighbours: int = 32  # of a ray, in a batch of cases: a ray that is nearer than so many counts as isolated
    perturbation: float = 1e-2  # off the origin, so that symmetry cannot hold a search on a saddle or a kink


SETTINGS = Settings()
_MAX_UNCOMPILED_SCORE = 8.0


class Rays(NamedTuple):
    """They depend only on the dimension and the seed."""

    origin: Any  # (1, dimension): the first start
    directions: Any  # (rays, dimension)
    radii: Any  # (rays, radii), ascending


class Brackets(NamedTuple):
    """For each ray, the radii between which it ends."""

    inner: Any
    outer: Any  # inf while the ray is open
    crossed: Any  # whether it ends at a change of sign, and not at a NaN


class Probe(NamedTuple):
    starts: Any  # the origin first
    crossing: Any = np.float64(np.inf)  # the distance of the nearest point seen on the other side of g = 0
    undefined: Any = np.inf  # the distance of the nearest NaN seen
    direction: Any = np.nan  # of that crossing


def can_search_far(model: Any) -> bool:
    """Whether g may be called far in the tails. An uncompiled g may hold an iteration that never ends there."""
    return not model.cost.calls_python


def bisect_rays(is_beyond: Callable[[np.ndarray], np.ndarray], low: Any, high: Any, count: int) -> tuple[Any, Any]:
    """Halve the brackets `count` times. `is_beyond` takes a position on each ray."""
    for _ in range(count):
        has_crossed = is_beyond(middle := (low + high) / 2)
        low, high = np.where(has_crossed, low, middle), np.where(has_crossed, middle, high)
    return low, high


def _build_radii(dimension: int) -> np.ndarray:
    # A random direction has only 1 / sqrt(dimension) of its length along a given normal.
    max_radius = max(12.0, 6 * dimension**0.5)
    return SETTINGS.radius_ratio ** np.arange(np.ceil(np.log(max_radius) / np.log(SETTINGS.radius_ratio)) + 1)


def count_calls_per_start(dimension: int) -> int:
    return SETTINGS.rays_per_start * (len(_build_radii(dimension)) + SETTINGS.bisections)


def draw_rays(starts: int, dimension: int, rng: np.random.Generator, limit: float = MAX_SCORE) -> Rays:
    origin = SETTINGS.perturbation * _draw_unit_vectors(1, dimension, rng)
    directions = _draw_directions((starts > 1) * starts * SETTINGS.rays_per_start, dimension, rng)
    max_radius = limit / abs(directions).max(axis=1, keepdims=True)
    return Rays(origin, directions, np.minimum(_build_radii(dimension), max_radius))


def draw_spare_starts(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Where few rays cross, the failure region is small, and gradients from afar may still lead to it."""
    return _draw_unit_vectors(count, dimension, rng) * rng.uniform(1, 3 + dimension**0.5, (count, 1))


def probe_rays(
    evaluator: Evaluator, side: float, starts: int, rng: np.random.Generator, known: Any = None, evaluate: Any = None
) -> Probe:
    """`side` is the sign of g(0). No start is taken from beyond the tangent plane of a `known` design point.

    `evaluate` replaces `evaluator.evaluate`, for rays in other coordinates.
    """
    dimension = evaluator.model.dimension
    limit = MAX_SCORE if can_search_far(evaluator.model) else _MAX_UNCOMPILED_SCORE
    rays = draw_rays(starts, dimension, rng, limit)
    if starts == 1:
        return Probe(rays.origin)

    evaluate = evaluate or evaluator.evaluate

    def evaluate_radii(radii: np.ndarray) -> np.ndarray:
        values, all_indices = np.zeros(radii.shape), np.nonzero(radii < np.inf)
        batch_size = max(SETTINGS.max_numbers // dimension, 1)
        for first in range(0, len(all_indices[0]), batch_size):
            indices = tuple(each[first : first + batch_size] for each in all_indices)
            values[indices] = evaluate(radii[indices][:, None] * rays.directions[indices[0]])
        return values

    # All radii make one batch, except that a solver is not asked about points beyond a ray's end.
    stages = [rays.radii] if evaluator.has_spare_calls else list(rays.radii.T[..., None])
    brackets = _init_brackets(rays)
    for radii in stages + [None] * SETTINGS.bisections:
        brackets = _update_brackets(brackets, evaluate_radii, side, radii is None, np.inf if radii is None else radii)
    points, usable = _rank_points(rays, brackets)
    if known is not None:
        usable &= (points @ known.T < (known * known).sum(axis=1)).all(axis=1)
    selected = points[usable][_select_diverse_points(points[usable], True, starts - 1)]
    spare = draw_spare_starts(min(starts - 1 - len(selected), 2 * dimension), dimension, rng)
    return _build_probe(rays, brackets, selected, spare)


def probe_in_trace(g: Callable[[Any], Any], side: Any, rays: Rays, spare: Any) -> Probe:
    """`g` takes rows of points. There is a start for each of `spare`, which stand in where too few rays end."""
    if not len(spare):
        return Probe(rays.origin, jnp.array(jnp.inf, rays.origin.dtype))

    def evaluate_radii(radii: Any) -> Any:
        return g(jnp.where(radii < jnp.inf, radii, 1) * rays.directions)[:, None]

    def advance_rays(index: Any, brackets: Brackets) -> Brackets:  # one loop for both stages compiles g once
        radii = rays.radii[:, jnp.minimum(index, steps - 1), None]
        return _update_brackets(brackets, evaluate_radii, side, index >= steps, radii)

    steps = rays.radii.shape[1]
    brackets = lax.fori_loop(0, steps + SETTINGS.bisections, advance_rays, _init_brackets(rays))
    points, usable = _rank_points(rays, brackets)
    selected = _select_diverse_points(points, usable, len(spare))
    return _build_probe(rays, brackets, jnp.where(usable[selected, None], points[selected], spare))


def probe_cases(
    evaluate_grid: Callable[..., Any], evaluate: Callable[..., Any], sides: np.ndarray, rays: Rays, spare: np.ndarray
) -> tuple[Probe, np.ndarray]:
    """`probe_rays` for many cases on the host. Return the starts but the origin, and the index of each one's case.

    `evaluate_grid(points)` gives g of every case at every point, and `evaluate(indices, points)` at one point each.
    `crossing` and `undefined` have an element for each case.
    """
    (ray_count, dimension), case_count = rays.directions.shape, len(sides)
    values = evaluate_grid((rays.radii.T[..., None] * rays.directions).reshape(-1, dimension))
    values, side = values.reshape(case_count, -1, ray_count), sides[:, None, None]
    is_end = ((values > 0) != (side > 0)) | np.isnan(values)
    owners, indices = np.nonzero(is_end.any(axis=1))
    steps, side = is_end[owners, :, indices].argmax(axis=1), sides[owners, None]
    inner = np.where(steps > 0, rays.radii[indices, steps - 1], 0)
    brackets = Brackets(inner, rays.radii[indices, steps], ~np.isnan(values[owners, steps, indices]))
    directions = rays.directions.T.take(indices, axis=1)
    for _ in range(SETTINGS.bisections):
        brackets = _update_brackets(
            brackets, lambda radii: evaluate(owners, (radii[:, 0] * directions).T)[:, None], side, True, np.inf
        )

    radii, keys, limits = (np.full((case_count, ray_count), fill) for fill in (0.0, np.inf, np.inf))
    radii[owners, indices] = np.where(brackets.crossed, brackets.outer, brackets.inner)
    keys[owners, indices], limits[owners, indices] = radii[owners, indices] + 1e3 * ~brackets.crossed, brackets.outer
    selected = _select_diverse_rays(rays.directions, keys, len(spare))
    is_usable = np.take_along_axis(keys, selected, axis=1) < np.inf
    points = np.take_along_axis(radii, selected, axis=1)[..., None] * rays.directions[selected] + rays.origin / 10
    spare_counts = np.minimum(len(spare) - is_usable.sum(axis=1), 2 * dimension)
    spare_owners, spare_indices = np.nonzero(np.arange(len(spare)) < spare_counts[:, None])
    crossing, undefined = (np.where(kind, limits, np.inf).min(axis=1) for kind in (keys < 1e3, keys >= 1e3))
    probe = Probe(np.concatenate([points[is_usable], spare[spare_indices]]), crossing, undefined)
    return probe, np.append(np.nonzero(is_usable)[0], spare_owners)


def _select_diverse_rays(directions: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    """`_select_diverse_points` for each row of `keys`, which rank the rays. It compares only neighbours."""
    cosines, order = directions @ directions.T, np.argsort(keys, axis=1, kind="stable")
    ranks = np.empty(order.shape[::-1], np.int16)
    np.put_along_axis(ranks.T, order, np.arange(len(directions)), axis=1)
    similarity = np.full(ranks.shape, -1, np.float32)
    for neighbours in np.argsort(-cosines, axis=1, kind="stable").T[1 : SETTINGS.neighbours + 1]:
        cosine = np.take_along_axis(cosines, neighbours[:, None], axis=1).astype(np.float32)
        np.maximum(similarity, (ranks[neighbours] < ranks) * (cosine + 1) - 1, out=similarity)
    similarity = np.where(keys < np.inf, np.where(ranks < count // 4, -2, similarity).T, np.inf)
    by_rank = np.take_along_axis(similarity, order, axis=1)
    return np.take_along_axis(order, np.argsort(by_rank, axis=1, kind="stable")[:, :count], axis=1)


def _init_brackets(rays: Rays) -> Brackets:
    zeros = 0 * rays.radii[:, 0]
    return Brackets(zeros, zeros + np.inf, zeros > 0)


def _update_brackets(old: Brackets, evaluate: Callable[[Any], Any], side: Any, bisects: Any, radii: Any) -> Brackets:
    """Bisect the rays that have ended, or try the open ones at their row of `radii`. A radius of inf skips a ray."""
    xp, inner, outer = get_namespace(old.inner), old.inner[:, None], old.outer[:, None]
    radii = xp.where(bisects, (inner + outer) / 2, xp.where(outer < np.inf, np.inf, radii))
    values = evaluate(radii)
    crossed = xp.where(side < 0, values > 0, values <= 0)
    end = xp.where(crossed | xp.isnan(values), radii, np.inf).min(axis=1)
    return Brackets(
        xp.where(radii < end[:, None], radii, inner).max(axis=1),
        xp.minimum(old.outer, end),
        xp.where(end < np.inf, (crossed & (radii == end[:, None])).any(axis=1), old.crossed),
    )


def _rank_points(rays: Rays, brackets: Brackets) -> tuple[Any, Any]:
    """A point on each ray, nearest first with crossings before NaNs; and whether its ray ended."""
    xp, ended = get_namespace(brackets.inner), brackets.outer < np.inf
    # Beyond the crossing the gradient is that of the mode crossed; before it, that of the smallest mode.
    radius = xp.where(brackets.crossed, brackets.outer, brackets.inner)
    order = xp.argsort(xp.where(ended, radius + 1e3 * ~brackets.crossed, np.inf), stable=True)
    return (radius[:, None] * rays.directions + rays.origin / 10)[order], ended[order]


def _select_diverse_points(points: Any, usable: Any, count: int) -> Any:
    """The indices of up to `count` ranked points: the very nearest, then those farthest in angle from a nearer one."""
    xp = get_namespace(points)
    directions, rank = points / xp.linalg.norm(points, axis=1, keepdims=True), xp.arange(len(points))
    similarity = xp.where(rank[:, None] > rank, directions @ directions.T, -1).max(axis=1, initial=-1)
    similarity = xp.where(usable, xp.where(rank < count // 4, -1, similarity), np.inf)
    return xp.sort(xp.argsort(similarity, stable=True)[:count])


def _build_probe(rays: Rays, brackets: Brackets, *starts: Any) -> Probe:
    xp = get_namespace(brackets.inner)
    crossings, undefined = (xp.where(kind, brackets.outer, np.inf) for kind in (brackets.crossed, ~brackets.crossed))
    direction = rays.directions[crossings.argmin()]
    return Probe(xp.concatenate([rays.origin, *starts]), crossings.min(), undefined.min(), direction)


def _draw_unit_vectors(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    vectors = rng.standard_normal((count, dimension))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _draw_directions(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    if dimension == 1:
        return np.array([[1.0], [-1.0]])[:count]
    if dimension == 2:
        count = min(count, 96)
        angles = 2 * np.pi * np.arange(count) / count
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    selected = rng.permutation(dimension)[: min(count // 4, SETTINGS.max_axes)]
    axes = (selected[:, None] == np.arange(dimension)).astype(float)
    return np.concatenate([axes, -axes, _draw_unit_vectors(count - 2 * len(axes), dimension, rng)])
