"""A progress bar on standard error, for long work, in a terminal or a notebook only."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_DELAY_SECONDS = 1.5
_bar_lock = threading.Lock()  # held while a bar is open: a notebook prints a nested bar as stray lines


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def show_progress(total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far."""
    start_time, bar = time.monotonic(), None
    is_interactive = _is_interactive()

    def update_bar(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif is_interactive and time.monotonic() - start_time > _DELAY_SECONDS and done < total:
            from tqdm import tqdm

            if _bar_lock.acquire(blocking=False):
                bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True, leave=False)

    try:
        yield update_bar
    finally:
        if bar is not None:
            _bar_lock.release()
            bar.close()
