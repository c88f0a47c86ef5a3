"""The figure of `analyze_table`."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.analysis.table.columns import GATE_SUFFIX, RESULT_COLUMNS
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.plot import style
from jaxrel.plot.style import Axes

_MAX_LABELLED = 25  # rows whose names fit beside the axes
_GATE_MARKERS = "^svDP*"


def cases(
    table: Any, *, x: Any = None, label: Any = None, target_beta: float | None = None, ax: Axes | None = None
) -> Axes:
    """The beta of each row of a result of `analyze_table`, with its 95 % interval, in order of beta.

    Up to 25 rows are named, and show the betas of a system's gates. For the worst of more, pass
    `table.nsmallest(25, "beta")`. The title counts the rows that have no finite beta.

    Args:
        table: A result of `analyze_table`, or some of its rows.
        x: A column to plot beta against, in place of the order.
        label: The column that names the rows. The default is a named index, or else the first column of text.
        target_beta: Drawn as a line. The rows below it are counted.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: If `x` or `label` is not a column.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(lambda R: R - 10, {"R": rel.Normal(mean=20, std=2)})
        >>> table = rel.analyze_table(problem, {"name": ["B1", "B2"], "R.mean": [16, 20]}, method="form")
        >>> rel.plot.cases(table, target_beta=3.8).get_title("left")
        '2 cases by FORM: 1 below the target'
    """
    if not set(RESULT_COLUMNS[:5]) <= set(getattr(table, "columns", ())):
        raise TypeError(
            f"plot.cases needs a result of analyze_table, with the columns {format_names(RESULT_COLUMNS[:5])}."
        )
    for name in (name for name in (x, label) if name is not None and name not in table.columns):
        raise ValueError(f"The table has no column {name!r}.{suggest_name(name, table.columns)}")
    ax, all_betas = style.axes(ax), table["beta"].to_numpy(float)
    (rows,) = np.nonzero(np.isfinite(all_betas))
    rows = rows[np.argsort(all_betas[rows], kind="stable")]
    shown, beta, is_named = table.iloc[rows], all_betas[rows], x is None and len(rows) <= _MAX_LABELLED
    positions = np.arange(1, len(rows) + 1) if x is None else shown[x].to_numpy()

    def orient(positions: Any, values: Any) -> tuple[Any, Any]:
        return (values, positions) if is_named else (positions, values)

    limits = np.clip(-ndtri(shown[["high", "low"]].to_numpy(float).T), beta.min(initial=0) - 1, beta.max(initial=0) + 1)
    (ax.hlines if is_named else ax.vlines)(positions, *limits, color=style.GREY, lw=1)
    is_converged, is_low = shown["converged"].to_numpy(bool), beta < (-np.inf if target_beta is None else target_beta)
    groups = [
        (is_converged & ~is_low, "beta" if target_beta is None else "meets the target", style.BLUE, "o"),
        (is_converged & is_low, "below the target", style.VERMILION, "o"),
        (~is_converged, "not converged", "black", "x"),
    ]
    size = float(np.clip(2000 / max(len(rows), 1), 4, 30))
    for mask, text, colour, marker in groups:
        if mask.any():
            points = orient(positions[mask], beta[mask])
            ax.scatter(*points, s=30 if marker == "x" else size, c=colour, marker=marker, label=text, zorder=3)
    if is_named:
        _draw_gates(ax, shown, positions)
        ax.set_yticks(positions, [style.text(each) for each in _get_row_names(table, label)[rows]])
        ax.set_ylim(len(rows) + 0.7, 0.3)
        ax.grid(axis="y", color="0.92")
        ax.set_axisbelow(True)
    if target_beta is not None:
        (ax.axvline if is_named else ax.axhline)(
            target_beta, color="black", ls="--", lw=1, label=f"target {target_beta:g}"
        )

    counts = [f"{np.sum(all_betas < target_beta):,} below the target"] if target_beta is not None else []
    counts += [f"{len(table) - len(rows):,} without a finite beta"] * (len(rows) < len(table))
    title = f"{len(table):,} case{'s' * (len(table) != 1)}{' by FORM' * bool(len(rows) and shown['low'].isna().all())}"
    axis_name = "" if is_named else "rank" if x is None else style.text(x)
    return style.finish(ax, title + f": {', '.join(counts)}" * bool(counts), *orient(axis_name, "reliability index β"))


def _draw_gates(ax: Axes, table: Any, positions: np.ndarray) -> None:
    columns = [name for name in table.columns if isinstance(name, str) and name.endswith(GATE_SUFFIX)]
    for name, marker, colour in zip(columns, _GATE_MARKERS, (*style.CYCLE[2:], style.GREY), strict=False):
        text = style.text(name.removesuffix(GATE_SUFFIX))
        ax.scatter(table[name], positions, s=70, marker=marker, facecolors="none", edgecolors=colour, label=text)


def _get_row_names(table: Any, label: Any) -> np.ndarray:
    if label is None and table.index.dtype.kind == "i" and not table.index.name:
        texts = (name for name, values in table.items() if all(isinstance(each, str) for each in values))
        label = next((name for name in texts if name not in RESULT_COLUMNS), None)
    return (table.index if label is None else table[label]).to_numpy()
