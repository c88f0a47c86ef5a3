"""Least cost under constraints: rounds of SciPy's SLSQP, each within a move limit and checked in full at its end."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxrel.design.optimization.cost import CostFunction
from jaxrel.results.diagnostics import Diagnostic


class Settings(NamedTuple):
    move_limit: float = 2.0  # in y, of one round: longer needs fewer rounds, and tries more invalid designs
    min_move_limit: float = 1e-5  # shorter comes closer to a jump of beta, in more rounds
    max_rounds: int = 60  # enough to cross any bounds and then converge on a jump
    max_steps: int = 60  # of SLSQP in a round; a new round discards the curvature, but also renews the scaling
    precision: float = 1e-10  # of SLSQP, in cost and in beta; the parameters are accurate to about its square root
    offset: float = 1e-8  # above each target, so that rounding does not leave beta below it
    tolerance: float = 2e-5  # accepted below each target, since FORM is no more accurate at a corner
    active_margin: float = 1e-3  # within which a constraint counts as active
    kkt_residual: float = 0.02  # relative to the cost's gradient: less warns of rounding, more accepts a poor design


SETTINGS = Settings()
NOT_SMOOTH = Diagnostic(
    "optimum_not_stationary",
    "The search could lower the cost no further, but the slopes of the cost and of beta do not balance here, so one of "
    "them has a kink or a jump. The design meets its targets, but a cheaper one may exist. Look around it with sweep.",
)
Box = tuple[np.ndarray, np.ndarray]


class Constraint(Protocol):
    """One problem's beta less its target."""

    resolution: float  # the noise of beta, where it exceeds rounding

    def compute_rows(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a fixed number of smooth margins, whose minimum approximates the problem's, and their slopes."""

    def compute_margin(self, y: np.ndarray) -> float:
        """Return the minimum margin by a full search, which also updates the rows."""

    def drop_stale_rows(self, y: np.ndarray, tolerance: float) -> bool:
        """Drop the rows that are active at y but were linearised elsewhere, and return whether there were any."""


class Outcome(NamedTuple):
    y: np.ndarray
    margin: float  # the minimum over all constraints
    is_feasible: bool
    is_finished: bool = True


class Solver:
    def __init__(self, cost: CostFunction, constraints: Sequence[Constraint], box: Box) -> None:
        self._cost, self._constraints, self._box = cost, constraints, box

    @property
    def _resolution(self) -> float:
        return max(each.resolution for each in self._constraints)

    def find_optimum(self, start: np.ndarray) -> Outcome:
        """Return the local optimum; or, if no feasible design is found, the one with the highest margin."""
        best, move_limit = self.find_feasible_point(start), SETTINGS.move_limit
        if not best.is_feasible:
            return best
        for _ in range(SETTINGS.max_rounds):
            box, scale = (
                self._get_move_box(best.y, move_limit),
                float(np.linalg.norm(self._cost.compute_gradient(best.y))),
            )
            if not scale or move_limit < max(SETTINGS.min_move_limit, self._resolution):
                return best
            end, has_converged = self._minimise_cost(best.y, box, scale)
            new = self.find_feasible_point(end, box)
            gain = (self._cost(best.y) - self._cost(new.y)) / scale
            min_gain = max(100 * SETTINGS.precision, self._resolution / 10)
            has_converged &= new.y is end and not self._is_on_move_limit(end, box)
            if new.is_feasible and gain > (-min_gain if has_converged else min_gain):
                best = new
                was_stale = self._drop_stale_rows(new.y, SETTINGS.active_margin)
                if (has_converged and gain < min_gain) or (not was_stale and self.satisfies_kkt(new.y, strict=True)):
                    return best
            else:
                move_limit = min(move_limit, max(abs(end - best.y).max(), move_limit / 100)) / 3
        return best._replace(is_finished=False)

    def find_feasible_point(self, start: np.ndarray, box: Box | None = None) -> Outcome:
        """Maximise the minimum margin, up to zero. With `box`, there is one round, inside it."""
        best, move_limit = self._evaluate_design(start), SETTINGS.move_limit
        for _ in range(1 if box else SETTINGS.max_rounds):
            if best.is_feasible or move_limit < SETTINGS.min_move_limit:
                break
            end = self._maximise_margin(best, box or self._get_move_box(best.y, move_limit))
            if (new := self._evaluate_design(end)).is_feasible or new.margin > best.margin + SETTINGS.tolerance:
                best = new
            elif new.margin < best.margin - SETTINGS.active_margin:  # a new failure mode appeared
                move_limit /= 3
            elif not self._drop_stale_rows(end, best.margin + SETTINGS.active_margin):
                break
        return best

    def satisfies_kkt(self, y: np.ndarray, strict: bool = False) -> bool:
        """Return whether the cost's gradient is a non-negative sum of those of the active constraints and bounds."""
        from scipy.optimize import nnls

        (margins, slopes), gradient, eye = self._stack_rows(y), self._cost.compute_gradient(y), np.eye(len(y))
        active = max(SETTINGS.tolerance if strict else SETTINGS.active_margin, 3 * self._resolution)
        on_bounds = eye[y <= self._box[0] + SETTINGS.offset], -eye[y >= self._box[1] - SETTINGS.offset]
        normals = np.vstack([np.zeros(len(y)), slopes[margins <= active], *on_bounds])
        # Each residual is relative to its own slope, so that cheap and expensive parameters are equally accurate.
        sizes = np.maximum(abs(gradient), SETTINGS.kkt_residual * abs(gradient).max()) + np.finfo(float).tiny
        allowed = SETTINGS.kkt_residual / (20 if strict and not self._resolution else 1)
        if not gradient.any() or nnls((normals * sizes.max() / sizes).T, gradient / sizes)[1] <= allowed:
            return True
        # At an unconstrained minimum the gradient is rounding error, and far smaller than after a short step.
        ahead = np.clip(y - SETTINGS.active_margin * gradient / np.linalg.norm(gradient), *self._box)
        return bool(np.linalg.norm(gradient) <= allowed * np.linalg.norm(self._cost.compute_gradient(ahead)))

    def _drop_stale_rows(self, y: np.ndarray, tolerance: float) -> bool:
        return any([each.drop_stale_rows(y, tolerance) for each in self._constraints])

    def _evaluate_design(self, y: np.ndarray) -> Outcome:
        margin = min(each.compute_margin(y) for each in self._constraints)
        return Outcome(y, margin, bool(margin >= -max(SETTINGS.tolerance, self._resolution)))

    def _get_move_box(self, y: np.ndarray, move_limit: float) -> Box:
        return np.maximum(y - move_limit, self._box[0]), np.minimum(y + move_limit, self._box[1])

    def _is_on_move_limit(self, y: np.ndarray, box: Box) -> bool:
        return any(
            ((abs(y - end) < SETTINGS.offset) & (end != bound)).any() for end, bound in zip(box, self._box, strict=True)
        )

    def _stack_rows(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margins, slopes = zip(*(each.compute_rows(y) for each in self._constraints), strict=True)
        return np.concatenate(margins) - SETTINGS.offset, np.vstack(slopes)

    def _minimise_cost(self, start: np.ndarray, box: Box, scale: float) -> tuple[np.ndarray, bool]:
        first = self._cost(start)
        objective = (lambda y: (self._cost(y) - first) / scale), (lambda y: self._cost.compute_gradient(y) / scale)
        return self._run_slsqp(*objective, self._stack_rows, start, box)

    def _maximise_margin(self, start: Outcome, box: Box) -> np.ndarray:
        """Maximise t <= 0, a last coordinate that no margin may be below."""
        size = max(-start.margin, 1.0)

        def compute_rows(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            margins, slopes = self._stack_rows(point[:-1])
            return margins - size * point[-1], np.column_stack([slopes, np.full(len(margins), -size)])

        up = np.append(np.zeros(len(start.y)), 1.0)
        point, box = np.append(start.y, start.margin / size), (np.append(box[0], -np.inf), np.append(box[1], 0))
        return self._run_slsqp(lambda point: -point[-1], lambda _: -up, compute_rows, point, box)[0][:-1]

    def _run_slsqp(
        self, objective: Callable, gradient: Callable, rows: Callable, start: np.ndarray, box: Box
    ) -> tuple[np.ndarray, bool]:
        from scipy.optimize import Bounds, minimize

        def clip_to_box(function: Callable) -> Callable:
            return lambda y: function(np.clip(y, *box))

        constraint = {
            "type": "ineq",
            "fun": clip_to_box(lambda y: rows(y)[0]),
            "jac": clip_to_box(lambda y: rows(y)[1]),
        }
        options = {"maxiter": SETTINGS.max_steps, "ftol": max(SETTINGS.precision, self._resolution / 10)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
            arguments = {"jac": clip_to_box(gradient), "bounds": Bounds(*box), "constraints": constraint}
            found = minimize(clip_to_box(objective), start, method="SLSQP", options=options, **arguments)
        return np.clip(found.x, *box), bool(found.success)
