"""The conditions in a program, and the program on one branch: with the outcome of each condition held fixed.

A condition has a level and an outcome. A comparison's level is the difference of its sides, and its outcome is 0 above
zero and -1 below. For a rounding, the outcome is the floor of its level. Loops and functions with derivative
rules of their own are not looked into, nor is code that `engine/continuity.py` marks as continuous.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxrel.engine.continuity import is_piecewise
from jaxrel.engine.tracing import jaxprs

# JAX's own jitted functions that jump or have a kink. The rest compare only for the sake of accuracy.
_PIECEWISE = frozenset({"clip", "heaviside", "_piecewise", "round", "trunc", "fix", "digitize"})
# These hide their jumps in a remainder or a loop, so an equivalent with visible conditions is read in their place.
_EQUIVALENTS: dict[str, Callable[..., Any]] = {
    "floor_divide": lambda a, b: jnp.floor(a / b),
    "remainder": lambda a, b: a - b * jnp.floor(a / b),
    "divmod": lambda a, b: (jnp.floor(a / b), a - b * jnp.floor(a / b)),
    "rem": lambda a, b: a - b * jnp.trunc(a / b),
    "fmod": lambda a, b: a - b * jnp.trunc(a / b),
    "le_to": lambda table, x: (table < x[..., None]).sum(-1),  # `searchsorted`, by the comparison that it uses
    "lt_to": lambda table, x: (table <= x[..., None]).sum(-1),
}
_ROUNDING_OFFSETS = {"floor": 0.0, "ceil": 0.0, "round": 0.5, "convert_element_type": 0.0}  # added to the argument
_JUMPS = frozenset({"lt", "le", "gt", "ge", "sign", *_ROUNDING_OFFSETS})
_KINKS = frozenset({"abs", "max", "min"})  # held too, so that a branch is smooth


class Reading(NamedTuple):
    value: jax.Array
    levels: jax.Array
    outcomes: jax.Array
    has_stairs: jax.Array


def may_jump(functions: Sequence[Any], to_physical: Any) -> bool:
    """Whether captured functions, or the program or stage of the map from u, have a condition other than a kink."""
    if not all(hasattr(each, "program") for each in functions):  # a custom `LimitState`, whose g must be traced to tell
        return True
    own = (each.program.original for each in functions)
    program = to_physical if isinstance(to_physical, core.ClosedJaxpr) else to_physical.program
    return any(map(_has_jump, own)) or _has_jump(program)


def _has_jump(program: Any, is_read: bool = True) -> bool:
    for equation in _find_live_equations(jaxprs.unpack_program(program)[0]):
        programs, is_inner_read = _get_subprograms(equation, is_read)
        is_jump = equation.primitive.name in _JUMPS and _is_condition(equation, is_read)
        if is_jump or any(_has_jump(each, is_inner_read) for each in programs):
            return True
    return False


def _find_live_equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations that affect the outputs. The condition of a NaN mask or of a gradient mask does not."""
    stopped = {each.outvars[0]: each.invars[0] for each in jaxpr.eqns if each.primitive.name == "stop_gradient"}
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(map(id, equation.outvars)):
            continue
        yield equation
        inputs = equation.invars
        name = equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name
        if name in ("select_n", "_where") and len(inputs) > 2:
            cases = [var for var in inputs[1:] if not (isinstance(var, core.Literal) and np.isnan(var.val))]
            if len({id(var if isinstance(var, core.Literal) else stopped.get(var, var)) for var in cases}) == 1:
                inputs = cases
        needed.update(map(id, inputs))


def read_conditions(function: Any, u: jax.Array, outcomes: jax.Array | None = None) -> Reading:
    """Return `function(u)` and its concatenated conditions, on the branch of `outcomes` or else on that of u."""
    reader = _Reader(outcomes)
    (value,), _ = reader.run_program(jax.make_jaxpr(function)(u), [u], [True], True)
    columns = zip((u[:0],) * 3, *reader.conditions, strict=True)
    return Reading(value, *(jnp.concatenate([each.ravel().astype(u.dtype) for each in column]) for column in columns))


class _Reader:
    def __init__(self, outcomes: jax.Array | None) -> None:
        self._outcomes, self._count = outcomes, 0
        self.conditions: list[tuple[jax.Array, ...]] = []

    def run_program(self, program: Any, arguments: Any, vary: Any, is_read: bool) -> tuple[list[Any], list[bool]]:
        """Return the outputs, and which of them vary with u within one branch."""
        return jaxprs.evaluate_with_tags(
            functools.partial(self._evaluate_equation, is_read=is_read), program, arguments, vary
        )

    def _evaluate_equation(
        self, equation: Any, inputs: list[Any], vary: list[bool], is_read: bool
    ) -> tuple[list[Any], list[bool]]:
        name = equation.primitive.name
        if any(vary) and name in _JUMPS | _KINKS and _is_condition(equation, is_read):
            return [self._apply_outcome(equation, *inputs)], [name in _KINKS]
        programs, is_inner_read = _get_subprograms(equation, is_read)
        if not programs:
            return jaxprs.bind(equation, *inputs), [any(vary)] * len(equation.outvars)
        if name != "cond":
            return self.run_program(programs[0], inputs, vary, is_inner_read)
        cases, varies = zip(
            *(self.run_program(each, inputs[1:], vary[1:], is_inner_read) for each in programs), strict=True
        )
        outputs = [lax.select_n(inputs[0], *each) for each in zip(*cases, strict=True)]
        return outputs, [vary[0] or any(each) for each in zip(*varies, strict=True)]

    def _apply_outcome(self, equation: Any, a: Any, b: Any = 0.0) -> jax.Array:
        name = equation.primitive.name
        level = jnp.asarray(a + _ROUNDING_OFFSETS[name] if name in _ROUNDING_OFFSETS else a - b)
        if self._outcomes is not None:
            outcome = self._outcomes[self._count : self._count + level.size].reshape(level.shape)
        elif name in _ROUNDING_OFFSETS:
            outcome = jnp.floor(level)
        else:
            outcome = jnp.where(level >= 0 if name in ("ge", "lt") else level > 0, 0.0, -1.0)
        self._count += level.size
        self.conditions.append((level, outcome, jnp.full(level.shape, name in _ROUNDING_OFFSETS)))
        above = outcome == 0
        result = {
            **dict.fromkeys(("gt", "ge"), lambda: above),
            **dict.fromkeys(("lt", "le"), lambda: ~above),
            **dict.fromkeys(("floor", "round"), lambda: outcome),
            "ceil": lambda: outcome + 1,
            "convert_element_type": lambda: outcome + (outcome < 0),
            "sign": lambda: 2 * outcome + 1,
            "abs": lambda: jnp.where(above, a, -a),
            "max": lambda: jnp.where(above, a, b),
            "min": lambda: jnp.where(above, b, a),
        }[name]()
        return result.astype(equation.outvars[0].aval.dtype)


def _is_condition(equation: Any, is_read: bool) -> bool:
    """`is_read` applies if the equation has no marker of its own."""
    given, result = (getattr(each[0].aval.dtype, "kind", "") for each in (equation.invars, equation.outvars))
    if given != "f" or (equation.primitive.name == "convert_element_type" and result not in "iu"):
        return False
    return is_piecewise(equation, is_read)


def _get_subprograms(equation: Any, is_read: bool) -> tuple[Sequence[Any], bool]:
    """Return the subprograms to examine, and whether their unmarked conditions are read."""
    name, params = equation.primitive.name, equation.params
    if name not in ("cond", "jit", "rem"):
        return (), is_read
    is_read = is_piecewise(equation, is_read)
    if name == "rem":
        return _trace_equivalent(equation, name) if is_read else (), is_read
    if name == "cond":
        return (params["branches"] if is_read and params.get("branches_platforms") is None else ()), is_read
    is_from_jax = jaxprs.get_library_module(params["jaxpr"]).startswith("jax.")
    if not is_from_jax or (is_read and params["name"] in _PIECEWISE):
        return [params["jaxpr"]], is_read
    return _trace_equivalent(equation, params["name"]) if is_read else (), is_read


def _trace_equivalent(equation: Any, name: str) -> list[Any]:
    """Return the program of `_EQUIVALENTS` for one of JAX's functions of floats, if it has one."""
    if name == "searchsorted":
        used = (each.primitive.name for each in jaxprs.iterate_equations(equation.params["jaxpr"]))
        name = next((each for each in used if each in ("le_to", "lt_to")), name)
    types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
    if name not in _EQUIVALENTS or len(types) != 2 or all(each.dtype.kind != "f" for each in types):
        return []

    def compute_equivalent(*arrays: jax.Array) -> list[jax.Array]:
        results = jax.tree.leaves(_EQUIVALENTS[name](*arrays))
        return [each.astype(var.aval.dtype) for each, var in zip(results, equation.outvars, strict=True)]

    with jax.enable_x64(any(each.dtype.itemsize > 4 for each in types)):
        return [jax.make_jaxpr(compute_equivalent)(*types)]
