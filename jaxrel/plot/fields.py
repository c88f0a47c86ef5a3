"""A field or a process over its points."""

import itertools
import math
from typing import Any

import numpy as np

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.fields.points import Grid
from jaxrel.plot import style
from jaxrel.plot.style import Axes
from jaxrel.results.design_point import DesignPoint

_SAMPLES = 3  # on a line: more hide each other
_MAX_DOTS = 3000  # in a volume: more hide those behind
_SHOWN_SCORE = 0.4  # of the largest: in a volume, points that have moved less are left out, to let the rest be seen
_OBLIQUE = np.array([[1, 0.45, 0], [0, 0.35, 1]])


def field(subject: Any, name: str | None = None, *, seed: int = 0, ax: Axes | None = None) -> Axes:
    """A `Field` or a `Process` over `at`: at a result's nearest design point, or else as random samples.

    It is a curve on a line and a map in a plane. In a volume it is an oblique view of the points that lie farthest from
    the median.

    Args:
        subject: A result with a design point, a design point, a `Field` or a `Process`.
        name: Which of a result's fields to draw. The default is the most important.
        seed: Decides the samples.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> rel.plot.field(rel.form(rel.examples.load("diffusion"))).get_ylabel()
        'a'
    """
    if isinstance(subject, RandomFunction):
        samples, kind = subject.sample(_SAMPLES, seed), type(subject).__name__.lower()
        median = np.broadcast_to(subject.distribution.ppf(0.5), subject.shape)
        if subject.at.ndim == 1:
            return _draw_curves(style.axes(ax), subject.at, samples, median, None, "value", f"Samples of the {kind}")
        scores = subject.distribution.to_standard(samples[0])
        return _draw_map(style.axes(ax), subject.at, samples[0], scores, "value", f"A sample of the {kind}")
    point = (getattr(subject, "design_points", ()) or [subject])[0]
    style.require(point, DesignPoint, "field", "a Field, a Process, or a result with a design point")
    if not point.fields or not np.isfinite(point.beta):
        raise ValueError("This result has no design point with a Field or a Process.")
    name = max(point.fields, key=point.importance.__getitem__) if name is None else name
    if name not in point.fields:
        raise ValueError(
            f"There is no field {name!r}.{suggest_name(name, point.fields)} Here are {format_names(point.fields)}."
        )
    own, label = point.fields[name], style.format_quantity(name, getattr(subject, "get_units", dict)())
    title = f"{style.text(name)} at the design point, first-order β = {point.beta:.3f}"
    if own.at.ndim == 1:
        return _draw_curves(style.axes(ax), own.at, point.x[name][None], own.median, "design point", label, title)
    return _draw_map(style.axes(ax), own.at, point.x[name], own.scores, label, title)


def _draw_curves(ax: Axes, at: Any, curves: Any, median: Any, entry: str | None, label: str, title: str) -> Axes:
    order = np.argsort(at, kind="stable")
    for curve, colour in zip(curves, style.CYCLE, strict=False):
        ax.plot(
            at[order], curve[order], color=colour, lw=1.4 if entry else 0.8, marker="o" * (len(at) < 30), label=entry
        )
    ax.plot(at[order], median[order], "--", color=style.GREY, lw=1, label="median")
    return style.finish(ax, title, "position or time", label)


def _draw_map(ax: Axes, at: np.ndarray, values: np.ndarray, scores: np.ndarray, label: str, title: str) -> Axes:
    points, values = at.reshape(values.size, -1), values.ravel()
    if points.shape[1] == 3:
        drawn, axes = _draw_volume(ax, points, values, scores.ravel()), ("x, with y oblique", "z")
        title += "\nThe points farthest from the median"
    else:
        drawn, axes = _draw_plane(ax, points, values), ("x", "y")
    ax.figure.colorbar(drawn, ax=ax, label=label)
    return style.finish(ax, title, *axes)


def _draw_plane(ax: Axes, points: np.ndarray, values: np.ndarray) -> Any:
    sides, grid = np.ptp(points, axis=0), Grid.through(points)
    if sides.max() < 5 * sides.min():  # a thinner one would shrink to a stripe
        ax.set_aspect("equal")
    if not grid or len(grid.axes) < 2:  # triangles would fill a hole or a notch
        return _draw_dots(ax, points.T, values, np.clip(5e4 / len(values), 2, 120))
    cells = np.full(math.prod(grid.shape), np.nan)
    cells[grid.nodes] = values
    return ax.pcolormesh(*grid.axes, cells.reshape(grid.shape).T, shading="nearest", rasterized=True)


def _draw_volume(ax: Axes, points: np.ndarray, values: np.ndarray, scores: np.ndarray) -> Any:
    corners = np.array(list(itertools.product(*zip(points.min(axis=0), points.max(axis=0), strict=True))))
    for one, other in itertools.combinations(corners, 2):
        if np.count_nonzero(one != other) == 1:
            ax.plot(*_OBLIQUE @ np.transpose([one, other]), color=style.GREY, lw=0.6, zorder=0)
    shown = np.flatnonzero(abs(scores) >= _SHOWN_SCORE * abs(scores).max())
    shown = shown[np.argsort(abs(scores[shown]), kind="stable")][-_MAX_DOTS:]  # the farthest are drawn last
    return _draw_dots(ax, _OBLIQUE @ points[shown].T, values[shown], np.clip(2e4 / len(shown), 6, 60))


def _draw_dots(ax: Axes, xy: np.ndarray, values: np.ndarray, size: float) -> Any:
    return ax.scatter(xy[0], xy[1], c=values, s=size, lw=0, rasterized=True)
