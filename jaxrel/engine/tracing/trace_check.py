"""Compare a traced program with plain calls of the function that it was traced from.

The program is evaluated at many points, which is cheap, to select the few at which the function is called: typical
points, tails, both outcomes of each condition, each discrete value, failure, and undefined results.
"""

import contextlib
import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.interpreter.arrays import broadcast_samples
from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.check_points import CheckPoints, Rows, get_point
from jaxrel.engine.tracing.cost import Cost
from jaxrel.engine.tracing.isolation import cache_scope, isolate_state
from jaxrel.engine.tracing.monitoring import InvalidModelError, refuse_handled_tracer_errors
from jaxrel.engine.tracing.plain_function import PlainFunction, Point, describe_point


class _Settings(NamedTuple):
    max_operations: int = 10**7  # of the program at all candidate points
    max_steps: int = 2000  # of the program, summed over the calls that no condition asks for
    min_calls: int = 2  # of that kind; also their number where the inputs lie in a range that has been checked
    max_calls: int = 32  # of that kind; the conditions may add as many again
    jax_step_cost: int = 50  # a step that the plain call runs through JAX counts as this many
    costly_steps: int = 10**4  # a longer program takes a noticeable time to evaluate, whatever the number of points
    exact: float = 1e-9  # relative: a smaller difference is rounding
    single_precision: float = 1e-6  # relative: float32 constants round a plain call, but not a float64 trace
    equivalent_shift: float = 1e-4  # in standard deviations: a difference that a smaller move explains is harmless
    zoom_steps: int = 4  # each divides a segment in 16, to find a branch that is 1e-5 of its length wide


_SETTINGS = _Settings()


class _Outcome(NamedTuple):
    """The program at some rows. The last axis of `features` and `bounds` runs over the rows."""

    results: np.ndarray
    features: np.ndarray  # boolean: each outcome of each condition
    bounds: np.ndarray  # the first operand of each scalar `and`
    is_window: np.ndarray  # for each `and`: every row lies on one side or the other of its interval


class TraceCheck:
    """`may_fail` says that the program gives minus infinity where a structure in it has failed."""

    def __init__(self, function: PlainFunction, program: Any, cost: Cost, may_fail: bool) -> None:
        self._function, self._names, self._cost, self._may_fail = function, function.signature.names, cost, may_fail
        jaxpr = jaxprs.unpack_program(program)[0]
        watched = [each for each in jaxpr.eqns if each.primitive.name in ("div", "or", "and") or _is_condition(each)]
        self._primitives, self._output_count = [each.primitive.name for each in watched], len(jaxpr.outvars)
        operands = [var for each in watched for var in (each.outvars[0], each.invars[0], each.invars[-1])]
        self._evaluate = Interpreter(program, outputs=[*jaxpr.outvars, *operands]).bind_shared()
        self._uses_jax, self._is_ready, self._scope = True, False, cache_scope.value
        self._references: list[tuple[Point, np.ndarray]] = []  # points and plain results, for `has_changed`
        self._checked_features: Any = False  # for each feature, whether a compared point has had it
        self._checked_ranges: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def find_difference(self, points: CheckPoints) -> str | None:
        """Return a description of the first difference, or None."""
        is_covered = self._is_covered(points)
        if is_covered and self._cost.steps > _SETTINGS.costly_steps:
            return None
        rows, outcome = self._evaluate_candidates(points)
        traced, features = outcome.results, outcome.features
        if is_covered:
            features = features[~self._checked_features]
        discrete = [each.reshape(len(each), -1)[:, 0] for name, each in rows.items() if points.is_discrete(name)]
        features = np.vstack([features, *(each == np.unique(each)[:, None] for each in discrete)])
        with self._call_quietly():
            if not self._is_ready:
                try:
                    self._function.find_result(points.list_typical_points(self._names), self._call_first)
                except InvalidModelError:
                    raise
                except (Exception, SystemExit):  # the trace must then be undefined there too
                    pass
                self._is_ready = True
            indices = self._select_rows(rows, features, _SETTINGS.min_calls if is_covered else self._get_call_count())
            selected = [get_point(rows, index) for index in indices]
            expected = self._call_at(selected)
        for index in _find_mismatches(expected, traced[indices]):
            point, plain, actual = selected[index], expected[index], traced[indices[index]]
            if not (self._matches_trace(point, plain, actual, points) or self._is_equivalent(point, actual)):
                shown = ("no value" if np.isnan(x).all() else f"{x.squeeze():.8g}" if x.size == 1 else x
                         for x in (plain, actual))  # fmt: skip
                with np.printoptions(threshold=6):
                    return "at {} it gives {}, but its trace gives {}".format(describe_point(point), *shown)
        self._references = self._references or list(zip(selected, expected, strict=True))
        self._checked_features = self._checked_features | outcome.features[:, indices].any(axis=1)
        for name, values in () if is_covered else rows.items():  # only a full check extends the ranges
            low, high = self._checked_ranges.get(name, (np.inf, -np.inf))
            self._checked_ranges[name] = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
        return None

    def has_changed(self) -> bool:
        """Return whether the function now gives other results than it did when it was first checked."""
        references = self._references[: max(self._get_call_count() // 2, 1) if self._uses_jax else None]
        with self._call_quietly():
            results = self._call_at([point for point, _ in references])
        return bool(_find_mismatches([old for _, old in references], results))

    @np.errstate(over="ignore")
    def _is_covered(self, points: CheckPoints) -> bool:
        """Return whether each typical value lies within a factor of 2 of the range that has been checked."""
        typical = get_point(points.get_rows(self._names), 0)
        return bool(self._checked_ranges) and all(
            np.all((np.minimum(low / 2, low * 2) <= typical[name]) & (typical[name] <= np.maximum(high / 2, high * 2)))
            for name, (low, high) in self._checked_ranges.items()
        )

    def _evaluate_candidates(self, points: CheckPoints) -> tuple[Rows, _Outcome]:
        count = int(np.clip(_SETTINGS.max_operations // max(self._cost.operations, 1), 4, points.count))
        # The discrete values come last, so a shortened list is taken from both ends.
        indices = np.concatenate([np.arange(count - count // 2), np.arange(points.count - count // 2, points.count)])
        rows = {name: each[indices] for name, each in points.get_rows(self._names).items()}
        outcome = self._run_program(rows, count)
        if count == points.count and outcome.is_window.any():
            extra = self._refine_intervals(points, outcome)
            rows = {name: np.concatenate([rows[name], extra[name]]) for name in rows}
            outcome = self._run_program(rows, len(rows[self._names[0]]))
        return rows, outcome

    def _run_program(self, rows: Rows, count: int) -> _Outcome:
        outputs = self._evaluate(*(np.moveaxis(rows[name], 0, -1) for name in self._names))
        outputs = [broadcast_samples(each, count).reshape(-1, count) for each in outputs]
        results = np.vstack([np.empty((0, count)), *outputs[: self._output_count]]).astype(float)
        conditions, bounds, is_window = [results <= 0, np.isnan(results), np.isinf(results)], [], []
        operands = itertools.batched(outputs[self._output_count :], 3)
        for name, (result, first, second) in zip(self._primitives, operands, strict=True):
            if name == "div":
                conditions.append(second == 0)
            elif result.dtype == bool:
                # JAX traces `+` of two booleans as `or`, which differs where both are true.
                conditions.append(first & second if name == "or" and len(first) == len(second) else result)
                if name == "and" and len(result) == 1:
                    bounds.append(first[0])
                    is_window.append(not result.any() and (first | second).all() and first.any() and second.any())
        features = np.array([reduced for each in conditions for reduced in (each.any(axis=0), each.all(axis=0))])
        bound_rows = np.array(bounds, bool).reshape(-1, count)
        return _Outcome(results.T, np.vstack([features, ~features]), bound_rows, np.array(is_window, bool))

    def _refine_intervals(self, points: CheckPoints, outcome: _Outcome) -> Rows:
        """Return rows that close in on a bound of each interval condition that no candidate lies in."""
        windows = np.flatnonzero(outcome.is_window)[: _SETTINGS.max_calls]
        sides, lines, found = outcome.bounds[windows, : len(points.u)], np.arange(len(windows)), []
        starts, ends = points.u[sides.argmax(axis=1)], points.u[sides.argmin(axis=1)]
        for _ in range(_SETTINGS.zoom_steps):
            u = np.linspace(starts, ends, 17, axis=1)
            found.append(points.compute_rows(np.concatenate(u)))
            bounds = self._run_program(found[-1], 17 * len(lines)).bounds[windows]
            beyond = np.maximum(bounds.reshape(len(lines), len(lines), 17)[lines, lines].argmin(axis=1), 1)
            starts, ends = u[lines, beyond - 1], u[lines, beyond]
        return {name: np.concatenate([each[name] for each in found]) for name in self._names}

    def _get_call_count(self) -> int:
        steps = max(self._cost.steps, 1) * (_SETTINGS.jax_step_cost if self._uses_jax else 1)
        return int(np.clip(_SETTINGS.max_steps // steps, _SETTINGS.min_calls, _SETTINGS.max_calls))

    def _select_rows(self, rows: Rows, features: np.ndarray, count: int) -> list[int]:
        """Return the first `count` rows, and then greedily those that show the most features not yet seen."""
        is_valid = np.ones(features.shape[1], bool)
        for each in rows.values():
            is_valid &= np.isfinite(each).reshape(len(each), -1).all(axis=1)
        indices, features = np.flatnonzero(is_valid)[:count].tolist(), features & is_valid
        limit = count + (_SETTINGS.max_calls if self._cost.steps <= _SETTINGS.costly_steps else count)
        unseen = features[features.any(axis=1) & ~features[:, indices].any(axis=1)]
        while len(unseen) and len(indices) < limit:
            indices.append(int(unseen.sum(axis=0).argmax()))
            unseen = unseen[~unseen[:, indices[-1]]]
        return indices

    @contextlib.contextmanager
    def _call_quietly(self) -> Iterator[None]:
        with (
            isolate_state(self._function.signature.function),
            cache_scope(self._scope),
            jax.enable_x64(True),
            jax.core.eval_context(),
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            yield

    def _call_first(self, point: Point) -> Any:
        """Call the function, and record whether it uses JAX."""
        try:
            results, self._uses_jax = self._call_without_compiling([point])
        except Exception:
            self._uses_jax = False
            return self._function.call_at(point)
        return results[0]

    def _call_at(self, points: Sequence[Point]) -> list[np.ndarray]:
        if self._uses_jax:
            with contextlib.suppress(Exception):
                return list(map(self._function.flatten_result, self._call_without_compiling(points)[0]))
        return list(map(self._call_eagerly, points))

    def _call_eagerly(self, point: Point) -> np.ndarray:
        try:
            return self._function.flatten_result(self._function.call_at(point))
        except (Exception, SystemExit):
            return np.array([np.nan])

    def _call_without_compiling(self, points: Sequence[Point]) -> tuple[list[Any], bool]:
        """Call the function with plain numbers, but run its JAX operations in NumPy: eager JAX would compile each."""
        leaves: list[Any] = []
        structure: Any = None

        def call_function() -> list[Any]:
            nonlocal structure
            with refuse_handled_tracer_errors():
                leaves[:], structure = jax.tree.flatten([self._function.call_at(point) for point in points])
            return [each for each in leaves if isinstance(each, jax.core.Tracer)]

        program = jax.make_jaxpr(call_function)()
        values = iter(Interpreter(program).bind_shared()())
        leaves = [next(values)[..., 0] if isinstance(each, jax.core.Tracer) else each for each in leaves]
        return structure.unflatten(leaves), bool(program.eqns)

    def _is_equivalent(self, point: Point, traced: np.ndarray) -> bool:
        if self._function.is_equivalent is None:
            return False
        with self._call_quietly():
            try:
                result = self._function.call_at(point)
            except (Exception, SystemExit):
                return False
        return self._function.is_equivalent(result, traced)

    def _matches_trace(self, point: Point, plain: np.ndarray, traced: np.ndarray, points: CheckPoints) -> bool:
        """The tolerance is the change of the result under a small move of the inputs, so no unit affects it."""
        is_failed = np.isneginf(traced) & self._may_fail
        if np.isnan(plain).all() or plain.shape != traced.shape:
            return bool(np.isnan(plain).all() and (np.isnan(traced) | is_failed).any())
        with np.errstate(all="ignore"):
            errors = np.where(is_failed | (plain == traced) | (np.isnan(plain) & np.isnan(traced)), 0, plain - traced)
            sizes = np.nan_to_num(abs(traced), posinf=0)
            if np.all(abs(errors) <= _SETTINGS.exact * sizes):
                return True
            generator, moved = np.random.default_rng(0), {}
            for name, value in point.items():
                is_fixed = name in points.parameters or points.is_discrete(name)
                steps = generator.standard_normal((4, *value.shape)) * points.get_scale(name) * (not is_fixed)
                moved[name] = value + _SETTINGS.equivalent_shift * np.concatenate([steps, -steps])
            changes = np.nan_to_num(abs(self._run_program(moved, 8).results - traced), posinf=0).reshape(2, 4, -1)
            # The smaller of two opposite moves crosses no jump.
            return bool(np.all(abs(errors) <= _SETTINGS.single_precision * sizes + changes.min(axis=0).max(axis=0)))


def _find_mismatches(first: Sequence[np.ndarray], second: Any) -> list[int]:
    """Return the indices at which two lists of vectors differ by more than rounding."""
    if len({each.size for each in (*first, *second)}) != 1:  # a call that raised gives one NaN
        pairs = enumerate(zip(first, second, strict=True))
        return [index for index, (a, b) in pairs if a.size != b.size or _find_mismatches([a], [b])]
    is_close = np.isclose(first, second, rtol=_SETTINGS.exact, atol=0, equal_nan=True)
    return np.flatnonzero(~is_close.all(axis=1)).tolist()


def _is_condition(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in ("lt", "le", "gt", "ge", "eq", "ne")
