"""The probability of a system of half-spaces `normals @ u >= betas`, accurate in relative terms.

The event is the union of its minimal cut sets, each a polyhedron. Taken from the likeliest down, each adds
the part of itself that no earlier one holds. All the terms are positive, so nothing cancels in the tail.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from jaxrel.design_point.systems.fault_tree import FaultTree
from jaxrel.design_point.systems.polyhedron import Polyhedron, build_polyhedron, project_onto_polyhedron


class Settings(NamedTuple):
    tolerance: float = 1e-4  # on the relative standard error; lower takes more points
    repeats: int = 8  # more judge the error better; fewer leave longer, more even lattices
    initial_points: int = 512  # in each repeat; more save rounds on hard systems, and waste work on easy ones
    min_points: int = 16  # for a cut set, however unlikely
    max_points: int = 2**15  # bounds the time, at the cost of the tolerance
    max_numbers: int = 2**22  # bounds the memory of a round
    max_cut_sets: int = 1000  # beyond these, subset simulation is quicker but coarser
    samples: int = 4000  # in each of its levels; the error falls with their root
    level_probability: float = 0.25  # of each level; lower takes fewer levels, each noisier
    moves: int = 6  # of each chain; more make the samples less alike
    max_levels: int = 60  # reaches a probability of 1e-36


SETTINGS = Settings()


class Probability(NamedTuple):
    value: float
    beta: float  # -ndtri(value), which keeps its digits when the value is near 1
    error: float  # the relative standard error of the lesser of value and 1 - value
    bounds: tuple[float, float] | None  # Ditlevsen's, for a plain union


def compute_probability(gate: FaultTree, normals: np.ndarray, betas: np.ndarray, seed: int) -> Probability:
    rng = np.random.default_rng(seed)
    # Only the span of the normals matters, however many variables there are.
    normals = normals @ np.linalg.qr(normals.T)[0]
    cuts = _list_cut_sets(gate)
    value, error = _integrate_gate(gate, cuts, normals, betas, rng)
    bounds = None
    if cuts is not None and all(len(cut) == 1 for cut in cuts):
        members = [member for cut in cuts for member in cut]
        bounds = compute_ditlevsen_bounds(normals[members], betas[members])
    beta = -ndtri(np.clip(value, *bounds or (0, 1)))
    if value > 0.5:
        survival, error = _integrate_gate(gate.complement(), _list_cut_sets(gate.complement()), -normals, -betas, rng)
        value, beta = 1 - survival, ndtri(survival)
    return Probability(float(np.clip(value, *bounds or (0, 1))), float(beta), error, bounds)


def find_joint_points(gate: FaultTree, normals: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """The nearest point of each minimal cut set, nearest first; none if the sets are too many to list."""
    origin = np.zeros(normals.shape[1])
    cuts = map(sorted, _list_cut_sets(gate) or ())
    found = (project_onto_polyhedron(origin, -normals[cut], betas[cut]) for cut in cuts)
    return np.reshape(sorted((each[0] for each in found if each), key=lambda u: u @ u), (-1, len(origin)))


def compute_ditlevsen_bounds(normals: np.ndarray, betas: np.ndarray) -> tuple[float, float]:
    """Bounds on a union from its members and their pairs, the likeliest first (Ditlevsen, 1979)."""
    order = np.argsort(betas, kind="stable")
    normals, betas = normals[order], betas[order]
    single, pairs = ndtr(-betas), np.tril(compute_pair_probability(betas[:, None], betas, normals @ normals.T), -1)
    low, high = np.maximum(single - pairs.sum(axis=1), 0).sum(), (single - pairs.max(axis=1)).sum()
    return min(float(low), 1.0), min(float(high), 1.0)


def compute_pair_probability(first: np.ndarray, second: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The probability of pairs of half-spaces at these betas, by Owen's formula.

    Its rounding is relative to the larger member, which is all that a bound needs.
    """
    a, b = (np.where(each == 0, 1e-100, each) for each in (first, second))
    rho = np.clip(rho, -1 + 1e-16, 1 - 1e-16)
    root = np.sqrt((1 - rho) * (1 + rho))
    halves = (ndtr(-x) / 2 - owens_t(x, (y - rho * x) / (x * root)) for x, y in ((a, b), (b, a)))
    return np.clip(sum(halves) - (a * b < 0) / 2, 0, ndtr(-np.maximum(a, b)))


def _list_cut_sets(gate: FaultTree) -> list[frozenset[int]] | None:
    """The minimal sets of half-spaces that together make the gate occur; None if there are too many to list."""
    inner = [cuts for subtree in gate.subtrees if (cuts := _list_cut_sets(subtree)) is not None]
    if len(inner) < len(gate.subtrees):
        return None
    parts = [[frozenset([index])] for index in gate.components.tolist()] + inner
    choices = (choice for group in itertools.combinations(parts, gate.k) for choice in itertools.product(*group))
    listed = [frozenset().union(*choice) for choice in itertools.islice(choices, SETTINGS.max_cut_sets + 1)]
    if len(listed) > SETTINGS.max_cut_sets:
        return None
    return [cut for cut in dict.fromkeys(listed) if not any(other < cut for other in listed)]


def _integrate_gate(
    gate: FaultTree, cuts: list[frozenset[int]] | None, normals: np.ndarray, betas: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    if cuts is None:
        estimates = np.array([_run_subset_simulation(gate, normals, betas, rng) for _ in range(SETTINGS.repeats)])
        return _summarise_estimates(estimates)
    members = np.array([[index in cut for index in range(len(betas))] for cut in cuts])
    others = normals[np.argsort(betas)]
    regions = {i: each for i, row in enumerate(members) if (each := build_polyhedron(normals[row], betas[row], others))}

    def integrate_increment(region: Polyhedron, earlier: np.ndarray, count: int) -> np.ndarray:
        points, weights = region.draw_points(_draw_lattice(count, len(region.axes), rng))
        outside = (points @ normals.T < betas).astype("float32")
        is_new = (outside @ earlier.T.astype("float32") > 0).all(axis=1)
        return (weights * is_new).reshape(SETTINGS.repeats, count).mean(axis=1)

    sizes = {i: integrate_increment(each, members[:0], SETTINGS.min_points).mean() for i, each in regions.items()}
    order, total = sorted(sizes, key=lambda i: -sizes[i]), sum(sizes.values())
    count = SETTINGS.initial_points
    while True:
        estimates = np.zeros(SETTINGS.repeats)
        for rank, i in enumerate(order):
            fraction = sizes[i] / total if total else 1 / len(order)
            point_count = max(int(count * fraction), SETTINGS.min_points)
            estimates += integrate_increment(regions[i], members[order[:rank]], point_count)
        value, error = _summarise_estimates(estimates)
        count *= 4
        is_too_large = count > SETTINGS.max_points or count * SETTINGS.repeats * len(betas) > SETTINGS.max_numbers
        if error < SETTINGS.tolerance or is_too_large:
            return value, error


def _summarise_estimates(estimates: np.ndarray) -> tuple[float, float]:
    mean = float(estimates.mean())
    return min(mean, 1.0), float((estimates / mean).std(ddof=1)) / math.sqrt(len(estimates)) if mean else 0.0


def _draw_lattice(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Richtmyer's points, shifted at random for each repeat. SciPy's Sobol points would load `scipy.stats`."""
    points = np.arange(count)[:, None] * _compute_prime_roots(dimension) + rng.random((SETTINGS.repeats, 1, dimension))
    return np.clip(abs(2 * (points % 1) - 1), 1e-15, 1 - 1e-15).reshape(-1, dimension)


@functools.cache
def _compute_prime_roots(count: int) -> np.ndarray:
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
    return np.sqrt(list(itertools.islice(primes, count)))


def _run_subset_simulation(gate: FaultTree, normals: np.ndarray, betas: np.ndarray, rng: np.random.Generator) -> float:
    """Subset simulation on the planes, for a gate with too many cut sets. It is good to a few per cent."""
    points, value, step = rng.standard_normal((SETTINGS.samples, normals.shape[1])), 1.0, 0.6
    margins = gate.compute_margin(betas - points @ normals.T)
    for _ in range(SETTINGS.max_levels):
        level = max(float(np.quantile(margins, SETTINGS.level_probability)), 0.0)
        inside = np.flatnonzero(margins <= level)
        value *= len(inside) / SETTINGS.samples
        if level == 0:
            return value
        chosen = np.resize(inside, SETTINGS.samples)
        points, margins = points[chosen], margins[chosen]
        for _ in range(SETTINGS.moves):
            trials = math.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
            at_trials = gate.compute_margin(betas - trials @ normals.T)
            moved = at_trials <= level
            points[moved], margins[moved] = trials[moved], at_trials[moved]
            step = min(step * math.exp(moved.mean() - 0.35), 1.0)
    return 0.0  # below 1e-36
