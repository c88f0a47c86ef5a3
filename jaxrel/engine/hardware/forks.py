"""Raise in a forked process, which inherits JAX without its threads and would otherwise deadlock."""

import os
from typing import Any

import jax

_is_forked = False


def check_not_forked() -> None:
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not survive a fork. Start "
            'workers afresh: multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _record_fork() -> None:
    global _is_forked
    if not _is_forked and _is_jax_initialized():
        _is_forked = True
        jax.monitoring.register_scalar_listener(_check_compilation)


def _is_jax_initialized() -> bool:
    """JAX refuses a change of this option once its backends run. Any direct query would start them."""
    device_count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(device_count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", device_count)
    return False


def _check_compilation(event: str, value: float, **details: Any) -> None:
    if event.endswith("backend_compile_duration"):
        check_not_forked()


# It runs only in a child. Afterwards, a child cannot tell whether it or its parent initialised JAX.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_record_fork)
