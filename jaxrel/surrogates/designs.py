"""Designs of experiments: where to evaluate the true model, in standard normal space."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from scipy.special import ndtri

from jaxrel.design_point.form.input_steps import list_stepped_variables
from jaxrel.engine.hardware import platform
from jaxrel.model.model import Model
from jaxrel.surrogates.predictor import Predictor, predict
from jaxrel.surrogates.settings import SETTINGS

DESIGNS = ("adaptive", "uniform", "random", "lhs", "sobol")
_FARTHEST = 9.0  # standard deviations: the probability beyond is about 1e-19
_VISITING = 1 / 3  # of the points: more fit a rare part better, and the rest of g worse
_VISITED = 6.5  # standard deviations: farther meets rarer parts, and each less often


def sample_fixed(name: str, count: int, dimension: int, bound: float, rng: np.random.Generator) -> np.ndarray:
    if name == "uniform":
        return rng.uniform(-bound, bound, (count, dimension))
    if name == "random":
        return rng.standard_normal((count, dimension))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count will do for training
        shares = (scipy.stats.qmc.LatinHypercube if name == "lhs" else scipy.stats.qmc.Sobol)(
            dimension, seed=rng
        ).random(count)
    return ndtri(np.clip(shares, 1e-12, 1 - 1e-12))


def sample_widely(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """The variables' own distribution, stretched so as to reach the tails: by up to 2.5, and less in many variables."""
    stretch = rng.uniform(1, 1 + min(1.5, 4 / dimension**0.5), (count, 1))
    return np.clip(stretch * sample_fixed("sobol", count, dimension, 0, rng), -_FARTHEST, _FARTHEST)


def sample_near_surface(
    model: Model, predictor: Predictor, count: int, refining: int, rng: np.random.Generator
) -> np.ndarray:
    """Points of the distribution, carried onto a pilot fit's g = 0 and scattered about it.

    The last `refining` of them lie around the fit's design points, each of which gets a share by its probability.
    """
    dimension = model.dimension
    starts = sample_fixed("sobol", count, dimension, 0, rng)
    slides = np.arange(count) >= count - refining
    ends, normals = _project(model, predictor, starts, slides)
    points = ends + SETTINGS.scatter * rng.standard_normal((count, 1)) * normals
    if len(found := ends[slides & np.isfinite(points).all(axis=1)]):
        squares = (found**2).sum(axis=1)
        odds = np.exp((squares.min() - squares) / 2)
        offsets = SETTINGS.neighbourhood / dimension**0.5 * starts[slides]
        points[slides] = rng.choice(found, refining, p=odds / odds.sum()) + offsets
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, starts).clip(-_FARTHEST, _FARTHEST)


def visit_steps(model: Model, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The points, some with one `Discrete` or `Mixture` moved far out: g shows no trace of a part that is never met."""
    if not (names := list_stepped_variables(model)):
        return u
    coordinates = np.concatenate([model.layout.coordinates[name].ravel() for name in names])
    rows, u = rng.permutation(len(u))[: int(_VISITING * len(u))], u.copy()
    u[rows, np.resize(coordinates, len(rows))] = rng.uniform(-_VISITED, _VISITED, len(rows))
    return u


def flatten_inputs(model: Model, u: jax.Array) -> jax.Array:
    return jnp.concatenate([value.ravel() for value in model.compute_inputs(u)])


@platform.kernel()
def _project(model: Model, predictor: Predictor, starts: jax.Array, slides: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's steps onto the predictor's g = 0. Gives the ends, and the unit normals there.

    A point that `slides` also moves along the surface towards the origin, and so ends at a design point.
    """

    def step(u: jax.Array, pull: jax.Array) -> tuple[jax.Array, jax.Array]:
        g, gradient = jax.value_and_grad(
            lambda u: predict(predictor, flatten_inputs(model, u))[0] / predictor.scale[0]
        )(u)
        slope = jnp.linalg.norm(gradient)
        normal = gradient / slope
        moved = u - jnp.clip(g / slope, -1, 1) * normal - pull * (u - u @ normal * normal)
        return moved.clip(-_FARTHEST, _FARTHEST), normal

    def walk(u: jax.Array, slides: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.fori_loop(0, SETTINGS.newton_steps, lambda _, at: step(at[0], SETTINGS.pull * slides), (u, u))

    return jax.vmap(walk)(starts, slides)
