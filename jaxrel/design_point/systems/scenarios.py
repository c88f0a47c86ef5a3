"""The scenarios that lower a margin: rare values, rare parts of mixtures and outcomes of conditions, alone or together.

No gradient leads into a scenario and few samples meet it, so they are enumerated. Every route of `analyze` and its
audit take them from here.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point import local_search
from jaxrel.design_point.form import jumps
from jaxrel.design_point.systems.slab_search import ConditionReader, find_slabs
from jaxrel.design_point.systems.slabs import Slabs
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.components import Components


class Settings(NamedTuple):
    max_slabs: int = 4  # of one scenario: more serve more rare events at once, and slow every weight
    max_combinations: int = 512  # of each size above 1, the likeliest: more reach rarer ones, and cost calls
    probe_pairs: int = 2  # of antithetic points in each scenario: more see more margins that it lowers
    min_probability: float = 1e-30  # of a combination: lower serves a smaller pf
    min_calls: int = 200  # that the search needs: with fewer it could not finish
    min_solver_calls: int = 4000  # the same for a black box: lower takes more of a small budget from its estimate
    max_cosine: float = 1e-9  # between the normals of one scenario: more would make its probability inexact


SETTINGS = Settings()


class Scenarios(NamedTuple):
    """`slab_indices`, `is_lowered` and `probe_margins` have a row for each scenario."""

    slabs: Slabs
    slab_indices: np.ndarray
    is_lowered: np.ndarray  # for each component, whether every slab of the scenario lowers its margin
    probes: np.ndarray  # rows of v, of which the second half mirrors the first
    probe_margins: np.ndarray  # (scenarios, probes, components)

    @property
    def probabilities(self) -> np.ndarray:
        return self.slabs.compute_probability(self.slab_indices)

    @property
    def min_width(self) -> float:
        """Of the slabs in u. A rare value between two common ones has a thin slab."""
        return float((self.slabs.highs - self.slabs.lows)[self.slab_indices].min())

    def append_coordinate(self) -> "Scenarios":
        """For a space with one more coordinate, on which no slab depends."""
        return self._replace(slabs=self.slabs._replace(normals=np.pad(self.slabs.normals, ((0, 0), (0, 1)))))


class WholeLimitState(Components):
    """g as its own only component."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator, None, [(1,)])

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return self.evaluator.evaluate(points).reshape(len(points), 1)

    def evaluate_with_gradients(self, points: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return local_search.evaluate_with_gradients(self.evaluator, points)


def find_series_components(evaluator: Evaluator) -> Components:
    """Margins of which g is the least: those of a series system or of a closing min, or else g alone."""
    if (components := Components.from_evaluator(evaluator, few=1)) and components.is_in_series:
        if components.system:
            return components
        u = 2 * np.random.default_rng(0).standard_normal((16, evaluator.model.dimension))
        if components.is_minimum(components.evaluate(u), u):
            return components
    return WholeLimitState(evaluator)


def find_scenarios(evaluator: Evaluator, max_calls: float, components: Components | None = None) -> Scenarios | None:
    """By default for the margins of `find_series_components`. None if no readable condition lowers a margin."""
    min_calls = SETTINGS.min_calls if evaluator.has_spare_calls else SETTINGS.min_solver_calls
    if max_calls < min_calls or not jumps.may_jump(evaluator):
        return None
    components = components or find_series_components(evaluator)
    slabs = find_slabs(ConditionReader(evaluator), components.evaluate, max_calls / 2)
    return slabs and list_scenarios(slabs, components.evaluate, max_calls / 2)


def list_scenarios(slabs: Slabs, measure: Callable[[np.ndarray], np.ndarray], max_calls: float) -> Scenarios | None:
    """Every slab off the origin, and then the likeliest combinations. `measure` gives rows of margins."""
    half = np.random.default_rng(0).standard_normal((SETTINGS.probe_pairs, slabs.normals.shape[1]))
    probes, singles = np.concatenate([half, -half]), np.flatnonzero(~slabs.holds_origin)
    if not 0 < len(singles) < (affordable := max_calls // len(probes) - 1):
        return None
    margins: dict[tuple[int, ...], Any] = {(): measure(probes)}
    is_lowered: dict[tuple[int, ...], Any] = {}
    candidates: list[tuple[int, ...]] = [(int(index),) for index in singles]
    for _ in range(SETTINGS.max_slabs):
        if not (candidates := candidates[: int(affordable) - len(is_lowered)]):
            break
        u = slabs.to_standard(np.repeat(candidates, len(probes), axis=0), np.tile(probes, (len(candidates), 1)))
        for candidate, own in zip(candidates, measure(u).reshape(len(candidates), len(probes), -1), strict=True):
            subsets = (candidate[:at] + candidate[at + 1 :] for at in range(len(candidate)))
            lowered = [_is_lower(own, margins[each]) for each in subsets if each in margins]
            margins[candidate], is_lowered[candidate] = own, functools.reduce(np.logical_and, lowered)
        candidates = _extend_combinations(slabs, singles, candidates, is_lowered)
    if not (kept := [each for each, lowered in is_lowered.items() if lowered.any()]):
        return None
    width = max(map(len, kept))
    slab_indices = np.array([each + (-1,) * (width - len(each)) for each in kept])
    lowered, probe_margins = (np.array([table[each] for each in kept]) for table in (is_lowered, margins))
    return Scenarios(slabs, slab_indices, lowered, probes, probe_margins)


def _is_lower(margins: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each component, whether it is lower at any probe. An undefined margin is a failure."""
    with np.errstate(invalid="ignore"):
        return ((margins < others - 1e-9 * abs(others)) | (np.isnan(margins) & ~np.isnan(others))).any(axis=0)


def _extend_combinations(
    slabs: Slabs, singles: np.ndarray, parents: list[tuple[int, ...]], is_lowered: dict[tuple[int, ...], Any]
) -> list[tuple[int, ...]]:
    """Add a slab that lowers a component that the parent lowers. One that lowers none alone may join any parent."""
    of_singles = np.array([is_lowered[int(index),] for index in singles], "float32")
    is_inert = np.zeros(len(slabs.lows), bool)
    is_inert[singles] = ~of_singles.any(axis=1)
    of_parents, indices = np.array([is_lowered[each] for each in parents], "float32"), np.array(parents)
    is_active = of_parents.any(axis=1)[:, None]
    is_allowed = (of_parents @ of_singles.T > 0) | (is_active & is_inert[singles])
    is_allowed |= is_inert[indices].all(axis=1)[:, None]
    is_allowed &= (abs(slabs.normals @ slabs.normals[singles].T) < SETTINGS.max_cosine)[indices].all(axis=1)
    probabilities = is_allowed * np.outer(slabs.compute_probability(indices), slabs.probabilities[singles])
    count = min((probabilities > SETTINGS.min_probability).sum(), (indices.shape[1] + 1) * SETTINGS.max_combinations)
    rows, columns = np.unravel_index(np.argsort(-probabilities, axis=None, kind="stable")[:count], probabilities.shape)
    combinations = (tuple(sorted((*parents[row], int(singles[at])))) for row, at in zip(rows, columns, strict=True))
    return list(dict.fromkeys(combinations))[: SETTINGS.max_combinations]
