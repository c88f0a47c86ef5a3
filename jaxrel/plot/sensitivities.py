"""What moves beta, and whose uncertainty counts."""

from collections.abc import Iterator

import numpy as np

from jaxrel.design.derivatives.result import KINDS, SampledSensitivity, Sensitivity
from jaxrel.design.sobol.result import Sobol
from jaxrel.inputs import moments
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_MAX_ROWS = 15  # more would not leave room for their labels
_STEP = 0.1  # relative, of a standard deviation or a parameter; a mean moves by as much of the standard deviation


def derivatives(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """How far beta moves, to first order, for a small rise in each moment and parameter; the largest first.

    A mean rises by a tenth of its variable's standard deviation, and a standard deviation or a parameter by 10 %.

    Args:
        result: What `sensitivity` returned. A sampled one is drawn with its 95 % intervals.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> rel.plot.derivatives(rel.sensitivity(rel.examples.load("r-s"))).get_xlabel()
        'change in β'
    """
    style.require(result, Sensitivity, "derivatives", "the result of sensitivity")
    rows = sorted((row for row in _list_changes(result) if np.isfinite(row[2])), key=lambda row: -abs(row[2]))
    ax, shown, is_sampled = style.axes(ax), rows[:_MAX_ROWS], isinstance(result, SampledSensitivity)
    legend = {"mean": "mean, + 0.1 std", "std": "std, + 10 %", "parameter": "parameter, + 10 %"}
    for kind, colour in zip(KINDS, (style.BLUE, style.ORANGE, style.GREEN), strict=True):
        if own := [(at, *row[2:]) for at, row in enumerate(shown) if row[0] == kind]:
            positions, changes, errors = np.transpose(own)
            ax.barh(positions, changes, xerr=errors if is_sampled else None, color=colour, label=legend[kind])
    ax.set_yticks(range(len(shown)), [style.text(row[1]) for row in shown])
    ax.invert_yaxis()
    ax.axvline(0, color=style.GREY, lw=0.8)
    title = f"{'Sampled' if is_sampled else 'First-order'} β = {result.beta:.3f}"
    title += _describe_truncation(len(rows)) if rows else "; no derivative was found"
    return style.finish(ax, title, "change in β", "")


def _list_changes(result: Sensitivity) -> Iterator[tuple[str, str, float, float]]:
    """The kind, a label, the change in beta and its half-width."""
    problem = result.provenance.problem
    marginals = problem.model.joint.marginals
    for kind in KINDS:
        for name, slopes in getattr(result, f"dbeta_d{kind}").items():
            is_moment = kind != "parameter"
            size = moments.get_base_distribution(marginals[name]).std if is_moment else problem.parameters[name]
            high = getattr(result, f"dbeta_d{kind}_ci")[name][1] if isinstance(result, SampledSensitivity) else slopes
            changes, errors = np.asarray(_STEP * size * slopes), np.asarray(_STEP * abs(size) * (high - slopes))
            for index in np.ndindex(changes.shape):
                label = f"{name}{list(index)}" if index else name
                yield kind, f"{kind} of {label}" if is_moment else label, float(changes[index]), float(errors[index])


def sobol(result: Sobol, *, ax: Axes | None = None) -> Axes:
    """The first-order and total indices with their 95 % intervals, the largest total first.

    Args:
        result: What `sobol` returned.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> rel.plot.sobol(rel.sobol(rel.examples.load("r-s"), samples=1000)).get_xlabel()
        'share of variance, %'
    """
    style.require(result, Sobol, "sobol", "the result of sobol")
    ax, names = style.axes(ax), sorted(result.total, key=lambda name: -result.total[name])[:_MAX_ROWS]
    for offset, colour, label, indices, intervals in (
        (-0.2, style.BLUE, "first-order", result.first, result.first_ci),
        (0.2, style.ORANGE, "total", result.total, result.total_ci),
    ):
        values, ends = (100 * np.array([each[name] for name in names]) for each in (indices, intervals))
        ax.barh(np.arange(len(names)) + offset, values, 0.4, xerr=abs(ends.T - values), color=colour, label=label)
    ax.set_yticks(range(len(names)), [style.text(name) for name in names])
    ax.invert_yaxis()
    title = f"Sobol' indices of {result.of}{_describe_truncation(len(result.total))}"
    title += "; NOT converged" * (not result.converged)
    return style.finish(ax, title, "share of variance, %", "variable")


def _describe_truncation(count: int) -> str:
    return f"; the {_MAX_ROWS} largest of {count:,}" if count > _MAX_ROWS else ""
