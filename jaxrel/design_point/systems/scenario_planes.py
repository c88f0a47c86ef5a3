"""The tangent planes of components inside the scenarios that lower them, each in its scenario's own coordinates."""

from typing import NamedTuple

import numpy as np

from jaxrel.design_point.systems import planes as search
from jaxrel.design_point.systems.planes import Planes
from jaxrel.design_point.systems.scenarios import Scenarios
from jaxrel.model.components import Components


class Settings(NamedTuple):
    certain_beta: float = -6.0  # of a plane that stands for its whole scenario
    max_searches: int = 2**16  # pairs of a scenario and a component, the likeliest: more serve larger systems, slowly
    grid: tuple[float, float, int] = (-5.0, 5.0, 201)  # of v along a slab's normal, on which a nearest point is sought


SETTINGS = Settings()


class _InScenarios(Components):
    """Component i is `owners[i]` of `components`, as a function of the v of scenario `slab_indices[i]`."""

    def __init__(self, components: Components, scenarios: Scenarios, rows: np.ndarray, owners: np.ndarray) -> None:
        super().__init__(components.evaluator, None, [owners.shape])
        self._components, self._slabs = components, scenarios.slabs
        self._slab_indices, self._owners = scenarios.slab_indices[rows], owners

    def evaluate_with_gradients(self, points: np.ndarray, selected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = self._slabs.to_standard(indices := self._slab_indices[selected], points)
        values, gradients = self._components.evaluate_with_gradients(u, self._owners[selected])
        return values, self._slabs.pull_back(indices, points, gradients)


def find_all_planes(
    components: Components, scenarios: Scenarios | None, max_calls: float, rng: np.random.Generator
) -> Planes:
    """Those around the origin, and those of the scenarios. `max_calls` is for the evaluator's whole count."""
    half = (components.evaluator.calls + max_calls) / 2
    return search.find_planes(components, max_calls, rng, scenarios and _search_scenarios(components, scenarios, half))


def _search_scenarios(components: Components, scenarios: Scenarios, max_calls: float) -> Planes:
    """Two searches for each margin that a scenario lowers, from opposite starts."""
    evaluator, probes = components.evaluator, scenarios.probes
    calls_per_pair = 2 * search.SETTINGS.calls_per_component * evaluator.calls_per_gradient
    affordable = (max_calls - evaluator.calls) / calls_per_pair
    count = int(min(max(affordable, 0), SETTINGS.max_searches, search.SETTINGS.max_numbers // (2 * probes.shape[1])))
    rows, owners = np.nonzero(scenarios.is_lowered)
    kept = np.sort(np.argsort(-scenarios.probabilities[rows], kind="stable")[:count])
    rows, owners = rows[kept], owners[kept]
    margins, pairs = np.nan_to_num(scenarios.probe_margins[rows, :, owners], nan=-1), np.arange(len(rows))
    in_scenarios, starts = _InScenarios(components, scenarios, rows, owners), probes[margins.argmin(axis=1)]
    first, second = (search.search_planes(in_scenarios, sign * starts, pairs, max_calls)[0] for sign in (1, -1))
    second = second.take(search.is_new_plane(second, [first]))
    # A margin that has failed at a probe, but has no plane, may have no slope in its scenario.
    flat = np.setdiff1d(pairs[(margins <= 0).any(axis=1)], np.union1d(first.owners, second.owners))
    normals = np.tile(probes[0] / np.linalg.norm(probes[0]), (len(flat), 1))
    found = search.join_planes([first, second, Planes(flat, normals, np.full(len(flat), SETTINGS.certain_beta))])
    betas, slab_indices = np.maximum(found.betas, SETTINGS.certain_beta), scenarios.slab_indices[rows[found.owners]]
    return Planes(owners[found.owners], found.normals, betas, slabs=scenarios.slabs, slab_indices=slab_indices)


def to_standard_planes(planes: Planes) -> Planes:
    """Planes in u alone: one in a scenario becomes the tangent at the nearest point of its half-space."""
    if planes.slabs is None:
        return planes
    slabs, indices, rows = planes.slabs, planes.slab_indices, np.arange(len(planes.betas))
    along = np.column_stack([np.einsum("ij,ij->i", planes.normals, slabs.normals[each]) for each in indices.T])
    across, grid = np.maximum(1 - (along**2).sum(axis=1), 1e-9), np.linspace(*SETTINGS.grid)
    squares = slabs.truncate_scores(np.arange(len(slabs.lows))[:, None], grid) ** 2
    scores = np.zeros(along.shape)
    for column in [*range(indices.shape[1])] * indices.shape[1]:  # coordinate descent on the squared distance
        scores[:, column] = 0
        gaps = (planes.betas - (along * scores).sum(axis=1))[:, None] - along[:, column, None] * grid
        scores[:, column] = grid[(squares[indices[:, column]] + np.maximum(gaps, 0) ** 2 / across[:, None]).argmin(1)]
    steps = np.maximum(planes.betas - (along * scores).sum(axis=1), 0) / across
    v = steps[:, None] * planes.normals
    for column, index in enumerate(indices.T):
        v += (scores[rows, column] - steps * along[:, column])[:, None] * slabs.normals[index]
    u, is_plain = slabs.to_standard(indices, v), (indices < 0).all(axis=1)
    distances = np.maximum(np.linalg.norm(u, axis=1), 1e-300)
    normals = np.where(is_plain[:, None], planes.normals, u / distances[:, None])
    return Planes(planes.owners, normals, np.where(is_plain, planes.betas, distances), planes.unexplained)
