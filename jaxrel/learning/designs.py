"""Points of standard normal space that are run whatever the surrogate says, and the scales of a solver's inputs."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import hadamard

from jaxrel.design_point.form.input_steps import list_stepped_variables
from jaxrel.learning.features import FeatureMap, select_maximin
from jaxrel.learning.settings import SETTINGS
from jaxrel.learning.target import Arrays, Target, join_columns

Spans = Mapping[str, tuple[float, float]]

_REFERENCE_COUNT = 512  # samples from which the inputs' scales are taken
_EXTREME = 5.0  # an input that keeps its sign up to here gets a logarithm
_LEVEL_GRID = np.linspace(-6.5, 6.5, 261)  # on which the values of a discrete input are sought
_MAX_LEVELS = 9  # of one input, that the initial design holds


def draw_parameters(target: Target, spans: Spans, count: int, rng: np.random.Generator) -> Arrays:
    """Rows of the spanned parameters, evenly spaced from end to end and shuffled."""
    rows = {}
    for name, (low, high) in spans.items():
        shape = target.input_shapes[name]
        shares = np.linspace(0, 1, count).reshape(count, *[1] * len(shape))
        rows[name] = low + np.subtract(high, low) * rng.permuted(np.broadcast_to(shares, (count, *shape)), axis=0)
    return rows


def fit_feature_map(target: Target, spans: Spans, rank: int) -> FeatureMap:
    """It does not depend on the seed."""
    rng, stepped = np.random.default_rng(0), list_stepped_variables(target.model)
    u = rng.standard_normal((_REFERENCE_COUNT, target.dimension))
    parameters = draw_parameters(target, spans, len(u), rng)
    extreme = u * np.minimum(3, _EXTREME / abs(u))
    likely, extreme = (target.to_inputs(target.to_values(each) | parameters) for each in (u, extreme))
    is_stepped = join_columns({name: name in stepped for name in target.input_shapes}, target.input_shapes, 1)[0] > 0
    return FeatureMap.fit(likely, extreme, is_stepped, rank)


def find_levels(target: Target) -> dict[int, np.ndarray]:
    """For each coordinate of a discrete input or a mixture, its likeliest u for each of some values."""
    levels, layout = {}, target.model.layout
    for name in list_stepped_variables(target.model):
        at = layout.coordinates[name].ravel()
        if name not in target.input_shapes or at.size != layout.value_indices[name].size:
            continue
        grid, u = _LEVEL_GRID[np.argsort(abs(_LEVEL_GRID))], np.zeros((len(_LEVEL_GRID), target.dimension))
        u[:, at] = grid[:, None]
        for coordinate, column in zip(at, target.to_values(u)[name].reshape(len(u), -1).T, strict=True):
            own = np.sort(grid[np.unique(column, return_index=True)[1]])
            own = own if len(own) <= _MAX_LEVELS else own[abs(own) <= _EXTREME]
            levels[int(coordinate)] = own[np.unique(np.linspace(0, len(own) - 1, _MAX_LEVELS).round().astype(int))]
    return levels


def draw_initial_design(
    is_active: np.ndarray, levels: Mapping[int, np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """The origin, then orthogonal and then space-filling directions, up to 3 beyond the typical distance."""
    size = int(is_active.sum())
    orthogonal = np.linalg.qr(rng.standard_normal((size, min(size, count - 1))))[0].T
    candidates = draw_directions(SETTINGS.directions, size, rng)
    rest = candidates[select_maximin(candidates, orthogonal, count - 1 - len(orthogonal))]
    radii = math.sqrt(size) + rng.permutation(np.linspace(0, 3, count - 1))
    u = np.zeros((count, len(is_active)))
    u[1:, is_active] = radii[:, None] * np.concatenate([orthogonal, rest])
    for coordinate, own in levels.items():  # so that a rare value is run too
        rows = 1 + rng.permutation(count - 1)[: len(own)]
        u[rows, coordinate] = own[: len(rows)]
    return u


def draw_directions(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    directions = rng.standard_normal((count, size))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def draw_audit_design(is_active: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points of which some lie in any half-space at distance 1: on a sphere, or at corners of a cube."""
    size = int(is_active.sum())
    if size < SETTINGS.audit_from:
        grid = np.array([row for row in itertools.product([-1.0, 0, 1], repeat=size) if any(row)])
        grid = grid[np.isin(abs(grid).sum(axis=1), [1, size])]
        rows = grid * (1 + (size - 1) / 8) / np.linalg.norm(grid, axis=1, keepdims=True)
    else:  # the columns are orthogonal and sum to 0
        order = 2 ** size.bit_length()
        rows = hadamard(order)[:, 1 + rng.permutation(order - 1)[:size]] * rng.choice([-1.0, 1.0], size)
    u = np.zeros((len(rows), len(is_active)))
    u[:, is_active] = rows
    return u


def select_uncovered(candidates: np.ndarray, known: np.ndarray, min_count: int) -> np.ndarray:
    """Indices of the rows of features that must be added, for `known` to fix a plane and have `min_count` rows."""
    candidates, known = (np.column_stack([each, np.ones(len(each))]) for each in (candidates, known))
    covariance = np.linalg.inv(known.T @ known + 1e-2 * np.eye(known.shape[1]))
    is_left = np.ones(len(candidates), bool)
    while is_left.any():
        leverages = np.einsum("ij,ij->i", candidates @ covariance, candidates) * is_left
        best = leverages.argmax()
        if leverages[best] < SETTINGS.max_leverage and len(known) + (~is_left).sum() >= min_count:
            break
        pull, is_left[best] = covariance @ candidates[best], False
        covariance -= np.outer(pull, pull) / (1 + leverages[best])
    return np.flatnonzero(~is_left)
