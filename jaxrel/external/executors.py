"""Running calls one after another, or on an executor with a bounded number in flight."""

import concurrent.futures as futures
import functools
import math
import os
import queue
import re
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxrel.external.calls import Call, Outcome, run
from jaxrel.external.faults import find_machine_fault


class _Settings(NamedTuple):
    seconds_between_counts: float = 2.0  # a cluster may grow during a batch, but each count asks its scheduler
    dask_queue: int = 256  # a longer one lets an adaptive cluster grow sooner; each entry copies the function
    dask_queue_per_thread: int = 16  # the same, for a large cluster, which aims to finish its queue in 5 s
    unbounded_workers: int = 32  # planned for if a cluster may grow without limit: more gives smaller pieces


_SETTINGS = _Settings()


class Work(Protocol):
    """Calls to be made, each for a span of rows."""

    @property
    def is_paused(self) -> bool:
        """Nothing more should start, unless a call in flight changes that."""

    def take(self) -> range | None:
        """None if there is nothing to start now."""

    def call(self, span: range) -> Call: ...

    def record(self, span: range, outcome: Outcome) -> None:
        """May be called from any thread."""


def as_executor(executor: Any) -> futures.Executor | None:
    if executor is None or isinstance(executor, futures.Executor):
        return executor
    if isinstance(executor, _get_dask_class("Client")):
        return executor.get_executor(pure=False)
    raise TypeError(
        f"executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(4), or a Dask Client, "
        f"not {executor!r}."
    )


def get_worker_count(executor: futures.Executor | None) -> int:
    """A guess: the interface has no way to ask."""
    if executor is None:
        return 1
    if client := _get_dask_client(executor):
        most = getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0)  # it grows only if given the work
        return max(_count_dask_threads(client), _SETTINGS.unbounded_workers if most == math.inf else int(most))
    for name in ("_max_workers", "max_workers", "num_workers"):
        if isinstance(count := getattr(executor, name, None), int) and count > 0:
            return count
    return os.cpu_count() or 1


def _get_dask_client(executor: futures.Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if isinstance(client, _get_dask_class("Client")) else None


def _count_dask_threads(client: Any) -> int:
    return max(1, sum(client.nthreads().values())) if client.status == "running" else 1


def _get_dask_class(name: str) -> Any:
    """For isinstance, without importing Dask."""
    return getattr(sys.modules.get("distributed"), name, ())


def run_all(work: Work, executor: futures.Executor | None, report: Callable[[], None]) -> None:
    if executor is not None:
        _Dispatcher(work, executor).run(report)
        return
    while (span := work.take()) is not None:
        work.record(span, run(work.call(span)))
        report()


def run_calls(make_call: Callable[[int], Call], count: int, executor: futures.Executor | None) -> list[Outcome]:
    """Run `make_call(index)` for each index, without storing the results. A fatal outcome is raised."""
    run_all(work := _IndexedCalls(make_call, count), executor, lambda: None)
    return work.outcomes


class _IndexedCalls:
    is_paused = False

    def __init__(self, make_call: Callable[[int], Call], count: int) -> None:
        self._build_call, self.outcomes = make_call, [Outcome()] * count
        self._spans = (range(index, index + 1) for index in range(count))

    def take(self) -> range | None:
        return next(self._spans, None)

    def call(self, span: range) -> Call:
        return self._build_call(span.start)

    def record(self, span: range, outcome: Outcome) -> None:
        if outcome.fatal is not None:
            raise outcome.fatal
        self.outcomes[span.start] = outcome


class _Dispatcher:
    """Outcomes are recorded in the futures' callbacks, so a call that finishes after an interruption is kept too."""

    def __init__(self, work: Work, executor: futures.Executor) -> None:
        self._work, self._executor, self._dask = work, executor, _get_dask_client(executor)
        self._pending: dict[futures.Future[Outcome], range] = {}  # oldest first
        self._withdrawn: list[range] = []
        self._finished: queue.SimpleQueue[tuple[futures.Future[Outcome], BaseException | None]] = queue.SimpleQueue()
        self._suspect_spans: list[range] = []
        self._is_stopped = False

    def run(self, report: Callable[[], None]) -> None:
        limit, counted = self._get_pending_limit(), time.monotonic()
        try:
            while True:
                while not self._is_stopped and len(self._pending) < limit and (span := self._take()) is not None:
                    self._submit(span, alone=False)
                if self._dask and self._work.is_paused and not self._withdrawn:
                    self._withdraw(keep=2 * _count_dask_threads(self._dask))
                if not self._pending and not self._suspect_spans:
                    return
                if not self._pending:
                    self._submit(self._suspect_spans.pop(), alone=True)
                self._wait()
                report()
                if time.monotonic() - counted > _SETTINGS.seconds_between_counts:
                    limit, counted = self._get_pending_limit(), time.monotonic()
        finally:
            self._is_stopped = True
            for future in reversed(self._pending):  # or the next in line would start as each is cancelled
                future.cancel()

    def _take(self) -> range | None:
        return self._withdrawn.pop() if self._withdrawn and not self._work.is_paused else self._work.take()

    def _withdraw(self, keep: int) -> None:
        """Take back the queue behind the oldest calls, so that a broken model does not fail on all of it."""
        for future in reversed([*self._pending][keep:]):
            span = self._pending.pop(future)
            if future.cancel():
                self._withdrawn.append(span)
            else:
                self._pending[future] = span

    def _get_pending_limit(self) -> int:
        if self._dask:  # whether its cluster adapts cannot always be seen from here
            return max(_SETTINGS.dask_queue, _SETTINGS.dask_queue_per_thread * _count_dask_threads(self._dask))
        # A process pool queues calls beyond its workers where they can no longer be cancelled.
        return get_worker_count(self._executor) * (1 if isinstance(self._executor, futures.ProcessPoolExecutor) else 2)

    def _submit(self, span: range, alone: bool) -> None:
        in_order = {"fifo_timeout": "0 ms"} if self._dask else {}  # else calls sent within 0.1 s start in any order
        try:
            future = self._executor.submit(run, self._work.call(span), uuid.uuid4().hex, **in_order)
        except Exception as error:
            raise _explain_executor_error(error) from error
        self._pending[future] = span
        future.add_done_callback(functools.partial(self._collect, span, alone))

    def _wait(self) -> None:
        try:
            future, error = self._finished.get(timeout=0.2)  # so that Ctrl-C is seen whichever thread got the signal
        except queue.Empty:
            return
        self._pending.pop(future, None)
        if error is not None:
            raise error

    def _collect(self, span: range, alone: bool, future: futures.Future[Outcome]) -> None:
        if future.cancelled() and future not in self._pending:
            return  # withdrawn
        try:
            outcome = self._read_outcome(span, alone, future)
            # Ctrl-C or a fault of the machine reaches the other calls too: a later failure says nothing of the model.
            if outcome is not None and not (self._is_stopped and outcome.values is None):
                self._work.record(span, outcome)
        except BaseException as error:  # a callback's exception would only be logged
            self._is_stopped = True
            self._finished.put((future, error))
        else:
            self._finished.put((future, None))

    def _read_outcome(self, span: range, alone: bool, future: futures.Future[Outcome]) -> Outcome | None:
        try:
            return future.result()
        except Exception as error:
            if not isinstance(error, _get_dask_class("KilledWorker")):
                raise _explain_executor_error(error) from error
            if alone:
                return Outcome(failure=f"The call ended every worker process that ran it.\nKilledWorker: {error}")
        # Dask blames every task that a dead worker held, so only a call that was alone is known to be the cause.
        self._suspect_spans.append(span)
        return None


def _explain_executor_error(error: Exception) -> Exception:
    """The function's own exceptions never get here: they come back as outcomes."""
    if fault := find_machine_fault(error):
        return fault
    if isinstance(error, futures.BrokenExecutor):
        advice = (
            "A worker died or could not start, and the pool cannot be used again. If the solver crashes its process, "
            "run it as a Command, where a crash is one undefined sample. Otherwise define the function in a module "
            "that workers can import, and guard the script with `if __name__ == '__main__':`."
        )
    elif isinstance(error, ImportError | AttributeError) or re.search("(?i)pickl|serializ", repr(error)):
        advice = (
            "The function must be sent to the workers: define it at the top level of a module that they can import, "
            "not as a lambda or inside another function, or use a ThreadPoolExecutor."
        )
    else:
        advice = "It must stay open for as long as the problem is used."
    return RuntimeError(f"The executor could not run a call ({type(error).__name__}: {str(error)[:300]}). {advice}")
