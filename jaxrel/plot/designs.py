"""Figures of an optimised design, and of calibrated factors."""

import numpy as np

from jaxrel.design.calibration.result import Calibration
from jaxrel.design.optimization.result import Optimum, label_by_problem
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_MAX_ROWS = 20  # more would not leave room for their labels


def optimum(result: Optimum, *, ax: Axes | None = None) -> Axes:
    """Where each parameter of the cheapest design lies between its bounds.

    Args:
        result: What `optimize` returned.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> column = rel.examples.load("short-column")
        >>> rel.plot.optimum(rel.optimize(lambda b: b, column, {"b": (5, 15)}, beta=2.5)).get_ylabel()
        'parameter'
    """
    style.require(result, Optimum, "optimum", "the result of optimize")
    labels, *numbers = zip(*result.list_elements(), strict=True)
    ax, rows, (values, lows, highs) = style.axes(ax), np.arange(len(labels)), map(np.array, numbers)
    positions, is_held = (values - lows) / np.where(highs > lows, highs - lows, 1), (values == lows) | (values == highs)
    ax.hlines(rows, 0, 1, color=style.GREY, lw=1, alpha=0.5)
    kinds = (~is_held, "o", style.BLUE, "free"), (is_held, "s", style.VERMILION, "on its bound")
    for chosen, marker, colour, label in kinds:
        if chosen.any():
            ax.plot(positions[chosen], rows[chosen], marker, color=colour, label=label)
    shown = rows[:: -(-len(rows) // _MAX_ROWS)]
    ax.set_yticks(shown, [f"{style.text(labels[row])} = {values[row]:.4g}" for row in shown])
    for row in shown:
        ax.text(-0.03, row, f"{lows[row]:.4g}", ha="right", va="center", color=style.GREY, fontsize="small")
        ax.text(1.03, row, f"{highs[row]:.4g}", va="center", color=style.GREY, fontsize="small")
    ax.set_xticks([0, 1], ["low", "high"])
    ax.set(xlim=(-0.2, 1.2), ylim=(len(rows) - 0.4, -0.6))
    betas, targets = label_by_problem(result.betas), label_by_problem(result.targets)
    tightest = min(betas, key=lambda name: betas[name] - targets[name])
    which = f" in {style.text(tightest)}" * (len(betas) > 1)
    kind = "sampled" if result.basis == "sampled" else "first-order"
    title = f"Cost {result.cost:.5g}; {kind} β = {result.beta:.3f}{which}"
    title += f", for a target of {targets[tightest]:g}" + "\nNot converged" * (not result.converged)
    return style.finish(ax, title, "position between the bounds", "parameter")


def factors(result: Calibration, *, ax: Axes | None = None) -> Axes:
    """The factor that multiplies each characteristic value: gamma, psi times gamma, or phi.

    Args:
        result: What `calibrate` returned.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> member = rel.examples.load("two-variable-loads")
        >>> rel.plot.factors(rel.calibrate(member, "z", beta=4.3, characteristic={"R": 0.77})).get_ylabel()
        'variable'
    """
    style.require(result, Calibration, "factors", "the result of calibrate")
    kinds = {"resistance, φ": style.BLUE, "load, γ": style.VERMILION, "as a companion, ψγ": style.ORANGE}  # noqa: RUF001
    (resistance, load, companion), bars = kinds, []
    for label, name, at in result.list_elements():
        gamma, is_load = np.asarray(result.partial_factors[name])[at], np.asarray(result.is_load[name])[at]
        bars.append((label, gamma, load) if is_load else (label, 1 / gamma, resistance))
        if name in result.combination_factors:
            bars.append((label, np.asarray(result.combination_factors[name])[at] * bars[-1][1], companion))
    bars = [each for each in bars if np.isfinite(each[1])]
    farthest = np.sort(np.argsort([-abs(value - 1) for _, value, _ in bars], kind="stable")[:_MAX_ROWS])
    ax, shown = style.axes(ax), [bars[index] for index in farthest]
    for kind, colour in kinds.items():
        if rows := [row for row, each in enumerate(shown) if each[2] == kind]:
            values = np.array([shown[row][1] for row in rows])
            drawn = ax.barh(rows, values - 1, left=1, color=colour, label=kind)
            ax.bar_label(drawn, [f"{value:.2f}" for value in values], padding=3, fontsize="small")
    ax.axvline(1, color="black", lw=0.8)
    ax.set_yticks(range(len(shown)), [style.text(label) for label, _, _ in shown])
    ax.invert_yaxis()
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    title = f"Factors for {'first-order ' * (result.basis != 'sampled')}β = {result.target:g},"
    title += f" at {style.text(result.parameter)} = {result.value:.4g}"
    title += f"; the {len(shown)} of {len(bars)} farthest from 1" * (len(shown) < len(bars))
    return style.finish(ax, title, "factor on the characteristic value", "variable")
