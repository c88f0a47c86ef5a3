"""Figures of the table of `compare`, over all of its problems."""

import math
from typing import Any

import numpy as np

from jaxrel.engine.options import check_fraction
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_TOLERANCES_PER_DECADE = 5  # as in COCO


def ecdf(table: Any, *, tolerance: float | None = None, ax: Axes | None = None) -> Axes:
    """The share of targets that each optimiser has reached, against the calls of one run.

    As in COCO, every run on every problem has several targets: errors in beta from 1 down to the table's tolerance,
    five to a decade. A cross marks the end of the budget.

    Args:
        table: The result of `compare`, or some of its rows.
        tolerance: A single target, in place of those.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> table = rel.compare("r-s", rel.PSO(population=10), runs=2, calls=500)
        >>> rel.plot.ecdf(table).get_ylabel()
        'share of targets reached'
    """
    _check_table(table, "ecdf")
    runs_by_problem = table.group_runs()
    first = next(iter(runs_by_problem.values()))
    if tolerance is None:
        smallest = next(iter(first.values())).tolerance
        targets = np.geomspace(1, smallest, 1 + math.ceil(-_TOLERANCES_PER_DECADE * math.log10(smallest)))
        title = f"{len(targets)} targets, from 1 to {smallest:g} in β"
    else:
        targets, title = [check_fraction("tolerance", tolerance)], f"A target of {tolerance:g} in β"
    ax = style.axes(ax)
    for label, line_style in zip(first, style.cycle_line_styles(), strict=False):
        runs = [each[label] for each in runs_by_problem.values()]
        calls = np.concatenate([each.count_calls(target) for each in runs for target in targets])
        ends = [end for each in runs for end in each.result.history_calls[[0, -1]]]
        steps = np.union1d(calls[np.isfinite(calls)], [min(ends), max(ends)])
        shares = np.searchsorted(np.sort(calls), steps, "right") / len(calls)
        ax.step(steps, shares, where="post", marker="x", markevery=[-1], label=style.text(label), **line_style)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    title += f", on {len(runs_by_problem)} problems" if len(runs_by_problem) > 1 else ""
    return style.finish(ax, title, "calls of g in one run", "share of targets reached")


def ranks(table: Any, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The critical-difference diagram: each optimiser's mean rank over the problems.

    A vertical bar joins optimisers that Nemenyi's test does not separate. If the Friedman test finds no difference,
    one bar joins all.

    Args:
        table: The result of `compare` for at least 3 optimisers and 2 problems, or some of its rows.
        alpha: The significance level.
        ax: Axes to draw in.

    Returns:
        The axes.

    References:
        Demšar (2006). Statistical comparisons of classifiers over multiple data sets. JMLR 7, 1-30.

    Example:
        >>> import jaxrel as rel
        >>> optimizers = [rel.PSO(population=10, social=social) for social in (0, 0.6, 1.2)]
        >>> table = rel.compare({"a": "r-s", "b": "r-s"}, optimizers, runs=2, calls=500)
        >>> rel.plot.ranks(table).get_xlabel()
        'mean rank; 1 is best'
    """
    _check_table(table, "ranks")
    test, ax = table.run_friedman_test(alpha=alpha), style.axes(ax)
    means, difference = np.array(list(test.mean_ranks.values())), test.critical_difference
    rows = np.arange(len(means))
    ax.hlines(rows, 1, means, color=style.GREY, lw=0.6, ls=":")
    ax.plot(means, rows, "o", color=style.BLUE)
    for row, mean in enumerate(means):
        ax.annotate(f"{mean:.2f}", (mean, row), (6, 0), textcoords="offset points", va="center", fontsize="small")
    last_rows = np.searchsorted(means, means + (difference if test.p_value < alpha else np.inf), "right") - 1
    groups = [(first, last) for last, first in zip(*np.unique(last_rows, return_index=True), strict=True)]
    groups, spacing = [group for group in groups if group[0] < group[1]], 0.025 * len(means)
    for index, (first, last) in enumerate(groups, 1):
        label = "not separated" if index == 1 else None
        ax.plot([1 - index * spacing] * 2, [first, last], color="black", lw=3, solid_capstyle="round", label=label)
    ax.plot([1, 1 + difference], [-1, -1], "|-", color=style.VERMILION, label=f"critical difference,\n{difference:.2f}")
    ax.set_yticks(rows, map(style.text, test.mean_ranks))
    ax.set_xticks(rows + 1)
    limits = 1 - (len(groups) + 1) * spacing, max(len(means), 1 + difference) + 4 * spacing
    ax.set(xlim=limits, ylim=(len(means) - 0.5, -1.5))
    return style.finish(ax, f"Friedman test: p = {test.p_value:.2g}", "mean rank; 1 is best", "")


def _check_table(table: Any, figure: str) -> None:
    if not hasattr(table, "group_runs"):
        raise TypeError(f"plot.{figure} needs the table of compare, not a {type(table).__name__}.")
