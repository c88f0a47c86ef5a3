"""Detect faults that a function's return value does not show, through `sys.monitoring`."""

import contextlib
import inspect
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.tracing.collector import Collector

_EVENTS = sys.monitoring.events
_TRACER_AWARE_PACKAGES = frozenset(["jax", "jaxlib", "jaxrel", "flax", "equinox", "contextlib"])
_INTERPOLATORS = [inspect.unwrap(each).__code__ for each in (np.interp, jnp.interp)]
_PROCESS_START = subprocess.Popen.__init__.__code__

_handled_errors: Collector[BaseException] = Collector()
_descending_tables: Collector[str] = Collector()
_lock, _open_blocks, _tool_id = threading.Lock(), 0, None


class InvalidModelError(ValueError):
    """A fault for which a plain call would also give a wrong number, so that no fallback applies."""


def refuse_handled_tracer_errors() -> contextlib.AbstractContextManager[None]:
    """Raise a tracer's error that the traced code caught: its handler would be traced in place of the calculation.

    Starting a process raises too, since the program would get the text of a tracer as its input.
    """
    return _monitor_events(_handled_errors, lambda error: error)


def refuse_descending_tables() -> contextlib.AbstractContextManager[None]:
    """Raise if `interp` is given a descending table, for which it returns an arbitrary value and no error."""
    return _monitor_events(_descending_tables, InvalidModelError)


@contextlib.contextmanager
def _monitor_events(collector: Collector[Any], build_error: Callable[[Any], BaseException]) -> Iterator[None]:
    _count_block(1)
    try:
        with collector.collect() as found:
            yield
    finally:
        _count_block(-1)
    if found:
        raise build_error(found[0])


def _count_block(change: int) -> None:
    """Hold a tool identifier while any thread is in a block. If other tools hold all six, nothing is monitored."""
    global _open_blocks, _tool_id
    with _lock:
        _open_blocks += change
        if _open_blocks and _tool_id is None:
            _tool_id = next((each for each in (4, 3, 5, 2, 1, 0) if sys.monitoring.get_tool(each) is None), None)
            if _tool_id is not None:
                sys.monitoring.use_tool_id(_tool_id, "jaxrel")
                _set_events(_tool_id, is_enabled=True)
        elif not _open_blocks and _tool_id is not None:
            _set_events(_tool_id, is_enabled=False)
            sys.monitoring.free_tool_id(_tool_id)
            _tool_id = None


def _set_events(tool_id: int, is_enabled: bool) -> None:
    for event, callback in ((_EVENTS.EXCEPTION_HANDLED, _record_error), (_EVENTS.PY_START, _inspect_call)):
        sys.monitoring.register_callback(tool_id, event, callback if is_enabled else None)
    sys.monitoring.set_events(tool_id, _EVENTS.EXCEPTION_HANDLED * is_enabled)
    for code in (*_INTERPOLATORS, _PROCESS_START):
        sys.monitoring.set_local_events(tool_id, code, _EVENTS.PY_START * is_enabled)


def _record_error(code: Any, offset: int, error: BaseException) -> None:
    package = str(sys._getframe(1).f_globals.get("__name__")).partition(".")[0]
    if package not in _TRACER_AWARE_PACKAGES and _is_caused_by_tracer(error):
        _handled_errors.record(error)


def _is_caused_by_tracer(error: BaseException) -> bool:
    """Python's and NumPy's own errors about an operand name its type."""
    causes = error, error.__cause__
    return any(isinstance(each, jax.errors.JAXTypeError | jax.errors.JAXIndexError) for each in causes) or (
        isinstance(error, TypeError) and any("Tracer" in each for each in error.args if isinstance(each, str))
    )


def _inspect_call(code: Any, offset: int) -> None:
    if code is not _PROCESS_START:
        _record_table(sys._getframe(1))
    elif _handled_errors.record(error := RuntimeError("it starts another program")):
        raise error


def _record_table(frame: Any) -> None:
    with contextlib.suppress(Exception):  # `interp` reports an invalid table itself, and a traced one has no values
        table, caller = np.asarray(frame.f_locals["xp"], float), frame.f_back or frame
        if frame.f_locals["period"] is None and table[0] > table[-1]:
            _descending_tables.record(
                f"interp needs an ascending table xp, but in {caller.f_code.co_filename}, line {caller.f_lineno}, the "
                f"table descends from {table[0]:g} to {table[-1]:g}. Reverse both xp and fp, as in xp[::-1]."
            )
