"""Test results, checked, with their plotting positions on probability paper."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions.labels import align_labels, get_axes

MIN_VALUES = 3  # two parameters pass through any two values, and leave nothing to judge the fit by
_SWEEPS = 200  # of the share-out of censored values: more move the plot's points by less than their size


class Measurements(NamedTuple):
    exact: np.ndarray  # sorted
    above: np.ndarray  # values that the true ones exceed, as a run-out's life does
    below: np.ndarray  # values that the true ones fall short of

    @property
    def values(self) -> np.ndarray:
        return np.concatenate(self)

    @property
    def censored(self) -> int:
        return len(self.above) + len(self.below)

    @property
    def has_shape(self) -> bool:
        """Whether the exact values say anything of the family: they are enough in number, and not all equal."""
        return len(self.exact) >= MIN_VALUES and np.ptp(self.exact) > 1e-12 * abs(self.exact[0])

    def mapped(self, function: Any) -> "Measurements":
        """Through an increasing function."""
        return Measurements(*map(function, self))

    def positions(self) -> np.ndarray:
        """The middle of the empirical distribution's step at each exact value: (i - 1/2) / n with none censored.

        A censored value is shared among the positions where it may lie, which is Turnbull's form of Kaplan and Meier.
        """
        own = np.concatenate([[0.0], np.ones(len(self.exact)), [0.0]])  # with a position beyond each end
        first = np.searchsorted(self.exact, self.above, "right") + 1
        last = np.searchsorted(self.exact, self.below, "left")
        mass = np.ones_like(own) if self.censored else own
        for _ in range(_SWEEPS if self.censored else 0):
            from_above = np.bincount(first, 1 / np.cumsum(mass[::-1])[::-1][first], len(own))
            from_below = np.bincount(last, 1 / np.cumsum(mass)[last], len(own))
            mass = own + mass * (np.cumsum(from_above) + np.cumsum(from_below[::-1])[::-1])
        return ((np.cumsum(mass) - mass / 2) / mass.sum())[1:-1]


def read_measurements(data: Any, censored: Any, *, is_cov_known: bool = False) -> Measurements:
    if type(data).__name__ == "CensoredData":
        raise TypeError("Give the values as an array, and mark the censored ones with censored=[0, 0, 1, ...].")
    if hasattr(data, "columns"):
        if len(data.columns) != 1:
            raise ValueError(
                f"data is a table with the columns {format_names(list(data))}. Choose one, as table[name]."
            )
        data = data.iloc[:, 0]
    values = _read_column("data", data)
    marks = np.zeros(len(values))
    if censored is not None:
        marks = _read_column("censored", align_labels("censored", censored, get_axes(data))[0])
        if len(marks) != len(values) or not np.isin(marks, (-1, 0, 1)).all():
            raise ValueError(
                f"censored needs a mark for each of the {len(values)} values: 0 or False if it is exact, 1 or True if "
                "the true value is larger, and -1 if it is smaller."
            )
    found = Measurements(np.sort(values[marks == 0]), values[marks > 0], values[marks < 0])
    if is_cov_known and len(found.exact):
        return found
    if len(found.exact) < MIN_VALUES:
        kind = "values that are not censored" if found.censored else "values"
        raise ValueError(
            f"Too few data: a fit needs at least {MIN_VALUES} {kind}, or one with cov=, but got {len(found.exact)}."
        )
    if not found.has_shape:
        raise ValueError(f"The data have no scatter: all are {found.exact[0]:g}. Give a fixed number in `parameters`.")
    return found


def _read_column(name: str, data: Any) -> np.ndarray:
    try:
        if hasattr(data, "iloc"):
            data = data.to_numpy(na_value=np.nan, dtype=object)
        if np.asarray(data).dtype.kind not in "biufO":
            raise TypeError
        values: np.ndarray = np.ma.asarray(data, float).filled(np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be numbers: a list, an array, or a column such as read_table(path)[name]."
        ) from None
    if values.ndim != 1:
        raise ValueError(f"{name} must be one row of numbers, but has shape {values.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(
            f"{name} holds NaN or infinity in {len(bad)} of its {len(values)} places, first at position {bad[0]}. "
            "If these results are only missing, drop them, as .dropna() does."
        )
    return values
