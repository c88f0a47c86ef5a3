"""A traced program with its constants extracted, so that editing a number leaves the same program.

The numbers and arrays in the user's own code are extracted, in loops and jitted helpers too. Indices, common exponents
and constants inside JAX's and jaxrel's functions stay inline, because the compiler optimises with them. So does NaN,
which marks where a function is undefined.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.indices import bind_lookup, find_computed_lookups

_COMMON_EXPONENTS = (-2, -1, -0.5, 0.5, 1, 2, 3, 4)  # which compile to a few products or a root
_32_BIT_DTYPES = {"f": np.float32, "i": np.int32}
_CONTROL_FLOW = frozenset({"scan", "while", "cond"})
_RULES = frozenset({"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})


class Template:
    """Templates with one `digest` compute alike from the same `numbers`: a vector of the scalars, then the arrays.

    `fixed` is a hash of the constants that stayed in, and `rounded` of the same in 32 bits. `has_own_rules` says that
    the user has given derivative rules, which are traced only later, and so are in no digest.
    """

    def __init__(self, program: Any) -> None:
        self._program, self.has_own_rules, self.has_user_subprograms = program, False, False
        self._structure, self._fixed, self._rounded = (hashlib.sha256() for _ in range(3))
        self._scalars: list[Any] = []
        self._arrays: list[Any] = []
        self._slots: dict[int, tuple[bool, int]] = {}  # by id of literal or variable: is it a scalar, and which
        self._copies: dict[int, Any] = {}  # of the arrays that stay in, which may be the user's own
        self._lookups: set[int] = set()  # ids of the equations whose index may be out of bounds
        self._scan_program(program, is_user_code=True)
        self.has_user_subprograms |= self.has_own_rules
        self.numbers = [np.array(self._scalars, float)] * bool(self._scalars) + self._arrays
        self.fixed, self.rounded = self._fixed.digest(), self._rounded.digest()
        self.digest = self._structure.digest() + self.fixed
        del self._structure, self._fixed, self._rounded, self._arrays

    def _scan_program(self, program: Any, is_user_code: bool) -> None:
        jaxpr, constants = jaxprs.unpack_program(program)
        if is_user_code:
            self._lookups |= find_computed_lookups(jaxpr)
        labels: dict[Any, Any] = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        for var, value in zip(jaxpr.constvars, constants or [None] * len(jaxpr.constvars), strict=True):
            is_extractable = is_user_code and (isinstance(value, jax.core.Tracer) or _is_used_as_float(var, jaxpr.eqns))
            labels[var] = labels[var], self._register_constant(var, value, is_extractable)
            if is_user_code and not is_extractable and isinstance(value, np.ndarray):
                self._copies[id(var)] = np.array(value)
        text: list[Any] = [(labels[var], _describe_type(var)) for var in (*jaxpr.constvars, *jaxpr.invars)]

        def describe_operand(var: Any, users: Sequence[Any]) -> Any:
            if not isinstance(var, core.Literal):
                return labels[var]
            is_exponent = any(each.primitive.name == "pow" and var is each.invars[1] for each in users)
            is_inlined = np.ndim(var.val) == 0 and (
                var.val != var.val or (is_exponent and var.val in _COMMON_EXPONENTS)
            )
            return self._register_constant(
                var, var.val, is_user_code and not is_inlined and _is_used_as_float(var, users)
            ), _describe_type(var)

        for equation in jaxpr.eqns:
            text.append((equation.primitive.name, [describe_operand(var, [equation]) for var in equation.invars]))
            labels.update({var: len(labels) + index for index, var in enumerate(equation.outvars)})
            text.append(([_describe_type(var) for var in equation.outvars], self._describe_params(equation)))
            for inner in jaxprs.list_subprograms(equation):
                self.has_user_subprograms |= is_user_code and not jaxprs.get_library_module(inner)
                self._scan_program(inner, is_user_code and _is_user_call(equation))
        self._structure.update(repr((text, [describe_operand(var, []) for var in jaxpr.outvars])).encode())

    def _register_constant(self, var: Any, value: Any, is_extractable: bool) -> tuple[bool, int] | None:
        """Return the slot of an extracted constant. Hash any other constant, and return None."""
        if not is_extractable:
            if jnp.issubdtype(var.aval.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            array = np.asarray(id(value) if isinstance(value, jax.core.Tracer) else value)
            self._fixed.update(b"tracer" * isinstance(value, jax.core.Tracer) + array.tobytes())
            with np.errstate(over="ignore"):
                self._rounded.update(array.astype(_32_BIT_DTYPES.get(array.dtype.kind, array.dtype)).tobytes())
            return None
        if id(var) not in self._slots:
            is_traced = isinstance(value, jax.core.Tracer)
            is_scalar = not var.aval.shape and not is_traced
            store = self._scalars if is_scalar else self._arrays
            self._slots[id(var)] = is_scalar, len(store)
            store.append(value if is_traced else np.array(value, float))
        return self._slots[id(var)]

    def _describe_params(self, equation: Any) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _RULES or name == "call_hi_primitive":
            self.has_own_rules |= not _is_library_rule(equation)
            rule = getattr(params.get("jvp_jaxpr_fun"), "debug_info", None)
            return [getattr(rule, "func_src_info", None), type(params.get("_prim")).__name__]
        if name == "jit":
            return []
        plain = ((key, value) for key, value in sorted(params.items()) if not any(jaxprs.find_programs(value)))
        return [(key, id(value) if callable(value) else value) for key, value in plain]

    def __call__(self, numbers: Sequence[jax.Array], *arguments: Any) -> list[Any]:
        scalars = jnp.unstack(numbers[0]) if self._scalars else ()
        return self._evaluate_program(self._program, (numbers[bool(self._scalars) :], scalars), arguments)

    def _evaluate_program(self, program: Any, stores: tuple[Any, Any], arguments: Sequence[Any]) -> list[Any]:
        environment = jaxprs.Environment(program, arguments)

        def get_value(var: Any) -> Any:
            if slot := self._slots.get(id(var)):
                number, dtype = stores[slot[0]][slot[1]], jax.dtypes.canonicalize_dtype(var.aval.dtype)
                # A trace in float32 may still call a NumPy array float64, if that is how JAX first met it.
                return number if dtype in (number.dtype, np.float64) else lax.convert_element_type(number, dtype)
            return self._copies.get(id(var), environment.get_value(var))

        def build_function(inner: Any) -> Any:
            return lambda *arguments: self._evaluate_program(inner, stores, arguments)

        for equation in environment.jaxpr.eqns:
            inputs = list(map(get_value, equation.invars))
            if _is_user_call(equation):
                outputs = _rebuild_equation(equation, build_function, inputs)
            else:
                outputs = (bind_lookup if id(equation) in self._lookups else jaxprs.bind)(equation, *inputs)
            environment.set_outputs(equation, outputs)
        return list(map(get_value, environment.jaxpr.outvars))


def _rebuild_equation(equation: Any, build_function: Any, inputs: list[Any]) -> list[Any]:
    """Trace a call, a loop or a branch again, so that extracted constants can be passed into it."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(inputs[0], list(map(build_function, params["branches"])), *inputs[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, body = build_function(params["cond_jaxpr"]), build_function(params["body_jaxpr"])
        return lax.while_loop(
            lambda state: test(*inputs[:first], *state)[0],
            lambda state: body(*inputs[first:second], *state),
            inputs[second:],
        )
    if name == "scan":
        return jaxprs.rebuild_scan(equation, inputs, build_function(params["jaxpr"]))
    return build_function(params["jaxpr"])(*inputs)


def _describe_type(var: Any) -> tuple[Any, ...]:
    return var.aval.shape, getattr(var.aval.dtype, "char", var.aval.dtype)


def _is_user_call(equation: Any) -> bool:
    """Whether the equation holds programs that the user wrote."""
    if equation.primitive.name == "jit":
        return not jaxprs.get_library_module(equation.params["jaxpr"])
    return equation.primitive.name in _CONTROL_FLOW and equation.params.get("branches_platforms") is None


def _is_library_rule(equation: Any) -> bool:
    if equation.primitive.name != "custom_jvp_call":
        is_custom = type(equation.params.get("_prim")).__name__.startswith("Custom")
        return equation.primitive.name != "custom_vjp_call" and not is_custom
    rule, function = (jaxprs.get_library_module(equation.params[key]) for key in ("jvp_jaxpr_fun", "call_jaxpr"))
    if rule.endswith("custom_derivatives"):  # `defjvps` hides the rule's module, and only these packages call it
        return not {"jaxrel", "nn", "scipy"}.isdisjoint(function.split("."))
    return bool(rule)


def _is_used_as_float(var: Any, equations: Sequence[Any]) -> bool:
    """Whether it is a float, or a whole number that these equations only turn into one, as in `jnp.clip(x, 0, 5)`."""
    kind = getattr(var.aval.dtype, "kind", "")

    def converts_to_float(equation: Any) -> bool:
        if equation.primitive.name == "jit":
            inner = jaxprs.unpack_program(equation.params["jaxpr"])[0]
            given = [own for own, outer in zip(inner.invars, equation.invars, strict=True) if outer is var]
            return all(_is_used_as_float(each, inner.eqns) for each in given)
        return equation.primitive.name == "convert_element_type" and equation.outvars[0].aval.dtype.kind == "f"

    if kind != "i":
        return kind == "f"
    users = [equation for equation in equations if any(each is var for each in equation.invars)]
    return bool(users) and all(map(converts_to_float, users))
