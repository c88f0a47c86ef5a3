"""Beta or pf over a parameter."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.design.curves.result import CheckedSweep, SampledDesign, SampledSweep, Swept
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_MAX_MARKED = 25  # values: more dots would hide the band


def sweep(result: Any, *, target: float | None = None, of: str = "beta", ax: Axes | None = None) -> Axes:
    """Beta or pf over a parameter, with the 95 % band of a sampled curve.

    Args:
        result: What `sweep` returned, or a sampled result of `solve_for`.
        target: The beta that is required, drawn as a line.
        of: "beta", or "pf" for a logarithmic axis of the failure probability.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=10, std=1)}, parameters={"S": 7})
        >>> rel.plot.sweep(rel.sweep(problem, "S", [5, 6, 7]), target=3.8).get_xlabel()
        'S'
    """
    style.require(result, (Swept, SampledDesign), "sweep", "the result of sweep")
    if of not in ("beta", "pf"):
        raise ValueError(f"of must be 'beta' or 'pf', not {of!r}.")
    ax, name, symbol = style.axes(ax), style.text(result.parameter), "β" if of == "beta" else "pf"
    title, units = f"{symbol} over {name}", result.get_units()
    if isinstance(result, SampledDesign):
        ends = np.where(np.isfinite(result.interval), result.interval, result.curve.values[[0, -1]])
        ax.axvspan(*ends, color=style.ORANGE, alpha=0.3, lw=0, label="interval of the value")
        ax.axvline(result.value, color=style.ORANGE)
        title, target = f"{name} = {result.value:.6g}", result.beta if target is None else target
        result = result.curve
    _draw_curve(ax, result, of)
    if target is not None:
        label = f"target, {target:g}" if of == "beta" else f"target, {ndtr(-target):.3g}"
        ax.axhline(target if of == "beta" else ndtr(-target), color=style.VERMILION, ls="--", label=label)
    ax.ticklabel_format(axis="x", scilimits=(-2, 5), useMathText=True)
    x = style.format_quantity(result.parameter, units) if result.values.ndim == 1 else f"row of {name}"
    return style.finish(ax, title, x, "reliability index β" if of == "beta" else "failure probability")


def _draw_curve(ax: Axes, result: Swept, of: str) -> None:
    values = result.values if result.values.ndim == 1 else np.arange(len(result.values))
    order = np.argsort(values)

    def shown(pf: np.ndarray) -> np.ndarray:
        heights = -ndtri(pf[order]) if of == "beta" else pf[order]
        return np.where(np.isfinite(heights) & (pf[order] > 0), heights, np.nan)

    if of == "pf":
        ax.set_yscale("log")
    if isinstance(result, SampledSweep):
        band = shown(result.low), shown(result.high)
        ax.fill_between(values[order], *band, color=style.SKY, alpha=0.5, lw=0, label="95 % interval")
        line, is_sampled = "o-" if len(values) <= _MAX_MARKED else "-", result.basis == "sampled"
        ax.plot(
            values[order],
            shown(result.pf),
            line,
            color=style.BLUE,
            ms=3,
            lw=1,
            label="sampled" if is_sampled else "FORM",
        )
        if is_sampled and isinstance(result, CheckedSweep) and np.isfinite(result.form_beta).any():
            ax.plot(values[order], shown(ndtr(-result.form_beta)), ":", color=style.GREY, label="FORM")
        if (is_bound := result.pf[order] == 0).any():
            marker = "^" if of == "beta" else "v"
            ax.plot(values[order][is_bound], band[1][is_bound], marker, color=style.GREY, ms=4, label="only a bound")
    else:
        heights = result.beta[order] if of == "beta" else shown(result.pf)
        ax.plot(values[order], heights, "o-", color=style.BLUE, ms=3, label="FORM")
    if not result.converged:
        lost = values[~result.converged_at]
        ax.plot(lost, 0.03 + 0 * lost, "x", color="black", transform=ax.get_xaxis_transform(), label="not converged")
