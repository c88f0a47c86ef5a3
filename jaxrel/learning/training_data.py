"""The runs that active learning knows, its own and those in the solver's store, and what the undefined ones mean.

An undefined run is retried at a perturbed point. If the solver works there it merely crashed, and the run is left out.
Otherwise it is undefined in a region.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.learning.features import FeatureMap, get_logarithmic, select_maximin
from jaxrel.learning.settings import SETTINGS
from jaxrel.learning.target import Target, join_columns, split_columns
from jaxrel.model.solver import Solver


class OutOfRunsError(Exception):
    """The next batch would exceed `max_calls`."""


class TrainingData:
    """Rows of `inputs`, `features` and `outputs`, in the order in which they became known.

    Attributes:
        is_optional: Whether a run trains the surrogate only if it is near the failure region.
        is_crash: Whether a run is undefined by chance.
        calls: The runs that were requested. One that a journal replays counts, so that a resumed study repeats itself.
    """

    def __init__(self, target: Target, feature_map: FeatureMap, rng: np.random.Generator) -> None:
        model, self.input_shapes, self.feature_map, self._rng = target.model, target.input_shapes, feature_map, rng
        self.solver: Solver = model.solver  # type: ignore[assignment]
        self.output_shapes = model.output_shapes
        self.fixed = {
            name: model.parameters[name] for name in self.solver.input_shapes if name not in target.input_shapes
        }
        self.inputs = np.empty((0, len(feature_map.knees)))
        self.features = feature_map.transform(self.inputs)
        self.outputs = np.empty((0, sum(map(np.size, map(np.empty, self.output_shapes.values())))))
        self.is_optional, self.is_crash = np.empty((2, 0), bool)
        self.calls = self.max_calls = self.stored_count = self._store_size = 0
        self._index_by_key: dict[bytes, int] = {}

    @property
    def remaining_calls(self) -> int:
        return self.max_calls - self.calls

    @property
    def is_undefined(self) -> np.ndarray:
        return np.isnan(self.outputs).any(axis=1)

    def are_known(self, inputs: np.ndarray) -> bool:
        return all(row.tobytes() in self._index_by_key for row in inputs)

    def run(self, inputs: np.ndarray, *, is_optional: bool = False) -> np.ndarray:
        """Run the solver at the new rows of `inputs`, in one batch. Return the index of each row among the runs."""
        new = np.array(list({row.tobytes(): row for row in inputs if not self.are_known(row[None])}.values()))
        if len(new) > self.remaining_calls:
            raise OutOfRunsError
        if len(new):
            outputs = self.solver.run(self.fixed | split_columns(new, self.input_shapes))
            self._append(new, join_columns(outputs, self.output_shapes, len(new)), is_optional)
            self.calls += len(new)
            self._store_size += int((~self.is_undefined[-len(new) :]).sum())
        indices = np.array([self._index_by_key[row.tobytes()] for row in inputs], int)
        self.is_optional[indices] &= is_optional
        return indices

    def run_with_retries(self, target: Target, u: np.ndarray, parameters: Mapping[str, Any] = {}) -> np.ndarray:
        """Train on as many points as `max_calls` allows, and return their indices. `parameters` has a row for each."""

        def run_rows(rows: np.ndarray, offset: float) -> np.ndarray:
            points = u[rows] + offset * self._rng.standard_normal(u[rows].shape) if offset else u[rows]
            own = {name: each[rows] for name, each in parameters.items()}
            return self.run(target.to_inputs(target.to_values(points) | own))

        rows = np.arange(min(len(u), self.remaining_calls))
        if not len(rows):
            return rows
        region_count = int((self.is_undefined & ~self.is_crash & ~self.is_optional).sum())
        first = indices = run_rows(rows, 0)
        attempts = first[:, None]
        for _ in range(SETTINGS.retries * (self.solver.undefined == "failure")):
            allowed = len(u) if self.is_crash.any() else max(SETTINGS.max_retried_points - region_count // 2, 0)
            retried = np.flatnonzero(self.is_undefined[indices])[: min(allowed, self.remaining_calls)]
            if not len(retried):
                break
            rows, indices = rows[retried], run_rows(rows[retried], SETTINGS.retry_offset)
            attempts = np.column_stack([attempts[retried], indices])
            self.is_crash[attempts[~self.is_undefined[indices], :-1]] = True
        return first

    def absorb_store(self) -> bool:
        """Take well-spread runs from the solver's store, if it has others than these. Return whether any is new."""
        runs = self.solver.get_runs()
        count = len(next(iter(runs.outputs.values())))
        if count <= max(self._store_size, 1):  # one is the run at the medians that finds the outputs' names
            return False
        self._store_size, inputs = count, join_columns(runs.inputs, self.input_shapes, count)
        features = get_logarithmic(self.feature_map.transform(inputs))
        is_usable = np.linalg.norm(features, axis=1) < SETTINGS.farthest * features.shape[1] ** 0.5
        for name, value in self.fixed.items():
            is_usable &= (runs.inputs[name] == value).reshape(count, -1).all(axis=1)
        new = {key: at for at in np.flatnonzero(is_usable) if (key := inputs[at].tobytes()) not in self._index_by_key}
        rows, room = np.array(list(new.values()), int), max(SETTINGS.max_stored - self.stored_count, 0)
        if len(rows) > room:
            rows = np.sort(rows[select_maximin(features[rows], get_logarithmic(self.features), room)])
        outputs = {name: each[rows] for name, each in runs.outputs.items()}
        self._append(inputs[rows], join_columns(outputs, self.output_shapes, len(rows)), True)
        self.stored_count += len(rows)
        return bool(len(rows))

    def _append(self, inputs: np.ndarray, outputs: np.ndarray, is_optional: bool) -> None:
        self._index_by_key |= {row.tobytes(): index for index, row in enumerate(inputs, len(self.inputs))}
        self.inputs, self.outputs = np.concatenate([self.inputs, inputs]), np.concatenate([self.outputs, outputs])
        self.features = np.concatenate([self.features, self.feature_map.transform(inputs)])
        self.is_optional = np.concatenate([self.is_optional, np.full(len(inputs), is_optional)])
        self.is_crash = np.concatenate([self.is_crash, np.zeros(len(inputs), bool)])

    def select_training_runs(self, radius: float) -> np.ndarray:
        """Indices of the runs that are required or within `radius`, without crashes and invalid inputs."""
        distances = np.linalg.norm(get_logarithmic(self.features), axis=1)
        return np.flatnonzero((distances <= np.where(self.is_optional, radius, np.inf)) & ~self.is_crash)
