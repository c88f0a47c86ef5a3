"""First-order results for a problem with many components, from their planes. Nothing in them grows as the square."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel.design_point import reporting
from jaxrel.design_point.form import jumps
from jaxrel.design_point.systems import planes as search
from jaxrel.design_point.systems import union
from jaxrel.design_point.systems.cut_set_margins import CutSetComponents, expand_cut_sets
from jaxrel.design_point.systems.planes import Planes
from jaxrel.design_point.systems.result import SystemResult, check_integration_error, explain_missing_pf
from jaxrel.design_point.systems.scenario_planes import find_all_planes, to_standard_planes
from jaxrel.design_point.systems.scenarios import Scenarios, find_scenarios
from jaxrel.engine.messages import format_names
from jaxrel.model.components import Components
from jaxrel.model.element_names import list_component_names
from jaxrel.model.problem import Problem
from jaxrel.results.base import Provenance, Result, record
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.display import Table


class Settings(NamedTuple):
    max_misfit: float = 0.5  # in standard deviations: more tries planes on more curved problems, often in vain
    cheap_search: int = 10**7  # operations in a step of all searches, to make them though planes will fit badly
    max_unexplained: float = 0.005  # of pf, without a plane: lower gives up on the planes more often
    rows: int = 10  # of the printed table
    points: tuple[int, int] = (16, 1024)  # the minimum and maximum of design points to report...
    reported_numbers: int = 2**15  # ...within so many coordinates: more make results larger and slower
    max_correlated: int = 5000  # components in a correlation matrix: 200 MB
    same_point: float = 0.25  # the distance within which an exact design point replaces a scenario's linearised one
    max_integration_error: float = 0.05  # relative; more gives a warning


SETTINGS = Settings()


@record
class ManyComponentsResult(Result):
    """A `SystemResult` of many components, whose `components` and `correlation` are built when they are asked for.

    Attributes:
        betas: Each component's FORM beta by name; infinite if no design point was found.
        bounds: (low, high) on the first-order pf of a series system, else None.
    """

    betas: dict[str, float]
    bounds: tuple[float, float] | None
    _planes: Planes  # in u
    _scenario_planes: Planes  # the same, each in its own scenario
    _source: Provenance | None  # holds the problem, and is None after pickling
    _cut_sets: "ManyComponentsResult | None" = None
    _has_and_gates: bool = False  # its components are cut sets, whose half-spaces overstate pf

    @property
    def in_series(self) -> "ManyComponentsResult":
        """The result whose planes cover the system's failures: for a tree with AND gates, that of its cut sets."""
        return self._cut_sets or self

    @property
    def planes(self) -> Planes:
        return self._scenario_planes

    @property
    def joint_points(self) -> np.ndarray:
        return np.empty(0)

    @property
    def components(self) -> Mapping[str, DesignPointResult]:
        """Each component's own first-order result, by name."""
        if self._source is None:
            raise ValueError("A pickled result of many components keeps only their `betas`.")
        return _ComponentResults(self._source.problem, self._planes, list(self.betas))

    @property
    def correlation(self) -> np.ndarray:
        """Between the components' nearest planes; NaN for a component that has none."""
        if len(self.betas) > SETTINGS.max_correlated:
            raise ValueError(f"The correlation matrix is given for up to {SETTINGS.max_correlated:,} components.")
        normals = np.full((len(self.betas), self._planes.normals.shape[1]), np.nan)
        nearest = _select_nearest_planes(self._planes)
        normals[nearest.owners] = nearest.normals
        return np.clip(normals @ normals.T, -1, 1)

    def to_system_result(self) -> SystemResult:
        """With every component's result built now, so that it can be pickled and turned into a dictionary."""
        if len(self.betas) > SETTINGS.max_correlated:
            return self  # type: ignore[return-value]
        shared = {name: getattr(self, name) for name in ("method", "pf", "beta", "calls", "converged", "warnings")}
        components, correlation = dict(self.components), self.correlation
        return SystemResult(**shared, components=components, correlation=correlation, bounds=self.bounds)

    def find_owners(self, u: np.ndarray, tolerance: float) -> list[str]:
        """The components that have a design point at u."""
        planes, names = self._planes, list(self.betas)
        squared_distances = planes.betas**2 - 2 * planes.betas * (planes.normals @ u) + u @ u
        return [names[owner] for owner in planes.owners[squared_distances < tolerance**2]]

    def facts(self) -> list[tuple[str, str]]:
        none = "none" if self.warnings or not len(self._planes.betas) else "none: so many components must be in series"
        facts = [("system FORM", none if np.isnan(self.pf) else f"beta {self.beta:z.4f}, pf {self.pf:.4e}")]
        if self.bounds is not None:
            facts.append(("its bounds", f"{self.bounds[0]:.4e} to {self.bounds[1]:.4e}"))
        return [*facts, ("components", f"{len(self.betas):,}, with {len(self._planes.betas):,} tangent planes")]

    def tables(self) -> list[Table]:
        names, counts = list(self.betas), np.bincount(self._planes.owners, minlength=len(self.betas))
        nearest = _select_nearest_planes(self._planes)
        shown = nearest.take(np.argsort(nearest.betas, kind="stable")[: SETTINGS.rows])
        rows = [
            (names[owner], f"{beta:z.4f}", f"{ndtr(-beta):.4e}", str(counts[owner]))
            for owner, beta in zip(shown.owners, shown.betas, strict=True)
        ]
        return [[("likeliest components", "FORM beta", "FORM pf", "design points"), *rows]] if rows else []


class _ComponentResults(Mapping[str, DesignPointResult]):
    def __init__(self, problem: Problem, planes: Planes, names: list[str]) -> None:
        self._problem, self._planes, self._numbers = problem, planes, {name: at for at, name in enumerate(names)}

    def __getitem__(self, name: str) -> DesignPointResult:
        own = self._planes.take(self._planes.owners == self._numbers[name])
        points = _build_design_points(self._problem, own.take(np.argsort(abs(own.betas))))
        failure = None if points else Diagnostic("no_design_point", "No design point was found.")
        points = points or [reporting.build_nan_point(self._problem)]
        return reporting.build_result("form", points, 0, (), failure, False)

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


def _select_nearest_planes(planes: Planes) -> Planes:
    order = np.argsort(abs(planes.betas), kind="stable")
    return planes.take(order[np.unique(planes.owners[order], return_index=True)[1]])


def _build_design_points(problem: Problem, planes: Planes) -> list[Any]:
    pairs = zip(planes.normals, planes.betas, strict=True)
    return [
        reporting.build_design_point(problem, beta * normal, math.copysign(1, beta), -normal) for normal, beta in pairs
    ]


def analyse_many_components(
    problem: Problem, components: Components, max_calls: int, seed: int, scenarios: Scenarios | None = None
) -> ManyComponentsResult | None:
    """None if the planes would not repay their search. Its calls are added to the count of the components' evaluator.

    It has converged if the components are in series, and the planes leave none of their likely failures out.
    """
    evaluator, rng = components.evaluator, np.random.default_rng([seed, 1])
    if not search.can_search(components, max_calls):
        return None
    initial_calls, is_cheap = evaluator.calls, components.count * problem.model.cost.operations <= SETTINGS.cheap_search
    is_trusted = isinstance(components, CutSetComponents) or ((components.system or scenarios) and is_cheap)
    if not is_trusted and search.estimate_misfit(components, rng) > SETTINGS.max_misfit:
        return None
    planes = find_all_planes(components, scenarios, initial_calls + max_calls, rng)
    betas, nearest = np.full(components.count, np.inf), _select_nearest_planes(in_u := to_standard_planes(planes))
    betas[nearest.owners], names = nearest.betas, _list_names(problem, components)
    result = functools.partial(
        ManyComponentsResult,
        method="first_order_system",
        calls=evaluator.calls - initial_calls,
        betas=dict(zip(names, betas.tolist(), strict=True)),
        _planes=in_u,
        _scenario_planes=planes,
        _source=Provenance(problem, "", {}),
        _has_and_gates=isinstance(components, CutSetComponents),
    )
    without_pf = functools.partial(result, pf=math.nan, beta=math.nan, bounds=None, converged=False)
    if not components.is_in_series and (cut_sets := expand_cut_sets(components)):
        scenarios = find_scenarios(evaluator, (initial_calls + max_calls - evaluator.calls) // 4, cut_sets)
        of_cut_sets = analyse_many_components(
            problem, cut_sets, initial_calls + max_calls - evaluator.calls, seed, scenarios
        )
        return without_pf(warnings=(), calls=evaluator.calls - initial_calls, _cut_sets=of_cut_sets)
    if not components.is_in_series or not len(planes.betas):
        return without_pf(warnings=())
    found = union.estimate_probability(planes, rng)
    fractions = np.maximum(planes.unexplained / found.value, planes.unexplained.sum() / planes.probabilities.sum())
    if not fractions.max() <= SETTINGS.max_unexplained:
        largest = np.argsort(-planes.unexplained, kind="stable")[: np.count_nonzero(planes.unexplained)]
        listed = format_names([names[index] for index in largest[:13]])
        return without_pf(warnings=(explain_missing_pf(f"failures of {listed} lie far from any plane"),))
    warnings = check_integration_error(found.error, SETTINGS.max_integration_error)
    return result(pf=found.value, beta=found.beta, bounds=found.bounds, converged=True, warnings=warnings)


def _list_names(problem: Problem, components: Components) -> list[str]:
    if not isinstance(components, CutSetComponents):
        return list_component_names(problem, components)
    names = list_component_names(problem, components.components)
    return [" and ".join(names[index] for index in members) for members in components.members]


def build_form_result(
    problem: Problem, system: ManyComponentsResult, branches: jumps.PointSet | None = None
) -> DesignPointResult | None:
    """What `form` gives for a series system, with its nearest design points. None unless the origin is safe.

    The design points of `branches` replace the planes' own where the two are close, and are added elsewhere.
    """
    planes = system._planes
    if not system.converged or planes.betas.min() <= 0:
        return None
    max_points = int(np.clip(SETTINGS.reported_numbers // problem.dimension, *SETTINGS.points))
    nearest = planes.take(np.argsort(planes.betas, kind="stable")[:max_points])
    points = nearest.betas[:, None] * nearest.normals
    # A component's design point is not the system's if another has already failed there.
    is_own = np.array([np.all(planes.normals @ u - planes.betas < 1e-6) for u in points])
    is_own[0] = True
    points, is_jump = points[is_own], np.zeros(is_own.sum(), bool)
    if branches:
        is_new = (np.linalg.norm(points[:, None] - branches.points, axis=2) > SETTINGS.same_point).all(axis=1)
        points, is_jump = np.vstack([branches.points, points[is_new]]), np.append(branches.is_jump, is_jump[is_new])
    max_points = SETTINGS.points[0] if branches else max_points  # a stepped input is slow to map
    kept = reporting.select_distinct(points)[:max_points]
    reported = [reporting.build_design_point(problem, points[index], 1.0) for index in kept]
    warnings = [*problem.model.list_warnings(), *problem.model.list_warnings_at(reported[0].x)]
    warnings += [jumps.ON_A_JUMP] * bool(is_jump[kept[0]])
    if system._has_and_gates:
        text = (
            f"The system has {len(system.betas):,} cut sets, and the design point is that of the nearest. A pf from it "
            "alone can be far too low, or too high if it is a corner of g = 0. Use analyze."
        )
        warnings.append(Diagnostic("many_component_design_points", text))
    elif system.pf > 1.05 * ndtr(-reported[0].beta):
        text = (
            f"There are {len(system.betas):,} components, whose tangent planes give a pf of {system.pf:.3e}. "
            "A pf from the nearest design points alone can be far too low. Use analyze."
        )
        warnings.append(Diagnostic("many_component_design_points", text))
    return reporting.build_result("form", reported, system.calls, warnings, None, False)
