"""The figure of a hazard integral."""

import numpy as np

from jaxrel.design.curves.hazard import HazardEstimate
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_DECADES = 3  # of probability that are shown below pf


def draw_hazard_integral(result: HazardEstimate, *, ax: Axes | None = None) -> Axes:
    """The hazard curve, the curve of pf, and the part of their integral that lies above each value."""
    ax, curve, name = style.axes(ax), result.curve, style.text(result.curve.parameter)
    values, order = np.unique(curve.values, return_index=True)
    x = np.linspace(values[0], values[-1], 400)
    if values[0] > 0 and np.ptp(np.diff(np.log(values))) < np.ptp(np.diff(values)) / values.mean():
        x = np.geomspace(values[0], values[-1], 400)
        ax.set_xscale("log")
        ax.set_xticks([], minor=True)  # their labels overlap
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5) if values[-1] < 1e3 * values[0] else (1,))  # type: ignore[call-arg]
        ax.xaxis.set_major_formatter("{x:g}")
    given, joint = curve.pf[order], result.pf * (1 - result.share_below[order])
    ax.plot(x, result.hazard.sf(x), color=style.ORANGE, label=f"larger {name}")
    for pf, color, label in (
        (given, style.BLUE, f"failure, given {name}"),
        (joint, "black", f"failure and larger {name}"),
    ):
        ax.plot(values, np.where(pf > 0, pf, np.nan), "o-", color=color, ms=3, lw=1, label=label)
    ax.axhspan(*result.ci, color=style.SKY, alpha=0.5, lw=0, label="95 % interval of pf")
    ax.set(yscale="log", ylim=((result.pf or result.ci[1] or 1) / 10**_DECADES, 1.5))
    label = style.format_quantity(curve.parameter, result.get_units())
    return style.finish(ax, f"pf = {result.pf:.3e} under the hazard", label, "probability")
