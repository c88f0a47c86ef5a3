"""A frame's collapse mechanism, with its hinges."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.plot import style
from jaxrel.plot.style import Axes
from jaxrel.structures.collapse import Mechanism
from jaxrel.structures.response import FrameResponse

_LARGEST_MOVE = 0.08  # of the frame's size: a larger one is easier to see, and stretches the members more
_INSET = 0.02  # of the frame's size, from a joint to its hinge, which shows whose the hinge is


def draw(
    mechanism: Mechanism, title: str, scale: float | None, ax: Axes | None, draw_loads: Callable[..., Any]
) -> Axes:
    if not mechanism.hinges:
        raise ValueError(f"The collapse load is {mechanism.load_factor}, so there is no mechanism to draw.")
    topology, ax = mechanism.model.topology, style.axes(ax)
    nodes, size = topology.coordinates, np.ptp(topology.coordinates, axis=0).max()

    # Each member is two straight pieces, which meet at its span's hinge if it has one.
    at, kinks = np.full(len(topology.ends), 0.5), np.zeros(len(topology.ends))
    for member, position, rotation in mechanism.hinges:
        if 0 < position < 1:
            at[topology.members[member]], kinks[topology.members[member]] = position, rotation
    stations = np.stack([0 * at, at, 0 * at + 1], axis=1)[..., None]
    lines, moves = (
        each[topology.ends[:, :1]] * (1 - stations) + each[topology.ends[:, 1:]] * stations
        for each in (nodes, mechanism.displacements)
    )
    moves[:, 1] += (kinks * at * (1 - at))[:, None] * topology.vectors @ [[0, -1], [1, 0]]
    if scale is None:
        largest = np.linalg.norm(moves, axis=-1).max()
        scale = _LARGEST_MOVE * size / largest if largest > 1e-4 * size else 0  # a joint may turn alone
    moved, hinges = lines + scale * moves, []
    for member, position, _ in mechanism.hinges:
        index = topology.members[member]
        inset = min(_INSET * size / topology.lengths[index], 0.25)
        shown = position if 0 < position < 1 else abs(position - inset)
        hinges.append([np.interp(shown, stations[index, :, 0], each) for each in moved[index].T])

    for points, colour, width, label in ((lines, style.GREY, 0.8, "unloaded"), (moved, style.BLUE, 1.4, "mechanism")):
        joined = np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        ax.plot(*joined.T, color=colour, lw=width, label=label)
    ax.plot(*nodes[topology.held.any(axis=1)].T, "^", color="black", ms=7, label="support")
    ax.plot(*np.transpose(hinges), "o", color=style.BLUE, mfc="white", ms=5, zorder=4, label="plastic hinge")
    draw_loads(ax, FrameResponse(mechanism.model, None, None, mechanism.factors), nodes, np.eye(2), size)
    ax.set_aspect("equal", adjustable="datalim")
    return style.finish(ax, f"{title}: collapse at {mechanism.load_factor:.4g} times these loads", "x", "y")
