"""The cost model that selects interpretation or compilation, and host or accelerator.

Both follow from counts in the program and the job, so a seed reproduces a result. The figures are seconds on a
typical CPU. Only their ratios matter, and only to the wait: every route computes alike.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.engine.code_cache import get_structure
from jaxrel.engine.continuity import CONTINUOUS
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.hardware.forks import check_not_forked
from jaxrel.engine.hardware.precision import cast, is_traced
from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.tracing.cost import Cost, estimate_cost
from jaxrel.engine.tracing.isolation import cache_scope


class Settings(NamedTuple):
    numpy_call: float = 1.5e-6  # NumPy's overhead for one step of a program
    numpy_operation: float = 1e-9  # what it takes longer than compiled code, for one number
    draw: float = 4e-9  # for a random number to reach the host
    handover: float = 8e-9  # for a number to enter or leave a stage that is compiled alone
    method_step: float = 1e-8  # for a sampler's own work on that number
    search: float = 5e-3  # for FORM on the host
    compilation: float = 0.5  # of the smallest kernel that draws and evaluates
    compilation_per_equation: float = 1.2e-3
    reuses: float = 4  # expected of a kernel: more compiles sooner, which favours repeated runs over the first
    single_use: float = 0.25  # in its place for a large model that is analysed once, such as a surrogate
    batches: int = 40  # that a job is expected to make, such as the steps of FORM
    max_interpreted: float = 5e-3  # the longest that a one-off calculation is interpreted for
    host_operation: float = 3e-11  # in compiled code, on one core; a loop over time can take ten times as long
    # On an accelerator such as an H100.
    device_call: float = 3e-4  # to launch a kernel and read its result
    device_step: float = 3e-8  # the latency of one step of a program, whatever the batch size
    transfer: float = 4e-9  # for a number to reach the device from a NumPy array
    unrolled_compilation: float = 8.0  # of Monte Carlo on a small model, element by element
    device_compilation: float = 2.0  # what it takes longer than for the host
    device_compilation_per_equation: float = 2e-2


SETTINGS = Settings()
_is_single_use = contextvars.ContextVar("is_single_use", default=False)


@contextlib.contextmanager
def expect_single_use() -> Iterator[None]:
    """A block whose kernels will not be used again, so that it compiles them later."""
    token = _is_single_use.set(True)
    try:
        yield
    finally:
        _is_single_use.reset(token)


def estimate_interpreter_overhead(cost: Cost, samples: int) -> float:
    """The seconds that NumPy takes longer than compiled code, for one batch."""
    return cost.steps * SETTINGS.numpy_call + samples * (cost.operations - cost.in_library) * SETTINGS.numpy_operation


def estimate_compile_budget(cost: Cost, kernels: int = 1) -> float:
    """The interpreter overhead in seconds at which a job compiles this program into `kernels` kernels; 0 on a GPU."""
    if cost.calls_python:
        return np.inf
    compiling = SETTINGS.compilation + SETTINGS.compilation_per_equation * cost.equations
    reuses = SETTINGS.single_use if _is_single_use.get() else SETTINGS.reuses
    return kernels * compiling / reuses if platform.on_cpu() else 0.0


def estimate_host_seconds(cost: Cost, samples: float, threads: float | None = None) -> float:
    """For compiled code on all the host's cores, or on `threads` if those are fewer."""
    cores = platform.count_cores() if cost.thread_safe else 1
    return samples * cost.operations * SETTINGS.host_operation / min(cores, threads or cores)


def estimate_device_latency(cost: Cost) -> float:
    """The seconds that an accelerator takes for a batch too small to fill it."""
    return SETTINGS.device_call + cost.steps * SETTINGS.device_step


def estimate_device_compilation(cost: Cost) -> float:
    """The seconds that one kernel takes longer to compile for an accelerator than for the host."""
    return SETTINGS.device_compilation + cost.equations * SETTINGS.device_compilation_per_equation


@contextlib.contextmanager
def select_device(host_seconds: float, compile_seconds: float) -> Iterator[None]:
    """A block that runs on the accelerator if the `host_seconds` that this saves repay `compile_seconds`, and else on
    the host. The user's `jax.default_device` overrides both.
    """
    repays = host_seconds >= compile_seconds
    with placement.host_by_default(), placement.leave_host() if repays else contextlib.nullcontext():
        yield


def evaluate(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """A one-off call of a JAX function, in float64 and with NumPy arrays as its result: interpreted, if that is quick.

    Under the caller's own `jit`, `vmap` or `grad` it is only traced, in the caller's precision.
    """
    if is_traced(args):
        return function(*cast(args, float), **static)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(args)]
    leaves = [leaf.astype(float, copy=False) if leaf.dtype.kind == "f" else leaf for leaf in leaves]
    with placement.host_by_default(), jax.enable_x64(True), jax.core.eval_context():
        dtypes = tuple(leaf.dtype for leaf in leaves)
        run, result = _prepare(function, get_structure(args), dtypes, platform.on_cpu(), **static)
        return result.unflatten([np.array(output)[()] for output in run(*leaves)])


def evaluate_continuous(function: Callable[..., Any], *args: Any) -> Any:
    """`evaluate` for a continuous function, which may be a `functools.partial` of hashable arguments."""
    check_not_forked()
    if is_traced(args):
        with jax.named_scope(CONTINUOUS):
            return evaluate(function, *args)
    with cache_scope(0):  # so that all captures share the compiled code
        if isinstance(function, functools.partial):
            return evaluate(_call_partial, *args, target=function.func, leading=function.args, **function.keywords)
        return evaluate(function, *args)


def _call_partial(*args: Any, target: Callable[..., Any], leading: tuple[Any, ...], **keywords: Any) -> Any:
    return target(*leading, *args, **keywords)


@functools.lru_cache(maxsize=64)
def _prepare(function: Callable[..., Any], structure: Any, dtypes: Any, on_cpu: bool, **static: Any) -> tuple[Any, Any]:
    """`on_cpu` only enters the cache's key, since the compiler's options depend on it."""

    def call_flat(*leaves: Any) -> Any:
        return function(*structure[0].unflatten(leaves), **static)

    program, result = jax.make_jaxpr(call_flat, return_shape=True)(*map(jax.ShapeDtypeStruct, structure[1:], dtypes))
    cost = estimate_cost(program)
    if estimate_interpreter_overhead(cost, 1) > max(
        SETTINGS.max_interpreted, 2 * cost.equations * SETTINGS.numpy_call
    ):  # no loop, no large array
        compiled = platform.jit(jax.extend.core.jaxpr_as_fun(program), program, use_fast_compile=cost.width < 2**17)
        return compiled, jax.tree.structure(result)
    interpreted = Interpreter(program).bind_shared()

    def run(*leaves: np.ndarray) -> list[np.ndarray]:
        return [output[..., 0] for output in interpreted(*(leaf[..., None] for leaf in leaves))]

    return run, jax.tree.structure(result)
