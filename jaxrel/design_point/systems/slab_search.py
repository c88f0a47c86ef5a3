"""Finding the slabs that the conditions of a model cut standard normal space into.

The conditions are those that `form` reads. Their gradients at the origin give the directions, and bisection along each
direction gives the boundaries. A curved boundary is taken as its tangent, which costs samples and biases nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point.form import branch, input_steps
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.design_point.local_search import draw_perturbation
from jaxrel.design_point.systems.slabs import Slabs
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.components import Components


class Settings(NamedTuple):
    grid: tuple[float, ...] = (-8.5, -4.0, -2.0, 0.0, 2.0, 4.0, 8.5)  # more serve more non-monotone conditions
    tolerance: float = 1e-12  # on a boundary's position: looser loses more of a thin slab's probability
    max_numbers: int = 2**23  # conditions times variables: bounds the memory of their gradients
    max_boundaries: int = 4096  # more serve longer arrays of discrete variables, and cost calls
    wide_scale: float = 4.0  # of the points on a boundary at which a jump is sought that needs another rare event
    wide_points: tuple[int, int] = (24, 768)  # the most for one boundary, and for all: more find a rarer jump
    jump_step: float = 1e-9  # above `tolerance`, and too short for g to bend


SETTINGS = Settings()
Function = Callable[[np.ndarray], np.ndarray]


class ConditionReader:
    """The conditions of an evaluator's model, as functions of u. A subclass may read them in other coordinates."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator

    def to_standard(self, points: np.ndarray) -> np.ndarray:
        return points

    def pull_back(self, point: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Rows of gradients in u at one point, as gradients in the reader's own coordinates."""
        return gradients

    def read_outcomes(self, points: np.ndarray) -> np.ndarray:
        return branch.read_outcomes(self.evaluator, self.to_standard(points))[0]

    def linearise_levels(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit normal of each condition, and its signed distance from level 0; NaN if it has no slope.

        The distance is infinite for a condition that makes no boundary.
        """
        u, outcomes = self.to_standard(point[None]), self.read_outcomes(point[None])[0]
        if not 0 < outcomes.size * u.size <= SETTINGS.max_numbers:
            return u * np.nan, np.full(1, np.nan)
        search = branch.BranchSearch(u[0], outcomes, branch.G + 1)
        levels = branch.linearise_searches(self.evaluator, [search])[0, 1:]
        normals, gaps, _ = normalise_gradients(levels[:, 0], self.pull_back(point, np.nan_to_num(levels[:, 1:])))
        if (
            components := Components.from_evaluator(self.evaluator)
        ) and components.system:  # which compares each margin with 0
            gaps[np.isin(levels[:, 0].astype("float32"), components.evaluate(u).astype("float32"))] = np.inf
        return normals, gaps


def find_slabs(reader: ConditionReader, measure: Function, max_calls: float) -> Slabs | None:
    """None if there is no boundary, or if they take over `max_calls`. `measure` gives rows of values that may jump."""
    model: Any = reader.evaluator.model
    origin = draw_perturbation(model.dimension, 0)
    normals, gaps = reader.linearise_levels(origin)
    if not (is_sloped := np.isfinite(gaps)).any():
        return None
    # Parallel normals have the same projection on a random vector, apart from its sign.
    projections = normals[is_sloped] @ np.random.default_rng(1).standard_normal(model.dimension)
    _, first, inverse = np.unique(abs(projections).round(7), return_index=True, return_inverse=True)
    directions, groups = normals[is_sloped][first], np.where(np.isnan(gaps), -1, -2)
    groups[is_sloped] = inverse
    bases = origin - (directions @ origin)[:, None] * directions

    def get_points(lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return bases[lines] + positions[:, None] * directions[lines]

    def read_outcomes(lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """A condition without a slope at the origin may belong to any line."""
        is_own = (groups == lines[:, None]) | (groups == -1)
        return np.where(is_own, reader.read_outcomes(get_points(lines, positions)), 0).astype("float32")

    # A level that is linear in u has its boundary where the tangent predicts, and then needs no bisection.
    predicted = directions[inverse] @ origin - gaps[is_sloped] * np.sign(projections * projections[first][inverse])
    is_near, half = abs(predicted) < SETTINGS.grid[-1], 0.4 * SETTINGS.tolerance
    lines = np.concatenate([np.repeat(np.arange(len(directions)), len(SETTINGS.grid)), *[inverse[is_near]] * 2])
    grid = np.tile(SETTINGS.grid, len(directions))
    positions = np.hstack([grid, predicted[is_near] - half, predicted[is_near] + half])
    if (boundaries := _bisect_boundaries(read_outcomes, lines, positions, max_calls)) is None:
        return None
    lines, lows, highs = boundaries
    # Between two overlapping parts of a mixture the quantile is only steep, so an input's own boundaries are all kept.
    stepped = set(input_steps.list_stepped_variables(model))
    is_stepped = model.joint.find_dependent_coordinates(stepped) * bool(stepped)
    is_kept = np.linalg.norm(directions[lines] * is_stepped, axis=1) > 0.9
    is_kept[~is_kept] = _detect_jumps(measure, get_points(lines, lows)[~is_kept], directions[lines[~is_kept]])
    # g may jump at one boundary only once another is crossed, as for `if a > 3 and b > 3`.
    total = int(min(SETTINGS.wide_points[1], max_calls // 3))
    if count := min(SETTINGS.wide_points[0], total // max(np.sum(~is_kept), 1)):
        others = np.repeat(np.flatnonzero(~is_kept), count)
        shifts = np.random.default_rng(2).standard_normal((len(others), len(origin)))
        normals = directions[lines[others]]
        shifts -= (shifts * normals).sum(axis=1, keepdims=True) * normals
        points = get_points(lines[others], lows[others]) + SETTINGS.wide_scale * shifts
        is_kept[others[_detect_jumps(measure, points, normals)]] = True
    return _build_slabs(directions, lines[is_kept], lows[is_kept], highs[is_kept])


def _bisect_boundaries(read_outcomes: Any, lines: np.ndarray, positions: np.ndarray, max_calls: float) -> Any:
    """The line of each boundary and the positions that bracket it, in order."""
    if (calls := len(lines)) > min(max_calls, len(SETTINGS.grid) * SETTINGS.max_boundaries):
        return None
    outcomes = read_outcomes(lines, positions)
    while True:
        order = np.lexsort((positions, lines))
        lines, positions, outcomes = lines[order], positions[order], outcomes[order]
        (brackets,) = np.nonzero((lines[1:] == lines[:-1]) & (outcomes[1:] != outcomes[:-1]).any(axis=1))
        wide = brackets[positions[brackets + 1] - positions[brackets] > SETTINGS.tolerance]
        if not len(wide):
            return lines[brackets], positions[brackets], positions[brackets + 1]
        # A round costs about the same for up to 32 points, so a few brackets are cut into more than two pieces.
        fractions = np.linspace(0, 1, max(32 // len(wide), 1) + 2)[1:-1]
        new_lines = np.repeat(lines[wide], len(fractions))
        new = (positions[wide, None] + (positions[wide + 1] - positions[wide])[:, None] * fractions).ravel()
        if len(brackets) > SETTINGS.max_boundaries or (calls := calls + len(new)) > max_calls:
            return None
        ends = np.union1d(brackets, brackets + 1)
        lines, positions = np.append(lines[ends], new_lines), np.append(positions[ends], new)
        outcomes = np.concatenate([outcomes[ends], read_outcomes(new_lines, new)])


def _detect_jumps(measure: Function, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Whether a value changes far more just after each point than just before it, along `normals`."""
    if not len(points):
        return np.zeros(0, bool)
    stacked = np.concatenate([points + step * SETTINGS.jump_step * normals for step in (-1, 0, 1)])
    values = measure(stacked).reshape(3, len(points), -1)
    with np.errstate(invalid="ignore"):
        before, across = abs(np.diff(values, axis=0))
        is_jump = across > 100 * before + 1e-11 * abs(values[1])
    return (is_jump | (np.isfinite(values[1]) != np.isfinite(values[2]))).any(axis=1)


def _build_slabs(directions: np.ndarray, lines: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> Slabs | None:
    """Each slab ends at the inner ends of its boundaries' brackets, so it holds no point of its neighbours."""
    rows = []
    for line in np.unique(lines):
        starts, ends = np.append(-np.inf, highs[lines == line]), np.append(lows[lines == line], np.inf)
        rows += [(line, low, high) for low, high in zip(starts, ends, strict=True) if high - low > SETTINGS.tolerance]
    if not rows:
        return None
    lines, lows, highs = map(np.array, zip(*rows, (-1, -np.inf, np.inf), strict=True))
    return Slabs(np.vstack([directions, 0 * directions[0]])[lines], lows, highs, lines)
