"""The reverse-mode gradient of a program without subprograms, assembled from cached rules for its equations.

The rules are JAX's own, traced once for each primitive and shape. `jax.grad` traces them anew for each equation, which
takes several times as long as all the rest of building a formula's problem.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxrel.engine.kernels.unrolled import ELEMENTWISE
from jaxrel.engine.tracing import jaxprs

_ZERO_DERIVATIVE = frozenset({"stop_gradient", "sign", "floor", "ceil", "round"})
_SUPPORTED = frozenset({
    *ELEMENTWISE, "broadcast_in_dim", "concatenate", "dot_general", "name", "reduce_sum", "reshape", "slice", "squeeze",
    "stack", "transpose", "unstack",
})  # fmt: skip


def build_gradient_program(program: Any, shared_count: int) -> Any:
    """Return a program of the scalar result and its gradient in all inputs after the first `shared_count`.

    Return None if an equation that depends on those inputs has no rule here.
    """
    try:
        return _assemble_gradient(program, shared_count)
    except NotImplementedError:
        return None


def _assemble_gradient(program: Any, shared_count: int) -> Any:
    jaxpr, constants = jaxprs.unpack_program(program)
    inputs, (result,) = jaxpr.invars[shared_count:], jaxpr.outvars
    active, differentiable = set(map(id, inputs)), []
    for equation in jaxpr.eqns:
        kinds = {getattr(var.aval.dtype, "kind", "") for var in equation.outvars}
        if active.isdisjoint(map(id, equation.invars)) or kinds <= set("biu"):
            continue
        if equation.primitive.name not in _ZERO_DERIVATIVE:
            if equation.primitive.name not in _SUPPORTED or kinds != {"f"}:
                raise NotImplementedError(equation.primitive)
            differentiable.append(equation)
            active.update(map(id, equation.outvars))

    equations = list(jaxpr.eqns)

    def append_call(function: Any, static: tuple[Any, ...], operands: Sequence[Any]) -> list[Any]:
        rule = _trace_rule(function, static, tuple(var.aval for var in operands))
        renamed = dict(zip(map(id, rule.invars), operands, strict=True))
        for each in rule.eqns:
            renamed |= {id(var): core.Var(var.aval) for var in each.outvars}
            invars, outvars = ([renamed.get(id(var), var) for var in group] for group in (each.invars, each.outvars))
            equations.append(each.replace(invars=invars, outvars=outvars))
        return [renamed.get(id(var), var) for var in rule.outvars]

    cotangents = {id(result): append_call(_fill_like, (1.0,), [result])[0]}
    for equation in reversed(differentiable):
        is_active = tuple(id(var) in active for var in equation.invars)
        is_used = tuple(id(var) in cotangents for var in equation.outvars)
        if any(is_used):
            static = equation.primitive, tuple(equation.params.items()), is_active, is_used
            operands = [*equation.invars, *(cotangents[id(var)] for var in equation.outvars if id(var) in cotangents)]
            targets = [id(var) for var in equation.invars if id(var) in active]
            for target, term in zip(targets, append_call(_pull_back, static, operands), strict=True):
                terms = [cotangents[target], term] if target in cotangents else None
                cotangents[target] = append_call(jax.lax.add, (), terms)[0] if terms else term
    gradient = [cotangents.get(id(var)) or append_call(_fill_like, (0.0,), [var])[0] for var in inputs]
    debug_info = jaxpr.debug_info.with_unknown_names()
    return core.ClosedJaxpr(
        jaxpr.replace(eqns=equations, outvars=[result, *gradient], debug_info=debug_info), constants
    )


@functools.lru_cache(maxsize=1024)
def _trace_rule(function: Any, static: tuple[Any, ...], types: tuple[Any, ...]) -> Any:
    """Return the jaxpr of `function(*static, *arrays)`, without its unused equations."""
    with jax.enable_x64(True), jax.core.eval_context():
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
        jaxpr = jaxprs.unpack_program(jax.make_jaxpr(functools.partial(function, *static))(*shapes))[0]
    if jaxpr.constvars:
        raise NotImplementedError("a rule with array constants")
    needed, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            equations.append(equation)
            needed.update(map(id, equation.invars))
    return jaxpr.replace(eqns=equations[::-1])


def _fill_like(value: float, array: jax.Array) -> jax.Array:
    return jnp.full(array.shape, value, array.dtype)


def _pull_back(primitive: Any, params: Any, is_active: Any, is_used: Any, *arrays: jax.Array) -> Any:
    """Return the cotangents of the active inputs. `arrays` are all inputs, then the cotangents of the used outputs."""
    inputs, cotangents = arrays[: len(is_active)], list(arrays[len(is_active) :])

    def compute_used_outputs(active_inputs: dict[int, jax.Array]) -> list[jax.Array]:
        outputs = primitive.bind(*(active_inputs.get(index, each) for index, each in enumerate(inputs)), **dict(params))
        return list(itertools.compress(outputs if primitive.multiple_results else [outputs], is_used))

    pull_back = jax.vjp(compute_used_outputs, dict(itertools.compress(enumerate(inputs), is_active)))[1]
    return pull_back(cotangents)
