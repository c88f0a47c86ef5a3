"""The response to a ground motion, over time."""

from typing import Any

import numpy as np

from jaxrel.plot import style
from jaxrel.plot.style import Axes
from jaxrel.structures.dynamics import TimeHistory
from jaxrel.structures.shear_building import BuildingHistory

KINDS = (BuildingHistory, TimeHistory)
_MAX_CURVES = 3  # more hide each other


def draw(history: Any, title: str, ax: Axes | None) -> Axes:
    """The drifts of the storeys that drift most, or the displacement of the node of a frame that moves most."""
    if isinstance(history, BuildingHistory):
        drifts, quantity = np.asarray(history.drifts()), "drift"
        largest = np.argsort(-abs(drifts).max(axis=0))[:_MAX_CURVES]
        curves = {f"storey {storey + 1}": drifts[:, storey] for storey in largest}
    else:
        node = max(history.nodes, key=lambda node: history.peak_displacement(node, history.direction))
        quantity = f"displacement in {history.direction}"
        curves = {f"node {style.text(node)}": np.asarray(history.displacement(node, history.direction))}
    first = next(iter(curves.values()))
    if not np.isfinite(first).all():
        raise ValueError("This response is undefined, so there is nothing to draw. Check the properties and the step.")
    ax, times, peak = style.axes(ax), history.motion.dt * np.arange(len(first)), abs(first).argmax()
    for rank, (label, curve) in enumerate(curves.items()):
        ax.plot(times, curve, color=style.CYCLE[rank], lw=1.0, label=label, zorder=3 - rank / _MAX_CURVES)
    ax.plot(times[peak], first[peak], "o", color="black", ms=4, label=f"peak, at {times[peak]:.3g} s", zorder=4)
    return style.finish(ax, f"{title}: largest {quantity} {abs(first[peak]):.3g}", "time, s", quantity)
