"""Reading and re-evaluating JAX's equations, including all that differs between its versions."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core, source_info_util

# Primitives that only call another program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",  # its successor in newer JAX
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}
INLINED_CALLS = frozenset({"jit", "custom_jvp_call"})  # whose programs are mapped over samples equation by equation


def unpack_program(program: Any) -> tuple[Any, list[Any]]:
    """Return the jaxpr and the constants of an open or a closed program."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def get_callee(equation: Any) -> Any:
    """Return the program that `equation` calls with its own arguments, or None if it is not a plain call."""
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return params[_CALLS[primitive.name]]
    if primitive.name == "call_hi_primitive":  # from JAX 0.12, `custom_root` and others hide their program
        with jax.enable_x64(any(var.aval.dtype.itemsize > 4 for var in equation.invars + equation.outvars)):
            return jax.make_jaxpr(lambda *inputs: primitive.to_lojax(*inputs, **params))(
                *(var.aval for var in equation.invars)
            )
    return None


def list_subprograms(equation: Any) -> list[Any]:
    callee = get_callee(equation)
    return list(find_programs(list(equation.params.values()))) if callee is None else [callee]


def find_programs(value: Any) -> Iterator[Any]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from find_programs(item)


def iterate_equations(program: Any) -> Iterator[Any]:
    """Yield the equations of `program` and of all its subprograms."""
    for equation in unpack_program(program)[0].eqns:
        yield equation
        for inner in list_subprograms(equation):
            yield from iterate_equations(inner)


def get_library_module(function_or_program: Any) -> str:
    """Return the name of the module of JAX or jaxrel that defines a traced function, or "" for any other function."""
    debug_info = getattr(getattr(function_or_program, "jaxpr", function_or_program), "debug_info", None)
    return _find_library_module(getattr(debug_info, "func_src_info", None) or "")


@functools.lru_cache(maxsize=1024)
def _find_library_module(source_info: str) -> str:
    """JAX identifies a function only as "name at origin:line", so the origin is looked up among the loaded modules."""
    origin = source_info.partition(" at ")[2].rpartition(":")[0]
    for name, module in list(sys.modules.items()):
        if (
            name.startswith(("jax.", "jaxrel."))
            and getattr(getattr(module, "__spec__", None), "origin", None) == origin
        ):
            return name
    return ""


def get_scan_counts(equation: Any) -> tuple[int, int]:
    """Return the numbers of constant and of carried arguments of a scan."""
    if "ft_in" in equation.params:
        constant, carried, _ = map(len, equation.params["ft_in"].unpack())
        return constant, carried
    return equation.params["num_consts"], equation.params["num_carry"]


def bind(equation: Any, *arrays: Any) -> list[Any]:
    """Return the outputs of `equation` for these inputs."""
    primitive = equation.primitive
    scopes = source_info_util.current_name_stack() + equation.source_info.name_stack  # they carry markers
    with equation.ctx.manager, source_info_util.set_name_stack(scopes):
        result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def rebuild_scan(equation: Any, inputs: list[Any], run_body: Callable[..., list[Any]]) -> list[Any]:
    """Return the outputs of a scan whose body is replaced by `run_body`. Any extra outputs of that are stacked too."""
    constant_count, carry_count = get_scan_counts(equation)
    constants, rest = inputs[:constant_count], inputs[constant_count:]

    def run_step(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run_body(*constants, *state, *rows)
        return outputs[:carry_count], outputs[carry_count:]

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    state, histories = jax.lax.scan(run_step, rest[:carry_count], rest[carry_count:], **options)
    return [*state, *histories]


class Environment:
    """The value of each variable while a program is evaluated, and optionally a tag that is propagated with it."""

    def __init__(self, program: Any, arguments: Sequence[Any], tags: Sequence[Any] = ()) -> None:
        self.jaxpr, constants = unpack_program(program)
        self._values = dict(zip([*self.jaxpr.constvars, *self.jaxpr.invars], [*constants, *arguments], strict=True))
        self._tags = dict(zip(map(id, self.jaxpr.invars), tags, strict=False))

    def get_value(self, var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else self._values[var]

    def get_tagged_values(self, variables: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Return their values and their tags. A constant has the tag None."""
        return list(map(self.get_value, variables)), [self._tags.get(id(var)) for var in variables]

    def set_outputs(self, equation: Any, values: Sequence[Any], tags: Sequence[Any] = ()) -> None:
        self._values.update(zip(equation.outvars, values, strict=True))
        self._tags.update(zip(map(id, equation.outvars), tags, strict=False))


def evaluate_with_tags(
    evaluate_equation: Callable[..., Any], program: Any, arguments: Sequence[Any], tags: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the outputs and their tags. `evaluate_equation(equation, inputs, tags)` does so for one equation."""
    environment = Environment(program, arguments, tags)
    for equation in environment.jaxpr.eqns:
        environment.set_outputs(equation, *evaluate_equation(equation, *environment.get_tagged_values(equation.invars)))
    return environment.get_tagged_values(environment.jaxpr.outvars)
