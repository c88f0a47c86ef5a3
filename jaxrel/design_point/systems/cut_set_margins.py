"""Cut sets as components in series, so that the batched search for planes also serves a tree with AND gates.

A cut set's linearisation at a point is the plane that touches the polyhedron of its members' planes at that
polyhedron's nearest point. A step to this plane's design point is then a step of sequential quadratic programming.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form import descent
from jaxrel.design_point.systems.polyhedron import solve_least_distance
from jaxrel.model.components import Components
from jaxrel.model.gates import CutSet
from jaxrel.model.systems import MAX_COMPONENTS


class Settings(NamedTuple):
    max_count: int = 64  # cut sets of one AND gate: more serve more trees, and slow every weight
    max_size: int = 6  # of a cut set: a larger one fills too little of the half-space that holds it


SETTINGS = Settings()


class CutSetComponents(Components):
    """Margin i is the greatest margin of the components `cut_sets[i]`."""

    is_in_series = True

    def __init__(self, components: Components, cut_sets: Sequence[CutSet]) -> None:
        super().__init__(components.evaluator, components.system, [(len(cut_sets),)])
        self.components, self.members = components, [np.array(sorted(each)) for each in cut_sets]
        self._starts = np.cumsum([0, *map(len, cut_sets)])[:-1]
        self._concatenated = np.concatenate(self.members)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return np.fmax.reduceat(self.components.evaluate(points)[:, self._concatenated], self._starts, axis=1)

    def evaluate_with_gradients(self, points: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A cut set of several members has the distance to its plane as its margin."""
        members = [self.members[index] for index in chosen]
        sizes = np.array(list(map(len, members)))
        u, starts = np.repeat(points, sizes, axis=0), np.cumsum(sizes) - sizes
        all_values, all_gradients = self.components.evaluate_with_gradients(u, np.concatenate(members))
        values, gradients = all_values[starts], all_gradients[starts]
        for row in np.flatnonzero(sizes > 1):
            own = slice(starts[row], starts[row] + sizes[row])
            values[row], gradients[row] = _find_supporting_plane(points[row], all_values[own], all_gradients[own])
        return values, gradients


def _find_supporting_plane(u: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> tuple[float, np.ndarray]:
    normals, gaps, slopes = descent.normalise_gradients(values, gradients)
    is_binding = slopes > 0
    if not is_binding.any() or not (values[~is_binding] <= 0).all():  # a flat member must have failed already
        return np.nan, np.full_like(u, np.nan)
    normals, gaps = normals[is_binding], gaps[is_binding]
    if (betas := gaps - normals @ u).max() <= 0:
        return gaps[betas.argmax()], normals[betas.argmax()]
    is_used = normals.any(axis=0)  # a section of a long structure takes few of the coordinates
    try:
        multipliers = solve_least_distance(-normals[:, is_used], betas, max_distance=1e3)
    except RuntimeError:
        multipliers = None
    if multipliers is None:  # the planes leave no room, though the curved surfaces may
        return gaps.max(), normals[gaps.argmax()]
    multipliers /= np.linalg.norm(multipliers @ normals)
    return multipliers @ gaps, multipliers @ normals


def expand_cut_sets(components: Components) -> CutSetComponents | None:
    """Return the cut sets of a system, or None if they are too many or too large."""
    assert components.system
    graph = components.system.build_graph(components.shapes)
    cut_sets = graph.list_cut_sets(*SETTINGS)[graph.root]
    return CutSetComponents(components, cut_sets) if cut_sets and len(cut_sets) <= MAX_COMPONENTS else None
