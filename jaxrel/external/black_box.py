"""A solver or limit state that JAX cannot trace: paying for each point once, and keeping what was paid for."""

import collections
import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxrel.engine.hardware import blas, placement
from jaxrel.engine.progress import show_progress
from jaxrel.external import mixing
from jaxrel.external.calls import Call, Outcome
from jaxrel.external.evaluation_cache import Cache, InputRows, TestPoints, deduplicate_rows, get_leading_values
from jaxrel.external.executors import as_executor, get_worker_count, run_all, run_calls
from jaxrel.external.outputs import MARGIN, Shapes, count_columns, list_labels, parse_labels, split_columns
from jaxrel.external.source_code import SelfDigesting, SourceCode, are_different
from jaxrel.external.verification import Verdict, estimate_output_scales, select_test_indices, verify_values
from jaxrel.io.journal import Journal
from jaxrel.results.diagnostics import Diagnostic


class _Settings(NamedTuple):
    max_initial_failures: int = 8  # with no success yet: fewer would stop a model that only fails often
    max_rows: int = 2**16  # held at once: fewer calls of a vectorised function against memory
    max_numbers: int = 2**21  # the same, for wide rows
    few_rows: int = 256  # a vectorised batch up to this size is always remembered, and needs no trial
    trial_rows: int = 32  # sent first to an untried function, so that a broken one fails cheaply
    seconds_worth_caching: float = 1e-5  # a sample; looking one up and storing it takes a tenth of this
    pieces: int = 16  # of a vectorised call that raised: more find the bad sample in fewer rounds but more calls


_SETTINGS = _Settings()


class BlackBox:
    """A function that is called with plain numbers and never traced.

    It is a solver with named outputs, as in `Problem(g, variables, solver=BlackBox(function))`, or else the limit
    state itself, as in `Problem(BlackBox(function), variables)`. Every problem on one box shares its stored runs.

    Args:
        function: Gets by name the variables and parameters that it declares, as floats or NumPy arrays. It returns a
            dictionary of numbers or arrays, or else g. A sample at which it raises an exception or returns NaN is
            undefined. A fault of the machine, such as a full disk, stops the study with an `OSError` instead.
        undefined: What an undefined sample means. "failure" counts it as one. With "unknown" it says nothing about
            failure, and a surrogate interpolates the outputs across the gap.
        vectorized: The function takes many samples at once, on the first axis of each variable.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to make calls in parallel. You close it.
        journal: A file to which each call is appended as it finishes. Points that have a number there are not
            paid for again; those that were undefined are tried again. A journal of another model is refused.
        reuse_journal: Use the journal even if it is, or seems to be, another model's. Results then warn of that.

    An analysis first repeats up to three of the calls that the box or its journal holds, to detect a changed function.

    Attributes:
        calls: The samples that the function was really given, those repeats included.
        first_failure: The inputs and the traceback of the first undefined sample, or None.

    Example:
        >>> import jaxrel as rel
        >>> box = rel.BlackBox(lambda load: {"stress": load / 2})
        >>> variables = {"load": rel.Normal(mean=10, std=2)}
        >>> problem = rel.Problem(lambda stress: 7 - stress, variables, solver=box)
        >>> print(f"{rel.form(problem).beta:.2f}")
        2.00
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        undefined: Literal["failure", "unknown"] = "failure",
        vectorized: bool = False,
        executor: Any = None,
        journal: str | os.PathLike[str] | None = None,
        reuse_journal: bool = False,
    ) -> None:
        if isinstance(function, BlackBox):
            raise TypeError("The function is a black box already. Give it to Problem as it is.")
        if not callable(function):
            raise TypeError(f"BlackBox needs a function, such as `lambda R, S: R - S`, not {function!r}.")
        for name, flag in (("vectorized", vectorized), ("reuse_journal", reuse_journal)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}.")
        if not isinstance(journal, str | os.PathLike | None):
            raise TypeError(f"journal must be the path of a file, such as 'calls.csv', not {journal!r}.")
        if not isinstance(undefined, str) or undefined not in ("failure", "unknown"):
            raise ValueError(f'undefined must be "failure" or "unknown", not {undefined!r}.')
        self.undefined = undefined
        self.output_shapes: Shapes | None = MARGIN  # None until a solver's first result
        self.function, self.is_vectorized, self._executor = function, bool(vectorized), as_executor(executor)
        self.calls = 0
        self.revision = 0  # how often the function was found to have changed
        self._evaluating, self._recording = threading.RLock(), threading.Lock()
        self._digest, self._reuse_journal = self.compute_digest(), bool(reuse_journal)
        self._journal = None if journal is None else Journal(journal, self._digest)
        self.store_warnings: tuple[str, ...] = ()
        self._reset_state()

    def _reset_state(self) -> None:
        """Forget all that was learnt from calls of the function."""
        self.first_failure: str | None = None
        self._cache, self._test_points, self._seconds_per_sample = Cache(), TestPoints(), math.inf
        self._has_succeeded, self._failures = False, 0
        self._first_result: np.ndarray | None = None
        self._cache_warning: str | None = None  # why its expired results are not verified
        self._may_mix = self.is_vectorized and mixing.may_mix(self.function)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self.function, '__name__', self.function)})"

    def __getstate__(self) -> tuple[Any, ...]:
        """A copy in another process shares the journal, and makes its calls itself."""
        return self.function, self.undefined, self.is_vectorized, self.journal_path, self._reuse_journal

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        function, undefined, vectorized, journal, reuse_journal = state
        BlackBox.__init__(
            self, function, undefined=undefined, vectorized=vectorized, journal=journal, reuse_journal=reuse_journal
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "BlackBox":
        return self  # a copy would lose the executor, and pay again

    @property
    def workers(self) -> int:
        """How many calls the executor is taken to make at once; 1 without one."""
        return get_worker_count(self._executor)

    @property
    def _has_only_failed(self) -> bool:
        return not self._has_succeeded and self._failures >= _SETTINGS.max_initial_failures

    def compute_digest(self) -> str:
        """Of the model's source text."""
        if isinstance(self.function, SelfDigesting):
            return self.function.compute_digest()
        return SourceCode(self.function).compute_digest()

    def bind(self, shapes: Shapes, has_named_outputs: bool = False) -> None:
        """Check the inputs that a problem will give, and the kind of result. Several problems may share a box."""
        if (self.output_shapes != MARGIN) != has_named_outputs:
            if self._first_result is not None:
                usage = "the first argument of Problem" if has_named_outputs else "Problem(..., solver=)"
                kind = "g itself" if has_named_outputs else "named outputs"
                raise TypeError(f"{self!r} returns {kind}, so pass it as {usage}.")
            self.output_shapes = None if has_named_outputs else MARGIN
        if self._journal is not None:
            self._journal.expect(list_labels(shapes), has_named_outputs)

    def evaluate(self, varying: Mapping[str, np.ndarray], fixed: Mapping[str, np.ndarray]) -> np.ndarray:
        """g for each sample on the first axis of `varying`; NaN where it is undefined. `verify` comes first."""
        return self.run(InputRows(varying, fixed))[""]

    def run(self, points: InputRows, *, use_cache: bool = True) -> dict[str, np.ndarray]:
        """The outputs by name, with the samples first; NaN where they are undefined. `verify` comes first."""
        values = np.empty((points.count, self._width))
        step = max(1, min(_SETTINGS.max_rows, _SETTINGS.max_numbers // (points.width + self._width)))
        with self._prepare_calls(), show_progress(points.count, "calls") as report:
            for start in range(0, points.count, step):
                stop = min(start + step, points.count)
                rows, back = deduplicate_rows(points.rows(start, stop))
                values[start:stop] = self._evaluate_rows(points, rows, report, stop, use_cache)[back]
        return split_columns(values, self.output_shapes or MARGIN)

    def find_example_outputs(self, points: InputRows) -> dict[str, np.ndarray]:
        """The outputs of the first run that has any. If none is stored, `points` are run in turn."""
        with self._prepare_calls():
            self.verify(points, 0)
            if self._first_result is None and self._journal is not None:
                rows, values, _ = self._journal.read_results(labels := list_labels(points.shapes))
                if len(values):
                    self._journal.look_up(labels, rows[:1], values[:1])  # so that it counts as replayed
                    self.output_shapes, self._first_result = parse_labels(self._journal.outputs), values[0]
            for row in points.rows(0, points.count):
                if self._first_result is None:
                    self.output_shapes = None
                    self._run_batch(points, row[None], lambda left: None, True, True)
            if self._first_result is None or self.output_shapes is None:
                raise RuntimeError(f"The solver gave no result. The first failure:\n\n{self.first_failure}")
            return split_columns(self._first_result, self.output_shapes)

    def read_runs(self, points: InputRows) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The inputs and outputs of the stored runs that gave a result. `points` gives the layout.

        They are sorted by their inputs, since the order in which an executor finishes them is not repeatable.
        """
        rows, values = [np.empty((0, count_columns(points.shapes)))], [np.empty((0, self._width))]
        with self._evaluating:
            if self._journal is None:
                stored_rows, stored_values = self._cache.list_results(points)
                rows, values = rows + stored_rows, values + stored_values
                if self._cache_warning:
                    text = f"The stored runs of {self!r} are used, but are not verified: {self._cache_warning}."
                    self.store_warnings = (Diagnostic("runs_unverified", text),)
            elif (stored := self._journal.read_results(list_labels(points.shapes), as_replayed=True))[2]:
                rows, values = [stored[0]], [stored[1]]
        distinct, indices = np.unique(np.concatenate(rows), axis=0, return_index=True)
        outputs = split_columns(np.concatenate(values)[indices], self.output_shapes or MARGIN)
        return split_columns(distinct, points.shapes), outputs

    @property
    def _width(self) -> int:
        return count_columns(self.output_shapes or MARGIN)

    @contextlib.contextmanager
    def _prepare_calls(self) -> Iterator[None]:
        """Around all calls of the function."""
        with self._evaluating, blas.restore_user_threads(), placement.leave_host():
            yield

    @property
    def journal_path(self) -> Path | None:
        """The absolute path of the journal, or None without one."""
        return None if self._journal is None else self._journal.path

    def verify(self, points: InputRows, point_count: int) -> None:
        """Drop the cache, or refuse the journal, unless it is the present function's. `points` gives the layout."""
        with self._prepare_calls():
            previous_digest, self._digest = self._digest, self.compute_digest()
            self._cache.drop_undefined()  # their cause may have been a lost licence, or a bug that has been fixed
            if self._journal is not None:
                self._cache, self._journal.model = Cache(), self._digest  # the journal holds every number
                self._verify_journal(self._journal, points, point_count)
            elif (tests := self._test_points).layout is not None:
                verdict = Verdict(difference="the source code differs")
                if self._digest == previous_digest:
                    verdict = self._repeat_calls(
                        tests.layout, tests.rows, tests.values[:point_count], np.array(tests.first_values)
                    )
                if verdict.difference:
                    self.revision += 1
                    self.store_warnings = ()
                    self._reset_state()
                elif not verdict.is_exact:
                    self._cache.expire()
                    self._cache_warning = verdict.warning or self._cache_warning

    def _verify_journal(self, journal: Journal, points: InputRows, point_count: int) -> None:
        rows, values, digests = journal.read_results(list_labels(points.shapes))
        counts = collections.Counter(digests)
        if any(are_different(digest, self._digest) for digest in counts):
            verdict = Verdict(difference="the source code or the input files differ")
        else:  # earlier releases let several models write to one journal
            groups = [np.flatnonzero(np.array(digests) == digest) for digest, _ in counts.most_common(point_count)]
            indices = select_test_indices(rows, get_leading_values(values), groups)[:point_count] if groups else []
            verdict = self._repeat_calls(points, rows[indices], values[indices], values)
        self.store_warnings = ()
        if verdict.difference and not self._reuse_journal:
            raise ValueError(
                f"The journal {journal.path} holds results of another model: {verdict.difference}. It is left as it "
                "is. Give journal= a new path, or pass reuse_journal=True if its values still hold for this model."
            )
        if verdict.difference:
            text = f"may hold results of another model: {verdict.difference}. They are used, because reuse_journal=True"
            self.store_warnings = (Diagnostic("journal_mismatch", f"The journal {journal.path} {text}."),)
        elif verdict.warning:
            text = f"The journal {journal.path} is used, but is not verified: {verdict.warning}."
            self.store_warnings = (Diagnostic("journal_unverified", text),)

    def _repeat_calls(self, layout: InputRows, rows: np.ndarray, values: np.ndarray, all_values: np.ndarray) -> Verdict:
        """The fresh values are not stored, since they may be another model's."""
        if not len(values):
            return Verdict(is_exact=True)
        failures, shapes = [], self.output_shapes or MARGIN

        def call(index: int, attempt: int) -> Any:
            point = layout.unpack_row(rows[index])
            (outcome,) = self._run_unrecorded(point, [point.rows(0, 1)], has_known_outputs=shapes == MARGIN)
            if outcome.values is not None and outcome.output_shapes != shapes:
                outcome = Outcome(failure="it returns other outputs")
            if outcome.failure:
                failures.append(outcome.failure.splitlines()[-1])
            return math.nan if outcome.values is None else outcome.values[0]

        verdict = verify_values(values, estimate_output_scales(all_values, shapes), call, list_labels(shapes))
        if verdict.difference and failures:
            return Verdict(difference=f"{verdict.difference} ({failures[-1]})")
        return verdict

    def _run_unrecorded(
        self, points: InputRows, batches: list[np.ndarray], has_known_outputs: bool = True
    ) -> list[Outcome]:
        """One call for each batch of rows, which is counted but neither cached nor journalled."""

        def make_call(index: int) -> Call:
            self.calls += len(batches[index])
            return self._build_call(points, batches[index], self.output_shapes if has_known_outputs else None)

        return run_calls(make_call, len(batches), self._executor)

    def _build_call(self, points: InputRows, rows: np.ndarray, output_shapes: Shapes | None) -> Call:
        if self.is_vectorized:
            return Call(self.function, points.arguments(rows), len(rows), output_shapes)
        return Call(self.function, points.arguments(rows[0]), None, output_shapes)

    def _evaluate_rows(
        self, points: InputRows, rows: np.ndarray, report: Callable[[int], None], end: int, use_cache: bool
    ) -> np.ndarray:
        values, is_unknown = np.full((len(rows), self._width), np.nan), np.ones(len(rows), bool)
        if self._journal is not None:
            is_unknown = ~self._journal.look_up(list_labels(points.shapes), points.with_fixed(rows), values)
            self._has_succeeded |= not is_unknown.all()
        is_fast = self._seconds_per_sample < _SETTINGS.seconds_worth_caching
        is_cheap = self.is_vectorized and len(rows) > _SETTINGS.few_rows and is_fast
        if is_cached := use_cache and not is_cheap:
            self._cache.look_up(points, rows, values, is_unknown)
        rows = rows if is_unknown.all() else rows[is_unknown]
        if len(rows) and self._must_call(points, rows):
            if self._may_mix:
                self._refuse_mixing(points, rows)
            values[is_unknown] = self._run_batch(points, rows, lambda left: report(end - left), is_cached, use_cache)
        return values

    def _run_batch(
        self, points: InputRows, rows: np.ndarray, report: Callable[[int], None], is_cached: bool, is_tested: bool
    ) -> np.ndarray:
        start_time = time.monotonic()
        batch = _Batch(self, points, rows, is_cached)
        try:
            run_all(batch, self._executor, lambda: report(batch.left))
        finally:  # an interrupted batch is in the cache too
            if is_tested and self._journal is None:
                self._test_points.update(points, batch.rows, batch.values)
        self._stop_if_all_failed()
        self._seconds_per_sample = (time.monotonic() - start_time) / len(rows)
        return batch.values

    def _must_call(self, points: InputRows, rows: np.ndarray) -> bool:
        """No call is paid for that the journal could not keep. A read-only one replays its undefined calls too."""
        if self._journal is None:
            return True
        try:
            self._journal.check_writable()
        except OSError:
            if not self._journal.has_tried(list_labels(points.shapes), points.with_fixed(rows)):
                raise
            reason = f"The journal {self._journal.path} has this call as undefined, and is read-only."
            self.first_failure = self.first_failure or f"At {points.text(rows[0])}:\n{reason}"
            return False
        return True

    def _refuse_mixing(self, points: InputRows, rows: np.ndarray) -> None:
        """Before any result of a batch is kept."""
        rows = rows[:: math.ceil(len(rows) / mixing.TRIAL_ROWS)]
        if mixing.can_show_mixing(rows):
            mixing.check_mixing(rows, functools.partial(self._run_unrecorded, points))
            self._may_mix = False

    def _stop_if_all_failed(self) -> None:
        if self._has_only_failed:
            failures, self._failures, self._cache = self._failures, 0, Cache()  # the user may fix it and continue
            raise RuntimeError(
                f"The first {failures} calls of the limit state all failed, so the analysis was stopped. "
                f"The first failure:\n\n{self.first_failure}"
            )


class _Batch:
    """Distinct rows that have to be paid for."""

    def __init__(self, box: BlackBox, points: InputRows, rows: np.ndarray, use_cache: bool) -> None:
        self._box, self._points, self.rows, self._use_cache = box, points, rows, use_cache
        self._labels = [] if box._journal is None else list_labels(points.shapes)
        self.values, self.left = np.full((len(rows), box._width), np.nan), len(rows)
        is_untried = box.is_vectorized and not box._has_succeeded and len(rows) > _SETTINGS.few_rows
        trial = range(_SETTINGS.trial_rows if is_untried else 0)
        rest = _split(range(len(trial), len(rows)), box.workers if box.is_vectorized else len(rows))
        self._waiting = collections.deque([trial, *rest] if trial else rest)

    @property
    def is_paused(self) -> bool:
        # Crashes come back sooner than results, so calls in flight may yet lift the verdict.
        return self._box._has_only_failed

    def take(self) -> range | None:
        return self._waiting.popleft() if self._waiting and not self.is_paused else None

    def call(self, span: range) -> Call:
        return self._box._build_call(self._points, self.rows[span.start : span.stop], self._box.output_shapes)

    def record(self, span: range, outcome: Outcome) -> None:
        box, rows = self._box, self.rows[span.start : span.stop]
        with box._recording:
            box.calls += len(span)
            if outcome.fatal is not None:
                raise outcome.fatal
            if outcome.values is None and len(span) > 1:
                self._waiting.extendleft(reversed(_split(span, _SETTINGS.pieces)))  # to find the samples at fault
                return
            if outcome.values is not None and box.output_shapes is None:
                box.output_shapes = outcome.output_shapes
                self.values = np.full((len(self.rows), box._width), np.nan)
            values = np.full((1, box._width), np.nan) if outcome.values is None else outcome.values
            failure = outcome.failure or "The limit state returned NaN."
            if box._journal is not None and box.output_shapes is not None:  # its header names the outputs
                inputs, outputs = self._points.with_fixed(rows), list_labels(box.output_shapes)
                box._journal.append(self._labels, inputs, values, failure.splitlines()[-1], outputs)
            if self._use_cache:
                box._cache.store(self._points, rows, values)
            self.values[span.start : span.stop], self.left = values, self.left - len(span)
            undefined = np.isnan(values).all(axis=1)
            if box._first_result is None and not undefined.all():
                box._first_result = values[undefined.argmin()].copy()
            failures = int(np.count_nonzero(undefined))
            if failures and not box._failures:
                box.first_failure = f"At {self._points.text(rows[undefined.argmax()])}:\n{failure}"
            box._failures += failures
            box._has_succeeded |= failures < len(span)


def _split(span: range, pieces: int) -> list[range]:
    size = math.ceil(len(span) / pieces)
    return [span[start : start + size] for start in range(0, len(span), size)]
