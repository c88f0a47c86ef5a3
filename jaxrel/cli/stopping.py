"""Ctrl-C ends the command promptly, whatever it is doing, and first lets it save what it has."""

import atexit
import contextlib
import gc
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

INTERRUPTED = 130
_UNWIND_TIMEOUT_SECONDS = 2.0  # longer than the one second that a solver gets to exit by itself
saving = threading.Lock()  # while it is held, the timeout does not end the process


class InterruptHandler:
    """Outside `unwinding` there is nothing to save, and Ctrl-C ends the process at once.

    That matters while JAX loads: an exception inside a compiled module's set-up can abort the process.
    """

    def __init__(self, *, owns_process: bool) -> None:
        self._is_unwinding = self._is_interrupted = self._has_announced = False
        is_main = threading.current_thread() is threading.main_thread()
        # A shell starts a background job with Ctrl-C ignored, and so it stays.
        if not (owns_process and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            return
        # Python runs a handler only between the main thread's instructions, but writes to this socket at once.
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGINT, self._handle_signal)
        threading.Thread(target=self._enforce_deadline, name="jaxrel-ctrl-c", daemon=True).start()
        atexit.register(self._skip_teardown)  # first, so that it runs last
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=_release_signals)

    @contextlib.contextmanager
    def unwinding(self) -> Iterator[None]:
        """Ctrl-C leaves the block as a `KeyboardInterrupt`, even if the code inside drops it or makes it an error."""
        self._is_unwinding = True
        try:
            yield
        finally:
            self._is_unwinding = False
            if self._is_interrupted and not isinstance(sys.exception(), KeyboardInterrupt):  # which holds the estimate
                raise KeyboardInterrupt

    def announce(self) -> None:
        if not self._has_announced:
            self._has_announced = True
            with contextlib.suppress(OSError, RuntimeError):  # closed, or in the middle of another write
                print("jaxrel: interrupted.", file=sys.stderr, flush=True)

    def _handle_signal(self, number: int, frame: object) -> None:
        is_repeat, self._is_interrupted = self._is_interrupted, True
        if self._is_unwinding:
            if not (is_repeat and sys.exception()):  # a second Ctrl-C must not break off the saving
                raise KeyboardInterrupt
        elif not is_repeat:
            self._exit()

    def _enforce_deadline(self) -> None:
        while self._reader.recv(1)[0] != signal.SIGINT:
            pass
        time.sleep(_UNWIND_TIMEOUT_SECONDS)
        saving.acquire()
        self._exit()

    def _skip_teardown(self) -> None:
        """XLA may still be compiling, and the deadline cannot be kept once Python dismantles itself."""
        if self._is_interrupted:
            gc.unfreeze()  # or standard output would not be among them
            for each in gc.get_objects():
                if type(each) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
                    with contextlib.suppress(OSError, ValueError):
                        each.flush()  # a log that the user's file keeps open
            self._exit()

    def _exit(self) -> NoReturn:
        try:
            self.announce()
            if multiprocessing := sys.modules.get("multiprocessing"):
                for worker in multiprocessing.active_children():  # a pool's would wait for work for ever
                    worker.terminate()
        finally:
            os._exit(INTERRUPTED)


def _release_signals() -> None:
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
