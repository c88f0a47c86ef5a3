"""Analyses that have no result because the structure has failed, such as a frame beyond its buckling load.

No number could say so, since g may take a displacement with either sign, and NaN is lost in `max(0, d)`. So the
analysis marks its results in the traced program, and a margin that was computed from them is made minus infinity. Loops
and branches are not looked into: an analysis inside one leaves its NaN, which counts as undefined.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.unrolled import ELEMENTWISE
from jaxrel.engine.tracing import jaxprs

_CAUSE, _MARGIN = "jaxrel failure", "jaxrel margin"
_REARRANGEMENTS = frozenset(
    {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose", "unstack"}
)
_LOOKUPS = frozenset({"gather", "dynamic_slice"})
_causes: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("causes", default=None)


def mark_failed_if(has_failed: Any, results: Any) -> Any:
    """Return `results`, marked so that each margin that depends on them fails if `has_failed`."""
    if (causes := _causes.get()) is None or not is_traced(has_failed):
        return results
    causes.append(None)
    mark = checkpoint_name(jnp.where(has_failed, jnp.nan, 0.0), _CAUSE)
    return jax.tree.map(lambda result: result + mark, results)


def mark_margin(value: Any) -> Any:
    """Mark `value` as a margin, of which each element <= 0 means failure."""
    return checkpoint_name(value, _MARGIN) if _causes.get() else value


def trace_with_marks(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any, bool]:
    """Return the program of `function` with its marks applied, the shape of its result, and whether it had marks."""
    causes: list[Any] = []
    errors: list[Exception] = []

    def call_function(*arrays: Any) -> Any:  # a new function each time, or JAX would answer from its own cache
        try:
            return function(*arrays)
        except Exception as error:  # JAX would take longer to filter its traceback than to trace a formula
            errors.append(error)

    token = _causes.set(causes)
    try:
        program, result = jax.make_jaxpr(call_function, return_shape=True)(*arguments)
    finally:
        _causes.reset(token)
    if errors:
        raise errors.pop()
    if causes:
        marked = program
        program = jax.make_jaxpr(lambda *arrays: _run_program(marked, arrays, [None] * len(arrays))[0])(*arguments)
    return program, result, bool(causes)


def _run_program(program: Any, arguments: Sequence[Any], flags: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return the outputs and their flags. A flag marks the elements that depend on a failed analysis, or is None."""
    return jaxprs.evaluate_with_tags(_evaluate_equation, program, arguments, flags)


def _get_mark(equation: Any) -> Any:
    return equation.params["name"] if equation.primitive.name == "name" else None


def _evaluate_equation(equation: Any, inputs: list[Any], flags: list[Any]) -> tuple[list[Any], list[Any]]:
    if _get_mark(equation) == _CAUSE:
        return [jnp.zeros_like(inputs[0])], [jnp.isnan(inputs[0])]
    if _get_mark(equation) == _MARGIN:
        return inputs if flags[0] is None else [jnp.where(flags[0], -jnp.inf, inputs[0])], [None]
    if equation.primitive.name == "jit" and any(
        _get_mark(each) in (_CAUSE, _MARGIN) for each in jaxprs.iterate_equations(equation.params["jaxpr"])
    ):
        return _run_program(equation.params["jaxpr"], inputs, flags)
    outputs = jaxprs.bind(equation, *inputs)
    if all(flag is None for flag in flags):
        return outputs, [None] * len(outputs)
    return outputs, _propagate_flags(equation, inputs, flags)


def _propagate_flags(equation: Any, inputs: list[Any], flags: list[Any]) -> list[Any]:
    """Return the flags of the outputs. A flag has the shape of its array, or is a scalar."""
    name, present = equation.primitive.name, [flag for flag in flags if flag is not None]

    def broadcast_flags(count: int | None = None) -> list[Any]:
        pairs = list(zip(flags, inputs, strict=True))[:count]
        return [jnp.broadcast_to(False if flag is None else flag, jnp.shape(each)) for flag, each in pairs]

    if name == "jit":
        return _run_program(equation.params["jaxpr"], inputs, flags)[1]
    if name == "select_n":
        selector_flag, *case_flags = broadcast_flags()
        return [selector_flag | jax.lax.select_n(inputs[0], *case_flags)]
    is_scalar = all(flag.ndim == 0 for flag in present)
    if name in _REARRANGEMENTS and not (is_scalar and len(flags) == 1):
        return jaxprs.bind(equation, *broadcast_flags())
    if is_scalar or name in ELEMENTWISE or (name in ("name", "custom_jvp_call") and _keeps_shape(equation, present)):
        flag = functools.reduce(jnp.logical_or, present)
    elif name in _LOOKUPS and len(present) == 1 and flags[0] is not None:
        return [jaxprs.bind(equation, broadcast_flags(1)[0].astype(inputs[0].dtype), *inputs[1:])[0] == 1]
    elif "axes" in equation.params:  # a reduction
        flag = broadcast_flags(1)[0].any(tuple(equation.params["axes"]))
    else:  # the dependence between elements is unknown, so only a fully flagged input propagates
        flag = functools.reduce(jnp.logical_or, [each.all() for each in present])
    return [flag] * len(equation.outvars)


def _keeps_shape(equation: Any, flags: list[Any]) -> bool:
    return len({each.aval.shape for each in equation.outvars} | {flag.shape for flag in flags}) == 1
