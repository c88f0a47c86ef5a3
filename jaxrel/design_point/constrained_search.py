"""The search for the point nearest the origin that satisfies several smooth constraints.

Each step goes to the nearest point that the constraints' tangents allow: Hasofer-Lind and Rackwitz-Fiessler's step,
with several constraints. It serves the branches of g, the cut sets of a system, and problems with observations.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.design_point.systems.polyhedron import MAX_DISTANCE, project_onto_polyhedron


class Settings(NamedTuple):
    margin: float = 1e-8  # kept inside each constraint: above rounding, and below what shows in beta
    tolerance: float = 1e-7  # on the last step; each further digit takes more steps
    noise_fraction: float = 0.3  # of a black box's resolution, for both: less spends calls on noise, more shows in beta
    max_step: float = 3.0  # longer crosses a plane branch sooner, and overshoots a curved one
    min_trust_radius: float = 1e-2  # shorter spends more calls before the constraints count as infeasible
    near_feasible: float = 0.1  # a violation; larger warns of more searches that did not converge
    max_restorations: int = 4  # steps where the tangents are infeasible; more solve more curved cases, for more calls


SETTINGS = Settings()
Projection = tuple[np.ndarray, np.ndarray] | None  # a point and which constraints are active; None if infeasible


def is_beyond(g: np.ndarray, side: float) -> np.ndarray:
    """Whether g has the other sign than `side`, its sign at the origin."""
    return g <= 0 if side > 0 else g > 0


def normalise_constraints(values: np.ndarray, gradients: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals and gaps of `is_beyond(values, side)`. Without a gradient the gap is -inf if it holds, else inf."""
    normals, gaps, _ = normalise_gradients(side * values, side * gradients)
    is_flat = ~np.isfinite(gaps)
    gaps[is_flat], normals[is_flat] = np.where(is_beyond(values[is_flat], side), -np.inf, np.inf), 0
    return normals, gaps


def project_point(target: np.ndarray, normals: np.ndarray, gaps: np.ndarray) -> Projection:
    """The point nearest `target` with `gaps + normals @ point <= 0`."""
    if (gaps + normals @ target <= 0).all():
        return target, np.zeros(len(gaps), bool)
    projection = project_onto_polyhedron(target, normals, gaps)
    # Constraints that are only just infeasible give a point that is rounding error.
    is_feasible = projection and (gaps + normals @ projection[0]).max() < 1e-9 * (1 + np.linalg.norm(projection[0]))
    return projection if is_feasible else None


@dataclasses.dataclass(eq=False)
class ConstrainedSearch:
    """The caller evaluates the constraints at `u` and calls `take_step`, while `is_running`."""

    u: np.ndarray
    _: dataclasses.KW_ONLY
    max_distance: float = MAX_DISTANCE
    is_running: bool = True
    has_converged: bool = False
    active_normals: np.ndarray | None = None  # of the constraints that are active at the solution, in their order
    active_count: int = 0  # of those, apart from the first constraint
    min_feasible_distance: float = np.inf  # of the nearest iterate that nearly satisfied all the constraints
    _last_step: np.ndarray | None = None
    _step_scale: float = 1.0  # the fraction of the way to the origin that a step aims for: the inverse of a curvature
    _trust_radius: float = SETTINGS.max_step
    _restoration_count: int = 0
    _expected_gap: float = np.nan

    def __post_init__(self) -> None:
        self.start = self.u

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.u))

    def take_step(
        self,
        normals: np.ndarray,
        gaps: np.ndarray,
        resolution: float = 0.0,
        project: Callable[[np.ndarray, np.ndarray, np.ndarray], Projection] = project_point,
    ) -> None:
        """A gap is negative where its constraint holds, and inf where it is violated and has no gradient.

        `resolution` is the error of the first gap, if it comes from differences. `project` may add equalities.
        """
        if not (gaps < np.inf).all():
            return self._backtrack()
        noise, is_used = SETTINGS.noise_fraction * resolution, gaps > -np.inf
        normal, gap, others = normals[0], gaps[0] + noise, slice(int(is_used[0]), None)
        normals, gaps = normals[is_used], np.append(gap, gaps[1:])[is_used] + SETTINGS.margin
        if (projection := project(-self._step_scale * self.u, normals, gaps)) is None:
            projection = project(-SETTINGS.max_step * normal, normals[others], gaps[others])
            return self._restore_feasibility(projection, normal, gap)
        step, is_active = projection
        length, violation = float(np.linalg.norm(step)), gaps.max(initial=0)
        if project is not project_point and (feasible := project(0 * step, normals, gaps)):
            violation = np.linalg.norm(feasible[0])
        if violation < SETTINGS.near_feasible:
            self.min_feasible_distance = min(self.min_feasible_distance, self.distance)
        if length < max(SETTINGS.tolerance * max(1, self.distance), noise) * self._step_scale:
            self.u, self.is_running, self.has_converged = self.u + step, False, True
            self.active_normals, self.active_count = normals[is_active], int(is_active[others].sum())
            return None
        self._adapt_step_sizes(step, violation)
        self._apply_step(step * min(1, self._trust_radius / length))
        # Steps that oscillate, ever shorter and far outside, have found the minimum of the violation.
        self.is_running &= not self._trust_radius < min(SETTINGS.min_trust_radius, violation / 100)
        return None

    def _adapt_step_sizes(self, step: np.ndarray, violation: float) -> None:
        if (last := self._last_step) is None:
            return
        ratio, length = step @ last / (last @ last), np.linalg.norm(step)
        if ratio < -0.5:
            self._trust_radius = float(np.linalg.norm(last)) / 2
        elif ratio > 0 and length > self._trust_radius:
            self._trust_radius *= 1.3
        if violation < 0.3 * length and ratio < 1:  # along the surface: Aitken's extrapolation
            self._step_scale = float(np.clip(self._step_scale / np.clip(1 - ratio, 0.5, 4), 0.01, 4))

    def _apply_step(self, step: np.ndarray) -> None:
        self.u, self._last_step = self.u + step, step
        self.is_running = self.distance < self.max_distance

    def _backtrack(self) -> None:
        if self._last_step is None or np.linalg.norm(self._last_step) < 1e-3:
            self.is_running = False
        else:
            self._last_step = self._last_step / 2
            self.u, self._trust_radius = self.u - self._last_step, float(np.linalg.norm(self._last_step))

    def _restore_feasibility(self, projection: Projection, normal: np.ndarray, gap: float) -> None:
        """Infeasible tangents prove nothing of a curved first constraint: step towards it, within the others."""
        is_linear = abs(gap - self._expected_gap) < SETTINGS.margin
        self._restoration_count += 1
        is_exhausted = is_linear or self._restoration_count > SETTINGS.max_restorations
        if projection is None or is_exhausted or not projection[0].any():
            self.is_running = False
        else:
            self._expected_gap = gap + normal @ projection[0]
            self._apply_step(projection[0])
