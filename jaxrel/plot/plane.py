"""The limit state in a plane of standard normal space."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.design_point.form.method import form
from jaxrel.design_point.reporting import evaluate_origin
from jaxrel.design_point.search.method import BOUND
from jaxrel.design_point.search.penalty import Directions
from jaxrel.design_point.search.stepwise import StepwiseOptimizerBatch
from jaxrel.design_point.systems.first_order import get_component_problems
from jaxrel.engine import routes
from jaxrel.engine.kernels.threefry import check_seed, derive_row_keys
from jaxrel.engine.options import check_integer
from jaxrel.inputs.copulas.copula import JoinedCopula
from jaxrel.model.components import Components
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.systems import System
from jaxrel.optimizers.protocol import as_optimizer
from jaxrel.plot import style
from jaxrel.plot.samples import find_pair_indices
from jaxrel.plot.style import Axes
from jaxrel.results.base import Result
from jaxrel.results.design_point import DesignPoint

_NOT_EVALUATED = "0.92"  # a light grey
_COMPONENT_LOOKS = [
    (colour, dashes) for dashes in ("--", ":") for colour in (style.BLUE, style.GREEN, style.PURPLE, "black")
]


class _Settings(NamedTuple):
    samples: int = 1000  # enough to show the scatter, and too few to hide the limit state
    grid_operations: int = 10**9  # a finer grid keeps an edge straight where g is far from linear, but takes longer
    coarsest_grid: int = 121  # nodes along a side, however costly g is: fewer show as corners
    finest_grid: int = 601  # about one a pixel
    max_numbers: int = 2**27  # in all the samples of a field on the grid: 1 GB
    smallest_reach: float = 4.5  # in standard deviations: holds the samples
    largest_reach: float = 30.0  # a design point farther out would shrink the rest to a dot
    in_plane: float = 0.05  # how far off the slice a design point may lie and still be marked


_SETTINGS = _Settings()


class _Mesh(NamedTuple):
    u: np.ndarray  # (size * size, variables): where g is evaluated
    x: np.ndarray  # (size, size): where each node is drawn
    y: np.ndarray


class _Plane(NamedTuple):
    problem: Problem
    axes: list[int]
    base: np.ndarray  # where the other coordinates are held
    reach: float
    physical: bool

    def points(self, pairs: np.ndarray) -> np.ndarray:
        u = np.tile(self.base, (len(pairs), 1))
        u[:, self.axes] = pairs
        return u

    def mesh(self, size: int) -> _Mesh:
        """Nodes that fill the axes. Dependence would warp a square on its way to physical units, so undo that."""
        square = np.reshape(np.meshgrid(*[np.linspace(-self.reach, self.reach, size)] * 2), (2, -1))
        if self.physical and self.problem.model.joint.cholesky is not None:
            shear = np.asarray(self.problem.model.joint.cholesky)[np.ix_(self.axes, self.axes)]
            square = np.linalg.pinv(shear) @ (np.linalg.norm(shear, axis=1, keepdims=True) * square)
        for copula in self.problem.model.joint.copulas:
            if self.physical and set(self.axes) <= set(copula.at):
                own = [copula.at.index(axis) for axis in self.axes]
                scores = np.tile(
                    routes.evaluate(JoinedCopula.to_scores, copula, self.base[list(copula.at)]), (size**2, 1)
                )
                scores[:, own] = square.T
                square = routes.evaluate(_to_standard, copula, scores)[:, own].T
        return _Mesh(self.points(square.T), *self.shown(square.T).reshape(2, size, size))

    def shown(self, pairs: np.ndarray) -> np.ndarray:
        """Shape (2, n): where the pairs are drawn."""
        if not self.physical:
            return pairs.T
        values, names = self.problem.to_physical(self.points(pairs)), self.problem.model.layout.without_fields.names
        return np.column_stack([values[name].reshape(len(pairs), -1) for name in names])[:, self.axes].T


def _to_standard(copula: JoinedCopula, scores: jax.Array) -> jax.Array:
    return jax.vmap(copula.to_standard)(scores)


def limit_state(
    subject: Problem | Result,
    *,
    variables: Sequence[str] | None = None,
    physical: bool = False,
    samples: int | None = None,
    grid: int | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The failure region, with contours of the density, samples and the design points.

    With more than two variables it is a slice through the nearest design point, and the samples lie in that slice.

    Args:
        subject: A problem, or a result, whose design points are then used.
        variables: The two to show, such as `("R", "q[3]")`. The default is the two most important.
        physical: Draw in the variables' own units, not in standard normal space.
        samples: How many to draw; 1,000 by default, and none for a `BlackBox`.
        grid: Values of g along each side. A `BlackBox` needs it given, since the figure takes its square in calls.
        seed: Decides the samples.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.examples.load("r-s")
        >>> rel.plot.limit_state(problem, physical=True, grid=30).get_xlabel()
        'R'
    """
    problem = subject.provenance.problem if isinstance(subject, Result) else subject
    check_problem(problem)
    size = _choose_grid_size(problem, grid)
    default = _SETTINGS.samples * problem.model.limit_state.budget.has_spare_calls
    count = check_integer("samples", default if samples is None else samples, 0, 10**6)
    points = getattr(subject, "design_points", None) or _find_design_points(problem)
    plane, ax = _choose_plane(problem, points, variables, physical), style.axes(ax)
    mesh = plane.mesh(size)
    handles = _draw_region(ax, plane, mesh) + _draw_components(ax, problem, mesh)
    pairs = np.random.default_rng(check_seed(seed)).standard_normal((count, 2))
    if count:
        safe, at = problem.model.build_evaluator().evaluate(plane.points(pairs)) > 0, plane.shown(pairs)
        ax.plot(*at[:, safe], ".", color=style.BLUE, ms=2, alpha=0.5, label="safe sample", rasterized=True)
        if not safe.all():
            ax.plot(*at[:, ~safe], "x", color=style.VERMILION, ms=4, label="failed sample", rasterized=True)
    return _finish(ax, plane, points, "Limit state", handles)


def population(
    problem: Problem,
    optimizer: Any,
    *,
    rounds: Sequence[int] = (1, 3, 10, 30),
    variables: Sequence[str] | None = None,
    grid: int | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Where one run of `search` evaluates g in the given rounds, over the limit state.

    With more than two variables the points are projected onto a slice.

    Args:
        problem: The problem to search.
        optimizer: Such as `PSO()`.
        rounds: Which rounds to show, counted from 1.
        variables: The two to show. The default is the two most important.
        grid: Values of g along each side.
        seed: Decides the run.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.examples.load("r-s")
        >>> rel.plot.population(problem, rel.PSO(), rounds=[1, 3], grid=30).get_title("left")
        'Population of PSO'
    """
    check_problem(problem)
    optimizer, size = as_optimizer(optimizer), _choose_grid_size(problem, grid)
    rounds = sorted(check_integer("Each of rounds", each, maximum=optimizer.rounds) for each in rounds)
    evaluator, keys = problem.model.build_evaluator(), derive_row_keys(seed, 1, stream=1).T
    run = StepwiseOptimizerBatch(evaluator, optimizer, 1, BOUND).rounds(Directions(evaluate_origin(evaluator)), keys)
    seen = [points for points, _ in itertools.islice(run, max(rounds, default=0))]
    points = _find_design_points(problem)
    plane, ax = _choose_plane(problem, points, variables, False)._replace(reach=1.05 * BOUND), style.axes(ax)
    handles = _draw_region(ax, plane, plane.mesh(size))
    looks = zip((style.GREY, style.ORANGE, style.GREEN, style.BLUE, style.PURPLE), "o^sDv", strict=True)
    for number, (colour, marker) in zip(rounds, list(looks) * len(rounds), strict=False):
        ax.plot(*seen[number - 1][:, plane.axes].T, marker, color=colour, ms=4, mew=0, label=f"round {number}")
    return _finish(ax, plane, points, f"Population of {style.text(type(optimizer).__name__)}", handles)


def _choose_grid_size(problem: Problem, grid: int | None) -> int:
    if problem.dimension < 2:
        raise ValueError("A figure of the limit state needs at least two variables.")
    if grid is None and not problem.model.limit_state.budget.has_spare_calls:
        raise ValueError("This figure calls a costly g grid**2 times. Give grid=, such as 20, to allow that.")
    affordable = (_SETTINGS.grid_operations / problem.model.cost.operations) ** 0.5
    default = int(np.clip(affordable, _SETTINGS.coarsest_grid, _SETTINGS.finest_grid))
    size = check_integer("grid", default if grid is None else grid, 3, 2000)
    if problem.model.joint.fields and size**2 * problem.model.joint.cost.width > _SETTINGS.max_numbers:
        raise ValueError(
            f"A slice of {size} x {size} samples of so large a field would not fit in memory. Give a smaller grid=, or "
            "draw the design point with plot.field."
        )
    return size


def _find_design_points(problem: Problem) -> Sequence[DesignPoint]:
    """A black box is asked for no more than the figure's own grid."""
    return () if not problem.model.limit_state.budget.has_spare_calls else form(problem, strict=False).design_points


def _choose_plane(problem: Problem, points: Sequence[DesignPoint], variables: Any, physical: bool) -> _Plane:
    labels, base = problem.model.layout.labels, points[0].u if points else np.zeros(problem.dimension)
    plain = len(problem.model.layout.without_fields.labels)  # the terms of fields come after these
    if variables is None:
        chosen = sorted(np.argsort(-abs(base[: plain if plain > 1 else None]), kind="stable")[:2].tolist())
    else:
        chosen = find_pair_indices(labels, variables)
    if physical and max(chosen) >= plain:
        raise ValueError(f"{labels[max(chosen)]!r} has no physical units. Leave physical out, or use plot.field.")
    nearby = [each.u[chosen] for each in points if abs(each.beta) < abs(points[0].beta) + 2]
    reach = np.clip(np.abs(nearby).max(initial=0) + 1.5, _SETTINGS.smallest_reach, _SETTINGS.largest_reach)
    return _Plane(problem, chosen, base, float(reach), physical)


def _draw_region(ax: Axes, plane: _Plane, mesh: _Mesh) -> list[Any]:
    """Gives the legend's entries, which contours do not make themselves."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    u, x, y = mesh
    g = plane.problem.model.build_evaluator().evaluate(u).reshape(x.shape)
    squashed = _squash(g)
    handles: list[Any] = []
    if plane.physical and plane.problem.model.layout.conditionals:  # on a warped grid a blank corner would look safe
        ax.set_facecolor(_NOT_EVALUATED)
        ax.contourf(x, y, np.zeros_like(g), [-1, 1], colors=["white"], zorder=0)
        handles.append(Patch(color=_NOT_EVALUATED, lw=0, label="not evaluated"))
    if (g <= 0).any():
        ax.contourf(x, y, squashed, [-2, 0], colors=[style.VERMILION], alpha=0.18)
        handles.append(Patch(color=style.VERMILION, alpha=0.18, lw=0, label="failure, g ≤ 0"))
    if (g <= 0).any() and (g > 0).any():
        ax.contour(x, y, squashed, [0], colors=[style.VERMILION], linewidths=1.5)
    if np.isnan(g).any():
        ax.contourf(x, y, np.isnan(g), [0.5, 2], colors=[style.GREY], alpha=0.35)
        handles.append(Patch(color=style.GREY, alpha=0.35, lw=0, label="g undefined"))
    spacing = int(np.ceil(plane.reach / 7))
    radii = np.arange(spacing, plane.reach, spacing)
    ax.contour(x, y, np.hypot(*u[:, plane.axes].T).reshape(x.shape), radii, colors=[style.GREY], linewidths=0.5)
    label = "equal distance from the\nmedians" if plane.physical else "normal density"
    return [*handles, Line2D([], [], color=style.GREY, lw=0.5, label=f"{label}, every {spacing}σ")]


def _draw_components(ax: Axes, problem: Problem, mesh: _Mesh) -> list[Any]:
    """The line g = 0 of each component of a system, unless there are too many to tell apart."""
    from matplotlib.lines import Line2D

    system = problem.limit_state
    parts = Components.from_evaluator(problem.model.build_evaluator()) if isinstance(system, System) else None
    if not parts or parts.count > len(_COMPONENT_LOOKS):
        return []
    handles = []
    for (name, component), (colour, dashes) in zip(
        get_component_problems(problem).items(), _COMPONENT_LOOKS, strict=False
    ):
        g = component.model.build_evaluator().evaluate(mesh.u).reshape(mesh.x.shape)
        if (g <= 0).any() and (g > 0).any():
            ax.contour(mesh.x, mesh.y, _squash(g), [0], colors=[colour], linewidths=1.1, linestyles=[dashes])
            handles.append(Line2D([], [], color=colour, lw=1.1, ls=dashes, label=f"{style.text(name)} = 0"))
    return handles


def _squash(g: np.ndarray) -> np.ndarray:
    """So that an infinite or huge value does not move a line between two nodes."""
    sizes = abs(g[np.isfinite(g) & (g != 0)])
    return np.ma.masked_invalid(np.tanh(g / (np.median(sizes) if len(sizes) else 1)))


def _finish(ax: Axes, plane: _Plane, points: Sequence[DesignPoint], title: str, handles: list[Any]) -> Axes:
    inside = [
        each.u[plane.axes]
        for each in points
        if np.linalg.norm(np.delete(each.u - plane.base, plane.axes)) < _SETTINGS.in_plane
        and abs(each.u[plane.axes]).max() < plane.reach
    ]
    if inside:
        ax.plot(*plane.shown(np.array(inside)), "*", color="black", mec="white", mew=0.6, ms=13, label="design point")
    if not plane.physical:
        ax.set(aspect="equal", xlim=(-plane.reach, plane.reach), ylim=(-plane.reach, plane.reach))
    if plane.problem.dimension > 2:
        title += ", sliced at the " + ("design point" if points else "medians")
    labels, space = plane.problem.model.layout.labels, "" if plane.physical else ", standard normal"
    x, y = (style.format_quantity(labels[axis], {} if space else plane.problem.units) + space for axis in plane.axes)
    return style.finish(ax, title, x, y, handles)
