"""The stage and the partial estimate of a running method, for the progress log and for Ctrl-C."""

import contextlib
import dataclasses
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxrel.engine.hardware.interrupts import protect_interrupts
from jaxrel.results.diagnostics import Diagnostic

_LOG_INTERVAL_SECONDS = 5.0
_INTERRUPTED = Diagnostic(
    "interrupted", "The run was interrupted, so this estimate is unfinished, and its closing checks were not made."
)


@dataclasses.dataclass
class _Run:
    name: str
    problem: Any
    stage: str = ""
    build_estimate: Callable[[], Any] | None = None
    verified: set[object] = dataclasses.field(default_factory=set)

    def format_status(self) -> str:
        parts = [self.stage] if self.stage else []
        if self.build_estimate:
            estimate = self.build_estimate()
            parts.append(f"pf so far {estimate.pf:.2e} ({estimate.ci[0]:.2e} to {estimate.ci[1]:.2e})")
        return "; ".join(parts) or "working"


_thread = threading.local()


@contextlib.contextmanager
def track_run(name: str, problem: Any) -> Iterator[None]:
    """The block of one public method. Public methods that it calls belong to the same run."""
    if getattr(_thread, "run", None):
        yield
        return
    run, ended = _Run(name, problem), threading.Event()
    if os.environ.get("JAXREL_PROGRESS", "").strip() not in ("", "0"):
        threading.Thread(target=_log_progress, args=(run, ended), name="jaxrel-progress", daemon=True).start()
    try:
        _thread.run = run
        with protect_interrupts():
            yield
    except KeyboardInterrupt as interrupt:
        _attach_estimate(interrupt, run)
        raise
    finally:
        _thread.run = None
        ended.set()


def get_verified_set() -> set[object] | None:
    """Return the objects that the current run has verified, or None outside a public method."""
    run = getattr(_thread, "run", None)
    return run.verified if run else None


def set_stage(stage: str) -> None:
    if run := getattr(_thread, "run", None):
        run.stage = stage


def set_partial_estimate(problem: Any, build_estimate: Callable[[], Any]) -> None:
    """`build_estimate()` returns an `Estimate`. It is ignored unless `problem` is the one that the user passed."""
    if (run := getattr(_thread, "run", None)) and run.problem is problem:
        run.build_estimate = build_estimate


def _log_progress(run: _Run, ended: threading.Event) -> None:
    start_time = time.monotonic()
    with contextlib.suppress(OSError, ValueError):  # a closed stream must not end the run
        while not ended.wait(_LOG_INTERVAL_SECONDS):
            seconds = time.monotonic() - start_time
            print(f"jaxrel: {run.name}, {seconds:.0f} s: {run.format_status()}", file=sys.stderr, flush=True)


def _attach_estimate(interrupt: Any, run: _Run) -> None:
    interrupt.result = None
    if run.build_estimate:
        estimate, status = run.build_estimate(), run.format_status()
        interrupt.result = dataclasses.replace(estimate, converged=False, warnings=(_INTERRUPTED, *estimate.warnings))
        interrupt.add_note(f"{status}. It is this exception's `result`: in a notebook, sys.last_value.result.")
