"""A frame or a truss, with its loads and its deformed shape."""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy

from jaxrel.plot import histories, mechanisms, style
from jaxrel.plot.style import Axes
from jaxrel.results.base import Result
from jaxrel.structures.adjusted_response import BeamColumnResponse, BucklingMode
from jaxrel.structures.collapse import Mechanism
from jaxrel.structures.response import FrameResponse, Response, analysis_results

_STATIONS = np.linspace(0, 1, 21)  # along a member: enough for a smooth curve
# As shares of the structure's size: larger ones are easier to see, and hide more of it.
_LARGEST_MOVE = 0.08
_LONGEST_ARROW = 0.14
_LONGEST_SPREAD_ARROW = 0.035
_OBLIQUE = np.array([[1, 0], [0.45, 0.3], [0, 1]])  # from x, y and z, with z up


def structure(subject: Any, *, scale: float | None = None, ax: Axes | None = None) -> Axes:
    """A frame or truss with its supports, its loads and its deformed shape.

    Args:
        subject: A result, whose limit state is then run at the design point and whose first `solve` is drawn; or the
            response that a `solve` returned, or a `buckling_mode`.
            A `shake` is drawn as its time histories, and a `collapse_load` or `collapse_mechanism` as its hinges.
        scale: By how much displacements are magnified. The default makes the largest 8 % of the structure's size.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> frame = rel.structures.Frame.regular([4], [3], loads={"wind": {(0, 1): {"fx": 1}}})
        >>> rel.plot.structure(frame.solve(E=1e4, A=1, I=1)).get_xlabel()
        'x'
    """
    response, title = subject, "Structure"
    if isinstance(subject, Result):
        response, title = find_design_point_response(subject), "At the design point"
        if response is None:
            raise ValueError("This result has no design point, or its limit state calls no Frame.solve or the like.")
    if isinstance(response, histories.KINDS):
        return histories.draw(response, title, ax)
    mode, response = (response, response.shape) if isinstance(response, BucklingMode) else (None, response)
    if isinstance(response, Mechanism):
        return mechanisms.draw(response, title, scale, ax, _draw_loads)
    style.require(response, Response, "structure", "a result, or the response of a solve or a shake")
    if mode is not None and not np.isfinite(mode.load):
        raise ValueError(f"There is no buckled shape to draw, since the buckling load is {mode.load}.")
    response = _convert_to_numpy(response)
    topology, ax = response.model.topology, style.axes(ax)
    view = _OBLIQUE if topology.dimension == 3 else np.eye(2)
    nodes, size = response.coordinates @ view, np.ptp(topology.coordinates, axis=0).max()
    lines, moves = _interpolate_members(nodes[topology.ends]), _compute_displacements(response, mode) @ view
    largest = np.linalg.norm(moves, axis=-1).max()
    if scale is None:
        scale = float(f"{_LARGEST_MOVE * size / largest:.1g}") if largest > 0 else 1.0
    label, summary = f"deformed, {scale:g} times", f"largest displacement {largest:.3g}"
    if mode is not None:
        label, summary = "buckled shape", f"buckles at {mode.load:.4g} times the loads"
    elif getattr(response, "is_unstable", False):
        label, summary = "", "unstable under these loads"
    ax.plot(*_join(lines), color=style.GREY, lw=0.8, label="unloaded")
    ax.plot(*_join(lines + scale * moves), color=style.BLUE, lw=1.4, label=label)
    sprung = response.model.sprung.any(axis=1)
    ax.plot(*nodes[topology.held.any(axis=1) & ~sprung].T, "^", color="black", ms=7, label="support")
    if sprung.any():
        ax.plot(*nodes[sprung].T, "^", color="black", mfc="white", ms=7, label="elastic support")
    _draw_loads(ax, response, nodes, view, size)
    ax.set_aspect("equal", adjustable="datalim")
    labels = ("x, with y oblique", "z") if topology.dimension == 3 else ("x", "y")
    return style.finish(ax, f"{title}: {summary}", *labels)


def _convert_to_numpy(response: Response) -> Response:
    """NumPy's arrays stay float64 outside `enable_x64`."""
    arrays = {name: value for name, value in vars(response).items() if name != "model"}
    return dataclasses.replace(response, **jax.tree.map(np.asarray, arrays))


def find_design_point_response(result: Result) -> Response | None:
    problem, points = result.provenance.problem, getattr(result, "design_points", ())
    if not points or not problem.model.limit_state.is_traceable:
        return None
    with analysis_results.collect() as responses:
        g = problem.model.limit_state.call_at({**problem.parameters, **points[0].x})
    # The function may have changed since the problem captured it.
    is_same = abs(np.asarray(g) - problem.g(points[0].u)) <= 1e-6 * abs(problem.g(0 * points[0].u))
    return responses[0] if responses and is_same.all() else None


def _interpolate_members(ends: np.ndarray) -> np.ndarray:
    """From (members, 2, ...) at the ends to (members, stations, ...), linearly."""
    return ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * _STATIONS[:, None]


def _join(lines: np.ndarray) -> np.ndarray:
    return np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T


def _compute_displacements(response: Response, mode: BucklingMode | None) -> np.ndarray:
    """Shape (members, stations, directions). A frame member bends off its chord by the double integral of M / EI."""
    model, topology = response.model, response.model.topology
    moves = _interpolate_members(response.displacements[model.equation[:, : topology.dimension]][topology.ends])
    if not isinstance(response, FrameResponse):
        return moves
    if mode is not None and mode.alone >= 0:
        bent = np.outer(np.arange(len(moves)) == model.member_of[mode.alone], np.sin(np.pi * _STATIONS) ** 2)
    else:
        bent = np.array([response.moment(member, _STATIONS) for member in topology.members]) / _get_rigidities(response)
        for _ in range(2):
            bent = scipy.integrate.cumulative_simpson(bent, x=_STATIONS, initial=0)
        lengths = np.linalg.norm(np.diff(response.coordinates[topology.ends], axis=1), axis=-1)
        bent = (bent - bent[:, -1:] * _STATIONS) * lengths**2
    return moves + bent[..., None] * _get_local_axes(response)[:, None, 1]


def _get_rigidities(response: Response) -> np.ndarray:
    """EI, a row for each member."""
    if isinstance(response, BeamColumnResponse):
        return response.rigidities.members.EI[response.model.first, None]
    return response.rigidities[response.model.rigidity_of[:, 1:2]]


def _get_local_axes(response: Response) -> np.ndarray:
    """Shape (members, along and across, x and y)."""
    return response.to_local(np.arange(len(response.model.topology.ends)))[:, :2, :2]


def _draw_loads(ax: Axes, response: Response, nodes: np.ndarray, view: np.ndarray, size: float) -> None:
    topology, cases, factors = response.model.topology, response.model.cases, response.factors
    nodal = cases.nodal @ factors
    _draw_arrows(ax, nodes, nodal[:, : topology.dimension], view, _LONGEST_ARROW * size, style.VERMILION, "force")
    if not isinstance(response, FrameResponse):
        return
    line = cases.line @ factors
    spread = line[:, :2] + line[:, 2:] * _get_local_axes(response)[:, 1]
    tips = _interpolate_members(nodes[topology.ends])[:, 2::4]
    room = min(_LONGEST_SPREAD_ARROW * size, 0.5 * np.median(topology.lengths))
    _draw_arrows(
        ax, tips.reshape(-1, 2), np.repeat(spread, tips.shape[1], axis=0), view, room, style.ORANGE, "line load"
    )
    for sign, turn in ((1, "circlearrowleft"), (-1, "circlearrowright")):
        if (chosen := sign * nodal[:, 2] > 0).any():
            label = f"moment, up to {abs(nodal[chosen, 2]).max():.3g}"
            ax.plot(*nodes[chosen].T, ls="", marker=rf"$\{turn}$", ms=16, color=style.GREEN, label=label)


def _draw_arrows(
    ax: Axes, tips: np.ndarray, loads: np.ndarray, view: np.ndarray, longest: float, colour: str, kind: str
) -> None:
    sizes = np.linalg.norm(loads, axis=1)
    if not sizes.any():
        return
    tips, arrows = tips[sizes > 0], loads[sizes > 0] @ view * (longest / sizes.max())
    tails = tips - arrows
    ax.quiver(*tails.T, *arrows.T, angles="xy", scale_units="xy", scale=1, color=colour, width=0.003, zorder=3)
    ax.update_datalim(tails)
    ax.plot([], [], color=colour, label=f"{kind}, up to {sizes.max():.3g}")
