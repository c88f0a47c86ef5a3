"""Finding a stored point again although its last bits differ, as they do on another machine or in another release."""

import numpy as np

# Two inputs are the same within this share of their size plus this share of their column's spread. That is above
# what rounding does, and 1e5 times below the step of a finite difference.
_OF_SIZE, _OF_SPREAD = 4e-15, 1e-10


class NearlyEqual:
    """Rows with a value each, sorted by a weighted sum of their columns."""

    def __init__(self, rows: np.ndarray, values: np.ndarray) -> None:
        self._spread = np.median(abs(rows - np.median(rows, axis=0)), axis=0)
        scale = self._spread + 1e-3 * np.median(abs(rows), axis=0)
        self._weights = np.random.default_rng(0).uniform(1, 2, len(scale)) / np.where(scale > 0, scale, 1)
        order = np.argsort(sums := rows @ self._weights)
        self._rows, self._values, self._sums = rows[order], values[order], sums[order]

    def look_up(self, rows: np.ndarray) -> np.ndarray:
        """NaN for a row that has no equal."""
        tolerances, found = _OF_SIZE * abs(rows) + _OF_SPREAD * self._spread, np.full(len(rows), np.nan)
        sums, reach = rows @ self._weights, 2 * tolerances @ self._weights
        firsts, lasts = np.searchsorted(self._sums, sums - reach), np.searchsorted(self._sums, sums + reach, "right")
        for index in np.flatnonzero(firsts < lasts):
            near = slice(firsts[index], lasts[index])
            is_equal = (abs(self._rows[near] - rows[index]) <= tolerances[index]).all(axis=1)
            found[index] = self._values[near][is_equal.argmax()] if is_equal.any() else np.nan
        return found
