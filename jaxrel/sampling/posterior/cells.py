"""A partition of standard normal space into cells, in each of which the observations and g have no readable jump.

No slope of the likelihood leads to a rare value, so each cell gets charts and searches of its own, and enters the
evidence and pf with its exact probability. The directions in which the likelihood jumps are split first.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.systems.scenarios import SETTINGS as SCENARIO_SETTINGS
from jaxrel.design_point.systems.scenarios import Scenarios
from jaxrel.design_point.systems.slab_search import ConditionReader, find_slabs
from jaxrel.design_point.systems.slabs import Slabs
from jaxrel.model.likelihood import Likelihood, Readings
from jaxrel.sampling.posterior.anchors import fit_measurements


class _Settings(NamedTuple):
    max_cells: int = 48  # more resolve more jumps of the likelihood, and each takes its own charts
    max_cells_for_g: int = 16  # up to which jumps of g alone are split too: the rest are left to each chart's planes
    probes: int = 256  # points that show how a slab changes the observations: more see a smaller change
    rare_survival: float = 0.05  # below it, a slab that raises a survived margin is split off: higher splits more
    sharp_change: float = 3.0  # of the errors, in standard deviations, that one chart cannot follow: lower warns more
    negligible: float = 38.0  # the logarithm of a cell's share: more serves a smaller pf
    max_unpruned: int = 8  # slabs of one direction that are kept however badly they fit: more cost charts
    max_calls: int = 10**5  # of the observations, for the walls


_SETTINGS = _Settings()


class Cell(NamedTuple):
    """An intersection of slabs, with coordinates that are standard normal in it. By default, the whole space."""

    slabs: Slabs | None = None
    slab_indices: np.ndarray = np.empty(0, int)

    @property
    def log_probability(self) -> float:
        return float(np.log(self.slabs.probabilities[self.slab_indices]).sum()) if self.slabs else 0.0

    def to_standard(self, points: np.ndarray) -> np.ndarray:
        return self.slabs.to_standard(self.slab_indices, points) if self.slabs else points

    def pull_back(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return self.slabs.pull_back(self.slab_indices, points, gradients) if self.slabs else gradients


class CellLikelihood(Likelihood):
    """The likelihood in a cell's coordinates."""

    def __init__(self, likelihood: Likelihood, cell: Cell) -> None:
        vars(self).update(vars(likelihood))
        self._whole, self._cell = likelihood, cell

    def read(self, u: np.ndarray) -> Readings:
        return self._whole.read(self._cell.to_standard(u))

    def slopes(self, u: np.ndarray, of_margins: bool = False) -> np.ndarray:
        return self._cell.pull_back(u, self._whole.slopes(self._cell.to_standard(u), of_margins))


class Partition(NamedTuple):
    cells: list[Cell]
    log_unresolved: float = -np.inf  # the posterior share of jumps of the measurements that no cell separates


class _Direction(NamedTuple):
    slab_indices: np.ndarray
    log_shares: np.ndarray  # of the posterior, roughly, over the largest
    is_sharp: bool

    @property
    def log_rest(self) -> float:
        """The share of the second likeliest slab."""
        return float(np.sort(np.append(self.log_shares, -np.inf))[-2])


def find_partition(likelihood: Likelihood, scenarios: Scenarios | None) -> Partition:
    """`scenarios` are those of g. The cells do not overlap, and leave out only what is negligible."""
    own = None
    if likelihood.may_jump:
        own = find_slabs(
            ConditionReader(likelihood.evaluator), lambda u: np.hstack(likelihood.read(u)), _SETTINGS.max_calls
        )
    if not (slabs := _merge_slabs(own, scenarios and scenarios.slabs)):
        return Partition([Cell()])
    observed = sorted(_list_observed_directions(likelihood, slabs), key=lambda each: -each.log_rest)
    directions: list[np.ndarray] = []
    unresolved = [-np.inf]
    for each in observed:
        if _is_orthogonal(slabs, each, directions):
            directions.append(each)
        elif each.is_sharp:
            unresolved.append(each.log_rest)
    cell_count = np.prod([float(len(each.slab_indices)) for each in directions])
    for each in _list_shared_directions(slabs, scenarios) if scenarios else ():
        if cell_count * len(each.slab_indices) <= _SETTINGS.max_cells_for_g and _is_orthogonal(slabs, each, directions):
            directions.append(each)
            cell_count *= len(each.slab_indices)
    cells, left = _split_cells(slabs, directions)
    return Partition(cells, float(np.logaddexp.reduce(unresolved + left)))


def _merge_slabs(first: Slabs | None, second: Slabs | None) -> Slabs | None:
    """Those of both. Parallel ones are cut at each other's walls."""
    if not (first and second):
        return first or second
    normals: list[np.ndarray] = []
    rows = []
    groups = [(each, each.directions == line) for each in (first, second) for line in np.unique(each.directions[:-1])]
    for slabs, chosen in groups:
        normal, bounds = slabs.normals[chosen][0], np.column_stack([slabs.lows[chosen], slabs.highs[chosen]])
        cosines = np.reshape(normals, (-1, len(normal))) @ normal
        if (abs(cosines) < 1 - 1e-12).all():
            normals.append(normal)
            rows.append(bounds)
            continue
        line = int(abs(cosines).argmax())
        bounds = bounds if cosines[line] > 0 else -bounds[:, ::-1]
        lows, highs = np.maximum.outer(rows[line][:, 0], bounds[:, 0]), np.minimum.outer(rows[line][:, 1], bounds[:, 1])
        rows[line] = np.column_stack([each[highs - lows > 1e-11] for each in (lows, highs)])
    lines = np.append(np.repeat(np.arange(len(rows)), list(map(len, rows))), -1)
    lows, highs = np.vstack([*rows, [-np.inf, np.inf]]).T
    return Slabs(np.vstack([*normals, 0 * normals[0]])[lines], lows, highs, lines)


def _list_observed_directions(likelihood: Likelihood, slabs: Slabs) -> list[_Direction]:
    """Those along which a measurement jumps, or a margin that is seldom survived."""
    probes = np.random.default_rng(0).standard_normal((_SETTINGS.probes, likelihood.dimension))
    is_rare, found = (likelihood.read(probes).margins > 0).all(axis=1).mean() < _SETTINGS.rare_survival, []
    for line in np.unique(slabs.directions[:-1]) if likelihood.measurements or is_rare else ():
        (indices,) = np.nonzero(slabs.directions == line)
        count = max(_SETTINGS.probes // (4 * len(indices)), 4)
        u = slabs.to_standard(np.repeat(indices, count)[:, None], np.tile(probes[:count], (len(indices), 1)))
        errors, margins = _read_by_slab(likelihood, u, len(indices))
        change = np.linalg.norm(errors - errors[0], axis=2).max()
        if change > 1e-6 or (is_rare and not np.allclose(margins, margins[0], rtol=1e-9, atol=0)):
            log_shares = np.array([_estimate_log_mass(likelihood, Cell(slabs, index)) for index in indices[:, None]])
            log_shares = np.nan_to_num(log_shares - log_shares.max(), nan=0.0, neginf=-1e300)
            kept = (log_shares > -_SETTINGS.negligible) | (len(indices) <= _SETTINGS.max_unpruned)
            found.append(_Direction(indices[kept], log_shares[kept], bool(change > _SETTINGS.sharp_change)))
    return found


def _read_by_slab(likelihood: Likelihood, u: np.ndarray, slab_count: int) -> list[np.ndarray]:
    """Finite errors and margins, each with the shape (slabs, points, values)."""
    readings = (np.nan_to_num(each, nan=1e100, posinf=1e100, neginf=-1e100) for each in likelihood.read(u))
    return [each.reshape(slab_count, len(u) // slab_count, each.shape[1]) for each in readings]


def _estimate_log_mass(likelihood: Likelihood, cell: Cell) -> float:
    """The cell's probability times the posterior's density at its mode there, without what was survived."""
    own, origin = CellLikelihood(likelihood, cell), np.zeros((1, likelihood.dimension))
    if not likelihood.measurements:
        return cell.log_probability
    mode = fit_measurements(own, origin, origin)
    return cell.log_probability - float(own.read(mode).misfit[0] + (mode**2).sum() / 2)


def _list_shared_directions(slabs: Slabs, scenarios: Scenarios) -> list[_Direction]:
    """Those of the scenarios that lower most components. One that lowers a few is left to those components' planes."""
    indices = np.unique(scenarios.slab_indices[scenarios.is_lowered.mean(axis=1) > 0.5])
    cosines = abs(slabs.normals @ scenarios.slabs.normals[indices].T).max(axis=1, initial=0)
    found = []
    for line in np.unique(slabs.directions[cosines > 1 - 1e-12]):
        (own,) = np.nonzero((slabs.directions == line) & (np.log(slabs.probabilities) > -_SETTINGS.negligible))
        found.append(_Direction(own, np.log(slabs.probabilities[own] / slabs.probabilities[own].max()), False))
    return sorted(found, key=lambda each: -each.log_rest)


def _is_orthogonal(slabs: Slabs, direction: _Direction, others: list[_Direction]) -> bool:
    normals = slabs.normals[[each.slab_indices[0] for each in others]]
    return bool((abs(normals @ slabs.normals[direction.slab_indices[0]]) < SCENARIO_SETTINGS.max_cosine).all())


def _split_cells(slabs: Slabs, directions: list[_Direction]) -> tuple[list[Cell], list[float]]:
    """Split where the largest share is still unresolved. Also the log shares of the sharp jumps that are left."""
    order, done = itertools.count(), list[tuple[int, ...]]()
    queue: list[tuple[float, int, float, tuple[int, ...]]] = []

    def add_cell(log_share: float, indices: tuple[int, ...]) -> None:
        if len(indices) == len(directions):
            done.append(indices)
        else:
            heapq.heappush(queue, (-log_share - directions[len(indices)].log_rest, next(order), log_share, indices))

    add_cell(0.0, ())
    while queue and len(done) + len(queue) + len(directions[len(queue[0][3])].slab_indices) <= _SETTINGS.max_cells + 1:
        _, _, log_share, indices = heapq.heappop(queue)
        for index, own in zip(*directions[len(indices)][:2], strict=True):
            add_cell(log_share + own, (*indices, int(index)))
    left = [
        share + each.log_rest for _, _, share, indices in queue for each in directions[len(indices) :] if each.is_sharp
    ]
    return [Cell(slabs if each else None, np.array(each, int)) for each in done + [each[3] for each in queue]], left
