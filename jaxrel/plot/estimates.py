"""Figures drawn from a result alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.plot import style
from jaxrel.plot.style import Axes
from jaxrel.results.design_point import DesignPoint, SearchResult
from jaxrel.results.estimate import Estimate

_MAX_BARS = 15  # more would not leave room for their labels
_CLOSEST = 1e-9  # on a log axis of the distance to the best beta


def importance(result: Any, *, ax: Axes | None = None) -> Axes:
    """Each variable's share of the variance of g at the nearest design point.

    Args:
        result: A design point, or a result that has one.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.examples.load("r-s")
        >>> rel.plot.importance(rel.form(problem)).get_xlabel()
        'share of variance, %'
    """
    points = getattr(result, "design_points", ())
    point = points[0] if points else result
    style.require(point, DesignPoint, "importance", "a result with a design point")
    if not np.isfinite([point.beta, *point.u]).all():
        raise ValueError("This result has no design point, so it has no importance factors.")
    rows = point.rows()
    shares, alphas = np.transpose([(row.importance, row.alpha) for row in rows])
    order = np.argsort(-shares, kind="stable")
    count = len(order) if len(order) <= _MAX_BARS else min(np.count_nonzero(shares >= 0.001), _MAX_BARS)
    shown, rest = order[:count], order[count:]
    ax, labels = style.axes(ax), [style.text(rows[index].label) for index in shown]
    for chosen, colour, label in (
        (alphas[shown] > 0, style.VERMILION, "load, α > 0"),
        (alphas[shown] <= 0, style.BLUE, "resistance, α < 0"),
    ):
        if chosen.any():
            bars = ax.barh(np.flatnonzero(chosen), 100 * shares[shown][chosen], color=colour, label=label)
            ax.bar_label(bars, fmt=_format_percentage, padding=3, fontsize="small")
    if len(rest):
        bars = ax.barh(len(shown), 100 * shares[rest].sum(), color=style.GREY)
        ax.bar_label(bars, fmt=_format_percentage, padding=3, fontsize="small")
        labels.append(f"{len(rest)} others")
    ax.set_yticks(range(len(labels)), labels)
    ax.invert_yaxis()
    ax.margins(x=0.12)
    which = f"the nearest of {len(points)} design points" if len(points) > 1 else "the design point"
    title = f"At {which}, first-order β = {point.beta:.3f}"
    return style.finish(ax, title, "share of variance, %", "variable")


def _format_percentage(value: float) -> str:
    return "<0.1" if value < 0.1 else f"{value:.1f}"


def convergence(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """pf against the number of samples, with its 95 % band.

    Args:
        result: The estimate of any sampler.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.examples.load("r-s")
        >>> rel.plot.convergence(rel.monte_carlo(problem, 10_000)).get_ylabel()
        'failure probability'
    """
    style.require(result, Estimate, "convergence", "a sampled Estimate")
    ax, (samples, pf, low, high) = style.axes(ax), (result.history[key] for key in ("samples", "pf", "low", "high"))
    # Early intervals are wide enough to flatten the rest, so the view follows the last one.
    top = min(result.ci[1] * 30, 1.25 * high.max()) if result.pf else 1.5 * high.max()
    bottom = max(result.pf / 30, 0.8 * low.min()) if result.pf else result.ci[1] / 10
    low = np.maximum(low, bottom / 10)  # a log axis cannot show zero
    ax.fill_between(samples, low, high, color=style.SKY, alpha=0.35, lw=0, label="95 % interval")
    ax.vlines(samples[-1], low[-1], high[-1], color=style.BLUE)
    if result.pf:
        ax.plot(samples, np.where(pf > 0, pf, np.nan), "o-", color=style.BLUE, ms=3, label="estimate")
    if result.form is not None and result.pf / 1e3 < result.form.pf < result.pf * 1e3:
        ax.axhline(result.form.pf, color=style.VERMILION, ls="--", label="FORM")
        bottom, top = min(bottom, result.form.pf / 1.2), max(top, result.form.pf * 1.2)
    ax.set(xscale="log" if samples[-1] > 30 * samples[0] else "linear", ylim=(bottom, top))
    ax.set_yscale("log" if top > 10 * bottom else "linear")
    if ax.get_yscale() == "linear":
        ax.yaxis.set_major_formatter("{x:.2e}")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5, integer=True)
    value = f"pf = {result.pf:.3e}" if result.pf else f"pf < {result.ci[1]:.2e}"
    unit = "calls of g" if result.method == "active_learning" else "samples"
    return style.finish(ax, f"{value} by {result.method}", unit, "failure probability")


def runs(results: Any, *, ax: Axes | None = None) -> Axes:
    """How optimisers approach the best beta that any run found: the median run, in a band from best to worst.

    Args:
        results: A result of `search`, a dictionary of them by label, or the table of `compare` for one problem.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.examples.load("r-s")
        >>> rel.plot.runs(rel.search(problem, rel.PSO(), runs=2)).get_xlabel()
        'calls of g in one run'
    """
    results = _label_results(results)
    ax, ends = style.axes(ax), abs(np.concatenate([each.betas[each.on_surface] for each in results.values()]))
    if not len(ends):
        raise ValueError("No run ended on g = 0, so there is no beta to approach.")
    for (label, result), line_style in zip(results.items(), style.cycle_line_styles(), strict=False):
        gaps = np.sort(np.maximum(abs(abs(result.history) - ends.min()), _CLOSEST), axis=0)
        farthest = gaps[np.isfinite(gaps)].max(initial=1)
        low, middle, high = gaps[0], gaps[len(gaps) // 2], np.minimum(gaps[-1], farthest)
        ax.fill_between(result.history_calls, low, high, color=line_style["color"], alpha=0.15, lw=0)
        ax.plot(result.history_calls, middle, label=style.text(label), **line_style)
    ax.set(xscale="log", yscale="log")
    title = f"Median run, and best to worst; best |β| = {ends.min():.4f}"
    return style.finish(ax, title, "calls of g in one run", "distance from the best β")


def _label_results(results: Any) -> dict[Any, SearchResult]:
    if pairs := getattr(results, "results", None):
        rows = list(zip(results["problem"], results["optimizer"], strict=True))
        if len({problem for problem, _ in rows}) > 1:
            raise ValueError("The table holds several problems. Choose one, as in table[table.problem == name].")
        return {label: pairs[problem, label] for problem, label in rows}
    labelled = dict(results) if isinstance(results, Mapping) else {"median run": results}
    for each in labelled.values():
        style.require(each, SearchResult, "runs", "results of search or compare")
    return labelled
