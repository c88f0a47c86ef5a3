"""One BLAS thread for jaxrel's own linear algebra.

Its matrices are small, and BLAS threads wait for each other by spinning, which on a busy machine takes far longer than
the work. The setting belongs to the whole process, so the blocks that are open in all threads are counted.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.RLock()
_open_blocks = {"own": 0, "user": 0}
_limit: Any = None


def limit_to_one_thread() -> Any:
    """Return a context manager, or decorator, for jaxrel's own linear algebra."""
    return _enter_block("own")


def restore_user_threads() -> Any:
    """Return a context manager, or decorator, in which a user's code has its original BLAS threads."""
    return _enter_block("user")


@contextlib.contextmanager
def _enter_block(owner: str) -> Iterator[None]:
    try:
        _update_limit(owner, 1)
        yield
    finally:
        _update_limit(owner, -1)


def _update_limit(owner: str, change: int) -> None:
    global _limit
    with _lock:
        _open_blocks[owner] += change
        should_limit = _open_blocks["own"] > 0 and _open_blocks["user"] == 0
        if should_limit and _limit is None:
            _limit = _find_libraries().limit(limits=1)
        elif not should_limit and _limit is not None:
            _limit.restore_original_limits()
            _limit = None


@functools.cache
def _find_libraries() -> Any:
    """Cached, since the search takes milliseconds."""
    import scipy.special  # noqa: F401  (it links the BLAS that SciPy may bring, and loads sooner than scipy.linalg)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
