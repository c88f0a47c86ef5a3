"""The rows of a table as problems: one at a time, or many as the stacked leaves of one model."""

import contextlib
import warnings
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.analysis.table.columns import Target
from jaxrel.engine.code_cache import get_structure
from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.inputs.replacement import MOMENT_NAMES, is_scalar_variable, list_moment_warnings, replace_numbers
from jaxrel.model.model import Model
from jaxrel.model.problem import Problem

_MAX_CATEGORIES = 16  # a column with so few distinct values may select a branch of g, so each value is checked


class Stack(NamedTuple):
    """Rows that differ from `model` only in some leaves.

    Attributes:
        rows: Their indices in the table.
        leaves: By index among the model's leaves, with the rows on the first axis.
    """

    model: Model
    rows: np.ndarray
    leaves: dict[int, np.ndarray]


class Cases:
    """`cells` holds each column's values, and `targets` the number that it replaces.

    Attributes:
        warnings: Those that the columns add to every row.
    """

    def __init__(self, problem: Problem, targets: Mapping[Any, Target], cells: Mapping[Any, np.ndarray]) -> None:
        self.problem, self._targets, self._cells = problem, targets, cells
        self._numbers = {column: _convert_to_floats(values) for column, values in cells.items()}
        self.row_count = len(next(iter(cells.values())))
        marginals = problem.model.joint.marginals
        self.warnings = tuple(
            warning
            for column, (name, number) in targets.items()
            if number in MOMENT_NAMES
            for warning in list_moment_warnings(column, marginals[name])
        )
        self._check_combinations()

    def _check_combinations(self) -> None:
        """Raise if the columns of a variable contradict each other, whatever their values."""
        for name, numbers in self._group_values(dict.fromkeys(self._targets, 1.0))[0].items():
            try:
                with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                    replace_numbers(self.problem.variables[name], numbers)
            except TypeError as error:
                columns = [column for column, target in self._targets.items() if target.name == name]
                raise ValueError(f"The columns {format_names(columns)} conflict: {error}") from None

    def _group_values(self, values: Mapping[Any, Any]) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
        """Return the numbers by variable, and the parameters."""
        numbers: dict[str, dict[str, Any]] = {}
        parameters = {}
        for column, (name, number) in self._targets.items():
            if number is None:
                parameters[name] = values[column]
            else:
                numbers.setdefault(name, {})[number] = values[column]
        return numbers, parameters

    def build_problem(self, row: int) -> Problem:
        """Raise an error if a cell of `row` is invalid."""
        numbers, parameters = self._group_values({column: self._read_cell(column, row) for column in self._targets})
        variables = {}
        for name, own in numbers.items():
            try:
                variables[name] = replace_numbers(self.problem.variables[name], own)
            except ValueError as error:
                raise ValueError(f"Variable {name!r}: {error}") from None
        for name, value in parameters.items():
            if np.shape(value) != (shape := np.shape(self.problem.parameters[name])):
                raise ValueError(f"The parameter {name!r} has shape {shape}, but its cell has {np.shape(value)}.")
        return self.problem.replace(variables=variables, parameters=parameters)

    def _read_cell(self, column: Any, row: int) -> Any:
        cell, number = self._cells[column][row], self._numbers[column][row]
        if not np.isnan(number) or np.ndim(cell):
            return cell if np.ndim(cell) else number
        if isinstance(cell, str) and cell.strip():
            raise ValueError(f"The column {column!r} holds the text {cell[:40]!r} in place of a number.")
        raise ValueError(f"The column {column!r} has no number.")

    def stack_rows(self, rows: np.ndarray) -> Stack:
        """Return those of `rows` that are valid, raise no warning, and share the problem's trace."""
        return self._stack_columns(rows) or self._stack_problems(rows)

    def _stack_problems(self, rows: np.ndarray) -> Stack:
        """The first row is the reference, since a column can turn a number that a vector shares into an array."""
        models = {row: model for row in rows.tolist() if (model := self._try_build_model(row))}
        first = next(iter(models.values()), self.problem.model)
        by_row = {row: jax.tree.leaves(each) for row, each in models.items() if each.code is first.code}
        varying = {
            index: np.stack(values)
            for index, values in enumerate(zip(*by_row.values(), strict=True))
            if not all(each is values[0] or np.array_equal(each, values[0]) for each in values)
        }
        return Stack(first, np.array(list(by_row), int), varying)

    def _try_build_model(self, row: int) -> Model | None:
        """Return None for a row that is invalid, has warnings of its own, or at whose numbers the trace fails."""
        base = self.problem.model
        try:
            with record_warnings() as raised:
                model = self.build_problem(row).model
        except Exception:  # the row's own analysis reports it
            return None
        is_alike = model.limit_state is base.limit_state and model.list_warnings() == base.list_warnings()
        return model if is_alike and not raised else None

    def _stack_columns(self, rows: np.ndarray) -> Stack | None:
        """Build each variable once for all rows. Return None unless that agrees with the problems of some of them."""
        base, numbers = self.problem.model, self._group_values(self._numbers)[0]
        if not all(map(self._is_vectorizable, numbers)):
            return None
        rows = rows[np.isfinite([values[rows] for values in self._numbers.values()]).all(axis=0)]
        if not len(rows := self._select_valid_rows(rows)):
            return None
        model, own_leaves = self._build_stacked_model(rows), jax.tree.leaves(base)
        if get_structure(model)[0] != get_structure(base)[0]:
            return None
        leaves = {
            index: np.asarray(leaf) if np.ndim(leaf) > np.ndim(own) else np.broadcast_to(leaf, (len(rows), *own.shape))
            for index, (leaf, own) in enumerate(zip(jax.tree.leaves(model), own_leaves, strict=True))
            if leaf is not own and not _is_constant(leaf, own)
        }
        for index in self._select_check_rows(rows):
            expected = self._try_build_model(rows[index])
            actual = [leaves[at][index] if at in leaves else own for at, own in enumerate(own_leaves)]
            if not (
                expected and expected.code is base.code and all(map(_is_same_leaf, actual, jax.tree.leaves(expected)))
            ):
                return None
        return Stack(base, rows, leaves)

    def _is_vectorizable(self, name: str) -> bool:
        """False for a vector, and where Nataf's adjustment depends on the variable's numbers."""
        model, variable = self.problem.model, self.problem.variables[name]
        if not is_scalar_variable(variable):
            return False
        pearson = model.joint.pearson
        return (
            pearson is None
            or isinstance(variable, Normal)
            or np.count_nonzero(pearson[model.layout.coordinates[name]]) == 1
        )

    def _build_stacked_model(self, rows: np.ndarray) -> Model:
        """Return a copy of the model whose replaced leaves have the rows on their first axis."""
        numbers, parameters = self._group_values({column: values[rows] for column, values in self._numbers.items()})
        model = jax.tree.map(lambda leaf: leaf, self.problem.model)
        model.parameters.update(parameters)
        for name, own in numbers.items():
            model.joint.marginals[name] = replace_numbers(self.problem.variables[name], own)
        return model

    def _select_valid_rows(self, rows: np.ndarray) -> np.ndarray:
        """Bisect, since a constructor refuses a whole array for one invalid element."""
        with contextlib.suppress(ValueError), record_warnings() as raised:
            self._build_stacked_model(rows)
            if not raised:
                return rows
        if len(rows) <= 1:
            return rows[:0]
        return np.concatenate([self._select_valid_rows(half) for half in np.array_split(rows, 2)])

    def _select_check_rows(self, rows: np.ndarray) -> set[int]:
        """Return indices into `rows`: the extremes of each column, or each of its values if they are few."""
        selected: set[int] = set()
        for values in self._numbers.values():
            indices = np.unique(values[rows], return_index=True)[1].tolist()
            selected.update(indices if len(indices) <= _MAX_CATEGORIES else (indices[0], indices[-1]))
        return selected


def record_warnings() -> Any:
    """Return a context that yields the list of the Python warnings that are raised in it."""
    return warnings.catch_warnings(record=True, action="always", category=UserWarning)


def _convert_to_floats(cells: np.ndarray) -> np.ndarray:
    """NaN for a cell that is not one real number. Text is never parsed, since its decimal mark is unknown."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    is_number = (isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64) for cell in cells)
    return np.array([cell if each else np.nan for cell, each in zip(cells, is_number, strict=True)], float)


def _is_constant(leaf: Any, own: Any) -> bool:
    return np.shape(leaf)[np.ndim(leaf) - np.ndim(own) :] == np.shape(own) and bool(np.all(leaf == own))


def _is_same_leaf(actual: Any, expected: Any) -> bool:
    """Up to rounding, relative to the largest element."""
    if actual is expected or np.shape(actual) != np.shape(expected):
        return actual is expected
    scale = np.max(abs(expected), initial=0, where=np.isfinite(expected))
    return np.allclose(actual, expected, rtol=0, atol=1e-9 * scale, equal_nan=True)
