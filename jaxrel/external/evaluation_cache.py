"""Named inputs as rows of numbers, and a bounded memory of the rows whose results are known."""

import collections
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.external.outputs import split_columns
from jaxrel.external.verification import SCALE_VALUE_COUNT, select_test_indices

_MAX_CACHE_BYTES = 2**25  # in each of two generations
_BYTES_PER_ENTRY = 150  # beside its numbers


class InputRows:
    """A batch. A row holds one sample's varying inputs, in the order of their sorted names."""

    def __init__(self, varying: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
        self._varying = {name: np.asarray(varying[name]) for name in sorted(varying)}
        self._fixed = {name: np.asarray(fixed[name], float) for name in sorted(fixed)}
        self._fixed_row = np.concatenate([np.empty(0), *(value.ravel() for value in self._fixed.values())])
        self.count = len(next(iter(self._varying.values())))
        self.shapes = {name: value.shape[1:] for name, value in self._varying.items()}
        self._columns: dict[str, slice] = {}
        self.width = 0
        for name, shape in self.shapes.items():
            self._columns[name] = slice(self.width, self.width + math.prod(shape))
            self.width += math.prod(shape)
        self.shapes |= {name: value.shape for name, value in self._fixed.items()}
        self.context = hashlib.sha256(repr(self.shapes).encode() + self._fixed_row.tobytes()).digest()[:16]

    def rows(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, self.width))
        for name, columns in self._columns.items():
            rows[:, columns] = self._varying[name][start:stop].reshape(stop - start, -1)
        return rows

    def keys(self, rows: np.ndarray) -> list[bytes]:
        return [self.context + row for row in _as_bytes(rows).tolist()]

    def with_fixed(self, rows: np.ndarray) -> np.ndarray:
        """Rows with a column for each of `list_labels(shapes)`."""
        return np.hstack([rows, np.broadcast_to(self._fixed_row, (len(rows), self._fixed_row.size))])

    def unpack_row(self, row: np.ndarray) -> "InputRows":
        """A batch of one sample with these names and shapes, from a row of `with_fixed`."""
        values = split_columns(row, self.shapes)
        return InputRows(
            {name: values[name][None] for name in self._varying}, {name: values[name] for name in self._fixed}
        )

    def arguments(self, rows: np.ndarray) -> dict[str, Any]:
        """Copies, of one row or of several."""
        values = {
            name: rows[..., at].reshape(rows.shape[:-1] + self.shapes[name]) for name, at in self._columns.items()
        }
        return {name: value.copy() if value.ndim else float(value) for name, value in (values | self._fixed).items()}

    def text(self, row: np.ndarray) -> str:
        with np.printoptions(threshold=6, floatmode="unique"):
            shown = [f"{name}={value}" for name, value in self.arguments(row).items()]
        return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")


def deduplicate_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """Each row once, in the order of first appearance, and the index that gives all rows back."""
    first_column = np.sort(rows[:, 0])
    if (first_column[1:] != first_column[:-1]).all():  # random samples, at a small part of the cost
        return rows, slice(None)
    _, first, inverse = np.unique(_as_bytes(rows), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return rows[first[order]], np.argsort(order)[inverse]


def _as_bytes(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}")[:, 0]


class Cache:
    """Rows of results by the key of their inputs. When the newer half is full, the older half is dropped."""

    def __init__(self) -> None:
        self._newer: dict[bytes, bytes] = {}  # an undefined result is empty
        self._older: dict[bytes, bytes] = {}
        self._expired: dict[bytes, bytes] = {}
        self._layouts: dict[bytes, InputRows] = {}  # by context
        self._has_undefined = False

    def look_up(self, points: InputRows, rows: np.ndarray, values: np.ndarray, is_unknown: np.ndarray) -> None:
        """Fill in `values` where `is_unknown`, and clear that flag, for each row that is held."""
        for index, key in enumerate(points.keys(rows)):
            if is_unknown[index] and (known := self._newer.get(key, self._older.get(key))) is not None:
                values[index], is_unknown[index] = np.frombuffer(known) if known else np.nan, False

    def store(self, points: InputRows, rows: np.ndarray, values: np.ndarray) -> None:
        if len(self._newer) * (rows[0].nbytes + values[0].nbytes + _BYTES_PER_ENTRY) > _MAX_CACHE_BYTES:
            self._newer, self._older, self._expired = {}, self._newer, {}
            self._layouts = {context: self._layouts[context] for context in {key[:16] for key in self._older}}
        if points.context not in self._layouts:
            self._layouts[points.context] = points.unpack_row(points.with_fixed(rows[:1])[0])
        is_undefined = np.isnan(values).all(axis=1)
        entries = zip(points.keys(rows), _as_bytes(values).tolist(), is_undefined.tolist(), strict=True)
        self._newer.update((key, b"" if is_empty else entry) for key, entry, is_empty in entries)
        self._has_undefined = self._has_undefined or bool(is_undefined.any())

    def drop_undefined(self) -> None:
        if self._has_undefined:
            self._newer, self._older = (
                {key: entry for key, entry in half.items() if entry} for half in (self._newer, self._older)
            )
            self._has_undefined = False

    def expire(self) -> None:
        """Keep the results for `list_results` only. They are too inexact to enter a finite difference."""
        self._newer, self._older, self._expired = {}, {}, self._expired | self._older | self._newer

    def list_results(self, points: InputRows) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The inputs, as rows of `points.with_fixed`, and the results of the defined calls with those inputs."""
        groups = collections.defaultdict(list)
        for key, entry in (self._expired | self._older | self._newer).items():
            if entry and self._layouts[key[:16]].shapes == points.shapes:
                groups[key[:16]].append((key[16:], entry))
        inputs, results = [], []
        for context, group in groups.items():
            rows, values = (np.frombuffer(b"".join(each)).reshape(len(group), -1) for each in zip(*group, strict=True))
            layout = self._layouts[context]
            named = split_columns(layout.with_fixed(rows), layout.shapes)
            inputs.append(np.hstack([named[name].reshape(len(rows), -1) for name in points.shapes]))
            results.append(values)
        return inputs, results


class TestPoints:
    """The few calls so far that would best show a change of the function. `rows` are those of `layout.with_fixed`."""

    def __init__(self) -> None:
        self.layout: InputRows | None = None
        self.rows = self.values = np.empty((0, 0))
        self.first_values: list[np.ndarray] = []  # for their scale

    def update(self, points: InputRows, rows: np.ndarray, values: np.ndarray) -> None:
        if not (indices := select_test_indices(rows, get_leading_values(values))):
            return
        if (count := SCALE_VALUE_COUNT - len(self.first_values)) > 0:
            self.first_values += list(values[~np.isnan(values).all(axis=1)][:count].copy())
        rows, values = points.with_fixed(rows[indices]), values[indices]
        if self.layout is not None and list(self.layout.shapes.items()) == list(points.shapes.items()):
            rows, values = np.concatenate([self.rows, rows]), np.concatenate([self.values, values])
            indices = select_test_indices(rows, get_leading_values(values))
            rows, values = rows[indices], values[indices]
        self.layout, self.rows, self.values = points.unpack_row(rows[0]), rows, values


def get_leading_values(values: np.ndarray) -> np.ndarray:
    """The first number of each row that is not NaN, or NaN for an undefined row."""
    return values[np.arange(len(values)), np.isnan(values).argmin(axis=1)]
