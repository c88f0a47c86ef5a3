"""Workarounds for three ways in which JAX mishandles Ctrl-C."""

import _thread
import contextlib
import ctypes
import functools
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax

_RESEND_DELAY_SECONDS = 0.02  # a signal that is sent sooner often arrives in the same callback


@contextlib.contextmanager
def protect_interrupts() -> Iterator[None]:
    """Within this block, Ctrl-C is not lost and does not crash the compiler. Only the main thread receives it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous_hook = sys.unraisablehook
    listener = functools.partial(_retain_compiler_inputs)  # a new object, so that blocks can nest
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        sys.unraisablehook = functools.partial(_handle_unraisable, previous_hook)
        yield
    finally:
        sys.unraisablehook = previous_hook
        jax.monitoring.unregister_event_duration_listener(listener)


def clear_cache_on_error(jitted: Any) -> Callable[..., Any]:
    """Wrap a function under `jax.jit`, which JAX would compile again at every call once a compilation has raised."""

    @functools.wraps(jitted, updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return jitted(*args, **kwargs)
        except BaseException as error:
            # A call of compiled code runs no Python, so Ctrl-C is then raised in this frame, and the code can be kept.
            if isinstance(error, Exception) or (error.__traceback__ and error.__traceback__.tb_next):
                jitted.clear_cache()
            raise

    return call


def _handle_unraisable(previous_hook: Callable[[Any], object], unraisable: Any) -> None:
    """Python discards an exception that is raised in a finaliser or a garbage-collection callback, and JAX has many."""
    if unraisable.exc_type is KeyboardInterrupt and threading.get_ident() == threading.main_thread().ident:
        _thread.start_new_thread(_resend_interrupt, ())  # `threading` takes locks that the interrupted code may hold
    else:
        previous_hook(unraisable)


def _resend_interrupt() -> None:
    time.sleep(_RESEND_DELAY_SECONDS)
    if sys.platform == "win32":
        _thread.interrupt_main()
    else:  # a real signal also interrupts a blocking call
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _retain_compiler_inputs(event: str, duration_secs: float, **details: Any) -> None:
    """After Ctrl-C, XLA's thread continues to compile, and crashes if its inputs are freed."""
    error = sys.exception()
    if event.endswith("backend_compile_duration") and error is not None and not isinstance(error, Exception):
        # The frames themselves would also retain the user's objects, and leave open files unflushed.
        inputs = [dict(frame.f_locals) for frame, _ in traceback.walk_tb(error.__traceback__)]
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(inputs))  # a global would be cleared at exit
