"""Failure over time."""

from typing import Any

import numpy as np

from jaxrel.plot import estimates, solver_runs, style
from jaxrel.plot.style import Axes
from jaxrel.results.display import format_duration
from jaxrel.results.estimate import Estimate
from jaxrel.results.remaining_life import RemainingLife

_DECADES = 6  # shown below the last pf: more flatten the part that matters
_BETA_RANGE = (1.0, 2.5)  # shown below and above the target, at most: more flatten the crossing


def cumulative(result: Estimate, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The probability of having failed by each time, with its 95 % band.

    Args:
        result: An estimate of a problem whose limit state is `over_time`.
        ax: Axes to draw in. A further curve in the same axes takes the next colour.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Example:
        >>> import numpy as np
        >>> import jaxrel as rel
        >>> years = np.arange(21.0)
        >>> problem = rel.Problem(rel.over_time(lambda R: R - 0.1 * years, years), {"R": rel.Normal(mean=3, std=1)})
        >>> rel.plot.cumulative(rel.monte_carlo(problem, 10_000)).get_xlabel()
        'time'
    """
    style.require(result, Estimate, "cumulative", "an Estimate")
    time, pf, low, high = result.cumulative.to_numpy().T
    ax = style.axes(ax)
    colour, earlier = style.CYCLE[len(ax.lines) % len(style.CYCLE)], ax.get_ylim() if ax.lines else (np.inf, 0)
    name = style.text(label) if label else "pf"
    ax.plot(time, np.where(pf > 0, pf, np.nan), color=colour, marker="." if len(time) <= 60 else None, label=name)
    bottom = max(pf[pf > 0].min(initial=high[-1]), high[-1] / 10**_DECADES) / 3
    band = None if label else "95 % interval"
    ax.fill_between(time, np.maximum(low, 1e-300), high, color=colour, alpha=0.25, lw=0, label=band)
    ax.set(yscale="log", ylim=(min(bottom, earlier[0]), max(min(2 * high[-1], 1), earlier[1])))
    ax.margins(x=0)
    ax.grid(axis="y", lw=0.4, alpha=0.5)
    title = f"pf = {result.pf:.3e} by time {time[-1]:g}" if len(ax.lines) == 1 else "With 95 % intervals"
    return style.finish(ax, title, style.format_quantity("time", result.get_units()), "probability of failure by then")


def remaining_life(life: RemainingLife, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The beta of each period given survival, with its 95 % band, the target, and the time at which they cross.

    Args:
        life: From `estimate.compute_remaining_life`.
        ax: Axes to draw in. A further curve in the same axes, such as that after an inspection, takes the next colour.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Example:
        >>> import numpy as np
        >>> import jaxrel as rel
        >>> years = np.arange(21.0)
        >>> problem = rel.Problem(rel.over_time(lambda R: R - 0.1 * years, years), {"R": rel.Normal(mean=3, std=1)})
        >>> life = rel.monte_carlo(problem, 100_000).compute_remaining_life(beta=2.3, target_cov=0.1)
        >>> rel.plot.remaining_life(life).get_xlabel()
        'time'
    """
    style.require(life, RemainingLife, "remaining_life", "the result of compute_remaining_life")
    ax, rates, target = style.axes(ax), life.periods, life.beta
    time, betas = rates.compute_beta_times(life.step), rates.compute_betas(life.step)
    curve_count = sum(line.get_gid() == "beta" for line in ax.lines)
    colour, earlier = style.CYCLE[curve_count % len(style.CYCLE)], ax.get_ylim() if curve_count else (np.inf, -np.inf)
    if (name := f"target, beta {target:g}") not in ax.get_legend_handles_labels()[1]:
        ax.axhline(target, color="black", lw=0.9, ls="--", label=name)
    verdict = life.status.replace("_", " ") if life.value is None else f"reached at {life.format_time(life.value)}"
    name = f"{style.text(label)}:\n{verdict}" if label else verdict
    is_known = rates.low > 0  # elsewhere too few samples failed for more than a bound
    marker = "." if len(time) <= 30 else None
    ax.plot(time[is_known], betas[0][is_known], color=colour, marker=marker, label=name, gid="beta")
    ax.fill_between(time[is_known], *np.maximum(betas[1:, is_known], -10), color=colour, alpha=0.25, lw=0)
    is_outside = ~(np.logical_or.accumulate(is_known) & np.logical_or.accumulate(is_known[::-1])[::-1])
    if (is_bounded := is_outside & np.isfinite(betas[1])).any():
        ax.plot(time, np.where(is_bounded, betas[1], np.nan), color=colour, lw=0.9, ls=":", label="lower bound")
    if life.value is not None:
        low, high = np.clip(life.ci, life.start, time[-1])
        errors = [[life.value - low], [high - life.value]]
        ax.errorbar(life.value, target, xerr=errors, fmt="o", color=colour, ms=4, capsize=3, zorder=3)
    shown = np.append(betas[0][is_known], target)
    bottom = max(shown.min(), min(target - _BETA_RANGE[0], shown[0])) - 0.15
    top = min(shown.max(), max(target, shown.min()) + _BETA_RANGE[1]) + 0.15
    ax.set_ylim(min(bottom, earlier[0]), max(top, earlier[1]))
    ax.margins(x=0)
    ax.grid(axis="y", lw=0.4, alpha=0.5)
    x_label = style.format_quantity("time", units := life.units)
    y_label = f"beta of a period of {style.text(format_duration(life.step, units.get('time', '')))}"
    return style.finish(ax, "Reliability given survival, with 95 % intervals", x_label, y_label)


def plot_estimate(result: Estimate, **options: Any) -> Axes:
    """pf against time if the estimate has it, and else against samples or runs."""
    draw = solver_runs.learning if result.learning else estimates.convergence
    return (cumulative if result.has_cumulative else draw)(result, **options)  # type: ignore[operator]
