"""The probability of failure along straight lines, unbiased whatever g does between the ends of the scan.

Each line is scanned on an even grid, and each change between safe, failed and undefined is refined. That cuts the
line into stretches, which are integrated exactly, but which lack any that fell between two nodes. A second
grid, shifted independently, samples the difference between g and the stretches. That term makes the sum unbiased, and
is 0 wherever they are right. Each stretch stands in its `Batch` as one random point of it.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaxrel.engine.evaluation import Evaluator
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation

_SAFE, _FAILED, _UNDEFINED = range(3)
_G_OF_STATE = np.array([1.0, -1.0, np.nan])


class _Settings(NamedTuple):
    spacing: float = 0.75  # a finer grid costs calls on every line; a coarser adds scatter where stretches are short
    refinements: int = 30  # steps on one crossing: more close in on a jump in g, and cost calls
    tolerance: float = 1e-6  # of a crossing, in standard deviations: finer costs calls, coarser shows in pf
    budgeted_crossings: int = 4  # of a line: more suit a wavy g, but leave more of a budget unused
    min_checked_share: float = 0.2  # the share of lines with a second grid: less saves calls, but a miss weighs more
    batch_size: int = 1024  # lines at once: more spread the cost of a call, and adapt that share less often


_SETTINGS = _Settings()


class Measure(Protocol):
    """The probability distribution of t along a line."""

    def integrate_density(self, begin: np.ndarray, end: np.ndarray) -> np.ndarray: ...

    def compute_density(self, t: np.ndarray) -> np.ndarray: ...

    def find_quantiles(self, begin: np.ndarray, end: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the t that divide the probability between `begin` and `end` in these shares, from either side."""


class Lines(NamedTuple):
    """Each is origin + t direction. It counts from t = entry on, with its weight."""

    origins: np.ndarray
    directions: np.ndarray
    entries: np.ndarray
    weights: np.ndarray

    def get_points(self, line: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.origins[line] + t[:, None] * self.directions[line]


class _Stretches(NamedTuple):
    """The stretches of all lines, in order. Each line's first begins at -inf, and its last ends at inf."""

    line: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    state: np.ndarray

    def get_states(self, line: np.ndarray, t: np.ndarray) -> np.ndarray:
        stretch = np.searchsorted(self.line, line)
        while (is_past := self.end[stretch] < t).any():
            stretch += is_past
        return self.state[stretch]


class LineSampler(Sampler):
    """Integrates lines over `span`. Beyond it, the state at its ends is taken to last. A subclass draws the lines."""

    is_sequential = True

    def __init__(self, sim: Simulation, measure: Measure, span: tuple[float, float]) -> None:
        super().__init__(sim)
        self._evaluator, self._measure, self._start, self._rng = sim.evaluator, measure, span[0], sim.create_generator()
        self._node_count, self.batch_size = int((span[1] - span[0]) / _SETTINGS.spacing) + 1, _SETTINGS.batch_size
        self._checked_share, self._scatter = 1.0, np.zeros(2)
        self.calls_per_sample = 2 * self._node_count + 1 + _SETTINGS.budgeted_crossings * _SETTINGS.refinements

    def draw_lines(self, count: int, rng: np.random.Generator) -> Lines:
        raise NotImplementedError

    def draw_batch(self, start: int, stop: int) -> Batch:
        lines = self.draw_lines(count := stop - start, self._rng)
        stretches = self._find_stretches(lines)
        begin, end = (np.maximum(each, lines.entries[stretches.line]) for each in (stretches.begin, stretches.end))
        (counted,) = np.nonzero((stretches.state != _SAFE) & (end > begin))
        own, begin, end = stretches.line[counted], begin[counted], end[counted]
        mass = lines.weights[own] * self._measure.integrate_density(begin, end)
        inside = self._measure.find_quantiles(begin, end, self._rng.uniform(1e-9, 1 - 1e-9, len(own)))
        line, t, weight, state, expected = self._check_stretches(lines, stretches)
        errors = weight * ((state != _SAFE).astype(float) - (expected != _SAFE))
        self._plan_checks(np.bincount(own, mass, count), np.bincount(line, errors, count))
        line, t, weights, states = map(
            np.concatenate,
            ((own, line, line), (inside, t, t), (mass, weight, -weight), (stretches.state[counted], state, expected)),
        )
        kept = (states != _SAFE) & (weights != 0)
        return Batch(count, lines.get_points(line[kept], t[kept]), _G_OF_STATE[states[kept]], weights[kept], line[kept])

    def _compute_densities(self, lines: Lines, line: np.ndarray, t: np.ndarray) -> np.ndarray:
        return (t > lines.entries[line]) * lines.weights[line] * self._measure.compute_density(t)

    def _plan_checks(self, exact: np.ndarray, correction: np.ndarray) -> None:
        """Share the calls between the two terms as their scatter is shared (Neyman's allocation).

        Only earlier batches decide how closely one is checked, which keeps it unbiased.
        """
        self._scatter += len(exact) * exact.var(), self._checked_share * (correction @ correction)
        of_exact, of_correction = np.sqrt(self._scatter)
        self._checked_share = max(of_correction / max(of_exact, of_correction, 1e-300), _SETTINGS.min_checked_share)

    def _draw_grid(self, count: int) -> np.ndarray:
        return self._start + _SETTINGS.spacing * (np.arange(self._node_count) + self._rng.random((count, 1)))

    def _evaluate_nodes(self, lines: Lines, t: np.ndarray) -> np.ndarray:
        """g at a row of nodes for each line. Nodes before the first cell with any probability repeat its value."""
        line, node = np.mgrid[: len(t), : t.shape[1]]
        has_density = self._compute_densities(lines, line, t)[:, 1:] > 0
        first = np.argmax(np.column_stack([has_density, np.ones(len(t), bool)]), axis=1)
        is_needed, g = node >= first[:, None], np.empty(t.shape)
        g[is_needed] = self._evaluator.evaluate(lines.get_points(line[is_needed], t[is_needed]))
        return g[line, np.maximum(node, first[:, None])]

    def _find_stretches(self, lines: Lines) -> _Stretches:
        count = len(lines.origins)
        t = np.column_stack([np.full(count, self._start), self._draw_grid(count)])
        g = self._evaluate_nodes(lines, t)
        states = _classify_values(g)
        line, cell = np.nonzero(states[:, 1:] != states[:, :-1])
        ends = np.array([t[line, cell], t[line, cell + 1]]), np.array([g[line, cell], g[line, cell + 1]])
        calls = count * _SETTINGS.budgeted_crossings * _SETTINGS.refinements
        roots = _refine_crossings(self._evaluator, lines.origins[line], lines.directions[line], *ends, calls)

        owner = np.concatenate([np.arange(count), line])
        order = np.argsort(owner, kind="stable")
        owner, begin = owner[order], np.concatenate([np.full(count, -np.inf), roots])[order]
        end = np.where(np.diff(owner, append=count) == 0, np.roll(begin, -1), np.inf)
        return _Stretches(owner, begin, end, np.concatenate([states[:, 0], states[line, cell + 1]])[order])

    def _check_stretches(self, lines: Lines, stretches: _Stretches) -> tuple[np.ndarray, ...]:
        """Return the line, t, probability, state and expected state of each node that differs from its stretch."""
        (checked,) = np.nonzero(self._rng.random(len(lines.origins)) < self._checked_share)
        line, t = checked.repeat(self._node_count), self._draw_grid(len(checked)).ravel()
        weight = self._compute_densities(lines, line, t) * _SETTINGS.spacing / self._checked_share
        line, t, weight = line[weight > 0], t[weight > 0], weight[weight > 0]
        g = self._evaluator.evaluate(lines.get_points(line, t)) if len(t) else t
        states, expected = _classify_values(g), stretches.get_states(line, t)
        return tuple(each[states != expected] for each in (line, t, weight, states, expected))


def _classify_values(g: np.ndarray) -> np.ndarray:
    return np.where(g > 0, _SAFE, np.where(g <= 0, _FAILED, _UNDEFINED))


def _refine_crossings(
    evaluator: Evaluator, origins: np.ndarray, directions: np.ndarray, t: np.ndarray, g: np.ndarray, calls: int
) -> np.ndarray:
    """Close the brackets `t`, of shape (2, n), by secants that overshoot a little, and every third step by halving."""
    for step in range(_SETTINGS.refinements):
        (open_,) = np.nonzero(t[1] - t[0] > _SETTINGS.tolerance)
        if not 0 < len(open_) <= calls:
            break
        calls -= len(open_)
        (left, right), (at_left, at_right) = t[:, open_], g[:, open_]
        with np.errstate(all="ignore"):
            share = np.nan_to_num(at_left / (at_left - at_right), nan=0.5)
        nudge = 0.1 * np.minimum(share, 1 - share) * (right - left) + 0.4 * _SETTINGS.tolerance / (right - left)
        share = 0.5 if step % 3 == 2 else np.clip(share + np.where(share < 0.5, nudge, -nudge), 1e-7, 1 - 1e-7)
        trial = left + share * (right - left)
        value = evaluator.evaluate(origins[open_] + trial[:, None] * directions[open_])
        side = (_classify_values(value) != _classify_values(at_left)).astype(int)
        t[side, open_], g[side, open_] = trial, value
    return t.mean(axis=0)
