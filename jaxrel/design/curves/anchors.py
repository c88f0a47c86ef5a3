"""Anchors: the values of a curve at which failure regions are searched for and audited, as in `analyze`."""

import itertools
import math

import numpy as np
from scipy.special import ndtri

from jaxrel.design.curves.grid import Grid
from jaxrel.design.curves.spaces import COMMON_BETA, Anchor, Space
from jaxrel.sampling.search.scan import is_behind
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS

SCANNED_VALUES = 64  # more detect a mode that governs in a narrower range of values, and cost calls
_SCAN_SAMPLES = 384  # at each scanned value: more detect a smaller region
_SCAN_SCALE = 2.0  # wider reaches a rarer region, and many more that are negligible
_MIN_SCAN_HITS = 2  # that add an anchor: fewer respond to a smaller region, and to more harmless ones
_MAX_GAP = 2.2  # in beta, between anchors: less detects more of a mode that governs only between them, and costs audits
_MAX_ANCHORS = 16


class Anchors(dict[int, Anchor]):
    """The anchors of a grid, by the index of their value."""

    def __init__(self, grid: Grid, space: Space, rng: np.random.Generator) -> None:
        super().__init__()
        self._grid, self._space, self._rng = grid, space, rng

    def add_anchor(self, index: int) -> bool:
        """Return whether it is new, and could be afforded."""
        budget = self._grid.budget
        if index in self or len(self) >= _MAX_ANCHORS or budget.remaining < 4 * MIN_AUDIT_CALLS:
            return False
        self[index] = self._space.fit_anchor(self._grid.problems[index], budget, int(self._rng.integers(2**62)))
        return True

    def get_neighbourhood(self, index: int) -> slice:
        """Return the values that rely on the anchor at `index`."""
        below = max((other for other in self if other < index), default=-1)
        return slice(below + 1, min((other for other in self if other > index), default=len(self._grid)))

    def cover_grid(self) -> np.ndarray:
        """Anchor both ends, and then wherever a mode could govern unseen. Return where that could not be afforded."""
        count = len(self._grid)
        if not (self.add_anchor(0) and self.add_anchor(count - 1)):
            return np.ones(count, bool)
        is_uncovered, pending, scan = np.zeros(count, bool), [(0, count - 1)], _Scan(self._grid, self._space, self._rng)
        while pending:
            low, high = pending.pop()
            index = high - low > 1 and (self._split_gap(low, high, scan) or scan.find_new_region(low, high, self))
            if index and self.add_anchor(index):
                pending += itertools.pairwise((low, index, high))
            elif index:
                is_uncovered[low + 1 : high] = True
        return is_uncovered

    def _split_gap(self, low: int, high: int, scan: "_Scan") -> int | None:
        """Return an index between two anchors whose betas are too far apart."""
        betas = [self[low].beta, self[high].beta]
        floored = np.maximum(betas, COMMON_BETA)
        if floored.min() == math.inf or (distance := np.ptp(floored)) <= _MAX_GAP:
            return None
        if not math.isfinite(distance):
            return (low + high) // 2
        steps = math.ceil(distance / _MAX_GAP)
        beta = floored.min() + distance * (steps // 2) / steps
        return int(np.clip(scan.interpolate_index(low, high, betas, beta), low + 1, high - 1))


class _Scan:
    """The same widely spread points at many values, to detect a mode that fails only between anchors."""

    def __init__(self, grid: Grid, space: Space, rng: np.random.Generator) -> None:
        self._indices = np.unique(np.linspace(0, len(grid) - 1, SCANNED_VALUES).round().astype(int)).tolist()
        size = int(min(_SCAN_SAMPLES, grid.budget.remaining // (10 * len(self._indices)) + 1))
        self._points = _SCAN_SCALE * rng.standard_normal((size, grid.problems[0].dimension))
        self._evaluate = grid.bind_points(space.transform_points(self._points)[0], size * len(self._indices))
        self._is_failed: dict[int, np.ndarray] = {}

    def _find_failures(self, low: int, high: int) -> tuple[list[int], np.ndarray]:
        """Return both ends with the scanned indices between them, and which points fail at each."""
        indices, size = [low, *(index for index in self._indices if low < index < high), high], len(self._points)
        new = np.array([index for index in indices if index not in self._is_failed], int)
        g = self._evaluate(np.repeat(new, size), np.tile(np.arange(size), len(new)))
        self._is_failed.update(zip(new.tolist(), ~(g.reshape(len(new), size) > 0), strict=True))
        return indices, np.array([self._is_failed[index] for index in indices])

    def interpolate_index(self, low: int, high: int, betas: list[float], beta: float) -> int:
        """Return the index at which beta is about `beta`, given the `betas` at `low` and `high`."""
        indices, is_failed = self._find_failures(low, high)
        hits, end = is_failed.sum(axis=1), -int(np.argmin(betas))
        # The scan's normal score falls by 1 / `_SCAN_SCALE` for each unit of beta, if g = 0 is a plane.
        scores = ndtri(hits.clip(0.5, len(self._points) - 0.5) / len(self._points))
        nearest = abs(scores - scores[end] + (beta - betas[end]) / _SCAN_SCALE).argmin()
        if hits[nearest] >= _MIN_SCAN_HITS and low < indices[nearest] < high:
            return indices[nearest]
        return round(low + (high - low) * (beta - betas[0]) / (betas[1] - betas[0]))

    def find_new_region(self, low: int, high: int, anchors: Anchors) -> int | None:
        """Return the index between two anchors with the most failures that neither has, if there are enough."""
        if not (rare := [anchors[index] for index in (low, high) if not anchors[index].is_common]):
            return None  # between two common anchors, the pilot shows what is rare
        indices, is_failed = self._find_failures(low, high)
        is_known = is_behind([part for anchor in rare for part in anchor.proposal], self._points)
        hits = np.sum(is_failed & ~(is_known | is_failed[0] | is_failed[-1]), axis=1)
        return indices[hits.argmax()] if hits.max() >= _MIN_SCAN_HITS else None
