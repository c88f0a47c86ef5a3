"""Host or accelerator, for the calling thread.

A job starts on the host, where small batches and sequential stages end soonest, and `routes.select_device` moves its
large batches to the accelerator. Under the user's own `jax.default_device` nothing moves.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxrel.engine.hardware.forks import check_not_forked

_thread = threading.local()


@functools.cache
def has_host_and_accelerator() -> bool:
    """False without an accelerator, and where `JAX_PLATFORMS` leaves out the CPU."""
    try:
        return jax.local_devices()[0].platform != jax.local_devices(backend="cpu")[0].platform
    except RuntimeError:
        return False


def can_offload() -> bool:
    """Whether the thread is on the host by `host_by_default`, and not by the user's choice."""
    return getattr(_thread, "can_offload", False)


@contextlib.contextmanager
def _set_placement(default_device: Any, offloadable: bool) -> Iterator[None]:
    previous = can_offload()
    try:
        _thread.can_offload = offloadable
        with jax.default_device(default_device):
            yield
    finally:
        _thread.can_offload = previous


@contextlib.contextmanager
def host_by_default() -> Iterator[None]:
    """A block, or a decorator, that runs on the host unless the user has set `jax.default_device`."""
    check_not_forked()
    is_automatic = jax.default_device.value is None and has_host_and_accelerator()
    with _set_placement("cpu", True) if is_automatic else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def leave_host() -> Iterator[None]:
    """A block, or a decorator, that undoes `host_by_default`: for a large batch, or for the user's own JAX code."""
    with _set_placement(None, False) if can_offload() else contextlib.nullcontext():
        yield


def capture_placement() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """The calling thread's placement, as a block that a worker thread can enter."""
    return functools.partial(_set_placement, jax.default_device.value, can_offload())
