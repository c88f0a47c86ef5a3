"""At which values of a grid each sample fails, from a few calls of g for each sample.

A sample is evaluated at some knots, and a change of state between two knots is located by the secant method. That
presumes at most one change between knots. So a few samples are evaluated at every value to choose the knots, and every
batch is checked at random values. A sample that proves the knots too few adds to them, up to every value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.design.curves.grid import Grid

SAFE, FAILED, UNDEFINED = 1, 2, 3  # 0 is a state that is not known yet


_PROBE_COUNT = 128  # samples that are evaluated at every value: more need fewer corrections of the knots
_CHECK_RATE = 2.0  # times the target c.o.v., as a share of all pairs: more detect a smaller exception
_MAX_CHECKED_VALUES = 64  # beyond, that share falls in proportion: more detect a narrower exception in a dense grid
_MIN_EXCEPTION_WEIGHT = 0.1  # relative to pf: lower adds knots that change nothing
_SUBSET_SIZE = 512  # samples for that rough pf, and for the first guess of the next batch's crossings
_MAX_SECANT_STEPS = 4  # before bisection: more suit a smooth g, and are wasted on a stepped one


def get_states(g: np.ndarray) -> np.ndarray:
    return np.int8(SAFE) + ~(g > 0) + np.isnan(g)


class _Table:
    """What is known of one batch, with a row for each value and a column for each sample."""

    def __init__(self, grid: Grid, points: np.ndarray) -> None:
        self._evaluate, self.size = grid.bind_points(points, 3 * len(points)), len(points)
        self.g, self.states = np.empty((len(grid), len(points))), np.zeros((len(grid), len(points)), np.int8)

    def evaluate_pairs(self, at: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and g of each sample at its own value. None is evaluated twice."""
        cells, states, g = at * self.size + samples, self.states.ravel(), self.g.ravel()
        (new,) = np.nonzero(states[cells] == 0)
        found = self._evaluate(at[new], samples[new])
        g[cells[new]], states[cells[new]] = found, get_states(found)
        return states[cells], g[cells]

    def evaluate_across(self, values: Sequence[int], samples: np.ndarray) -> None:
        self.evaluate_pairs(np.repeat(values, len(samples)), np.tile(samples, len(values)))


class _Brackets(NamedTuple):
    """Pairs of values between which a sample's state changes, and the last point of its search."""

    sample: np.ndarray
    low: np.ndarray
    high: np.ndarray
    low_state: np.ndarray
    high_state: np.ndarray
    last: np.ndarray
    last_g: np.ndarray


class Classifier:
    """Learns how the samples' states change along a grid, and classifies batches with that.

    Attributes:
        direction: 1 if every sample seen turns from failed to safe along the grid, or stays; -1 for the reverse;
            and otherwise 0.
        knots: Without a direction, the values at which every sample is evaluated.
    """

    def __init__(self, grid: Grid, rng: np.random.Generator) -> None:
        self._grid, self._rng, self.value_count = grid, rng, len(grid)
        self._checked_share = grid.budget.target_cov * _CHECK_RATE * min(1, _MAX_CHECKED_VALUES / len(grid))
        self._probes = np.empty((len(grid), 0), np.int8)
        self._depths = np.empty((2, 0))
        self._axis = np.arange(len(grid), dtype=float)  # along which g is about linear
        self.direction, self.knots = 0, list(range(len(grid)))

    def classify_points(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the states, with a row for each value. g is not called for a sample of weight 0."""
        if not (is_possible := weights > 0).all():
            states = np.full((self.value_count, len(points)), SAFE, np.int8)
            if is_possible.any():
                states[:, is_possible] = self.classify_points(points[is_possible], weights[is_possible])
            return states
        table = _Table(self._grid, points)
        if not self._probes.size:
            first = self._choose_samples(table, _PROBE_COUNT)
            self._choose_knots(table, first)
            self._measure_axis(table.g[:, first])
            self._store_depths(table.states[:, first], weights[first])
        while True:
            self._locate_crossings(table, weights)
            states = self._fill_states(table.states)
            if len(self.knots) == self.value_count or not len(
                exceptions := self._find_misclassified(table, states, weights)
            ):
                break
            self._choose_knots(table, exceptions[:_PROBE_COUNT])
        subset = self._choose_samples(table, _SUBSET_SIZE)
        self._store_depths(states[:, subset], weights[subset])
        return states

    def describe_method(self) -> str:
        if self.direction:
            return "each sample's one crossing was located, and checked at random"
        if len(self.knots) < self.value_count:
            return f"each sample was evaluated at {len(self.knots)} values and at its crossings, and checked at random"
        return "each sample was evaluated at every value"

    def _choose_samples(self, table: _Table, count: int) -> np.ndarray:
        return self._rng.choice(table.size, min(count, table.size), replace=False)

    def _choose_knots(self, table: _Table, samples: np.ndarray) -> None:
        """Choose the fewest knots with which every probe so far would be classified correctly."""
        count = self.value_count
        table.evaluate_across(range(count), samples)
        seen = self._probes = np.hstack([self._probes, table.states[:, samples]])
        steps = np.diff(seen, axis=0)
        if count > 2 and (seen < UNDEFINED).all() and (steps > 0).any() != (steps < 0).any():
            self.direction, self.knots = 1 if (steps < 0).any() else -1, []
            return
        self.direction, self.knots, has_knot = 0, [0], np.ones(seen.shape[1], bool)
        for index in range(1, count):  # every run of one state must hold a knot
            has_knot &= steps[index - 1] == 0
            if index == count - 1 or (~has_knot & (steps[index] != 0)).any():
                self.knots.append(index)
                has_knot[:] = True

    def _measure_axis(self, g: np.ndarray) -> None:
        steps = abs(np.diff(g[:, np.isfinite(g).all(axis=0)], axis=0))
        if steps.size and (typical := np.median(steps, axis=1)).any():
            self._axis = np.concatenate([[0], np.cumsum(typical + 1e-6 * typical.mean())])

    def _store_depths(self, states: np.ndarray, weights: np.ndarray) -> None:
        """The lighter a sample, the deeper it lies in the tail, and at the more values it fails."""
        self._depths = np.array([np.sort(weights), -np.sort(-(states > SAFE).sum(axis=0))])

    def _locate_crossings(self, table: _Table, weights: np.ndarray) -> None:
        count, samples = self.value_count, np.arange(table.size)
        if self.direction:  # the ends lie outside the grid, and cost no call
            ends = (-1, count, *(FAILED, SAFE)[:: self.direction], 0, np.nan)
            brackets = _Brackets(samples, *(np.full(table.size, each) for each in ends))
            failures = np.interp(weights, *self._depths).astype(int)
            guess = failures if self.direction > 0 else count - 1 - failures
        else:
            table.evaluate_across(self.knots, samples)
            knots, states = np.array(self.knots), table.states[self.knots]
            gap, sample = np.nonzero((states[1:] != states[:-1]) & (np.diff(knots) > 1)[:, None])
            low, high = knots[gap], knots[gap + 1]
            brackets = _Brackets(
                sample, low, high, states[gap, sample], states[gap + 1, sample], low, table.g[low, sample]
            )
            guess = self._predict_crossings(brackets, high, table.g[high, sample])
        step = 0
        while len(brackets.sample):
            at, step = np.clip(guess, brackets.low + 1, brackets.high - 1), step + 1
            state, g = table.evaluate_pairs(at, brackets.sample)
            guess = self._predict_crossings(brackets, at, g)
            brackets, parents = _split_brackets(brackets, at, state, g)
            middle, guess = (brackets.low + brackets.high) // 2, guess[parents]
            guess = middle if step > _MAX_SECANT_STEPS else np.where(guess < 0, middle, guess)

    def _predict_crossings(self, brackets: _Brackets, at: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the first value past the root, or -1 if unknown. With one point, g has its typical slope."""
        position = self._axis[at]
        with np.errstate(all="ignore"):
            slope = (g - brackets.last_g) / (position - self._axis[brackets.last])
            root = position - g / np.where(np.isnan(slope), self.direction, slope)
        return np.where(np.isfinite(root), np.searchsorted(self._axis, root), -1)

    def _fill_states(self, known: np.ndarray) -> np.ndarray:
        states = known.copy()
        before = np.full(known.shape[1], FAILED if self.direction > 0 else SAFE, np.int8)
        for row in states:
            row += (row == 0) * before
            before = row
        return states

    def _find_misclassified(self, table: _Table, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the samples of significant weight that a call at a random value shows to be misclassified."""
        count, each = self.value_count, int(min(np.ceil(self._checked_share * table.size), table.size))
        at, samples = np.repeat(np.arange(count), each), np.resize(self._rng.permutation(table.size), count * each)
        subset = self._choose_samples(table, _SUBSET_SIZE)
        pf = (states[:, subset] > SAFE) @ weights[subset] / len(subset)
        is_significant = weights[samples] > _MIN_EXCEPTION_WEIGHT * np.minimum(pf, abs(1 - pf))[at]
        at, samples = at[is_significant], samples[is_significant]
        return np.unique(samples[table.evaluate_pairs(at, samples)[0] != states[at, samples]])


def _split_brackets(
    brackets: _Brackets, at: np.ndarray, state: np.ndarray, g: np.ndarray
) -> tuple[_Brackets, np.ndarray]:
    """Return the halves that still contain a change, and the parent of each. An undefined g can leave both."""
    (below,) = np.nonzero((state != brackets.low_state) & (at - brackets.low > 1))
    (above,) = np.nonzero((state != brackets.high_state) & (brackets.high - at > 1))
    parents = np.concatenate([below, above])

    def join_halves(for_below: np.ndarray, for_above: np.ndarray) -> np.ndarray:
        return np.concatenate([for_below[below], for_above[above]])

    ends = join_halves(brackets.low, at), join_halves(at, brackets.high)
    states = join_halves(brackets.low_state, state), join_halves(state, brackets.high_state)
    return _Brackets(brackets.sample[parents], *ends, *states, at[parents], g[parents]), parents
