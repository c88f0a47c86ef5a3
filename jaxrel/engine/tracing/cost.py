"""The cost of one sample, counted from its program and never timed."""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from jaxrel.engine import interpreter
from jaxrel.engine.tracing import jaxprs

# Batched LAPACK calls wait on XLA's thread pool, and deadlock when several Python threads fill that pool. So only
# primitives that are known to make none may run on several: the interpreter's, and these.
_ALSO_THREAD_SAFE = ("random_", "threefry", "igamma", "polygamma", "zeta", "regularized_incomplete_beta",
                     "conv_general_dilated", "top_k", "reduce_window", "empty",
                     "unstack", "slice", "squeeze")  # fmt: skip
# A call for one matrix does not use that pool, and `sample_loops` never batches it.
_LAPACK = frozenset({"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve",
                     "tridiagonal_solve"})  # fmt: skip
_SERIAL_MATRIX_SIZES = range(16**2, 512**2)  # a smaller one is faster in a batch, and a larger on BLAS's own threads
_ASSUMED_WHILE_STEPS = 20
_PLAIN_CALL_OPERATIONS = 10**4  # a constant, since no choice but the default budget may follow the clock
_MIN_BLAS_PRODUCT = 2048  # multiplications: compiled code fuses a smaller product with its neighbours
_JAX_PRIMITIVE_STEPS = 10**5  # the interpreter compiles such a step, once for each size of batch


@dataclasses.dataclass(frozen=True)
class Cost:
    operations: int = 0
    width: int = 1  # the size of the largest array that differs between samples
    thread_safe: bool = True
    equations: int = 0  # in the program, which decide how long it takes to compile
    steps: int = 0  # equations that are run, with their loops counted, which decide how long it takes to interpret
    in_library: int = 0  # of the operations: in large matrix products, which NumPy does as fast as compiled code
    calls_python: bool = False  # it holds an uncompiled function, so that compiling it gains nothing

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.operations + other.operations,
            max(self.width, other.width),
            self.thread_safe and other.thread_safe,
            self.equations + other.equations,
            self.steps + other.steps,
            self.in_library + other.in_library,
            self.calls_python or other.calls_python,
        )


def annotate_loop_steps(steps: int) -> Any:
    """Return a context that tells `estimate_cost` the expected number of steps of a `while_loop` inside it."""
    return jax.named_scope(f"about_{steps}_steps")


def get_repeat_count(equation: Any) -> int:
    """Return how often `equation` is expected to run its subprograms."""
    if equation.primitive.name != "while":
        return equation.params.get("length", 1)
    annotations = re.findall(r"about_(\d+)_steps", str(equation.source_info.name_stack))
    return int(annotations[-1]) if annotations else _ASSUMED_WHILE_STEPS


def is_serial_lapack_call(equation: Any) -> bool:
    """Return whether `equation` calls LAPACK for one matrix, which a CPU does for one sample at a time."""
    if equation.primitive.name not in _LAPACK or any(var.aval.ndim > 2 for var in equation.invars):
        return False
    return max(var.aval.size for var in equation.invars) in _SERIAL_MATRIX_SIZES


def estimate_cost(program: Any, shared_inputs: Sequence[bool] = ()) -> Cost:
    """Work that depends only on `shared_inputs`, which are the same for every sample, is done once and is free."""
    total, jaxpr = Cost(), jaxprs.unpack_program(program)[0]
    shared = {*jaxpr.constvars, *itertools.compress(jaxpr.invars, shared_inputs)}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in ("pure_callback", "io_callback"):
            raise TypeError(
                "it calls back to Python. The error checks of diffrax, optimistix and lineax do so: pass "
                "`throw=False`, and return NaN where the result is not successful"
            )
        if name == "plain_call":
            size = equation.outvars[0].aval.size
            total += Cost(_PLAIN_CALL_OPERATIONS, size, thread_safe=False, equations=1, steps=1, calls_python=True)
            continue
        is_shared = [isinstance(var, core.Literal) or var in shared for var in equation.invars]
        is_known = interpreter.is_known(equation)
        is_safe = is_known or name.startswith(_ALSO_THREAD_SAFE)
        size = max((math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars), default=1)
        operations = size if is_safe else int(size**1.5)  # as for factorising a matrix
        if name == "dot_general":
            summed_axes = equation.params["dimension_numbers"][0][0]
            operations *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed_axes)
        elif name in ("dynamic_update_slice", "scatter", "scatter-add"):  # done in place
            operations = math.prod(equation.invars[1 if name[0] == "d" else 2].aval.shape)
        if all(is_shared):
            shared.update(equation.outvars)
            operations, size = 0, 1
        inner_programs = jaxprs.list_subprograms(equation)
        steps = int(operations > 0 and not inner_programs) if is_known else _JAX_PRIMITIVE_STEPS
        is_product = name == "dot_general" and any(is_shared) and operations > _MIN_BLAS_PRODUCT
        is_thread_safe = is_safe or is_serial_lapack_call(equation)
        total += Cost(operations, size, is_thread_safe, 1, steps, (operations - size) * is_product)
        repeats = get_repeat_count(equation)
        for inner in inner_programs:
            cost = estimate_cost(inner, is_shared if name in jaxprs.INLINED_CALLS else ())
            repeated = {key: getattr(cost, key) * repeats for key in ("operations", "steps", "in_library")}
            total += dataclasses.replace(cost, **repeated)
    return total
