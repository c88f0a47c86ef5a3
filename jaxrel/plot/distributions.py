"""The figures of one variable."""

import textwrap
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.stepped import get_atoms, has_steps
from jaxrel.inputs.fitting.record import DistributionFit
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_POINTS = 401  # of a curve
_BODY, _TAILS = 3.1, 5.2  # in u: how far each figure reaches, which is to 1e-3 and 1e-7
_MAX_RIVALS = 3
_WIDE = 8  # positive data that span a larger ratio get a logarithmic axis
_MAX_POINTS = 2000  # of the data: more only overlap
_FAINTEST = 1e-6  # of the peak density: a curve ends there


def distribution(variable: Distribution, *, tails: bool = False, ax: Axes | None = None) -> Axes:
    """A distribution's density, or its two tails. A vector variable gets a curve for each of its first elements.

    A result of `fit_distribution` is drawn on probability paper instead, with its data and the next best families.
    A value that has a probability of its own, in a `Discrete` or a `Mixture`, is drawn as a stem.

    Args:
        variable: Any distribution.
        tails: Draw the probabilities below and above x on a logarithmic scale, in place of the density.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> ax = rel.plot.distribution(rel.Gumbel(mean=150, std=30), tails=True)
    """
    style.require(variable, Distribution, "distribution", "a distribution")
    if variable.fit:
        return draw_probability_plot(variable.fit, tails=tails, ax=ax)
    shape, ax = np.shape(variable.ppf(0.5)), style.axes(ax)
    title = type(variable).__name__ if shape else textwrap.fill(textwrap.shorten(repr(variable), 150), 75)
    if has_steps(variable) and not tails:
        return _draw_atoms(variable, shape, title, ax)
    points = _POINTS * (10 if has_steps(variable) else 1)
    u = np.linspace(-1, 1, points).reshape(-1, *[1] * len(shape)) * (_TAILS if tails else _BODY)
    x = variable.to_physical(u)
    y = np.broadcast_to(ndtr(-abs(u)), x.shape) if tails else variable.pdf(x)
    for index, colour in zip(np.ndindex(shape), style.CYCLE, strict=False):
        at = (slice(None), *index)
        ax.plot(x[at], y[at], color=colour, label=str(list(index)) if index else None)
    if tails:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    return style.finish(ax, title, "x", "probability beyond x" if tails else "density")


def draw_probability_plot(
    fit: DistributionFit, *, tails: bool = False, x_label: str = "x", ax: Axes | None = None
) -> Axes:
    """On normal paper, so that all families and both tails share one scale. The data reach across the shaded band."""
    ax, data = style.axes(ax), fit.measurements
    scores = ndtri(data.positions())
    reach = max(_TAILS if tails else _BODY, abs(scores).max() + 0.3)
    u = np.linspace(-reach, reach, _POINTS)
    best, *rivals = (each.distribution for each in fit.candidates)
    name = type(best).__name__
    curves = {f"{name}, predictive": fit.distribution} if fit.predictive else {}
    curves |= {type(each).__name__: each for each in (best, *rivals[:_MAX_RIVALS])}
    ax.axhspan(scores[0], scores[-1], color="0.94", zorder=0)
    for number, ((label, each), colour) in enumerate(zip(curves.items(), style.CYCLE, strict=False)):
        ax.plot(each.to_physical(u), u, "--" if number else "-", color=colour, lw=1 if number else 1.8, label=label)
    shown = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MAX_POINTS)))
    shown = shown if len(scores) > _MAX_POINTS else np.arange(len(scores))
    ax.plot(data.exact[shown], scores[shown], "o", color="black", markersize=3.5, label="data")
    for values, marker, label in ((data.above, ">", "larger than this"), (data.below, "<", "smaller than this")):
        if len(values := np.unique(values)):
            ax.plot(values, np.full(len(values), 0.15 - reach), marker, color=style.GREY, markersize=4, label=label)
    body = np.append(data.values, best.to_physical([-1, 1]) if fit.cov else [])  # there may be a single value
    _frame_data(ax, body, np.concatenate([each.to_physical(u[[0, -1]]) for each in curves.values()]))
    ax.set_ylim(-reach, reach)
    powers = [k for k in range(1, 8) if -ndtri(10.0**-k) <= reach]
    ticks = {"0.5": 0.0} | {f"{10.0**-k:.{k}f}": ndtri(10.0**-k) for k in powers}
    ticks |= {f"0.{'9' * k}": -ndtri(10.0**-k) for k in powers}
    ax.set_yticks(list(ticks.values()), list(ticks))
    return style.finish(ax, f"{name} fitted to {len(data.values):,} values", x_label, "probability of this or less")


def _draw_atoms(variable: Distribution, shape: tuple[int, ...], title: str, ax: Axes) -> Axes:
    """A stem for each single value, on an axis of its own if there is a density too."""
    column = (-1, *[1] * len(shape))
    ends = variable.to_physical(np.reshape([-_TAILS, _TAILS], column))
    x = np.linspace(ends[0], ends[1], 10 * _POINTS)
    density = np.nan_to_num(variable.pdf(x), posinf=np.nan, nan=np.nan)
    is_visible = density > _FAINTEST * np.nanmax(density, axis=0, initial=0)
    listed = [np.moveaxis(each + np.zeros((*shape, 1)), -1, 0) for each in get_atoms(variable)]
    stems = ax.twinx() if listed and is_visible.any() else ax
    masses = [variable.pmf(values) for values in listed]
    for index, colour in zip(np.ndindex(shape), style.CYCLE, strict=False):
        at, label = (slice(None), *index), str(list(index)) if index else None
        if len(seen := np.flatnonzero(is_visible[at])):
            span = slice(seen[0], seen[-1] + 1)
            ax.plot(x[at][span], density[at][span], color=colour, label=label)
        for values, mass in zip(listed, masses, strict=True):
            shown, own = mass[at] > ndtr(-_TAILS), colour if index or stems is ax else style.VERMILION
            stems.vlines(values[at][shown], 0, mass[at][shown], color=own)
            stems.plot(values[at][shown], mass[at][shown], "o", color=own, ms=4, label=None if len(seen) else label)
    for each in {ax, stems}:
        each.set_ylim(bottom=0)
    if stems is not ax:
        stems.set_ylabel("probability of a single value", color="black" if shape else style.VERMILION)
        stems.spines[["top"]].set_visible(False)
    return style.finish(ax, title, "x", "density" if is_visible.any() else "probability")


def _frame_data(ax: Axes, values: np.ndarray, ends: np.ndarray) -> None:
    """Show the curves out to their `ends`, unless a long tail would squeeze the data into a line."""
    scale: Any = np.asarray
    unscale: Any = np.asarray
    if 0 < _WIDE * values.min() < values.max() and ends.min() >= 0:
        ax.set_xscale("log")
        scale, unscale, ends = np.log, np.exp, np.maximum(ends, 1e-300)
    low, high = scale(values.min()), scale(values.max())
    span = high - low
    left = np.clip(scale(ends.min()), low - 2 * span, low - span / 20)
    ax.set_xlim(unscale(left), unscale(np.clip(scale(ends.max()), high + span / 20, high + 2 * span)))
