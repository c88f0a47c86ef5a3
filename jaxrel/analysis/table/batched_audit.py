"""`analyze`'s two searches for failure regions that the design points miss, for many cases at once.

Both only yield failed points. A case is sampled in the batch if its proposal covers them.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.table.evaluation import CaseEvaluator
from jaxrel.sampling.chains import CHAIN_LENGTH, encode_undefined
from jaxrel.sampling.moments import Interval


class _Settings(NamedTuple):
    scales: tuple[float, ...] = (1.5, 2.0, 3.5, 6.0)  # of the scan's Gaussians: the widest meets a far corner
    behind: float = 0.8  # of a design point's distance: it is credited with all beyond; higher rechecks known regions
    scan_chains: int = 1024  # from the nearest unexplained points: more follow farther ones, and cost calls
    scan_steps: int = 400  # more bring a chain in from farther out
    settling_steps: int = 20  # over which a chain is judged: more follow a slower drift, and cost calls
    still_falling: float = 0.95  # of |u|^2, kept over those steps: higher follows a slower drift, but also noise
    acceptance: float = 0.44  # of a chain's steps: longer ones are refused more often, shorter ones go nowhere
    max_levels: int = 60  # each divides pf by 10; a case that needs more is analysed alone
    correlation_factor: float = (
        6.0  # of a level's variance, from its chains: lower sends more cases to be analysed alone
    )


_SETTINGS = _Settings()
_STEP_FACTORS = math.exp(1 - _SETTINGS.acceptance), math.exp(-_SETTINGS.acceptance)  # after an acceptance, a refusal


class Scan(NamedTuple):
    """The random numbers of the scan, which all cases share."""

    points: np.ndarray  # nearest the origin first
    steps: np.ndarray  # (steps, dimension, chains), which repeat


class SubsetResult(NamedTuple):
    interval: Interval  # of pf
    points: np.ndarray  # failed, and equally likely


def draw_scan(point_count: int, dimension: int, rng: np.random.Generator) -> Scan:
    points = np.resize(_SETTINGS.scales, point_count)[:, None] * rng.standard_normal((point_count, dimension))
    steps = rng.standard_normal((3 * _SETTINGS.settling_steps + 1, dimension, _SETTINGS.scan_chains))
    return Scan(np.asfortranarray(points[np.argsort(np.linalg.norm(points, axis=1))]), steps)


def find_unexplained_failures(
    evaluator: CaseEvaluator, cases: np.ndarray, design_points: Sequence[np.ndarray], scan: Scan
) -> list[np.ndarray | None]:
    """Start chains at the scan's failed points, and return the ends of those that never get behind a design point.

    It reads only the sign of g. A case with a chain that is still approaching the origin has None.
    """
    width = max(map(len, design_points))
    centres = np.stack([np.resize(each, (width, each.shape[1])) for each in design_points], axis=-1)
    normals = centres / (
        _SETTINGS.behind * (centres * centres).sum(axis=1, keepdims=True)
    )  # (points, dimension, cases)
    is_new = ~(evaluator.evaluate_grid(cases, scan.points) > 0)
    for each in normals:
        is_new &= each.T @ scan.points.T <= 1
    owners, indices = np.nonzero(is_new)
    chains = np.arange(len(owners)) - np.searchsorted(owners, np.arange(len(cases)))[owners]
    owners, indices, chains = (each[chains < _SETTINGS.scan_chains] for each in (owners, indices, chains))

    u, step_sizes = scan.points.T.take(indices, axis=1), np.full(len(owners), 0.6)
    squares, ends, is_falling = (u * u).sum(axis=0), [], np.zeros(len(cases), bool)
    for step, noise in zip(range(1, _SETTINGS.scan_steps + 1), itertools.cycle(scan.steps)):
        if not len(owners):
            break
        candidates = np.sqrt(1 - step_sizes**2) * u + step_sizes * noise.take(chains, axis=1)
        is_accepted = ~(evaluator.evaluate(cases[owners], candidates.T) > 0)
        u = np.where(is_accepted, candidates, u)
        step_sizes = np.minimum(step_sizes * np.where(is_accepted, *_STEP_FACTORS), 0.9)
        is_kept = np.all([(each.take(owners, axis=1) * u).sum(axis=0) <= 1 for each in normals], axis=0)
        if step % _SETTINGS.settling_steps == 0:
            before, squares = squares, (u * u).sum(axis=0)
            has_settled = is_kept & (squares > _SETTINGS.still_falling * before)
            ends.append((owners[has_settled], u.T[has_settled]))
            is_kept &= ~has_settled
        kept = np.flatnonzero(is_kept)
        u, step_sizes, owners, chains, squares = (
            each.take(kept, axis=-1) for each in (u, step_sizes, owners, chains, squares)
        )
    is_falling[owners] = True
    owners, points = map(np.concatenate, zip((owners, u.T), *ends, strict=True))
    return [None if is_falling[index] else points[owners == index] for index in range(len(cases))]


def run_subset_simulation(
    evaluator: CaseEvaluator,
    cases: np.ndarray,
    generators: Sequence[np.random.Generator],
    normals: np.ndarray,
    chain_count: int,
) -> list[SubsetResult | None]:
    """One run for each case, or None if its levels do not reach failure.

    Drawing costs as much as a short g, so each case's generator only selects spans of the columns of `normals`.
    """
    size, dimension, active = chain_count * CHAIN_LENGTH, evaluator.dimension, np.arange(len(cases))

    def draw_normals(step_count: int) -> np.ndarray:
        """With shape (steps, dimension, cases, chains)."""
        count = step_count * chain_count
        offsets = (generators[index].integers(normals.shape[1] - count) for index in active)
        spans = [normals[:, each : each + count].reshape(dimension, step_count, -1).swapaxes(0, 1) for each in offsets]
        return np.stack(spans, axis=2)

    def evaluate(points: np.ndarray) -> np.ndarray:
        values = evaluator.evaluate(np.repeat(cases[active], points.shape[-1]), points.reshape(dimension, -1).T)
        return encode_undefined(values).reshape(points.shape[1:])

    u = np.concatenate(draw_normals(CHAIN_LENGTH), axis=-1)  # (dimension, cases, states)
    g, log_pf, step_sizes = evaluate(u), np.zeros(len(cases)), np.full((len(cases), 1), 0.6)
    results: list[SubsetResult | None] = [None] * len(cases)
    shuffled = -1 - np.modf(np.arange(size) * (math.sqrt(5) - 1) / 2)[0]  # keys that select evenly among failures
    for level_count in range(1, _SETTINGS.max_levels + 1):
        seeds = np.sort(np.argpartition(np.where(g > 0, g, shuffled), chain_count - 1, axis=1)[:, :chain_count], axis=1)
        states = [(np.take_along_axis(u, seeds[None], axis=2), np.take_along_axis(g, seeds, axis=1))]
        levels = np.maximum(states[0][1].max(axis=1, keepdims=True), 0)
        log_pf[active] += np.log(np.mean(g <= levels, axis=1))
        for noise in draw_normals(CHAIN_LENGTH - 1):
            candidates = np.sqrt(1 - step_sizes**2) * states[-1][0] + step_sizes * noise
            is_accepted = (values := evaluate(candidates)) <= levels
            states.append(
                (np.where(is_accepted, candidates, states[-1][0]), np.where(is_accepted, values, states[-1][1]))
            )
            rates = is_accepted.mean(axis=1, keepdims=True)
            step_sizes = np.minimum(step_sizes * np.exp(rates - _SETTINGS.acceptance), 1)
        u, g = (np.concatenate(each, axis=-1) for each in zip(*states, strict=True))
        factor = math.exp(1.96 * math.sqrt(_SETTINGS.correlation_factor * level_count / chain_count))
        for at in np.flatnonzero(levels == 0).tolist():
            pf = math.exp(log_pf[active[at]])
            results[active[at]] = SubsetResult(Interval(pf, pf / factor, pf * factor), u[:, at].T)
        if not (is_running := levels[:, 0] > 0).all():
            u, g, step_sizes, active = u[:, is_running], g[is_running], step_sizes[is_running], active[is_running]
        if not len(active):
            break
    return results
