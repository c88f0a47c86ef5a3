"""The failures of many nearly linear components in a chart, sampled by their half-spaces as they are in the prior."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrel.design_point.form import jumps
from jaxrel.design_point.systems import planes as search
from jaxrel.design_point.systems import union
from jaxrel.design_point.systems.cut_set_margins import CutSetComponents, expand_cut_sets
from jaxrel.design_point.systems.planes import Planes
from jaxrel.design_point.systems.scenario_planes import find_all_planes, to_standard_planes
from jaxrel.design_point.systems.scenarios import Scenarios, find_series_components, list_scenarios
from jaxrel.design_point.systems.slab_search import ConditionReader, find_slabs
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.components import Components
from jaxrel.model.gates import CutSet
from jaxrel.sampling.half_spaces import HalfSpaceMixture
from jaxrel.sampling.posterior.atlas import Atlas
from jaxrel.sampling.posterior.chart_sampler import GuidedDensity
from jaxrel.sampling.posterior.charts import Chart
from jaxrel.sampling.posterior.event import build_chart_problem
from jaxrel.sampling.posterior.likeliest_points import move_to_posterior
from jaxrel.sampling.sampler import Density
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    misfit: float = 1.0  # of a plain g's planes, in standard deviations: more tries them where they fit worse
    pilot: int = 2048  # samples: more fit the half-spaces' depths better, and cost calls
    weighing_samples: tuple[int, int] = (4, 256)  # the fewest and the most in each half-space, for its likelihood...
    weighing_numbers: int = 2**21  # ...within so many coordinates: more share the samples out better, and take longer
    max_density_error: float = (
        1.0  # the error of the frame's log density at a plane, for a guide: lower fits more of them
    )
    guide_starts: int = 8  # the likeliest planes, at one of which it is fitted: more choose better


_SETTINGS = _Settings()


class _ChartComponents(Components):
    """As functions of the chart's v."""

    def __init__(self, components: Components, atlas: Atlas, chart: Chart) -> None:
        super().__init__(components.evaluator, components.system, components.shapes)
        self._components, self._atlas, self._chart = components, atlas, chart

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return self._components.evaluate(self._atlas.map_points(self._chart, points))

    def evaluate_with_gradients(self, points: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_u = functools.partial(self._components.evaluate_with_gradients, chosen=chosen)
        return self._atlas.differentiate(self._chart, in_u, points)


class _ChartReader(ConditionReader):
    """g's conditions as functions of the chart's v."""

    def __init__(self, evaluator: Evaluator, atlas: Atlas, chart: Chart) -> None:
        super().__init__(evaluator)
        self._atlas, self._chart = atlas, chart

    def to_standard(self, points: np.ndarray) -> np.ndarray:
        return self._atlas.map_points(self._chart, points)

    def pull_back(self, point: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        points = np.tile(point, (len(gradients), 1))
        return self._atlas.differentiate(self._chart, lambda _: (None, gradients), points)[1]


def find_chart_scenarios(sim: Simulation, atlas: Atlas, chart: Chart) -> Scenarios | None:
    """In the chart's v, those of g that its cell does not decide."""
    if not (scenarios := sim.scenarios):
        return None
    cell = atlas.cells[chart.cell_index]
    normals = scenarios.slabs.normals[np.unique(scenarios.slab_indices[scenarios.slab_indices >= 0])]
    if cell.slabs and (abs(normals @ cell.slabs.normals[cell.slab_indices].T).max(axis=1) > 1 - 1e-12).all():
        return None
    margins = _ChartComponents(find_series_components(sim.evaluator), atlas, chart).evaluate
    slabs = find_slabs(_ChartReader(sim.evaluator, atlas, chart), margins, sim.remaining_calls // 16)
    return slabs and list_scenarios(slabs, margins, sim.remaining_calls // 16)


def find_chart_planes(
    sim: Simulation, atlas: Atlas, index: int, scenarios: Scenarios | None, seed: int
) -> Planes | None:
    """In the frame of chart `index`. None unless g has scenarios, or is the least of many components with planes."""
    components, rng = Components.from_evaluator(sim.evaluator), np.random.default_rng(seed)
    if not sim.evaluator.has_spare_calls:
        return None
    if components and not (components.is_in_series or components.is_analysed_singly):
        components = expand_cut_sets(components)
    if scenarios:
        components = find_series_components(sim.evaluator)
    elif not (components and (components.is_large or sim.timeline) and components.is_in_series):
        return None
    in_chart, calls = (
        _ChartComponents(components, atlas, atlas.get_frame(index)),
        sim.remaining_calls // 3 - _SETTINGS.pilot,
    )
    if not search.can_search(in_chart, calls):
        return None
    if (
        not (components.system or scenarios) and search.estimate_misfit(components, rng) > _SETTINGS.misfit
    ):  # or other margins
        return None
    planes = find_all_planes(in_chart, scenarios, sim.evaluator.calls + calls, rng)
    return planes if len(planes.betas) else None


def find_cut_set_planes(
    sim: Simulation, components: Components, cut_sets: list[CutSet], atlas: Atlas, index: int
) -> Planes | None:
    """In the frame of chart `index`, with each cut set as an owner. None if they cannot be searched."""
    frame, calls, scenarios = atlas.get_frame(index), sim.remaining_calls // (3 * len(atlas.charts)), None
    in_chart = CutSetComponents(_ChartComponents(components, atlas, frame), cut_sets)
    if not search.can_search(in_chart, calls):
        return None
    if jumps.may_jump(sim.evaluator):
        slabs = find_slabs(_ChartReader(sim.evaluator, atlas, frame), in_chart.evaluate, calls // 8)
        scenarios = slabs and list_scenarios(slabs, in_chart.evaluate, calls // 8)
    return find_all_planes(in_chart, scenarios, sim.evaluator.calls + calls, sim.create_generator())


def refine_guide(sim: Simulation, atlas: Atlas, index: int, planes: Planes) -> bool:
    """If the frame misjudges the posterior at the likeliest planes, fit a guide there. Returns whether it did."""
    if not len(axes := atlas.get_measured_axes(index)):
        return False
    nearest = to_standard_planes(planes.take(np.argsort(-planes.probabilities)[: _SETTINGS.guide_starts]))
    points, weigh = np.maximum(nearest.betas, 0)[:, None] * nearest.normals, functools.partial(atlas.weigh_frame, index)
    if not np.ptp(weigh(np.vstack([points, 0 * points[0]]))) > _SETTINGS.max_density_error:
        return False
    components = _ChartComponents(find_series_components(sim.evaluator), atlas, atlas.get_frame(index))
    if components.count <= nearest.owners.max():
        return False
    found = move_to_posterior(
        points, axes, lambda v, rows: components.evaluate_with_gradients(v, nearest.owners[rows]), weigh
    )
    densities = np.where(found.has_converged, weigh(found.points) - (found.points**2).sum(axis=1) / 2, -np.inf)
    if not np.isfinite(densities[best := int(densities.argmax())]):
        return False
    atlas.refine_guide(index, found.means[best], found.scales[best])
    return True


def fit_half_spaces(
    sim: Simulation, atlas: Atlas, index: int, planes: Planes, seed: int
) -> tuple[Density, np.ndarray] | None:
    """A density in the v of chart `index`, and each plane's rough mass. Whoever uses the density must audit it.

    The planes are in the chart's guide, if it has one. What was survived may rule most of a half-space out, so each
    gets its share of the samples from its own mean likelihood.
    """
    guide, rng, tangents = atlas.guides[index], np.random.default_rng(seed), planes.with_tangents()
    if planes.unexplained.max() >= 1:  # behind a jump that has no plane
        return None
    count = int(np.clip(_SETTINGS.weighing_numbers // tangents.normals.size, *_SETTINGS.weighing_samples))
    log_weights, weigh = [], functools.partial(atlas.weigh_frame, index, with_margins=True)
    for rows in np.array_split(np.arange(len(tangents.betas)), tangents.normals.size * count // 2**20 + 1):
        v = union.draw_from_planes(tangents, np.repeat(rows, count), 0.0, rng)
        log_weights.append(logsumexp(2 * weigh(v).reshape(len(rows), count), axis=1) / 2)
    if (largest := np.concatenate(log_weights).max()) == -np.inf:
        return None
    weights = np.exp(np.concatenate(log_weights) - largest)
    own = sim.derive_simulation(build_chart_problem(sim.evaluator, atlas, atlas.get_frame(index)), sim.remaining_calls)
    density = HalfSpaceMixture(planes, sim.timeline is not None, weights)
    if not density.fit_depths(own, _SETTINGS.pilot, np.empty((0, sim.problem.dimension)), weigh)[0]:
        return None
    return GuidedDensity(density, guide) if guide else density, (weights * tangents.probabilities)[: len(planes.betas)]
