"""The course of active learning."""

import numpy as np

from jaxrel.plot import style
from jaxrel.plot.estimates import convergence
from jaxrel.plot.style import Axes
from jaxrel.results.estimate import Estimate


def learning(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """pf and its band against the number of runs of a solver, and below it g of each run.

    Variables that the solver does not take are at their likely values given failure. The band of each round assumes
    that no errors of the surrogate cancel, so it is wider than the final interval.

    Args:
        result: An estimate of active learning.
        ax: Axes to draw in.

    Returns:
        The axes of pf. Those of the runs take the lower part of its place.

    Example:
        >>> import jaxrel as rel
        >>> result = rel.active_learning(rel.examples.load("r-s"), tolerance=0.2)
        >>> rel.plot.learning(result).figure.axes[1].get_xlabel()
        'runs of the solver'
    """
    style.require(result, Estimate, "learning", "an Estimate of active learning")
    if (record := result.learning) is None:
        raise ValueError("This estimate holds no runs. Pass one of active_learning, or of analyze with a solver.")
    ax, g, numbers = convergence(result, ax=ax), record.g, np.arange(1, len(record.g) + 1)
    ax.set(xscale="linear", xlim=(0, 1.03 * len(g)), xlabel="")
    ax.set_ylim(*(np.multiply(ax.get_ylim(), [0.9, 1.1])))
    ax.tick_params(labelbottom=False)
    if cell := ax.get_subplotspec():
        rows = cell.subgridspec(2, 1, height_ratios=(3, 2))
        ax.set_subplotspec(rows[0])
        below = ax.figure.add_subplot(rows[1], sharex=ax)
    else:
        below = ax.inset_axes((0, -0.7, 1, 0.6), sharex=ax)
    if record.stored_count:
        below.axvspan(0, record.stored_count + 0.5, color=style.GREY, alpha=0.15, lw=0, label="stored before")
    sizes = abs(g[np.isfinite(g) & (g != 0)])
    largest = sizes.max() if len(sizes) else 1.0
    shown = np.nan_to_num(g, nan=0, posinf=largest, neginf=-largest)
    for is_chosen, marker, color, label in (
        (g > 0, "o", style.BLUE, "safe"),
        (g <= 0, "v", style.VERMILION, "failed"),
        (np.isnan(g), "x", "black", "no answer"),
    ):
        if is_chosen.any():
            below.plot(numbers[is_chosen], shown[is_chosen], marker, color=color, ms=3.5, label=label)
    below.axhline(0, color=style.GREY, lw=0.8, zorder=0)
    if len(sizes) and largest > 10 * (typical := np.quantile(sizes, 0.75)):  # far runs would flatten the rest
        below.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
    style.finish(below, "", "runs of the solver", "g")
    return ax
