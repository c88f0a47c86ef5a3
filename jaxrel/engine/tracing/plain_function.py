"""A user's function called as it is, with floats and NumPy arrays: the reference for every trace, and the fallback."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware import blas
from jaxrel.engine.tracing.isolation import cache_scope
from jaxrel.engine.tracing.monitoring import InvalidModelError, refuse_descending_tables
from jaxrel.engine.tracing.signatures import Signature

Point = Mapping[str, Any]  # arrays by name

_MAX_INTEGER_CANDIDATES = 20  # arguments that are each tried as a float again, at one call each


class PlainFunction:
    """`unwrap` takes the pytree of numbers from a result. `check_error` may raise an error that must end the run.

    Attributes:
        is_equivalent: For results that have several representations: whether one equals the numbers of a trace.
        first_failure: The inputs and the exception of the first sample at which the function raised, or None.
    """

    def __init__(
        self, signature: Signature, unwrap: Callable[[Any], Any], check_error: Callable[[BaseException], None]
    ) -> None:
        self.signature, self.unwrap, self._check_error = signature, unwrap, check_error
        self._converters: dict[str, Callable[[np.ndarray], Any]] = dict.fromkeys(signature.names, _to_plain)
        self.is_equivalent: Callable[[Any, np.ndarray], bool] | None = None
        self.first_failure: str | None = None

    def call_at(self, point: Point) -> Any:
        arguments = [convert(np.array(point[name], float)) for name, convert in self._converters.items()]
        return self.signature.call_function(self.signature.function, arguments)

    def find_result(self, points: Sequence[Point], call: Callable[[Point], Any] | None = None) -> tuple[int, Any]:
        """Return the index of the first point at which the function has a result, and that result.

        If it refuses floats everywhere, it gets JAX arrays from now on, or else integers for whole numbers.
        If it has no result at any point, its first error is raised.
        """

        def search_points() -> tuple[int, Any]:
            errors = []
            for index, point in enumerate(points):
                with refuse_descending_tables():
                    try:
                        if (result := (call or self.call_at)(point)) is not None:
                            return index, result
                    except (Exception, SystemExit) as error:
                        self._check_error(error)
                        errors.append(error)
            if errors:
                raise errors[0]
            return 0, None

        def search_with_converters(converters: Mapping[str, Any]) -> tuple[int, Any] | None:
            previous, self._converters = self._converters, {**self._converters, **converters}
            try:
                return search_points()
            except (AttributeError, TypeError, IndexError):
                self._converters = previous
                return None

        try:
            return search_points()
        except (AttributeError, TypeError, IndexError):
            names = self.signature.names
            whole = [name for name in names if all(np.all(np.mod(point[name], 1) == 0) for point in points)]
            if found := whole and search_with_converters(dict.fromkeys(whole, _to_integers)):
                for name in whole[:_MAX_INTEGER_CANDIDATES]:  # an integer array would truncate what is stored in it
                    found = search_with_converters({name: _to_plain}) or found
            if found := found or search_with_converters(dict.fromkeys(names, jnp.asarray)):
                return found
            raise

    def flatten_result(self, result: Any) -> np.ndarray:
        """Return all numbers of a result in one new vector, or one NaN if they are not real numbers."""
        if isinstance(result, float):
            return np.array([result])
        try:
            leaves = [np.ma.asarray(leaf) for leaf in jax.tree.leaves(self.unwrap(result))]
            if leaves and all(leaf.dtype.kind not in "cSU" for leaf in leaves):
                return np.concatenate([np.ravel(leaf.astype(float).filled(np.nan)) for leaf in leaves])
        except (TypeError, ValueError):
            pass
        return np.array([np.nan])

    def evaluate(self, example: Any, size: int, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Call the function for each sample on the last axis of `columns`. The result has shape (size, samples).

        It is NaN where the function raises, and where an input is NaN. `example` is one result of the function.
        """
        count = max((each.shape[-1] for each in columns), default=1)
        columns = [np.broadcast_to(each, (*each.shape[:-1], count)) for each in columns]
        is_valid = np.ones(count, bool)
        for each in columns:
            is_valid &= ~np.isnan(each).reshape(-1, count).any(axis=0)
        columns = columns if is_valid.all() else [each[..., is_valid] for each in columns]
        calls = self.signature.map_calls(
            list(map(self._iterate_column, self.signature.names, columns)), int(is_valid.sum())
        )
        structure = jax.tree.structure(example)
        if not isinstance(example, list | tuple) and not jax.tree_util.treedef_is_leaf(structure):
            calls = map(functools.partial(self._check_structure, structure), calls)
        # A function may return the same array each time, so any result but a float is copied at once.
        results = self._run_calls(calls if isinstance(example, float) else map(self.flatten_result, calls), columns)
        values = np.full((size, count), np.nan)
        values[:, is_valid] = self._stack_results(results, size)
        return values

    def _check_structure(self, expected: Any, result: Any) -> Any:
        """The numbers of another family of distributions would be read as those of the expected one."""
        if result is not None and jax.tree.structure(result) != expected:
            raise InvalidModelError(
                f"{self.signature.label.capitalize()} must return one family for every sample, but also returned "
                f"{result!r}. Let the arguments of one family depend on the branch, or use a Mixture."
            )
        return result

    def _iterate_column(self, name: str, column: np.ndarray) -> Any:
        convert = self._converters[name]
        if convert is _to_plain and column.ndim == 1:
            return column.tolist()
        rows = np.array(np.moveaxis(column, -1, 0), float, order="C")
        return rows if convert is _to_plain else map(convert, rows)

    def _run_calls(self, calls: Iterator[Any], columns: Sequence[np.ndarray]) -> list[Any]:
        results: list[Any] = []
        with set_up_plain_calls():
            while len(results) < (columns[0].shape[-1] if columns else 1):
                try:
                    results.extend(calls)  # keeps the results so far if a call raises, and `calls` goes on after it
                    results.append(np.nan)  # for a call that raised StopIteration
                except InvalidModelError:
                    raise
                except (Exception, SystemExit) as error:
                    self._check_error(error)
                    if self.first_failure is None:
                        point = dict(zip(self.signature.names, (x[..., len(results)] for x in columns), strict=True))
                        self.first_failure = f"at {describe_point(point)} it raises {error!r}"
                    results.append(np.nan)
        return results[: columns[0].shape[-1] if columns else 1]

    def _stack_results(self, results: list[Any], size: int) -> np.ndarray:
        if size == 1 and all(issubclass(kind, float) for kind in set(map(type, results))):
            return np.array(results, float)
        rows = np.full((len(results), size), np.nan)
        for row, result in zip(rows, results, strict=True):
            values = (
                result if isinstance(result, np.ndarray) and result.shape == (size,) else self.flatten_result(result)
            )
            if values.size != size and not np.isnan(values).all():
                raise ValueError(
                    f"{self.signature.label.capitalize()} must return the same shape for every sample, but returned "
                    f"{size} numbers for one and {values.size} for another."
                )
            row[:] = values if values.size == size else np.nan
        return rows.T


@contextlib.contextmanager
def set_up_plain_calls() -> Iterator[None]:
    """Let any JAX code in a function run eagerly in float64, and its linear algebra on the user's threads."""
    with jax.enable_x64(True), jax.core.eval_context(), cache_scope(0), blas.restore_user_threads():
        yield


def describe_point(point: Point) -> str:
    with np.printoptions(threshold=6, precision=6):
        items = (f"{name}={x:.6g}" if np.ndim(x) == 0 else f"{name}={x}" for name, x in point.items())
        return " ".join(", ".join(itertools.islice(items, 12)).split())


def _to_plain(array: np.ndarray) -> Any:
    return array if array.ndim else float(array)


def _to_integers(array: np.ndarray) -> Any:
    if np.any(np.mod(array, 1) != 0):
        return _to_plain(array)
    return array.astype(int) if array.ndim else int(array)
