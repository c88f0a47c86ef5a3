"""Every choice that depends on the hardware: devices, block sizes, threads and compiler options."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel.engine import interpreter
from jaxrel.engine.code_cache import CodeCache
from jaxrel.engine.hardware.forks import check_not_forked
from jaxrel.engine.hardware.interrupts import clear_cache_on_error
from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.cost import Cost

# Each core already has a thread of ours, so XLA splitting small loops again only adds waits.
_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
if jax.__version_info__ < (0, 12):
    _OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""  # its minimum and maximum lose NaN on large arrays
# Before JAX 0.12 a Fourier transform waits on XLA's thread pool, and deadlocks when our threads fill that pool.
_FFT_OPTIONS = {"xla_cpu_multi_thread_eigen": False} if jax.__version_info__ < (0, 12) else {}
_FAST_COMPILE_OPTIONS = {"xla_backend_optimization_level": 1}  # compiles sooner, and runs slower

# (numbers that should stay in cache, smallest block, largest block)
_CPU_BLOCKS = (2**14, 64, 2048)
_CPU_POPULATION_ARRAY_SIZE = 2**16
_MAX_CPU_ARRAY_SIZE = 2**22  # in one array
# On an accelerator. Larger arrays spread the launches, but a kernel holds several at once.
_MAX_DEVICE_ARRAY_SIZE, _ARRAYS_IN_MEMORY, _MAX_DEVICE_BLOCK = 2**29, 16, 2**26
_MAX_POPULATION_ARRAY_SIZE = 2**24
_MAX_BLOCK_OPERATIONS = 2 * 10**11  # more make Ctrl-C wait
_SPANS = tuple(2**power for power in (11, 18, 26))  # each size compiles anew, so they lie far apart
_MAX_SHORT_SPANS = 4  # in a job: one that needs more takes the next size
_MAX_STAGE_BLOCK = {True: 1024, False: 4096}  # on a CPU, and elsewhere: one point alone costs a whole block
_UPLOAD_SIZE = 2**21  # more spread a call's latency, and make one point alone cost more
_MAX_GRADIENT_BLOCK = 32  # FORM's usual number of starts
_CALL_ARRAY_SIZE = 2**17  # more spread a call's overhead, and leave the cache
_MAX_CALL_OPERATIONS = 10**9  # more make Ctrl-C wait


def on_cpu() -> bool:
    """Whether the calling thread's work goes to a CPU."""
    chosen = jax.default_device.value
    return (jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)) == "cpu"


def get_devices() -> list[Any]:
    """This process's devices, or those that the calling thread's `jax.default_device` confines it to."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def use_device(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Sends this thread's calls to a device. Naming the one that they go to anyway would compile them again."""
    return contextlib.nullcontext() if device == get_devices()[0] else jax.default_device(device)


def _get_max_array_size() -> int:
    """In one array on an accelerator."""
    memory = min((device.memory_stats() or {}).get("bytes_limit", math.inf) for device in get_devices())
    return int(min(_MAX_DEVICE_ARRAY_SIZE, memory / (8 * _ARRAYS_IN_MEMORY)))


def get_block_size(cost: Cost) -> int:
    """Samples evaluated together: a power of two, sized for a CPU's cache or for an accelerator's memory."""
    if on_cpu():
        target, smallest, largest = _CPU_BLOCKS
        size = min(max(target // cost.width, smallest), largest, _MAX_CPU_ARRAY_SIZE // cost.width)
    else:
        max_by_time = _MAX_BLOCK_OPERATIONS // max(cost.operations, 1)
        size = min(_get_max_array_size() // cost.width, max_by_time, _MAX_DEVICE_BLOCK)
    return 1 << (max(size, 1).bit_length() - 1)


def get_span_size(cost: Cost, samples: int) -> int:
    """The samples in one call on an accelerator, for a job of `samples`."""
    span = next((span for span in _SPANS if samples <= _MAX_SHORT_SPANS * span), _SPANS[-1])
    return min(span, get_block_size(cost))


def get_stage_sizes(cost: Cost, dimension: int) -> tuple[int, int]:
    """For g compiled alone: its block, and the maximum sample count of one call, which is a multiple of that."""
    block = min(get_block_size(cost), _MAX_STAGE_BLOCK[on_cpu()])
    max_size = min(_CALL_ARRAY_SIZE // dimension, _MAX_CALL_OPERATIONS // cost.operations, 8192) if on_cpu() else 0
    return block, max(1 << max(max_size, 1).bit_length() - 1, block)


def get_upload_block_size(dimension: int) -> int:
    """Points that the host sends to an accelerator in one call: a power of two."""
    return 1 << int(np.clip(_UPLOAD_SIZE // dimension, 256, 2**15)).bit_length() - 1


def get_gradient_block_size(cost: Cost) -> int:
    return min(get_block_size(cost), _MAX_GRADIENT_BLOCK)


def get_interpreter_block_size(cost: Cost) -> int:
    """Samples that NumPy takes at once: enough to spread its overhead for a call, few enough to stay in the cache."""
    min_size = np.clip(_MAX_CPU_ARRAY_SIZE // cost.width, 1, 256)
    return 1 << int(np.clip(_CALL_ARRAY_SIZE // cost.width, min_size, 16384)).bit_length() - 1


def get_max_runs_per_call(cost: Cost) -> int:
    """The maximum number of optimiser runs to batch together, given the cost of one round of one run."""
    size = _CPU_POPULATION_ARRAY_SIZE if on_cpu() else min(_get_max_array_size(), _MAX_POPULATION_ARRAY_SIZE)
    return max(size // cost.width, 1)


def get_thread_count(cost: Cost) -> int:
    """Python threads to use: one an accelerator; on a CPU one a core or `JAXREL_THREADS`, as many for each device."""
    count = len(get_devices())
    if not on_cpu():
        return count
    return -(-_read_cpu_thread_count() // count) * count if cost.thread_safe else 1


def _read_cpu_thread_count() -> int:
    setting = os.environ.get("JAXREL_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"JAXREL_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    return count_cores()


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _has_safe_wide_vectors(program: Any) -> bool:
    """JAX 0.10 compiles an arctangent wrongly for 512 bits, and complex arithmetic or an unknown step may hide one."""
    return all(
        interpreter.is_known(equation) or equation.primitive.name.startswith(("random_", "threefry"))
        for equation in jaxprs.iterate_equations(program)
    ) and not any(
        equation.primitive.name in ("atan", "atan2", "asin", "acos")
        or any(getattr(var.aval.dtype, "kind", "") == "c" for var in equation.outvars)
        for equation in jaxprs.iterate_equations(program)
    )


@functools.cache
def _select_compiler_options(wide_vectors: bool, use_fast_compile: bool = False) -> dict[str, Any]:
    """The options in `_OPTIONS` that this version of XLA accepts."""
    options = (
        _OPTIONS
        | {"xla_cpu_prefer_vector_width": 512 if wide_vectors else 256}
        | (_FAST_COMPILE_OPTIONS if use_fast_compile else {})
    )

    def are_accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if are_accepted(options) else dict(each for each in options.items() if are_accepted(dict([each])))


def jit(
    function: Any, program: Any, static: tuple[str, ...] = (), use_fast_compile: bool = False
) -> Callable[..., Any]:
    """With the options that are safe for `program`, which is all that the function holds of the user's.

    `use_fast_compile` is for a kernel that runs too seldom to repay full optimisation.
    """
    check_not_forked()
    options = _select_compiler_options(_has_safe_wide_vectors(program), use_fast_compile) if on_cpu() else None
    if options is not None and any(equation.primitive.name == "fft" for equation in jaxprs.iterate_equations(program)):
        options = options | _FFT_OPTIONS
    return clear_cache_on_error(jax.jit(function, static_argnames=static, compiler_options=options or None))


def kernel(
    *static: str, on_host: bool = True, waits: bool = True
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for an outermost call: with this platform's options, and with 64-bit types on.

    The backend is not touched until the first call. `jax.enable_x64` is per thread, so it is
    entered here, where the call runs. It returns when done, with NumPy arrays if `on_host`;
    or at once, with JAX's arrays, unless it `waits`. The plain function stays available as `__wrapped__`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        without_a_model = CodeCache()

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            owner = getattr(args[0], "model", args[0])  # a model, or a problem, comes first
            code, others = (owner.code, args[1:]) if hasattr(owner, "code") else (without_a_model, args)
            key: tuple[Any, ...] = function, on_cpu(), jax.tree.structure(others)
            key += tuple(kwargs[name] for name in static)
            check_not_forked()
            with jax.enable_x64(True):
                if key not in code.kernels:
                    own = functools.wraps(function)(lambda *a, **k: function(*a, **k))  # JAX's caches go when it does
                    program = jax.jit(own, static_argnames=static).trace(*args, **kwargs).jaxpr
                    code.kernels[key] = jit(own, program, static)
                result = code.kernels[key](*args, **kwargs)
                if not waits:
                    return result
                return jax.tree.map(np.asarray, result) if on_host else jax.block_until_ready(result)

        return call

    return decorate
