"""Running a program so that neither it nor its children outlive their time, or the process that started them."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

_SECONDS_TO_CLEAN_UP = 1.0  # between SIGTERM and SIGKILL: longer lets a solver tidy up, and delays Ctrl-C
# Leads the program's process group, and ends it when its pipe closes. That happens even if we die by SIGKILL.
_GUARD = "import os; os.read(0, 1); os.killpg(0, 9)"


def run_program(
    arguments: Sequence[str], timeout: float | None, stop_event: threading.Event, **options: Any
) -> int | None:
    """The exit status, or None after the timeout. Setting `stop_event` is Ctrl-C for a thread that gets no signals."""
    with _start_process(arguments, stdin=subprocess.DEVNULL, **options) as process:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not stop_event.is_set():
            with contextlib.suppress(subprocess.TimeoutExpired):
                return process.wait(max(0, min(0.1, deadline - time.monotonic())))
            if time.monotonic() >= deadline:
                return None
        raise KeyboardInterrupt


if sys.platform == "win32":

    @contextlib.contextmanager
    def _start_process(arguments: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
        with subprocess.Popen(arguments, **options) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
                    process.kill()

else:

    @contextlib.contextmanager
    def _start_process(arguments: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
        process = None
        # The guard is reaped last, so the group's number cannot pass to a stranger before the signals are sent.
        with subprocess.Popen([sys.executable, "-SIc", _GUARD], stdin=subprocess.PIPE, process_group=0) as guard:
            try:
                process = subprocess.Popen(arguments, process_group=guard.pid, **options)
                yield process
            finally:
                try:
                    if process is not None and process.poll() is None:
                        _send_signal(guard.pid, signal.SIGTERM)  # lets a launcher such as mpirun end its remote parts
                        with contextlib.suppress(subprocess.TimeoutExpired):
                            process.wait(_SECONDS_TO_CLEAN_UP)
                finally:
                    _send_signal(guard.pid, signal.SIGKILL)
                    if process is not None:
                        process.kill()  # it may have left the group
                        process.wait()

    def _send_signal(group: int, number: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):  # all have ended
            os.killpg(group, number)
